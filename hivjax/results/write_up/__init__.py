"""What a paper needs of a fit: its methods, its priors and posteriors, and what the data fix."""
