"""An Optima 2 databook as blocks of labelled rows, in which every value knows its sheet and cell."""

import csv
import io
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from hivjax.errors import InputError, suggest
from hivjax.inputs.formats import opened
from hivjax.inputs.formats.workbook import Workbook
from hivjax.inputs.reading.notes import listed
from hivjax.inputs.reading.table import Row
from hivjax.models.optima.tables import PARTNERSHIPS
from hivjax.spreadsheet import unguarded

# The blocks of each sheet of version 2.11, in order: our name for each, and a pattern that tells it by its title.
LAYOUT = {
    "Populations": {"populations": "population"},
    "Population size": {"size": "size"},
    "HIV prevalence": {"prevalence": "prevalence"},
    "Other epidemiology": {"ageing_rate": "age into", "mortality": "non-hiv", "sti": r"\bsti", "tb": "tubercul"},
    "Testing & treatment": {
        **{"test_rate": "population tested", "test_rate_aids": "cd4", "on_art": "on treatment"},
        **{"prep": "pre-exp", "pep": "post-exp", "on_pmtct": "pmtct", "birth_rate": "birth", "breastfeeding": "breast"},
    },
    "Optional indicators": {
        **{"tests": "tests", "diagnoses": "diagnoses", "infections": "infections", "modelled_prevalence": "prevalence"},
        **{"plhiv": "plhiv", "hiv_deaths": "deaths", "initiations": "initiating", "diagnosed": "living with hiv who"},
        **{"retained": "retained", "treated": "are on art", "pmtct_coverage": "pmtct", "suppressed": "suppression"},
    },
    "Sexual behavior": {
        **{f"acts_{kind}": f"number of acts.*{kind}" for kind in PARTNERSHIPS},
        **{f"condom_{kind}": f"condom.*{kind}" for kind in PARTNERSHIPS},
        **{"circumcised": "circumcised", "circumcisions": "number.*circumcisions"},
    },
    "Injecting behavior": {"injections": "number of injections", "sharing": "shared", "on_methadone": "substitution"},
    "Partnerships & transitions": {
        **{kind: kind for kind in PARTNERSHIPS},
        **{"injecting": "inject", "birth": "birth", "ageing": "^age?ing", "exchange": "risk"},
    },
}
_OPTIONAL_SHEETS = ("Optional indicators", "Injecting behavior")
_ENDS = ("high", "best", "low")
_FLAGS = {"true": True, "1": True, "yes": True, "false": False, "0": False, "no": False}


class Cell(NamedTuple):
    text: str
    sheet: str  # with the file
    row: int
    column: int  # A is 0

    @property
    def name(self) -> str:
        from openpyxl.utils import get_column_letter

        return f"{get_column_letter(self.column + 1)}{self.row}"

    @property
    def place(self) -> str:
        return f"{self.sheet}, cell {self.name}"

    def number(self, highest: float = math.inf) -> float | None:
        """The cell's number, or None if it is blank, which means missing and not 0."""
        value = Row(self.place, {}, False).parse(self.text, "the value")
        if value is not None and not 0 <= value <= highest:
            cure = f"For {value:g}%, write {value / 100:g}." if highest == 1 and 1 < value <= 100 else "Correct it."
            limits = "at least 0" if math.isinf(highest) else f"from 0 to {highest:g}"
            raise InputError(f"{self.place}: the value is {self.text}, but must be {limits}. {cure}")
        return value

    def flag(self) -> bool:
        if self.text.lower() not in _FLAGS:
            raise InputError(f"{self.place}: this is '{self.text[:60]}'. Write TRUE or FALSE.")
        return _FLAGS[self.text.lower()]


class Series(NamedTuple):
    label: Cell
    by_year: dict[float, float]
    assumption: float | None  # which counts only if there are no yearly values


class Block(NamedTuple):
    title: Cell
    header: list[Cell]
    rows: list[list[Cell]]  # those with a label in column B or C

    def years(self) -> dict[int, float]:
        """The years in the block's header, by column."""
        years: dict[int, float] = {}
        for cell in self.header:
            if cell.text and cell.text.lower() not in ("or", "assumption"):
                year = Row(cell.place, {}, False).parse(cell.text, "the year")
                if year is None or not max(years.values(), default=1949) < year <= 2100:
                    raise InputError(f"{cell.place}: the year is '{cell.text}'. Give years in full, and in order.")
                years[cell.column] = year
        if not years:
            raise InputError(f"{self.header[2].place}: the years should begin here, under the title. Restore them.")
        return years

    def series(self, row: Sequence[Cell], highest: float) -> Series:
        found = {
            year: value for column, year in self.years().items() if (value := row[column].number(highest)) is not None
        }
        assumed = [row[cell.column].number(highest) for cell in self.header if cell.text.lower() == "assumption"]
        return Series(row[1], found, assumed[0] if assumed else None)

    def by_population(self, codes: Sequence[str], highest: float) -> dict[str, Series]:
        return {code: self.series(row, highest) for code, row in _labelled(self.rows, codes).items()}

    def national(self, highest: float) -> Series:
        if len(self.rows) != 1:
            raise InputError(f"{self.title.place}: this block has {len(self.rows)} rows. It needs one, labelled in B.")
        return self.series(self.rows[0], highest)

    def end(self, end: str, column: int) -> "Block":
        """The block with only its rows for the high, best or low value, as `column` names them."""
        for row in self.rows:
            if row[column].text.lower() not in _ENDS:
                raise InputError(f"{row[column].place}: this is '{row[column].text[:60]}'. Write high, best or low.")
        return self._replace(rows=[row for row in self.rows if row[column].text.lower() == end])

    def matrix(self, codes: Sequence[str]) -> dict[tuple[str, str], tuple[float, Cell]]:
        """The entries that are not 0. Here a blank does mean 0."""
        columns = {_population(cell, codes): cell.column for cell in self.header if cell.text}
        if missing := [code for code in codes if code not in columns]:
            raise InputError(f"{self.header[2].place}: this row of headings has no column for {missing[0]}. Add it.")
        return {
            (origin, destination): (value, row[column])
            for origin, row in _labelled(self.rows, codes).items()
            for destination, column in columns.items()
            if (value := row[column].number())
        }

    @property
    def has_values(self) -> bool:
        cells = (cell.text for row in self.rows for cell in row[2:])
        return any(re.search("[1-9]", text) for text in cells)


def _population(cell: Cell, codes: Sequence[str]) -> str:
    for code in codes:
        if code.casefold() == cell.text.casefold():
            return code
    if not cell.text:
        raise InputError(f"{cell.place}: the population's name is blank. Fill it in.")
    raise InputError(f"{cell.place}: '{cell.text[:60]}' is not on the sheet Populations. {suggest(cell.text, codes)}")


def _labelled(rows: Sequence[list[Cell]], codes: Sequence[str]) -> dict[str, list[Cell]]:
    found = {}
    for row in rows:
        if (code := _population(row[1], codes)) in found:
            raise InputError(f"{row[1].place}: this block already has a row for {code}. Remove one.")
        found[code] = row
    return found


class Databook:
    """An Optima databook, read into blocks. It remembers which were asked for, so that it can list all the others."""

    def __init__(self, path: str | Path) -> None:
        book = opened(Path(path))
        if not isinstance(book, Workbook):
            raise InputError(f"{path}: this is not an XLSX workbook. Give an Optima databook.")
        self.path, self.notes = book.path, []
        self._blocks: dict[str, Block] = {}
        self._unused: dict[str, list[Block]] = {}
        sheets = {_plain(name): name for name in book.names}
        for sheet, expected in LAYOUT.items():
            if name := sheets.pop(_plain(sheet), None):
                self._unused[name] = self._read(book, name)
                self._blocks |= self._identified(name, self._unused[name], expected)
            elif sheet not in _OPTIONAL_SHEETS:
                raise InputError(
                    f"{self.path}: there is no sheet '{sheet}' among {listed(book.names)}. "
                    "Give a databook of Optima 2.11, or restore the sheet's name."
                )
        instructions = sheets.pop("instructions", None)
        version = instructions and re.search(r"version (\d+\.\d+)", book.source(instructions, 20).text)
        if not version or version[1] != "2.11":
            self.notes.append(f"the book's version is {version[1] if version else 'not given'}: it is read as 2.11")
        self.other_sheets = list(sheets.values())

    def get(self, name: str) -> Block | None:
        block = self._blocks.get(name)
        self._unused = {sheet: [x for x in blocks if x is not block] for sheet, blocks in self._unused.items()}
        return block

    def __getitem__(self, name: str) -> Block:
        if (block := self.get(name)) is None:
            sheet = next(sheet for sheet, blocks in LAYOUT.items() if name in blocks)
            raise InputError(
                f"{self.path}, sheet '{sheet}', column A: there is no title for the block of "
                f"{name.replace('_', ' ')}. Restore it from a databook of Optima 2.11."
            )
        return block

    def ignored(self) -> list[str]:
        """The blocks that hold data and were never asked for."""
        titles = {sheet: [x.title.text for x in blocks if x.has_values] for sheet, blocks in self._unused.items()}
        return [f"on the sheet '{sheet}': {'; '.join(names)}" for sheet, names in titles.items() if names]

    def _read(self, book: Workbook, name: str) -> list[Block]:
        lines = list(csv.reader(io.StringIO(book.source(name).text)))
        width, sheet = max(8, *map(len, lines), 0), f"{self.path}, sheet '{name}'"
        blocks, stray = [], []
        for number, line in enumerate([*lines, []], start=1):
            row = [
                Cell(unguarded(x).strip(), sheet, number, i) for i, x in enumerate(line + [""] * (width - len(line)))
            ]
            if blocks and not blocks[-1].header:
                blocks[-1].header.extend(row)
            elif row[0].text:
                blocks.append(Block(row[0], [], []))
                stray += row[1:]
            elif blocks and (row[1].text or row[2].text or any(cell.text.lower() == "or" for cell in row)):
                blocks[-1].rows.append(row)
                stray += [x for x, head in zip(row[3:], blocks[-1].header[3:], strict=True) if not head.text]
            else:
                stray += row
        if names := [cell.name for cell in stray if cell.text and cell.text.lower() != "or"]:
            self.notes.append(f"on the sheet '{name}', cells outside the tables are ignored: {listed(names)}")
        return blocks

    def _identified(self, sheet: str, blocks: Sequence[Block], expected: dict[str, str]) -> dict[str, Block]:
        """A sheet's blocks, by our name for each.

        They are told by their titles, since other versions have other blocks; or, failing that, by their order, as
        Optima does.
        """
        found = {}
        for name, pattern in expected.items():
            matches = [block for block in blocks if re.search(pattern, block.title.text.lower())]
            if len(matches) == 1:
                found[name] = matches[0]
        in_order = dict(zip(expected, blocks, strict=False))
        if len(found) < len(blocks) == len(expected) and all(in_order[name] is x for name, x in found.items()):
            self.notes.append(f"on the sheet '{sheet}', some titles are not known, so blocks are told by their order")
            return in_order
        return found


def _plain(name: str) -> str:
    return " ".join(name.lower().replace("behaviour", "behavior").replace(" and ", " & ").split())
