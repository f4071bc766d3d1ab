"""How much a posterior owes to its priors."""
