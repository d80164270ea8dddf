"""Private. Simulation studies: running replicates, storing them and summarizing them."""
