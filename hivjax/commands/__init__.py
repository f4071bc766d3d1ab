"""`arguments.py` lists the commands. Each has a function `run_NAME(arguments)`, which returns the exit status."""

CONVERGED, BAD_INPUT, NOT_CONVERGED, INTERRUPTED = 0, 2, 3, 130
