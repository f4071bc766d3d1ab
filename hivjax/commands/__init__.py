"""One module for each command, with `add_arguments(parser)` and `run(arguments)`, which returns the exit status.

Each imports JAX only in `run`, so that `--help` and a mistyped option are answered at once.
"""

CONVERGED, BAD_INPUT, NOT_CONVERGED, INTERRUPTED = 0, 2, 3, 130
