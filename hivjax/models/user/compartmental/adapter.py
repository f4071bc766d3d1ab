"""A researcher's class as a `Model`. It is wrapped, so that no name of theirs can clash with one of ours."""

from collections import OrderedDict
from collections.abc import Mapping, Sequence
from typing import ClassVar

import numpy as np
from jaxtyping import Array, Float

from hivjax.models.base import Given, Model
from hivjax.models.counting import Simulation
from hivjax.models.user.compartmental.equations import ON_ART, Equations, as_arrays
from hivjax.models.user.compartmental.model import CompartmentalModel
from hivjax.models.user.compartmental.policies import Interventions
from hivjax.priors.parameter import Values
from hivjax.solving.stepping import records_at
from hivjax.surveillance import Stratum


class Adapter(Model):
    """A `CompartmentalModel` presented as a `Model`. `loading.py` makes a subclass for each class of a user's."""

    kind: ClassVar[type[CompartmentalModel]]
    unread_interventions: ClassVar[Sequence[str]]

    def __init__(self, given: Given | None = None) -> None:
        super().__init__(given)
        kind, art, has_art = self.kind, self.given.art, ON_ART in self.about.counts
        self._off, kinks = dict.fromkeys(kind.interventions, 0.0), () if art is None else tuple(art.dates)
        self.equations = Equations(kind(art=art), self.given.refinement * kind.steps_per_year, kinks)
        self.policies = Interventions(self.equations, self.about.counts, self.census, self.unread_interventions)
        if art is not None and not has_art:
            self.about = self.about._replace(notes=["the model's counts have no on_art, so it is taken to ignore ART"])
        elif art is None and has_art and all(row.source != ON_ART for row in self.given.observed):
            self.about = self.about._replace(notes=["the study has no ART file, so the model's art_target is 0"])

    def run(self, values: Values, dates: Float[np.ndarray, " date"], wanted: Sequence[Stratum]) -> Simulation:
        equations = self.equations

        def block(p: Values) -> Float[Array, "stratum draw"]:
            counts = records_at(
                lambda now, people: equations.change(now.date, people, p),
                equations.at_the_start(p),
                equations.grid(dates),
                dates,
                lambda now, people: equations.counted(now.date, people, p),
            )
            return self.select(wanted, dates, **counts).values

        return Simulation(self.in_blocks(wanted, block)({**values, **self._off}))

    def derived(self, values: Values) -> Mapping[str, Float[Array, ""]]:
        found = self.equations.own.derived(as_arrays(self.own(values)) | self._off)
        return OrderedDict(as_arrays(found))  # JAX sorts a dict
