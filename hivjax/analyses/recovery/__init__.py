"""Recovery: simulate data from known truths, fit them, and see whether the fits find those truths."""
