"""Draws of the error in a fit, from a Laplace approximation. See "Intervals" in docs/mathematics.md."""
