"""Fits of regions, added up: `table` works out the figures, `page` draws them, and `estimates` is the result."""
