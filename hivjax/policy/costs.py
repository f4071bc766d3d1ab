"""A scenario's `costs`: a price for each count, a discount rate, and what an effect is worth. For any model."""

import functools
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from hivjax.errors import InputError, suggest
from hivjax.inputs.reading.schemas import Schema, Word, bounded, schema
from hivjax.policy import economics
from hivjax.policy.scenario import Quantity, Scenario, Series, Uncertain, uncertain

TABLE = "costs"
PROGRAMME, DISCOUNT_RATE, WILLINGNESS, PER = KEYS = ("programme", "discount_rate", "willingness_to_pay", "per")
USUAL_DISCOUNT_RATE = 0.03
QUANTITIES = {
    "discounted_infections": Quantity("Infections since the start, discounted", "people"),
    "discounted_deaths": Quantity("HIV deaths since the start, discounted", "people"),
    "discounted_qalys": Quantity("QALYs lived since the start, discounted", "people"),
    "discounted_cost": Quantity("Cost since the start, discounted, millions", "number"),
    "discounted_infections_averted": Quantity("Infections averted, discounted", "people"),
    "share_of_discounted_infections_averted": Quantity("Share of infections averted, discounted"),
    "discounted_deaths_averted": Quantity("HIV deaths averted, discounted", "people"),
    "qalys_gained": Quantity("QALYs gained, discounted", "people"),
    "added_cost": Quantity("Added cost, discounted, millions", "number", "Added cost, discounted, millions"),
    "cost_per_infection_averted": Quantity("Cost per infection averted", "number"),
    "cost_per_death_averted": Quantity("Cost per HIV death averted", "number"),
    "cost_per_qaly": Quantity("Cost per QALY gained", "number"),
    "net_benefit": Quantity("Net monetary benefit, discounted, millions", "number"),
}


def setting(key: str) -> str:
    """Return the name that a key of [costs] has among a scenario's settings. No lever can have such a name."""
    return f"{TABLE}.{key}"


@functools.cache
def _schema(priced: tuple[str, ...]) -> Schema:
    amount = uncertain(bounded("{key} is {value:g}, but cannot be negative. Correct it.", ge=0))
    return schema({}, dict.fromkeys((*priced, *KEYS), amount) | {PER: Word})


def _not_counted(key: str, known: Sequence[str]) -> str:
    return (
        f"the model does not count '{key}', so that cannot have a price. {suggest(key, known)} Give what is not "
        f"counted as {PROGRAMME}, a sum for each year; or, in a model of your own, return it from `counts`."
    )


class Costs(NamedTuple):
    numbers: dict[str, Uncertain]  # by key; only prices and `programme` have a range
    per: str  # the effect that the willingness to pay is for, one of `economics.EFFECTS`

    @classmethod
    def read(cls, table: Any, priced: Collection[str], effects: Collection[str]) -> "Costs":
        if not isinstance(table, Mapping):
            raise InputError(f"costs must be a table of prices, as in costs = {{ {next(iter(priced))} = 150 }}.")
        numbers = _schema(tuple(priced)).read(table, TABLE, unknown=_not_counted)
        per = numbers.pop(PER, "infection")
        for key, (low, _, high) in numbers.items():
            if key in (DISCOUNT_RATE, WILLINGNESS) and low != high:
                raise InputError(f"costs: {key} is a choice, and has no range. Give one number.")
            if key == DISCOUNT_RATE and high >= 1:
                raise InputError(f"costs: {key} is {high:g}, but must be below 1. For {high:g}%, write {high / 100:g}.")
        if per not in effects:
            raise InputError(
                f"costs: per is '{per}', which is not an effect that the model counts. {suggest('', effects)}"
            )
        if WILLINGNESS in table and PER not in table:
            raise InputError(f'costs: say what {WILLINGNESS} is for, as in per = "infection". {suggest("", effects)}')
        if PER in table and WILLINGNESS not in table:
            raise InputError(f"costs: per says what {WILLINGNESS} is for. Give that too, or remove per.")
        return cls(numbers, per if PER in table else "")

    def in_words(self) -> str:
        def amount(x: Uncertain) -> str:
            best = f"{x.best:,.10g}"
            return f"{best} ({x.low:,.10g} to {x.high:,.10g})" if x.low < x.high else best

        words = {PROGRAMME: "the programme costs {} a year", DISCOUNT_RATE: "the discount rate is {}"}
        words[WILLINGNESS] = f"each {economics.EFFECTS[self.per].words} is worth {{}}" if self.per else ""
        return "; ".join(words.get(key, f"{key} costs {{}}").format(amount(x)) for key, x in self.numbers.items())


def discounts(scenario: Scenario, rate: Any) -> Any:
    """Return the discount factor of the year up to each date, as at its middle; and zero before the policy begins."""
    return discounts_after(np.array(scenario.years) - scenario.start, rate)


def discounts_after(since: np.ndarray, rate: Any) -> Any:
    """Return the discount factors of the years that end `since` years after the start."""
    return (since > 0.5) * (1 + rate) ** -np.maximum(since - 0.5, 0)


def discounted(series: Series, scenario: Scenario, priced: Mapping[str, str], rate: Any) -> Series:
    """Return one draw's cumulative discounted outcomes and cost, from each year's totals.

    What a model has discounted inside its solver is kept.
    """
    weights, settings = discounts(scenario, rate), scenario.settings
    spent = settings[setting(PROGRAMME)] + sum(
        settings[setting(key)] * series[name] for key, name in priced.items() if setting(key) in settings
    )
    found = {
        f"discounted_{name}": (weights * series[name]).cumsum()
        for name in ("infections", "deaths", "qalys")
        if name in series and f"discounted_{name}" not in series
    }
    cost = (weights * spent).cumsum() / economics.COST_UNIT
    return found | {"discounted_cost": series.get("discounted_cost", 0.0) + cost}
