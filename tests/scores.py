"""For tests that compare scores between rows that are alike only in their mean losses."""


def means(score):
    """The row count and the two models' scores, without the gain and its standard error."""
    return {key: value for key, value in score.items() if not key.startswith("gain")}
