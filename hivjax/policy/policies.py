"""What the author of a model writes so that it can be projected: its levers, and how it is solved under them.

Scenarios, counterfactuals and costs are then the same for every model. They are in `futures.py`.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from hivjax.policy import impact
from hivjax.policy.scenario import Choice, Headline, Lever, Quantity, Scenario, Series
from hivjax.priors.parameter import Parameter, Values
from hivjax.solving.stepping import Moment

Means = Mapping[str, Float[np.ndarray, " year"]]  # of each series, over the draws


class Meaning(NamedTuple):
    """What a model makes of a scenario's keys."""

    description: str
    settings: Mapping[str, float]  # every lever's level, and any other number that `course` reads
    form: tuple = ()  # what else `course` needs. Each form is compiled apart
    idle: Mapping[str, str] = {}  # the keys that can have no effect here: for each, why not and the cure


class Census(NamedTuple):
    """How many adults a fitted model stands for, where that is known."""

    at: Callable[[Values, float], Any]  # the number of adults in one draw, at a date
    is_usual: bool  # whether counts are of these even in a scenario without costs


class Policies(ABC):
    """The policies under which a model can be projected.

    A subclass needs `levers`, `timing`, `outputs`, `earliest` and `course`. The rest have defaults.
    """

    levers: Mapping[str, Lever]
    timing: Mapping[str, Parameter]  # the keys `start_year` and `horizon`, from `hivjax.timing`
    outputs: Mapping[str, Quantity]  # the series that `course` returns, in the order to show them
    earliest: float  # no outcome is given before this date

    choices: Mapping[str, Parameter | Choice] = {}  # the keys that say how levers act, such as who is eligible
    example: Mapping[str, Any] = {}  # the keys of the scenario that runs if none is given
    as_fitted: Mapping[str, str] = {}  # the choices under which a budget adds to the fit's own programmes
    unchanged: Mapping[str, float] = {}  # settings that a counterfactual resets, besides the levers
    # For each count that can have a price, the series of `course` with its person-years or events in the past year.
    priced: Mapping[str, str] = {"infections": "infections", "deaths": "deaths"}
    buys_art: Sequence[str] = ()  # the levers that are ART itself, so that a programme's money for them pays for it
    per_adult: Sequence[str] = ()  # series that `course` gives per adult at the start, and a scenario's `adults` scales
    money: Sequence[str] = ()  # the levers and outputs that are sums of money, and so add up over regions
    census: Census | None = None
    dimensions: Mapping[str, Sequence] = {}  # the labels of each dimension that a scenario's `by` may have
    may_be_blank: Sequence[str] = ()  # the outputs that are NaN in a year in which their denominator is zero
    by_year: bool = False  # whether `course` reads its levers through `in_force`, so that they may change each year

    @abstractmethod
    def course(self, p: Values, settings: Values, scenario: Scenario) -> Series:
        """Solve a block of draws, and return each of `outputs` by `scenario.years` and by draw.

        The result must give `annual_incidence`, and the past year's `infections` and `deaths`. It may give that year's
        `qalys`. If `scenario.is_part`, it may give the two `terms_of` each share or rate, on the scale of its
        infections. A total of several regions has only the shares and rates that come with those.

        Args:
            p: The parameters, with the draws on the last axis.
            settings: Each lever's level, and the other numbers from `meaning`, also with the draws last.
            scenario: The scenario, for its `years`, `start` and `form`.
        """

    # A model may replace these.

    def meaning(self, chosen: Mapping[str, Any], keys: Mapping[str, Any]) -> Meaning:
        """Say what a scenario's keys mean to the model, or raise `InputError`.

        Args:
            chosen: The keys that the scenario sets.
            keys: Every option, with those that were not `chosen` at their defaults.
        """
        changes = ", ".join(f"{key} = {keys[key]:g}" for key in self.levers if key in chosen)
        settings = {key: float(keys[key]) for key in self.levers}
        return Meaning(f"from {keys['start_year']:g}, {changes or 'nothing changes'}", settings)

    def own_headlines(self, scenario: Scenario) -> Sequence[Headline]:
        """Return the numbers that a projection quotes first. Those of costs are added to them.

        Args:
            scenario: The scenario that is projected.
        """
        return impact.headlines(scenario)

    def notes(self, scenario: Scenario, policy: Means, counterfactual: Means) -> list[str]:
        """Return notes on anything in the two arms that the scenario's description would not lead one to expect.

        Args:
            scenario: The scenario that is projected.
            policy: The mean of each series over the draws, by year, with the policy.
            counterfactual: The same means without the policy.
        """
        return []

    def outputs_by(self, by: Sequence[str]) -> Mapping[str, Quantity]:
        """Return the outputs that `course` gives for a scenario that is split, each with its meaning in one part.

        Args:
            by: Some of `dimensions`. The outputs then have the parts on their first axes, in that order.
        """
        return {}

    def first_year(self, start: float) -> int:
        """Return the first year for which outcomes are reported, counted from the policy's start.

        Args:
            start: The date at which the policy begins.
        """
        return math.ceil(self.earliest - start)

    # This helps to write `course`.

    def in_force(self, settings: Values, grid: Float[np.ndarray, " node"], start: float) -> Callable[[Moment], dict]:
        """Return a function that gives each lever's level in a step of `grid`.

        Args:
            settings: Each lever's level, by draw, or by year and draw.
            grid: The dates at which the solver's steps begin and end.
            start: The date at which the policy begins. Levers are off before it.
        """
        year_of_step = jnp.asarray(np.floor(grid[:-1] - start + 1e-6).astype(int))

        def levels(now: Moment) -> dict:
            year, given = year_of_step[now.step], {key: jnp.asarray(settings[key]) for key in self.levers}
            given = {key: x[jnp.clip(year, 0, len(x) - 1)] if x.ndim == 2 else x for key, x in given.items()}
            return {key: jnp.where(year >= 0, given[key], lever.off) for key, lever in self.levers.items()}

        return levels
