"""Consensus ADMM. `loop` is the iteration, and `splitting` is one step of it. `../stopping` says when it is done."""
