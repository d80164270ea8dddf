"""The study of worlds: what the default fit and its advice make of data that break the model."""
