"""What the data hide: missing and censored cells, totals of compositions, and shared causes."""
