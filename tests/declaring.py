"""What the tests of declared models share."""

from pathlib import Path

import jax
import numpy as np

from hivjax import Stratum
from hivjax.models import calls
from hivjax.models.base import Given
from hivjax.models.user import loading
from imisjax.toolkit import Batched


def model_of(kind, **given):
    return loading.model_class(*loading.read_model(kind, Path(), "the test"))(Given(**given))


def measured(model, strata, **values):
    """The measure of each stratum for one set of parameters, which are the defaults unless they are given."""
    assert [calls.cannot_predict(model, stratum) for stratum in strata] == [None] * len(strata)
    shapes = calls.shapes(model)
    draw = {
        name: np.broadcast_to(values.get(name, x.default), (1, *shapes[name].sizes))
        for name, x in model.parameters.items()
    }
    program = Batched(lambda one: calls.simulate(model, one, strata).values, (24, 1), quickly=True)
    return program(jax.tree.map(lambda x: x.astype(float), draw))[0]


def at(date, measure, population="", who=("both", 15, 49)):
    return Stratum(*who, date, measure, population)
