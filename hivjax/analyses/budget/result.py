"""An optimised budget, and its page and files."""

import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter, StrMethodFormatter

from hivjax import wording
from hivjax.analyses import doubt
from hivjax.analyses.budget.limits import Allocation
from hivjax.analyses.regional import REGION
from hivjax.files import json_text
from hivjax.folders import REPORT, SUMMARY, Kind, write_result
from hivjax.pages.document import Document, Reported, drawing
from hivjax.pages.figures import BLUE, GREY, ORANGE, band, literal, panels
from hivjax.policy.outcomes import Cases
from hivjax.policy.programmes import ADDED_ART, TOTAL, Programmes

GAINS = {"infections": "infections_averted", "deaths": "deaths_averted", "qalys": "qalys_gained"}  # in a summary
_GAINS = {"infections": "Infections averted", "deaths": "HIV deaths averted", "qalys": "QALYs gained"}
_WORDS = {"infections": "infections", "deaths": "HIV deaths", "qalys": "QALYs lost"}
CURVES_CAPTION = (
    "What each programme's money buys: the median and 95% interval over the draws. Where it has several populations, "
    "this is the one with most people living with HIV. The disc marks current spending."
)


@dataclass(frozen=True, repr=False)
class Plan(Reported):
    """The best allocation of a budget that `optimise` found, and what it averts."""

    summary: dict[str, Any]
    """What summary.json holds."""
    allocation: Allocation
    """Money a year, by period and programme."""
    averted: dict[str, np.ndarray]
    """Infections and deaths averted, and QALYs gained, in each draw that judged the plan."""
    programmes: Programmes
    judges: Cases
    averted_by_region: dict[str, dict[str, np.ndarray]] = field(default_factory=dict)
    """With several regions, the same as `averted` for each. They add up to it, draw by draw."""

    @property
    def caution(self) -> str:
        """Why this may not be the best plan for a converged posterior; or "", if it is."""
        return self.summary[doubt.CAUTION]

    def __repr__(self) -> str:
        caution = f" ({self.caution})" if self.caution else ""
        return f"<Plan for '{self.programmes.title}'{caution}>"

    def brief(self) -> Document:
        page, summary = Document(), self.summary
        page.paragraph(question_in_words(summary))
        page.cautions(summary["notes"], fatal=not summary["fit_converged"])
        page.table(spending_table(summary))
        page.table(outcome_table(summary))
        if "regions" in summary:
            page.table(region_table(summary))
        page.paragraph(verdict(summary))
        page.caveats(summary["caveats"], folded=True)
        return page

    def page(self) -> Document:
        summary, file = self.summary, self.programmes
        page = Document(summary["title"], question_in_words(summary))
        page.cautions(summary["notes"], fatal=not summary["fit_converged"])
        with drawing():
            page.heading("Spending")
            page.table(spending_table(summary))
            page.paragraph(
                f"In {file.money} a year. The marginal return is the fall in the objective for one more of these in "
                "each year. At an optimum it is the same for all programmes between their limits, and no higher at a "
                f"floor. Here the best transfer of money would gain {summary['imbalance']:.1%} of it.",
                quiet=True,
            )
            page.figure(stamped(_spending(summary), file), "Current and optimal spending", "Means over the years.")
            page.heading("What the plan changes")
            page.table(outcome_table(summary))
            page.paragraph(verdict(summary))
            caption = "Each draw under the plan, against the same draw under current spending. Orange is a loss."
            page.figure(stamped(_gains(self), file), "Infections and deaths averted", caption)
            if "regions" in summary:
                page.heading("By region")
                page.table(region_table(summary))
                page.paragraph(
                    f"Money is in {file.money} a year, with any ART that the budget pays for. Gains are means and 95% "
                    "intervals. The plan is the best for the total, which is added up within each draw.",
                    quiet=True,
                )
            page.heading("As the budget grows")
            caption = (
                "Against current spending, with each budget shared out afresh for the same objective; means and 95% "
                "intervals. The dotted line is this plan's budget. The others were optimised on fewer draws."
            )
            page.figure(stamped(_by_budget(summary), file), "Outcomes by budget", caption)
            if any(programme.acts_on for programme in file.each):
                page.heading("Cost-outcome curves")
                optimal = [each["optimal"] for each in summary["programmes"].values()]
                figure = curves(file, self.judges, summary["populations"], optimal)
                page.figure(figure, "Cost-outcome curves", f"{CURVES_CAPTION} The dotted line is the plan.")
        page.caveats(["nothing after the last year counts, so late spending is undervalued", *summary["caveats"]])
        fit = f"the fit of '{summary['fit']['title']}'" if summary["fit"] else "Swaziland's most probable parameters"
        page.paragraph(
            f"From {fit} and {file.source.path.name} ({file.source.sha256[:12]}), by {summary['question']['method']}, "
            f"with seed {summary['question']['seed']}. All figures are in summary.json.",
            quiet=True,
        )
        return page


def write_plan(plan: Plan, folder: Path) -> None:
    summary = plan.summary
    header, rows = ["programme", "current", "optimal"], _allocation_rows(summary)
    if "regions" in summary:
        header, of_regions = [REGION, *header], {name: _allocation_rows(x) for name, x in summary["regions"].items()}
        total: dict[str, np.ndarray] = {}
        for name, *money in (row for own in of_regions.values() for row in own):
            total[name] = total.get(name, 0) + np.array(money)
        rows = [(summary["whole"], name, *money.tolist()) for name, money in total.items()]
        rows += [(name, *row) for name, own in of_regions.items() for row in own]
    about = [f"allocation.csv is in {summary['money']} a year, as the mean over the years", *summary["notes"]]
    contents = {
        "allocation.csv": doubt.marked_csv(header, rows, plan.caution),
        "allocation.txt": "".join(f"{wording.sentence(clause)}\n" for clause in about),
        SUMMARY: json_text(summary),
        REPORT: plan.page().html(),
    }
    write_result(Kind.PLAN, folder, contents)


def _allocation_rows(summary: Mapping[str, Any]) -> list[tuple]:
    rows = [(name, each["current"], each["optimal"]) for name, each in summary["programmes"].items()]
    return rows if (added_art := _added_art(summary)) is None else [*rows, (ADDED_ART, 0.0, added_art)]


def question_in_words(summary: Mapping[str, Any]) -> str:
    asked, (first, _), (_, last) = summary["question"], summary["periods"][0], summary["periods"][-1]
    weights = {name: weight for name, weight in asked["objective"].items() if weight}
    aim = " + ".join(_WORDS[name] if x == 1 else f"{x:g} × {_WORDS[name]}" for name, x in weights.items())
    when = f"from {first:g} to {last:g}"
    if asked["tail"] < 1:
        when += f", in the worst {asked['tail']:.0%} of draws"
    when += f", discounted at {100 * rate:g}% a year" if (rate := summary["discount_rate"]) else ", not discounted"
    money = f"{_money(summary['budget_optimal'])} {summary['money']} a year"
    if asked["pooled"] or _added_art(summary) is not None:
        money += " on average"
    if (avert := asked["avert"]) is None:
        best = "most QALYs" if list(weights) == ["qalys"] else f"fewest {aim}"
        return f"The {best} {when}, for {money}."
    return f"The least money that averts {avert:{'.1%' if avert < 1 else ',.0f'}} of {aim} {when}: {money}."


def spending_table(summary: Mapping[str, Any]) -> wording.Table:
    periods = [f"{first:g}-{last:g}" for first, last in summary["periods"]]
    rows = [["Programme", "Current", *(periods if len(periods) > 1 else ["Optimal"]), "Marginal return", "Held by"]]
    for name, each in summary["programmes"].items():
        close = 1e-6 * summary["budget_optimal"]
        held = [
            key for key in ("floor", "ceiling") if each[key] is not None and abs(each["optimal"] - each[key]) < close
        ]
        returns = ", ".join(_count(x) for x in each["marginal_return"])
        rows.append([name, *map(_money, (each["current"], *each["by_period"])), returns, ", ".join(held)])
    totals = np.sum([each["by_period"] for each in summary["programmes"].values()], axis=0)
    if (added_art := _added_art(summary)) is not None:
        rows.append([ADDED_ART, *map(_money, (0, *[added_art] * len(periods))), "", ""])
        totals += added_art
    return [*rows, [TOTAL, *map(_money, (summary["budget_current"], *totals)), "", ""]]


def _added_art(summary: Mapping[str, Any]) -> float | None:
    """The money a year that the budget pays for the ART which the plan adds; or None, if it pays for none."""
    return summary["art"]["added_cost"] if summary["art"] and summary["art"]["art_cost"] else None


def outcome_table(summary: Mapping[str, Any]) -> wording.Table:
    rows = [["Outcome", "Current", "Optimal", "Averted or gained (95% interval)", "Chance of a gain"]]
    for name, label in (("infections", "Infections"), ("deaths", "HIV deaths"), ("qalys", "QALYs")):
        if not (gain := summary.get(GAINS[name])):
            continue
        levels = (f"{summary[f'{name}_{plan}']:,.0f}" for plan in ("current", "optimal"))
        figures = wording.interval(gain["mean"], gain["lower"], gain["upper"], "people")
        rows.append([label, *levels, figures, _chance(gain["chance_above_zero"], summary)])
    return rows


def region_table(summary: Mapping[str, Any]) -> wording.Table:
    """Each region's money and gains, and then the total's."""
    outcomes = [name for name, key in GAINS.items() if key in summary]
    rows = [["Region", "Current", "Optimal", *(_GAINS[name] for name in outcomes)]]
    for region, own in (*summary["regions"].items(), (summary["whole"], summary)):
        gains = (own[GAINS[name]] for name in outcomes)
        figures = (wording.interval(x["mean"], x["lower"], x["upper"], "people") for x in gains)
        rows.append([region, _money(own["budget_current"]), _money(own["budget_optimal"]), *figures])
    return rows


def verdict(summary: Mapping[str, Any]) -> str:
    count, of = summary["draws"]["judged_on"], "the fit and the curves" if summary["fit"] else "the curves alone"
    said = (
        f"The chance that the new plan beats current spending on this objective is "
        f"{_chance(summary['chance_better'], summary)}, judged on {count:,} draws of {of} that the search did not use."
    )
    for name in ("deaths", "infections"):
        if (more := round(-summary[GAINS[name]]["mean"])) > 0:
            said += f" But it brings {more:,} MORE {_WORDS[name]}."
    return f"{said} {_art_in_words(summary)}" if summary["art"] else said


def _art_in_words(summary: Mapping[str, Any]) -> str:
    art, added = summary["art"], summary["art"]["years_added"]
    figures = wording.interval(added["mean"], added["lower"], added["upper"], "people")
    said = f"It changes the person-years on ART by {figures}, from {art['years_current']:,.0f}"
    if art["art_cost"]:
        return f"{said}. The budget pays for that change, in the row '{ADDED_ART}'."
    return f"{said}." if art["art_cost"] is None else f"{said}. As art_cost is 0, this budget does not pay for that."


def _chance(share: float, summary: Mapping[str, Any]) -> str:
    """A share of the draws in words, as "over" or "under" a limit near 100% or 0%. A sample cannot show certainty."""
    edge = max(0.01, round(3 / summary["draws"]["judged_on"] + 0.005, 2))
    return (
        f"over {1 - edge:.0%}" if share > 1 - edge / 2 else f"under {edge:.0%}" if share < edge / 2 else f"{share:.0%}"
    )


def _money(amount: float) -> str:
    return f"{amount:,.2f}" if amount < 1000 else f"{amount:,.0f}"


def _count(amount: float) -> str:
    return f"{round(amount) + 0:,}" if abs(amount) >= 100 else f"{amount + 0:.3g}"


def stamped(figure: Figure, file: Programmes) -> Figure:
    """The figure, with any caveat of the programmes file as its title.

    A figure gets copied out of its report, so it carries the caveat itself.
    """
    if file.caveat:
        figure.suptitle(caveat_text(file, 150), fontsize=8, color=ORANGE)
    return figure


def caveat_text(file: Programmes, width: int) -> str:
    return literal(textwrap.fill(wording.sentence(file.caveat), width))


def _spending(summary: Mapping[str, Any]) -> Figure:
    figure, (amounts, changes) = panels(2, 2, (5.1, 1.2 + 0.3 * len(summary["programmes"])))
    draw_spending(amounts, summary)
    change = [each["optimal"] - each["current"] for each in summary["programmes"].values()]
    changes.barh(range(len(change)), change, 0.6, color=[BLUE if x > 0 else ORANGE for x in change])
    changes.axvline(0, color="black", linewidth=0.8)
    _by_programme(changes, summary, "Change")
    return figure


def draw_spending(axes: Axes, summary: Mapping[str, Any]) -> None:
    if (added_art := _added_art(summary)) is not None:  # so that the bars add up to the budget
        summary = {**summary, "programmes": {**summary["programmes"], ADDED_ART: {"current": 0, "optimal": added_art}}}
    for offset, key, colour in ((-0.2, "current", GREY), (0.2, "optimal", BLUE)):
        money = [each[key] for each in summary["programmes"].values()]
        bars = axes.barh(np.arange(len(money)) + offset, money, 0.4, color=colour, label=key.title())
        axes.bar_label(bars, [_money(x) for x in money], fontsize=7, padding=2)
    _by_programme(axes, summary, "Spending")
    doubt.mark_figure(axes, summary[doubt.CAUTION] if summary["fit"] else "")
    axes.margins(x=0.1)
    axes.legend()


def _by_programme(axes: Axes, summary: Mapping[str, Any], title: str) -> None:
    names = [literal(name) for name in summary["programmes"]]
    axes.set_yticks(range(len(names)), names)
    axes.set(title=title, xlabel=literal(f"{summary['money']} a year"), ylim=(len(names) - 0.4, -0.6))


def _gains(plan: Plan) -> Figure:
    figure, all_axes = panels(len(plan.averted), 3, (3.4, 2.6))
    for axes, (name, title) in zip(all_axes, _GAINS.items(), strict=False):
        counts, edges = np.histogram(np.round(plan.averted[name], 3), 30)
        colours = [BLUE if x > 0 else ORANGE for x in edges[1:] + edges[:-1]]
        axes.bar(edges[:-1], counts, np.diff(edges), align="edge", color=colours, alpha=0.8)
        axes.axvline(0, color="black", linewidth=0.8)
        axes.set(title=title, yticks=[])
        axes.spines["left"].set_visible(False)
        axes.xaxis.set_major_locator(MaxNLocator(4))
        axes.xaxis.set_major_formatter(StrMethodFormatter("{x:,.10g}"))
    return figure


def _by_budget(summary: Mapping[str, Any]) -> Figure:
    figure, all_axes = panels(sum(key in summary for key in GAINS.values()), 3, (3.4, 2.9))
    budgets = [row["budget"] for row in summary["by_budget"]]
    for axes, (name, title) in zip(all_axes, _GAINS.items(), strict=False):
        mean, lower, upper = ([row[name][key] for row in summary["by_budget"]] for key in ("mean", "lower", "upper"))
        axes.fill_between(budgets, lower, upper, color=BLUE, alpha=0.22, linewidth=0)
        axes.plot(budgets, mean, "o-", color=BLUE, markersize=3)
        axes.axhline(0, color=GREY, linewidth=0.8)
        axes.axvline(summary["budget_optimal"], color="black", linewidth=0.8, linestyle=":")
        axes.set(title=title, xlabel=literal(f"Budget, {summary['money']} a year"))
        axes.yaxis.set_major_formatter(StrMethodFormatter("{x:,.10g}"))
    return figure


def curves(file: Programmes, cases: Cases, codes: Sequence[str], marked: Sequence[float] | None = None) -> Figure:
    drawn = [index for index, programme in enumerate(file.each) if programme.acts_on]
    figure, all_axes = panels(len(drawn), 4, (2.55, 2.5) if len(drawn) > 2 else (5.1, 3.0))
    for axes, index in zip(all_axes, drawn, strict=True):
        programme = file.each[index]
        reach = max(3 * programme.current, 1.2 * marked[index] if marked else 0)
        reach = reach or sum(x.current for x in file.each) / 10 or sum(marked or [1.0])
        money = np.append(np.linspace(0, reach, 60), programme.current)
        with jax.enable_x64(True):
            label, unit, bought = cases.bought(file, index, codes, money)
        axes.set_ylabel(literal(label))
        if unit != "number":
            axes.yaxis.set_major_formatter(
                StrMethodFormatter("{x:,.0f}") if unit == "people" else PercentFormatter(1, 0)
            )
        band(axes, money[:-1], bought[:-1].T, BLUE)
        axes.plot(programme.current, np.median(bought[-1]), "o", color="black", markersize=4, clip_on=False)
        if marked:
            axes.axvline(marked[index], color="black", linewidth=0.8, linestyle=":")
        axes.set_title(literal(textwrap.fill(programme.meaning, 28)), fontsize=9)
        axes.set(xlabel=literal(f"{file.money} a year"), xlim=(0, None))
        axes.set_ylim(bottom=min(bought.min(), 0))
    return stamped(figure, file)
