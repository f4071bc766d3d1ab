"""Find what is wrong with a declaration before anything is compiled, and write the model out as equations."""

import math
from collections.abc import Mapping
from difflib import get_close_matches
from typing import Any

import jax
import jax.numpy as jnp

from hivjax.errors import InputError, suggest
from hivjax.models.user.compartmental import checks, people
from hivjax.models.user.compartmental.outputs import outputs_of
from hivjax.models.user.declared.accounts import Accounts
from hivjax.models.user.declared.compartments import Compartment, Diagnosed, Infected, OnArt, Uninfected
from hivjax.models.user.declared.model import DeclaredModel
from hivjax.models.user.declared.over_time import dates_of_series
from hivjax.models.user.declared.trial import require_sound_numbers
from hivjax.models.user.declared.written_out import EVENTS, STOCKS, WrittenOut
from hivjax.models.user.strata.axes import AGE, PARTNER, SEX, Axis, ages_of, checked_labels
from hivjax.models.user.strata.lines import fault, line_of
from hivjax.solving.by_diffrax import solver_of
from hivjax.user_code.code import blamed

MOST_COMPARTMENTS = 10_000  # beyond which the states that a gradient keeps take gigabytes

_COPIED = ("parameters", "first_date", "interventions", "outputs", "solver", "citation", "caveats")
_COPIED += ("highlights", "derived_meanings")
_KINDS = (Uninfected, Infected, Diagnosed, OnArt)
_MEANINGS = {
    "susceptible": "everyone without HIV",
    "infected": "everyone with HIV",
    "diagnosed": "everyone who is Diagnosed or OnArt",
    "on_art": "everyone who is OnArt",
    "infections": "all new infections: each Infection, and each Entry with are_infections=True",
    "deaths": "all deaths from HIV: each HivDeath",
}


def written_out(kind: type[DeclaredModel], place: str) -> type[WrittenOut]:
    """Check a researcher's declaration, and return the class of its equations."""
    if missing := [name for name in ("initial_state", "flows") if name in kind.__abstractmethods__]:
        raise InputError(f"{place}: {kind.__name__} has no method {' or '.join(missing)}. Write both.")
    if kind.__init__ is not DeclaredModel.__init__:
        raise InputError(f"{place}: remove {kind.__name__}.__init__. Set constants on the class, or above it.")
    for name in (name for name in ("vector_field", "groups", "steps_per_year") if hasattr(kind, name)):
        raise InputError(f"{place}: remove {kind.__name__}.{name}, which hivjax works out for a declared model.")
    known = {*DeclaredModel.__annotations__, *vars(DeclaredModel)}
    for name in (name for name in dir(kind) if name not in known and name.islower() and not name.startswith("_")):
        for close in get_close_matches(name, known, 1, 0.85):
            raise InputError(
                f"{place}: hivjax does not read {kind.__name__}.{name}. Did you mean '{close}'? If not, rename it."
            )
    for name, example in (("solver", checks.SOLVER), ("outputs", checks.OUTPUTS)):
        if getattr(kind, name) and not (solver_of if name == "solver" else outputs_of)(kind):
            raise InputError(f"{place}: {kind.__name__}.{name} is wrong. Write it as in `{example}`.")
    along = _dimensions(kind, place)
    if (ages := ages_of(kind.ages)) is None:
        raise InputError(f'{place}: {kind.__name__}.ages is {kind.ages!r}. Write it as "15-49" or "15+".')
    if AGE in along and any(AGE in x.dims for x in kind.compartments.values()):
        ages = people.groups_of({AGE: along[AGE]}, ("both", *ages))
        ages = ages[0][1], ages[-1][2]
    shared = {dim: x for dim, x in along.items() if all(dim in each.dims for each in kind.compartments.values())}
    attributes = {name: getattr(kind, name) for name in _COPIED if hasattr(kind, name)}
    attributes |= {"declared": kind, "along": along, "groups": people.groups_of(shared, ("both", *ages))}
    attributes |= {"dimensions": {dim: list(axis.labels) for dim, axis in along.items()}}
    found: Any = type(kind.__name__, (WrittenOut,), attributes)
    checks.check_attributes(found, place)
    with dates_of_series() as dates:
        found.axes, found.flow_names, found.has_treatment = _counted(found, place)
    found.kinks = tuple(sorted(dates)) if found.has_treatment else ()
    with blamed(place, "when its flows are tried", kind.flows.__code__.co_filename):
        require_sound_numbers(found)
    return found


def _dimensions(kind: type[DeclaredModel], place: str) -> dict[str, Axis]:
    compartments = getattr(kind, "compartments", None)
    if not (isinstance(compartments, Mapping) and all(type(x) in _KINDS for x in compartments.values())):
        raise InputError(
            f"{place}: {kind.__name__}.compartments is missing or wrong. Write it as in "
            '`compartments = {"susceptible": Uninfected("sex"), "untreated": Infected("sex", "stage")}`.'
        )
    if not any(isinstance(x, Infected) for x in compartments.values()):
        raise InputError(f"{place}: {kind.__name__} has no compartment of people with HIV. Declare one as Infected.")
    if not isinstance(kind.dimensions, Mapping):
        raise InputError(f'{place}: {kind.__name__}.dimensions must be a dict, as in {{"risk": ["low", "high"]}}.')
    for name, compartment in compartments.items():
        for dim in (x for x in compartment.dims if not isinstance(x, str) or x not in kind.dimensions):
            cure = suggest(str(dim), kind.dimensions) if kind.dimensions else "Give its labels in `dimensions`."
            raise fault(f"'{name}' is by {dim!r}, which is not one of `dimensions`. {cure}", compartment.line)
        if len(set(compartment.dims)) < len(compartment.dims):
            raise fault(f"'{name}' has a dimension twice. Name each once.", compartment.line)
    lengths = {dim: len(x) for dim, x in kind.dimensions.items() if hasattr(x, "__len__")}
    size = sum(math.prod(lengths.get(dim, 1) for dim in x.dims) for x in compartments.values())
    if max(size, *lengths.values(), 0) > MOST_COMPARTMENTS:
        raise InputError(
            f"{place}: {kind.__name__} has {max(size, *lengths.values(), 0):,} compartments, counting each stratum, "
            f"and the limit is {MOST_COMPARTMENTS:,}. Use wider bands, or give a dimension to fewer compartments."
        )
    for dim in (dim for dim in kind.dimensions if not isinstance(dim, str) or dim.startswith(PARTNER)):
        raise InputError(f"{place}: a dimension cannot be named {dim!r}. A partner's needs no declaring.")
    along = {dim: Axis(checked_labels(dim, labels, place)) for dim, labels in kind.dimensions.items()}
    for dim in {dim for x in compartments.values() for dim in x.dims}:
        checks.check_strata(dim, along[dim].labels, place)
    for dim in (
        dim for dim in along if dim.lower() in (SEX, AGE, "ages", "age_group", "gender") and dim not in (SEX, AGE)
    ):
        if any(dim in x.dims for x in compartments.values()):
            raise InputError(
                f"{place}: data are matched to the dimensions `sex` and `age`. Rename '{dim}' as one of them."
            )
    return along


def _counted(kind: type[WrittenOut], place: str) -> tuple[dict[str, tuple[str, ...]], tuple[str, ...], bool]:
    """The dimensions of each compartment and count, the flows' names, and whether one is a `Treatment`."""
    model, found = kind(), []

    def trace(year: Any, p: Any) -> None:
        state = model.initial_state(p)
        accounts = model.accounts(year, state, p)
        further = model.further_counts(year, accounts.people, p)
        _check_names(model, accounts, further, model.own.flows(year, accounts.people, model.labelled(p)))
        counts = {**accounts.people.labelled, **model.labelled_counts(year, state, p)}
        found.extend(
            [{name: tuple(x.axes) for name, x in counts.items()}, tuple(accounts.legs), accounts.art is not None]
        )
        model.derived(p)

    with blamed(place, "when its flows are tried", model.own.flows.__code__.co_filename), jax.enable_x64(True):
        jax.eval_shape(trace, jnp.zeros(()), checks.parameter_shapes(kind))
    return found[0], found[1], found[2]


def _check_names(model: WrittenOut, accounts: Accounts, further: Mapping[str, Any], flows: Mapping[str, Any]) -> None:
    """Refuse a name that is used twice, or that hivjax and the data use for something else."""
    everyone, usual = accounts.people, model.usual_counts(accounts)
    compartments: Mapping[str, Compartment] = everyone.compartments
    if not flows:
        raise fault("flows returns none. Give at least one.", line_of(model.own.flows))
    lines = [(name, x.line) for name, x in (*compartments.items(), *flows.items())]
    lines += [(name, line_of(model.own.counts)) for name in further]
    seen = set[str]()
    for name, line in lines:
        if not (isinstance(name, str) and name.isidentifier()) or name.lower() in seen:
            raise fault(f"the name {name!r} is used twice (capitals aside), or is not one word. Choose another.", line)
        seen.add(name.lower())
        if name in compartments:
            is_the_whole = name in STOCKS and everyone.names_of(STOCKS[name]) == [name]
        elif name in flows:
            is_the_whole = name in EVENTS and list(map(id, accounts.chosen(EVENTS[name]))) == list(
                map(id, accounts.legs[name])
            )
        else:
            is_the_whole = name in ("diagnosed", "on_art", "qalys") and name not in usual
        if is_the_whole:
            continue
        if meaning := _MEANINGS.get({"hiv_deaths": "deaths", "plhiv": "infected"}.get(name.lower(), name.lower())):
            raise fault(f"the name '{name}' is hivjax's for {meaning}. Choose another, or correct its kind.", line)
        is_free = (
            name in further and name in checks.PREGNANT and name not in usual and set(checks.PREGNANT) <= set(further)
        )
        if not is_free and (
            checks.is_taken(name) or name.lower() in (*checks.PREGNANT, "qalys") or name in model.along
        ):
            raise fault(f"hivjax or the model has another use for the name '{name}'. Choose another.", line)
    moved = {name for leg in accounts.chosen(lambda _: True) for name in (leg.source, leg.target)}
    for name in (name for name in compartments if name not in moved):
        raise fault(f"no flow leads to or from '{name}'. Add one, or remove the compartment.", compartments[name].line)
