"""Medlock & Galvani: the numbers of the Results and the six figures, from the paper's own parameters."""
