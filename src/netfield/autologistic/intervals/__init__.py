"""What the intervals of forecasts need: the errors of all the parameters, and quiet repeats."""
