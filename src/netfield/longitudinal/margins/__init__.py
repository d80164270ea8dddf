"""Fits the margins: each variable's own series, with its mean, variance and rate. Private."""
