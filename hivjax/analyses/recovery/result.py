"""A recovery's result: its tables, its verdict and its page."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from hivjax import wording
from hivjax.analyses import doubt
from hivjax.analyses.recovery import figures, scores
from hivjax.analyses.recovery.quantities import Quantity
from hivjax.analyses.recovery.refitting import REWEIGHTED, UNFINISHED, Run
from hivjax.folders import write_analysis
from hivjax.inputs.reading.notes import counted, listed, spans
from hivjax.pages.document import Document, Flag, Reported, drawing
from hivjax.priors.sites import Draws
from hivjax.results.yearly import Table
from hivjax.spreadsheet import frame_text

Design = Literal["prior", "fit", "planned"]

REPORT = "recovery.html"
_MOST_UNCONVERGED = 0.1  # of the runs. Beyond it, the sampler cannot be relied on for data like these
EXPECTED = {
    "prior": (
        "The truths are drawn from a prior. If the fits have that prior and the right likelihood, and the sampler is "
        "right, 95% intervals hold 95% of the truths, their ranks are uniform, and there is no bias. That holds even "
        "where the data say nothing: contraction shows how much they say."
    ),
    "fit": (
        "The truths are drawn from a fit, and not from the prior, so their ranks need not be uniform. Where the data "
        "say little, estimates are drawn towards the prior, and intervals may hold nearly every truth. Only intervals "
        "that miss too often fail: the prior then misleads at these values, or the model does."
    ),
    "planned": (
        "The truths are drawn from the fit, whose real rows are kept, so 95% intervals should hold 95% of them and "
        "their ranks should be uniform. The narrowing takes the model to be right, and the new rows to have no error "
        "beyond what their term of the likelihood allows."
    ),
}


@dataclass(frozen=True, repr=False)
class Recovery(Reported):
    """How fits to simulated data stand to their known truths, as made by `recover`."""

    title: str
    design: Design
    """Whether the truths are from the "prior" or from a "fit"; or the rows are "planned"."""
    table: pd.DataFrame
    """What recovery.csv holds: a row for each quantity, with its coverage, bias, contraction and any `fault`."""
    runs: pd.DataFrame
    """What recovery-runs.csv holds: a row for each run and quantity, with its truth, posterior and `rank`."""
    problems: list[str]
    """Why the recovery failed. It is empty if it passed."""
    notes: list[str]
    caution: str

    @property
    def passed(self) -> bool:
        """Whether every check passed. If not, `verdict` says why."""
        return not self.problems

    @property
    def verdict(self) -> str:
        """The outcome in words, with the number of runs that converged."""
        each: Table = self.runs.drop_duplicates("run")
        count, quantities = len(each), len(set(self.runs["quantity"]))
        converged = f"{each['converged'].sum()} of {count} runs converged"
        if self.problems:
            return f"Failed, because {'; and '.join(self.problems)}. {converged}."
        fewest = scores.coverage_band(count, scores.chance_of_each(quantities))[0]
        checked = "coverage is" if self.design == "fit" else "coverage and ranks are"
        return (
            f"Passed: {checked} within chance for every quantity, and {converged}. With this number of runs, a 95% "
            f"interval fails if it holds under {fewest / count:.0%} of the truths."
        )

    def __repr__(self) -> str:
        return f"<Recovery of '{self.title}': {self.verdict}>"

    def brief(self) -> Document:
        return self._opening(Document())

    def _opening(self, page: Document) -> Document:
        state = "bad" if self.problems else "partial" if self.caution else "good"
        page.box(state, "Passed" if self.passed else "Failed", [self.verdict, *filter(None, [self.caution])])
        page.table(main_table(self))
        page.paragraph(how_to_read(self), quiet=True)
        return page

    def page(self) -> Document:
        is_planned = self.design == "planned"
        page = self._opening(Document("What the planned rows would add" if is_planned else "Recovery", self.title))
        page.paragraph(EXPECTED[self.design])
        page.section("Notes", self.notes)
        if len(self.table):
            with drawing():
                if is_planned:
                    page.figure(figures.narrowing(self.table, self.caution), "Narrowing", figures.OF_NARROWING)
                page.figure(figures.ranks(self.table, self.runs, self.caution), "Ranks", figures.OF_RANKS)
                page.figure(figures.estimates(self.table, self.runs, self.caution), "Estimates", figures.OF_ESTIMATES)
        failed: Table = self.runs[~self.runs["converged"]]
        if len(failed):
            page.heading("Runs that did not converge")
            page.table([["Run", "Why"], *([str(x.run), x.problem] for x in failed.drop_duplicates("run").itertuples())])
        return page


def judged(
    title: str,
    design: Design,
    quantities: Sequence[Quantity],
    runs: Sequence[Run],
    before: Draws,
    notes: Sequence[str],
    fit_caution: str,
) -> Recovery:
    """The result of these runs. `before` has each quantity's draws without the simulated rows.

    `fit_caution` is that of the fit from which the truths are drawn, if it has one.
    """
    unconverged = [number for number, run in enumerate(runs, start=1) if run.problem]
    unfinished = [run.problem for run in runs if run.method == UNFINISHED]
    share = f"{len(unconverged)} of {len(runs)} runs did not converge"
    caution, notes = doubt.joined([fit_caution, share if unconverged else ""]), list(notes)
    each = pd.DataFrame(
        {"run": number, "quantity": quantity.name, **scores.Score(*figures)._asdict()}
        | {"method": run.method, "converged": not run.problem, "problem": run.problem}
        for number, run in enumerate(runs, start=1)
        for quantity, figures in zip(quantities, run.scores, strict=True)
    )
    chance, by_name = scores.chance_of_each(len(quantities)), dict(list(each.dropna(subset="rank").groupby("quantity")))
    rows = [_row(x, by_name[x.name], before.get(x.name), chance, design) for x in quantities if x.name in by_name]
    table: Table = pd.DataFrame(rows) if rows else pd.DataFrame(columns=pd.Index(["quantity", "label", "fault"]))

    faults = table[table["fault"] != ""].groupby("fault", sort=False)["quantity"]
    problems = [f"{fault} for {listed(names, 6)}" for fault, names in faults]
    if wording.NOT_CONVERGED in fit_caution:
        problems.append("the fit from which the truths are drawn did not converge")
    if unfinished:
        problems.append(f"{counted(len(unfinished), 'run')} did not finish ({unfinished[0].removesuffix('.')})")
    elif len(unconverged) > _MOST_UNCONVERGED * len(runs) or not rows:
        problems.append(f"more than {_MOST_UNCONVERGED:.0%} of the runs did not converge")
    if unconverged:
        notes.append(f"{share} ({spans(unconverged)}). Their draws, where they have any, count like the others'")
    if design == "planned":
        reweighted = sum(run.method == REWEIGHTED for run in runs)
        notes.append(f"{counted(reweighted, 'run')} reweighted the fit, and {len(runs) - reweighted} fitted it again")
    return Recovery(
        title, design, doubt.marked_table(table, caution), doubt.marked_table(each, caution), problems, notes, caution
    )


@np.errstate(all="ignore")
def _row(quantity: Quantity, runs: Table, before: np.ndarray | None, chance: float, design: Design) -> dict[str, Any]:
    ranks, count, errors = runs["rank"].to_numpy(), len(runs), runs["mean"] - runs["truth"]
    fewest, most = scores.coverage_band(count, 0.05)
    prior = scores.score(np.nan, np.empty(0) if before is None else before, None, np.random.default_rng(0))
    width, widths = np.float64(prior.upper - prior.lower), (runs["upper"] - runs["lower"]).quantile([0.5, 0.9, 0.1])
    return {
        "quantity": quantity.name,
        "kind": quantity.kind,
        "label": quantity.label,
        "unit": quantity.unit,
        "runs": count,
        "coverage_95": scores.covered(ranks, 0.95) / count,
        "band_lower": fewest / count,
        "band_upper": most / count,
        "coverage_50": scores.covered(ranks, 0.5) / count,
        "bias": errors.mean(),
        "bias_se": errors.sem(),
        "bias_in_sd": (errors / runs["sd"].where(runs["sd"] > 0)).mean(),
        "contraction": 1 - (runs["sd"] ** 2).median() / np.square(prior.sd),
        "width_before": width,
        "width": widths.iloc[0],
        **dict(zip(("narrowing", "narrowing_lower", "narrowing_upper"), 1 - widths / width, strict=True)),
        "fault": scores.fault(ranks, chance, should_be_uniform=design != "fit"),
    }


def _percent(share: float) -> str:
    return f"{round(100 * share) + 0}%" if np.isfinite(share) else "n/a"


def _width(width: float, unit: str) -> str:
    if unit == "proportion":
        return f"{100 * width:.{wording.decimals(100 * width)}f} points"
    return f"{width:,.{wording.decimals(width)}f}"


def main_table(found: Recovery) -> wording.Table:
    is_planned, table = found.design == "planned", found.table
    rows: list[list[str]] = [["Quantity", "In 95%", "In 50%", "Bias", "Contraction", "Fault"]]
    if is_planned:
        rows = [["Quantity", "Width now", "Width then", "Narrower by", "In 95%", "Fault"]]
    x: Any
    for x in table.itertuples():
        if is_planned:
            narrowing = f"{_percent(x.narrowing)} ({_percent(x.narrowing_lower)} to {_percent(x.narrowing_upper)})"
            cells = [_width(x.width_before, x.unit), _width(x.width, x.unit), narrowing, _percent(x.coverage_95)]
        else:
            bias = f"{round(x.bias_in_sd, 2) + 0:+.2f}" if np.isfinite(x.bias_in_sd) else "n/a"
            cells = [_percent(x.coverage_95), _percent(x.coverage_50), bias, _percent(x.contraction)]
        rows.append([x.label, *cells, Flag(x.fault) if x.fault else ""])
    return rows if any(row[-1] for row in rows[1:]) else [row[:-1] for row in rows]


def how_to_read(found: Recovery) -> str:
    count = len(set(found.runs["run"]))
    fewest, most = scores.coverage_band(count, 0.05)
    band = (
        f"'In 95%' is the share of the {count} truths that lie in their 95% interval. By chance it is from "
        f"{fewest / count:.0%} to {most / count:.0%}, for 19 quantities in 20."
    )
    if found.design == "planned":
        return f"Widths are of 95% intervals, in the median run. Brackets hold the middle 80% of the runs. {band}"
    return (
        f"{band} Bias is the mean error, in posterior standard deviations; chance gives it up to "
        f"±{2 / np.sqrt(count):.2f}. Contraction is the share of the prior's variance that the data remove, in the "
        "median run."
    )


def write_recovery(found: Recovery, folder: Path) -> None:
    tables = {"recovery.csv": frame_text(found.table), "recovery-runs.csv": frame_text(found.runs)}
    write_analysis(folder, {REPORT: found.page().html(), **tables})
