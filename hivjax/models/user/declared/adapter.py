"""A declared model as a `Model`."""

from collections import OrderedDict
from collections.abc import Mapping
from typing import Any, ClassVar, cast

from jaxtyping import Array, Float

from hivjax.models.base import Given, Model
from hivjax.models.user.compartmental import checks
from hivjax.models.user.compartmental.adapter import Adapter
from hivjax.models.user.compartmental.adapting import adapted
from hivjax.models.user.compartmental.equations import as_arrays
from hivjax.models.user.declared.checks import written_out
from hivjax.models.user.declared.model import DeclaredModel
from hivjax.models.user.declared.outline import for_diagram, routes_of
from hivjax.models.user.declared.reproduction import WHY_NOT_FINITE, Reproduction
from hivjax.models.user.declared.written_out import EVENTS, WrittenOut
from hivjax.priors.parameter import Values

R0 = "r0"


class Declared(Adapter):
    """A declared model presented as a `Model`. Its equations are laid out for speed, behind the compiler's guard."""

    reproduction: ClassVar[Reproduction]

    def __init__(self, given: Given | None = None) -> None:
        super().__init__(given)
        if self.reproduction.is_too_costly_for_a_fit:
            note = "the model is too large for its R0 to be worked out in every draw. For chosen draws, call study.r0"
            self.about = self.about._replace(notes=[*self.about.notes, note])

    def derived(self, values: Values) -> Mapping[str, Float[Array, ""]]:
        found = OrderedDict(super().derived(values))
        if R0 in self.about.may_have_no_value:
            found[R0] = self.r0(values, self.about.first_date)
        return found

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
    model.reproduction = reproduction
    if _is_free(R0, model) and not (reproduction.refusal() or reproduction.is_too_costly_for_a_fit):
        derived = {**about.derived, R0: reproduction.meaning(about.first_date)}
        model.about = about._replace(derived=derived, may_have_no_value={R0: WHY_NOT_FINITE})
    return model


def _is_free(name: str, model: type[Model]) -> bool:
    about = model.about
    return name not in (*model.parameters, *about.derived, *about.counts, *about.ratios, *about.dimensions)
