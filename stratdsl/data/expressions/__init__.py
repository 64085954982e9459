"""Derived columns: the functions of an expression, and a model's expressions as one list of them."""
