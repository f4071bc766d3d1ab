"""Downloads with a row for each year and a column for each indicator: from UNAIDS, and Our World in Data."""

import re
from collections.abc import Iterator, Mapping, Sequence

from hivjax.errors import InputError
from hivjax.inputs.formats.estimates import layout
from hivjax.inputs.formats.figures import Cell, Download, Portal
from hivjax.inputs.formats.headings import Dimensions, has_figures, refuse_second_title, stacked, text_at
from hivjax.inputs.reading.comments import is_figure
from hivjax.inputs.reading.table import Header, Row, rows_under, titles_of
from hivjax.inputs.reading.text import Source
from hivjax.inputs.words.labels import label

_UNAIDS_LEFT = ("", "year", "years", "code", "iso", "iso3", "isocode", "countrycode", "country", "area", "region")


def _cells(
    rows: Sequence[Row],
    columns: Mapping[int, tuple[str, ...]],
    year: int | None,
    area: int | None = None,
    code: int | None = None,
    dimensions: Dimensions | None = None,
) -> Iterator[Cell]:
    lone: list[Row] = []
    for row in rows:
        if not has_figures(row, list(columns)) and sum(map(bool, row.cells.values())) == 1:
            lone.append(row)
            continue
        refuse_second_title(lone)
        place, beside = (text_at(row, area), text_at(row, code)), dimensions.of(row) if dimensions else ()
        if area is None or any(place):  # footnotes have none
            for position, labels in columns.items():
                texts = text_at(row, position), "", ""
                yield Cell(place, text_at(row, year), beside + labels, row, str(position), texts)
        elif is_figure(text_at(row, year)) and any(is_figure(text_at(row, position)) for position in columns):
            raise InputError(f"{row.place}: it has figures, but no country. Fill that in, or remove the row.")


def _first_indicator(header: Header) -> int:
    """The column of the first indicator in UNAIDS's workbook.

    The year, the code and the country come before it, mostly without headings.
    """
    return next((i for i, key in enumerate(header.keys) if key not in _UNAIDS_LEFT), 0)


def _is_unaids(header: Header) -> bool:
    first = _first_indicator(header)
    if first < 3 or not any(re.search("(low|high)(estimate)?$|(lower|upper)(estimate)?$", key) for key in header.keys):
        return False
    is_unheaded = not any(header.cells[:first]) or header.keys[first - 3] == "year"
    return is_unheaded and any(label(text).measure for texts in stacked(header, first)[1] for text in texts)


def _unaids(source: Source, header: Header) -> Download:
    first = _first_indicator(header)
    titles, headings = stacked(header, first)
    columns = {position: texts for position, texts in enumerate(headings) if position >= first and texts}
    area, code = header.find("country", "area") or first - 1, header.find("code", "iso3", "countrycode") or first - 2
    return Download(titles, _cells(rows_under(source, header), columns, first - 3, area, code))


def _owid(source: Source, header: Header) -> Download:
    year, area, code = (header.find(key) for key in ("year", "entity", "code"))
    named = {i: (text,) for i, text in enumerate(header.cells) if text and i not in (year, area, code)}
    beside = {i for i in named if header.keys[i] in ("sex", "gender", "age", "agegroup", "subgroup", "unit")}
    columns = {position: labels for position, labels in named.items() if position not in beside}
    dimensions = Dimensions(header, set(range(len(header.cells))) - beside)
    return Download(titles_of(header.above), _cells(rows_under(source, header), columns, year, area, code, dimensions))


def _one_country(source: Source, header: Header) -> Download:
    """The figures of AIDSinfo's download for one country.

    Each column of values is followed by its Lower Estimate and Upper Estimate.
    """
    year, area, columns = header.find("year"), header.find("country"), {}
    bounds = [position for position, key in enumerate(header.keys) if key in ("lowerestimate", "upperestimate")]
    rest = [position for position, text in enumerate(header.cells) if text and position not in (year, area, *bounds)]
    for position in bounds if rest else ():
        value = max((each for each in rest if each < position), default=rest[0])
        columns |= {value: (header.cells[value],), position: (header.cells[value], header.cells[position])}
    for position in rest:
        if label(header.cells[position]).measure or "estimate" in header.keys[position]:
            columns[position] = (header.cells[position],)
    columns = dict(sorted(columns.items()))
    dimensions = Dimensions(header, {year, area, *columns})
    cells = _cells(rows_under(source, header), columns, year, area, None, dimensions)
    return Download(titles_of(header.above), cells, dimensions.notes)


UNAIDS = layout("UNAIDS's workbook of estimates", _is_unaids, _unaids, Portal(all_of_hiv=True))
OUR_WORLD_IN_DATA = layout("a download from Our World in Data", lambda header: header.has("entity", "year"), _owid)
AIDSINFO = layout(
    "an AIDSinfo download",
    lambda header: header.has("year", "lower estimate", "upper estimate"),
    _one_country,
    Portal(all_of_hiv=True, labels_are_whole=False),
)
