"""Downloads with a row for each country and the years across: AIDSinfo's, the World Bank's, and WHO's cross-tables.

With several indicators, either each has its row, or the years and the indicators stand in two rows of headings.
"""

import re
from collections.abc import Iterator

from hivjax.inputs.formats.estimates import layout
from hivjax.inputs.formats.figures import Cell, Download, Portal
from hivjax.inputs.formats.headings import Dimensions, has_figures, refuse_second_title, stacked, text_at
from hivjax.inputs.formats.margins import misfitting_scale
from hivjax.inputs.reading.table import Header, Row, rows_under
from hivjax.inputs.reading.text import Source
from hivjax.inputs.words import vocabulary as words
from hivjax.inputs.words.labels import label

_YEAR = re.compile(r"(?:x|yr)?((?:19[5-9]|20\d)\d)(?:\.0| ?\[yr\d{4}\])?(?:[ _-]+\(?([a-z ]+)\)?)?", re.I | re.ASCII)
_AREAS = ("country", "countryname", "countriesterritoriesandareas", "region")
_INDICATORS = ("indicatorname", "seriesname")
_CODES = {  # the World Bank's, which are the same in every language
    "SH.DYN.AIDS.ZS": "Prevalence of HIV, total (% of population ages 15-49)",
    "SH.HIV.1524.FE.ZS": "Prevalence of HIV, female (% ages 15-24)",
    "SH.HIV.1524.MA.ZS": "Prevalence of HIV, male (% ages 15-24)",
    "SH.HIV.ARTC.ZS": "Antiretroviral therapy coverage (% of people living with HIV)",
    "SH.DYN.AIDS": "Adults (ages 15+) living with HIV",
    "SH.HIV.TOTL": "Adults (ages 15+) and children (ages 0-14) living with HIV",
    "SH.HIV.0014": "Children (ages 0-14) living with HIV",
}


def _first_year(header: Header) -> int | None:
    """The column in which the years begin: in the header, or in a line of headings above it."""
    for line in (header.cells, *reversed(header.above)):
        first = next((i for i, cell in enumerate(line) if _YEAR.fullmatch(cell)), None)
        if first is not None and (line is header.cells or (first > 0 and not any(line[:first]))):
            return first
    return None


def _recognises(header: Header) -> bool:
    area = header.find(*_AREAS)
    if area is None or _first_year(header) is None:
        return False
    others = [cell for cell in header.cells if cell and not _YEAR.fullmatch(cell)]
    if len(others) in (1, sum(map(bool, header.cells))) or header.find(*_INDICATORS) is not None:
        return True
    # A row of data can hold the word Country and a year too; but it has other numbers, or a header above it.
    has_numbers = any(re.fullmatch(r"[\d\W]+", cell) for cell in others)
    widths = (sum(map(bool, line)) for line in header.above if any(line[: area + 1]))
    return not has_numbers and max(widths, default=0) < sum(map(bool, header.cells))


def _download(source: Source, header: Header) -> Download:
    titles, headings = stacked(header, _first_year(header) or 0)
    columns: dict[int, tuple[str, tuple[str, ...]]] = {}
    footnotes = []
    for position, texts in enumerate(headings):
        if year := next(filter(None, map(_YEAR.fullmatch, texts)), None):
            labels = (*(text for text in texts if text != year[0]), *filter(None, [year[2]]))
            if re.search("footnote", " ".join(labels), re.I):
                footnotes.append(position)
            else:
                columns[position] = year[1], labels
    area, code, indicator = header.find(*_AREAS), header.find("countrycode", "code", "iso3"), header.find(*_INDICATORS)
    indicator_code = header.find("indicatorcode", "seriescode")
    dimensions = Dimensions(header, {area, code, indicator, *columns, *footnotes})

    def cells() -> Iterator[Cell]:
        lone: list[Row] = []
        for row in rows_under(source, header):
            if not has_figures(row, list(columns)):
                if sum(map(bool, row.cells.values())) == 1:
                    lone.append(row)
                if _is_remark(row, indicator):
                    continue
            else:
                refuse_second_title(lone)
            name = _in_english(text_at(row, indicator), text_at(row, indicator_code))
            beside = (*filter(None, [name]), *dimensions.of(row))
            place = text_at(row, area), text_at(row, code)
            for position, (year, labels) in columns.items():
                yield Cell(place, year, beside + labels, row, str(position), (text_at(row, position), "", ""))

    return Download(titles, cells(), dimensions.notes)


def _in_english(name: str, code: str) -> str:
    """An indicator's name, or the English one for its World Bank code.

    A name that is understood prevails over the code, as does one that has been changed to say something else.
    """
    found = label(name)
    is_changed = found.mentions(words.KEY_POPULATIONS, words.MOTHERS, words.PARTS_OF_A_COUNTRY) or misfitting_scale(
        name, "art"
    )
    return _CODES.get(code.upper(), name) if (found.unknown or not found.measure) and not is_changed else name


def _is_remark(row: Row, indicator: int | None) -> bool:
    """Whether a row without figures is a remark, as opposed to a country that has no data."""
    filled = [cell for cell in row.cells.values() if cell]
    return len(filled) == 1 and (indicator is not None or label(filled[0]).country is None or ":" in filled[0])


WORLD_BANK = layout(
    "a World Bank download", lambda header: header.find(*_INDICATORS) is not None and _recognises(header), _download
)
AIDSINFO = layout("an AIDSinfo download", _recognises, _download, Portal(all_of_hiv=True, labels_are_whole=False))
