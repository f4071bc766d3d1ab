"""A researcher's class as a `Model`. It is wrapped, so that no name of theirs can clash with one of ours."""

from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hivjax.models.base import Given, Model
from hivjax.models.counting import Simulation
from hivjax.models.user.compartmental.equations import ON_ART, Equations, Tally, as_arrays, year_around
from hivjax.models.user.compartmental.model import CompartmentalModel
from hivjax.models.user.compartmental.policies import Interventions
from hivjax.priors.parameter import Values
from hivjax.solving.blocks import Block, per_draw
from hivjax.solving.by_diffrax import is_adaptive
from hivjax.surveillance import Stratum
from imisjax.toolkit import Recent

# The simulations that were last traced, which the studies of one loaded class share whatever their figures and priors.
_simulations: Recent[Callable] = Recent(16)


class Adapter(Model):
    """A `CompartmentalModel` presented as a `Model`. `loading.py` makes a subclass for each class of a user's."""

    kind: ClassVar[type[CompartmentalModel]]
    equations: Equations  # the class's have no ART and no refinement
    shown: ClassVar[Sequence[str]]  # the counts that a projection draws
    priced: ClassVar[Sequence[str]]  # and those that it sums over each year
    unread_interventions: ClassVar[Sequence[str]]

    def __init__(self, given: Given | None = None) -> None:
        super().__init__(given)
        art = self.given.art
        self._off = dict.fromkeys(self.kind.interventions, 0.0)
        kinks = (*self.equations.kinks, *(() if art is None else art.dates))
        self.equations = self.equations._replace(own=self.kind(art=art), refinement=self.given.refinement, kinks=kinks)
        shown = {*self.shown, *(row.stratum.measure for row in self.given.observed)}
        self.policies = Interventions(self.equations, self.priced, shown, self.census, self.unread_interventions)
        self.about = self.about._replace(notes=[*self.about.notes, *self._notes()])

    def _notes(self) -> Iterator[str]:
        art, has_art = self.given.art, ON_ART in self.about.counts
        if art is not None and not has_art:
            yield "the model's counts have no on_art, so it is taken to ignore ART"
        if art is None and has_art and all(row.source != ON_ART for row in self.given.observed):
            yield "the study has no ART file, so any art_target that the model reads is 0"
        if self.given.refinement > 1 and not is_adaptive(self.equations.solver):
            steps = self.given.refinement * self.kind.steps_per_year
            yield f"the solver takes {steps} steps a year, as its measured error requires"

    def cannot_give(self, stratum: Stratum) -> str | None:
        if stratum.date <= self.about.first_date:
            return f"the model starts in {self.about.first_date:g}"
        return self.equations.catalogue.cannot_give(stratum, self.about.first_date)

    def run(self, values: Values, dates: Float[np.ndarray, " date"], wanted: Sequence[Stratum]) -> Simulation:
        catalogue = self.equations.catalogue
        numbers: dict[Stratum, int] = {}
        series = np.array([numbers.setdefault(stratum.series, len(numbers)) for stratum in wanted])
        weights = list(map(catalogue.weights_for, numbers))
        tallies = [
            Tally(x or {}, catalogue.counts[each.measure].is_over_a_year)
            for each, x in zip(numbers, weights, strict=True)
        ]
        is_yearly = np.array([tally.is_cumulative for tally in tallies])[series]
        is_given = np.array([x is not None for x in weights])[series]
        dates = np.array([stratum.date for stratum in wanted])
        begins, ends = (np.where(is_yearly, x, dates) for x in year_around(dates, self.about.first_date))
        dates, (at_begin, at_end) = np.unique([begins, ends], return_inverse=True)

        def block(p: Values) -> Float[Array, "stratum draw"]:
            table = self.equations.tallied(p, dates, tallies)
            found = table[at_end, series]
            if is_yearly.any():
                yearly = (found - table[at_begin, series]) / np.where(is_yearly, ends - begins, 1)[:, None]
                found = jnp.where(is_yearly[:, None], yearly, found)
            return found if is_given.all() else jnp.where(is_given[:, None], found, jnp.nan)

        return Simulation(self.in_blocks(tuple(wanted), block, unroll_gradient=True)(values))

    def in_blocks(self, key: Hashable, block: Block, **options: bool) -> Callable:
        """As for any model; but the equations are told only of ART and their steps, so other studies may share it."""
        art = self.given.art
        history = None if art is None else (type(art), *(np.asarray(x, float).tobytes() for x in art))
        equations = type(self), history, self.given.refinement
        return _simulations.get((equations, key), lambda: per_draw(block, tune=self.about.tune, **options))

    def derived(self, values: Values) -> Mapping[str, Float[Array, ""]]:
        found = self.equations.own.derived(as_arrays(self.own(values)) | self._off)
        return OrderedDict(as_arrays(found))  # JAX sorts a dict
