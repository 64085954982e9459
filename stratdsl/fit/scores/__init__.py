"""Judging a fit by rows that it was not fitted to."""
