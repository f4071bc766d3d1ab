"""Importance samplers: IMIS as we do it, classic IMIS, and the weighted Laplace approximation."""
