"""What this process may use: its share of the machine's cores and memory, and JAX's devices."""
