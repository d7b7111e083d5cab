"""Actions that have named parts or are modules, and their place in one flat vector."""
