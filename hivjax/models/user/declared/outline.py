"""Which compartments each flow of a declared model joins, whatever its parameters."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from hivjax.models.user.compartmental.checks import parameter_shapes
from hivjax.models.user.declared.accounts import Leg
from hivjax.models.user.declared.compartments import Diagnosed, Infected, OnArt, Uninfected
from hivjax.models.user.declared.flows import Ageing, Flow, Progression, Treatment
from hivjax.models.user.declared.written_out import WrittenOut
from hivjax.models.user.strata.axes import AGE
from hivjax.models.user.strata.labelled import Labelled

_KINDS = {Uninfected: "uninfected", Infected: "infected", Diagnosed: "diagnosed", OnArt: "on_art"}


class Route(NamedTuple):
    """A flow's way from one compartment. A `source` or `target` of None is outside the model."""

    flow: str
    source: str | None
    target: str | None
    changes: Mapping[str, Any]  # the dimensions along which it moves people: each with their new label, or None if many
    is_infection: bool
    is_hiv_death: bool
    is_treatment: bool


def routes_of(kind: type[WrittenOut]) -> list[Route]:
    """Every route, from a trace of the model."""
    model, found = kind(), []

    def trace(year: Any, p: Any) -> None:
        accounts = model.accounts(year, model.initial_state(p), p)
        flows = model.own.flows(year, accounts.people, model.labelled(p))
        found.extend(_route(name, flows[name], leg) for name, legs in accounts.legs.items() for leg in legs)

    with jax.enable_x64(True):
        jax.eval_shape(trace, jnp.zeros(()), parameter_shapes(kind))
    return found


def _route(name: str, flow: Flow, leg: Leg) -> Route:
    changes = {dim: None if isinstance(given, Labelled) else given for dim, given in flow.into.items()}
    if isinstance(flow, Ageing | Progression):
        changes = {flow.dim if isinstance(flow, Progression) else AGE: None}
    return Route(name, leg.source, leg.target, changes, leg.is_infection, leg.is_hiv_death, isinstance(flow, Treatment))


def for_diagram(kind: type[WrittenOut], routes: Sequence[Route]) -> dict[str, Any]:
    """The compartments and the flows as plain data, which a fit's summary stores and `hivjax.pages.diagram` draws."""
    compartments = [
        {"name": name, "kind": _KINDS[type(compartment)], "dimensions": list(compartment.dims)}
        for name, compartment in kind.declared.compartments.items()
    ]
    flows = [{"name": x.flow, "kind": _kind_of(x), "source": x.source, "target": x.target} for x in routes]
    return {"compartments": compartments, "flows": flows}


def _kind_of(route: Route) -> str:
    if route.is_infection:
        return "infection"
    return "hiv_death" if route.is_hiv_death else "other"
