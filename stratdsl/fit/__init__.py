"""A finished fit: scores, predictions, tables and storage."""
