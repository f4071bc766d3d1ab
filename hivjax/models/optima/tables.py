"""The four tables that describe a country to the Optima model. Light: it does not import JAX."""

import math
import re
from collections import defaultdict
from collections.abc import Container, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hivjax.errors import InputError, suggest
from hivjax.inputs.reading.table import Row, rows
from hivjax.inputs.reading.text import Source
from hivjax.inputs.tidy.prevalence_rows import SEX_SPELLINGS
from hivjax.inputs.tidy.years import read_year
from hivjax.surveillance import EVERYONE

STAGES = (1, 2, 3, 4)  # CD4 > 500, 350-500, 200-350, < 200
PARTNERSHIPS = ("regular", "casual", "commercial")
LINKS = (*PARTNERSHIPS, "injecting", "birth", "ageing", "exchange")
MOST_POPULATIONS = 60

_SHARE, _RATE, _ACTS = (0.0, 1.0), (0.0, 12.0), (0.0, 10_000.0)
QUANTITIES = {  # that may change with time, and the range of each; rates are per person-year
    "sti": _SHARE,
    "circumcised": _SHARE,
    **{f"acts_{kind}": _ACTS for kind in PARTNERSHIPS},
    **{f"condom_{kind}": _SHARE for kind in PARTNERSHIPS},
    "injections": _ACTS,
    "sharing": _SHARE,
    "cleaning": _SHARE,
    "methadone": _SHARE,
    "test_rate": _RATE,
    "test_rate_aids": _RATE,
    **{f"art_rate_{stage}": _RATE for stage in STAGES},
    "second_line_rate": _RATE,
    "pmtct": _SHARE,
    "birth_rate": _SHARE,
    "mortality": _SHARE,
    "growth": (0.0, 0.5),
}
_FASTEST_MOVES = 24  # per person-year, out of a population
_AT_THE_START = {"size": (1.0, 1e10), "prevalence": (1e-9, 0.999)}
_CONSTANTS = {
    **{f"risk_{role}_{act}": (0.0, 0.02) for role in ("insertive", "receptive") for act in ("vaginal", "anal")},
    "risk_injection": (0.0, 0.05),
    "risk_mother_to_child": _SHARE,
    **{f"infectiousness_{stage}": (0.0, 30.0) for stage in (*STAGES, "on_art")},
    **{f"progression_{stage}": (1e-3, 12.0) for stage in STAGES[:-1]},
    **{f"recovery_{stage}": _RATE for stage in STAGES[1:]},
    **{f"mortality_{care}{stage}": _RATE for care in ("", "on_art_") for stage in STAGES},
    "mortality_4": (1e-3, 12.0),  # its inverse shares out the infected at the start
    **dict.fromkeys(("background_mortality", "injecting_mortality"), _SHARE),
    **dict.fromkeys(("failure_first_line", "failure_second_line"), _RATE),
    **{f"{of}_efficacy": _SHARE for of in ("condom", "circumcision", "diagnosis", "cleaning", "methadone", "pmtct")},
    "sti_increase": (0.0, 20.0),
    **{f"utility_{care}{stage}": _SHARE for care in ("", "on_art_") for stage in STAGES},
    "utility_injecting": _SHARE,
}
_YES_OR_NO = {"yes": True, "no": False, "": False, "true": True, "false": False, "1": True, "0": False}

Floats = NDArray[np.float64]


class Population(NamedTuple):
    code: str
    name: str
    sex: str  # "both" for a mixed one
    age_min: int
    age_max: int | None  # inclusive
    replenished: bool  # uninfected newcomers replace all who die or age out
    own_force: bool  # its force of infection does not share the multiplier that the others have in common

    @property
    def key(self) -> str:
        """The population's code as it is written in a parameter's name."""
        return re.sub(r"\W+", "_", self.code.lower().replace("+", "plus")).strip("_")


class Tables(NamedTuple):
    populations: tuple[Population, ...]
    start: float
    size: Floats  # by population, at the start
    prevalence: Floats
    series: Mapping[str, Sequence[tuple[Floats, Floats]]]  # by quantity and population: the dates and the values
    links: Mapping[str, Floats]  # each (from, to). In a partnership, `from` is insertive
    constants: Mapping[str, float]

    @property
    def codes(self) -> list[str]:
        return [population.code for population in self.populations]

    def at(self, quantity: str, dates: Floats) -> Floats:
        """A quantity's values by date and population. A series is linear between its dates, and level outside them."""
        return np.column_stack([np.interp(dates, *series) for series in self.series[quantity]])

    def by_stage(self, constant: str) -> Floats:
        """A constant's value at each stage. It is zero at a stage that has none, as the last has no progression."""
        return np.array([self.constants.get(f"{constant}_{stage}", 0.0) for stage in STAGES])

    def moving_out(self) -> Floats:
        """The yearly rate of leaving each population for another, at the start. An exchange sends as many back."""
        exchange = self.links["exchange"]
        return (self.links["ageing"] + exchange).sum(axis=1) + self.size @ exchange / self.size

    @property
    def injects(self) -> NDArray[np.bool_]:
        return np.array([values.any() for _, values in self.series["injections"]])


def read_tables(sources: Mapping[str, Source]) -> Tables:
    """Read and check the model's tables, from the sources "populations", "series", "links" and "constants"."""
    populations = _populations(sources["populations"])
    codes, constants = [population.code for population in populations], _constants(sources["constants"])
    points, links = _points(sources["series"], codes), _links(sources["links"], populations)

    for quantity in _AT_THE_START:
        for code in codes:
            if len(points[quantity, code]) != 1:
                raise InputError(
                    f"{sources['series'].path}: {code} has {len(points[quantity, code])} rows of {quantity}. "
                    "Give one, for the start. Later surveys belong in the study's prevalence file."
                )
    starts = sorted({year for quantity in _AT_THE_START for code in codes for year in points[quantity, code]})
    if len(starts) > 1:
        raise InputError(
            f"{sources['series'].path}: sizes and prevalences are given for both {starts[0]:g} and {starts[1]:g}. "
            "Give them all for the year in which the model starts."
        )
    size, prevalence = (np.array([points[name, code][starts[0]] for code in codes]) for name in _AT_THE_START)

    points |= {("circumcised", each.code): {} for each in populations if each.sex == "female"}  # it protects only men
    for code, destinations in zip(codes, links["birth"], strict=True):
        if any(points["birth_rate", code].values()) and not destinations.any():
            raise InputError(f"{sources['links'].path}: {code} has a birth rate, but no birth link. Add one.")
        extra = constants["injecting_mortality"] * any(points["injections", code].values())
        points["mortality", code] = points["mortality", code] or {starts[0]: constants["background_mortality"] + extra}
    series = {name: [_series(points[name, code] or {starts[0]: 0.0}) for code in codes] for name in QUANTITIES}
    tables = Tables(populations, starts[0], size, prevalence, series, links, constants)
    if (rate := tables.moving_out().max()) > _FASTEST_MOVES:
        raise InputError(
            f"{sources['links'].path}: people would leave {codes[tables.moving_out().argmax()]} at {rate:,.0f} a year, "
            "counting those who return from an exchange. Lower its rate, which is per member of `from`."
        )
    return tables


def _series(points: Mapping[float, float]) -> tuple[Floats, Floats]:
    dates, values = np.array(sorted(points.items())).T
    return dates, values


def _populations(source: Source) -> tuple[Population, ...]:
    found: dict[str, Population] = {}
    for row in rows(source, ("population", "sex", "age_min", "age_max")):
        youngest, oldest = row.number("age_min"), row.optional("age_max")
        if not 0 <= youngest <= (120 if oldest is None else oldest):
            raise InputError(f"{row.place}: the ages are out of order. Give the youngest, then the oldest.")
        population = Population(
            code=row.text("population"),
            name=row.text("name") or row.text("population"),
            sex=row.choice("sex", SEX_SPELLINGS),
            age_min=round(youngest),
            age_max=None if oldest is None else round(oldest),
            replenished=row.choice("replenished", _YES_OR_NO),
            own_force=row.choice("own_force", _YES_OR_NO),
        )
        check_name(population, found, row.place)
        found[population.key] = population
    if len(found) > MOST_POPULATIONS:
        raise InputError(f"{source.path}: there are {len(found)} populations. Merge them to {MOST_POPULATIONS}.")
    return tuple(found.values())


def check_name(population: Population, keys_taken: Container[str], place: str) -> None:
    if not population.key or population.key in keys_taken:
        raise InputError(f"{place}: the population needs a short name, in letters, that no other has.")
    if population.code.lower() in EVERYONE:
        raise InputError(f"{place}: in a prevalence file, '{population.code}' means everyone. Choose another name.")


def _points(source: Source, codes: Sequence[str]) -> dict[tuple[str, str], dict[float, float]]:
    """The value at each date, by quantity and population. Rows without a population serve all that have none."""
    ranges, points = QUANTITIES | _AT_THE_START, defaultdict(dict)
    for row in rows(source, ("quantity", "population", "year", "value")):
        quantity, year = _one_of(row, "quantity", ranges), read_year(row)
        series = points[quantity, _one_of(row, "population", codes) if row.text("population") else ""]
        if year in series:
            raise InputError(f"{row.place}: an earlier row has the same quantity, population and year. Remove one.")
        series[year] = _value(row, quantity, ranges[quantity])
    return {(name, code): points[name, code] or points[name, ""] for name in ranges for code in codes}


def _links(source: Source, populations: Sequence[Population]) -> dict[str, Floats]:
    codes = [population.code for population in populations]
    links = {kind: np.zeros((len(codes), len(codes))) for kind in LINKS}
    for row in rows(source, ("link", "from", "to", "value")):
        kind = _one_of(row, "link", LINKS)
        origin, destination = (codes.index(_one_of(row, end, codes)) for end in ("from", "to"))
        is_move = kind in ("ageing", "exchange")
        if links[kind][origin, destination]:
            raise InputError(f"{row.place}: an earlier row has the same link. Remove one.")
        if is_move and origin == destination:
            raise InputError(f"{row.place}: people cannot move from {codes[origin]} to itself. Remove the row.")
        if kind in PARTNERSHIPS and populations[origin].sex == "female":
            raise InputError(f"{row.place}: `from` is the insertive partner, but {codes[origin]} is female. Swap them.")
        links[kind][origin, destination] = _value(row, kind, _RATE if is_move else (0.0, math.inf))
    return links


def _constants(source: Source) -> dict[str, float]:
    found = {}
    for row in rows(source, ("constant", "value")):
        if (name := _one_of(row, "constant", _CONSTANTS)) in found:
            raise InputError(f"{row.place}: an earlier row also gives {name}. Remove one.")
        found[name] = _value(row, name, _CONSTANTS[name])
    if missing := [name for name in _CONSTANTS if name not in found]:
        raise InputError(f"{source.path}: there is no row for {', '.join(missing)}. Add one for each.")
    return found


def _one_of(row: Row, column: str, names: Iterable[str]) -> str:
    known = {name.casefold(): name for name in names}
    if row.text(column).casefold() not in known:
        raise InputError(f"{row.place}: {column} is '{row.text(column)[:60]}'. {suggest(row.text(column), names)}")
    return known[row.text(column).casefold()]


def _value(row: Row, name: str, limits: tuple[float, float]) -> float:
    value = row.optional("value", count=True) if name == "size" else row.number("value")
    if value is None or not limits[0] <= value <= limits[1]:
        is_percent = value and name != "size" and limits[1] < value <= 100
        cure = f"For {value:g}%, write {value / 100:g}." if value and is_percent else "Correct it."
        raise InputError(
            f"{row.place}: {name} is {row.text('value') or 'blank'}, but must be from {limits[0]:g} to "
            f"{limits[1]:g}. {cure}"
        )
    return value
