"""The `Solution`, and how a solve and its result are shown."""
