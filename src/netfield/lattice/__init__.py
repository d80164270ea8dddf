"""Private. The centered spatio-temporal autologistic model (Gégout-Petit et al. 2019)."""
