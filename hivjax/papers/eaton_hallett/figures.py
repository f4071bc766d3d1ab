"""The paper's figures. Where the lobes differ they are told apart: the late one, the paper's, is blue."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, ScalarFormatter
from scipy.ndimage import gaussian_filter1d

from hivjax.models.eaton_hallett.policies import STAGE_LABELS
from hivjax.pages.figures import (
    BLUE,
    COLOURS,
    GREEN,
    GREY,
    ORANGE,
    PURPLE,
    band,
    over_time,
    panels,
)
from hivjax.papers.eaton_hallett.runs import Run, Runs
from hivjax.papers.eaton_hallett.statistics import Draws, correlations, r_squared, residuals
from hivjax.results.report.figures import as_marginal, draw_art
from hivjax.results.report.fit import draw_fit
from hivjax.results.result import working_groups

EARLY_SHARE, REDUCTION_30 = "Early share of transmission in 2010, %", "Reduction in incidence in year 30, %"
_RATIO = "Relative infectiousness in early infection, βE/βA"
_FIXED_COLOURS = (GREEN, ORANGE, PURPLE)
_POINTS = 1500  # in a scatter


def fig_1(runs: Runs) -> Figure:
    figure = Figure(figsize=(10.2, 6.0), layout="constrained")
    top, bottom = figure.subfigures(2, 1)  # pyright: ignore[reportGeneralTypeIssues]
    _calibration(runs.main, [*top.subplots(1, 3), *bottom.subplots(1, 2)])
    figure.axes[4].legend(loc="center left", bbox_to_anchor=(1, 0.5), reverse=True)
    for axes, letter in zip(figure.axes, "A  BC", strict=True):
        axes.set_title(letter, loc="left", fontweight="bold")
    return figure


def _calibration(run: Run, five: list[Axes]) -> None:
    """Draw the fit on three axes; then incidence and transmission without ART on the other two."""
    draw_fit(five[:3], working_groups(run.result))
    untreated, shown = run.arms["counterfactual"], run.years >= 1988
    for sex, colour, label in (("female", ORANGE, "Women"), ("male", BLUE, "Men")):
        band(five[3], run.years[shown], untreated[f"incidence_{sex}"][:, shown], colour, label)
    over_time(five[3], "Incidence per person-year")
    five[3].legend()
    shares = [untreated[f"transmission_{stage}"].mean(axis=0)[shown] for stage in STAGE_LABELS]
    five[4].stackplot(run.years[shown], shares, labels=list(STAGE_LABELS.values()), colors=COLOURS, alpha=0.85)
    five[4].margins(0)
    over_time(five[4], "Transmission by stage")


def fig_2(runs: Runs) -> Figure:
    run = runs.main
    figure, (a, b) = _lettered(2, 2, (4.6, 3.4))
    edges = np.histogram_bin_edges(run.early_share, 40)
    by_lobe = [run.early_share[run.late], run.early_share[~run.late]]
    a.hist(by_lobe, list(edges), stacked=True, color=[BLUE, ORANGE], label=["Late lobe", "Early lobe"])
    a.set(xlabel=EARLY_SHARE, yticks=[])
    a.legend()
    _against_infectiousness(b, run, run.early_share, EARLY_SHARE)
    return figure


def fig_3(runs: Runs) -> Figure:
    run = runs.main
    figure = Figure(figsize=(10.2, 5.6), layout="constrained")
    top, bottom = figure.subfigures(2, 1)  # pyright: ignore[reportGeneralTypeIssues]
    for axes, year in zip(top.subplots(1, 4), (1, 2, 10, 30), strict=True):
        reduction = run.reductions[:, year - 1]
        _scatter(axes, run, run.early_share, reduction, run.early_share)
        axes.set(xlabel="Early share in 2010, %", ylabel="Reduction in incidence, %" if year == 1 else "")
        axes.set_title(f"Year {year}: r = {np.corrcoef(run.early_share, reduction)[0, 1]:.2f}")
    figure.axes[0].set_title("A", loc="left", fontweight="bold")
    axes = bottom.subplots()
    for kept, colour, label in ((slice(None), "black", "Whole posterior"), (run.late, BLUE, "Late lobe")):
        _by_year(axes, correlations(run.early_share[kept], run.reductions[kept]), colour, label)
    axes.axhline(0, color=GREY, linewidth=0.8)
    axes.set(ylabel="Correlation with the early share", ylim=(-1, 1))
    axes.set_title("B", loc="left", fontweight="bold")
    axes.legend()
    return figure


def fig_4(runs: Runs) -> Figure:
    run = runs.main
    figure, (a, b, c) = _lettered(3, 3, (3.4, 3.3))
    start, after = run.parameter("r0_start"), run.parameter("r0_after_decline")
    for r0, colour, label in ((start, GREEN, "At the start"), (after, PURPLE, "After the fall")):
        a.hist(r0, 40, color=colour, alpha=0.6, density=True, label=label)
    a.set(xlabel="R0", yticks=[])
    a.legend()
    for axes, r0, outcome, labels in (
        (b, start, run.early_share, ("R0 at the start", EARLY_SHARE)),
        (c, after, run.reductions[:, -1], ("R0 after the fall", REDUCTION_30)),
    ):
        _scatter(axes, run, r0, outcome, 1 / r0)
        axes.set(xlabel=labels[0], ylabel=labels[1], title=f"R² on 1/R0 = {r_squared(outcome, 1 / r0):.2f}")
    return figure


def fig_5(runs: Runs) -> Figure:
    figure, (a, b) = _lettered(2, 2, (4.6, 3.4))
    _against_infectiousness(a, runs.main, runs.main.reductions[:, -1], REDUCTION_30)
    reductions = [run.reductions[:, -1] for run in runs.fixed.values()]
    violins: Any = b.violinplot(reductions, showextrema=False)
    for position, body, draws, colour in zip((1, 2, 3), violins["bodies"], reductions, _FIXED_COLOURS, strict=True):
        body.set(facecolor=colour, alpha=0.6)
        b.hlines(draws.mean(), position - 0.25, position + 0.25, color="black")
    b.set_xticks([1, 2, 3], [f"{value:g}" for value in runs.fixed])
    b.set(xlabel="βE/βA, fixed")
    b.sharey(a)
    return figure


def fig_s1(runs: Runs) -> Figure:
    run, prior = runs.main, runs.main.result.data["prior"]
    figure, by_name = _marginals(run)
    for name, axes in by_name.items():
        draws = run.parameter(name)
        edges = np.histogram_bin_edges(np.append(draws, np.quantile(prior[name], [0.001, 0.999])), 36)
        _density(axes, draws, edges, color="black", label="Whole posterior")
        _density(axes, draws[run.late], edges, color=BLUE, label="Late lobe")
        _density(axes, prior[name].to_numpy()[0], edges[::2], color=ORANGE, linestyle="--", label="Prior")
        for quantile, style in zip(np.quantile(draws, [0.025, 0.5, 0.975]), (":", "-", ":"), strict=True):
            axes.axvline(quantile, color=GREEN, linewidth=0.8, linestyle=style)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper right", ncols=3)
    return figure


def fig_s2(runs: Runs) -> Figure:
    run = runs.main
    figure, all_axes = panels(9, 3, (3.4, 2.8))
    log_ratio = np.log(run.parameter("early_infectiousness"))
    outcomes = {
        "Early share in 2010, %": run.early_share,
        "R0 at the start": run.parameter("r0_start"),
        "R0 after the fall": run.parameter("r0_after_decline"),
    }
    for row, (label, outcome) in enumerate(outcomes.items()):
        first, *others = all_axes[3 * row : 3 * row + 3]
        _against_infectiousness(first, run, outcome, label)
        first.set_title("ABC"[row], loc="left", fontweight="bold")
        first.set_xlabel("βE/βA")
        rest = residuals(outcome, log_ratio)
        for axes, name in zip(others, ("risk_movement_rate", "contact_decline"), strict=True):
            x = run.parameter(name)
            _scatter(axes, run, x, rest, x)
            title = f"Residual R² {r_squared(rest, x):.2f}; combined {r_squared(outcome, log_ratio, x):.2f}"
            axes.set(xlabel=name, ylabel="Residual", title=title)
    for unused in (2, 5):  # the fall in contacts bears only on the last
        all_axes[unused].remove()
    return figure


def fig_s3(runs: Runs) -> Figure:
    figure, all_axes = panels(6, 2, (4.8, 2.7))
    for row, (title, policies) in enumerate(runs.reductions.items()):
        left, right = all_axes[2 * row : 2 * row + 2]
        colours = iter(COLOURS)
        for name, reductions in policies.items():
            is_baseline = np.array_equal(reductions, runs.main.reductions[: len(reductions)])
            colour = "black" if is_baseline else next(colours)
            _by_year(left, reductions.mean(axis=0), colour, name)
            _by_year(right, correlations(runs.main.early_share[: len(reductions)], reductions), colour, name)
        left.set(ylabel="Mean reduction in incidence, %", ylim=(0, None))
        left.set_title(f"{'ABC'[row]}  {title}", loc="left", fontweight="bold")
        right.axhline(0, color=GREY, linewidth=0.8)
        right.set(ylabel="Correlation with the early share", ylim=(-1, 1))
        right.legend(loc="lower right", ncols=1 + len(policies) // 4)
    return figure


def fig_s4(runs: Runs) -> Figure:
    figure, all_axes = panels(15, 5, (2.45, 2.4))
    for row, (value, run) in enumerate(runs.fixed.items()):
        _calibration(run, all_axes[5 * row : 5 * row + 5])
        all_axes[5 * row].set_ylabel(f"βE/βA = {value:g}", fontweight="bold")
        all_axes[5 * row + 3].set_ylim(0, all_axes[3].get_ylim()[1] * (1.1 if row == 0 else 1))
    figure.legend(*all_axes[4].get_legend_handles_labels(), loc="outside lower right", ncols=5)
    return figure


def fig_s5(runs: Runs) -> Figure:
    figure, by_name = _marginals(runs.main, without="early_infectiousness")
    for name, axes in by_name.items():
        everything = np.concatenate([run.parameter(name) for run in (runs.main, *runs.fixed.values())])
        edges = np.histogram_bin_edges(everything, 36)
        _density(axes, runs.main.parameter(name), edges, color=GREY, label="βE/βA estimated")
        for (value, run), colour in zip(runs.fixed.items(), _FIXED_COLOURS, strict=True):
            _density(axes, run.parameter(name), edges, color=colour, label=f"Fixed at {value:g}")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper right", ncols=4)
    return figure


def fig_s10(runs: Runs) -> Figure:
    figure, (axes,) = panels(1, 1, (6.0, 3.2))
    draw_art(axes, working_groups(runs.main.result))
    axes.set_xlim(2003, 2011)
    return figure


def _lettered(count: int, columns: int, size: tuple[float, float]) -> tuple[Figure, list[Axes]]:
    figure, all_axes = panels(count, columns, size)
    for axes, letter in zip(all_axes, "ABC", strict=False):
        axes.set_title(letter, loc="left", fontweight="bold")
    return figure, all_axes


def _scatter(axes: Axes, run: Run, x: Draws, y: Draws, predictor: Draws) -> None:
    """Draw a scatter of `y` against `x`, with the least-squares fit of all the draws on `predictor`.

    That predictor is a function of `x`.
    """
    axes.scatter(x[:_POINTS], y[:_POINTS], s=4, c=np.where(run.late[:_POINTS], BLUE, ORANGE), alpha=0.45, linewidths=0)
    order = np.argsort(x[:_POINTS])
    axes.plot(x[order], (y - residuals(y, predictor))[order], color="black", linewidth=1)


def _against_infectiousness(axes: Axes, run: Run, outcome: Draws, label: str) -> None:
    ratio = run.parameter("early_infectiousness")
    _scatter(axes, run, ratio, outcome, np.log(ratio))
    axes.set(xscale="log", xlabel=_RATIO, ylabel=label, title=f"R² = {r_squared(outcome, np.log(ratio)):.2f}")
    axes.set_xticks([10, 20, 40, 60])
    axes.xaxis.set_major_formatter(ScalarFormatter())
    axes.xaxis.set_minor_formatter(NullFormatter())


def _by_year(axes: Axes, values: np.ndarray, colour: str, label: str) -> None:
    axes.plot(np.arange(1, len(values) + 1), values, color=colour, label=label)
    axes.set_xlabel("Year of the policy")


def _marginals(run: Run, without: str = "") -> tuple[Figure, dict[str, Axes]]:
    names = [name for name in run.result.draws(1) if name != without]
    figure, all_axes = panels(len(names), 5, (2.05, 1.55))
    for axes, name in zip(all_axes, names, strict=True):
        as_marginal(axes, name)
        axes.set_ymargin(0.02)
    return figure, dict(zip(names, all_axes, strict=True))


def _density(axes: Axes, draws: Draws, edges: np.ndarray, **style: object) -> None:
    density = gaussian_filter1d(np.histogram(draws, edges)[0] / len(draws) / np.diff(edges), 0.9, mode="nearest")
    axes.axhline(0, linewidth=0)  # so that the axis begins there
    axes.plot((edges[1:] + edges[:-1]) / 2, density, linewidth=1.1, **style)  # pyright: ignore[reportArgumentType]
