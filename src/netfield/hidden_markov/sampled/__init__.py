"""The fit and the predictions from draws of the hidden onsets, at any number of sites."""
