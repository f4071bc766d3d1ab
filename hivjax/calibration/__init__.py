"""From a model, its priors and its data to a checked posterior."""
