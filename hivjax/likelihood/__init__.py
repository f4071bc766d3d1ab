"""How the data scatter around what a model expects of them."""
