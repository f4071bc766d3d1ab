"""A researcher's own model: loading it, presenting it as a `Model`, and checking that its people add up."""
