"""Back-tests: how well a fit to the earlier years foresees the later data."""
