"""Figures of a model beside its data: a panel for each series over time, or for each survey by age."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter
from scipy.special import expit, logit
from scipy.stats import norm

from hivjax.pages.figures import BLUE, GREEN, GREY, ORANGE, PURPLE, SEX_STYLE, band, over_time, panels
from hivjax.priors.prior import ANC_BIAS
from hivjax.surveillance import COUNTS, FURTHER_MEASURES, linked, unlinked
from hivjax.wording import capitalised

Table = Any  # a pandas DataFrame, whose own annotations are too loose to check

_WHO = ["measure", "sex", "age_min", "age_max", "population"]
_FEWEST_AGE_GROUPS = 3  # for a panel by age
_MOST_LARGE_PANELS = 15
_OPEN = 999  # in place of NaN, by which pandas cannot group


def points(data: xr.DataTree) -> Table:
    """What was fitted, then what is only compared. `row` is each one's place in its own group."""
    fitted = data["constant_data"].to_dataset().drop_dims("art_date", errors="ignore").to_dataframe()
    tables = [fitted.assign(observed=data["observed_data"]["prevalence"].to_numpy(), fitted=True)]
    if "comparison" in data:
        tables.append(data["comparison"].to_dataset().drop_dims(["chain", "draw"]).to_dataframe().assign(fitted=False))
    table = pd.concat([each.assign(row=np.arange(len(each))) for each in tables], ignore_index=True)
    absent = {"site": "", "population": "", "measure": np.where(table["source"] == "anc", "antenatal", "prevalence")}
    return table.assign(**{name: x for name, x in absent.items() if name not in table}).fillna({"age_max": _OPEN})


def ages(age_min: float, age_max: float) -> str:
    return f"{age_min:g}+" if age_max == _OPEN else f"{age_min:g}-{age_max:g}"


def expected_at(data: xr.DataTree, point: Any, anc_bias: float) -> np.ndarray:
    """The draws of what the model expects of one of the `points`, with γ if it is antenatal."""
    if point.fitted:
        return data["fitted"]["prevalence"].to_numpy()[0, :, point.row]
    draws = data["comparison"]["expected"].to_numpy()[0, :, point.row, None]
    return (_with_bias(data, draws, anc_bias) if point.measure == "antenatal" else draws)[:, 0]


def _with_bias(data: xr.DataTree, draws: np.ndarray, anc_bias: float) -> np.ndarray:
    """`anc_bias` is used where γ is fixed, and so is not among the draws."""
    group = data["posterior" if "posterior" in data else "prior"]
    return expit(logit(draws) + (group[ANC_BIAS].to_numpy()[0, : len(draws), None] if ANC_BIAS in group else anc_bias))


def _panels(data: xr.DataTree) -> list[tuple[bool, Table]]:
    """The points of each panel, and whether it is by age."""
    table = points(data)
    once = table.groupby(_WHO)["date"].transform("nunique") < _FEWEST_AGE_GROUPS
    once &= (table["population"] == "") & ~table["measure"].isin(list(FURTHER_MEASURES))
    surveys = ["measure", "sex", "date"]
    by_age = once & (table[once].groupby(surveys)["age_min"].transform("nunique") >= _FEWEST_AGE_GROUPS)
    return [
        *((False, rows) for _, rows in table[~by_age].groupby(_WHO, sort=False)),
        *((True, rows) for _, rows in table[by_age].groupby(surveys, sort=False)),
    ]


def layout(data: xr.DataTree) -> tuple[int, int, tuple[float, float]]:
    """The number of panels, of columns, and the size of each."""
    count = len(_panels(data))
    columns = 4 if count > _MOST_LARGE_PANELS else 2 if count in (1, 2, 4) else 3
    return count, columns, {2: (5.1, 3.3), 3: (3.4, 3.1), 4: (2.75, 2.1)}[columns]


def fit(data: xr.DataTree, anc_bias: float) -> Figure:
    figure, all_axes = panels(*layout(data))
    draw_fit(all_axes, data, anc_bias)
    return figure


def draw_fit(all_axes: Sequence[Axes], data: xr.DataTree, anc_bias: float = 0.0) -> None:
    of_prevalence = []
    for axes, (by_age, rows) in zip(all_axes, _panels(data), strict=True):
        first = rows.iloc[0]
        who, colour = ("Antenatal clinics", PURPLE) if first.measure == "antenatal" else SEX_STYLE[first.sex]
        span = ages(first.age_min, first.age_max)
        if by_age:
            rows = rows.assign(x=(rows["age_min"] + np.minimum(rows["age_max"], rows["age_min"] + 39) + 1) / 2)
            rows = rows.sort_values("x")
            draws = [expected_at(data, point, anc_bias)[: data["trends"].sizes["draw"]] for point in rows.itertuples()]
            band(axes, rows["x"], np.column_stack(draws), colour, "Model")
            title = f"{who}, by age, {int(first.date)}"
        else:
            rows, curve = rows.assign(x=rows["date"]), _curve(data, first)
            curve = _with_bias(data, curve, anc_bias) if first.measure == "antenatal" else curve
            band(axes, data["trends"]["date"], curve, colour, "Model")
            if "posterior" not in data:  # the prior's epidemics are too unlike each other for a band to describe them
                axes.plot(data["trends"]["date"], curve[:40].T, color=colour, linewidth=0.4, alpha=0.4)
            title = who if (first.measure, span) == ("antenatal", "15-49") else f"{who} aged {span}"
            title = first.population or ("Everyone" if (first.sex, span) == ("both", "0+") else title)
        _draw_points(axes, rows)
        if measure := {"incidence": "incidence", **FURTHER_MEASURES}.get(first.measure):
            title = capitalised(measure) + f": {first.population or title.lower().removeprefix('both sexes ')}" * (
                title != "Everyone"
            )
        elif first.population:
            title = f"Prevalence: {title}"
        over_time(axes, title, percent=first.measure not in COUNTS)
        of_prevalence += [axes] * (not measure and not first.population)  # subpopulations differ too much for one scale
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
    all_axes[0].legend(entries.values(), entries.keys(), loc="upper left", fontsize=8)


def _curve(data: xr.DataTree, point: pd.Series) -> np.ndarray:
    """By draw and date."""
    if "series" not in data:  # such a result has only ages 15-49
        return data["trends"]["prevalence"].sel(sex=point.sex).to_numpy()[0]
    series = data["series"].to_dataset()
    who = [name for name in _WHO if name in series]
    same = (series[who].to_dataframe().fillna({"age_max": _OPEN}) == point[who]).all(axis=1).to_numpy()
    return series["expected"].to_numpy()[0, :, same.argmax()]


def _draw_points(axes: Axes, rows: Table) -> None:
    for number, (_, site) in enumerate(rows[rows["site"] != ""].sort_values("x").groupby("site")):
        style = {"color": GREY, "linewidth": 0.4, "markersize": 2, "alpha": 0.7, "zorder": 0.5}
        axes.plot(site["x"], site["observed"], "o-", label=None if number else "Sites", **style)
    pooled, estimate = rows["site"] == "", rows["source"] == "estimate"
    for label, chosen, style in (
        ("Data", pooled & rows["fitted"], {"fmt": "o", "color": "black"}),
        ("Not fitted", ~rows["fitted"] & ~estimate, {"fmt": "D", "color": "black", "markerfacecolor": "white"}),
        ("Another model", ~rows["fitted"] & estimate, {"fmt": "_", "color": GREY, "elinewidth": 0.5}),
    ):
        if chosen.any():
            observed, margin = rows["observed"][chosen].to_numpy(), 1.96 * rows["logit_se"][chosen].fillna(0).to_numpy()
            is_count = rows["measure"].iloc[0] in COUNTS
            errors = np.abs(unlinked(linked(observed, is_count) + np.array([[-1], [1]]) * margin, is_count) - observed)
            axes.errorbar(rows["x"][chosen], observed, errors, markersize=3.5, linewidth=1, label=label, **style)  # pyright: ignore[reportArgumentType]


def predictive_check(data: xr.DataTree) -> Figure:
    """Where each observation falls among the replicates that the fitted model draws for it."""
    table = points(data).query("fitted")
    replicates = data["posterior_predictive"]["prevalence"].to_numpy()[0]
    below = ((replicates < table["observed"].to_numpy()).sum(axis=0) + 0.5) / (len(replicates) + 1)
    figure, (by_date, ranked) = panels(2, 2, (5.1, 3.0))
    by_date.axhspan(-1.96, 1.96, color=GREY, alpha=0.15, linewidth=0)
    for sources, label, colour, size in (
        (["anc"], "Antenatal", PURPLE, 10),
        (["survey"], "Surveys", ORANGE, 26),
        (["incidence"], "Incidence", BLUE, 26),
        (list(FURTHER_MEASURES), "Other figures", GREEN, 26),
    ):
        if (chosen := table["source"].isin(sources).to_numpy()).any():
            by_date.scatter(table["date"][chosen], norm.ppf(below[chosen]), size, colour, alpha=0.7, linewidths=0)
            uniform = (np.arange(chosen.sum()) + 0.5) / chosen.sum()
            ranked.scatter(uniform, np.sort(below[chosen]), size, colour, alpha=0.7, linewidths=0, label=label)
    by_date.set(title="Data less prediction, as a Normal score", ylim=(-4.2, 4.2))
    by_date.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    ranked.plot([0, 1], [0, 1], color=GREY, linewidth=0.8)
    ranked.set(title="Share of replicates below each observation", xlabel="Expected, if the model were right")
    for axis in (ranked.xaxis, ranked.yaxis):
        axis.set_major_formatter(PercentFormatter(1))
    ranked.legend(loc="upper left")
    return figure
