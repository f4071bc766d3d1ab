"""The page of a fit, from top to bottom."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import xarray as xr

from hivjax import measures, wording
from hivjax.inputs.reading.notes import counted, listed
from hivjax.inputs.tidy import ledger
from hivjax.pages import diagram
from hivjax.pages.document import Document, Flag, drawing
from hivjax.results import prior_years, progress
from hivjax.results.difference import section as difference
from hivjax.results.difference.areas import Area
from hivjax.results.layout import Groups, working
from hivjax.results.report import answer, diagnostics, figures, fit, lobes
from hivjax.results.write_up import methods, ridges

Summary = Mapping[str, Any]

_FAILED_CHECKS = {
    "disagree": "Not converged: the two samplers disagree, so do not use these results",
    "could not tell": "Not converged: the check could not tell whether these results are right",
}


def brief(summary: Summary, headline: answer.Headline, areas: Sequence[Area] = ()) -> Document:
    page, headlines = Document(), (f"{label}: {text}" for label, text in wording.headline_figures(summary))
    page.box(_state(summary), summary["title"], [summary["verdict"], *headlines, *summary["warnings"]])
    difference.box(page, areas, summary["converged"])
    if headline:
        page.table(answer.table(headline, summary))
    prior_years.say(page, summary)
    rows = [
        [name, "n/a" if None in x.values() else wording.interval(x["mean"], x["lower"], x["upper"])]
        for name, x in summary["parameters"].items()
    ]
    if rows:
        page.table([["Parameter", "Mean (95% interval)"], *rows], folded="Parameters" if len(rows) > 10 else "")
    page.caveats(summary.get("caveats", ()), folded=True)
    return page


def whole(stored: xr.DataTree, summary: Summary, headline: answer.Headline, areas: Sequence[Area] = ()) -> Document:
    data = working(stored, summary["fixed"])
    subtitle = f"Model {summary['model']}, variant {summary['variant']}, seed {summary['settings']['seed']}"
    page = Document(summary["title"], subtitle)
    if wording.doubt(summary):  # nobody should meet these figures before their verdict
        _verdict(page, summary)
        answer.section(page, headline, summary)
    else:
        answer.section(page, headline, summary)
        _verdict(page, summary)
    difference.box(page, areas, summary["converged"])
    page.section("Edits of the Spectrum file", summary.get("edits", ()))
    page.place(progress.PLACE)
    with drawing():
        if "posterior" in data:
            _fit_to_the_data(page, data, summary)
            difference.section(page, areas, summary["converged"], _bands(summary))
            _parameters(page, data, summary)
            page.place(ridges.PLACE)
        diagnostics.of_imis(page, data, summary)
        if "nuts" in data:
            diagnostics.of_nuts(page, data, summary)
    _how_the_data_were_read(page, summary)
    diagram.section(page, summary.get("diagram", {}))
    page.caveats(summary.get("caveats", ()))
    page.place(methods.PLACE)

    page.heading("How to reproduce this")
    files = [(name, f"{x['file']} (SHA-256 {x['sha256'][:12]})") for name, x in summary["inputs"].items()]
    choices = [
        (key, ", ".join(f"{name} {x}" for name, x in summary[key].items() if x is not None))
        for key in ("settings", "versions")
    ]
    page.facts([*files, *choices])
    credit = f" The model is that of {summary['citation']}." if summary.get("citation") else ""
    page.paragraph(f"The draws, and the full text of these files, are in posterior.nc.{credit}", quiet=True)
    return page


def _how_the_data_were_read(page: Document, summary: Summary) -> None:
    accounts, notes = summary.get("accounts"), summary.get("data_notes", ())
    if accounts or notes:
        page.heading("How the data were read")
    if accounts:
        page.table(ledger.table_of(accounts))
        page.section("Why rows were left out", ledger.reasons_of(accounts), folded=True)
    page.points(notes)


def _state(summary: Summary) -> Literal["good", "partial", "bad"]:
    return "bad" if not summary["converged"] else "good" if summary["cross_check"] else "partial"


def _verdict(page: Document, summary: Summary) -> None:
    if summary["converged"]:
        unchecked = "An approximation" if summary["map"] else "Converged, but not cross-checked"
        heading = "Converged and cross-checked" if summary["cross_check"] else unchecked
        stopped = "" if summary["finished"] else "The run was stopped before its check; the same command resumes it. "
        scope = (
            "This says how well the posterior was computed. Whether the model suits the data is for the fit below to "
            "show"
        )
        clauses = [f"{summary['verdict']} {stopped}{'' if summary['map'] else scope}".strip()]
    elif summary.get("faults"):
        heading, clauses = "The model or its inputs are at fault: do not use these results", summary["problems"]
    else:
        heading = "Not converged: do not use these results"
        if len(summary["problems"]) == 1:
            heading = _FAILED_CHECKS.get((summary["cross_check"] or {}).get("outcome", ""), heading)
        cure = "try a larger budget or another seed, and check that the priors allow an epidemic like the data"
        clauses = [*summary["problems"], *(summary.get("advice") or [cure])]
    page.box(_state(summary), heading, clauses)
    page.cautions(summary["warnings"], fatal=False)
    if joint := summary.get("joint"):
        page.paragraph(
            f"This is one of {len(joint['regions'])} regions that were fitted together, sharing "
            f"{', '.join(joint['shared'])}. "
            "The verdict, the evidence and the samplers' figures are those of them all."
        )
    error = summary["solver_error"]
    solver = [("Solver", f"shorter steps change the log-likelihood by {error:.1g}")] if error else []
    page.facts([*wording.headline_figures(summary), *solver])


def _fit_to_the_data(page: Document, data: Groups, summary: Summary) -> None:
    points = fit.points(data)
    points["inside"] = points["observed"].between(points["low"], points["high"])
    is_estimated = points["source"].isin(points["source"][points["is_fitted"]])
    points["is_tested"] = points["has_error"].astype(bool) | is_estimated
    fitted, compared = points[points["is_fitted"]], points[~points["is_fitted"]]
    is_unpredicted = compared["low"].isna() & ~compared["source"].isin(fitted["source"])
    unpredicted, compared = compared[is_unpredicted], compared[~is_unpredicted]
    page.heading("Fit to the data")
    caption = (
        f"{_bands(summary)} Points are the data, with any 95% confidence intervals. The model's curve is shifted by "
        "its source's bias and offset, such as that of antenatal clinics; single sites scatter around it."
    )
    page.figure(fit.fit(data), "The model and the data", caption)
    if "terms" in summary:
        page.table([["Source", "Likelihood"], *summary["terms"].items()])
    line = f"{fitted['inside'].sum()} of {len(fitted)} observations lie within their 95% predictive interval"
    if not summary.get("normalised_likelihood", summary["variant"] != "published"):
        line += " (a rough guide: this variant is not a normalised likelihood)"
    page.table(_table_of(fitted), folded=line)
    caption = (
        "On the left, about 19 points in 20 should lie in the band, with no trend over time. On the right, they should "
        "follow the line."
    )
    page.figure(fit.predictive_check(data), "Predictive checks", caption)

    if len(compared) or len(unpredicted):
        page.heading("Against data that were not fitted")
    if len(unpredicted):
        page.paragraph(
            f"The fit makes no prediction for {counted(len(unpredicted), 'point')} of {listed(unpredicted['source'])}. "
            "A source needs fitted rows, from which its bias is estimated. `hivjax backtest` draws that from its prior."
        )
    if len(compared):
        tested = compared[compared["is_tested"]]
        line = (
            f"{tested['inside'].sum()} of {len(tested)} points lie within the model's 95% interval."
            if len(tested)
            else ""
        )
        if not compared["has_error"].all():
            line += (
                " Those marked * state no error, or are of a source whose scatter was not fitted. Their "
                "interval is the model's alone, and is too narrow as a test. They are counted only if their source "
                "was fitted."
            )
        page.paragraph(line.strip())
        page.table(_table_of(compared), folded="Each point" if len(compared) > 12 else "")

    if "incidence" not in data["trends"]:
        return
    page.heading("Incidence")
    inferred = "" if "incidence" in set(fitted["source"]) else " Incidence is inferred: it is not observed."
    figure, marked = figures.incidence(data), prior_years.marked(summary)
    prior_years.mark(figure.axes[0], marked, offset=0.5)
    caption = f"{_bands(summary)}{inferred}{prior_years.caption(marked)}"
    page.figure(figure, "New infections among susceptible people", caption)


def _bands(summary: Summary) -> str:
    if summary["map"]:
        return "Lines are approximate medians, and bands are approximate 95% intervals."
    return "Lines are posterior medians, and bands are 95% credible intervals."


def _table_of(points: fit.Table) -> wording.Table:
    rows = [["Source", "Sex", "Ages", "Date", "Observed", "Predicted", ""]]
    for x in points.itertuples():
        as_ratio = f".{max(wording.decimals(abs(x.observed) / 10), 2)}f"  # to three figures or more
        pattern = {"people": ",.0f", "proportion": ".2%", "number": as_ratio}[measures.unit(x.measure)]
        observed, low, high = (format(y, pattern) for y in (x.observed, x.low, x.high))
        who = [f"{x.source} {x.site} {x.population}", x.sex, fit.ages(x.age_min, x.age_max), f"{x.date:g}"]
        if not x.has_error:
            observed += "*"
        rows.append([*who, observed, f"{low} to {high}", Flag("outside" if x.is_tested and not x.inside else "")])
    return rows


def _parameters(page: Document, data: Groups, summary: Summary) -> None:
    rows, priors = [["Name", "Mean", "95% interval", "Prior", "Meaning"]], summary["priors"]
    for name, x in summary["parameters"].items():
        mean, lower, upper = wording.estimate(x)
        about = priors.get(name) or {"prior": "derived", "meaning": summary["derived"].get(name, "")}
        rows.append([name, mean, f"{lower} to {upper}", about["prior"], wording.capitalised(about["meaning"])])
    for name, value in summary["fixed"].items():
        rows.append([name, f"{value:g}", "", "fixed", wording.capitalised(priors[name]["meaning"])])
    page.heading("Parameters")
    page.table(rows)
    caption = (
        "Where the posterior looks like the prior, the data say little. Where it piles up against a bound, the prior "
        "is shaping the answer."
    )
    title, label = "Priors and posteriors", "Posterior"
    if summary["map"]:
        title, label = "Priors, and the approximation", "Approximation"
        caption = caption.replace("posterior", "approximation")
    elements: dict[str, list[str]] = {}
    for name in (str(name) for name in data["posterior"] if name in data["prior"]):
        elements.setdefault(name.partition("[")[0] if "[" in name else "", []).append(name)
    if numbers := elements.pop("", None):
        page.figure(figures.prior_and_posterior(data, numbers, label), title, caption)
    if elements:
        page.figure(figures.vectors(data, elements), "Vectors", "The median and 95% interval of each free element.")
    if len(names := [name for name in summary["highlights"] if name in data["posterior"]]) > 1:
        caption = (
            "Darker is denser. Separate patches, or lobes, are different explanations of the same data, which a mean "
            "and an interval blur together."
        )
        page.figure(figures.pairs(data, names), "Pairs of parameters", caption)
    lobes.section(page, data)
