"""The one way to project: what callers do with a model's `Policies`, which is the same for every model."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from hivjax.errors import InputError, suggest
from hivjax.policy import costs, economics, impact
from hivjax.policy.policies import Policies
from hivjax.policy.scenario import Choice, Headline, Quantity, Scenario, Series, Uncertain, terms_of
from hivjax.priors.parameter import Parameter, Values
from hivjax.solving.blocks import per_draw

ADULTS = "adults"
_MOST_PARTS = 500  # of a split. Each part of each count has a weight for every cell of the model


class Futures:
    """A model's futures are the scenarios that its `policies` allow. This makes, solves and compares them."""

    def __init__(self, policies: Policies) -> None:
        self.policies = policies
        self._courses: dict[tuple, Callable] = {}  # kept, because tracing one takes seconds, and compiling it longer

    @property
    def options(self) -> dict[str, Parameter | Choice]:
        """The options are the keys of a scenario, besides its name and its costs."""
        policies = self.policies
        levers = {key: Parameter(*lever) for key, lever in policies.levers.items()}
        adults = {ADULTS: impact.ADULTS} if policies.per_adult else {}
        return {**levers, **policies.choices, **policies.timing, **adults}

    @property
    def quantities(self) -> dict[str, Quantity]:
        """The quantities are all that `simulate` and `impact` return for a scenario without a table of costs."""
        return _with_impact(self.policies.outputs)

    def quantities_of(self, scenario: Scenario) -> dict[str, Quantity]:
        """Return all that `simulate` and `impact` give for this scenario."""
        if scenario.by:
            found = _with_impact(self.policies.outputs_by(scenario.by))
            if self.is_costed(scenario):  # then the whole's QALYs gained are discounted, and the parts' are not
                found.pop("qalys_gained", None)
            return found
        if not self.is_costed(scenario):
            return self.quantities
        lacking = () if "qaly" in self.effects else ("discounted_qalys", "qalys_gained", "cost_per_qaly")
        lacking += () if scenario.per else (economics.NET_BENEFIT,)
        outputs, of_costs = self.policies.outputs, {k: x for k, x in costs.QUANTITIES.items() if k not in lacking}
        return {**outputs, **impact.given_by(outputs), **of_costs, **outputs}  # a model's own wording wins

    @property
    def effects(self) -> list[str]:
        """The effects are those of `economics.EFFECTS` that the model counts."""
        has_qalys = "qalys" in self.policies.outputs or "discounted_qalys" in self.policies.outputs
        return [name for name in economics.EFFECTS if name != "qaly" or has_qalys]

    def variable(self, scenario: Scenario) -> list[str]:
        """Return the settings that may be given other values once the scenario has been made."""
        return [key for key in scenario.settings if key in self.options]

    def scenario(
        self,
        name: str,
        chosen: Mapping[str, Any],
        table: Any = None,
        *,
        sized: bool = False,
        as_given: bool = False,
        as_part: bool = False,
    ) -> Scenario:
        """Make a scenario from those `options` that were `chosen`, each in its range, and any `table` of costs.

        If it is `sized`, has costs, or is made `as_part` of a total of regions, its counts must be of a real
        population. One named "default" that sets nothing is the model's `example`, unless it is a user's, which is
        taken `as_given`. Raises `InputError`.
        """
        policies = self.policies
        chosen = dict(policies.example if name == "default" and not chosen and not as_given else chosen)
        prices, per, in_words = {}, "", ""
        if (sized or table is not None) and not {"infections", "deaths"} <= policies.outputs.keys():
            raise InputError(
                "the model does not count both new infections and deaths from HIV, so money cannot be set against "
                "them. Declare those flows, with Infection or are_infections=True, and with HivDeath."
            )
        if table is not None:
            given = self.read_costs(table, chosen)
            numbers = {costs.PROGRAMME: Uncertain(0.0, 0.0, 0.0), **given.numbers}
            prices, per, in_words = {self.setting_of(key): x for key, x in numbers.items()}, given.per, given.in_words()
        chosen |= {key: x.best for key, x in prices.items() if key in policies.choices}
        keys = {key: option.default for key, option in self.options.items()} | chosen
        description, settings, form, idle = policies.meaning(chosen, keys)
        start = float(keys["start_year"])
        years = range(policies.first_year(start), impact.years_ahead(start, float(keys["horizon"])) + 1)
        if policies.per_adult:
            if as_part and ADULTS not in chosen and not policies.census:
                raise InputError(
                    "the model holds only proportions, so its regions cannot be added up. Give each region's number "
                    "of adults when the policy begins, as in adults = { North = 400_000, South = 900_000 }; or give "
                    "each a population in the study, and fit it again."
                )
            adults = self._adults(chosen, needed=sized or as_part or table is not None)
            settings = {**settings, **({ADULTS: adults} if adults else {})}
            description += ". Counts are for " + (
                f"{adults:,.0f} adults in {start:g}" if adults else "the fitted population"
            )
        if in_words:
            description += f". Costs: {in_words}"
        settings = {**settings, **{key: x.best for key, x in prices.items()}}
        uncertain = {key: x for key, x in prices.items() if x.low < x.high}
        dates = tuple(start + year for year in years)
        return Scenario(name, description, dates, start, settings, form, idle, uncertain, per, is_part=as_part)

    def _adults(self, chosen: Mapping[str, Any], needed: bool) -> float | None:
        """Return the number of adults to which counts are scaled, or None for the fitted population."""
        if ADULTS in chosen:
            return float(chosen[ADULTS])
        if (census := self.policies.census) and (needed or census.is_usual):
            return None
        if needed:
            raise InputError(
                "the model holds only proportions, so it has no counts for money to buy. Give the number of adults "
                "when the policy begins, as in adults = 1_500_000; or give the study a [population], and fit it again."
            )
        return float(impact.ADULTS.default)

    def split(self, scenario: Scenario, by: Sequence[str]) -> Scenario:
        """Return the same scenario with its outcomes split by some dimensions, and no costs. Raises `InputError`."""
        known = self.policies.dimensions
        if not known:
            raise InputError(
                "This model has no dimensions by which to split a projection, so leave out --by (in Python, by). A "
                "model of your own has those of its compartments, or of its `groups`."
            )
        for dim in (dim for dim in by if not isinstance(dim, str) or dim not in known):
            raise InputError(f"The model has no dimension '{dim}' by which to split. {suggest(str(dim), known)}")
        if (parts := math.prod(len(known[dim]) for dim in by)) > _MOST_PARTS:
            raise InputError(
                f"A split by {' and '.join(by)} has {parts:,} parts, and the limit is {_MOST_PARTS}. Give fewer "
                "dimensions."
            )
        if not self.policies.outputs_by(by):
            raise InputError(f"None of the model's outputs is by {' and '.join(by)}. Split by other dimensions.")
        return scenario._replace(by=tuple(by), uncertain={}, per="")

    def counterfactual(self, scenario: Scenario) -> Scenario:
        """Return the same future, with the same prices, without the policy."""
        off = {**self.policies.unchanged, **{key: lever.off for key, lever in self.policies.levers.items()}}
        off |= {key: 0.0 for key in [costs.setting(costs.PROGRAMME)] if key in scenario.settings}
        uncertain = {key: x for key, x in scenario.uncertain.items() if key not in off}
        return scenario._replace(settings={**scenario.settings, **off}, uncertain=uncertain)

    def size(self, values: Values, scenario: Scenario) -> Any:
        """Return what multiplies the series that are `per_adult`, in one draw."""
        if not self.policies.per_adult:
            return 1.0
        if ADULTS in scenario.settings or not self.policies.census:
            return scenario.settings.get(ADULTS, 1.0)
        return self.policies.census.at(values, scenario.start)

    def simulate(self, values: Values, scenario: Scenario) -> Series:
        """Return a scenario's series, as a pure JAX function of one draw and of `scenario.settings`."""
        policies, outline = self.policies, scenario._replace(settings=dict.fromkeys(scenario.settings, math.nan))
        course = self._courses.setdefault(scenario.program, per_draw(lambda x: policies.course(x[0], x[1], outline)))
        series = course((dict(values), dict(scenario.settings)))
        size = self.size(values, scenario)
        shown = self.quantities_of(scenario)
        terms = [term for name in shown for term in terms_of(name)] if scenario.is_part else []
        series |= {name: size * series[name] for name in (*policies.per_adult, *terms) if name in series}
        if costs.setting(costs.PROGRAMME) in scenario.settings and not scenario.by:
            rate = scenario.settings[self.setting_of(costs.DISCOUNT_RATE)]
            series |= costs.discounted(series, scenario, policies.priced, rate)
        return {name: x for name, x in series.items() if name in shown or name in terms}

    def impact(self, policy: Series, counterfactual: Series, scenario: Scenario) -> Series:
        """Return what the policy changes, within each draw."""
        found = impact.paired(policy, counterfactual, scenario)
        if "discounted_infections" in policy:
            found |= economics.paired(policy, counterfactual)
        if scenario.per:
            gained = found[economics.EFFECTS[scenario.per].quantity]
            worth = scenario.settings[costs.setting(costs.WILLINGNESS)]
            found[economics.NET_BENEFIT] = economics.net_benefit(found[economics.COST], gained, worth)
        return {name: x for name, x in found.items() if name in self.quantities_of(scenario)} if scenario.by else found

    def may_be_blank(self, name: str, scenario: Scenario) -> bool:
        """Return whether a series is a ratio that has no value where its denominator is zero, as in an empty part."""
        of_a_part = self.quantities_of(scenario).get(name) if scenario.by else None
        return name in self.policies.may_be_blank or (of_a_part is not None and of_a_part.unit != "people")

    def headlines(self, scenario: Scenario) -> list[Headline]:
        """Return the numbers to quote: the model's own, and then any of costs, at the last date."""
        names = []
        if self.is_costed(scenario):
            effects = [economics.EFFECTS[name] for name in self.effects]
            names += [*(x.quantity for x in effects), economics.COST, *(x.ratio for x in effects)]
        if scenario.per:
            names.append(economics.NET_BENEFIT)
        at_end = (Headline(name, scenario.years[-1]) for name in names)
        return list(dict.fromkeys([*self.policies.own_headlines(scenario), *at_end]))

    # A bundled model that keeps accounts inside its solver replaces these, in a subclass that is its `futures`.

    @property
    def price_keys(self) -> list[str]:
        """The price keys are the counts that a table of costs may name."""
        return list(self.policies.priced)

    @property
    def art_years(self) -> str | None:
        """The name of the series of `course` that has the past year's person-years on ART, if there is one."""
        return self.policies.priced.get("on_art")

    def is_costed(self, scenario: Scenario) -> bool:
        """Return whether the scenario counts costs."""
        return costs.setting(costs.PROGRAMME) in scenario.settings

    def read_costs(self, table: Any, chosen: Mapping[str, Any]) -> costs.Costs:
        """Read the table of costs of a scenario whose other keys are `chosen`. Raises `InputError`."""
        given = costs.Costs.read(table, self.price_keys, self.effects)
        given.numbers.setdefault(costs.DISCOUNT_RATE, Uncertain(*[costs.USUAL_DISCOUNT_RATE] * 3))
        return given

    def setting_of(self, key: str) -> str:
        """Return the name among a scenario's settings of a key of its costs."""
        return costs.setting(key)

    def check_budget_keys(self, keys: Mapping[str, Any], place: str) -> None:
        """Raise `InputError` if one of a scenario's keys is of no use to a budget."""
        return

    def discounted_at(self, scenario: Scenario, rate: float) -> Scenario:
        """Return the scenario in which anything that `course` itself discounts is discounted at a budget's rate."""
        return scenario


def _with_impact(outputs: Mapping[str, Quantity]) -> dict[str, Quantity]:
    """A model's outputs, and then the quantities of impact that follow from them. The model's own wording wins."""
    found = {**outputs, **impact.given_by(outputs), **outputs}
    if "qalys" in found:
        found.setdefault("qalys_gained", Quantity("QALYs gained since the start", "people"))
    return found
