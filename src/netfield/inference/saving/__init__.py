"""The file of a saved fit. Each model says what it keeps in its own ``saving`` module."""
