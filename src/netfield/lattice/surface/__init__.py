"""A lasting smooth effect of place, as a Gaussian process. Private."""
