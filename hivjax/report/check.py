"""The page and the summary of `hivjax check`."""

from collections import Counter
from pathlib import Path

from hivjax import wording
from hivjax.calibration.checking import DRAWS, Check
from hivjax.calibration.report import fit
from hivjax.calibration.study import Study
from hivjax.files import write_files
from hivjax.pages.document import Document, drawing, png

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


def priors(study: Study) -> wording.Table:
    rows = ([name, str(prior), wording.capitalised(prior.meaning)] for name, prior in study.priors.items())
    return [["Parameter", "Prior", "Meaning"], *rows]


def verdict(found: Check, page: Document) -> None:
    warnings = found.study.recipe.warnings
    if found.problems:
        page.box("bad", "The study is not ready to be fitted", [*found.problems, *warnings])
    else:
        page.box("good", "The study can be fitted", ["its files were read, and its priors reach the data", *warnings])


def _figure(found: Check) -> bytes | None:
    with drawing():
        return png(fit.fit(found.data, found.anc_bias)) if found.data["prior"].sizes["draw"] else None


def html(found: Check, figure: bytes | None = None) -> str:
    study = found.study
    page = Document(f"{study.title}: before fitting", f"Model {study.recipe.model}, variant {study.variant}")
    verdict(found, page)
    page.table(contents(study))
    if figure := figure or _figure(found):
        caption = (
            f"The median and central 95% of {DRAWS:,} epidemics drawn from the priors, and a few of them singly. "
            "They should surround the data, but need not resemble them."
        )
        page.figure(figure, "The prior predictive", caption)
    page.heading("Priors")
    page.table(priors(study))
    if study.data_notes:
        page.heading("How the data were read")
        page.points(study.data_notes)
    page.caveats(study.model.caveats)
    return page.html()


def write_check(found: Check, folder: Path) -> None:
    figure = _figure(found)
    write_files(folder, {REPORT: html(found, figure)} | ({"prior-predictive.png": figure} if figure else {}))
