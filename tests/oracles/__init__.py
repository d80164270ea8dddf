"""Slow, obvious versions of the kernels and estimators, to test the fast ones against."""
