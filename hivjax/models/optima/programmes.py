"""Programmes files: what is spent on each programme, within what limits, and what the money buys."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from hivjax.errors import InputError, suggest
from hivjax.inputs import text
from hivjax.inputs.text import Source
from hivjax.models.optima.tables import QUANTITIES, STAGES, Tables

TREATMENT_RATES = (*(f"art_rate_{stage}" for stage in STAGES), "second_line_rate")
_MOST_PROGRAMMES, _MOST_YEARS = 40, 50
_SATURATIONS = ("saturation", "saturation_multiple")
_CURVES = {  # the keys that each needs, and those that it may have
    "saturating": (("acts_on", "unfunded_multiple"), ("populations", *_SATURATIONS)),
    "new": (("acts_on", "cost_scale"), ("populations", *_SATURATIONS)),
    "cumulative": (("acts_on", "cost_scale"), ("populations", *_SATURATIONS)),
    "treatment": (("first_line_cost", "second_line_cost"), ()),
    "none": ((), ()),
}
_POSITIVE = ("cost_scale", "first_line_cost", "second_line_cost")
_NUMBERS = ("unfunded_multiple", *_SATURATIONS, *_POSITIVE)


class Uncertain(NamedTuple):
    low: float
    best: float
    high: float


class FundedProgramme(NamedTuple):
    name: str
    meaning: str
    current: float  # money a year, as are the limits
    floor: float
    ceiling: float
    curve: str
    acts_on: tuple[str, ...]  # of the tables' QUANTITIES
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


def read_programmes(source: Source, tables: Tables) -> Programmes:
    content, place = text.toml(source), str(source.path)
    text.check_keys(content, ("start", "years", "programme"), ("title", "caveat", "money"), place)
    start, years = (text.number(content, key, place) for key in ("start", "years"))
    if not tables.start < start <= 2100:
        raise InputError(f"{place}: start is {start:g}. Give a year after the model's own start, {tables.start:g}.")
    if not (years.is_integer() and 1 <= years <= _MOST_YEARS):
        raise InputError(f"{place}: years is {years:g}. Give a whole number from 1 to {_MOST_YEARS}.")
    given = content["programme"]
    if not (isinstance(given, list) and 2 <= len(given) <= _MOST_PROGRAMMES and all(type(x) is dict for x in given)):
        raise InputError(
            f"{place}: begin each programme with a line `[[programme]]`, and give 2 to {_MOST_PROGRAMMES} of them."
        )
    each = tuple(
        _programme(table, tables.codes, f"{place}, programme {table.get('name', number)}")
        for number, table in enumerate(given, start=1)
    )
    _check_distinct(each, tables.codes, place)
    for programme in (programme for programme in each if "circumcised" in programme.acts_on):
        if any(tables.populations[index].sex == "female" for index in programme.populations):
            raise InputError(f"{place}, programme {programme.name}: it circumcises women. List only men's populations.")
    if not any(programme.current for programme in each):
        raise InputError(f"{place}: current is 0 for every programme. Give what is spent on each in a year.")
    defaults = {"title": source.path.stem, "caveat": "", "money": "units of money"}
    title, caveat, money = (text.string(defaults | content, key, place) for key in defaults)
    return Programmes(source, title, caveat, money, start, int(years), each)


def _programme(table: Mapping[str, Any], codes: Sequence[str], place: str) -> FundedProgramme:
    if "curve" not in table and (of_curve := [key for key in table if key in ("acts_on", *_NUMBERS)]):
        raise InputError(f"{place}: it has {of_curve[0]}, but no curve. Add one. {suggest('', _CURVES)}")
    curve = text.string(table, "curve", place).lower() if "curve" in table else "none"
    if curve not in _CURVES:
        raise InputError(f"{place}: the curve '{curve}' is not known. {suggest(curve, _CURVES)}")
    required, optional = _CURVES[curve]
    text.check_keys(table, ("name", "current", *required), ("meaning", "floor", "ceiling", "curve", *optional), place)
    if "acts_on" in table and sum(key in table for key in _SATURATIONS) != 1:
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

    acts_on = _names(table, "acts_on", list(QUANTITIES), place) if "acts_on" in table else []
    populations = _names(table, "populations", codes, place) if "populations" in table else codes
    numbers = {key: _uncertain(table, key, place) for key in _NUMBERS if key in table}
    for quantity in acts_on if "saturation" in numbers else ():
        if (highest := numbers["saturation"].high) > QUANTITIES[quantity][1]:
            raise InputError(
                f"{place}: saturation is {highest:g}, but {quantity} is at most {QUANTITIES[quantity][1]:g}. "
                f"For {highest:g}%, write {highest / 100:g}."
            )
    name = text.string(table, "name", place)
    meaning = text.string(table, "meaning", place) if "meaning" in table else name
    changes = TREATMENT_RATES if curve == "treatment" else tuple(acts_on)
    return FundedProgramme(
        name, meaning, current, floor, ceiling, curve, changes, tuple(map(codes.index, populations)), numbers
    )


def _names(table: Mapping[str, Any], key: str, known: Sequence[str], place: str) -> list[str]:
    names = [table[key]] if isinstance(table[key], str) else table[key]
    if not (isinstance(names, list) and names):
        raise InputError(f'{place}: {key} must be a list of names, as in ["{known[0]}"].')
    spellings = {name.casefold(): name for name in known}
    for name in map(str, names):
        if name.casefold() not in spellings:
            raise InputError(f"{place}: {key} has '{name}', which this fit's model has not. {suggest(name, known)}")
    return list(dict.fromkeys(spellings[str(name).casefold()] for name in names))


def _uncertain(table: Mapping[str, Any], key: str, place: str) -> Uncertain:
    given = table[key] if isinstance(table[key], list) else [table[key]] * 3
    numbers = [text.number({key: value}, key, place) for value in given]
    if len(numbers) != 3 or numbers != sorted(numbers):
        raise InputError(f"{place}: {key} is {table[key]}. Give one number, or three as [low, best, high].")
    if numbers[0] < 0 or (numbers[0] == 0 and key in _POSITIVE):
        raise InputError(f"{place}: {key} must be {'above' if key in _POSITIVE else 'at least'} zero. Correct it.")
    return Uncertain(*numbers)


def _check_distinct(programmes: Sequence[FundedProgramme], codes: Sequence[str], place: str) -> None:
    for number, programme in enumerate(programmes):
        for other in programmes[:number]:
            if other.name.casefold() == programme.name.casefold():
                raise InputError(f"{place}: two programmes are named '{other.name}'. Give each its own name.")
            quantities = set(other.acts_on) & set(programme.acts_on)
            if quantities and (shared := set(other.populations) & set(programme.populations)):
                raise InputError(
                    f"{place}: {other.name} and {programme.name} both set {min(quantities)} in {codes[min(shared)]}. "
                    "Merge them, or give each its own populations."
                )
