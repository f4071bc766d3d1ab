"""Whether the mark in a count such as 812.347 or 812,347 is decimal, or separates thousands. Its column decides."""

import re
from collections.abc import Callable, Iterable, Mapping

from hivjax.errors import InputError

GROUPED = re.compile(r"[1-9]\d{0,2}([ ,.'’]\d{3})+|[1-9]\d?(,\d\d)+,\d{3}")  # a count with thousands separators
AMBIGUOUS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")

# Whole numbers by nature, as are Naomi's anc_ columns: in these, thousands are assumed where nothing shows.
_WHOLE = ("n", "positive", "n_observations", "cd4_threshold")


class Separators:
    def __init__(self, rows: Callable[[], Iterable[Mapping[str, str]]], between_cells: str) -> None:
        self._rows, self._between_cells = rows, between_cells
        self._shown: dict[tuple[str, str | None], set[str]] = {}
        self.assumed: dict[str, str] = {}  # for each column where thousands were only assumed, an example

    def is_decimal(self, text: str, column: str, place: str) -> bool:
        mark = text[-4]
        shown = self._evidence(mark, column)
        if len(roles := shown & {"decimal", "thousands"}) == 1:
            return roles == {"decimal"}
        if mark == self._between_cells and not roles:  # a table that is split at commas has no decimal commas
            return False
        around = self._evidence(mark, None)
        # A point is suspect in a table that is split at commas, or beside long numbers that have no separators.
        is_suspect = "decimal" in around or (mark == "." and (self._between_cells == "," or "none" in shown))
        if roles or (is_suspect and "thousands" not in around and column not in _WHOLE and column[:4] != "anc_"):
            raise InputError(
                f"{place} is {text}, and its column does not show whether '{mark}' is decimal or separates thousands. "
                f"Write {text.replace(mark, '')} or {text}0."
            )
        self.assumed.setdefault(column, text)
        return False

    def notes(self) -> list[str]:
        return [
            f"the {'point' if text[-4] == '.' else 'comma'} in {'a count' if column.isdigit() else column} is assumed "
            f"to be a thousands separator, so {text} is {re.sub('[.,]', '', text)}: if it is decimal, write {text}0"
            for column, text in self.assumed.items()
        ]

    def _evidence(self, mark: str, column: str | None) -> set[str]:
        """The roles that the mark is seen in, in one column or in the whole table."""
        if (mark, column) not in self._shown:
            cells = {x for row in self._rows() for x in (row.values() if column is None else [row.get(column, "")])}
            self._shown[mark, column] = {_role(mark, cell) for cell in cells if len(cell) < 40}
        return self._shown[mark, column]


def _role(mark: str, cell: str) -> str:
    ours, other = re.escape(mark), "[ ,'’]" if mark == "." else "[ .'’]"
    if AMBIGUOUS.fullmatch(cell):
        return ""
    if re.fullmatch(rf"[1-9]\d{{0,2}}(({ours}\d{{2,3}})+{ours}\d{{3}}|({ours}\d{{3}})+(?={other}))([.,]\d+)?", cell):
        return "thousands"
    if re.fullmatch(rf"(\d*|[1-9]\d{{0,2}}({other}\d{{3}})+){ours}\d+([eE][+-]?\d+)?", cell):
        return "decimal"
    return "none" if re.fullmatch(r"\d{4,}", cell) else ""
