"""What became of each row of a data file: it is fitted, compared with the model, or left out for a reason."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from hivjax.inputs.options import DataOptions
from hivjax.inputs.reading.notes import LeftOut, counted
from hivjax.inputs.reading.text import Source
from hivjax.inputs.tidy.columns import read_tidy
from hivjax.wording import Table

FITTED, COMPARED = "fitted", "compared"
UNEXPLAINED = "hivjax passed over them without a reason, which is a fault to report"

Account = dict[str, Any]  # file, kind, read, fitted, compared, and left_out: a list of {"rows": 3, "why": "..."}


class Ledger:
    """A record of what became of each row of one file.

    Each row has one entry, and the rows are counted apart from the entries. So none can vanish, or count twice.
    """

    def __init__(self, kind: str, source: Source, options: DataOptions) -> None:
        self._kind, self._source, self._options = kind, source, options
        self.fates: dict[int, str] = {}  # by the number of the row

    def enter(self, rows: Iterable[int], fate: str) -> None:
        """Records the fate of these rows, in place of any earlier entry.

        `fate` is FITTED, COMPARED, or the reason for leaving them out.
        """
        self.fates.update(dict.fromkeys(rows, fate))

    def change(self, fate: str, to: str) -> None:
        self.enter([row for row, each in self.fates.items() if each == fate], to)

    def leave_out(self, notes: Iterable[str]) -> None:
        """Records the rows that these notes say are left out."""
        for note in notes:
            if isinstance(note, LeftOut):
                self.enter(note.rows, note.why)

    def close(self) -> None:
        """Count the table's rows afresh, so that one which has no entry is given one."""
        table, notes = read_tidy(self._source, ("year",) if self._kind == "art" else ("source", "year"), self._options)
        self.leave_out(notes)
        self.enter([row.position for row in table.rows if row.position not in self.fates], UNEXPLAINED)

    def account(self, unconverted: Mapping[str, int]) -> Account:
        """The numbers of rows that were read, fitted, compared and left out.

        `unconverted` counts, by reason, the figures of another layout that never became rows of the table.
        """
        fates = Counter(unconverted) + Counter(self.fates.values())
        return {
            "file": self._source.path.name,
            "kind": self._kind,
            "read": fates.total(),
            "fitted": fates.pop(FITTED, 0),
            "compared": fates.pop(COMPARED, 0),
            "left_out": [{"rows": rows, "why": why} for why, rows in fates.items()],
        }


def unconverted(notes: Iterable[str]) -> dict[str, int]:
    """How many figures a converter's notes say that it left out, by reason."""
    totals = Counter[str]()
    for note in notes:
        if isinstance(note, LeftOut):
            totals[note.why] += note.total
    return dict(totals)


def table_of(accounts: Sequence[Account]) -> Table:
    rows = [["File", "Rows read", "Fitted", "Compared", "Left out"]]
    for each in accounts:
        figures = (each["read"], each["fitted"], each["compared"], sum(x["rows"] for x in each["left_out"]))
        rows.append([_named(each), *map(str, figures)])
    return rows


def reasons_of(accounts: Sequence[Account]) -> list[str]:
    """A clause for each reason for which rows are left out."""
    return [
        f"{_named(each)}: {counted(x['rows'], 'row')} left out, because {x['why']}"
        for each in accounts
        for x in each["left_out"]
    ]


def _named(account: Account) -> str:
    """The file's name with its kind of data, since one file may serve for both prevalence and ART."""
    return f"{account['file']} ({'ART' if account['kind'] == 'art' else account['kind']})"
