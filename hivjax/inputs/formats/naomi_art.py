"""Naomi's table of people on ART, by area, age and quarter, added up to the adults of the whole."""

import re
from collections import defaultdict
from collections.abc import Sequence

from hivjax.errors import InputError
from hivjax.inputs.formats.layout import Converted, Layout, Reading
from hivjax.inputs.formats.naomi import ages_of, area_names, rows_of_country
from hivjax.inputs.options import DataOptions
from hivjax.inputs.reading.notes import counted, left_out, listed
from hivjax.inputs.reading.table import Header, Row, read_table
from hivjax.inputs.reading.text import Source, plain
from hivjax.inputs.tidy.columns import Entry
from hivjax.inputs.tidy.prevalence_rows import SEX_SPELLINGS
from hivjax.inputs.tidy.years import read_year
from hivjax.surveillance import people_in

_REQUIRED = ("area_id", "age_group", "art_current")
_READ = (*_REQUIRED, "area_name", "sex", "year", "calendar_quarter")
_ADULTS = people_in("both", 15, None)


def _recognises(header: Header) -> bool:
    return header.has(*_REQUIRED) and header.find("calendarquarter", "year") is not None


def _convert(source: Source, options: DataOptions) -> Converted:
    table = read_table(source, _REQUIRED)
    rows, notes = rows_of_country(table.rows, source, options)
    if unused := [f"'{heading[:60]}'" for name, heading in table.labels.items() if name not in _READ]:
        notes.append(f"these columns are not used: {listed(unused)}")
    notes += left_out((row.position for row in rows if not _people(row) <= _ADULTS), "they include children")
    adults = [row for row in rows if _people(row) <= _ADULTS]
    rows, region = _of_one_level(adults, source, options)
    others = {row.position for row in adults} - {row.position for row in rows}
    notes += left_out(others, f"the figures of {region or 'the whole country'} are given in rows of their own")

    areas = {row.text("area_id") for row in rows}
    by_date: defaultdict[float, list[Row]] = defaultdict(list)
    for row in rows:
        by_date[_year(row)].append(row)
    entries: list[Entry] = []
    incomplete: list[int] = []
    for year, dated in by_date.items():
        totals = [_adults_on_art([row for row in dated if row.text("area_id") == area]) for area in areas]
        if None in totals:
            incomplete += [row.position for row in dated]
        else:
            on_art = sum(filter(None, totals))
            entries.append({"year": year, "on_art": on_art, "region": region, "read_from": f"row {dated[0].position}"})
    notes += left_out(incomplete, "some areas, sexes or ages have no figure at that date: write 0 if nobody was on ART")
    notes.append(
        f"on_art is the adults of {region or counted(len(areas), 'area')} at the end of each quarter, so the "
        "population that it is divided by must be of the same area"
    )
    return entries, notes + table.assumptions()


def _of_one_level(rows: Sequence[Row], source: Source, options: DataOptions) -> tuple[list[Row], str]:
    """The rows of areas that do not overlap, and their name if they are the region asked for.

    An id, such as MWI_4_27, has the area's level in the middle.
    """
    names = area_names(rows)
    if options.region and (own := [x for x in rows if plain(names[x.text("area_id")]) == plain(options.region)]):
        return own, options.region
    if national := [row for row in rows if "_" not in row.text("area_id")]:
        return national, ""
    levels = {row.text("area_id").split("_")[1] for row in rows if row.text("area_id").count("_") > 1}
    if len(levels) > 1:
        raise InputError(
            f"{source.path}: its areas are of the levels {listed(sorted(levels))}, so their sum may count people "
            "twice. Keep the rows of one level."
        )
    return list(rows), ""


def _adults_on_art(rows: Sequence[Row]) -> float | None:
    """The number of adults on ART in one area at one date. None unless the rows cover all adults."""
    covered: set[tuple[str, int]] = set()
    total = 0.0
    for row in rows:
        if (count := row.optional("art_current", count=True)) is None:
            continue
        if count < 0 or row.text("art_current").endswith("%"):
            raise InputError(f"{row.place}: art_current is {row.text('art_current')}. Give a number of people.")
        if covered & _people(row):
            raise InputError(f"{row.place}: another row of that area and date counts some of its people. Remove one.")
        covered |= _people(row)
        total += count
    return total if covered == _ADULTS else None


def _people(row: Row) -> frozenset[tuple[str, int]]:
    return people_in(row.choice("sex", SEX_SPELLINGS) if "sex" in row.cells else "both", *ages_of(row))


def _year(row: Row) -> float:
    """A row's date, which is the end of its quarter. A whole year means the end of that year."""
    text = row.text("calendar_quarter")
    if row.is_blank("calendar_quarter"):
        return read_year(row)
    quarter = re.fullmatch(r"CY(\d{4})Q([1-4])", text.upper())
    if quarter is None:
        raise InputError(f"{row.place}: calendar_quarter is '{text[:60]}'. Write it as in CY2020Q4.")
    if not row.is_blank("year") and read_year(row) != int(quarter[1]):
        raise InputError(f"{row.place}: calendar_quarter is {text}, but year is {row.text('year')}. Correct one.")
    return int(quarter[1]) + int(quarter[2]) % 4 / 4


ART = Layout(
    "Naomi's table of ART",
    _recognises,
    lambda source, _: Reading(("art",), lambda kind, options: _convert(source, options)),
)
