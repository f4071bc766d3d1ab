"""A study: a model, its priors and its data, read from files or given in Python, and checked."""
