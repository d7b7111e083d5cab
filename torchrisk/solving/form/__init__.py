"""The standard form that the interior-point method sees, its derivatives and its units."""
