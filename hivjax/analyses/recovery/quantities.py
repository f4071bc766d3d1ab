"""The quantities whose recovery is judged: a study's parameters, its derived quantities and its headline outputs."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd

from hivjax import wording
from hivjax.likelihood.term import ByDraw
from hivjax.models import calls
from hivjax.priors.prior import fixed_values, shapes
from hivjax.priors.sites import Draws, with_fixed_values
from hivjax.results import yearly
from hivjax.studies.outputs import column_name, title_of, unit_of, year_of
from hivjax.studies.study import Study
from hivjax.surveillance import Stratum
from imisjax.toolkit import Batched

Figures = Sequence[tuple[str, Stratum]]  # yearly outputs, each with the name of its measure


class Quantity(NamedTuple):
    name: str
    kind: str  # "parameter", "derived", "output" or "likelihood"
    label: str
    unit: str = "number"


# A fit that ignored its data would return the prior, and every parameter's rank would still be uniform. This one's
# would not be.
LOG_LIKELIHOOD = Quantity("log-likelihood", "likelihood", "Log-likelihood")


def headline_figures(study: Study, years: Sequence[int]) -> Figures:
    """The outputs with which a fit's report opens, for each of these years."""
    every, found = yearly.yearly_strata(study), []
    for year in dict.fromkeys(years):
        if figures := {(name, x.sex, x.ages): (name, x) for name, x in every if year_of(x) == year}:
            named = [x._replace(measure=name) for name, x in figures.values()]
            blank = yearly.summarised(named, np.zeros((1, len(named))))
            rows = pd.DataFrame({name: x.to_numpy() for name, x in blank.items()}).assign(after_data=False)
            found += [figures[x["measure"], x["sex"], x["ages"]] for x in yearly.headline(rows)]
    return found


def quantities_of(study: Study, figures: Figures) -> list[Quantity]:
    """All that a fit of the study estimates, parameters that are integrated out among them."""
    found = [Quantity(name, "parameter", name) for name, prior in study.priors.items() if not prior.is_fixed]
    found += [Quantity(name, "derived", name) for name in study.model.about.derived if name not in study.priors]
    for name, x in figures:
        label = f"{title_of(name)} in {year_of(x)}, {wording.people(x.sex, x.ages)}"
        found.append(Quantity(column_name(name, x), "output", label, unit_of(name)))
    return found


def by_element(study: Study, draws: Draws) -> Draws:
    """The draws of each element of each parameter, fixed ones too."""
    draws = with_fixed_values(study.priors, draws)
    return {
        element: column
        for name, shape in shapes(study.priors).items()
        if name in draws
        for element, column in zip(shape.elements, draws[name].reshape(len(draws[name]), -1).T, strict=True)
    }


class Solver:
    """A study's model, solved with the very steps that its fit takes. It holds what it has compiled."""

    def __init__(self, study: Study, figures: Figures) -> None:
        model, fixed = study.model, fixed_values(study.priors)
        strata = [*study.strata, *(x for _, x in figures)]
        self._rows, self._outputs = len(study.strata), [column_name(*figure) for figure in figures]
        self.sampled = [
            name
            for name, shape in shapes(study.priors).items()
            if name not in fixed and not study.priors[shape.elements[0]].integrated
        ]

        def one_draw(values: dict) -> tuple[Any, Any]:
            found = calls.simulate(model, fixed | values, strata)
            return jnp.where(found.possible, found.values, np.nan), dict(model.derived(fixed | values))

        self._batched = Batched(one_draw, costly=True)

    def __call__(self, draws: Draws) -> tuple[ByDraw, Draws]:
        """What is expected of each row, which is NaN for an impossible epidemic; and the outputs and derived ones."""
        found, derived = self._batched({name: np.asarray(draws[name], float) for name in self.sampled})
        return found[:, : self._rows], derived | dict(zip(self._outputs, found[:, self._rows :].T, strict=True))
