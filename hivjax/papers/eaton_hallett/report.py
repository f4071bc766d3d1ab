"""Run the paper's analyses, and write its figures, its tables and the comparison."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hivjax import wording
from hivjax.analyses import doubt
from hivjax.pages.document import Document, Link
from hivjax.papers.eaton_hallett import figures
from hivjax.papers.eaton_hallett.runs import LATE_LOBE_FROM, Runs, run_all
from hivjax.papers.eaton_hallett.statistics import correlation_table, published, statistics, summarised, table_1_row
from hivjax.papers.reproduction import Reproduction, drawn, write
from hivjax.spreadsheet import frame_text
from imisjax.toolkit import Listener

_LOBES = "Blue points are from the late lobe and orange from the early one; lines and figures are of both."
_CAPTIONS = {
    "1": "(A) The fit. Then, without ART, (B) incidence at ages 15-49 and (C) the mean share of transmission from "
    "each stage. Bands are 95% credible intervals.",
    "2": "(A) The share of transmission from early infection in 2010, and (B) its relation to infectiousness. "
    + _LOBES,
    "3": "The early share against the reduction in incidence, when 80% start ART at CD4 ≤ 350: (A) in four years, "
    f"with different vertical scales, and (B) the correlation in every year. {_LOBES}",
    "4": f"(A) R0. (B) The early share and (C) the long-term reduction, each with its fit on 1/R0. {_LOBES}",
    "5": "The reduction after 30 years against early infectiousness, (A) estimated and (B) fixed, with bars at the "
    f"means. {_LOBES}",
    "S1": "Each parameter's prior and posterior, with the whole posterior's median and 95% interval in green.",
    "S2": "(A) The early share, (B) R0 at the start and (C) R0 after the fall in contacts, against early "
    f"infectiousness; and what that leaves unexplained, against other parameters. {_LOBES}",
    "S3": "Other policies, with the paper's main one in black. (C) follows the paper's caption: 80% start a year after "
    "eligibility on average, and the rest never. The authors' program gave everyone that rate.",
    "S4": "As Fig. 1, for the three fits at fixed early infectiousness.",
    "S5": "The posteriors of those three fits.",
    "S10": "The share of adults aged 15+ on ART in the calibration.",
}


def reproduce(folder: Path, progress: Listener, options: Mapping[str, Any]) -> Reproduction:
    runs = run_all(folder, progress, options)
    images = drawn(figures, _CAPTIONS, runs, progress)
    rows, table = _comparison(runs)
    lobes = {"late_lobe": runs.main.late, "whole_posterior": np.full_like(runs.main.late, True)}
    correlations = {"paper": published("table-s6.csv")} | {k: correlation_table(runs.main, x) for k, x in lobes.items()}
    table_1 = [
        (value, name, *summarised(draws))
        for value, run in runs.fixed.items()
        for name, (_, draws) in table_1_row(run).items()
    ]

    table_s6 = pd.concat(correlations, names=["source", "parameter"]).reset_index()
    caution = doubt.joined(wording.doubt(run.result.summary) for run in (runs.main, *runs.fixed.values()))
    tables = {
        "comparison.csv": doubt.marked_csv(["quantity", "paper", "late_lobe", "whole_posterior"], rows, caution),
        "table-1.csv": doubt.marked_csv(
            ["early_infectiousness", "quantity", "mean", "lower", "upper"], table_1, caution
        ),
        "table-S6.csv": frame_text(doubt.marked_table(table_s6, caution)),
    }
    write(folder, tables, images, _page(runs, table, correlations, images))
    return Reproduction(table, _failures(runs), converged=not _failures(runs))


def _failures(runs: Runs) -> list[str]:
    return [
        f"fit {number} failed. {run.result.summary['verdict'].removesuffix('.')}"
        for number, run in enumerate((runs.main, *runs.fixed.values()), start=1)
        if not run.result.converged
    ]


def _comparison(runs: Runs) -> tuple[list[tuple], wording.Table]:
    """The paper's figures beside ours: with one number to a cell, for the CSV; and as text, without Table 1."""
    paper, late, whole = published("results.csv"), statistics(runs, True), statistics(runs, False)
    rows, table = [], [["", "Paper", "Late lobe", "Whole posterior"]]
    for name, (label, values) in whole.items():
        theirs = paper.loc[name, ["value", "lower", "upper"]].tolist() if name in paper.index else [np.nan] * 3
        names, (_, of_late) = (name, f"{name}_lower", f"{name}_upper"), late[name]
        rows += zip(names, theirs, of_late, values, strict=False)
        if not name.startswith("fixed"):
            quoted = "" if np.isnan(theirs[0]) else f"{theirs[0]:g}"
            quoted += "" if np.isnan(theirs[1]) else f" ({theirs[1]:g} to {theirs[2]:g})"
            table.append([label, quoted, _as_text(of_late), _as_text(values)])
    return rows, table


def _as_text(values: tuple[float, ...]) -> str:
    if len(values) == 3:
        return "{:.1f} ({:.1f} to {:.1f})".format(*values)
    return f"{values[0]:.{1 if values[0] > 1000 else 2}f}"


def _page(
    runs: Runs, table: wording.Table, correlations: Mapping[str, pd.DataFrame], images: Mapping[str, bytes]
) -> Document:
    page = Document(
        "Eaton & Hallett (2014), reproduced", "PNAS 111:16202. The published variant: the authors' program."
    )
    page.cautions(_failures(runs), fatal=True)
    page.heading("The paper's figures beside ours")
    page.paragraph(
        "The posterior has two large lobes, and a small third one at a low medium_contact_ratio. The large ones "
        f"differ in when behaviour begins to change. In the late lobe, which holds {runs.main.late.mean():.0%} of the "
        f"mass, that is in {LATE_LOBE_FROM:g} or after. The paper's figures resemble the late lobe alone, so each is "
        "shown both ways, as a mean with its 95% credible interval. Nothing was tuned towards the paper."
    )
    page.table(table)
    page.paragraph(
        "The paper's log evidence is from the log of the authors' run. This variant counts antenatal misfit twice, so "
        "it is not a normalised likelihood, and its evidence cannot be compared with the other variant's.",
        quiet=True,
    )

    page.heading("Table 1: early infectiousness fixed")
    rows = {f"{value:g}": list(table_1_row(run).values()) for value, run in runs.fixed.items()}
    header = ["βE/βA", *(wording.capitalised(label) for label, _ in next(iter(rows.values())))]
    page.table([header, *([value, *(_as_text(summarised(x)) for _, x in row)] for value, row in rows.items())])
    page.paragraph("Of the whole posterior. The paper's own Table 1 was not available to compare with.", quiet=True)

    page.heading("Figures")
    for number, caption in _CAPTIONS.items():
        page.figure(images[number], f"Fig. {number}", caption)

    page.heading("Table S6: correlations between parameters")
    for source, matrix in correlations.items():
        numbers = [str(number) for number in range(1, len(matrix) + 1)]
        rows = [
            [f"{number} {name}", *(f"{round(x, 1) + 0.0:.1f}" for x in row)]
            for number, (name, row) in zip(numbers, matrix.iterrows(), strict=True)
        ]
        page.table([["", *numbers], *rows], folded=wording.capitalised(source.replace("_", " ")))

    page.heading("The four fits")
    named = {"estimated": runs.main} | {f"fixed-at-{value:g}": run for value, run in runs.fixed.items()}
    fits = [
        [Link(name, f"fits/{name}/report.html"), wording.headline_figures(s)[0][1], s["verdict"]]
        for name, s in ((name, run.result.summary) for name, run in named.items())
    ]
    page.table([["βE/βA", "IMIS", "Verdict"], *fits])
    return page
