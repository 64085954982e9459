"""A fit's parameters as labelled tables, with their intervals."""
