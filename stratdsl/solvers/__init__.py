"""Solvers of a `Problem`. Start at `solve`; docs/mathematics.md derives what they compute."""
