"""From a download's figures to tidy rows: estimates of prevalence, and adults on ART."""

import functools
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from hivjax.errors import InputError
from hivjax.inputs.formats.figures import CURE, Download, Figure, Figures, Portal
from hivjax.inputs.formats.indicators import Indicator
from hivjax.inputs.formats.layout import Converted, Layout, Reading, interval, without_interval
from hivjax.inputs.options import DataOptions
from hivjax.inputs.reading.notes import listed, spans, tallied
from hivjax.inputs.reading.table import Header
from hivjax.inputs.reading.text import Source
from hivjax.inputs.tidy.columns import Entry
from hivjax.inputs.tidy.units import from_percent
from hivjax.inputs.words.labels import ADULTS, ALL_AGES, CHILDREN, Ages

_OF_ART = ("art", "on_art", "coverage")


def layout(
    name: str,
    recognises: Callable[[Header], bool],
    download: Callable[[Source, Header], Download],
    portal: Portal = Portal(),  # noqa: B008
) -> Layout:
    def read(source: Source, header: Header) -> Reading:
        figures = Figures(source, download(source, header), portal)
        held = figures.measures
        kinds = ["prevalence"] if "prevalence" in held else []
        if held == {"plhiv"} or held & set(_OF_ART):  # people living with HIV serve to turn coverage into numbers
            kinds.append("art")

        def convert(kind: str, options: DataOptions) -> Converted:
            chosen, notes = figures.chosen(kind, (*_OF_ART, "plhiv") if kind == "art" else (kind,), options)
            entries, more = _prevalence(chosen) if kind == "prevalence" else _art(chosen, source.path)
            return entries, notes + more + (_unused_for_art(chosen) if kind == "art" else [])

        infected = functools.partial(_infected, figures) if "plhiv" in held or figures.is_unnamed else None
        return Reading(tuple(kinds), convert, figures.is_unnamed, figures.refusals, infected)

    return Layout(name, recognises, read)


def _infected(figures: Figures, options: DataOptions) -> tuple[dict[float, float], list[str]]:
    chosen, notes = figures.chosen("plhiv", ("plhiv",), options)
    found = _series(chosen, "plhiv", ALL_AGES) or _series(chosen, "plhiv", ADULTS)
    unused = _others(chosen, found.values(), "they are of other ages, or give only a limit")
    return {year: figure.numbers[0] or 0.0 for year, figure in found.items()}, notes + unused


def _others(figures: Sequence[Figure], used: Iterable[Figure], why: str) -> list[str]:
    keys = {(figure.year, figure.indicator) for figure in used}
    rest = [figure for figure in figures if (figure.year, figure.indicator) not in keys]
    names = listed((f"'{figure.name[:90]}'" for figure in rest if figure.name), 3) or "its indicator"
    note = f"figures of {names} are left out ({len(rest)}, in {spans(figure.year for figure in rest)}), because {why}"
    return tallied(len(rest), why, note)


def _unused_for_art(figures: Sequence[Figure]) -> list[str]:
    """A note on the figures that `_art` does not use.

    It takes the first of these series that the file has, with any other that completes it.
    """
    choices = (
        (("on_art", ADULTS), None),
        (("on_art", ALL_AGES), ("on_art", CHILDREN)),
        (("coverage", ADULTS), ("plhiv", ADULTS)),
        (("coverage", ALL_AGES), ("plhiv", ALL_AGES)),
    )
    for first, second in choices:
        if series := _series(figures, *first):
            completing = [x for year, x in _series(figures, *second).items() if year in series] if second else []
            why = "another series gives the adults on ART better, or they give only a limit"
            return _others(figures, [*series.values(), *completing], why)
    return []


def _series(figures: Sequence[Figure], measure: str, ages: Ages) -> dict[float, Figure]:
    wanted = Indicator(measure, "both", ages)
    return {figure.year: figure for figure in figures if figure.indicator == wanted and figure.numbers[0] is not None}


def _prevalence(figures: Sequence[Figure]) -> Converted:
    entries: list[Entry] = []
    censored, dropped = [], []
    for figure in figures:
        value, lower, upper = (None if number is None else from_percent(number) for number in figure.numbers)
        if value is None:
            censored.append(figure)
            continue
        if (lower, upper) != (None, None) and not interval(value, lower, upper):
            dropped.append(figure.row.position)
        age_min, age_max = figure.indicator.ages
        entries.append(
            {
                **{"source": "estimate", "year": figure.year, "sex": figure.indicator.sex},
                **{"age_min": age_min, "age_max": age_max, "prevalence": value, **interval(value, lower, upper)},
                "read_from": f"row {figure.row.position}",
            }
        )
    limits, years = listed(figure.shown for figure in censored), spans(figure.year for figure in censored)
    note = f"figures given only as {limits} are left out ({len(censored)}, in {years})"
    return entries, tallied(len(censored), f"they are given only as {limits}", note) + without_interval(dropped)


def _art(figures: Sequence[Figure], path: Path) -> Converted:
    adults, everyone, children = (_series(figures, "on_art", ages) for ages in (ADULTS, ALL_AGES, CHILDREN))
    if adults or everyone:
        counts = {year: figure.numbers[0] or 0 for year, figure in (adults or everyone).items()}
        notes = []
        if not adults:
            counts = {
                year: n - (children[year].numbers[0] or 0 if year in children else 0) for year, n in counts.items()
            }
            if both := counts.keys() & children.keys():
                notes.append(f"for {spans(both)}, on_art is people of all ages on ART less children")
            if alone := counts.keys() - children.keys():
                notes.append(f"for {spans(alone)}, on_art includes children, and so overstates the adults on ART")
        elif lost := everyone.keys() - adults.keys():
            notes.append(f"ART in {spans(lost)} is left out, because it is given for all ages only")
        rows = adults or everyone
        return [_art_entry(rows[year], on_art=round(count)) for year, count in counts.items()], notes + _vague(figures)

    for ages in (ADULTS, ALL_AGES):
        if coverage := _series(figures, "coverage", ages):
            infected = _series(figures, "plhiv", ages)
            entries, who = [], "adults" if ages == ADULTS else "people of all ages"
            for year, figure in coverage.items():
                share = from_percent(figure.numbers[0] or 0)
                if not 0 <= share <= 1:
                    raise InputError(f"{figure.row.place}: coverage in {year:g} is {figure.shown}%. Correct it.")
                people = infected[year].numbers[0] if year in infected else None
                entries.append(_art_entry(figure, coverage=share, on_art=round(share * people) if people else None))
            notes = [f"ART coverage, in percent of {who} living with HIV, is {_quoted(coverage)}"]
            if infected:
                notes.append(f"on_art is coverage times the number of {who} living with HIV")
            return entries, notes + _vague(figures)

    if any(figure.indicator.measure in _OF_ART and figure.indicator.ages != CHILDREN for figure in figures):
        return [], _vague(figures)
    if all(figure.indicator.ages == CHILDREN for figure in figures) or any(
        x.indicator.measure in _OF_ART for x in figures
    ):
        name = next((x.name for x in figures if x.indicator.measure in _OF_ART), figures[0].name)
        raise InputError(f"{path}: '{name}' is of children, but ART is needed for all adults. {CURE}")
    if infected := _series(figures, "plhiv", ADULTS) or _series(figures, "plhiv", ALL_AGES):
        year = max(infected)
        raise InputError(
            f"{path}: it holds people living with HIV, {_quoted({year: infected[year]})}, which is neither "
            "prevalence nor a number on ART. Give it as --plhiv FILE (`plhiv` under [data]) beside a file of "
            "ART coverage."
        )
    return [], []


def _art_entry(figure: Figure, **values: float | None) -> Entry:
    return {"year": figure.year, **values, "read_from": f"row {figure.row.position}"}


def _vague(figures: Sequence[Figure]) -> list[str]:
    """A note on ART figures such as "<1" or ">95", which are left out."""
    of_art = [each for each in figures if each.indicator.measure in _OF_ART]
    known = {each.year for each in of_art if each.indicator.ages != CHILDREN and each.numbers[0] is not None}
    years = {each.year for each in of_art} - known
    return [f"ART in {spans(years)} is left out, because only a limit such as <1 or >95 is given"] if years else []


def _quoted(figures: dict[float, Figure]) -> str:
    def quote(year: float, value: float | None, lower: float | None, upper: float | None) -> str:
        bounds = "" if lower is None or upper is None else f" ({lower:.10g} to {upper:.10g})"
        return f"{value:.10g}{bounds} in {year:g}"

    return listed((quote(year, *figure.numbers) for year, figure in figures.items()), most=40)
