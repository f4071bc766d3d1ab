"""The page of a fit, from top to bottom."""

from collections.abc import Mapping, Sequence
from types import SimpleNamespace
from typing import Any, Literal

import numpy as np
import xarray as xr

from hivjax import wording
from hivjax.calibration.report import diagnostics, figures, fit
from hivjax.pages.document import Document, Flag, drawing
from hivjax.priors.prior import ANC_BIAS
from hivjax.surveillance import COUNTS, linked, unlinked
from hivjax.wording import number

Summary = Mapping[str, Any]


def brief(summary: Summary) -> Document:
    page, headlines = Document(), (f"{label}: {text}" for label, text in wording.headline_figures(summary))
    page.box(_state(summary), summary["title"], [summary["verdict"], *headlines, *summary["warnings"]])
    rows = [
        [name, "n/a" if None in x.values() else wording.interval(x["mean"], x["lower"], x["upper"])]
        for name, x in summary["parameters"].items()
    ]
    if rows:
        page.table([["Parameter", "Mean (95% interval)"], *rows], folded="Parameters" * (len(rows) > 10))
    page.caveats(summary.get("caveats", ()), folded=True)
    return page


def whole(data: xr.DataTree, summary: Summary, chains: xr.DataTree | None) -> Document:
    subtitle = f"Model {summary['model']}, variant {summary['variant']}, seed {summary['settings']['seed']}"
    page = Document(summary["title"], subtitle)
    _verdict(page, summary)
    with drawing():
        if "posterior" in data:
            _fit_to_the_data(page, data, summary)
            _parameters(page, data, summary)
        diagnostics.of_imis(page, data, summary)
        if chains is not None:
            diagnostics.of_nuts(page, data, summary, chains)
    page.section("How the data were read", summary.get("data_notes", ()))
    page.caveats(summary.get("caveats", ()))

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


def _state(summary: Summary) -> Literal["good", "partial", "bad"]:
    return "bad" if not summary["converged"] else "good" if summary["cross_check"] else "partial"


def _verdict(page: Document, summary: Summary) -> None:
    if summary["converged"]:
        unchecked = "An approximation" if summary["map"] else "Converged, but not cross-checked"
        heading = "Converged and cross-checked" if summary["cross_check"] else unchecked
        stopped = "The run was stopped before its check; the same command resumes it. " * (not summary["finished"])
        clauses = [
            f"{summary['verdict']} {stopped}This says how well the posterior was computed. Whether the model suits the "
            "data is for the fit below to show"
        ]
    else:
        heading = "Not converged: do not use these results"
        cure = "try a larger budget or another seed, and check that the priors allow an epidemic like the data"
        clauses = [*summary["problems"], cure]
    page.box(_state(summary), heading, clauses)
    page.cautions(summary["warnings"], fatal=False)
    error = summary["solver_error"]
    solver = [("Solver", f"shorter steps change the log-likelihood by {error:.1g}")] if error else []
    page.facts([*wording.headline_figures(summary), *solver])


def _fit_to_the_data(page: Document, data: xr.DataTree, summary: Summary) -> None:
    anc_bias = summary["fixed"].get(ANC_BIAS, 0.0)
    fitted, compared = _points(data, anc_bias).values()
    sources = {point["source"] for point in fitted}
    page.heading("Fit to the data")
    caption = (
        "Lines are posterior medians, and bands are 95% credible intervals. Points are the data, with 95% confidence "
        "intervals."
    )
    if "anc" in sources:
        caption += (
            " Antenatal prevalence is the model's, shifted by a constant bias on the logit scale; single sites scatter "
            "around it."
        )
    page.figure(fit.fit(data, anc_bias), "The model and the data", caption)
    line = (
        f"{sum(x['inside'] for x in fitted)} of {len(fitted)} observations lie within their 95% posterior predictive "
        "interval"
    )
    if not summary.get("normalised_likelihood", summary["variant"] != "published"):
        line += " (a rough guide: this variant is not a normalised likelihood)"
    page.table(_table_of(fitted), folded=line)
    caption = (
        "On the left, about 19 points in 20 should lie in the band, with no trend over time. On the right, they should "
        "follow the line."
    )
    page.figure(fit.predictive_check(data), "Posterior predictive checks", caption)

    if compared:
        page.heading("Against data that were not fitted")
        line = f"{sum(x['inside'] for x in compared)} of {len(compared)} points lie within the model's 95% interval."
        if not all(x["has_error"] for x in compared):
            line += " Those marked * state no error, so their interval is the model's alone, and too narrow as a test."
        page.paragraph(line)
        page.table(_table_of(compared), folded="Each point" * (len(compared) > 12))

    page.heading("Incidence")
    inferred = " Incidence is inferred from prevalence: it is not observed." * ("incidence" not in sources)
    caption = f"Medians with 95% credible intervals.{inferred}"
    page.figure(figures.incidence(data), "New infections among susceptible people", caption)


def _points(data: xr.DataTree, anc_bias: float) -> dict[str, list[dict[str, Any]]]:
    """Each observation, and each point for comparison, beside the central 95% of what the model predicts for it."""
    tables: dict[str, list[dict[str, Any]]] = {"observations": [], "compared": []}
    if "posterior_predictive" not in data:
        return tables
    replicates, rng = data["posterior_predictive"]["prevalence"].to_numpy()[0], np.random.default_rng(0)
    for point in fit.points(data).to_dict("records"):
        point["is_count"] = is_count = point["measure"] in COUNTS
        if point["fitted"]:
            draws = replicates[:, point["row"]]
        else:
            draws = fit.expected_at(data, SimpleNamespace(**point), anc_bias)
            draws = unlinked(rng.normal(linked(draws, is_count), np.nan_to_num(point["logit_se"])), is_count)
        lower, upper = np.quantile(draws, [0.025, 0.975])
        point |= {"lower": lower, "upper": upper, "inside": lower <= point["observed"] <= upper}
        point |= {"ages": fit.ages(point["age_min"], point["age_max"]), "has_error": np.isfinite(point["logit_se"])}
        tables["observations" if point["fitted"] else "compared"].append(point)
    return tables


def _table_of(points: Sequence[Mapping[str, Any]]) -> wording.Table:
    rows = [["Source", "Sex", "Ages", "Date", "Observed", "Predicted", ""]]
    for x in points:
        observed, lower, upper = (
            number(x[key], ",.0f" if x["is_count"] else ".2%") for key in ("observed", "lower", "upper")
        )
        who = [f"{x['source']} {x['site']} {x['population']}", x["sex"], x["ages"], f"{x['date']:g}"]
        rows.append(
            [*who, observed + "*" * (not x["has_error"]), f"{lower} to {upper}", Flag("outside" * (not x["inside"]))]
        )
    return rows


def _parameters(page: Document, data: xr.DataTree, summary: Summary) -> None:
    rows, priors = [["Name", "Mean", "95% interval", "Prior", "Meaning"]], summary["priors"]
    for name, x in summary["parameters"].items():
        mean, lower, upper = (number(x[key], f".{wording.decimals(x['sd'])}f") for key in ("mean", "lower", "upper"))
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
    page.figure(figures.prior_and_posterior(data), "Priors and posteriors", caption)
    if len(names := [name for name in summary["highlights"] if name in data["posterior"]]) > 1:
        caption = (
            "Darker is denser. Separate patches, or lobes, are different explanations of the same data, which a mean "
            "and an interval blur together."
        )
        page.figure(figures.pairs(data, names), "Pairs of parameters", caption)
