"""Reading a game once: its costs and constraints as sparse affine maps of a few atoms."""
