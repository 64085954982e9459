"""A fit for the eye: the report, matplotlib figures, and the summary in a notebook."""
