from .networks import autologistic as autologistic
