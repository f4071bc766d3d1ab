"""Many fits at once: `jobs` lists them, `cluster` runs them on Dask, and `overview` sums them up."""
