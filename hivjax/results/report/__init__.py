"""The report of a fit. It is drawn from the stored groups alone, so it runs no model."""
