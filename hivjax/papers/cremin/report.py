"""Run the supplement's analyses, and write its figures and the comparison."""

import itertools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hivjax import wording
from hivjax.models.cremin import Cremin
from hivjax.pages.document import Document
from hivjax.papers.cremin import checks, figures
from hivjax.papers.cremin.checks import Check
from hivjax.papers.cremin.runs import ADHERENCE, SWEEP, Runs, run_all
from hivjax.papers.reproduction import Reproduction, drawn, write
from hivjax.spreadsheet import csv_text
from imisjax.toolkit import Listener

UNAVAILABLE = (
    "the paper's own numbers were not available to compare with: only the text of its supplement was, without the "
    "figures. The epidemic and the scenarios are checked against an independent calculation from the same equations, "
    "with a tuned seed, assumed coverages and costs from memory. This does not reproduce the paper's cost-effectiveness"
)
_CAPTIONS = {
    "S2": "The baseline. Its level is set by the seed, which was tuned to the surveys of 2002-2008.",
    "S3": "Incidence by age in mid-2004, over each sex's highest.",
    "S4": "Incidence by age in mid-2004. The Africa Centre's figures by age were not available, so its 95% interval "
    "for all ages is shown.",
    "S5": "Prevalence by age in mid-2004. The supplement also reports a misfit here.",
    "S6": "The population. The paper compares it with mid-year estimates, which were not available.",
    "S7": "ART and PrEP in combination, without more circumcision, at 95% adherence. The combinations are assumed.",
    "S8": "As Fig. S7, with adherence falling from 95% (the large points) to 25% in steps of 10. PrEP's effectiveness "
    f"falls with it, from {checks.prep_effectiveness(ADHERENCE[0]):.0%} to "
    f"{checks.prep_effectiveness(ADHERENCE[-1]):.0%}, although the paper's caption gives 70% throughout.",
    "S9": "2,000 combinations, against ART for 95% of those reaching CD4 350 or 200. Their levels are assumed. "
    "The higher targets for circumcision look alike because its rate, 0.2 a year, is then the limit.",
    "S10": "Each intervention is added to those above it: circumcision to 80%, ART for all at CD4 200, for 80% at CD4 "
    "350 and for 80% early, and PrEP for 40% at ages 15-24. The levels are assumed.",
}
_SCENARIO_COLUMNS = {
    "share_of_discounted_infections_averted": ("Infections averted", ".2%"),
    "incidence": ("Incidence in 2023", ".3%"),
    "added_cost": ("Added cost, US$ millions", ",.0f"),
    "cost_per_infection_averted": ("US$ per infection averted", ",.0f"),
    "cost_per_qaly": ("US$ per QALY", ",.0f"),
}


def reproduce(folder: Path, progress: Listener, options: Mapping[str, Any]) -> Reproduction:
    """Write the paper's figures, tables and report to `folder`.

    Nothing is fitted or drawn at random, so the sampler's `options` play no part.
    """
    runs = run_all(progress)
    images = drawn(figures, _CAPTIONS, runs, progress)
    compared = checks.against_supplement() + checks.against_reference_run(runs.years, runs.baseline)
    compared += checks.against_scenarios(runs.table)
    notes = [UNAVAILABLE]
    if failed := sum(not check.agrees for check in compared):
        notes.append(f"{failed} of the {len(compared)} figures are outside their tolerance: see comparison.csv")
    sweep = zip(itertools.product(*SWEEP.values()), figures.sweep_reduction(runs).ravel(), strict=True)
    tables = {
        "comparison.csv": csv_text([*Check._fields, "agrees"], ([*check, int(check.agrees)] for check in compared)),
        "sweep.csv": csv_text([*SWEEP, "incidence_reduction"], ([*levels, x] for levels, x in sweep)),
    }
    write(folder, tables, images, _page(runs, compared, images, notes))
    return Reproduction(_summary(compared), notes, converged=not failed)


def _summary(compared: Sequence[Check]) -> wording.Table:
    rows = [["Compared with", "Quantity", "Within tolerance", "Largest difference"]]
    for source, quantity in dict.fromkeys((check.source, check.quantity) for check in compared):
        these = [check for check in compared if (check.source, check.quantity) == (source, quantity)]
        largest = max(abs(check.hivjax / check.expected - 1) for check in these if check.expected)
        rows.append([source, quantity, f"{sum(check.agrees for check in these)} of {len(these)}", f"{largest:.3%}"])
    return rows


def _scenario_table(compared: Sequence[Check]) -> wording.Table:
    cells: dict[str, dict[str, str]] = {}
    for check in compared:
        if check.source == checks.SCENARIOS:
            pattern = _SCENARIO_COLUMNS[check.quantity][1]
            cells.setdefault(check.case, {})[check.quantity] = f"{check.hivjax:{pattern}} ({check.expected:{pattern}})"
    header = ["Scenario", *(title for title, _ in _SCENARIO_COLUMNS.values())]
    return [header, *([name, *(row.get(key, "") for key in _SCENARIO_COLUMNS)] for name, row in cells.items())]


def _misfits(runs: Runs) -> wording.Table:
    """A table of the data that the model does not match at the paper's parameters."""

    def modelled(name: str, date: float) -> float:
        return float(np.interp(date, runs.years, runs.baseline[name]))

    def observed(file: str, series: str, years: Sequence[int]) -> list[Any]:
        return [row for row in figures.rows_of(file, series).itertuples() if int(row.year) in years]

    rows = [["", "Data", "Model"]]
    for title, name, found in (
        ("Antenatal prevalence, against all women's", "prevalence_female", ("prevalence", "anc_kzn", (1990, 1998))),
        ("Survey prevalence (from memory)", "prevalence", ("comparison", "hsrc_kzn", (2002, 2008))),
    ):
        for row in observed(f"kwazulu-natal/{found[0]}.csv", *found[1:]):
            rows.append([f"{title}, {int(row.year)}", f"{row.prevalence:.1%}", f"{modelled(name, row.year):.1%}"])
    for title, name, series, years in (
        ("People aged 15-54", "population", "population", (1985, 2011)),
        ("Ever started ART (the data include children)", "ever_started_art", "art_public_cumulative", (2006, 2008)),
    ):
        for row in observed("cremin/context.csv", series, years):
            rows.append([f"{title}, {int(row.year)}", f"{row.value:,.0f}", f"{modelled(name, row.year):,.0f}"])
    return rows


def _page(runs: Runs, compared: Sequence[Check], images: Mapping[str, bytes], notes: Sequence[str]) -> Document:
    page = Document(
        f"{Cremin.about.citation}, rerun", "ART, PrEP and circumcision in KwaZulu-Natal, at the paper's parameters"
    )
    page.cautions(notes, fatal=not all(check.agrees for check in compared))
    page.heading("Checks")
    page.paragraph(
        "The tolerance is the last printed digit for the supplement, 0.1% or the last digit for the yearly reference "
        "run of 1980-2023, and 1% for the scenarios. Every figure is in comparison.csv."
    )
    page.table(_summary(compared))
    page.heading("Scenarios, 2013 to 2023")
    page.paragraph("hivjax, and in brackets the independent calculation. All but incidence are discounted at 3%.")
    page.table(_scenario_table(compared))
    page.heading("What the paper's parameters do not match")
    page.paragraph(
        "The epidemic starts too early and grows too slowly, the population grows too fast, and too few start ART. "
        "Prevalence also peaks too low and too late in life (Fig. S5). The model is interpolated between whole years."
    )
    page.table(_misfits(runs))
    for number, image in images.items():
        page.heading(f"Fig. {number}")
        page.figure(image, f"Fig. {number}", _CAPTIONS[number])
    page.caveats(Cremin.about.caveats)
    return page
