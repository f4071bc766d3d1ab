"""From a file's bytes to its text, its TOML or its rows of cells. It knows nothing of what they mean."""
