"""Graphs over one factor's levels, their products, and solves with the product's Laplacian."""
