"""One table and one page for a whole batch."""

import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from hivjax import wording
from hivjax.batch.jobs import Job
from hivjax.files import write_files
from hivjax.folders import REPORT
from hivjax.pages.document import Document, Link, drawing
from hivjax.pages.figures import BLUE, GREY, over_time, panels
from hivjax.results.result import Result
from hivjax.spreadsheet import csv_text

OVERVIEW, TABLE = "overview.html", "batch.csv"
CONVERGED, NOT_CONVERGED, FAILED = "converged", "not converged", "failed"
_ENDS = ("mean", "lower", "upper")
_FIGURES = ("ess", "pareto_k", "log_evidence", "cross_checked", "date")
_FIGURES += tuple(f"{name}_{end}" for name in ("prevalence", "incidence") for end in _ENDS)
_MOST_PANELS = 60


class Outcome(NamedTuple):
    """How one job ended. It holds as little of a result as the overview needs, since there may be hundreds."""

    job: Job
    status: str
    message: str
    figures: dict[str, Any]
    curve: np.ndarray | None = None  # rows: the dates, then prevalence's mean, lower and upper
    caveats: Sequence[str] = ()


def failed(job: Job, message: str) -> Outcome:
    return Outcome(job, FAILED, message, {})


def outcome_of(job: Job, result: Result) -> Outcome:
    summary, curve = result.summary, None
    figures = {key: (summary["imis"] or {}).get(key) for key in ("ess", "pareto_k", "log_evidence")}
    figures["cross_checked"] = "yes" if summary["cross_check"] and summary["cross_check"]["agree"] else "no"
    if "trends" in result.data and "ages" not in result.data["trends"].coords:  # which it has if they are not 15-49
        trends = result.data["trends"].to_dataset().sel(sex="both").isel(chain=0)
        dates = trends["date"].to_numpy()
        last = np.abs(dates - result.data["constant_data"]["date"].to_numpy().max()).argmin()
        for name in (name for name in ("incidence", "prevalence") if name in trends):
            draws = trends[name].to_numpy()
            curve = np.vstack([dates, draws.mean(axis=0), *np.quantile(draws, [0.025, 0.975], axis=0)])
            figures |= {"date": dates[last]} | {
                f"{name}_{end}": x for end, x in zip(_ENDS, curve[1:, last], strict=True)
            }
    message = " ".join([summary["verdict"], *map(wording.sentence, summary["warnings"])])
    status = CONVERGED if result.converged else NOT_CONVERGED
    return Outcome(job, status, message, figures, curve, summary.get("caveats", ()))


def table(outcomes: Sequence[Outcome]) -> wording.Table:
    rows: list[list[Any]] = [["Fit", "Status", "Cross-checked", "Log evidence", "Date", "Prevalence", "Incidence"]]
    for job, status, _, figures, curve, _ in outcomes:
        estimates = ["", "", ""]
        if curve is not None:
            ends = ([figures.get(f"{name}_{end}", np.nan) for end in _ENDS] for name in ("prevalence", "incidence"))
            estimates = [f"{figures['date']:g}", *(wording.interval(*x, unit="proportion") for x in ends)]
        name = job.name if status == FAILED else Link(job.name, f"{job.name}/{REPORT}")
        evidence = wording.number(figures["log_evidence"], ".2f") if figures else ""
        status = status if status == CONVERGED else status.upper()
        rows.append([name, status, figures.get("cross_checked", ""), evidence, *estimates])
    return rows


def tidy(outcomes: Sequence[Outcome]) -> tuple[list[str], list[list[Any]]]:
    """The header and rows of batch.csv."""
    header = ["name", *outcomes[0].job.labels, "status", *_FIGURES, "message"]
    return header, [
        [job.name, *job.labels.values(), status, *map(figures.get, _FIGURES), message]
        for job, status, message, figures, *_ in outcomes
    ]


def write_overview(outcomes: Sequence[Outcome], folder: Path) -> None:
    good = sum(each.status == CONVERGED for each in outcomes)
    page = Document(
        "A batch of fits", "Prevalence and incidence are at ages 15-49, at the date of each fit's last data"
    )
    others = [f"{each.job.name}: {each.message}" for each in outcomes if each.status != CONVERGED]
    page.box("bad" if others else "good", f"{good} of {len(outcomes)} fits converged", others)
    page.table(table(outcomes))
    if drawn := [each for each in outcomes if each.curve is not None][:_MOST_PANELS]:
        with drawing():
            page.figure(
                _curves(drawn), "HIV prevalence, ages 15-49", "Means and 95% intervals. Grey has not converged."
            )
    page.heading("Each fit's verdict")
    page.table([["Fit", "Verdict"], *([each.job.name, each.message] for each in outcomes)])
    page.caveats(list(dict.fromkeys(clause for each in outcomes for clause in each.caveats)))
    write_files(folder, {TABLE: csv_text(*tidy(outcomes)), OVERVIEW: page.html()})


def _curves(outcomes: Sequence[Outcome]) -> Figure:
    figure, all_axes = panels(len(outcomes), 4, (2.55, 2.1))
    top = max(np.nanmax(each.curve[3]) for each in outcomes if each.curve is not None)
    for axes, each in zip(all_axes, outcomes, strict=True):
        assert each.curve is not None
        dates, mean, lower, upper = each.curve
        colour = BLUE if each.status == CONVERGED else GREY
        axes.fill_between(dates, lower, upper, color=colour, alpha=0.22, linewidth=0)
        axes.plot(dates, mean, color=colour)
        over_time(axes, textwrap.fill(each.job.name, 28))
        axes.set_ylim(0, 1.05 * top)
    return figure
