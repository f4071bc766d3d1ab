"""Set fits to the same data side by side: their evidence, and how well each predicts a point left out."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import arviz_stats
import jax
import numpy as np
import pandas as pd
import xarray as xr

from hivjax import wording
from hivjax.analyses import doubt, model_weights, weight_doubts, wholes
from hivjax.analyses.model_weights import STACKING
from hivjax.analyses.serial_correlation import notable_correlation
from hivjax.errors import InputError
from hivjax.folders import write_analysis
from hivjax.inputs.reading.notes import listed
from hivjax.likelihood.links import estimate, usual_link
from hivjax.pages.document import Document, Reported
from hivjax.priors.sites import with_fixed_values
from hivjax.results.nation.estimates import Estimates
from hivjax.results.opening import AnyFit
from hivjax.results.result import Result, working_groups
from hivjax.spreadsheet import frame_text
from hivjax.surveillance import Observation
from imisjax.toolkit import HIGHEST_PARETO_K

REPORT, BY_REGION = "compare.html", "compare-regions.csv"
HOW_TO_READ = (
    "Higher is better, and each difference is from the best fit. The evidence judges priors and model together; "
    "its error is Monte Carlo error. LOO's elpd judges how well each point is predicted from the rest; its error is "
    "that of having so few points. A difference of under two errors says little. The weights are those of the mixture "
    "of the fits that predicts the points best (stacking)."
)
HOW_TO_READ_REGIONS = (
    "Each region's part of LOO's elpd. A point is predicted from all the others, in every region. Each difference is "
    "from the fit whose total is best, so a region that another fit predicts better has one above zero."
)


@dataclass(frozen=True)
class Comparison(Reported):
    table: pd.DataFrame
    """A row for each fit, highest evidence first. Each difference is from the best fit by that measure."""
    notes: list[str]
    caveats: tuple[str, ...]
    """What the models assume."""
    by_region: pd.DataFrame | None = None
    """For fits of several regions, a row for each fit and region, with that region's part of LOO."""
    doubts: Mapping[str, Sequence[str]] = field(default_factory=dict)
    """For "stacking" and for "evidence", the reasons why those weights cannot be trusted. Each is empty if they can."""

    @property
    def converged(self) -> bool:
        return all(self.table["converged"])

    def brief(self) -> Document:
        return self._written(Document(), folded=True)

    def page(self) -> Document:
        return self._written(Document("Fits side by side"), folded=False)

    def _written(self, page: Document, folded: bool) -> Document:
        page.cautions(self.notes, fatal=not self.converged)
        page.table(ranking(self))
        page.paragraph(HOW_TO_READ)
        if self.by_region is not None:
            page.table(regions_table(self.by_region))
            page.paragraph(HOW_TO_READ_REGIONS)
        page.caveats(self.caveats, folded=folded)
        return page


def ranking(comparison: Comparison) -> wording.Table:
    weight = "Weight (IN DOUBT)" if comparison.doubts.get(STACKING) else "Weight"
    rows = [["Fit", "Log evidence", "Difference", "LOO elpd", "Difference", "Largest LOO k̂", weight]]
    for name, row in comparison.table.to_dict("index").items():
        figures = [_with_error(row, key) for key in ("log_evidence", "log_bayes_factor", "elpd_loo", "elpd_difference")]
        figures += [_figure(row[key]) for key in ("largest_loo_pareto_k", "weight")]
        rows.append([f"{name}{'' if row['converged'] else ' (NOT CONVERGED)'}", *figures])
    return rows


def regions_table(by_region: pd.DataFrame) -> wording.Table:
    rows = [["Region", "Fit", "Points", "LOO elpd", "Difference", "Largest LOO k̂"]]
    for _, of_region in by_region.reset_index().groupby("region", sort=False):
        for row in of_region.to_dict("records"):
            figures = (_with_error(row, key) for key in ("elpd_loo", "elpd_difference"))
            rows.append([row["region"], row["fit"], str(row["points"]), *figures, _figure(row["largest_loo_pareto_k"])])
    return rows


def _figure(value: float) -> str:
    return "n/a" if np.isnan(value) else f"{value:.2f}"


def _with_error(row: Mapping[Any, Any], key: str) -> str:
    """A figure and its error. The best fit's difference from itself is left blank."""
    if np.isnan(row[key]):
        return "n/a"
    return f"{row[key]:.2f} ± {row[f'{key}_se']:.2f}" if row[key] else ""


def write_comparison(comparison: Comparison, folder: Path) -> None:
    contents = {REPORT: comparison.page().html(), "compare.csv": frame_text(comparison.table.reset_index())}
    if comparison.by_region is not None:
        contents[BY_REGION] = frame_text(comparison.by_region.reset_index())
    write_analysis(folder, contents, at_times=[BY_REGION])


class _Scores(NamedTuple):
    """How one fit predicts one region's observations, which are in a standard order."""

    elpd: np.ndarray
    pareto_k: np.ndarray
    jacobian: float  # what its links add to the log evidence
    constant: float  # what its likelihood left out
    doubtful: list[str]  # the points at which LOO is unreliable, in words
    highest_k: float  # the Pareto k̂ above which it is


def compare(fits: Sequence[AnyFit] | Mapping[str, AnyFit]) -> Comparison:
    """Rank fits to the same data by their evidence and by leave-one-out cross-validation (LOO).

    The table's `weight` is each fit's share by stacking, and `weight_caution` says why that cannot be trusted, if it
    cannot. Fits of several regions are ranked as wholes, whatever each shares or pools. Raises `InputError` if they
    cannot be ranked.

    Args:
        fits: Two or more results or their folders, as a list or as a dict by name.
    """
    opened = by_name(fits)
    regions = _by_region(opened)
    notes = list(dict.fromkeys(note for region, results in regions.items() for note in _comparable(results, region)))
    if differ := any([_scales_differ(results) for results in regions.values()]):  # a list, so that each is checked
        notes.append(
            "these fits have their densities on different scales, so each link's Jacobian is added, and the figures "
            "here are for the data as they were read. They differ from the evidence in each fit's own report"
        )

    scores = {name: {region: _scores(x[name], region, differ) for region, x in regions.items()} for name in opened}
    pointwise = {name: np.concatenate([x.elpd for x in each.values()]) for name, each in scores.items()}
    rows, checks = {}, {name: _checks(fit, list(scores[name].values())) for name, fit in opened.items()}
    for name, fit in opened.items():
        (log_evidence, error, pareto_k), parts = wholes.evidence(fit), scores[name].values()
        if constant := sum(x.constant for x in parts):
            notes.append(
                f"{name}: hivjax 0.1.0 left a constant out of its likelihood, as EPP does. That is put back here, so "
                f"its log evidence is {constant:.2f} lower than in its own report"
            )
        rows[name] = {
            "converged": fit.converged,
            "log_evidence": log_evidence + sum(x.jacobian for x in parts) - constant,
            "log_evidence_se": error,
            "evidence_pareto_k": pareto_k,
            "elpd_loo": float(pointwise[name].sum()),
            "elpd_loo_se": _error_of_sum(pointwise[name]),
            "largest_loo_pareto_k": float(np.max([x.pareto_k.max() for x in parts])),
            "doubtful_points": len(checks[name].doubtful),
        }
        notes += [f"{name}: {x}" for x in (*wholes.cautions(fit), *weight_doubts.notes_on(checks[name]))]

    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("fit").sort_values("log_evidence", ascending=False)
    best, errors = str(table["elpd_loo"].fillna(-np.inf).idxmax()), table["log_evidence_se"].to_numpy(float)
    table["log_bayes_factor"] = table["log_evidence"] - table["log_evidence"].max()
    table["log_bayes_factor_se"] = np.append(0.0, np.hypot(errors[1:], errors[0]))
    table["elpd_difference"] = table["elpd_loo"] - table["elpd_loo"].max()
    table["elpd_difference_se"] = [_error_of_sum(pointwise[name] - pointwise[best]) for name in table.index]
    table["weight"] = model_weights.by_stacking(np.array([pointwise[name] for name in table.index]))
    table["evidence_weight"] = model_weights.by_evidence(table["log_evidence"].to_numpy(float))
    is_normalised = all(x.study.likelihood.is_normalised for results in regions.values() for x in results.values())
    doubts = weight_doubts.doubts(table, checks, is_normalised)
    table["weight_caution"] = weight_doubts.caution(STACKING, doubts[STACKING])
    notes += [weight_doubts.caution(method, reasons) for method, reasons in doubts.items() if reasons]
    notes += weight_doubts.close_calls(table)
    # Each difference is from the best fit, so a doubt about one fit is a doubt about every row.
    caution = doubt.joined(f"{name}: {x}" for name, fit in opened.items() if (x := doubt.caution_of(fit)))
    caveats = dict.fromkeys(clause for fit in opened.values() for clause in wholes.caveats(fit))
    by_region = None
    if wholes.ONLY not in regions:
        by_region = doubt.marked_table(_parts_of_loo({name: scores[name] for name in table.index}, best), caution)
    return Comparison(doubt.marked_table(table, caution), notes, tuple(caveats), by_region, doubts)


def by_name(fits: Sequence[AnyFit] | Mapping[str, AnyFit]) -> dict[str, Result | Estimates]:
    """Open two or more whole fits. One that is given no name is named for its folder, or else for its place."""
    fits = [fits] if isinstance(fits, str | Path | Result | Estimates) else fits
    if not isinstance(fits, Mapping):
        fits = {str(fit) if isinstance(fit, str | Path) else f"fit {i}": fit for i, fit in enumerate(fits, start=1)}
    if len(fits) < 2:
        raise InputError("Give two or more different fits.")
    return {name: wholes.whole_fit(fit, "it has no evidence of its own") for name, fit in fits.items()}


def log_bayes_factor(fit: Result | Estimates, over: Result | Estimates) -> tuple[float, float]:
    """That of `fit` over another, as `compare` has it, and its error. Raises `InputError` if they cannot be ranked."""
    fits = {name: wholes.whole_fit(x, "it has no evidence of its own") for name, x in (("one", fit), ("another", over))}
    regions = _by_region(fits)
    for region, results in regions.items():
        _comparable(results, region)
    differ, found = any([_scales_differ(results) for results in regions.values()]), []
    for name, each in fits.items():
        value, error, _ = wholes.evidence(each)
        for jacobian, constant in (_corrections(results[name], differ) for results in regions.values()):
            value += float(jacobian.sum()) - constant
        found.append((value, error))
    return found[0][0] - found[1][0], float(np.hypot(found[0][1], found[1][1]))


def _corrections(result: Result, with_jacobian: bool) -> tuple[np.ndarray, float]:
    """What each row's link adds to a fit's log density, and the constant that its likelihood left out."""
    likelihood = result.study.likelihood
    jacobian = with_jacobian * likelihood.by_row(lambda term: term.log_jacobian)
    return jacobian, sum(term.log_constant for term in likelihood.terms)


def _by_region(fits: Mapping[str, Result | Estimates]) -> dict[str, dict[str, Result]]:
    """Each region's results, by the name of their fit. Fits that are not of the same regions are refused."""
    regions = {name: wholes.regions_of(fit) for name, fit in fits.items()}
    first_name, first = next(iter(regions.items()))
    for name, each in regions.items():
        if each.keys() != first.keys():
            ours, theirs = ("a single area" if wholes.ONLY in x else listed(list(x), 20) for x in (each, first))
            raise InputError(
                f"{first_name} is a fit of {theirs}, and {name} of {ours}, so they cannot be ranked. Give fits of the "
                "same regions, under the same names."
            )
    return {region: {name: each[region] for name, each in regions.items()} for region in first}


def _scores(result: Result, region: str, with_jacobian: bool) -> _Scores:
    order, (jacobian, constant) = _order(result), _corrections(result, with_jacobian)
    if result.data["posterior"].sizes["draw"] < weight_doubts.LEAST_DRAWS:
        blank = np.full(len(order), np.nan)
        return _Scores(blank, blank, float(jacobian.sum()), constant, [], HIGHEST_PARETO_K)
    loo = leave_one_out(result)
    pareto_k, highest_k = loo.pareto_k.to_numpy(), float(loo.good_k)  # 0.7, or less with under 2,200 draws
    doubtful = [
        f"{region} {o.source} {o.stratum.population or o.stratum.sex} {o.stratum.date:g}".lstrip()
        for o, k in zip(result.study.observations, pareto_k, strict=True)
        if not k <= highest_k
    ]
    elpd = loo.elpd_i.to_numpy() + jacobian
    return _Scores(elpd[order], pareto_k[order], float(jacobian.sum()), constant, doubtful, highest_k)


def _checks(fit: Result | Estimates, parts: Sequence[_Scores]) -> weight_doubts.Checks:
    results = wholes.regions_of(fit).values()
    return weight_doubts.Checks(
        points=sum(len(x.elpd) for x in parts),
        distinct_draws=min(map(_distinct_draws, results)),
        has_loo=all(x.data["posterior"].sizes["draw"] >= weight_doubts.LEAST_DRAWS for x in results),
        doubtful=[point for x in parts for point in x.doubtful],
        highest_k=min(x.highest_k for x in parts),
        correlation=notable_correlation(results),
    )


def _distinct_draws(result: Result) -> int:
    """How many of a fit's draws differ, since resampling repeats them."""
    return len(np.unique(np.column_stack([x.reshape(len(x), -1) for x in result.draws().values()]), axis=0))


def _parts_of_loo(scores: Mapping[str, Mapping[str, _Scores]], best: str) -> pd.DataFrame:
    rows = [
        {
            "fit": name,
            "region": region,
            "points": len(x.elpd),
            "elpd_loo": float(x.elpd.sum()),
            "elpd_loo_se": _error_of_sum(x.elpd),
            "largest_loo_pareto_k": float(x.pareto_k.max()),
            "doubtful_points": len(x.doubtful),
            "elpd_difference": float((x.elpd - scores[best][region].elpd).sum()),
            "elpd_difference_se": _error_of_sum(x.elpd - scores[best][region].elpd),
        }
        for name, each in scores.items()
        for region, x in each.items()
    ]
    return pd.DataFrame(rows).set_index(["fit", "region"])


def leave_one_out(result: Result) -> Any:
    """ArviZ's pointwise LOO, on each term's own scale, with its bias and any site effects integrated out."""
    study, groups = result.study, working_groups(result)
    with jax.enable_x64(True):
        terms = study.likelihood.pointwise(
            groups["fitted"]["value"].to_numpy()[0], with_fixed_values(study.priors, result.draws())
        )
    terms += np.linspace(0, 1e-9, len(terms))[:, None]  # ArviZ refuses ties, as for a count that is certainly zero
    groups = {"posterior": groups["posterior"], "log_likelihood": groups["fitted"].copy(data={"value": terms[None]})}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of k̂, which `compare` reports point by point
        return arviz_stats.loo(xr.DataTree.from_dict(groups), pointwise=True, reff=1.0)


def _error_of_sum(terms: np.ndarray) -> float:
    return float(np.sqrt(len(terms) * terms.var()))


def _comparable(results: Mapping[str, Result], region: str) -> list[str]:
    """Refuse fits that cannot be ranked; and note what to bear in mind of those that can."""
    (first_name, first), notes = next(iter(results.items())), []
    where = f" in {region}" if region else ""
    for name, result in results.items():
        if "posterior" not in result.data or not result.summary["imis"]:
            raise InputError(
                f"{name} has no posterior sample to compare{where}. {result.summary['verdict']} Fit it with IMIS."
            )
        ours, theirs = ({_rounded(each) for each in fit.study.observations} for fit in (result, first))
        if ours != theirs:
            date = min(observation[1].date for observation in ours ^ theirs)
            raise InputError(
                f"{first_name} and {name} were fitted to different data{where} ({len(theirs)} and {len(ours)} "
                f"observations, which first differ at {date:g}), so they cannot be ranked. Fit both to the same data; "
                "or, to see how the estimates moved, use `hivjax rounds`."
            )
        if result.study.likelihood.is_normalised != first.study.likelihood.is_normalised:
            raise InputError(
                f"{first_name} ({first.study.variant}) and {name} ({result.study.variant}) give different weights to "
                "the antenatal (ANC) misfit, and `published` is not a normalised likelihood, so they cannot be ranked. "
                "Fit both with the same --variant."
            )
        if len({fit.summary["inputs"].get("art", {}).get("sha256") for fit in (result, first)}) > 1:
            notes.append(f"{name} and {first_name} had different ART histories, which count here as part of the model")
    if not first.study.likelihood.is_normalised:
        notes.append(
            "this variant counts antenatal misfit twice, so it is not a normalised likelihood: its evidence and LOO "
            "are scores for ranking these fits, not predictive densities, and their differences are overstated"
        )
    return notes


def _scales_differ(results: Mapping[str, Result]) -> bool:
    """Whether the fits have any observation's density on different scales.

    A probability beside a density is refused, since no Jacobian relates them.
    """
    scales = {name: x.study.likelihood.by_row(lambda term: term.scales)[_order(x)] for name, x in results.items()}
    (first_name, first), *others = scales.items()
    for name, each in others:
        if clash := int(((each == "count") != (first == "count")).sum()):
            raise InputError(
                f"For {clash} observations, one of {first_name} and {name} has a discrete family (such as binomial or "
                "poisson) and the other a continuous one (such as normal). A probability and a density cannot be "
                "ranked. Give those rows the same kind of family in both."
            )
    return any((each != first).any() for _, each in others)


def _order(result: Result) -> np.ndarray:
    """The indices that put a fit's observations in a standard order.

    Two files of the same data may differ in their order.
    """
    return np.argsort([repr(_rounded(row)) for row in result.study.observations])


def _rounded(row: Observation) -> tuple:
    """An observation as a tuple to compare, with its figures rounded.

    The same data saved in another way may differ in the last digit.
    """
    value, se = estimate(dataclasses.replace(row, design_effect=1.0), usual_link(row))  # that is the likelihood's
    stratum = row.stratum._replace(measure="")  # two models may each have their own formula for one source
    return row.source, stratum, row.site, round(float(value), 9), round(float(se), 9) if np.isfinite(se) else row.n
