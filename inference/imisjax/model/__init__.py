"""A NumPyro model as the samplers see it: a density on unbounded vectors, evaluated on batches of draws."""
