"""The DHS Program's surveys: indicator tables with the columns of its API, and exports from its STATcompiler."""

import itertools
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from hivjax.errors import InputError
from hivjax.inputs.formats.figures import split_bounds
from hivjax.inputs.formats.headings import stacked, text_at
from hivjax.inputs.formats.layout import (
    Converted,
    Layout,
    Reading,
    dated_apart,
    given_twice,
    interval,
    of_other_countries,
    without_interval,
)
from hivjax.inputs.names import of_country
from hivjax.inputs.options import DataOptions
from hivjax.inputs.reading.comments import is_figure
from hivjax.inputs.reading.notes import counted, left_out, listed, tallied
from hivjax.inputs.reading.table import Header, Row, rows_under
from hivjax.inputs.reading.text import Source
from hivjax.inputs.tidy.columns import Entry
from hivjax.inputs.tidy.prevalence_rows import age_group
from hivjax.inputs.tidy.units import proportion
from hivjax.inputs.tidy.years import of_fieldwork, survey_year
from hivjax.inputs.words.labels import Ages, label

_CODE = re.compile(r"HA_HIV([PY])_([WMB])_HIV")
_SEXES = {"W": "female", "M": "male", "B": "both"}
_USUAL_AGES, _YOUNG = (15, 49), (15, 24)
_SPAN = r"\d{4}(?: ?[-–—/] ?(?:\d{4}|\d\d))?"
_TESTED = re.compile(r"number of (.*?) (?:interviewed and )?tested(?: for hiv)? \(unweighted\)(.*)", re.I)


class _Measure(NamedTuple):
    part: str  # the column of the tidy table that it fills: "prevalence", "lower", "upper" or "n"
    sex: str
    ages: Ages | None  # None unless the indicator itself says


class _Record(NamedTuple):
    row: Row
    country: tuple[str, str]
    survey: str
    dates: tuple[str, str, str, str]  # its year or span; the one year of the API; fieldwork's start and end
    indicator: str
    measure: _Measure | None
    category: str  # of the breakdown, such as Region
    group: str
    texts: dict[str, str]  # the value; and, by their tidy names, any bounds and number tested beside it


def _measure(indicator: str) -> _Measure | None:
    tested = _TESTED.fullmatch(indicator)
    found = label(f"HIV prevalence {tested[1]} {tested[2]}".replace("respondents", "") if tested else indicator)
    if found.measure != "prevalence" or not found.names_hiv or found.unknown or len(found.ages) > 1:
        return None
    if found.unit == "number" or (found.age_word not in (None, "adults", "young people") and not found.ages):
        return None
    ages = found.ages[0] if found.ages else _YOUNG if found.age_word == "young people" else None
    return _Measure("n" if tested else found.bound or "prevalence", found.sex or "both", ages)


def _long(source: Source, header: Header) -> Iterator[_Record]:
    """The records of the API's table, or of STATcompiler's database format. Each has a row for each figure."""

    def cell(row: Row, *keys: str) -> str:
        return text_at(row, header.find(*keys))

    is_coded = header.has("indicatorid")
    for row in rows_under(source, header):
        name, code, year = cell(row, "indicator"), cell(row, "indicatorid"), cell(row, "surveyyear")
        if not (code if is_coded else name and year) and not is_figure(cell(row, "value")):  # a footnote
            continue
        measure = None if is_coded else _measure(name)
        if match := _CODE.fullmatch(code.upper()):
            measure = _Measure("prevalence", _SEXES[match[2]], _YOUNG if match[1] == "Y" else None)
        category, group = cell(row, "characteristiccategory"), cell(row, "characteristiclabel")
        if by := re.sub(r"^(NA|-)$", "", cell(row, "byvariablelabel", "byvariable")):
            category, group = f"{category or group} and {by}".removeprefix(" and "), "?"
        survey = cell(row, "surveyid", "surveyname") or year
        span = cell(row, "surveyyearlabel", "surveyname")
        parts = {"value": "value", "lower": "cilow", "upper": "cihigh", "n": "denominatorunweighted"}
        yield _Record(
            row=row,
            country=(cell(row, "countryname", "country"), cell(row, "iso3", "countrycode")),
            survey=survey,
            dates=(span, year, cell(row, "fieldworkstart"), cell(row, "fieldworkend")),
            indicator=name or code,
            measure=measure,
            category=category,
            group=group,
            texts={part: cell(row, key) for part, key in parts.items()},
        )


def _wide(source: Source, header: Header) -> Iterator[_Record]:
    """The records of STATcompiler's tables.

    These have a row for each survey, with the breakdowns down the side or across the top.
    """
    keys = ("country", "survey", "characteristic", "fieldworkstart", "fieldworkend")
    country, survey, side, start, end = left = [header.find(key) for key in keys]
    first = next(position for position in itertools.count(min(country or 0, survey or 0)) if position not in left)
    columns = {i: x for i, x in enumerate(stacked(header, first)[1]) if i >= first and x and i not in left}
    for row in rows_under(source, header):
        if not any(re.match(r"\d", text_at(row, position)) for position in (survey, *columns)):  # the definitions below
            continue
        for position, (name, *across) in columns.items():
            ends = [text for text in across if label(text).bound and not label(text).unknown and ":" not in text]
            ends = [text for text in ends if re.search("bound|ci|limit", text, re.I)]
            name = " ".join([name, *ends])
            breakdowns = [" : ".join(x for x in across if x not in ends), text_at(row, side)]
            breakdowns = [text for text in breakdowns if text and text.lower() != "total"] or [max(breakdowns)]
            category, _, group = (text.strip() for text in breakdowns[0].rpartition(":"))
            if len(breakdowns) > 1:
                category, group = " and ".join(breakdowns), "?"
            yield _Record(
                row=row,
                country=(text_at(row, country), ""),
                survey=text_at(row, survey),
                dates=(text_at(row, survey), "", text_at(row, start), text_at(row, end)),
                indicator=name,
                measure=_measure(name),
                category=category or _category(group),
                group=group,
                texts={"value": text_at(row, position)},
            )


def _category(group: str) -> str:
    """The category of breakdown, such as Residence, of a group that is given without one."""
    return "Residence" if group.lower() in ("urban", "rural") else "Age" if age_group(group) else group


def _convert(records: Sequence[_Record], source: Source, options: DataOptions) -> Converted:
    in_all = _with_values(records)
    records = of_country(records, lambda record: record.country, options.country, source.path)
    wanted = [(record, record.measure) for record in records if record.measure]
    dates = {record.survey: _date(record) for record, _ in wanted if re.search(r"\d", record.texts["value"])}
    years, moved = dated_apart({survey: year for survey, (year, _) in dates.items()})
    notes = [f"the figures are for {name}" for name in {records[0].country[0]} if name]
    notes += of_other_countries(in_all - _with_values(records), options)
    notes += ["values are percentages", *dict.fromkeys(how for _, how in dates.values()), *moved]

    found: dict[tuple[object, ...], dict[str, str]] = {}
    values, breakdowns, blank, assumed = [], [], [], False
    for record, measure in wanted:
        if (group := _group(record, measure)) is None:
            if measure.part == "prevalence":
                breakdowns.append(record.category or record.group)
            continue
        ages, region = group
        key = record.survey, measure.sex, ages or _USUAL_AGES, region
        if measure.part == "prevalence":
            values.append((key, record))
            assumed |= ages is None
        else:
            found.setdefault(key, {})[measure.part] = record.texts["value"]

    entries: dict[tuple[object, ...], Entry] = {}
    dropped = []
    for key, record in values:
        if (figures := _figures(record, found.get(key, {}))) is None:
            blank.append(record.row.position)
            continue
        has_bounds = split_bounds(record.texts["value"]) or any(
            is_figure(texts.get(end, "")) for texts in (record.texts, found.get(key, {})) for end in ("lower", "upper")
        )
        if has_bounds and "lower" not in figures:
            dropped.append(record.row.position)
        survey, sex, (age_min, age_max), region = key
        # The same figure can stand under two headings, such as "Total" and "15-24".
        entries[*key, figures["prevalence"]] = {
            **{"source": "survey", "year": years[survey], "sex": sex, "age_min": age_min, "age_max": age_max},
            **{**figures, "region": region, "read_from": f"row {record.row.position}"},
        }
    if assumed:
        notes.append("ages 15-49 are assumed where the file states none, as in the DHS Program's reports")
    if any(entry.get("se") for entry in entries.values()):
        notes.append("the DHS Program's intervals are two standard errors either side, so se is a quarter of the width")
    notes += left_out(blank, "the value is blank", "of the DHS file")
    others = [f"'{record.indicator[:90]}'" for record in records if not record.measure]
    note = f"the figures of {counted(len(set(others)), 'other indicator')} are passed over: {listed(others, 3)}"
    notes += tallied(len(others), "they are of other indicators", note)
    note = f"{counted(len(breakdowns), 'row')} by {listed(breakdowns)} are passed over"
    notes += tallied(len(breakdowns), f"they are by {listed(breakdowns)}", note)
    notes += given_twice(len(values) - len(blank) - len(entries))
    notes += without_interval(dropped)
    if any(breakdown.lower() == "total" for breakdown in breakdowns):
        notes.append("a plain Total of men or of both sexes may reach age 54 or 59: if it does not, write Total 15-49")
    return list(entries.values()), notes


def _with_values(records: Sequence[_Record]) -> int:
    return sum(bool(re.search(r"\d", record.texts["value"])) for record in records)


def _figures(record: _Record, elsewhere: dict[str, str]) -> Entry | None:
    texts = elsewhere | {part: text for part, text in record.texts.items() if text}
    if parts := split_bounds(texts.get("value", "")):
        texts |= dict(zip(("value", "lower", "upper"), parts, strict=True))
    # Brackets mark a figure from 25 to 49 people, and an asterisk stands for one from fewer.
    row = record.row._replace(cells={part: text.strip("()*") for part, text in texts.items()})
    if (value := proportion(row, "value", in_percent=True)) is None:
        return None
    if row.text("lower").startswith("-") and not row.is_blank("lower"):  # two standard errors can reach below zero
        row = row._replace(cells={**row.cells, "lower": "0"})
    lower, upper = (proportion(row, end, in_percent=True) for end in ("lower", "upper"))
    figures = {"prevalence": value, "n": row.optional("n", count=True) or None, **interval(value, lower, upper)}
    if "lower" in figures and lower is not None and upper is not None and value > 0:
        # Each of the three is rounded to a tenth of a point. An interval that is further off centre was made otherwise.
        if lower == 0 and upper >= 2 * value:
            figures["se"] = (upper - value) / 2
        elif abs(upper + lower - 2 * value) < 0.00201:
            figures["se"] = (upper - lower) / 4
    return figures


def _date(record: _Record) -> tuple[float, str]:
    """The date of a record's survey, and a note on how it was found."""
    span, year, start, end = record.dates
    if (middle := of_fieldwork(start, end)) is not None:
        return middle, "a survey is dated at the middle of its fieldwork"
    # A spreadsheet turns the label 2001-02 into a day, so only a label that agrees with the year is believed.
    named = re.search(rf"(?<![\d/-]){_SPAN}(?![\d/-])", span)
    text = named[0] if named and (not year.isdecimal() or 0 <= int(year) - int(named[0][:4]) <= 5) else year or span
    try:
        date = survey_year(record.row, text)
    except InputError:
        if not year:
            raise
        date = survey_year(record.row, year)
    if not date.is_integer():
        return date, "a survey of two years, such as 2013-14, is assumed to be at the turn of the year"
    doubt = f" (its label, such as '{span}', is not understood)" if span and not named else ""
    if start or end:
        doubt += " (the dates of its fieldwork are not understood: write them as 2013-08-21)"
    return date, f"a survey of one year is assumed to be at its middle{doubt}"


def _group(record: _Record, measure: _Measure) -> tuple[Ages | None, str] | None:
    """The ages, if they are stated, and the region; None for a breakdown such as wealth."""
    category, group = record.category.lower(), record.group
    if group == "?":
        return None
    if category in ("region", "residence"):
        return measure.ages, group.lstrip(". ")  # dots mark a region within a region
    if re.fullmatch(r"age(?! at| of| diff)\b.*", category) and "first" not in category:
        return (band, "") if (band := age_group(group)) else None
    if (category or group.lower() or "total").startswith("total"):
        if band := age_group(group.lower().removeprefix("total")) or age_group(category.removeprefix("total")):
            return measure.ages if measure.ages and band == _USUAL_AGES else band, ""
        # Men are often surveyed to 54 or 59, so where the file labels ages, their plain "Total" is not 15-49.
        return None if category and measure.sex != "female" and not measure.ages else (measure.ages, "")
    return None


def _read(source: Source, header: Header) -> Reading:
    records = list((_long if header.has("value") else _wide)(source, header))
    others = listed((f"'{record.indicator[:90]}'" for record in records if not record.measure), 3)
    has_prevalence = any(record.measure and record.measure.part == "prevalence" for record in records)
    kinds = ("prevalence",) if has_prevalence else ()
    return Reading(
        kinds,
        lambda kind, options: _convert(records, source, options),
        refusals=lambda kind: (
            f"it has {others or 'no indicator'}, and no HIV prevalence in the general population" if not kinds else ""
        ),
    )


API = Layout("a DHS indicator table", lambda header: header.has("indicatorid", "surveyyear", "value"), _read)
STATCOMPILER = Layout(
    "an export from STATcompiler",
    lambda header: (
        header.has("survey year", "indicator", "value")
        or (header.has("country", "survey") and header.find("value", "year", "sex", "prevalence") is None)
    ),
    _read,
)
