"""Consensus ADMM. `loop` is the iteration, `splitting` is one step of it, and `termination` decides when to stop."""
