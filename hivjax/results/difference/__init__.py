"""A fit beside the estimate that its Spectrum file holds: where they part, and why."""
