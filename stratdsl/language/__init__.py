"""Model text: its syntax tree, its checks, and diagnostics that point into it."""
