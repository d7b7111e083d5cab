"""The linear algebra of a Newton step. `system.py` draws its matrix."""
