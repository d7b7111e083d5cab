"""Gradients through the equilibrium."""
