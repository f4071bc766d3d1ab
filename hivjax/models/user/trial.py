"""Try a researcher's own subclass of `Model` at fixed points: to see that it runs, and to know if it has changed."""

import hashlib
import math
from typing import Any

import jax
import numpy as np

from hivjax.errors import InputError
from hivjax.models import calls
from hivjax.models.base import About, Model
from hivjax.priors.parameter import Parameter, require_few_enough
from hivjax.surveillance import Stratum
from hivjax.user_code import code
from imisjax.toolkit import Compiled


def completed(kind: type[Model], place: str, *, is_in_a_file: bool) -> type[Model]:
    """A subclass of the model that has its fingerprint, and is marked as untested.

    A model that reads inputs cannot be tried without them, and is known by its file's text.
    """
    parameters = getattr(kind, "parameters", None)
    if not isinstance(getattr(kind, "about", None), About) or kind.__abstractmethods__:
        raise InputError(f"{place}: {kind.__name__} needs `about = hivjax.About(...)`, and a method `run`. Add them.")
    if not (isinstance(parameters, dict) and all(isinstance(x, Parameter) for x in parameters.values())):
        raise InputError(
            f"{place}: {kind.__name__}.parameters must be a dict of hivjax.Parameter, by name. Make it so."
        )
    require_few_enough(parameters, kind.about.dimensions, place)
    if kind.about.inputs and not is_in_a_file:
        raise InputError(f'{place}: a model with inputs must be in a file. Name it as "my_model.py:{kind.__name__}".')
    with code.blamed(place, "when it is tried"):
        about = kind.about._replace(fingerprint=fingerprint(kind))

    def __init__(self: Any, *arguments: Any, **keywords: Any) -> None:
        kind.__init__(self, *arguments, **keywords)
        self.about = self.about._replace(untested=True)  # its own `__init__` may have made another `about`

    return type(kind.__name__, (kind,), {"about": about, "__init__": __init__})


def fingerprint(kind: type[Model]) -> str:
    """A hash of all the model's counts over 40 years, a little away from its defaults."""
    if kind.about.inputs:
        return ""
    model, rng = kind(), np.random.default_rng(0)
    values = {}
    for name, x in model.parameters.items():
        room = min(x.highest - x.default, 1) or -min(x.default - x.lowest, 1)
        values[name] = x.default + 0.01 * room * rng.uniform(1, 2, calls.shapes(model)[name].sizes)
    first = model.about.first_date if math.isfinite(model.about.first_date) else 1980
    groups = model.about.groups or [("both", 15, 49)]
    strata = [
        Stratum(sex, youngest, oldest, first + years, count)
        for count in model.about.counts
        for sex, youngest, oldest in groups
        for years in range(1, 42, 4)
    ]
    with jax.enable_x64(True):
        found = Compiled(lambda values: calls.simulate(model, values, strata).values)(0, values)
    return hashlib.sha256(" ".join(f"{x:.7g}" for x in np.asarray(found)).encode()).hexdigest()[:16]
