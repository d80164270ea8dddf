"""The papers' simulation studies. Each module's ``tables(quick, n_jobs)`` yields ``Table``s."""
