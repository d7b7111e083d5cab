"""CVaR and VaR: as functions, as measures, and as weights on a sample of costs."""
