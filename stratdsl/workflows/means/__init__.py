"""`mean = auto`: each column's mean is smoothed by least squares, and the covariance is fitted to the residuals."""
