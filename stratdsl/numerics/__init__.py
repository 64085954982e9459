"""Batched linear algebra, and sums over groups of rows."""
