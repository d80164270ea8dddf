"""Private. The autologistic network model of Shin et al. (2019)."""
