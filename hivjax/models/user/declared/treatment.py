"""How many start ART in a `Treatment`: enough for its number's growth, for losses, and for any shortfall."""

from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from hivjax.models.user.declared.accounts import Accounts, Leg, Reader
from hivjax.models.user.declared.compartments import NOBODY, OnArt, People
from hivjax.models.user.declared.flows import Treatment
from hivjax.models.user.strata.axes import AGE, ages_of
from hivjax.models.user.strata.labelled import Labelled, added_up, apply, as_labelled
from hivjax.surveillance import CATCH_UP_RATE


def number_wanted(flow: Treatment, people: People, year: Any, art_target: Callable[[Any], Any]) -> Labelled:
    """The number who should be on ART. `art_target` gives the share of adults in the study's ART file."""
    if flow.number is None:
        return as_labelled(art_target(year) * sum(_covered(flow, x).sum() for x in people.labelled.values()))
    found = as_labelled(flow.number(year) if callable(flow.number) else flow.number, "a Treatment's number", flow.line)
    return Labelled(jnp.asarray(found.values, float), found.axes)


def number_treated(flow: Treatment, people: Mapping[str, Labelled], treated: list[str], wanted: Labelled) -> Labelled:
    """The people in the `treated` compartments who count towards the number that is `wanted`, by its strata."""
    return added_up(_covered(flow, people[name]) for name in treated).summed_to(wanted.axes)


def starts(name: str, flow: Treatment, others: Accounts, wanted: Labelled, growth: Labelled) -> list[Leg]:
    """The legs of a `Treatment`, given all the `others`, and the number that is `wanted` with its `growth` per year."""
    people = others.people
    reader, treated = Reader(name, flow, people), people.names_of(OnArt)
    if reader.target() not in treated or set(reader.sources()) & set(treated):
        raise reader.fault("it must lead from compartments that are not OnArt to one that is. Correct them.")
    for dim in wanted.axes:
        if dim in flow.into or any(dim not in people.labelled[each].axes for each in (*treated, *reader.sources())):
            raise reader.fault(f"its number is by {dim}, but not all its sources and compartments on ART are. Sum it.")

    priorities = {
        source: reader.rate(source, flow.rate * _covered(flow, people.labelled[source], 1.0), "priority")
        for source in reader.sources()
    }
    eligible = added_up(as_labelled(x * people.labelled[source]) for source, x in priorities.items())
    now = number_treated(flow, people.labelled, treated, wanted)
    change = number_treated(flow, {each: others.change(each) for each in treated}, treated, wanted)
    needed = apply(jnp.maximum, growth - change + CATCH_UP_RATE * (wanted - now), 0.0)
    rate = needed / (eligible.summed_to(wanted.axes) + NOBODY)
    return [reader.leg(each, as_labelled(apply(jnp.minimum, x * rate, flow.fastest))) for each, x in priorities.items()]


def _covered(flow: Treatment, people: Labelled, each: Any = None) -> Labelled:
    """Those of the people whom the flow is about; or `each` in their strata. An ART file is of adults alone."""
    found = people if each is None else as_labelled(each)
    if flow.number is not None or AGE not in people.axes:
        return found
    is_adult = np.array([float(band[0] >= 15) for band in map(ages_of, people.axes[AGE].labels) if band])
    return found if is_adult.all() else as_labelled(found * Labelled(is_adult, {AGE: people.axes[AGE]}))
