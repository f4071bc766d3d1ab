"""A declared model as a `Model`."""

from collections import OrderedDict
from collections.abc import Mapping
from typing import Any, ClassVar, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hivjax.errors import InputError
from hivjax.models.base import Given, Model
from hivjax.models.user.compartmental import checks
from hivjax.models.user.compartmental.adapter import Adapter
from hivjax.models.user.compartmental.adapting import adapted
from hivjax.models.user.compartmental.equations import as_arrays
from hivjax.models.user.declared.checks import written_out
from hivjax.models.user.declared.model import DeclaredModel
from hivjax.models.user.declared.outline import for_diagram, routes_of
from hivjax.models.user.declared.reproduction import WHY_NOT_FINITE, Reproduction
from hivjax.models.user.declared.trial import has_numbers_on_art
from hivjax.models.user.declared.written_out import EVENTS, WrittenOut
from hivjax.priors.parameter import Values
from hivjax.solving.blocks import per_draw
from hivjax.surveillance import LARGEST_ART_MISS
from imisjax.toolkit import Batched

R0 = "r0"
_ART_DRAWS = 24


class Declared(Adapter):
    """A declared model presented as a `Model`. Its equations are laid out for speed, behind the compiler's guard."""

    reproduction: ClassVar[Reproduction]
    has_numbers_on_art: ClassVar[bool] = False

    def __init__(self, given: Given | None = None) -> None:
        super().__init__(given)
        if self.given.adults and self.has_numbers_on_art:
            raise InputError(
                f"The study's [population] would rescale the numbers that {self.kind.__name__}'s Treatment puts on "
                "ART. Remove [population], and give initial_state in people; or give the numbers in an ART file."
            )
        if self.reproduction.is_too_costly_for_a_fit:
            note = "the model is too large for its R0 to be worked out in every draw. For chosen draws, call study.r0"
            self.about = self.about._replace(notes=[*self.about.notes, note])

    def derived(self, values: Values) -> Mapping[str, Float[Array, ""]]:
        found = OrderedDict(super().derived(values))
        if R0 in self.about.may_have_no_value:
            found[R0] = self.r0(values, self.about.first_date)
        return found

    def misfits(self, draws: Mapping[str, np.ndarray]) -> list[str]:
        """A warning if a `Treatment` misses numbers of its own in the years of the data. A fit checks an ART file's."""
        own = cast(WrittenOut, self.equations.own)
        last = max((row.stratum.date for row in self.given.observed), default=-np.inf)
        if not own.has_treatment or not len(dates := np.arange(self.about.first_date + 1, last + 1e-6)):
            return []

        def record(year: Any, people: Any, _: Any, p: Values) -> Array:
            art = own.accounts(year, people, p).art
            assert art is not None
            both = jnp.stack([jnp.ravel(x.filling(art.wanted.axes)) for x in (art.wanted, art.treated)])
            return both * (art.flow.number is not None)

        def block(p: Values) -> Array:
            return self.equations.recorded(record, p, self.equations.grid(dates), dates)

        some = {name: x[:_ART_DRAWS] for name, x in self.own(draws).items()}
        wanted, treated = np.moveaxis(Batched(per_draw(block), (24, 1), quickly=True)(some).mean(axis=0), 1, 0)
        misses = np.abs(treated - wanted) / np.maximum(wanted.max(axis=0), 1e-100)  # by date and stratum
        if not misses[worst := np.unravel_index(misses.argmax(), misses.shape)] > LARGEST_ART_MISS:
            return []
        return [
            f"the model misses the ART target: at {dates[worst[0]]:g} its Treatment has {treated[worst]:,.4g} on ART, "
            f"against a number of {wanted[worst]:,.4g}. Check that number, who is eligible, and how many leave ART"
        ]

    def r0(self, values: Values, year: Any) -> Float[Array, ""]:
        """R0 of one draw, with the rates of that date and no interventions."""
        return self.reproduction.r0(cast(WrittenOut, self.equations.own), as_arrays(self.own(values) | self._off), year)


def completed(declared: type[DeclaredModel], place: str) -> type[Adapter]:
    kind = written_out(declared, place)
    found = checks.traced(kind, place, are_counts_declared=True)
    flows = [name for name in found.counts if name in EVENTS or name in kind.flow_names]
    routes = routes_of(kind)
    model = adapted(kind, found, place, Declared, flows, tune=kind.solver is None, diagram=for_diagram(kind, routes))
    model = cast(type[Declared], model)
    about, reproduction = model.about, Reproduction(kind, routes)
    model.reproduction, model.has_numbers_on_art = reproduction, has_numbers_on_art(kind)
    model.equations = model.equations._replace(kinks=kind.kinks)
    if _is_free(R0, model) and not (reproduction.refusal() or reproduction.is_too_costly_for_a_fit):
        derived = {**about.derived, R0: reproduction.meaning(about.first_date)}
        model.about = about._replace(derived=derived, may_have_no_value={R0: WHY_NOT_FINITE})
    return model


def _is_free(name: str, model: type[Model]) -> bool:
    about = model.about
    return name not in (*model.parameters, *about.derived, *about.counts, *about.ratios, *about.dimensions)
