"""A fit's result, and a nation's: in memory, on disk and as a report."""
