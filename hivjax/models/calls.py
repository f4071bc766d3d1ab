"""What the rest of hivjax does with any model. A model's author need not know of these."""

from collections.abc import Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np

from hivjax.errors import InputError
from hivjax.models.base import Model
from hivjax.models.counting import Simulation, measured_by
from hivjax.priors.parameter import Shape, Values, with_alternatives
from hivjax.surveillance import OLDEST, Stratum

AnyModel = TypeVar("AnyModel", bound=Model)


def prepared(model: AnyModel, **given: Any) -> AnyModel:
    """The same model, with these fields of `Given` changed."""
    return type(model)(model.given._replace(**given))


def refined(model: AnyModel) -> AnyModel:
    """The same model with much shorter steps, against which the solver's error is measured."""
    return prepared(model, refinement=4 * model.given.refinement)


def has_policies(model: Model) -> bool:
    try:
        return bool(model.policies)
    except InputError:
        return False


def shapes(model: Model) -> dict[str, Shape]:
    """The shape of each of the model's parameters, by name."""
    known = with_alternatives(model.parameters)
    return {name: Shape.of(name, parameter.dims, model.about.dimensions) for name, parameter in known.items()}


def required(model: Model) -> list[str]:
    """The names of the parameters without which the model cannot be run."""
    return [name for name in shapes(model) if name not in model.about.optional]


def cannot_predict(model: Model, stratum: Stratum) -> str | None:
    """The reason why the model has no prediction for a stratum, or None if it has one."""
    if stratum.population and not model.about.populations:
        return "the model has no named subpopulations"
    return model.about.lacks(stratum.measure) or model.cannot_give(stratum)


def simulate(model: Model, values: Values, strata: Sequence[Stratum]) -> Simulation:
    """Each stratum's measure, from one `run` of one draw.

    The model is asked for them in a fixed order, so the same strata in another order need no other program.
    """
    run, about = partial(model.run, model.own(values)), model.about
    order = sorted(range(len(strata)), key=lambda at: strata[at]._replace(age_max=strata[at].age_max or OLDEST + 1))
    found = measured_by(run, about.counts, [strata[at] for at in order], model.given.adults, about.may_be_negative)
    return found._replace(values=found.values[np.argsort(order)])


def by_draw(model: Model, values: Values) -> dict[str, np.ndarray]:
    """The model's own parameters, with the draws first. One that is fixed is repeated."""
    found = {name: np.asarray(x, float) for name, x in model.own(values).items()}
    found = {name: x if x.ndim > len(shapes(model)[name].sizes) else x[None] for name, x in found.items()}
    return {name: np.broadcast_to(x, (max(map(len, found.values())), *x.shape[1:])) for name, x in found.items()}
