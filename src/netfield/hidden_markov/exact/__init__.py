"""The fit and the predictions from the exact likelihood, summed over all joint states."""
