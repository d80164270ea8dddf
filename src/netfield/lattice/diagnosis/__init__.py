"""What is doubtful about a lattice fit, how it is checked, and what answers it. Private."""
