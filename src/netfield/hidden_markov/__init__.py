"""Private. The hidden Markov network of Shin et al. (2021)."""
