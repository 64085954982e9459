"""A primal-dual interior-point method. Start at `solver`, and see docs/mathematics.md."""
