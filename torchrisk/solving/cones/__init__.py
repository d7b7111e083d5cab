"""Dual variables and slacks, with their complementarity conditions."""
