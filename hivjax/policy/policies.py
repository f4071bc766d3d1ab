"""The one way to project. A model declares its levers and solves under them; all else is done here."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from hivjax.errors import InputError
from hivjax.policy import costs, economics, impact
from hivjax.policy.scenario import Choice, Headline, Lever, Quantity, Scenario, Series, Uncertain
from hivjax.priors.parameter import Parameter, Values
from hivjax.solving.blocks import per_draw
from hivjax.solving.stepping import Moment

ADULTS = "adults"
Means = Mapping[str, Float[np.ndarray, " year"]]  # of each series, over the draws


class Meaning(NamedTuple):
    """What a model makes of a scenario's keys."""

    description: str
    settings: Mapping[str, float]  # every lever's level, and any other number that `course` reads
    form: tuple = ()  # what else `course` needs. Each form is compiled apart
    idle: Mapping[str, str] = {}  # the keys that can have no effect here: for each, why not and the cure


class Census(NamedTuple):
    """How many adults a fitted model stands for, where that is known."""

    at: Callable[[Values, float], Any]  # for one draw, at a date
    is_usual: bool  # whether counts are of these even in a scenario without costs


class Policies(ABC):
    """A model needs `levers`, `timing`, `outputs`, `earliest` and `course`. The rest have defaults."""

    levers: Mapping[str, Lever]
    timing: Mapping[str, Parameter]  # from `impact.timing`
    outputs: Mapping[str, Quantity]  # of `course`, in the order to show them
    earliest: float  # no outcome is given before this date

    choices: Mapping[str, Parameter | Choice] = {}  # the keys that say how levers act, such as who is eligible
    example: Mapping[str, Any] = {}  # the keys of the scenario that runs if none is given
    as_fitted: Mapping[str, str] = {}  # the choices under which a budget adds to the fit's own programmes
    unchanged: Mapping[str, float] = {}  # settings that a counterfactual resets, besides the levers
    # For each count that can have a price, the series of `course` with its person-years or events in the past year.
    priced: Mapping[str, str] = {"infections": "infections", "deaths": "deaths"}
    buys_art: Sequence[str] = ()  # the levers that are ART itself, so that a programme's money for them pays for it
    own_prices: Mapping[str, str] = {}  # keys of `costs` that are `choices` too, which `course` applies itself
    per_adult: Sequence[str] = ()  # series that `course` gives per adult at the start, and a scenario's `adults` scales
    census: Census | None = None
    by_year: bool = False  # whether `course` reads its levers through `in_force`, so that they may change each year

    @abstractmethod
    def course(self, p: Values, settings: Values, scenario: Scenario) -> Series:
        """By each of `scenario.years` and by draw, for a block: the draws are last in `p` and `settings` too.

        It must give `annual_incidence`, and the past year's `infections` and `deaths`; it may give that year's `qalys`.
        """

    # A model may replace these.

    def meaning(self, chosen: Mapping[str, Any], keys: Mapping[str, Any]) -> Meaning:
        """`keys` has every option, with those that were not `chosen` at their defaults. Raises `InputError`."""
        changes = ", ".join(f"{key} = {keys[key]:g}" for key in self.levers if key in chosen)
        settings = {key: float(keys[key]) for key in self.levers}
        return Meaning(f"from {keys['start_year']:g}, {changes or 'nothing changes'}", settings)

    def own_headlines(self, scenario: Scenario) -> Sequence[Headline]:
        return impact.headlines(scenario)

    def notes(self, scenario: Scenario, policy: Means, counterfactual: Means) -> list[str]:
        """On anything in the two arms that its description would not lead a reader to expect."""
        return []

    def first_year(self, start: float) -> int:
        """Of the outcomes, counted from the policy's start."""
        return math.ceil(self.earliest - start)

    # This helps to write `course`.

    def in_force(self, settings: Values, grid: Float[np.ndarray, " node"], start: float) -> Callable[[Moment], dict]:
        """Each lever's level in a step of `grid`: off before `start`. A setting is by draw, or by year and draw."""
        year_of_step = jnp.asarray(np.floor(grid[:-1] - start + 1e-6).astype(int))

        def levels(now: Moment) -> dict:
            year, given = year_of_step[now.step], {key: jnp.asarray(settings[key]) for key in self.levers}
            given = {key: x[jnp.clip(year, 0, len(x) - 1)] if x.ndim == 2 else x for key, x in given.items()}
            return {key: jnp.where(year >= 0, given[key], lever.off) for key, lever in self.levers.items()}

        return levels

    # And these are for callers.

    @property
    def options(self) -> dict[str, Parameter | Choice]:
        """The keys of a scenario, besides its name and its costs."""
        levers = {key: Parameter(*lever) for key, lever in self.levers.items()}
        return {**levers, **self.choices, **self.timing, **({ADULTS: impact.ADULTS} if self.per_adult else {})}

    @property
    def quantities(self) -> dict[str, Quantity]:
        """All that `simulate` and `impact` return for a scenario without a table of costs."""
        found = self._after_outputs(impact.QUANTITIES)
        if "qalys" in found:
            found.setdefault("qalys_gained", Quantity("QALYs gained since the start", "people"))
        return found

    def quantities_of(self, scenario: Scenario) -> dict[str, Quantity]:
        if not self.is_costed(scenario):
            return self.quantities
        lacking = () if "qaly" in self.effects else ("discounted_qalys", "qalys_gained", "cost_per_qaly")
        lacking += () if scenario.per else (economics.NET_BENEFIT,)
        return self._after_outputs(impact.QUANTITIES | {k: x for k, x in costs.QUANTITIES.items() if k not in lacking})

    def _after_outputs(self, shared: Mapping[str, Quantity]) -> dict[str, Quantity]:
        return {**self.outputs, **shared, **self.outputs}  # a model's own wording wins

    @property
    def art_years(self) -> str | None:
        """The series of `course` that has the past year's person-years on ART, if it has one."""
        return self.priced.get("on_art")

    @property
    def effects(self) -> list[str]:
        has_qalys = "qalys" in self.outputs or "discounted_qalys" in self.outputs
        return [name for name in economics.EFFECTS if name != "qaly" or has_qalys]

    def is_costed(self, scenario: Scenario) -> bool:
        return costs.setting(costs.PROGRAMME) in scenario.settings

    def only_for_costs(self, chosen: Mapping[str, Any]) -> list[str]:
        """The `choices` that are prices, and with these keys change no infection, death or QALY."""
        return []

    def variable(self, scenario: Scenario) -> list[str]:
        """The settings that may be given other values once the scenario has been made."""
        return [key for key in scenario.settings if key in self.options]

    def scenario(
        self, name: str, chosen: Mapping[str, Any], table: Any = None, *, sized: bool = False, as_given: bool = False
    ) -> Scenario:
        """From those `options` that were given, each in its range, and any `table` of costs. Raises `InputError`.

        If it is `sized`, or has costs, its counts must be of a real population. One named "default" that sets
        nothing is the model's `example`, unless it is a user's, which is taken `as_given`.
        """
        chosen = dict(self.example if name == "default" and not chosen and not as_given else chosen)
        numbers, per, in_words = ({}, "", "") if table is None else self._costs(table, chosen)
        chosen |= {key: x.best for key, x in numbers.items() if key in self.choices}
        keys = {key: option.default for key, option in self.options.items()} | chosen
        description, settings, form, idle = self.meaning(chosen, keys)
        start = float(keys["start_year"])
        years = range(self.first_year(start), impact.years_ahead(start, float(keys["horizon"])) + 1)
        if self.per_adult:
            adults = self._adults(chosen, needed=sized or table is not None)
            settings = {**settings, **({ADULTS: adults} if adults else {})}
            description += ". Counts are for " + (
                f"{adults:,.0f} adults in {start:g}" if adults else "the fitted population"
            )
        description += f". Costs: {in_words}" * bool(in_words)
        settings = {**settings, **{key: x.best for key, x in numbers.items()}}
        uncertain = {key: x for key, x in numbers.items() if x.low < x.high}
        dates = tuple(start + year for year in years)
        return Scenario(name, description, dates, start, settings, form, idle, uncertain, per)

    def _costs(self, table: Any, chosen: Mapping[str, Any]) -> tuple[dict[str, Uncertain], str, str]:
        """The settings that it adds, the effect that is paid for, and both in words."""
        own = self.own_prices
        given = costs.Costs.read(table, [*self.priced, *(key for key in own if key not in costs.KEYS)], self.effects)
        for key in given.numbers.keys() & own.keys():
            if own[key] in chosen:
                raise InputError(f"{own[key]} and the {key} under costs say the same thing. Remove one of them.")
        if costs.DISCOUNT_RATE not in own:
            given.numbers.setdefault(costs.DISCOUNT_RATE, Uncertain(*[costs.USUAL_DISCOUNT_RATE] * 3))
        numbers = {costs.PROGRAMME: Uncertain(0.0, 0.0, 0.0), **given.numbers}
        return {own.get(key, costs.setting(key)): x for key, x in numbers.items()}, given.per, given.in_words()

    def _adults(self, chosen: Mapping[str, Any], needed: bool) -> float | None:
        """None for the fitted population."""
        if ADULTS in chosen:
            return float(chosen[ADULTS])
        if self.census and (needed or self.census.is_usual):
            return None
        if needed:
            raise InputError(
                "the model holds only proportions, so it has no counts for money to buy. Give the number of adults "
                "when the policy begins, as in adults = 1_500_000; or give the study a [population], and fit it again."
            )
        return float(impact.ADULTS.default)

    def counterfactual(self, scenario: Scenario) -> Scenario:
        """The same future, and the same prices, without the policy."""
        off = {**self.unchanged, **{key: lever.off for key, lever in self.levers.items()}}
        off |= {key: 0.0 for key in [costs.setting(costs.PROGRAMME)] if key in scenario.settings}
        uncertain = {key: x for key, x in scenario.uncertain.items() if key not in off}
        return scenario._replace(settings={**scenario.settings, **off}, uncertain=uncertain)

    def size(self, values: Values, scenario: Scenario) -> Any:
        """What multiplies the series that are `per_adult`, in one draw."""
        if ADULTS in scenario.settings or not (self.per_adult and self.census):
            return scenario.settings.get(ADULTS, 1.0) if self.per_adult else 1.0
        return self.census.at(values, scenario.start)

    @cached_property
    def _courses(self) -> dict[tuple, Callable]:
        """They are kept, because tracing one takes seconds, and compiling it longer."""
        return {}

    def simulate(self, values: Values, scenario: Scenario) -> Series:
        """A pure JAX function of one draw and of `scenario.settings`."""
        outline = scenario._replace(settings=dict.fromkeys(scenario.settings, math.nan))
        course = self._courses.setdefault(scenario.program, per_draw(lambda x: self.course(x[0], x[1], outline)))
        series = course((dict(values), dict(scenario.settings)))
        size = self.size(values, scenario)
        series |= {name: size * series[name] for name in self.per_adult}
        if costs.setting(costs.PROGRAMME) in scenario.settings:
            rate = self.own_prices.get(costs.DISCOUNT_RATE, costs.setting(costs.DISCOUNT_RATE))
            series |= costs.discounted(series, scenario, self.priced, scenario.settings[rate])
        shown = self.quantities_of(scenario)
        return {name: x for name, x in series.items() if name in shown}

    def impact(self, policy: Series, counterfactual: Series, scenario: Scenario) -> Series:
        """What the policy changes, within each draw."""
        found = impact.paired(policy, counterfactual, scenario)
        if "discounted_infections" in policy:
            found |= economics.paired(policy, counterfactual)
        if scenario.per:
            gained = found[economics.EFFECTS[scenario.per].quantity]
            worth = scenario.settings[costs.setting(costs.WILLINGNESS)]
            found[economics.NET_BENEFIT] = economics.net_benefit(found[economics.COST], gained, worth)
        return found

    def headlines(self, scenario: Scenario) -> list[Headline]:
        effects = [economics.EFFECTS[name] for name in self.effects]
        names = [*(x.quantity for x in effects), economics.COST, *(x.ratio for x in effects)] * self.is_costed(scenario)
        names += [economics.NET_BENEFIT] * bool(scenario.per)
        at_end = (Headline(name, scenario.years[-1]) for name in names)
        return list(dict.fromkeys([*self.own_headlines(scenario), *at_end]))
