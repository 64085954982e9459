"""The terms of the objective: losses, regularizers and couplings."""
