"""A declared model as a `Model`."""

from hivjax.models.user.compartmental import checks
from hivjax.models.user.compartmental.adapter import Adapter
from hivjax.models.user.compartmental.adapting import adapted
from hivjax.models.user.declared.checks import written_out
from hivjax.models.user.declared.model import DeclaredModel
from hivjax.models.user.declared.written_out import EVENTS


class Declared(Adapter):
    """A declared model presented as a `Model`. Its equations are laid out for speed, behind the compiler's guard."""


def completed(declared: type[DeclaredModel], place: str) -> type[Adapter]:
    kind = written_out(declared, place)
    found = checks.traced(kind, place, are_counts_declared=True)
    flows = [name for name in found.counts if name in EVENTS or name in kind.flow_names]
    return adapted(kind, found, place, Declared, flows, tune=kind.solver is None)
