"""Solvers of a `Problem`: ADMM, the cvxpy reference, and the check of one by the other."""
