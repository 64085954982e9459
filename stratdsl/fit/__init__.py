"""A finished fit: scores, predictions, tables, storage and pictures."""
