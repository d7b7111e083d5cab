"""Games with recourse: the same cones and the same step, on a block for each scenario."""
