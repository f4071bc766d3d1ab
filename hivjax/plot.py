"""Figures of results. Each draws on the matplotlib axes `ax`, or else on a new figure, and returns the axes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes

from hivjax import wording
from hivjax.analyses import cost_effectiveness, doubt
from hivjax.analyses import projection_result as projection_report
from hivjax.analyses import sensitivity_result as sensitivity_report
from hivjax.analyses.budget import result as budget
from hivjax.analyses.budget.result import Plan
from hivjax.analyses.prior_sensitivity import Sensitivity
from hivjax.analyses.projection import Projection
from hivjax.calibration.checking import Check, prior_groups
from hivjax.errors import InputError, known
from hivjax.pages import figures
from hivjax.policy import economics
from hivjax.results import trajectory_figure
from hivjax.results.layout import Groups, main_sex
from hivjax.results.report import fit as fit_figures
from hivjax.results.report.figures import draw_joint, draw_marginal, trend_title
from hivjax.results.result import Result, working_groups

__all__ = [
    "acceptability",
    "allocation",
    "fit",
    "forest",
    "frontier",
    "joint",
    "marginal",
    "plane",
    "projection",
    "trajectory",
    "trend",
]


def __dir__() -> list[str]:
    return __all__


def _or_new(ax: Axes | None, size: tuple[float, float] = (5.1, 3.3)) -> Axes:
    return pyplot.subplots(figsize=size, layout="constrained")[1] if ax is None else ax


def _posterior(groups: Groups, name: str) -> np.ndarray:
    return groups["posterior"][known(name, map(str, groups["posterior"]), "parameter")].to_numpy().ravel()


def fit(result: Result | Check, ax: Axes | Sequence[Axes] | None = None) -> list[Axes]:
    """Draw the model beside its data, with a panel for each series.

    Args:
        result: A fit, whose posterior is drawn; or a check, whose prior is.
        ax: The axes to draw on, one for each series. By default a new figure is made.
    """
    groups = prior_groups(result) if isinstance(result, Check) else working_groups(result)
    count, columns, size = fit_figures.layout(groups)
    all_axes = figures.panels(count, columns, size, pyplot.figure)[1] if ax is None else np.ravel(ax).tolist()  # pyright: ignore
    if len(all_axes) != count:
        raise InputError(f"This fit has {count} series, so give ax that many axes, not {len(all_axes)}.")
    fit_figures.draw_fit(all_axes, groups)
    if isinstance(result, Result):
        doubt.mark_figure(all_axes[0], wording.doubt(result.summary))
    return all_axes


def trend(
    result: Result, quantity: str = "prevalence", sex: str | None = None, ax: Axes | None = None, **line: Any
) -> Axes:
    """Draw the median and 95% interval of one quantity over time.

    Args:
        result: A fit.
        quantity: "prevalence", "incidence" or "fraction_on_art".
        sex: "female", "male" or "both", if the model gives it. The default is all the model's people.
        ax: The axes to draw on. By default a new figure is made.
        **line: The curve's `label` and `color`.
    """
    result.draws()
    trends = result.data["trends"].to_dataset()
    if not trends.data_vars:
        raise InputError(
            "This model does not count the susceptible, so it has no trend of prevalence, incidence or the share on "
            "ART. Its yearly figures are in `result.estimates`, and `hivjax.plot.fit` draws it beside its data."
        )
    draws, sex = trends[known(quantity, map(str, trends.data_vars), "trend")], sex or main_sex(trends) or "both"
    draws, ax = draws.sel(sex=known(sex, trends["sex"].to_numpy().tolist(), "sex")), _or_new(ax)
    if unknown := line.keys() - {"label", "color"}:
        raise TypeError(f"trend() takes label and color, not {', '.join(unknown)}")
    colour = line.get("color") or figures.COLOURS[len(ax.lines) % len(figures.COLOURS)]
    ax.set_autoscaley_on(True)  # an earlier curve on these axes has fixed their limits
    figures.band(ax, trends["date"], draws, colour, line.get("label"))
    figures.over_time(ax, trend_title(trends, quantity, sex))
    doubt.mark_figure(ax, wording.doubt(result.summary))
    if line.get("label"):
        ax.legend()
    return ax


def trajectory(
    result: Result,
    name: str,
    by: str | Sequence[str] = (),
    ax: Axes | None = None,
    *,
    draws: int = 1000,
    years: Sequence[int] | None = None,
    **labels: Any,
) -> Axes:
    """Draw the mean and 95% interval of any of `Result.trajectories`, with the fitted data of just that series.

    Args:
        result: A fit.
        name: A compartment, flow, count, named output or usual measure.
        by: A dimension, or a list of them, with a curve for each label. The other dimensions are summed over.
        ax: The axes to draw on. By default a new figure is made.
        draws: How many of the fit's draws to use, from the first.
        years: The years to draw. By default they run from the model's start to the last of the data.
        **labels: For some dimensions, the label or labels to which the series is limited, as in `age="15-49"`. A
            bundled model has `sex` and `ages`.
    """
    dims = [by] if isinstance(by, str) else list(by or ())
    found, title = trajectory_figure.curves(result, name, dims, labels, draws, years)
    trajectory_figure.draw(ax := _or_new(ax), result.study, found, labels, title)
    doubt.mark_figure(ax, wording.doubt(result.summary))
    return ax


def marginal(result: Result, name: str, ax: Axes | None = None) -> Axes:
    """Draw the posterior of one parameter beside its prior.

    Args:
        result: A fit.
        name: A parameter, or an element such as "walk[2]".
        ax: The axes to draw on. By default a new figure is made.
    """
    _posterior(groups := working_groups(result), name)
    draw_marginal(ax := _or_new(ax), groups, name)
    doubt.mark_figure(ax, wording.doubt(result.summary))
    ax.legend()
    return ax


def joint(result: Result, x: str, y: str, ax: Axes | None = None) -> Axes:
    """Draw the joint posterior of two parameters. Darker is denser.

    Args:
        result: A fit.
        x: The parameter on the horizontal axis.
        y: The parameter on the vertical axis.
        ax: The axes to draw on. By default a new figure is made.
    """
    across, up = (_posterior(working_groups(result), name) for name in (x, y))
    draw_joint(ax := _or_new(ax), across, up)
    doubt.mark_figure(ax, wording.doubt(result.summary))
    ax.set(xlabel=x, ylabel=y)
    return ax


def projection(
    projection: Projection,
    quantity: str | None = None,
    scenario: str | None = None,
    ax: Axes | None = None,
    *,
    split: bool = False,
    region: Any = None,
    **labels: Any,
) -> Axes:
    """Draw one quantity with and without a policy, or the policy's impact.

    Args:
        projection: What `project` returned.
        quantity: The quantity's name, as in `Projection.quantities`. The default is incidence, or the first there is.
        scenario: The scenario's name. The default is the first.
        ax: The axes to draw on. By default a new figure is made.
        split: Whether to draw each part of a projection that was made with `by`.
        region: One of the projection's `regions`. The default is their total.
        **labels: For some of those dimensions, the label or labels of the parts to draw, as in `sex="female"`.
    """
    if region is not None and "region" in projection.by:  # a dimension of the user's own model
        labels["region"] = region
    else:
        projection = projection_report.of_region(projection, region)
    scenarios = list(projection.about["scenarios"])
    scenario = known(scenario or scenarios[0], scenarios, "scenario")
    parts = projection_report.parts_of(projection, scenario) if split or labels else None
    given = parts.quantities if parts else projection.quantities
    quantity = quantity or ("incidence" if "incidence" in given else next(iter(given)))
    if parts:
        parts.draws(quantity)  # one that is not split is refused
        chosen, ax = parts.chosen(labels), _or_new(ax)
        ax.legend(handles=parts.draw(ax, quantity, chosen, given[quantity].meaning), fontsize=8)
        return ax
    meaning = projection.quantities[known(quantity, projection.quantities, "quantity")].meaning
    projection_report.draw_series(ax := _or_new(ax), projection, scenario, [quantity], meaning)
    if quantity not in projection.data["impact"]:
        ax.legend()
    return ax


def frontier(
    projection: Projection, effect: str = "qalys_gained", ax: Axes | None = None, *, region: str | None = None
) -> Axes:
    """Draw each scenario's cost against its effect, with the cost-effectiveness frontier.

    Args:
        projection: A projection with costs.
        effect: "qalys_gained", "discounted_infections_averted" or "discounted_deaths_averted".
        ax: The axes to draw on. By default a new figure is made.
        region: One of the projection's `regions`. The default is their total.
    """
    projection = projection_report.of_region(projection, region)
    per = {each.quantity: per for per, each in economics.EFFECTS.items() if each.quantity in projection.quantities}
    has_costs = economics.COST in projection.quantities
    found = projection_report.frontier_per(projection, per[known(effect, per, "effect")] if has_costs else None)
    ax = _or_new(ax, (7.5, 4.2))
    cost_effectiveness.draw_frontier(ax, found.standings, *found.labels, named=True, caution=found.caution)
    return ax


def plane(projection: Projection, per: str | None = None, ax: Axes | None = None, *, region: str | None = None) -> Axes:
    """Draw the cost-effectiveness plane: each draw's added cost against its effect.

    Args:
        projection: A projection with costs.
        per: The effect, as in `Projection.net_benefit`.
        ax: The axes to draw on. By default a new figure is made.
        region: One of the projection's `regions`. The default is their total.
    """
    projection = projection_report.of_region(projection, region)
    found = projection_report.frontier_per(projection, per)
    cost_effectiveness.draw_plane(ax := _or_new(ax), found)
    return ax


def acceptability(
    projection: Projection, per: str | None = None, ax: Axes | None = None, *, region: str | None = None
) -> Axes:
    """Draw the chance that each scenario is the best buy, by the willingness to pay.

    Args:
        projection: A projection with costs.
        per: The effect, as in `Projection.net_benefit`.
        ax: The axes to draw on. By default a new figure is made.
        region: One of the projection's `regions`. The default is their total.
    """
    projection = projection_report.of_region(projection, region)
    found = projection_report.frontier_per(projection, per)
    cost_effectiveness.draw_acceptability(ax := _or_new(ax, (5.1, 3.7)), found)
    return ax


def forest(sensitivity: Sensitivity, outcome: str, ax: Axes | None = None) -> Axes:
    """Draw the mean and 95% interval of one outcome or parameter, under each set of priors.

    Args:
        sensitivity: What `hivjax.sensitivity` returned.
        outcome: The name of the outcome or parameter.
        ax: The axes to draw on. By default a new figure is made.
    """
    known(outcome, sensitivity.alternatives[0].estimates, "outcome")
    ax = _or_new(ax, (5.1, 1.05 + 0.28 * len(sensitivity.alternatives)))
    sensitivity_report.draw_forest(ax, sensitivity, outcome)
    return ax


def allocation(plan: Plan, ax: Axes | None = None) -> Axes:
    """Draw current and optimal spending. The title carries the caveat of the programmes file, if it has one.

    Args:
        plan: What `optimise` returned.
        ax: The axes to draw on. By default a new figure is made.
    """
    budget.draw_spending(ax := _or_new(ax, (6.5, 1.6 + 0.3 * len(plan.summary["programmes"]))), plan.summary)
    if plan.programmes.caveat:
        ax.set_title(budget.caveat_text(plan.programmes, 90), fontsize=8, color=figures.ORANGE)
    return ax
