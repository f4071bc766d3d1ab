"""Work out all that hivjax must know of a researcher's equations, and make the `Model` that presents them."""

import math
from collections.abc import Collection, Mapping
from typing import Any

from hivjax.errors import InputError
from hivjax.models.base import About
from hivjax.models.user.compartmental import checks, people
from hivjax.models.user.compartmental.adapter import Adapter
from hivjax.models.user.compartmental.catalogue import Catalogue
from hivjax.models.user.compartmental.checks import Kind, Traced
from hivjax.models.user.compartmental.equations import Equations
from hivjax.models.user.compartmental.outputs import Total, outputs_of
from hivjax.models.user.compartmental.probe import examined, unread_by_equations
from hivjax.models.user.strata.axes import Axis
from hivjax.models.user.strata.lines import fault
from hivjax.solving.by_diffrax import solver_of
from hivjax.surveillance import Stratum
from hivjax.user_code import code

_SEXLESS = "the model has no sexes, so antenatal prevalence follows that of both, and anc_bias includes the difference"
_MOST_IN_PROPORTIONS = 101  # people at the start: proportions, and percentages, add up to no more


def adapted(
    kind: Kind, found: Traced, place: str, base: type[Adapter] = Adapter, flows: Collection[str] = (), **about: Any
) -> type[Adapter]:
    """The subclass of `base` for a class of equations, whose methods give arrays of the shapes that were `found`.

    `flows` are the counts that come from a declared model's flows, and `about` replaces fields of its `About`.
    """
    equations = equations_of(kind, found, flows)
    catalogue = equations.catalogue
    with code.blamed(place, "when its equations are tried"):
        fingerprint, faults, size = examined(kind)
        unread = [name for name in unread_by_equations(kind) if name in kind.interventions]
    further = [name for name in found.counts if name not in flows and name not in found.people]
    totals = [name for name, output in outputs_of(kind).items() if isinstance(output, Total)]
    years = range(math.ceil(kind.first_date), max(2021, math.ceil(kind.first_date) + 10))
    has_prevalence = "susceptible" in found.counts and not catalogue.cannot_give(Stratum("both", 15, 49, 1e4), 0)
    usual = About(
        counts=tuple(catalogue.counts),
        first_date=kind.first_date,
        groups=tuple(map(tuple, kind.groups)),  # pyright: ignore[reportArgumentType]
        populations=tuple(str(label) for axis in catalogue.dimensions.values() for label in axis.labels),
        ratios=catalogue.ratios,
        reported=(*(further if flows else found.counts), *totals),
        in_people=size > _MOST_IN_PROPORTIONS or "susceptible" not in found.counts,
        dimensions=checks.dimensions_of(kind),
        simulated={f"prevalence_{year}": Stratum("both", 15, 49, year + 0.5) for year in years if has_prevalence},
        citation=kind.citation,
        caveats=(*kind.caveats, *([_SEXLESS] if has_prevalence and not catalogue.has_sexes else [])),
        derived={name: kind.derived_meanings.get(name, name.replace("_", " ")) for name in found.derived},
        highlights=kind.highlights or [name for name, x in kind.parameters.items() if not x.dims][:4],
        untested=True,
        faults=faults,
        fingerprint=fingerprint,
        may_be_negative=tuple(kind.may_be_negative),
    )
    attributes = {
        "kind": kind,
        "about": usual._replace(**about),
        "parameters": kind.parameters,
        "equations": equations,
        "shown": further if flows else list(found.counts),
        "priced": list(dict.fromkeys([*found.counts, *(found.people if flows else ())])),
        "unread_interventions": unread,
    }
    for name in (name for name in catalogue.outputs if name.removesuffix("_past_year") in attributes["priced"]):
        raise InputError(f"{place}: a projection has its own use for the name '{name}'. Give that output another.")
    return type(kind.__name__, (base,), attributes)


def equations_of(kind: Kind, found: Traced, flows: Collection[str]) -> Equations:
    labels = checks.dimensions_of(kind)
    own = {dim: Axis(tuple(labels[dim])) for dims in found.dims.values() for dim in dims}
    by_group, order = people.axes_of([tuple(group) for group in kind.groups], own)  # pyright: ignore[reportArgumentType]

    def axes(name: str, shape: tuple[int, ...]) -> Mapping[str, Axis]:
        if name in found.dims:
            return {dim: own[dim] for dim in found.dims[name]}
        if name in found.counts:
            return by_group
        return {f"{name}_axis_{number}": Axis(tuple(range(size))) for number, size in enumerate(shape)}

    quantities = {name: axes(name, x.shape) for name, x in {**found.people, **found.counts}.items()}
    named = list(found.counts)
    for name in (name for name in found.people if name.isidentifier() and not checks.is_taken(name)):
        named += [name] if name.lower() not in map(str.lower, named) and name not in kind.may_be_negative else []
    for name, output in outputs_of(kind).items():
        in_use = {each.lower() for each in (*quantities, *own, *(x for x in outputs_of(kind) if x != name))}
        if not (isinstance(name, str) and name.isidentifier()) or checks.is_taken(name) or name.lower() in in_use:
            raise fault(
                f"the name {name!r} is in use already (capitals aside), or is not one word. Choose another.",
                output.line,
            )
    catalogue = Catalogue(quantities, {**by_group, **own}, kind.groups, named, flows, outputs_of(kind))
    in_groups = {name: order for name in found.counts if name not in found.dims}
    return Equations(kind(), catalogue, in_groups, solver_of(kind), refinement=1, kinks=())
