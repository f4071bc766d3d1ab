"""Fit Swaziland, work out the check values, and write the two figures and the comparison."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, cast

import jax
import numpy as np

from hivjax import wording
from hivjax.analyses import doubt
from hivjax.analyses.budget import result as budget
from hivjax.analyses.budget import search
from hivjax.calibration.fitting import fit_once
from hivjax.folders import REPORT
from hivjax.inputs.reading import text
from hivjax.models.optima import Optima
from hivjax.models.optima.mode import bundled_mode
from hivjax.models.optima.outcomes import OptimaOutcomes
from hivjax.models.optima.programmes import BUNDLED_PROGRAMMES, read_programmes
from hivjax.pages.document import Document, Link, drawing, png
from hivjax.papers.optima import statistics
from hivjax.papers.reproduction import Reproduction, write
from hivjax.results.report import fit
from hivjax.results.result import cautions, working_groups
from hivjax.studies.assembly import load_study
from imisjax import Progress
from imisjax.toolkit import Listener

_COMPARED_DRAWS, _CURVE_DRAWS = 32, 500  # the independent calculation had 32, of a Laplace approximation


def reproduce(folder: Path, progress: Listener, options: Mapping[str, Any]) -> Reproduction:
    study, seed = load_study(Optima.about.default_study), options.get("seed", 0)
    result, model = fit_once(study, folder / "fit", progress, options), cast(Optima, study.model)
    file = read_programmes(text.read(BUNDLED_PROGRAMMES), model.tables)

    with jax.enable_x64(True):
        progress(Progress("Checks", "running the epidemic"))
        outcomes = OptimaOutcomes(model, model.epidemic, file, search.STARTS)
        mode = outcomes.cases(bundled_mode(), None)
        ours = statistics.epidemic_statistics(study, outcomes) | statistics.current_statistics(outcomes, mode)
        for number, problem in enumerate(statistics.PROBLEMS, start=1):
            progress(Progress("Checks", f"optimising budget {number} of {len(statistics.PROBLEMS)}"))
            ours |= statistics.optimum_statistics(outcomes, mode, problem, seed)
        at_mode = np.array([ours[f"a_infections_{each.name.lower()}"] for each in file.each])
        ours |= statistics.posterior_statistics(outcomes, result.draws(_COMPARED_DRAWS), at_mode)
        cases = outcomes.cases(result.draws(_CURVE_DRAWS), np.random.default_rng(seed))
    with drawing():
        calibration = png(fit.fit(working_groups(result)))
        curves = png(budget.curves(file, cases, model.about.populations))

    checks = statistics.checks()
    verdicts = {
        name: "" if x.tolerance is None else "yes" if x.holds(ours[name]) else "NO" for name, x in checks.items()
    }
    table = [["Quantity", "Published", "Independent", "hivjax", "Agrees"]]
    table += [
        [x.meaning, *map(_figure, (x.published, x.independent, ours[name])), verdicts[name]]
        for name, x in checks.items()
    ]
    agreed, missed = (list(verdicts.values()).count(word) for word in ("yes", "NO"))
    notes = [
        *cautions(result),
        f"{agreed} of {agreed + missed} values agree with an independent calculation from the same equations, within "
        "their tolerances. The paper prints no result, so this checks the code and not the paper",
        "the paper's calibration, its curves and its allocation cannot be recovered: 'fitted' is the independent "
        "calculation's mode, and 'published' is an input of the paper or a survey's figure",
        file.caveat,
    ]

    page = Document("Optima in Swaziland", model.about.citation)
    page.cautions(notes, fatal=bool(missed) or not result.converged)
    page.heading("Figure S1: the calibration")
    caption = (
        "Posterior medians and 95% intervals, in place of the paper's calibration by hand. Diamonds were not fitted."
    )
    page.figure(calibration, "The model beside its data", caption)
    page.table([["Fit", "Verdict"], [Link(study.title, f"fit/{REPORT}"), result.summary["verdict"]]])
    page.heading("Figure S2: the cost-outcome curves")
    page.figure(curves, "Cost-outcome curves", budget.CURVES_CAPTION)
    page.heading("Check values")
    page.paragraph(
        "Problem A keeps spending on ART, PMTCT and orphans at least as it is; problem B lets that on orphans go. "
        f"Spending is in {file.money} a year, and outcomes are for 2012-2022. The last rows have no "
        "tolerance: our draws are from the posterior, and the independent ones from a Laplace approximation."
    )
    page.table(table)
    page.caveats(study.caveats)
    rows = (
        (name, x.meaning, x.published, x.independent, ours[name], x.tolerance, verdicts[name])
        for name, x in checks.items()
    )
    header = ("name", "quantity", "published", "independent", "hivjax", "tolerance", "agrees")
    comparison = doubt.marked_csv(header, rows, wording.doubt(result.summary))
    write(folder, {"comparison.csv": comparison}, {"s1": calibration, "s2": curves}, page)
    return Reproduction(table, notes, result.converged and not missed)


def _figure(value: float | None) -> str:
    return "" if value is None else f"{value:,.0f}" if abs(value) >= 10_000 else f"{round(value, 6) + 0:.5g}"
