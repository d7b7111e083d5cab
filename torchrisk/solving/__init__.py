"""The equilibrium on a fixed sample, and its certificate. It begins in `solve`."""
