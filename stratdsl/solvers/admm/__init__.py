"""Consensus ADMM. `loop` is the iteration, `splitting` is one step of it, and `phases` leads it to an answer."""
