"""Sparse linear systems with a fixed pattern: `analyse` once, then `factor` and `solve`."""
