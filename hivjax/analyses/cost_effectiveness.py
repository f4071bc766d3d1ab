"""The tables, figures and files that compare scenarios by their costs and effects."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter, StrMethodFormatter

from hivjax import wording
from hivjax.analyses import doubt
from hivjax.analyses.decision import Decision, Worth, partial_information, perfect_information
from hivjax.analyses.regional import REGION
from hivjax.pages.document import Document
from hivjax.pages.figures import BLUE, COLOURS, GREY, literal, panels
from hivjax.policy import economics

ALL = "everything"  # in place of a parameter's name
_MOST_POINTS, _MOST_ROWS = 400, 12


class Frontier(NamedTuple):
    """The cost-effectiveness frontier, for one effect, of scenarios that share one counterfactual."""

    title: str
    group: int
    per: str  # a key of `economics.EFFECTS`
    effect: str  # the name of that effect's quantity
    words: str  # what one unit of the effect is called
    standings: list[economics.Standing]
    decision: Decision
    labels: tuple[str, str]  # of the effect and the cost
    uncertain: Mapping[str, np.ndarray]  # each parameter's and price's draws
    willingness_to_pay: float | None  # if the scenarios give one for this effect
    caution: str  # the projection's caution
    region: str = ""  # the name of its region, or of the total, in the files of several regions

    @property
    def amounts(self) -> np.ndarray:
        """Willingnesses to pay, from zero to well beyond the last at which the best buy changes."""
        marks = [*self.decision.switches, self.willingness_to_pay or 0.0]
        if not any(marks):  # one option is best at any amount, so only the scale is in question
            costs, effects = (np.abs(x).mean() for x in (self.decision.costs, self.decision.effects))
            marks = [economics.COST_UNIT * costs / effects if costs and effects > economics.NO_EFFECT else 1.0]
        return np.unique([*np.linspace(0, 2 * max(marks), 101), *marks])

    def information(self, willingness_to_pay: float) -> dict[str, Worth]:
        benefits = self.decision.net_benefits(willingness_to_pay)
        uncertain = {f"{name} (the parameter)" if name == ALL else name: x for name, x in self.uncertain.items()}
        return {ALL: perfect_information(benefits)} | partial_information(benefits, uncertain)


def decisive(found: Sequence[Frontier]) -> list[tuple[Frontier, float]]:
    """The frontiers at which to value information, each with its willingness to pay.

    If the scenarios give none, it is the amount per infection at which knowing more would be worth most.
    """
    if given := [(each, each.willingness_to_pay) for each in found if each.willingness_to_pay is not None]:
        return given
    return [
        (each, max(each.decision.switches, key=lambda x: perfect_information(each.decision.net_benefits(x)).value))
        for each in found
        if each.per == "infection" and each.decision.switches
    ]


def frontier_table(frontier: Frontier) -> wording.Table:
    """A table of each scenario's standing on the frontier, brief enough for a terminal."""
    rows = [["Scenario", f"Added cost per {frontier.words}", "On the frontier in"]]
    named = {each.name: each for each in frontier.standings}
    for each in frontier.standings:
        rows.append([each.name, _verdict(each, named.get(each.versus or "")), f"{each.probability:.0%} of draws"])
    return rows


def _verdict(standing: economics.Standing, other: economics.Standing | None) -> str:
    if other and (standing.cost, standing.effect) == (other.cost, other.effect):
        return f"the same as {other.name}"
    if standing.icer is None:
        return "the cheapest" if standing.on_frontier else f"dominated by {standing.versus or 'a mix of two others'}"
    if math.isfinite(standing.icer.upper):
        return wording.interval(*standing.icer, unit="people")
    return f"{standing.icer.mean:,.0f} (no upper limit: some draws gain nothing)"


BENEFIT_COLUMNS = ("scenario", "net_benefit_mean", "net_benefit_lower", "net_benefit_upper", "probability_best")


def benefit_rows(decision: Decision, amount: float) -> list[tuple]:
    each = zip(decision.names, decision.net_benefits(amount), decision.chances(amount), strict=True)
    return [(name, *economics.Estimate.of(benefits), float(chance)) for name, benefits, chance in each]


FILES = ("frontier.csv", "acceptability.csv", "information.csv")


def files(found: Sequence[Frontier]) -> dict[str, str]:
    if not found:
        return {}
    which = ["group", "effect", "willingness_to_pay"]
    columns = ["group", "effect", "scenario", "on_frontier", "probability_on_frontier", "versus"]
    columns += [f"{x}_{field}" for x in (economics.COST, "effect", "icer") for field in economics.Estimate._fields]
    standings = (
        (each, [name, int(on_frontier), probability, versus, *cost, *effect, *(icer or [None] * 3)])
        for each in found
        for name, cost, effect, on_frontier, probability, versus, icer in each.standings
    )
    curves = (
        (each, [amount, *row])
        for each in found
        for amount in each.amounts
        for row in benefit_rows(each.decision, amount)
    )
    worths = (
        (each, [amount, name, *worth])
        for each, amount in decisive(found)
        for name, worth in each.information(amount).items()
    )

    def text(header: Sequence[str], rows: Iterable[tuple[Frontier, list]]) -> str:
        first = 0 if found[0].region else 1
        cells = ([each.region, each.group, each.effect, *row][first:] for each, row in rows)
        return doubt.marked_csv([REGION, *header][first:], cells, found[0].caution)

    return {
        "frontier.csv": text(columns, standings),
        "acceptability.csv": text([*which, *BENEFIT_COLUMNS], curves),
        "information.csv": text([*which, "parameter", *Worth._fields], worths),
    }


def choice_in_words(frontier: Frontier, amount: float) -> str:
    decision, group = frontier.decision, f"In group {frontier.group}, if" if frontier.group > 1 else "If"
    said = f"{group} each {frontier.words} is worth {_amount(amount)}"
    if frontier.willingness_to_pay is None:
        return f"{said}, the choice is at its closest. Give your own willingness_to_pay under [costs]."
    best = decision.net_benefits(amount).mean(axis=1).argmax()
    return (
        f"{said}, '{decision.names[best]}' has the highest mean net benefit, and is the best in "
        f"{decision.chances(amount)[best]:.0%} of draws."
    )


def _amount(money: float) -> str:
    return f"{money:,.0f}" if money >= 100 else f"{money:.3g}"


def benefit_table(frontier: Frontier, amount: float) -> wording.Table:
    rows = [
        [name, wording.interval(*x), f"{chance:.0%}"] for name, *x, chance in benefit_rows(frontier.decision, amount)
    ]
    return [["Scenario", "Net benefit, millions", "Draws in which it is best"], *rows]


def information_table(frontier: Frontier, amount: float) -> wording.Table:
    """A table of the value of information.

    The parameters that are worth most come first, and then one row for all whose worth is too small to measure.
    """
    found = frontier.information(amount)
    most, rows = found[ALL].value, [["Knowing", "Is worth, millions", "Monte Carlo error", "Share"]]
    places = wording.decimals(most / 10) if most else 0
    for name, (value, error, under) in list(found.items())[:_MOST_ROWS]:
        if under is None:
            rows.append(
                [name, f"{value:,.{places}f}", f"{error:,.{places}f}", f"{value / most:.0%}" if most else "n/a"]
            )
    if unseen := {name: worth.under for name, worth in found.items() if worth.under}:
        which = next(iter(unseen)) if len(unseen) == 1 else f"each of {len(unseen)} others"
        limit = max(unseen.values())
        rows.append([which, f"under {limit:,.{places}f}", "", f"under {limit / most:.0%}"])
    return rows


def add_to(page: Document, found: Sequence[Frontier]) -> None:
    page.heading("Cost-effectiveness")
    page.paragraph(
        "The frontier joins the scenarios that are the best buy at some price, judged by their mean costs and effects. "
        "The ratio of each is against the one before it on the frontier: the ratio of the means, with the central 95% "
        "of the ratios within draws. A dominated scenario costs more, and does no more, than another or a mix of two."
    )
    if found[-1].group > 1:
        page.paragraph("Scenarios whose dates, discounting or costs without the policy differ are in separate groups.")
    for frontier in found:
        figure, (axes,) = panels(1, 1, (8.5, 4.0))
        draw_frontier(axes, frontier.standings, *frontier.labels, caution=frontier.caution)
        page.heading(frontier.title)
        page.figure(figure, "Cost against effect", "Means and 95% intervals, numbered as in the table.")
        header, *brief = frontier_table(frontier)
        rows = [["", header[0], *frontier.labels, *header[1:]]]
        for number, (each, (name, *rest)) in enumerate(zip(frontier.standings, brief, strict=True), start=1):
            estimates = wording.interval(*each.effect, unit="people"), wording.interval(*each.cost)
            rows.append([str(number), name, *estimates, *rest])
        page.table(rows)
        figure, (plane, curves) = panels(2, 2, (5.1, 3.6))
        draw_plane(plane, frontier, legend=False)
        draw_acceptability(curves, frontier)
        caption = (
            "Left: each point is a draw, against no change. Right: the share of draws in which each scenario has the "
            "highest net benefit. A dashed line is the willingness to pay."
        )
        page.figure(figure, "The cost-effectiveness plane, and acceptability curves", caption)
    for frontier, amount in decisive(found):
        page.heading("What to choose, and what more data would be worth")
        page.paragraph(choice_in_words(frontier, amount))
        page.table(benefit_table(frontier, amount))
        page.paragraph(
            "Net benefit is the effect, at that worth, less the added cost. The value of information is what net "
            "benefit would gain, on average, if a parameter were known exactly before the choice. No survey can be "
            "worth more. The fit's parameters are correlated, so their values overlap and do not add up. "
            "A worth too small for these draws to show is given as an upper limit, which more draws would lower.",
            quiet=True,
        )
        page.table(information_table(frontier, amount))
        figure, (axes,) = panels(1, 1, (8.5, 3.0))
        amounts = frontier.amounts
        axes.plot(amounts, [perfect_information(frontier.decision.net_benefits(x)).value for x in amounts], color=BLUE)
        axes.set(ylabel="Millions", ylim=(0, None))
        _by_willingness(axes, frontier)
        caption = "The expected value of knowing everything. It peaks where the best buy changes."
        page.figure(figure, "The value of perfect information", caption)


def _colours(decision: Decision) -> zip:
    return zip(decision.names, itertools.chain([GREY], itertools.cycle(COLOURS)), strict=False)


def draw_plane(axes: Axes, frontier: Frontier, legend: bool = True) -> None:
    _, costs, effects = frontier.decision
    for row, (name, colour) in list(enumerate(_colours(frontier.decision)))[1:]:
        points = effects[row, :_MOST_POINTS], costs[row, :_MOST_POINTS]
        axes.scatter(*points, s=6, color=colour, alpha=0.4, linewidths=0, label=literal(name))
    axes.axhline(0, color="black", linewidth=0.8)
    axes.axvline(0, color="black", linewidth=0.8)
    if frontier.willingness_to_pay is not None:
        slope = frontier.willingness_to_pay / economics.COST_UNIT
        axes.axline((0, 0), slope=slope, color="black", linewidth=0.8, linestyle="--")
    axes.set(xlabel=literal(frontier.labels[0]), ylabel=literal(frontier.labels[1]))
    doubt.mark_figure(axes, frontier.caution)
    _with_separators(axes)
    if legend:
        axes.legend(fontsize=8, markerscale=2)


def draw_acceptability(axes: Axes, frontier: Frontier) -> None:
    amounts = frontier.amounts
    chances = np.transpose([frontier.decision.chances(x) for x in amounts])
    for chance, (name, colour) in zip(chances, _colours(frontier.decision), strict=True):
        axes.plot(amounts, chance, color=colour, label=literal(name))
    axes.set(ylabel="Chance of being the best buy", ylim=(-0.02, 1.02))
    _by_willingness(axes, frontier)
    axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    axes.legend(fontsize=8, loc="lower left", bbox_to_anchor=(0, 1), ncols=2)


def _by_willingness(axes: Axes, frontier: Frontier) -> None:
    if frontier.willingness_to_pay is not None:
        axes.axvline(frontier.willingness_to_pay, color="black", linewidth=0.8, linestyle="--")
    axes.set(xlabel=f"Willingness to pay per {frontier.words}", xlim=(0, None))
    doubt.mark_figure(axes, frontier.caution)
    _with_separators(axes)


def _with_separators(axes: Axes) -> None:
    axes.xaxis.set_major_locator(MaxNLocator(5))
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(StrMethodFormatter("{x:,.10g}"))


def draw_frontier(
    axes: Axes,
    standings: Sequence[economics.Standing],
    effect: str,
    cost: str,
    *,
    named: bool = False,
    caution: str = "",
) -> None:
    best = [each for each in standings if each.on_frontier]
    axes.plot([each.effect.mean for each in best], [each.cost.mean for each in best], color=BLUE, label="Frontier")
    for number, each in enumerate(standings, start=1):
        colour, point = BLUE if each.on_frontier else GREY, (each.effect.mean, each.cost.mean)
        axes.hlines(each.cost.mean, each.effect.lower, each.effect.upper, color=colour, linewidth=1)
        axes.vlines(each.effect.mean, each.cost.lower, each.cost.upper, color=colour, linewidth=1)
        axes.plot(*point, "o", color=colour, markersize=4)
        label = literal(each.name) if named else str(number)
        offset, side = ((5, -10), "left") if each.on_frontier else ((-3, 4), "right")  # nothing lies below the frontier
        axes.annotate(label, point, xytext=offset, textcoords="offset points", ha=side, fontsize=8)
    axes.set(xlabel=literal(effect), ylabel=literal(cost))
    doubt.mark_figure(axes, caution)
    _with_separators(axes)
    axes.legend(loc="lower right")
