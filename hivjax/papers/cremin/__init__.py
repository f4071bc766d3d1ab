"""Cremin et al. (2013): Figs. S2-S10 of the supplement, at the paper's parameters."""
