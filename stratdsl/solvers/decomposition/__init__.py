"""Solving a wide Gaussian problem block by block, where its optimum is block diagonal."""
