"""Figures of a model beside its data: a panel for each series over time, or for each survey by age."""

import itertools
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter
from scipy.stats import norm

from hivjax import measures
from hivjax.pages.figures import BLUE, GOLD, GREEN, GREY, ORANGE, PURPLE, SEX_STYLE, band, literal, over_time, panels
from hivjax.results.findings import share_below
from hivjax.results.layout import Groups
from hivjax.surveillance import CENSUS, fitted_as
from hivjax.wording import capitalised, subpopulation

Table = Any  # a pandas DataFrame, whose own annotations are too loose to check

_WHO = ["kind", "sex", "age_min", "age_max", "population"]
_FEWEST_AGE_GROUPS = 3  # for a panel by age
_MOST_LARGE_PANELS = 15
_LETTERS_AN_INCH = 9.5  # of a panel's title, beyond which it is wrapped
_ANTENATAL = {
    "anc": ("Antenatal clinics", PURPLE),
    "anc_routine": ("Routine antenatal testing", GOLD),
    CENSUS: ("Routine antenatal testing, all clinics", GOLD),
}
_OPEN = 999  # in place of NaN, by which pandas cannot group


def points(data: Groups) -> Table:
    """A table of the points fitted, then those only compared, with the central 95% of what is predicted for each.

    `row` is each one's place in its own group.
    """

    def table(about: xr.Dataset, predicted: xr.DataArray | None, is_fitted: bool) -> Table:
        rows = about.drop_dims(["art_date", "chain", "draw"], errors="ignore").to_dataframe()
        low, high = (
            (np.nan, np.nan) if predicted is None else np.quantile(predicted.to_numpy()[0], [0.025, 0.975], axis=0)
        )
        return rows.assign(row=np.arange(len(rows)), is_fitted=is_fitted, low=low, high=high)

    replicates = data["posterior_predictive"]["value"] if "posterior_predictive" in data else None
    tables = [table(data["constant_data"].assign(observed=data["observed_data"]["value"]), replicates, True)]
    if "comparison" in data:
        tables.append(table(data["comparison"], None if replicates is None else data["comparison"]["predicted"], False))
    return _with_kinds(pd.concat(tables, ignore_index=True))


def _with_kinds(table: Table) -> Table:
    return table.assign(kind=table["source"].map(fitted_as)).fillna({"age_max": _OPEN})


def ages(age_min: float, age_max: float) -> str:
    return f"{age_min:g}+" if age_max == _OPEN else f"{age_min:g}-{age_max:g}"


def _fitted(data: Groups, point: Any) -> np.ndarray:
    """The draws of what is expected of one of the `points`, with its bias."""
    draws = data["fitted"]["value"] if point.is_fitted else data["comparison"]["fitted"]
    return draws.to_numpy()[0, : data["series"].sizes["draw"], point.row]


def _panels(data: Groups) -> list[tuple[bool, Table]]:
    """The points of each panel, and whether it is by age."""
    table = points(data)
    once = table.groupby(_WHO)["date"].transform("nunique") < _FEWEST_AGE_GROUPS
    once &= (table["population"] == "") & table["measure"].isin(["prevalence", "antenatal", "incidence"])
    surveys = ["kind", "sex", "date"]
    by_age = once & (table[once].groupby(surveys)["age_min"].transform("nunique") >= _FEWEST_AGE_GROUPS)
    return [
        *((False, rows) for _, rows in table[~by_age].groupby(_WHO, sort=False)),
        *((True, rows) for _, rows in table[by_age].groupby(surveys, sort=False)),
    ]


def layout(data: Groups) -> tuple[int, int, tuple[float, float]]:
    """The number of panels, of columns, and the size of each."""
    count = len(_panels(data))
    columns = 4 if count > _MOST_LARGE_PANELS else 2 if count in (1, 2, 4) else 3
    return count, columns, {2: (5.1, 3.3), 3: (3.4, 3.1), 4: (2.75, 2.1)}[columns]


def fit(data: Groups) -> Figure:
    figure, all_axes = panels(*layout(data))
    draw_fit(all_axes, data)
    return figure


def draw_fit(all_axes: Sequence[Axes], data: Groups) -> None:
    of_prevalence, letters = [], round(_LETTERS_AN_INCH * layout(data)[2][0])
    for axes, (by_age, rows) in zip(all_axes, _panels(data), strict=True):
        first = rows.iloc[0]
        who, colour = _ANTENATAL.get(first.kind) or SEX_STYLE[first.sex]
        span = ages(first.age_min, first.age_max)
        if by_age:
            rows = rows.assign(x=(rows["age_min"] + np.minimum(rows["age_max"], rows["age_min"] + 39) + 1) / 2)
            rows = rows.sort_values("x")
            draws = [_fitted(data, point) for point in rows.itertuples()]
            band(axes, rows["x"], np.column_stack(draws), colour, "Model")
            title = f"{who}, by age, {int(first.date)}"
        else:
            rows, curve = rows.assign(x=rows["date"]), _curve(data, first)
            band(axes, data["trends"]["date"], curve, colour, "Model")
            if "posterior" not in data:  # the prior's epidemics are too unlike each other for a band to describe them
                axes.plot(data["trends"]["date"], curve[:40].T, color=colour, linewidth=0.4, alpha=0.4)
            title = who if (first.measure, span) == ("antenatal", "15-49") else f"{who} aged {span}"
            title = "Everyone" if (first.sex, span) == ("both", "0+") else title
            title = subpopulation(first.population, first.sex, span) if first.population else title
        _draw_points(axes, rows)
        name = first.measure if first.measure in measures.MEASURES else first.source  # which is the user's own
        if measure := first.measure not in ("prevalence", "antenatal") and measures.formula(name).meaning:
            whose = title if first.population else title.lower().removeprefix("both sexes ")
            title = capitalised(measure) if title == "Everyone" else f"{capitalised(measure)}: {whose}"
        elif first.population:
            title = f"{'Prevalence' if first.measure == 'prevalence' else who}: {title}"
        over_time(axes, _wrapped(title, letters), percent=measures.is_share(first.measure))
        if not measure and not first.population:  # subpopulations differ too much for one scale
            of_prevalence.append(axes)
    top = max((axes.get_ylim()[1] for axes in of_prevalence), default=1)
    for axes in of_prevalence:
        axes.set_ylim(0, top)
    if all_axes[0] in of_prevalence:
        all_axes[0].set_ylabel("HIV prevalence")
    entries = {
        label: handle
        for axes in all_axes[::-1]
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    all_axes[0].legend(
        entries.values(), entries.keys(), loc="upper left" if all_axes[0] in of_prevalence else "best", fontsize=8
    )


def _wrapped(title: str, letters: int) -> str:
    """A title in lines of at most so many letters. A long one is first broken before its sex and ages."""
    lines = title.rsplit(", " if ", " in title else ": ", 1) if len(title) > letters else [title]
    return "\n".join(textwrap.fill(line, letters, break_on_hyphens=False) for line in lines)


def _curve(data: Groups, point: pd.Series) -> np.ndarray:
    """The fitted curve of the series to which `point` belongs, by draw and date."""
    series = _with_kinds(data["series"].drop_dims(["chain", "draw", "date"]).to_dataframe())
    return data["series"]["fitted"].to_numpy()[0, :, (series[_WHO] == point[_WHO]).all(axis=1).argmax()]


def _draw_points(axes: Axes, rows: Table) -> None:
    for number, (_, site) in enumerate(rows[rows["site"] != ""].sort_values("x").groupby("site")):
        style = {"color": GREY, "linewidth": 0.4, "markersize": 2, "alpha": 0.7, "zorder": 0.5}
        axes.plot(site["x"], site["observed"], "o-", label=None if number else "Sites", **style)
    pooled, estimate = rows["site"] == "", rows["source"] == "estimate"
    hollow = {"fmt": "D", "color": "black", "markerfacecolor": "white"}
    if len(unseen := rows[~pooled & ~rows["is_fitted"]]):
        style = {"color": "black", "markerfacecolor": "white", "markersize": 2.5, "markeredgewidth": 0.5}
        axes.plot(unseen["x"], unseen["observed"], "D", label="Sites, not fitted", **style)
    for label, chosen, style in (
        ("Data", pooled & rows["is_fitted"], {"fmt": "o", "color": "black"}),
        ("Not fitted", pooled & ~rows["is_fitted"] & ~estimate, hollow),
        ("Another model", ~rows["is_fitted"] & estimate, {"fmt": "_", "color": GREY, "elinewidth": 0.5}),
    ):
        if chosen.any():
            shown = rows[chosen]
            errors = np.nan_to_num(np.abs(shown[["lower", "upper"]].to_numpy().T - shown["observed"].to_numpy()))
            axes.errorbar(shown["x"], shown["observed"], errors, markersize=3.5, linewidth=1, label=label, **style)  # pyright: ignore[reportArgumentType]
    # Where the scatter comes from the likelihood, not from errors that the data state, it is shown around the model.
    if len(scattered := rows[pooled & rows["lower"].isna() & rows["has_error"].astype(bool)].dropna(subset="low")):
        style = {"color": GREY, "alpha": 0.45, "linewidth": 3, "zorder": 0.5, "label": "95% predicted"}
        axes.vlines(scattered["x"], scattered["low"], scattered["high"], **style)


def predictive_check(data: Groups) -> Figure:
    """A figure of where each observation falls among the replicates that the fitted model draws for it."""
    table, below = points(data).query("is_fitted"), share_below(data)
    figure, (by_date, ranked) = panels(2, 2, (5.1, 3.0))
    by_date.axhspan(-1.96, 1.96, color=GREY, alpha=0.15, linewidth=0)
    colours = itertools.cycle((PURPLE, ORANGE, BLUE, GREEN, GOLD, "black", GREY))
    for source, colour in zip(
        sorted(set(table["source"]), key=lambda x: (x != "anc", x != "survey", x)), colours, strict=False
    ):
        chosen = (table["source"] == source).to_numpy()
        style = {"s": 10 if chosen.sum() > 40 else 22, "c": colour, "alpha": 0.7, "linewidths": 0}
        by_date.scatter(table["date"][chosen], norm.ppf(below[chosen]), **style)
        uniform = (np.arange(chosen.sum()) + 0.5) / chosen.sum()
        ranked.scatter(uniform, np.sort(below[chosen]), label=literal(source), **style)
    by_date.set(title="Data less prediction, as a Normal score", ylim=(-4.2, 4.2))
    by_date.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    ranked.plot([0, 1], [0, 1], color=GREY, linewidth=0.8)
    ranked.set(title="Share of replicates below each observation", xlabel="Expected, if the model were right")
    for axis in (ranked.xaxis, ranked.yaxis):
        axis.set_major_formatter(PercentFormatter(1))
    ranked.legend(loc="upper left")
    return figure
