"""Labels as levels: matching them, their order, and likely misspellings."""
