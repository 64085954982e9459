"""The `prepare` steps, and the moments that they are learned from."""
