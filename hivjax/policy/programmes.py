"""Programmes files: what is spent on each programme, within what limits, and what the money buys."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from hivjax.errors import InputError, suggest
from hivjax.inputs.reading import text
from hivjax.inputs.reading.text import Source
from hivjax.policy.costs import USUAL_DISCOUNT_RATE
from hivjax.policy.scenario import Lever, Uncertain

_MOST_PROGRAMMES, _MOST_YEARS = 40, 50
TOTAL, ADDED_ART = "Total", "Added ART"  # rows of a plan's table, beside those of its programmes
SATURATIONS = ("saturation", "saturation_multiple")
_POSITIVE = ("cost_scale", "first_line_cost", "second_line_cost")
_LEVELS = ("unfunded", "saturation")
_NUMBERS = ("unfunded", "unfunded_multiple", *SATURATIONS, *_POSITIVE)
Curves = Mapping[str, tuple[Sequence[str], Sequence[str]]]  # the keys that each needs, and those that it may have
Numbers = Mapping[str, Any]  # of one programme's curve, each by draw
Ends = tuple[Any, Any]  # the level with no money, and with unlimited money
LEVER_CURVES: Curves = {
    "saturating": (("acts_on", "unfunded", "saturation"), ()),
    "new": (("acts_on", "cost_scale", "saturation"), ("unfunded",)),
    "cumulative": (("acts_on", "cost_scale", "saturation"), ("unfunded",)),
    "linear": (("acts_on", "cost_scale"), ()),
    "none": ((), ()),
}


class Fundable(NamedTuple):
    """What a model lets money change."""

    levers: Mapping[str, Lever]
    earliest: float  # the budget starts after this date
    curves: Curves = LEVER_CURVES
    further_keys: Sequence[str] = ("scenario",)
    populations: Sequence[str] = ("everyone",)
    treatment_rates: tuple[str, ...] = ()  # that the curve `treatment` acts on


class FundedProgramme(NamedTuple):
    name: str
    meaning: str
    current: float  # money a year, as are the limits
    floor: float
    ceiling: float
    curve: str
    acts_on: tuple[str, ...]  # levers, or the quantities of Optima's tables
    populations: tuple[int, ...]
    numbers: Mapping[str, Uncertain]  # of its curve


class Programmes(NamedTuple):
    source: Source
    title: str
    caveat: str
    money: str
    start: float
    years: int
    each: tuple[FundedProgramme, ...]
    budget: float | None = None  # a year, in place of current spending
    discount_rate: float = USUAL_DISCOUNT_RATE
    scenario: Mapping[str, Any] = {}  # its keys that no money changes
    art_cost: float | None = None  # of a person-year, at which the budget pays for the ART that a plan adds


def read_programmes(source: Source, fundable: Fundable) -> Programmes:
    content, place = text.toml(source), str(source.path)
    optional = ("title", "caveat", "money", "budget", "discount_rate", "art_cost", *fundable.further_keys)
    text.check_keys(content, ("start", "years", "programme"), optional, place)
    start, years = (text.number(content, key, place) for key in ("start", "years"))
    if not fundable.earliest < start <= 2100:
        raise InputError(
            f"{place}: start is {start:g}. Give a year after the model's own start, {fundable.earliest:g}."
        )
    if not (years.is_integer() and 1 <= years <= _MOST_YEARS):
        raise InputError(f"{place}: years is {years:g}. Give a whole number from 1 to {_MOST_YEARS}.")
    given = content["programme"]
    if not (isinstance(given, list) and 1 <= len(given) <= _MOST_PROGRAMMES and all(type(x) is dict for x in given)):
        raise InputError(
            f"{place}: begin each programme with a line `[[programme]]`, and give 1 to {_MOST_PROGRAMMES} of them."
        )
    each = tuple(
        _programme(table, fundable, f"{place}, programme {table.get('name', number)}")
        for number, table in enumerate(given, start=1)
    )
    _check_distinct(each, fundable.populations, place)
    budget, art_cost = (text.number(content, key, place) if key in content else None for key in ("budget", "art_cost"))
    rate = text.number(content, "discount_rate", place) if "discount_rate" in content else USUAL_DISCOUNT_RATE
    if art_cost is not None and art_cost < 0:
        raise InputError(f"{place}: art_cost is {art_cost:g}, but cannot be negative. Correct it.")
    if budget is not None and budget <= 0:
        raise InputError(f"{place}: budget is {budget:g}. Give the money for a year, which is above zero.")
    if not 0 <= rate < 1:
        raise InputError(f"{place}: discount_rate is {rate:g}, but must be from 0 to 1. For 3%, write 0.03.")
    if not isinstance(scenario := content.get("scenario", {}), dict):
        raise InputError(f"{place}: begin the scenario's keys with one line `[scenario]`.")
    defaults = {"title": source.path.stem, "caveat": "", "money": "units of money"}
    title, caveat, money = (text.string(defaults | content, key, place) for key in defaults)
    return Programmes(source, title, caveat, money, start, int(years), each, budget, rate, scenario, art_cost)


def _programme(table: Mapping[str, Any], fundable: Fundable, place: str) -> FundedProgramme:
    curves, codes = fundable.curves, fundable.populations
    if "curve" not in table and (of_curve := [key for key in table if key in ("acts_on", *_NUMBERS)]):
        raise InputError(f"{place}: it has {of_curve[0]}, but no curve. Add one. {suggest('', curves)}")
    curve = text.string(table, "curve", place).lower() if "curve" in table else "none"
    if curve not in curves:
        raise InputError(f"{place}: the curve '{curve}' is not known. {suggest(curve, curves)}")
    required, optional = curves[curve]
    text.check_keys(table, ("name", "current", *required), ("meaning", "floor", "ceiling", "curve", *optional), place)
    if "saturation_multiple" in optional and sum(key in table for key in SATURATIONS) != 1:
        raise InputError(f"{place}: give one of saturation and saturation_multiple: the level with unlimited money.")

    current = text.number(table, "current", place)
    floor, ceiling = (
        absent if key not in table else current if table[key] == "current" else text.number(table, key, place)
        for key, absent in (("floor", 0.0), ("ceiling", math.inf))
    )
    if min(current, floor) < 0 or floor > ceiling:
        raise InputError(f"{place}: spending cannot be negative, nor the floor above the ceiling. Correct them.")
    if curve == "saturating" and current == 0:
        raise InputError(
            f'{place}: a saturating curve passes through current spending, which is 0. Use curve = "new" instead.'
        )
    if curve == "new" and current > 0:
        raise InputError(
            f"{place}: a new programme has no current spending, for what that buys is already in the fit. "
            'Use curve = "saturating" instead.'
        )

    acts_on = _names(table, "acts_on", list(fundable.levers), place) if "acts_on" in table else []
    populations = _names(table, "populations", codes, place) if "populations" in table else codes
    numbers = {key: Uncertain.read(table, key, place) for key in _NUMBERS if key in table}
    for key, (low, _, high) in numbers.items():
        if key not in _LEVELS and (low < 0 or (low == 0 and key in _POSITIVE)):
            raise InputError(f"{place}: {key} must be {'above' if key in _POSITIVE else 'at least'} zero. Correct it.")
        for quantity in acts_on if key in _LEVELS else ():
            _, _, lowest, highest = fundable.levers[quantity]
            if high > highest:
                cure = f"For {high:g}%, write {high / 100:g}." if highest == 1 else "Lower it."
                raise InputError(f"{place}: {key} is {high:g}, but {quantity} is at most {highest:g}. {cure}")
            if low < lowest:
                raise InputError(f"{place}: {key} is {low:g}, but {quantity} is at least {lowest:g}. Raise it.")
    name = text.string(table, "name", place)
    meaning = text.string(table, "meaning", place) if "meaning" in table else name
    changes = fundable.treatment_rates if curve == "treatment" else tuple(acts_on)
    return FundedProgramme(
        name, meaning, current, floor, ceiling, curve, changes, tuple(map(codes.index, populations)), numbers
    )


def _names(table: Mapping[str, Any], key: str, known: Sequence[str], place: str) -> list[str]:
    names = [table[key]] if isinstance(table[key], str) else table[key]
    if not known:
        raise InputError(
            f"{place}: the model has no levers for money to act on. Give it `interventions`, and fit it again."
        )
    if not (isinstance(names, list) and names):
        raise InputError(f'{place}: {key} must be a list of names, as in ["{known[0]}"].')
    spellings = {name.casefold(): name for name in known}
    for name in map(str, names):
        if name.casefold() not in spellings:
            raise InputError(f"{place}: {key} has '{name}', which this fit's model has not. {suggest(name, known)}")
    return list(dict.fromkeys(spellings[str(name).casefold()] for name in names))


def _check_distinct(programmes: Sequence[FundedProgramme], codes: Sequence[str], place: str) -> None:
    for number, programme in enumerate(programmes):
        if programme.name.casefold() in (TOTAL.casefold(), ADDED_ART.casefold()):
            raise InputError(
                f"{place}: a programme is named '{programme.name}', as a row that hivjax adds to the plan is. Give it "
                "another name; or remove it, if it is a sum of the others."
            )
        for other in programmes[:number]:
            if other.name.casefold() == programme.name.casefold():
                raise InputError(f"{place}: two programmes are named '{other.name}'. Give each its own name.")
            quantities = set(other.acts_on) & set(programme.acts_on)
            if quantities and (shared := set(other.populations) & set(programme.populations)):
                both = f"{place}: {other.name} and {programme.name} both set {min(quantities)}"
                if len(codes) == 1:
                    raise InputError(f"{both}. Merge them.")
                raise InputError(f"{both} in {codes[min(shared)]}. Merge them, or give each its own populations.")


def progress_today(ends: Ends, today: Any) -> Array:
    """How far today's level is from the one end to the other. A saturating curve needs it to be in [0, 1)."""
    unfunded, saturation = ends
    return (today - unfunded) / jnp.where(saturation == unfunded, 1.0, saturation - unfunded)


def on_curve(programme: FundedProgramme, numbers: Numbers, ends: Ends, today: Any, money: Any) -> Array:
    """On a cost-outcome curve. `money` is spending a year; or, for a cumulative one, all spent since the start.

    Kerr et al. (2014, section B.2) say only that they are logistic. The upper half of a logistic curve is a tanh.
    """
    unfunded, saturation = ends
    if programme.curve == "linear":  # through today's level at today's spending
        bought = today + (money - programme.current) / numbers["cost_scale"]
        return jnp.where(bought > saturation, saturation, bought)  # `minimum` would halve the slope at the end
    if programme.curve == "saturating":  # likewise, in each population and draw
        effort = money / programme.current * jnp.arctanh(progress_today(ends, today))
    else:
        effort = money / numbers["cost_scale"]
    return unfunded + (saturation - unfunded) * jnp.tanh(effort)
