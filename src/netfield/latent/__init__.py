"""Private. The latent network logistic regression of Zhang, Deng, Guo, Hou and Wu."""
