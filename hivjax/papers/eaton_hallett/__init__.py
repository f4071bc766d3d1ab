"""Eaton & Hallett (2014): every figure and table that holds results, from the `published` variant."""
