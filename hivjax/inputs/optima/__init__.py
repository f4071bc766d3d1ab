"""The Optima model's own files: its tables, its programmes, and Optima's databooks."""
