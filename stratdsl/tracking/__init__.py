"""Forecasts of each row's covariance from the rows before it."""
