"""The report's figures of the epidemic and the parameters. Each takes a result's ArviZ data."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.ndimage import gaussian_filter

from hivjax.pages.figures import BLUE, GREEN, GREY, SEX_STYLE, band, literal, over_time, panels
from hivjax.results.layout import Groups, main_sex, whose_trend

_TRENDS = {"prevalence": "Prevalence", "incidence": "Incidence per person-year", "fraction_on_art": "Share on ART"}


def incidence(data: Groups) -> Figure:
    trends, about = data["trends"], data["constant_data"]
    has_art = "art_target" in about and "fraction_on_art" in trends and main_sex(trends) is not None
    figure, all_axes = panels(1 + has_art, 2, (5.1, 3.1))
    given = trends["sex"].to_numpy().tolist()
    sexes = ["female", "male"] if {"female", "male"} <= set(given) else given
    ages = {sex: trends["ages"].sel(sex=sex).item() if "ages" in trends.coords else "15-49" for sex in sexes}
    are_alike = len(set(ages.values())) == 1
    for sex in sexes:
        who, colour = SEX_STYLE[sex]
        label = who if are_alike else f"{who} aged {ages[sex]}"
        band(all_axes[0], trends["date"], trends["incidence"].sel(sex=sex), colour, label)
    title = "Incidence per person-year"
    over_time(all_axes[0], f"{title}, ages {ages[sexes[0]]}" if are_alike else title)
    if has_art:
        draw_art(all_axes[1], data)
    all_axes[0].legend(loc="upper left")
    return figure


def draw_art(axes: Axes, data: Groups) -> None:
    trends = data["trends"]
    sex = main_sex(trends) or "both"
    band(axes, trends["date"], trends["fraction_on_art"].sel(sex=sex), GREEN, "Model")
    target = data["constant_data"]["art_target"].sel(art_date=slice(None, float(trends["date"].max())))
    axes.plot(target["art_date"], target, "o", color="black", markersize=3, label="Target, from the data")
    over_time(axes, trend_title(trends, "fraction_on_art", sex))
    axes.legend(loc="upper left")


def trend_title(trends: xr.Dataset, name: str, sex: str) -> str:
    """The title of one curve in the group `trends`."""
    if name == "fraction_on_art" and "ages" not in trends.coords:
        return "Adults on ART"
    return f"{_TRENDS[name]}, {whose_trend(trends, sex)}"


def prior_and_posterior(data: Groups, names: Sequence[str], label: str) -> Figure:
    figure, all_axes = panels(len(names), 5, (2.05, 1.55))
    for axes, name in zip(all_axes, names, strict=True):
        draw_marginal(axes, data, name, label)
    figure.legend(*all_axes[0].get_legend_handles_labels(), loc="outside upper right", ncols=2)
    return figure


def vectors(data: Groups, elements: Mapping[str, Sequence[str]]) -> Figure:
    """A figure of the median and central 95% of each of these vectors' `elements`."""
    figure, all_axes = panels(len(elements), 2, (5.1, 2.8))
    for axes, (name, each) in zip(all_axes, elements.items(), strict=True):
        for group, colour, width, alpha in (("prior", GREY, 6, 0.35), ("posterior", BLUE, 2, 1)):
            draws = [data[group][x].to_numpy()[0] for x in each]
            lower, median, upper = np.quantile(draws, [0.025, 0.5, 0.975], axis=1)
            axes.vlines(range(len(each)), lower, upper, colour, linewidth=width, alpha=alpha, label=group.title())
        axes.plot(median, "o", color=BLUE, markersize=4)
        shown = range(0, len(each), -(-len(each) // 10))
        axes.set_xticks(
            shown, [literal(each[i][len(name) + 1 : -1]) for i in shown], rotation=30 * (len(each[0]) > len(name) + 7)
        )
        axes.set(title=name, xlim=(-0.6, len(each) - 0.4))
    figure.legend(*all_axes[0].get_legend_handles_labels(), loc="outside upper right", ncols=2)
    return figure


def draw_marginal(axes: Axes, data: Groups, name: str, label: str = "Posterior") -> None:
    """Draw histograms of one parameter's posterior and prior. A derived quantity has no prior to draw."""
    draws = {group: data[group][name].to_numpy().ravel() for group in ("posterior", "prior") if name in data[group]}
    edges = np.histogram_bin_edges([np.quantile(x, [0.001, 0.999]) for x in draws.values()], 36)
    heights = np.histogram(draws["posterior"], edges)[0] / len(draws["posterior"])
    axes.stairs(heights, edges, fill=True, color=BLUE, alpha=0.75, label=label)
    if "prior" in draws:
        heights = np.histogram(draws["prior"], edges[::3])[0] / len(draws["prior"]) / 3
        axes.stairs(heights, edges[::3], color="black", linewidth=1, label="Prior")
    as_marginal(axes, name)


def as_marginal(axes: Axes, name: str) -> None:
    """Title and style the axes for a marginal density. A density's height means nothing, so it has no scale."""
    axes.set_title(literal(name), fontsize=9)
    axes.set_yticks([])
    axes.spines["left"].set_visible(False)
    axes.xaxis.set_major_locator(MaxNLocator(3))
    axes.ticklabel_format(axis="x", useOffset=False)


def draw_joint(axes: Axes, x: np.ndarray, y: np.ndarray) -> None:
    """Draw the joint density of two parameters as shades.

    A scatter of thousands of draws would hide which parts hold the mass.
    """
    shades = LinearSegmentedColormap.from_list("density", ["white", "#8fc1dd", BLUE, "#03263b"])
    counts, across, up = np.histogram2d(x, y, 40)
    centres = [(edges[1:] + edges[:-1]) / 2 for edges in (across, up)]
    axes.contourf(*centres, gaussian_filter(counts.T, 1.8), 10, cmap=shades)
    axes.ticklabel_format(useOffset=False)


def pairs(data: Groups, names: Sequence[str]) -> Figure:
    draws = [data["posterior"][name].to_numpy().ravel() for name in names]
    figure = Figure(figsize=(2.2 * len(names), 2.0 * len(names)), layout="constrained")
    grid = figure.subplots(len(names), len(names), squeeze=False, sharex="col")
    for (row, column), axes in np.ndenumerate(grid):
        if column > row:
            axes.remove()
            continue
        if column == row:
            axes.hist(draws[row], 36, color=BLUE, alpha=0.75)
            axes.set_yticks([])
            axes.spines["left"].set_visible(False)
        else:
            draw_joint(axes, draws[column], draws[row])
            axes.yaxis.set_major_locator(MaxNLocator(4))
            axes.set_ylabel(names[row] if column == 0 else "")
            axes.tick_params(labelleft=column == 0)
        axes.ticklabel_format(useOffset=False)
        axes.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 4, 5, 10]))
        axes.set_xlabel(names[column] if row == len(names) - 1 else "")
    return figure
