"""The longitudinal graphical lasso of Zhou et al. (2024). Private; start reading at model.py."""
