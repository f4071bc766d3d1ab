"""A researcher's equations, which are of one draw, applied to a block of draws."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hivjax.models.user.compartmental.model import CompartmentalModel, State
from hivjax.priors.parameter import Values
from hivjax.solving.stepping import step_ends

Counts = dict[str, Float[Array, "group draw"]]

COUNTS = ("susceptible", "infected", "infections", "deaths")  # those that every model gives
ON_ART = "on_art"


def as_arrays(found: Mapping[str, Any]) -> dict[str, Array]:
    return {name: jnp.asarray(x, float) for name, x in found.items()}


class Equations(NamedTuple):
    own: CompartmentalModel
    steps_per_year: int
    kinks: tuple[float, ...]  # dates at which the ART target changes its slope

    def grid(self, dates: Any) -> Float[np.ndarray, " node"]:
        kinks = [date for date in self.kinks if date < max(dates)]
        return step_ends(self.own.first_date, [*kinks, *dates], self.steps_per_year)

    def at_the_start(self, p: Values) -> State:
        """The people in each compartment at the first date. Here and below, the draws are on the last axis."""
        return jax.vmap(lambda p: as_arrays(self.own.initial_state(p)), -1, -1)(p)

    def change(self, date: Float[Array, " 1"], people: State, p: Values) -> State:
        return jax.vmap(lambda people, p: as_arrays(self.own.vector_field(date[0], people, p)), -1, -1)(people, p)

    def counted(self, date: Float[Array, " 1"], people: State, p: Values) -> Counts:
        def one_draw(people: State, p: Values) -> Counts:
            counts = as_arrays(self.own.counts(date[0], people, p))
            return {name: x.reshape(len(self.own.groups)) for name, x in counts.items()}

        return jax.vmap(one_draw, -1, -1)(people, p)
