"""Programmes files: what is spent on each programme, within what limits, and what the money buys."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Literal, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array
from pydantic import Field

from hivjax.errors import InputError, suggest
from hivjax.inputs.reading import text
from hivjax.inputs.reading.schemas import Number, Schema, Text, Word, bounded, list_of_tables, schema, such_that, worded
from hivjax.inputs.reading.text import Source
from hivjax.policy.costs import USUAL_DISCOUNT_RATE
from hivjax.policy.scenario import Lever, Uncertain, uncertain

_MOST_PROGRAMMES, _MOST_YEARS = 40, 50
TOTAL, ADDED_ART = "Total", "Added ART"  # rows of a plan's table, beside those of its programmes
SATURATIONS = ("saturation", "saturation_multiple")
_POSITIVE = ("cost_scale", "first_line_cost", "second_line_cost")
_LEVELS = ("unfunded", "saturation")
_NUMBERS = ("unfunded", "unfunded_multiple", *SATURATIONS, *_POSITIVE)
_CURVE = schema({}, {"curve": Word}, ignore_others=True)  # read first, since it settles the other keys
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
    """The levers, curves and populations through which a model lets money act."""

    levers: Mapping[str, Lever]
    earliest: float  # the budget starts after this date
    curves: Curves = LEVER_CURVES
    further_keys: Sequence[str] = ("scenario",)
    populations: Sequence[str] = ("everyone",)
    treatment_rates: tuple[str, ...] = ()  # the rates that the curve `treatment` acts on


class FundedProgramme(NamedTuple):
    name: str
    meaning: str
    current: float  # money a year, as are the limits
    floor: float
    ceiling: float
    curve: str
    acts_on: tuple[str, ...]  # levers, or the quantities of Optima's tables
    populations: tuple[int, ...]
    numbers: Mapping[str, Uncertain]  # the settings of its curve
    region: str = ""  # where it runs, if the budget is of several regions


class Programmes(NamedTuple):
    source: Source
    title: str
    caveat: str
    money: str
    start: float
    years: int
    each: tuple[FundedProgramme, ...]
    budget: float | None = None  # money a year, in place of current spending
    discount_rate: float = USUAL_DISCOUNT_RATE
    scenario: Mapping[str, Any] = {}  # the keys of the scenario that no money changes
    art_cost: float | None = None  # the price of a person-year, at which the budget pays for the ART that a plan adds


@functools.cache
def _file_schema(earliest: float, further_keys: tuple[str, ...]) -> Schema:
    wrong_start = f"start is {{value:g}}. Give a year after the model's own start, {earliest:g}."
    wrong_years = f"years is {{value:g}}. Give a whole number from 1 to {_MOST_YEARS}."
    further = {"scenario": worded(dict, "begin the scenario's keys with one line `[scenario]`.")}
    return schema(
        required={
            "start": bounded(wrong_start, gt=earliest, le=2100),
            "years": such_that(bounded(wrong_years, ge=1, le=_MOST_YEARS), float.is_integer, wrong_years),
            "programme": list_of_tables(
                f"begin each programme with a line `[[programme]]`, and give 1 to {_MOST_PROGRAMMES} of them.",
                min_length=1,
                max_length=_MOST_PROGRAMMES,
            ),
        },
        optional={
            **dict.fromkeys(("title", "caveat", "money"), Text),
            "budget": bounded("budget is {value:g}. Give the money for a year, which is above zero.", gt=0),
            "discount_rate": bounded(
                "discount_rate is {value:g}, but must be from 0 to 1. For 3%, write 0.03.", ge=0, lt=1
            ),
            "art_cost": bounded("art_cost is {value:g}, but cannot be negative. Correct it.", ge=0),
            **{key: further.get(key, Any) for key in further_keys},
        },
    )


@functools.cache
def _programme_schema(required: tuple[str, ...], optional: tuple[str, ...], a_lever: str, a_population: str) -> Schema:
    """Build the schema of a [[programme]] from the keys of its curve. The two names are examples for messages."""

    def names(example: str) -> Any:
        kind = str | Annotated[list, Field(min_length=1)]
        return worded(kind, lambda key, _: f'{key} must be a list of names, as in ["{example}"].')

    kinds = {
        **dict.fromkeys(("name", "meaning", "curve"), Text),
        "current": Number,
        **dict.fromkeys(("floor", "ceiling"), Number | Literal["current"]),
        "acts_on": names(a_lever),
        "populations": names(a_population),
        **dict.fromkeys(_NUMBERS, uncertain(bounded("{key} must be at least zero. Correct it.", ge=0))),
        **dict.fromkeys(_POSITIVE, uncertain(bounded("{key} must be above zero. Correct it.", gt=0))),
        **dict.fromkeys(_LEVELS, uncertain()),  # their limits are those of the levers that they act on
    }
    return schema(
        {key: kinds[key] for key in ("name", "current", *required)},
        {key: kinds[key] for key in ("meaning", "floor", "ceiling", "curve", *optional)},
    )


def read_programmes(source: Source, fundable: Fundable) -> Programmes:
    place = str(source.path)
    content = _file_schema(float(fundable.earliest), tuple(fundable.further_keys)).read(text.toml(source), place)
    each = tuple(
        _programme(table, fundable, f"{place}, programme {table.get('name', number)}")
        for number, table in enumerate(content["programme"], start=1)
    )
    _check_distinct(each, fundable.populations, place)
    return Programmes(
        source=source,
        title=content.get("title", source.path.stem.strip()),
        caveat=content.get("caveat", ""),
        money=content.get("money", "units of money"),
        start=content["start"],
        years=int(content["years"]),
        each=each,
        budget=content.get("budget"),
        discount_rate=content.get("discount_rate", USUAL_DISCOUNT_RATE),
        scenario=content.get("scenario", {}),
        art_cost=content.get("art_cost"),
    )


def _programme(table: Mapping[str, Any], fundable: Fundable, place: str) -> FundedProgramme:
    curves, codes = fundable.curves, fundable.populations
    if "curve" not in table and (of_curve := [key for key in table if key in ("acts_on", *_NUMBERS)]):
        raise InputError(f"{place}: it has {of_curve[0]}, but no curve. Add one. {suggest('', curves)}")
    curve = _CURVE.read(table, place).get("curve", "none")
    if curve not in curves:
        raise InputError(f"{place}: the curve '{curve}' is not known. {suggest(curve, curves)}")
    required, optional = curves[curve]
    a_lever = next(iter(fundable.levers), "a_lever")
    table = _programme_schema(tuple(required), tuple(optional), a_lever, codes[0]).read(table, place)
    if "saturation_multiple" in optional and sum(key in table for key in SATURATIONS) != 1:
        raise InputError(f"{place}: give one of saturation and saturation_multiple: the level with unlimited money.")

    current = table["current"]
    floor, ceiling = (
        current if table.get(key) == "current" else table.get(key, absent)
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
    numbers = {key: table[key] for key in _NUMBERS if key in table}
    for key, (low, _, high) in numbers.items():
        for quantity in acts_on if key in _LEVELS else ():
            _, _, lowest, highest = fundable.levers[quantity]
            if high > highest:
                cure = f"For {high:g}%, write {high / 100:g}." if highest == 1 else "Lower it."
                raise InputError(f"{place}: {key} is {high:g}, but {quantity} is at most {highest:g}. {cure}")
            if low < lowest:
                raise InputError(f"{place}: {key} is {low:g}, but {quantity} is at least {lowest:g}. Raise it.")
    name, meaning = table["name"], table.get("meaning", table["name"])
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
    """Return today's level as a share of the way from the one end to the other. A saturating curve needs [0, 1)."""
    unfunded, saturation = ends
    return (today - unfunded) / jnp.where(saturation == unfunded, 1.0, saturation - unfunded)


def on_curve(programme: FundedProgramme, numbers: Numbers, ends: Ends, today: Any, money: Any) -> Array:
    """Return the level that `money` buys on the programme's cost-outcome curve.

    `money` is spending a year; or, for a cumulative curve, all that was spent since the start.
    Kerr et al. (2014, section B.2) say only that the curves are logistic. The upper half of one is a tanh.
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
