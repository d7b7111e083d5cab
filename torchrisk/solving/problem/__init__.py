"""The game as the solver and the certificate see it: on one fixed sample, with its limits."""
