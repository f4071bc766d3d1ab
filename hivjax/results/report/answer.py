"""What a fit's report and its terminal output open with: the epidemic in the last year that has data."""

from collections.abc import Mapping, Sequence
from typing import Any

from hivjax import measures, wording
from hivjax.folders import ESTIMATES
from hivjax.pages.document import Document
from hivjax.results import prior_years
from hivjax.studies.outputs import title_of

Headline = Sequence[Mapping[str, Any]]  # from `yearly.headline`

_SEXES = {"both": "", "male": "men ", "female": "women "}


def heading_of_figures(summary: Mapping[str, Any]) -> str:
    if summary["map"]:
        return "Approximate mean (95% interval)"
    return "Posterior mean (95% interval)" if summary["converged"] else "Unconverged mean (95% interval)"


def table(headline: Headline, summary: Mapping[str, Any]) -> wording.Table:
    rows = [[f"In {headline[0]['year']}", heading_of_figures(summary)]]
    for figure in headline:
        name = figure["measure"]
        unit = measures.unit(summary.get("ratios", {}).get(name, name))
        interval = wording.interval(figure["mean"], figure["lower"], figure["upper"], unit)
        rows.append([f"{title_of(name)}, {_SEXES[figure['sex']]}{figure['ages']}", interval])
    return rows


def section(page: Document, headline: Headline, summary: Mapping[str, Any]) -> None:
    if not headline:
        return
    page.heading(f"Estimates for {headline[0]['year']}, the last year with data")
    page.table(table(headline, summary))
    if "estimates" in summary:
        page.paragraph(f"Every year, sex and age group is in {ESTIMATES}.", quiet=True)
    prior_years.say(page, summary)
