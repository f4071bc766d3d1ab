"""Spectrum's layout of CSV, in tagged sections, as in the `.DP` and `.PJN` members of a PJNZ."""

import contextlib
import csv
import io
import math
import re
from collections.abc import Mapping, Sequence
from itertools import islice
from typing import NamedTuple

from hivjax.errors import InputError

FIRST_VALUE = 3  # the column at which every row's numbers begin
_MOST_SECTION_ROWS = 2000
_MISSING = -9999
# The first gives back the very bytes of UTF-8 and of any code page, in all of which tags and figures are ASCII.
_CODECS = ("latin-1", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be")
_CELL = r'(?:"[^"]*")*(?:[^,\r\n"][^,\r\n]*)?'
_ROW = re.compile(rf"({_CELL}(?:,{_CELL})*)(?:\r\n|\r|\n)")


class Section(NamedTuple):
    place: str
    rows: list[list[str]]  # row 0 is the tag's

    def text(self, row: int, column: int) -> str:
        return self.rows[row][column].strip() if row < len(self.rows) and column < len(self.rows[row]) else ""

    def number(self, row: int, column: int = FIRST_VALUE) -> float:
        try:
            value = float(self.text(row, column).replace(",", "."))  # a French Spectrum writes decimal commas
        except ValueError:
            value = math.nan
        if not abs(value) < 1e12:
            raise InputError(
                f"{self.place}: row {row} below the tag has '{self.text(row, column)[:60]}' in column {column + 1}, "
                "where a number belongs. Save the file again from Spectrum."
            )
        return value

    def numbers(self) -> list[float]:
        """Every figure in the section that is not marked as missing, wherever it stands."""
        cells = (cell.strip().replace(",", ".") for row in self.rows[2:] for cell in row[FIRST_VALUE:])
        figures = (float(cell) for cell in cells if re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", cell))
        return [figure for figure in figures if figure != _MISSING]

    def by_year(self, row: int, years: range) -> dict[int, float]:
        return {year: self.number(row, FIRST_VALUE + index) for index, year in enumerate(years)}


class Projection:
    """A file of tagged sections, each of which runs from `<Tag>` to `<End>`."""

    def __init__(self, place: str, text: str) -> None:
        self.place, self._text = place, "\n" + text
        if cause := _sign_of_a_spreadsheet(self._text):
            raise InputError(f"{place}: {cause}, as if a spreadsheet had saved it. Save the file again from Spectrum.")

    def find(self, tag: str) -> Section | None:
        """The first section with this tag, or None. `tag` is a regular expression for the whole of the tag."""
        match = re.search(f'\n"?(<{tag}>)', self._text)
        if match is None:
            return None
        end = self._text.find("<End>", match.end())
        body = self._text[match.start() + 1 : end if end > 0 else None][:5_000_000]
        try:
            rows = list(islice(csv.reader(io.StringIO(body)), _MOST_SECTION_ROWS))
        except csv.Error as error:
            raise InputError(f"{self.place}, {match[1]}: it is damaged. Save the file again from Spectrum.") from error
        return Section(f"{self.place}, {match[1]}", rows)

    def section(self, tag: str) -> Section:
        if (found := self.find(tag)) is None:
            raise InputError(
                f"{self.place}: there is no section <{tag}>. Save the file again in Spectrum 5.6 or later."
            )
        return found

    def years(self) -> range:
        first, final = (round(self.section(f"{end}Year MV2").number(2)) for end in ("First", "Final"))
        if not 1900 <= first <= final <= 2200:
            raise InputError(f"{self.place}: its years run from {first} to {final}. Save the file again from Spectrum.")
        return range(first, final + 1)


def rewritten(place: str, content: bytes, row: int, figures: Mapping[str, Sequence[str]]) -> bytes:
    """The bytes of a file of tagged sections, with other figures in that row of some sections, and no other change.

    `figures` are by tag, as for `Projection.find`. They have decimal points, and are given the file's own mark.
    """
    for codec in _CODECS:
        with contextlib.suppress(UnicodeError):
            if "<End>" in (text := content.decode(codec)):
                break
    else:
        raise InputError(f"{place}: its text is damaged. Save the file again from Spectrum.")
    commas, points = (len(re.findall(x, text)) for x in (r',"-?\d+,\d+"', r',"?-?\d+\.\d+'))
    for tag, cells in figures.items():
        start, end = _span_of_row(place, text, tag, row)
        cells = [cell.replace(".", ",") for cell in cells] if commas > points else cells
        text = text[:start] + _with_cells(text[start:end], cells) + text[end:]
    return text.encode(codec)


def _span_of_row(place: str, text: str, tag: str, row: int) -> tuple[int, int]:
    """Where a row of the first section with this tag begins and ends, without its line end."""
    start = re.search(f'(?:^(?:\ufeff|\xef\xbb\xbf)?|[\r\n])("?<{tag}>)', text)
    line = start and _ROW.match(text, start.start(1))
    for _ in range(row):
        line = line and "<End>" not in line[0] and _ROW.match(text, line.end())
    if not line or "<End>" in line[0]:
        raise InputError(f"{place}: the section <{tag}> has no row {row}. Save the file again from Spectrum.")
    return line.span(1)


def _with_cells(line: str, figures: Sequence[str]) -> str:
    """A row with these figures from its first value on. One that is too short is lengthened; the rest is kept."""
    cells = re.findall(f"({_CELL}),", line + ",")
    cells += [""] * (FIRST_VALUE + len(figures) - len(cells))
    quotes_all = all(cell.startswith('"') for cell in cells[:FIRST_VALUE])
    for column, figure in enumerate(figures, start=FIRST_VALUE):
        cells[column] = f'"{figure}"' if quotes_all or "," in figure else figure
    return ",".join(cells)


def _sign_of_a_spreadsheet(text: str) -> str | None:
    """What shows that a spreadsheet has saved the text, if anything does.

    Spectrum puts commas between cells, and never between thousands, which would be read as decimal commas.
    """
    if re.search(r'\n"?<FirstYear MV2>[^,]*[;\t]\d{4}\b', text):
        return "its cells are not separated by commas"
    grouped = re.search(r'"([1-9]\d{0,2},\d{3})"', text)
    if grouped and re.search(r",\d+\.\d+,", text) and not re.search(r'"(?:0,\d+|\d+,(?:\d\d?|\d{4,}))"', text):
        return f"it has decimal points, and yet a comma in '{grouped[1]}'"
    return None
