"""What a notebook shows of each kind of result: its verdict and its main table."""

from collections.abc import Sequence
from functools import singledispatch
from typing import Any

from hivjax import wording
from hivjax.analyses import projection_result as projection
from hivjax.analyses import sensitivity_result as sensitivity
from hivjax.analyses.budget import result as budget
from hivjax.analyses.budget.planning import Plan
from hivjax.analyses.comparison import Comparison
from hivjax.analyses.prior_sensitivity import Sensitivity
from hivjax.analyses.projection import Projection
from hivjax.calibration.checking import Check
from hivjax.calibration.result import Result
from hivjax.calibration.study import Study
from hivjax.pages.document import Document
from hivjax.report import check, comparison


def brief(found: Any) -> str:
    page = Document("")
    _fill(found, page)
    return page.html("notebook.html.j2")


def _folded(page: Document, clauses: Sequence[str], title: str = "What the model assumes") -> None:
    if clauses:
        page.table([["Note"], *([wording.sentence(clause)] for clause in clauses)], folded=title)


@singledispatch
def _fill(found: Any, page: Document) -> None:
    raise NotImplementedError(type(found))


@_fill.register
def _(study: Study, page: Document) -> None:
    page.heading(f"{study.title}: {study.recipe.model}, {study.variant}")
    page.table(check.contents(study))
    page.table(check.priors(study), folded="Priors")
    _folded(page, study.data_notes, "How the data were read")
    _folded(page, study.model.caveats)


@_fill.register
def _(found: Check, page: Document) -> None:
    check.verdict(found, page)


@_fill.register
def _(result: Result, page: Document) -> None:
    summary = result.summary
    state = "bad" if not result.converged else "good" if summary["cross_check"] else "partial"
    figures = (f"{label}: {text}" for label, text in wording.headline_figures(summary))
    page.box(state, summary["title"], [summary["verdict"], *figures, *summary["warnings"]])
    rows = [
        [name, "n/a" if None in x.values() else wording.interval(x["mean"], x["lower"], x["upper"])]
        for name, x in summary["parameters"].items()
    ]
    if rows:
        page.table([["Parameter", "Mean (95% interval)"], *rows], folded="Parameters" * (len(rows) > 10))
    _folded(page, summary.get("caveats", ()))


@_fill.register
def _(found: Projection, page: Document) -> None:
    page.cautions(found.about["notes"], fatal=not found.about["converged"])
    scenarios = found.about["scenarios"]
    for name, scenario in scenarios.items():
        described = f"{name}: {wording.sentence(scenario['description'])}"
        if len(scenarios) == 1:
            page.paragraph(described)
        page.table(projection.headline_table(found, name), folded=described * (len(scenarios) > 1))
    _folded(page, found.about["caveats"])


@_fill.register
def _(found: Sensitivity, page: Document) -> None:
    page.cautions(found.notes, fatal=not found.converged)
    page.table(sensitivity.outcome_table(found, by_meaning=True))
    page.points([*sensitivity.methods(found), *sensitivity.findings(found)])
    _folded(page, found.caveats)


@_fill.register
def _(found: Comparison, page: Document) -> None:
    comparison.fill(found, page)
    _folded(page, found.caveats)


@_fill.register
def _(plan: Plan, page: Document) -> None:
    page.paragraph(budget.question_in_words(plan.summary))
    page.cautions(plan.summary["notes"], fatal=not plan.summary["fit_converged"])
    page.table(budget.spending_table(plan.summary))
    page.table(budget.outcome_table(plan.summary))
    page.paragraph(budget.verdict(plan.summary))
    _folded(page, plan.summary["caveats"])
