"""Many fits at once: `jobs` lists them, `local` or `cluster` runs them, and `overview` sums them up."""
