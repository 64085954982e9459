"""Rows in time: their order, and what a fit keeps so that later rows can continue them."""
