"""NUTS: as the check of an importance sample, or alone."""
