"""The parts of a projection that is split by some dimensions, as tables and figures."""

import itertools
import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from hivjax import wording
from hivjax.analyses import doubt
from hivjax.analyses.projector import ARMS
from hivjax.errors import InputError, known, suggest
from hivjax.pages.document import Document
from hivjax.pages.figures import COLOURS, GREY, band, over_time, panels, part_name
from hivjax.policy.scenario import Headline, Quantity

CSV = "projection_split.csv"
COLUMNS = ("scenario", "arm", "quantity", "year", "draw", "mean", "median", "lower", "upper")  # besides the dimensions
_IN_A_FIGURE, _MOST_FIGURES = 6, 4  # parts, and figures on the page for each scenario
_LONGEST_OPEN = 40  # rows of a table, beyond which the page folds it
_WITHOUT = {"linestyle": "--", "linewidth": 1}

Part = dict[str, Any]  # a label for each dimension


def group_of(arm: str) -> str:
    """The group of `Projection.data` that holds the parts of one arm."""
    return f"split_{arm}"


class Parts(NamedTuple):
    """The parts of one scenario."""

    arms: Mapping[str, xr.Dataset]  # each variable is by draw, the dimensions and year
    by: Sequence[str]
    quantities: Mapping[str, Quantity]
    start: float
    headlines: Sequence[Headline]
    caution: str

    def draws(self, quantity: str, arm: str | None = None) -> xr.DataArray:
        if quantity not in self.quantities:
            raise InputError(
                f"The projection has no '{quantity}' by {' and '.join(self.by)}. {suggest(quantity, self.quantities)}"
            )
        series = self.arms[known(arm or ("impact" if quantity in self.arms["impact"] else "policy"), ARMS, "arm")]
        return series[known(quantity, map(str, series.data_vars), "quantity")]

    def chosen(self, labels: Mapping[str, Any]) -> list[Part]:
        """The parts that have those labels. A dimension has one label, or a list of them; or if it is absent, any."""
        along = {dim: self.arms["policy"][dim].to_numpy().tolist() for dim in self.by}
        for dim, given in labels.items():
            own, wanted = along[known(dim, along, "split by")], given if isinstance(given, list | tuple) else [given]
            for label in (label for label in wanted or [""] if label not in own):
                raise InputError(f"{label!r} is not a label of {dim}. {suggest(str(label), map(str, own))}")
            along[dim] = list(wanted)
        return [dict(zip(along, each, strict=True)) for each in itertools.product(*along.values())]

    def headline_table(self) -> wording.Table:
        """The last year's headlines in each part; or, if none of them is split, all the quantities that are."""
        year, parts = self.arms["policy"]["year"].to_numpy()[-1], self.chosen({})
        names = [x.quantity for x in self.headlines if x.year == year and x.quantity in self.quantities]
        rows = [["Outcome", *map(wording.capitalised, self.by), "Mean (95% interval)"]]
        for name in names or self.quantities:
            quantity, at_end = self.quantities[name], self.draws(name).sel(year=year)
            for number, part in enumerate(parts):
                draws = at_end.sel(part).to_numpy()
                figures = wording.interval(draws.mean(), *np.quantile(draws, [0.025, 0.975]), unit=quantity.unit)
                rows.append(["" if number else f"{quantity.meaning}, {year:g}", *map(str, part.values()), figures])
        return rows

    def draw(self, axes: Axes, name: str, parts: Sequence[Part], title: str) -> list[Line2D]:
        """Draw one quantity with a colour for each part, and return the lines for a legend."""
        is_impact, draws, lines = name in self.arms["impact"], self.draws(name), []
        draws = draws.sel(year=slice(self.start, None)) if is_impact else draws
        for part, colour in zip(parts, itertools.cycle(COLOURS), strict=False):
            band(axes, draws["year"], draws.sel(part), colour, part_name(part))
            lines.append(axes.lines[-1])
            if not is_impact:
                without = np.median(self.draws(name, "counterfactual").sel(part), axis=0)
                axes.plot(draws["year"], without, color=colour, **_WITHOUT)
        axes.axvline(self.start, color="black", linewidth=0.8, linestyle=":")
        doubt.mark_figure(axes, self.caution)
        over_time(axes, title, percent=self.quantities[name].unit == "proportion")
        return lines if is_impact else [*lines, Line2D([], [], color=GREY, label="Without the policy", **_WITHOUT)]

    def add_to(self, page: Document) -> None:
        title, table, parts = f"By {' and '.join(self.by)}", self.headline_table(), self.chosen({})
        page.table(table, folded=title if len(table) > _LONGEST_OPEN else "")
        figures = math.ceil(len(parts) / _IN_A_FIGURE)
        size = math.ceil(len(parts) / figures)
        for number in range(min(figures, _MOST_FIGURES)):
            caption = "Medians and 95% intervals with the policy. The dashed lines are the medians without it."
            if number + 1 == _MOST_FIGURES < figures:
                caption += f" The other {len(parts) - _MOST_FIGURES * size} parts are in {CSV}."
            page.figure(self._figure(parts[number * size : (number + 1) * size]), title, caption)

    def _figure(self, parts: Sequence[Part]) -> Figure:
        titles = {name: x.panel for name, x in self.quantities.items() if x.panel}
        titles = titles or {name: x.meaning for name, x in self.quantities.items()}
        figure, all_axes = panels(len(titles), 3, (3.4, 2.7))
        lines = [
            self.draw(axes, name, parts, textwrap.fill(title, 40))
            for axes, (name, title) in zip(all_axes, titles.items(), strict=True)
        ]
        figure.legend(handles=lines[0], loc="outside lower center", ncols=min(2 * len(titles), len(lines[0]), 4))
        return figure
