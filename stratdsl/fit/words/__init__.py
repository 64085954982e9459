"""A fit in words: its summary, and the verdicts in it."""
