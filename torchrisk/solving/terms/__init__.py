"""The KKT conditions as a sum of terms: users' functions, bounds and linear rows."""
