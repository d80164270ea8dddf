"""Private. What the models share: estimates, variances, penalty choice and the fit interface."""
