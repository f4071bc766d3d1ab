"""What is worked out from a fit: projections, budgets, and how much the priors matter."""
