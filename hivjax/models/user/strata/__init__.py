"""Numbers by stratum, with labels in place of positions."""
