"""The offline solver and its certificate."""
