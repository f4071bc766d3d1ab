"""From an Optima 2 databook to a study of the 2014 model, with a list of all that is ignored or assumed."""

import math
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hivjax.errors import InputError
from hivjax.inputs.reading import text
from hivjax.inputs.reading.notes import listed
from hivjax.inputs.reading.text import Source, toml_value
from hivjax.models.optima import Optima
from hivjax.models.optima.databook import Block, Databook, Series
from hivjax.models.optima.model import INPUT_TABLES, parameters_of
from hivjax.models.optima.tables import (
    MOST_POPULATIONS,
    PARTNERSHIPS,
    QUANTITIES,
    STAGES,
    Population,
    check_name,
    read_tables,
)
from hivjax.spreadsheet import csv_text
from hivjax.surveillance import SHARES

STUDY = "study.toml"
_BEHAVIOUR = ("sti", "test_rate", *(f"{what}_{kind}" for what in ("acts", "condom") for kind in PARTNERSHIPS))
_UNSTATED_SD, _DISCREPANCY, _ART_SD = 0.3, 0.1, 0.2  # on the logit or log scale
_MOST_COVERAGE, _LEAST_PREVALENCE = 0.95, 1e-5
_OBSERVED = ("source", "year", "sex", "age_min", "age_max", "subpopulation", "prevalence", "count", "se")

Points = Mapping[float, float]  # by year


class Imported(NamedTuple):
    files: dict[str, str]  # the study, by file name
    ignored: list[str]
    assumed: list[str]


def import_databook(path: str | Path) -> Imported:
    return _Import(Databook(path)).study()


class _Import:
    def __init__(self, book: Databook) -> None:
        self.book, self.ignored, self.assumed = book, [], []
        self.populations = _populations(book["populations"])
        self.codes = [population.code for population in self.populations]
        self.start = min(book["size"].years().values())
        self.series: dict[tuple[str, str], Points] = {}
        self.links: dict[tuple[str, str, str], float] = {}
        self.targets: list[tuple] = []
        self.comparison: list[tuple] = []

    def study(self) -> Imported:
        sizes, prevalences = self._required("size", math.inf), self._required("prevalence", 1)
        self._behaviour()
        self._partnerships()
        self._demography(sizes)
        self._start_and_surveys(sizes, prevalences)
        self._services(sizes, prevalences)
        self._indicators()
        if not self.targets:
            raise InputError(
                f"{self.book['prevalence'].title.place}: there is no prevalence after {self.start:g}, nor any number "
                "on treatment, so there would be nothing to fit. Add the surveys under their years."
            )
        self.assumed += [
            "the biological constants are those of Kerr et al. (2014), in constants.csv, and not the book's",
            "the priors, in priors.toml, are wide ones around the inputs",
        ]
        if apart := [each.code for each in self.populations if each.own_force]:
            self.assumed.append(
                f"the force of infection in {listed(apart, MOST_POPULATIONS)} is calibrated apart from the rest; for "
                "men who have sex with men and do not inject, its prior is centred on ten times that of the inputs"
            )
        self.ignored += self.book.ignored()
        self.ignored += [
            f"the whole sheet '{sheet}'"
            + (", whose six disease stages are not this model's four" if sheet == "Constants" else "")
            for sheet in self.book.other_sheets
        ]
        self.assumed += [note for note in self.book.notes if "ignored" not in note]
        self.ignored += [note.replace(" are ignored", "") for note in self.book.notes if "ignored" in note]
        return Imported(self._files(), self.ignored, self.assumed)

    def _points(self, series: Series) -> Points:
        if series.by_year and series.assumption is not None:
            where = f"{series.label.sheet.rpartition(', sheet ')[2]}, row {series.label.row}"
            self.ignored.append(f"the assumption on the sheet {where}, since that row has yearly values")
        return series.by_year or ({} if series.assumption is None else {self.start: series.assumption})

    def _required(self, name: str, highest: float) -> dict[str, Points]:
        rows = self.book[name].end("best", 2).by_population(self.codes, highest)
        found = {code: self._points(series) for code, series in rows.items()}
        for code in self.codes:
            if not found.get(code) or (name == "size" and min(found[code].values()) < 1):
                place = (rows[code].label if code in rows else self.book[name].title).place
                raise InputError(
                    f"{place}: {code} needs a best {name}{', of at least 1' if name == 'size' else ''}. Give one."
                )
        return found

    def _by_population(self, name: str, highest: float) -> dict[str, Points]:
        block = self.book.get(name) if name in ("injections", "sharing", "ageing_rate") else self.book[name]
        rows = block.by_population(self.codes, highest) if block else {}
        return {code: points for code, series in rows.items() if (points := self._points(series))}

    def _national(self, name: str, highest: float = math.inf) -> Points:
        return self._points(block.national(highest)) if (block := self.book.get(name)) else {}

    def _behaviour(self) -> None:
        everyone, by_sex = self.codes, defaultdict(list)
        for population in self.populations:
            by_sex[population.sex].append(population.code)
        needed = dict.fromkeys((*_BEHAVIOUR, "injections", "sharing", "mortality"), everyone)
        for name, codes in (needed | {"circumcised": by_sex["male"], "birth_rate": by_sex["female"]}).items():
            found = self._by_population(name, 1 if name == "test_rate" else QUANTITIES[name][1])
            self.series |= {(name, code): points for code, points in found.items()}
            if missing := [code for code in codes if code not in found]:
                value = "the paper's" if name == "mortality" else "0"
                self.assumed.append(f"{name} is blank for {listed(missing, MOST_POPULATIONS)}, and is taken as {value}")
        self.series["test_rate_aids", ""] = self._national("test_rate_aids", 1)
        if not self.series["test_rate_aids", ""]:
            self.assumed.append("testing below CD4 200 is blank, and is taken to be as at other stages")
        self.assumed.append("yearly percentages are used as rates, and each series is level outside its years")

    def _has(self, quantity: str, code: str) -> bool:
        return any(self.series.get((quantity, code), {}).values())

    def _partnerships(self) -> None:
        sex = {population.code: population.sex for population in self.populations}
        for kind in (*PARTNERSHIPS, "injecting"):
            for (first, second), (weight, cell) in self.book[kind].matrix(self.codes).items():
                if kind != "injecting" and sex[first] == "female":
                    if sex[second] == "female":
                        self.ignored.append(f"the {kind} partnership between women in cell {cell.name}")
                        continue
                    self.assumed.append(f"in the {kind} partnership of cell {cell.name}, {second} is insertive")
                    first, second = second, first
                self.links[kind, first, second] = self.links.get((kind, first, second), 0) + weight
            linked = {code for link, *ends in self.links if link == kind for code in ends}
            acts = "injections" if kind == "injecting" else f"acts_{kind}"
            if lonely := [code for code in self.codes if self._has(acts, code) and code not in linked]:
                self.ignored.append(f"{acts} of {listed(lonely, MOST_POPULATIONS)}, who have no {kind} partners")
        if mixed := [code for code in self.codes if sex[code] == "both"]:
            self.assumed.append(
                f"for {listed(mixed)}, with no single sex, the risk per act is a man's where the partnership's row "
                "is theirs, and a woman's where its column is"
            )

    def _demography(self, sizes: Mapping[str, Points]) -> None:
        self.links |= {("birth", *ends): weight for ends, (weight, _) in self.book["birth"].matrix(self.codes).items()}
        mothers = {origin for kind, origin, _ in self.links if kind == "birth"}
        if childless := [code for code in self.codes if self._has("birth_rate", code) and code not in mothers]:
            self.ignored.append(f"the birth rates of {listed(childless)}, whose children enter no population")
            self.series = {key: x for key, x in self.series.items() if key[0] != "birth_rate" or key[1] in mothers}
        self._ageing()
        for (origin, other), (years, cell) in self.book["exchange"].matrix(self.codes).items():
            if origin == other or years < 0.25:
                raise InputError(
                    f"{cell.place}: give the mean years before a move to another population, from 0.25 up."
                )
            self.links["exchange", origin, other] = 1 / years
        if any(kind == "exchange" for kind, *_ in self.links):
            self.assumed.append("each move between risk populations is matched by one the other way")

        entered = {destination for kind, _, destination in self.links if kind in ("birth", "ageing")}
        closed = [code for code in self.codes if code not in entered]
        for code in closed:
            first, last = min(sizes[code]), max(sizes[code])
            growth = math.log(sizes[code][last] / sizes[code][first]) / (last - first or 1)
            self.series["growth", code] = {self.start: min(max(growth, 0), QUANTITIES["growth"][1])}
        if closed:
            self.assumed.append(
                f"nobody is born or ages into {listed(closed, MOST_POPULATIONS)}, so uninfected newcomers replace "
                "those who leave, and give the mean growth of the book's sizes, or none if they fall"
            )
        self.ignored.append("the high and low sizes; and sizes after the start, except to give growth and coverage")
        receptive = {second for kind, _, second in self.links if kind in PARTNERSHIPS}
        self.populations = [
            each._replace(
                replenished=each.code in closed,
                own_force=self._has("injections", each.code) or (each.sex == "male" and each.code in receptive),
            )
            for each in self.populations
        ]

    def _ageing(self) -> None:
        rates, weights = self._by_population("ageing_rate", 1), self.book["ageing"].matrix(self.codes)
        totals: dict[str, float] = defaultdict(float)
        for (origin, _), (weight, _) in weights.items():
            totals[origin] += weight
        for (origin, destination), (weight, cell) in weights.items():
            if origin == destination or origin not in rates:
                raise InputError(
                    f"{cell.place}: ageing needs another population to go to, and a rate for {origin} on the sheet "
                    "'Other epidemiology'. Correct one or the other."
                )
            rate = sum(rates[origin].values()) / len(rates[origin])
            self.links["ageing", origin, destination] = rate * weight / totals[origin]
        if nowhere := [code for code in rates if any(rates[code].values()) and code not in totals]:
            self.ignored.append(f"the ageing of {listed(nowhere, MOST_POPULATIONS)}, who have no population to go to")
        if any(len(set(rates[code].values())) > 1 for code in totals):
            self.assumed.append("each rate of ageing is constant, at the mean of its years")
        if any(total > 1.001 for total in totals.values()):
            self.assumed.append(
                "the ageing matrix holds only weights of destinations, and the rates are on 'Other epidemiology': "
                "its entries look like years, and if they are, put their inverses in links.csv"
            )

    def _start_and_surveys(self, sizes: Mapping[str, Points], prevalences: Mapping[str, Points]) -> None:
        high, low = (self.book["prevalence"].end(end, 2).by_population(self.codes, 1) for end in ("high", "low"))
        unusable = []
        for each in self.populations:
            code = each.code
            first = min(max(_at(prevalences[code], self.start), _LEAST_PREVALENCE), 0.99)
            self.series["size", code] = {self.start: _at(sizes[code], self.start)}
            self.series["prevalence", code] = {self.start: first}
            for year, value in prevalences[code].items():
                if year > self.start and 0 < value < 1:
                    ends = [rows[code].by_year.get(year) if code in rows else None for rows in (low, high)]
                    self.targets.append(_observation("survey", year, each, value, _sd(value, *ends, count=False)))
                elif year > self.start:
                    unusable.append(f"{code} in {year:g}")
        if unusable:
            self.ignored.append(f"prevalences of 0 or 1, which have no logit: {listed(unusable, 100)}")
        for what, given in (("size", sizes), ("prevalence", prevalences)):
            if late := [code for code in self.codes if min(given[code]) > self.start]:
                self.assumed.append(f"the {what} in {self.start:g} is the earliest given, for {listed(late, 100)}")
        self.assumed += [
            f"everyone infected in {self.start:g} is undiagnosed, and prevalence then, of at least "
            f"{_LEAST_PREVALENCE:.3%}, is the centre of a prior and is not fitted",
            f"each later value is an independent mid-year survey. Low to high is its 95% interval, widened by "
            f"{_DISCREPANCY} on the logit scale; where those do not surround it, its error is {_UNSTATED_SD}",
        ]

    def _services(self, sizes: Mapping[str, Points], prevalences: Mapping[str, Points]) -> None:
        on_art = self._points(self.book["on_art"].national(math.inf))
        if most := max(on_art.values(), default=0):
            paper = Optima().tables
            for name in (*(f"art_rate_{stage}" for stage in STAGES), "second_line_rate"):
                rate = paper.series[name][0][1][-1]
                self.series[name, ""] = {year: rate * count / most for year, count in on_art.items()}
            fitted = {year: count for year, count in on_art.items() if count >= most / 10 and year > self.start}
            self.targets += [_observation("on_art", year, None, count, _ART_SD) for year, count in fitted.items()]
            self.assumed.append(
                "the model takes rates of starting ART, not numbers: they rise in step with the book's number on "
                f"treatment, to the paper's rates times a fitted multiplier. Numbers after {self.start:g} that are at "
                f"least a tenth of the highest are fitted, with an error of {_ART_SD:.0%}"
            )
        else:
            self.assumed.append("no number on treatment is given, so nobody is treated")

        def exposed_births(year: float) -> float:
            rates = {code: x for (name, code), x in self.series.items() if name == "birth_rate"}
            return sum(
                _at(x, year) * _at(sizes[code], year) * _at(prevalences[code], year) for code, x in rates.items()
            )

        def injectors(year: float) -> float:
            return sum(_at(sizes[code], year) for code in self.codes if self._has("injections", code))

        for name, of_whom, whole in (
            ("pmtct", "births to women with HIV", exposed_births),
            ("methadone", "injectors", injectors),
        ):
            counts = self._national(f"on_{name}")
            if any(counts.values()) and all(map(whole, counts)):
                self.series[name, ""] = {year: min(x / whole(year), _MOST_COVERAGE) for year, x in counts.items()}
                self.assumed.append(
                    f"the share on {name} is the book's number over its {of_whom}, up to {_MOST_COVERAGE:.0%}"
                )
            elif any(counts.values()):
                self.ignored.append(f"the number on {name}, since the model has no {of_whom}")
        if injectors(self.start):
            self.assumed.append("no syringe is cleaned")

    def _indicators(self) -> None:
        for name in ("diagnosed", "plhiv", "infections", "hiv_deaths"):
            if not (block := self.book.get(name)):
                continue
            is_count = name not in SHARES
            low, best, high = (
                block.end(end, 1).national(math.inf if is_count else 1) for end in ("low", "best", "high")
            )
            rows = [
                _observation(name, year, None, x, _sd(x, low.by_year.get(year), high.by_year.get(year), is_count))
                for year, x in best.by_year.items()
                if year > self.start and x > 0 and (is_count or x < 1)
            ]
            (self.comparison if is_count else self.targets).extend(rows)
            unused = [f"{year:g}" for year in best.by_year if year not in {row[1] for row in rows}]
            if best.assumption is not None:
                unused.append("the assumption")
            if unused:
                self.ignored.append(f"in '{block.title.text}': {listed(unused, 100)}")
        if self.comparison:
            self.assumed.append("people living with HIV, infections and deaths are estimates: shown, but not fitted")

    def _files(self) -> dict[str, str]:
        series = ((*key, year, value) for key, points in self.series.items() for year, value in points.items())
        populations = ((*each[:5], *("yes" if flag else "no" for flag in each[5:])) for each in self.populations)
        tables = {
            "populations": csv_text(("population", *Population._fields[1:]), populations),
            "series": csv_text(("quantity", "population", "year", "value"), series),
            "links": csv_text(("link", "from", "to", "value"), ((*key, x) for key, x in self.links.items())),
            "constants": text.read(INPUT_TABLES["constants"]).text,
        }
        if not self.links:
            raise InputError(f"{self.book['regular'].title.place}: every matrix is empty. Fill in the partnerships.")
        sources = {name: Source(Path(f"{name}.csv"), content) for name, content in tables.items()}
        data = {"targets.csv": self.targets} | ({"comparison.csv": self.comparison} if self.comparison else {})
        clauses = [
            *(f"assumed in the import: {x}" for x in self.assumed),
            *(f"ignored in the import: {x}" for x in self.ignored),
        ]
        study = [
            f"# Imported from the Optima databook {self.book.path.name!a}. Paths are relative to this file.",
            *("format_version = 1", f"title = {toml_value(self.book.path.stem)}", 'model = "optima"'),
            *('priors = "priors.toml"', "caveats = [", *(f"    {toml_value(clause)}," for clause in clauses), "]"),
            *("\n[data]", 'prevalence = "targets.csv"', 'units = "proportion"'),
            *(['comparison = "comparison.csv"'] if self.comparison else []),
            *("\n[inputs]", *(f'{name} = "{name}.csv"' for name in tables)),
        ]
        return {
            STUDY: "\n".join(study) + "\n",
            "priors.toml": self._priors(parameters_of(read_tables(sources))),
            **{f"{name}.csv": content for name, content in tables.items()},
            **{name: csv_text(_OBSERVED, rows) for name, rows in data.items()},
        }

    def _priors(self, parameters: Mapping[str, Any]) -> str:
        usual = {"log_force": (0, 1), "log_testing": (0, 0.5), "log_treatment": (0, 0.7), "log_mtct": (0, 0.3)}
        for each in self.populations:
            # As for Swaziland: the paper's risk per act between men is far below later estimates.
            centre = 2.3 if each.own_force and not self._has("injections", each.code) else 0
            usual[f"log_force_{each.key}"] = (centre, 1) if each.own_force else (0, 0.7)
        tables = (
            '[{}]\ndistribution = "normal"\nmean = {}\nsd = {}\nsource = "Assumed"\n'.format(
                toml_value(name), *usual.get(name, (0, 1))
            )
            for name in parameters
        )
        heading = "# Assumed. Each parameter shifts an input on the log or logit scale, so 0 leaves it as it is.\n"
        return "\n".join([heading + "format_version = 1\n", *tables])


def _populations(block: Block) -> list[Population]:
    found: dict[str, Population] = {}
    for _, _, code, name, male, female, youngest, oldest, *_ in block.rows:
        low, high = youngest.number(120), oldest.number(999)
        if low is None or high is None or low > high:
            raise InputError(f"{(youngest if low is None else oldest).place}: give the youngest age, then the oldest.")
        sex = "both" if male.flag() == female.flag() else "male" if male.flag() else "female"
        population = Population(code.text, name.text or code.text, sex, round(low), round(high), False, False)
        check_name(population, found, code.place)
        found[population.key] = population
    if not 1 <= len(found) <= MOST_POPULATIONS:
        raise InputError(f"{block.title.place}: there are {len(found)} populations. Give 1 to {MOST_POPULATIONS}.")
    return list(found.values())


def _at(points: Points, year: float) -> float:
    return float(np.interp(year, list(points), list(points.values())))


def _sd(value: float, low: float | None, high: float | None, count: bool) -> float:
    if not (low and high and low <= value <= high and low < high and (count or high < 1)):
        return _UNSTATED_SD
    ratio = high / low if count else high / (1 - high) * (1 - low) / low
    return math.hypot(math.log(ratio) / 3.92, _DISCREPANCY)


def _observation(source: str, year: float, who: Population | None, value: float, sd: float) -> tuple:
    stratum = (who.sex, who.age_min, who.age_max, who.code) if who else ("both", 0, None, None)
    figures = (None, value, sd * value) if source not in SHARES else (value, None, sd * value * (1 - value))
    return (source, year, *stratum, *figures)
