"""Rows of a CSV file as people save it: any common separator, title rows, stray spaces, decimal commas."""

import csv
import functools
import io
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from difflib import get_close_matches
from typing import NamedTuple, TypeVar

import clevercsv

from hivjax.errors import InputError, suggest
from hivjax.inputs.reading.comments import Comments, is_error, is_figure
from hivjax.inputs.reading.limits import check_table_size
from hivjax.inputs.reading.notes import left_out, row_numbers
from hivjax.inputs.reading.separators import AMBIGUOUS, GROUPED, Separators
from hivjax.inputs.reading.text import Source
from hivjax.spreadsheet import unguarded

Choice = TypeVar("Choice")

HEADER_WITHIN = 50  # rows
BLANKS = {"", "na", "n/a", "n.a.", "#n/a", "nan", "null", "none", "no data", "-", "–", "—", ".", "..", "...", "…"}
_GROUPED_WITH_DECIMALS = re.compile(r"([1-9]\d{0,2}(?:([ ,.'’])\d{3})+)(?!\2)[.,](\d+)")
_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?", re.IGNORECASE | re.ASCII)
_MILLIONS = re.compile(r"(\d{1,4}(?:[.,]\d+)?) ?(?:m|million)", re.IGNORECASE | re.ASCII)
_SEPARATORS = ",;\t|"
_JUDGED = 2000  # characters of a line, by which its separator is found
_INVISIBLE = re.compile("\x1b\\[[0-9;]*m|[\x00-\x08\x0e-\x1b\x7f\xad\u200b\u200e\u200f\u202a-\u202e\u2060\ufeff]")


class Row(NamedTuple):
    place: str  # the file, and the row as a spreadsheet numbers it
    cells: Mapping[str, str]
    decimal_comma: bool
    position: int = 0  # that row number
    separators: Separators | None = None  # of its table

    def text(self, column: str) -> str:
        return self.cells.get(column, "")

    def is_blank(self, column: str) -> bool:
        return self.text(column).lower() in BLANKS

    def optional(self, column: str, *, count: bool = False) -> float | None:
        """The number in `column`, or None if it is blank. Only a `count` may have thousands separators."""
        return self.parse(self.text(column), column, count=count, column=column)

    def parse(self, text: str, what: str, *, count: bool = False, column: str = "") -> float | None:
        """The number in `text`, a part of a cell, read as `optional` reads it.

        Its `column` shows whether 1.234 is a thousand or one.
        """
        if text.lower() in BLANKS:
            return None
        digits = text.replace("−", "-").removesuffix("%").strip()
        if count and (millions := _MILLIONS.fullmatch(text)):
            digits = millions[1].replace(",", ".") + "e6"
        elif count and self.separators and AMBIGUOUS.fullmatch(text):
            is_decimal = self.separators.is_decimal(text, column, f"{self.place}: {what}")
            digits = re.sub("[.,]", "." if is_decimal else "", text)
        elif count and GROUPED.fullmatch(text):
            digits = re.sub(r"\D", "", text)
        elif count and (parts := _GROUPED_WITH_DECIMALS.fullmatch(text)):
            digits = re.sub(r"\D", "", parts[1]) + "." + parts[3]
        elif self.decimal_comma or not GROUPED.fullmatch(digits):  # among commas, "1,234" could be either
            digits = digits.replace(",", ".")
        if not _NUMBER.fullmatch(digits) or not math.isfinite(float(digits)):
            example = "1280" if count else "0.128"
            raise InputError(f"{self.place}: {what} is '{text[:60]}', which is not a number. Write it as in {example}.")
        return float(digits) / (100 if text.endswith("%") else 1)

    def number(self, column: str) -> float:
        value = self.optional(column)
        if value is None:
            raise InputError(f"{self.place}: {column} is blank. Fill it in, or remove the row.")
        return value

    def choice(self, column: str, spellings: Mapping[str, Choice]) -> Choice:
        text = self.text(column)
        if text.lower() not in spellings:
            raise InputError(
                f"{self.place}: {column} is '{text[:60]}'. {suggest(text, map(str, dict.fromkeys(spellings.values())))}"
            )
        return spellings[text.lower()]


class Table(NamedTuple):
    titles: list[str]  # the lines above the header
    labels: Mapping[str, str]  # each column's heading as it was typed
    rows: list[Row]
    remarks: Sequence[str] = ()  # comments and footnotes under the header
    notes: Sequence[str] = ()  # on lines that begin with #

    def assumptions(self) -> list[str]:
        """Notes on the counts that have been read so far."""
        return separators.notes() if self.rows and (separators := self.rows[0].separators) else []


class Header(NamedTuple):
    """A line that may be the header."""

    separator: str
    above: list[list[str]]  # the lines before it
    cells: list[str]
    keys: list[str]  # its cells, with only their letters and digits, in lower case

    def has(self, *names: str) -> bool:
        return {key_of(name) for name in names} <= set(self.keys)

    def find(self, *keys: str) -> int | None:
        """The position of the first of these columns that the header has."""
        return next((self.keys.index(key) for key in keys if key in self.keys), None)


def key_of(heading: str) -> str:
    return re.sub(r"[\W_]+", "", heading.lower())


def titles_of(lines: Sequence[Sequence[str]]) -> list[str]:
    """The lines above a header, each line as one text. A comma in a title splits it, unless it was saved in quotes."""
    titles = (" ".join(dict.fromkeys(filter(None, map(_trimmed, line)))) for line in lines)
    return [text for title in titles if (text := re.sub(r"^#+ *(?! *of\b)", "", title))]  # a comment is a title too


def column_name(heading: str) -> str:
    return re.sub(r"[\s\-]+", "_", _trimmed(heading).lower())


def column_names(headings: Sequence[str]) -> list[str]:
    return [column_name(heading) for heading in headings]


@functools.lru_cache(maxsize=2)
def possible_headers(source: Source) -> list[Header]:
    """The lines that may be the header: the first lines, each split at its own separator."""
    check_table_size(source.path, source.text.count("\n"), max(map(source.text.count, _SEPARATORS)))
    text, found = list(io.StringIO(source.text[:1_000_000])), []
    start = 0
    while start < len(text) and len(found) < HEADER_WITHIN:
        separator = _separator("".join(line[:_JUDGED] for line in text[start : start + 2]))
        reader, lines = csv.reader(text, delimiter=separator, skipinitialspace=True), []
        try:
            while reader.line_num <= start:
                lines.append([_trimmed(cell) for cell in next(reader)[:2000]])
        except csv.Error:  # which `read_table` reports
            break
        found.append(Header(separator, lines[:-1], lines[-1], [key_of(cell) for cell in lines[-1]]))
        start = reader.line_num
    return found


def _separator(two_lines: str) -> str:
    """The separator of a header and the line below it. In a whole file, titles and footnotes would mislead."""
    dialect = clevercsv.Detector().detect(two_lines, delimiters=list(_SEPARATORS))
    return (dialect and dialect.delimiter) or ","


def rows(source: Source, required: Sequence[str]) -> list[Row]:
    """The rows under the header, which is the line that has most of the `required` column names."""
    return read_table(source, required).rows


def read_table(
    source: Source, required: Sequence[str], names: Callable[[Sequence[str]], list[str]] = column_names
) -> Table:
    """The table under the header that has most of the `required` column names.

    `names` turns a line's headings into column names, and may add names for columns left blank.
    """
    if not source.text.strip():
        raise InputError(f"{source.path}: the file is empty. It needs a header with: {', '.join(required)}.")

    def merit(header: Header) -> tuple[int, bool]:
        # A title may itself be one of the names, as "Year" is; a header has more than one cell.
        return len(set(required) & set(names(header.cells))), sum(map(bool, header.cells)) > 1

    return _table(source, max(possible_headers(source), key=merit, default=Header(",", [], [], [])), required, names)


def rows_under(source: Source, header: Header) -> list[Row]:
    return table_under(source, header).rows


def table_under(source: Source, header: Header) -> Table:
    """The table under a header. Its columns are named "0", "1" and so on, since headings may repeat or be blank."""
    return _table(source, header, (), lambda headings: [str(index) for index in range(len(headings))])


def _table(source: Source, at: Header, required: Sequence[str], names: Callable[[Sequence[str]], list[str]]) -> Table:
    separator, first = at.separator, len(at.above)
    try:
        lines = list(_lines(source.text, separator))
    except csv.Error as error:
        raise InputError(
            f"{source.path}: cannot be read as CSV ({error}). Look for a quote that is not closed."
        ) from error
    check_table_size(source.path, len(lines), 0, columns=max(map(len, lines)))
    headings = [_trimmed(cell) for cell in lines[first]]
    header, typed = names(headings), column_names(headings)
    header_row = first + source.first_row
    _check_header(header, required, f"{source.path}, row {header_row}" if header_row >= 0 else str(source.path))

    found: list[Row] = []
    separators = Separators(lambda: (row.cells for row in found), separator) if source.rules.reads_thousands else None
    body = {number: [_trimmed(cell) for cell in line] for number, line in enumerate(lines[first + 1 :], header_row + 1)}
    comments, notes = _comments(source, "".join(headings[:1]), body)
    for number, cells in body.items():
        place, line = f"{source.path}, row {number}", lines[number - source.first_row]
        if not any(cells) or number in comments:
            continue
        if is_error(cells[0]):
            raise InputError(
                f"{place}: its first cell is {cells[0]}, which is a spreadsheet's error. Correct it, or remove the row."
            )
        if column_name(cells[0]) == typed[0] and column_names(cells) == typed:  # two tables pasted together
            continue
        if any(cells[len(headings) :]):
            raise InputError(
                f"{place}: there are more cells than the header's {len(headings)}. "
                "If a number has a decimal comma, write it with a point."
            )
        if any("\n" in cell and separator in cell for cell in line):
            raise InputError(f"{place}: a quote is not closed, so later rows have run into this one. Remove it.")
        found.append(Row(place, dict(zip(header, cells, strict=False)), separator != ",", number, separators))
    if not found:
        raise InputError(f"{source.path}: there are no rows under the header. Add the data.")
    labels = {name: heading for name, heading in zip(header, headings, strict=False) if name}
    remarks = titles_of([body[number] for number in comments]) if source.rules.judges_comments else []
    return Table(titles_of(at.above), labels, found, remarks, notes)


def _comments(source: Source, first_heading: str, body: Mapping[int, list[str]]) -> tuple[dict[int, None], list[str]]:
    """The row numbers of the comments, in order; and notes on the lines that begin with # and have figures."""
    marked = [number for number, cells in body.items() if cells and cells[0].startswith("#")]
    if not marked or not source.rules.judges_comments:
        return dict.fromkeys(marked), []
    rule = Comments(first_heading, list(body.values()))
    comments = dict.fromkeys(number for number in marked if rule.is_comment(body[number]))
    with_figures = (number for number in comments if any(map(is_figure, body[number][1:])))
    notes = left_out(with_figures, "a # at the start of the line makes it a comment")
    if data := [number for number in marked if number not in comments]:
        notes.append(f"in {row_numbers(data)}, # is read as part of a name, since the line fills the table's columns")
    return comments, notes


def _lines(text: str, separator: str) -> Iterator[list[str]]:
    return csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)


def _trimmed(cell: str) -> str:
    # An accent can be typed in two ways, which would make two sites of one.
    return " ".join(unicodedata.normalize("NFC", _INVISIBLE.sub("", unguarded(cell))).split()) if cell else ""


def _check_header(header: list[str], required: Sequence[str], place: str) -> None:
    for name in required:
        if name not in header:
            close = get_close_matches(name, [column for column in header[:2000] if column not in required], 1, 0.7)
            cure = f"Is '{close[0]}' a misspelling of it?" if close else f"The header needs: {', '.join(required)}."
            raise InputError(f"{place}: there is no column '{name}'. {cure}")
    for name, times in Counter(header).items():
        if name and times > 1:
            raise InputError(f"{place}: there are two columns named '{name}'. Remove one.")
