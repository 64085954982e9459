"""A first model for a data file: what its columns hold, what to make of them, and the text."""
