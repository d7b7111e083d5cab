"""Risk measures, domains, noise and the optimizer. Nothing here knows of games."""
