"""Rows that are planned: they have a date, people and a size, but no figure yet."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from hivjax import measures
from hivjax.errors import InputError, suggest
from hivjax.inputs.options import DataOptions
from hivjax.inputs.reading import text
from hivjax.inputs.reading.frames import frame_source
from hivjax.inputs.reading.table import Row
from hivjax.inputs.reading.text import Source, plain
from hivjax.inputs.tidy.columns import KNOWN_COLUMNS, headed_percent, read_tidy
from hivjax.inputs.tidy.ledger import FITTED
from hivjax.inputs.tidy.prevalence_rows import region_of
from hivjax.studies.study import Study
from hivjax.surveillance import measure_of, source_named, sources

_OF_A_FIGURE = ("prevalence", "count", "positive", "lower", "upper")
_FIRST_SHARE, _FIRST_COUNT = 0.1, 1.0  # stand in for a row's figure until the fit has predicted it
_LEAST_SHARE = 1e-4


def planned_source(planned: str | Path | pd.DataFrame) -> Source:
    return frame_source(planned, "planned") if isinstance(planned, pd.DataFrame) else text.read(planned)


class PlannedRows:
    """A table of planned rows for a study. With a figure standing in for each, the usual readers check them."""

    def __init__(self, source: Source, study: Study) -> None:
        self._study, self._region = study, study.recipe.data_options.get("region", "")
        table, self.notes = read_tidy(source, ("source", "year", "sex"), DataOptions())
        self._se_is_percent = headed_percent(table, "se")
        here = ("", plain(self._region), plain(study.recipe.region))
        self._rows = [row for row in table.rows if plain(region_of(row)) in here]
        if not self._rows:
            raise InputError(
                f"{source.path}: no row is for {study.recipe.region or 'the whole country'}, which is what was fitted. "
                "Correct the column region, or leave it blank."
            )
        if others := len(table.rows) - len(self._rows):
            self.notes.append(f"{others} of its rows are for other regions, and are left out")
        self._is_share = [measures.is_share(self._measure(row)) for row in self._rows]

    def __len__(self) -> int:
        return len(self._rows)

    def _measure(self, row: Row) -> str:
        about = self._study.model.about
        known = sources(about.counts, about.ratios)
        if (source := source_named(row.text("source"), known)) is None:
            raise InputError(
                f"{row.place}: source is '{row.text('source')[:60]}'. {suggest(row.text('source'), known)}"
            )
        if filled := [column for column in _OF_A_FIGURE if not row.is_blank(column)]:
            raise InputError(
                f"{row.place}: a planned row has no figure yet, but {filled[0]} is {row.text(filled[0])[:60]}. Leave "
                "that blank, and give the row's size as n or se. A row that has its figure belongs with the data."
            )
        return measure_of(source, about.ratios)

    def added(self, figures: Sequence[float] | np.ndarray | None = None) -> Study:
        """The study with these rows after its own. `figures` stand in for theirs, and so settle their errors."""
        figures = np.where(self._is_share, _FIRST_SHARE, _FIRST_COUNT) if figures is None else figures
        cells = pd.DataFrame(list(map(self._cells, self._rows, self._is_share, figures)))
        real = self._study.rows
        found = self._study.with_rows(pd.concat([real.astype(object), cells], ignore_index=True), real.head(0))
        for index, (_, fate) in enumerate(sorted(found.ledgers["prevalence"].fates.items())):
            if fate != FITTED and index >= len(real):
                raise InputError(f"{self._rows[index - len(real)].place}: such rows cannot be fitted, because {fate}.")
            if fate != FITTED:
                raise InputError(
                    f"{self._study.observations[index].place}: the planned rows would displace this real one, because "
                    f"{fate}. Give them a date of their own."
                )
        if len(found.observations) != len(real) + len(self):
            raise InputError(
                f"{self._rows[0].place}: the planned rows are finer than the model's groups. Give one row for each "
                "group, with their sizes added up."
            )
        return found

    def _cells(self, row: Row, is_share: bool, figure: float) -> dict[str, object]:
        cells: dict[str, object] = {name: x for name, x in row.cells.items() if name in KNOWN_COLUMNS}
        if self._se_is_percent and not row.is_blank("se"):
            cells["se"] = row.text("se").removesuffix("%") + "%"
        if is_share:
            cells |= {"prevalence": float(np.clip(figure, _LEAST_SHARE, 1 - _LEAST_SHARE)), "unit": "proportion"}
        else:
            is_count = measures.is_count(self._measure(row))
            cells["count"] = max(round(figure), 1) if is_count else float(figure)
        return cells | {"region": self._region, "read_from": row.place}
