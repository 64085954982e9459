"""Choosing params by their score on validation rows."""
