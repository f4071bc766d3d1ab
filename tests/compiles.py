"""Counts what JAX hands to its compiler, whether or not its cache on disk then has the answer."""

import contextlib

import jax


@contextlib.contextmanager
def counted():
    """A list that gains the name of each program that is compiled meanwhile."""
    names = []

    def listener(event, seconds, fun_name="", **_):
        if event.endswith("backend_compile_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listener)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listener)
