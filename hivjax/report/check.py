"""The page and the summary of `hivjax check`."""

from collections import Counter
from pathlib import Path

from hivjax import wording
from hivjax.calibration.prior_predictive import DRAWS, PriorPredictive
from hivjax.calibration.study import Study
from hivjax.files import write_files
from hivjax.report import fit
from hivjax.report.document import Document, drawing, png

REPORT = "check.html"


def contents(study: Study) -> wording.Table:
    rows = [["Data", "Rows", "From", "To"]]
    for source, count in Counter(each.source for each in study.observations).items():
        chosen = [each for each in study.observations if each.source == source]
        dates, sites = [each.stratum.date for each in chosen], {each.site for each in chosen} - {""}
        rows.append(
            [source + f", at {len(sites)} sites" * bool(sites), str(count), f"{min(dates):g}", f"{max(dates):g}"]
        )
    for name, dates in (
        ("not fitted, for comparison", [each.stratum.date for each in study.comparison]),
        ("ART", [] if study.art is None else list(study.art.dates)),
    ):
        if dates:
            rows.append([name, str(len(dates)), f"{min(dates):g}", f"{max(dates):g}"])
    return rows


def write_check(study: Study, found: PriorPredictive, folder: Path) -> None:
    page = Document(f"{study.title}: before fitting", f"Model {study.recipe.model}, variant {study.variant}")
    if found.problems:
        page.box("bad", "The priors and the data do not meet", [*found.problems, *study.recipe.warnings])
    else:
        page.box(
            "good",
            "The study can be fitted",
            ["its files were read, and its priors reach the data", *study.recipe.warnings],
        )
    page.table(contents(study))
    files = {}
    if found.data["prior"].sizes["draw"]:
        with drawing():
            files["prior-predictive.png"] = png(fit.fit(found.data, found.anc_bias))
        caption = (
            f"The median and central 95% of {DRAWS:,} epidemics drawn from the priors, and a few of them singly. "
            "They should surround the data, but need not resemble them."
        )
        page.figure(files["prior-predictive.png"], "The prior predictive", caption)
    page.heading("Priors")
    priors = ([name, str(prior), wording.capitalised(prior.meaning)] for name, prior in study.priors.items())
    page.table([["Parameter", "Prior", "Meaning"], *priors])
    if study.data_notes:
        page.heading("How the data were read")
        page.points(study.data_notes)
    page.caveats(study.model.caveats)
    write_files(folder, {**files, REPORT: page.html()})
