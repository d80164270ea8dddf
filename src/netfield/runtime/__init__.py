"""Private. The bottom layer: errors, randomness, threads and progress."""
