"""Reading rows, and what is learned from the training ones: splits, strata and prepare steps."""
