"""Private. The longitudinal graphical lasso of Zhou et al. (2024)."""
