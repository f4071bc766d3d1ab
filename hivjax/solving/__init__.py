"""Solving a model's equations quickly: in fixed steps, for a block of draws at a time."""
