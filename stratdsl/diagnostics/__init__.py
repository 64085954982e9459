"""What is wrong with a problem before it is solved, or with a solve that fell short."""
