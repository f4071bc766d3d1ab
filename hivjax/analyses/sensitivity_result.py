"""What a study of prior sensitivity found, and its page and files."""

import textwrap
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from hivjax import wording
from hivjax.analyses import doubt, ranking_result, sensitivity_years
from hivjax.analyses.headlines import Rival
from hivjax.analyses.joint_prior import label
from hivjax.analyses.ranking import Criterion, Standing
from hivjax.analyses.ranking_result import Ranking
from hivjax.folders import write_analysis
from hivjax.inputs.reading.notes import listed
from hivjax.pages.document import Document, Reported, drawing, png
from hivjax.pages.figures import BLUE, GREY, ORANGE, literal, panels, tick_labels
from hivjax.policy.scenario import Quantity
from hivjax.spreadsheet import frame_text

REPORT = "sensitivity.html"
_BY_YEAR, _CURVES = "by-year.csv", "by-year.png"
PRESSING = 1.5  # the posterior's mass in the prior's outer 5%, over 5%, from which it is said to press on the bound
_SENSITIVE = 0.05  # ArviZ's threshold
_REFIT_FAILED = "the refit under {} did not converge: do not use its results"


class Alternative(NamedTuple):
    """The posterior under one set of priors."""

    name: str
    method: Literal["reweight", "refit"]
    how: str  # why that method, and how good its sample is
    converged: bool
    changes: list[str]
    estimates: dict[str, tuple[float, float, float]]  # mean, and the central 95%
    log_bayes_factor: float  # over the original priors
    log_bayes_factor_se: float
    standings: Mapping[str, Sequence[Standing]] = {}  # of several scenarios, in each area


@dataclass(frozen=True, repr=False)
class Sensitivity(Reported):
    title: str
    notes: list[str]
    converged: bool
    """Whether the fit, and every refit, converged."""
    caveats: tuple[str, ...]
    scenario: str
    outcomes: dict[str, Quantity]
    """The headline outcomes."""
    power_scaling: pd.DataFrame
    """The sensitivity of each quantity to power-scaling, with a column for each prior and for the likelihood."""
    contraction: pd.DataFrame
    """A row for each parameter: `prior`, `contraction`, `lower_tail`, `upper_tail`, `presses_on` and `can_widen`."""
    alternatives: list[Alternative]
    """The posterior under each set of priors. The original priors come first."""
    fit_caution: str = ""
    """Why the fit itself cannot be trusted, if it cannot."""
    regions: tuple[str, ...] = ()
    """The regions, if the fit is of several. Their quantities are named as in "Hills: transmission"."""
    whole: str = ""
    """The name of those regions' total, if they have one."""
    of_the_fit: tuple[str, ...] = ()
    """Those of the outcomes that are the fit's own estimates, for the last year with data, and not a policy's."""
    by_year: pd.DataFrame = field(default_factory=pd.DataFrame)
    """Those estimates under each set of priors, with prevalence, incidence and HIV deaths for 20 years before."""
    rivals: Mapping[str, Rival] = field(default_factory=dict)
    """The scenarios, if there are several. Their outcomes are named as in "PrEP: deaths_averted_2040"."""
    criterion: Criterion | None = None
    """What those are ranked by."""

    @cached_property
    def ranking(self) -> Ranking | None:
        """Which of several scenarios is best under each set of priors: its `verdict`, `changes` and `table`."""
        if self.criterion is None:
            return None
        areas = list(self.alternatives[0].standings)
        return Ranking(
            criterion=self.criterion,
            standings={at: {x.name: x.standings[at] for x in self.alternatives if at in x.standings} for at in areas},
            cautions={each.name: self._caution_for(each) for each in self.alternatives},
            failed=tuple(each.name for each in self.alternatives if each.method == "refit" and not each.converged),
            whole=self.whole,
        )

    @property
    def caution(self) -> str:
        """Why some of these results cannot be trusted; or "", if all can."""
        return doubt.joined(map(self._caution_for, self.alternatives))

    def _caution_for(self, each: Alternative) -> str:
        """The caution for the results under one set of priors.

        A sound refit keeps the fit's caution, since its Bayes factor is over the fit.
        """
        has_failed = each.method == "refit" and not each.converged
        return doubt.joined([self.fit_caution, _REFIT_FAILED.format(each.name) if has_failed else ""])

    def table(self) -> pd.DataFrame:
        """Every quantity under every set of priors. The Bayes factor's interval is its Monte Carlo error."""
        rows = []
        for each in self.alternatives:
            factor = each.log_bayes_factor + 1.96 * each.log_bayes_factor_se * np.array([0, -1, 1])
            estimates = {**each.estimates, "log_bayes_factor": factor}
            caution = self._caution_for(each)
            rows += [(each.name, each.method, quantity, *figures, caution) for quantity, figures in estimates.items()]
        columns = ["priors", "method", "quantity", "mean", "lower", "upper", doubt.CAUTION]
        return pd.DataFrame(rows, columns=pd.Index(columns))

    def __repr__(self) -> str:
        return f"<Sensitivity of '{self.title}': {', '.join(each.name for each in self.alternatives)}>"

    def brief(self) -> Document:
        page = Document()
        page.cautions(self.notes, fatal=not self.converged)
        if self.ranking:
            ranking_result.add_to(page, self.ranking, in_full=False)
        for heading, table in outcome_tables(self, by_meaning=True):
            page.paragraph(heading)
            page.table(table)
        page.points([*methods(self), *findings(self)])
        page.caveats(self.caveats, folded=True)
        return page

    def page(self) -> Document:
        page = Document(f"{self.title}: prior sensitivity")
        page.cautions(self.notes, fatal=not self.converged)
        if self.ranking:
            ranking_result.add_to(page, self.ranking, in_full=True)
        page.box("partial", "What the priors do", findings(self))

        page.heading("The headline outcomes under each set of priors")
        for heading, table in outcome_tables(self, by_meaning=True):
            page.paragraph(heading)
            page.table(table)
        if self._curves:
            page.figure(self._curves, "The estimates over the years", sensitivity_years.CAPTION)
        page.figure(
            self._forest,
            "Means and 95% credible intervals",
            "The dotted line is the mean under the original priors.",
        )
        if len(self.alternatives) == 1:
            page.paragraph("No other priors were given. Add --priors FILE to see how these outcomes move.")
        else:
            page.paragraph(
                "A log Bayes factor above 0 favours those priors over the original; within ±1 it says little."
            )
            changes = [[each.name, "; ".join(each.changes) or "nothing"] for each in self.alternatives[1:]]
            rows = [[*row, how.removeprefix(f"{row[0]}: ")] for row, how in zip(changes, methods(self), strict=True)]
            page.table([["Priors", "What differs", "Method"], *rows])
            page.table(outcome_table(self, self._parameters), folded="The parameters under each set of priors")

        page.heading("Power-scaling")
        page.paragraph(
            "How far each posterior moves when one prior, or the likelihood, is raised to a power near 1. "
            f"Above {_SENSITIVE} is worth a look (Kallioinen et al. 2024). Sensitivity to the likelihood is expected; "
            "to a prior as well, it "
            "suggests that the two conflict; to a prior alone, that the data say little. A power leaves a uniform "
            "prior as it is, so those are not shown: see the next table."
        )
        scaled = self.power_scaling.loc[:, self.power_scaling.any()]
        header = ["Quantity", *("Likelihood" if name == "likelihood" else f"Prior of {name}" for name in scaled), ""]
        flags = (scaled.drop(columns="likelihood", errors="ignore") > _SENSITIVE).any(axis=1)
        rows = [
            [str(q), *(f"{x:.3f}" for x in row), "sensitive to a prior" if flags[q] else ""]
            for q, row in scaled.iterrows()
        ]
        page.table([header, *rows])

        page.heading("Contraction, and bounds")
        page.paragraph(
            "Contraction is 1 less the posterior's variance over the prior's: near 0, the data have not narrowed it. "
            f"A posterior presses on a bound when it puts over {PRESSING} times the prior's mass in the prior's outer "
            "5%, and lies close to it."
        )
        rows = [["Parameter", "Prior", "Contraction", "Lower 5%", "Upper 5%", "Presses on"]]
        for name, row in self.contraction.to_dict("index").items():
            pressed = " and ".join(f"{bound:g}" for bound in row["presses_on"])
            pressed += " (its natural limit)" if pressed and not row["can_widen"] else ""
            figures = (f"{row[column]:.2f}" for column in ("contraction", "lower_tail", "upper_tail"))
            rows.append([str(name), row["prior"], *figures, pressed and f"the bound at {pressed}"])
        page.table(rows)
        page.caveats(self.caveats)
        return page

    @property
    def _parameters(self) -> list[str]:
        """The fit's parameters, and then any that only other priors have, as when the regions share less."""
        original, *others = (each.estimates for each in self.alternatives)
        added = (name for each in others for name in each if name not in original and name not in self.outcomes)
        return list(dict.fromkeys([*map(str, self.contraction.index), *added]))

    @cached_property
    def _curves(self) -> bytes | None:
        failed = [each.name for each in self.alternatives if not each.converged]
        with drawing():
            figure = sensitivity_years.figure(self.by_year, self.whole, failed, self.caution)
            return figure and png(figure)

    @cached_property
    def _forest(self) -> bytes:
        shown = [name for name in self.outcomes if name in self.power_scaling.index or not self.rivals]
        of_the_total = [name for name in shown if self.whole and name.startswith(label(self.whole, ""))]
        columns, names = 3, of_the_total or shown
        with drawing():
            figure, all_axes = panels(len(names), columns, (3.4, 1.05 + 0.28 * len(self.alternatives)))
            for index, (axes, name) in enumerate(zip(all_axes, names, strict=True)):
                draw_forest(axes, self, name)
                axes.tick_params(labelleft=index % columns == 0)
            return png(figure)


def write_sensitivity(found: Sensitivity, folder: Path) -> None:
    bounds = [" ".join(f"{bound:g}" for bound in pressed) for pressed in found.contraction["presses_on"]]
    of_the_fit = {
        "power-scaling.csv": found.power_scaling.reset_index(),
        "contraction.csv": found.contraction.assign(presses_on=bounds).drop(columns="can_widen").reset_index(),
    }
    contents = {"sensitivity.csv": frame_text(found.table())}
    contents |= {name: frame_text(doubt.marked_table(x, found.fit_caution)) for name, x in of_the_fit.items()}
    if len(found.by_year):
        cautions = {each.name: found._caution_for(each) for each in found.alternatives}
        contents[_BY_YEAR] = frame_text(found.by_year.assign(caution=found.by_year["priors"].map(cautions.get)))
    figures = {"forest.png": found._forest} | ({_CURVES: found._curves} if found._curves else {})
    if found.ranking:
        contents[ranking_result.CSV] = frame_text(found.ranking.table)
        figures[ranking_result.FIGURE] = found.ranking.figure
    at_times = (_BY_YEAR, _CURVES, ranking_result.CSV, ranking_result.FIGURE)
    write_analysis(folder, {REPORT: found.page().html(), **contents, **figures}, at_times)


def outcome_tables(found: Sensitivity, by_meaning: bool = False) -> Sequence[tuple[str, wording.Table]]:
    """The fit's own estimates and then the other outcomes, each after a line that says what they are."""
    of_rivals = {name for each in found.rivals.values() for name in each.outcomes}
    parts, others = [], [name for name in found.outcomes if name not in found.of_the_fit and name not in of_rivals]
    if found.of_the_fit:
        parts.append(("The fit's own estimates, as means and 95% intervals:", list(found.of_the_fit), True))
    if others:
        heading = f"The policy: {wording.sentence(found.scenario)}" if found.scenario else "Means and 95% intervals:"
        parts.append((heading, others, by_meaning))
    for name, each in found.rivals.items():
        given = [x for x in each.outcomes if x in found.outcomes]
        parts.append((f"{name}: {wording.sentence(each.description)}", given, True))
    tables = [(heading, list(outcome_table(found, names, in_words))) for heading, names, in_words in parts]
    factors = [f"{each.log_bayes_factor:+.2f} ± {each.log_bayes_factor_se:.2f}" for each in found.alternatives[1:]]
    if factors:
        tables[0][1].append(["log Bayes factor", "", *(factor.replace("+nan ± nan", "n/a") for factor in factors)])
    return tables


def outcome_table(found: Sensitivity, names: list[str], by_meaning: bool = False) -> wording.Table:
    """A table of the quantities in `names`, with a column for each set of priors."""
    rows = [["", *(each.name if each.converged else f"{each.name} (NOT CONVERGED)" for each in found.alternatives)]]
    for name in names:
        unit = found.outcomes[name].unit if name in found.outcomes else "number"
        cells = [wording.interval(*e.estimates[name], unit) if name in e.estimates else "" for e in found.alternatives]
        rows.append([wording.capitalised(found.outcomes[name].meaning) if by_meaning else name, *cells])
    return rows


def methods(found: Sensitivity) -> list[str]:
    how = {"reweight": "reweighted the fit ({}).", "refit": "fitted again, because {}."}
    return [f"{each.name}: {how[each.method].format(each.how.removesuffix('.'))}" for each in found.alternatives[1:]]


def findings(found: Sensitivity) -> list[str]:
    """What the fit's own priors do, in words."""
    scaled, table = found.power_scaling.drop(columns="likelihood"), found.contraction
    clauses = [
        f"scaling the prior of {prior} moves {_named(found, moved)}"
        for prior in scaled
        if len(moved := scaled.index[scaled[prior].to_numpy() > _SENSITIVE])
    ] or ["scaling a prior moves nothing by much"]
    pressed = [
        f"{name} (at {' and '.join(f'{bound:g}' for bound in row['presses_on'])})"
        for name, row in table.to_dict("index").items()
        if row["can_widen"]
    ]
    if pressed:
        clauses.append(f"the posterior presses on a bound that could be widened: {', '.join(pressed)}")
    if len(loose := table.index[table["contraction"].to_numpy() < 0.2]):
        clauses.append(f"the data narrow these little, so their priors set their spread: {_named(found, loose)}")
    return clauses


def _named(found: Sensitivity, quantities: Iterable[object]) -> str:
    """The quantities as a list in words, in which each is named once, with its regions."""
    where: dict[str, list[str]] = {}
    places = sorted(filter(None, (found.whole, *found.regions)), key=len, reverse=True)
    for quantity in map(str, quantities):
        place = next((x for x in places if quantity.startswith(label(x, ""))), "")
        where.setdefault(quantity.removeprefix(label(place, "")), []).extend([place] if place else [])

    def in_words(these: list[str]) -> str:
        if len(found.regions) > 1 and set(found.regions) <= set(these):
            return " (everywhere)" if found.whole in these else " (every region)"
        return f" ({listed(these)})" if these else ""

    return ", ".join(name + in_words(these) for name, these in where.items())


def draw_forest(axes: Axes, found: Sensitivity, name: str) -> None:
    count, quantity = len(found.alternatives), found.outcomes.get(name, Quantity(name, "number"))
    for row, each in enumerate(found.alternatives):
        if name in each.estimates:
            mean, *ends = each.estimates[name]
            colour = GREY if not each.converged else ORANGE if row else BLUE
            axes.plot(ends, [row, row], color=colour)
            axes.plot(mean, row, "o", color=colour, markersize=4)
    axes.axvline(found.alternatives[0].estimates[name][0], color="black", linewidth=0.8, linestyle=":")
    labels = [literal(textwrap.shorten(each.name, 40, placeholder="…")) for each in found.alternatives]
    axes.set_yticks(range(count), labels)
    axes.set_ylim(count - 0.4, -0.6)
    title = wording.capitalised(quantity.meaning) if name in found.outcomes else name
    title = next((f"{scenario}: {title}" for scenario, x in found.rivals.items() if name in x.outcomes), title)
    axes.set_title(literal(textwrap.fill(title, 36)), fontsize=9)
    axes.xaxis.set_major_locator(MaxNLocator(4))
    axes.xaxis.set_major_formatter(tick_labels(quantity.unit == "proportion"))
    doubt.mark_figure(axes, found.caution)
