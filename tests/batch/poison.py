"""A task that a worker can run without importing hivjax's models."""

import os


def task(recipe, options, release):
    return os._exit(1) if recipe == "poison" else {"file": 1 / len(recipe)}
