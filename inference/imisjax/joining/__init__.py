"""One posterior from many parts that share some sites, at a cost in proportion to their number."""
