"""Watch a model as it runs, for the first compartment or count to go below zero, and say why it did."""

import operator
from collections import Counter, OrderedDict
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple, cast

import jax.numpy as jnp
import numpy as np

from hivjax.inputs.reading.notes import listed
from hivjax.models.base import Model
from hivjax.models.user.compartmental.adapter import Adapter
from hivjax.models.user.compartmental.equations import Equations, Policy
from hivjax.models.user.compartmental.model import State
from hivjax.models.user.compartmental.policies import Interventions
from hivjax.models.user.declared.written_out import WrittenOut
from hivjax.models.user.strata.labelled import added_up
from hivjax.policy.scenario import Scenario
from hivjax.priors.parameter import Values

_ROUNDING = 1e-7  # of the population: anything less far below zero is taken to be zero
_NEARLY_EMPTY = 1e-3  # of that, which keeps 0/0 out of the equations
_PART_OF = {"on_art": "infected", "diagnosed": "infected", "pregnant_infected": "pregnant"}
_NEVER_NEGATIVE = ("prevalence", "incidence", "annual_incidence", "infections", "deaths", "on_art")  # outputs

_CURES = {
    "start": "It is so from the start. Correct initial_state, or narrow the priors of the parameters that it uses",
    "flow": (
        "The equations go on taking people from it when it is empty. In vector_field, write each flow out of it as a "
        "rate times that compartment, and keep the rate between limits, as in "
        "jnp.clip(wanted / (compartment + 1e-12), 0, 4) * compartment"
    ),
    "steps": (
        "It empties too fast or too abruptly for the solver. Write each flow out of it as a rate times that "
        "compartment, and put a limit on the rate; or, if the rate must be so high, give the model "
        "`solver = diffrax.Kvaerno5()`"
    ),
    "count": (
        "Look for a share above 1, a rate below 0 or a difference that can change its sign, and limit it in the model, "
        "the priors or the scenario. If it is not a number of people or events, list it in may_be_negative"
    ),
    "rate": (
        "A flow's rate, number or share is below zero. Look for a share above 1 or a difference that can change its "
        "sign, and limit it in the model, the priors or the scenario"
    ),
    "part": "Count those people in both, and let no more join the first than there are in the second",
}


class Crossing(NamedTuple):
    """When something first goes below zero. Each field is by draw."""

    date: Any  # infinite if it never does
    cause: Any  # a position in `_CURES`


Crossings = Mapping[str, Crossing]  # by what happens, in words. Causes come before their effects


class BelowZero(NamedTuple):
    share: float  # of the draws
    share_by_equations: float  # without those that shorter steps might mend
    first: str  # what most often happens first
    date: float  # the earliest at which it does
    cause: str
    others: list[str]  # what else happens in those draws

    def in_words(self, draws: str) -> str:
        share = f"{self.share:.0%}" if self.share >= 0.01 else "under 1%"
        said = f"{self.first} in {share} of {draws}, as early as {int(self.date)}"
        if self.others:
            said += f" (and then {listed(self.others, 4)})"
        return f"{said}. {_CURES[self.cause]}"


def summarised(crossings: Crossings) -> BelowZero | None:
    names, dates = list(crossings), np.array([x.date for x in crossings.values()])
    failed = np.flatnonzero(np.isfinite(dates).any(axis=0)) if names else []
    if not len(failed):
        return None
    firsts = [(names[dates[:, draw].argmin()], draw) for draw in failed]
    reasons = [(name, list(_CURES)[int(crossings[name].cause[draw])]) for name, draw in firsts]
    (first, cause), count = Counter(reasons).most_common(1)[0][0], dates.shape[1]
    alike = [draw for name, draw in firsts if name == first]
    return BelowZero(
        share=len(failed) / count,
        share_by_equations=sum(cause != "steps" for _, cause in reasons) / count,
        first=first,
        date=float(crossings[first].date[alike].min()),
        cause=cause,
        others=[name for name in names if name != first and np.isfinite(crossings[name].date[alike]).any()],
    )


def in_the_fit(model: Adapter, last: float, p: Values) -> Crossings:
    """When each compartment and count first goes below zero, up to the `last` date and with no policy.

    Here and below, the draws are on the last axis.
    """
    return _watched(model.equations, model.equations.grid([last]), p, None)


def in_a_scenario(model: Adapter, scenario: Scenario, p: Values, settings: Values) -> Crossings:
    """When each compartment and count first goes below zero in a scenario, with the projection's own steps."""
    equations = cast(Interventions, model.policies).equations
    grid = equations.grid([scenario.years[0] - 1, *scenario.years])
    return _watched(equations, grid, p, Policy(settings, scenario.start))


def in_the_outputs(model: Model, scenario: Scenario, p: Values, settings: Values) -> Crossings:
    """When each output of a scenario first goes below zero, for a model that keeps its compartments to itself."""
    crossings = OrderedDict()
    for name, x in model.policies.course(p, settings, scenario).items():
        if name in _NEVER_NEGATIVE:
            is_below = x < -_ROUNDING * jnp.maximum(x.max(axis=0), 1)
            crossings[f"the output {name} goes below zero"] = _crossing(is_below, scenario.years, _cause("count"))
    return crossings


def of_counts(counts: Mapping[str, np.ndarray], dates: np.ndarray, may_be_negative: Collection[str]) -> Crossings:
    """When each count first goes below zero, from counts by draw, date and group."""
    counts = {name: np.moveaxis(x, 0, -1) for name, x in counts.items()}
    people = [counts[name] for name in ("susceptible", "infected") if name in counts] or list(counts.values())
    margin = _ROUNDING * sum(np.abs(x).sum(axis=1).max(axis=0) for x in people)
    return {
        words: _crossing((x < -margin).any(axis=1), dates, _cause(cause), np)
        for words, cause, x in _of_counts(counts, may_be_negative)
    }


def _of_counts(
    counts: Mapping[str, Any], may_be_negative: Collection[str], less: Callable = operator.sub
) -> list[tuple[str, str, Any]]:
    """What must not be below zero: that event in words, its cause, and the values."""
    found = [(f"the count {name} goes below zero", "count", counts[name]) for name in counts.keys() - may_be_negative]
    return sorted(found, key=lambda each: each[0]) + [
        (f"the count {part} exceeds {whole}", "part", less(counts[whole], counts[part]))
        for part, whole in _PART_OF.items()
        if part in counts and whole in counts
    ]


def _watched(equations: Equations, grid: np.ndarray, p: Values, policy: Policy | None) -> Crossings:
    """Solve the equations, and return when each compartment and count first goes below zero.

    They are looked at after every step. A compartment that would still lose people if it were empty is the equations'
    fault.
    """
    signed, is_declared = equations.own.may_be_negative, isinstance(equations.own, WrittenOut)

    def record(year: Any, people: State, _: Any, p: Values) -> dict[str, tuple[Any, Any]]:
        quantities, found = equations.quantities(year, people, p), OrderedDict()
        margin = _ROUNDING * jnp.abs(
            sum(quantities[x].values.sum() for x in ("susceptible", "infected") if x in quantities)
        )
        emptied = {name: x if name in signed else jnp.maximum(x, _NEARLY_EMPTY * margin) for name, x in people.items()}
        change = equations.change(year, emptied, p)
        for name in (name for name in people if name not in signed):
            is_below = people[name] < -margin
            is_drained = (is_below & (change[name] < -margin)).any()
            cause = jnp.where(is_drained, _cause("rate" if is_declared else "flow"), _cause("steps"))
            found[f"the compartment {name} goes below zero"] = (
                is_below.any(),
                jnp.where(year == grid[0], _cause("start"), cause),
            )
        counts = {name: x for name, x in quantities.items() if name not in people or name in equations.in_groups}
        for words, cause, x in _of_counts(counts, signed, lambda whole, part: added_up([whole, -part])):
            is_of_a_flow = is_declared and cause == "count"
            found[words] = (x.values < -margin).any(), jnp.array(_cause("rate" if is_of_a_flow else cause))
        return found

    records = equations.recorded(record, p, grid, grid, policy)
    return OrderedDict((words, _crossing(is_below, grid, cause)) for words, (is_below, cause) in records.items())


def _cause(name: str) -> int:
    return list(_CURES).index(name)


def _crossing(is_below: Any, dates: Any, cause: Any, xp: Any = jnp) -> Crossing:
    """The first date in each draw at which `is_below` holds, and the cause then.

    `is_below` is by date and draw. So is `cause`, unless it is one number.
    """
    first = is_below.argmax(axis=0)
    cause = xp.take_along_axis(xp.broadcast_to(cause, is_below.shape), first[None], axis=0)[0]
    return Crossing(xp.where(is_below.any(axis=0), xp.asarray(dates)[first], np.inf), cause)
