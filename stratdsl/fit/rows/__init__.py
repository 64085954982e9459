"""Using a fit on new rows."""
