"""Fit again under other priors, where reweighting would be wrong. Regions that share parameters are fitted together."""

import hashlib
from collections.abc import Callable, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from hivjax import wording
from hivjax.analyses import wholes
from hivjax.calibration.fitting import fit_once
from hivjax.errors import InputError
from hivjax.files import safe_name
from hivjax.priors.prior import shapes
from hivjax.priors.sites import Draws, at_sites
from hivjax.results.nation.draws import are_joint
from hivjax.results.nation.estimates import Estimates
from hivjax.results.result import Result
from hivjax.studies.study import Study
from imisjax.toolkit import Listener, log_likelihoods, weights

_COMPARED, _SAME_LIKELIHOOD = 24, 0.01  # draws; and the most by which their log-likelihoods may have moved

# Fits the regions in a folder, or in none, with these options. It is given by the layer that has the workers.
FitRegions = Callable[[Mapping[str, Study], Path | None, Listener, Mapping[str, Any]], Estimates]


def require_same_likelihood(result: Result) -> None:
    """Refuse a fit by another version of hivjax, if this version gives its draws other likelihoods.

    If the model has been mended since the fit, a refit would differ from it by more than its priors.
    """
    if (made_by := result.summary["versions"]["hivjax"]) == version("hivjax"):
        return
    study, stored = result.study, result.data["sample_stats"]["total_log_likelihood"].to_numpy()[0, :_COMPARED]
    found = log_likelihoods(study.numpyro_model, at_sites(study.priors, result.draws(_COMPARED)))
    if not np.allclose(found, stored, rtol=0, atol=_SAME_LIKELIHOOD):
        raise InputError(
            f"The fit of '{result.summary['title']}' was made by hivjax {made_by}, and this version's model gives "
            "other numbers, so a fit under other priors cannot be compared with it. Fit the study again first."
        )


def folder_name(name: str, fit: Result | Estimates, studies: Mapping[str, Study], options: Mapping[str, Any]) -> str:
    """The name of a refit's folder. It differs for each fit, priors and options, so that no refit replaces another."""
    identity: list[Any] = []
    for region, result in wholes.regions_of(fit).items():
        identity += [result.summary["parameters"], studies[region].sources["priors"].sha256]
    if isinstance(fit, Estimates):
        identity += [list(studies), version("hivjax")]
    digest = hashlib.sha256(repr((*identity, sorted(options.items()))).encode()).hexdigest()
    return f"{safe_name(name)}-{digest[:8]}"


def refit(
    fit: Result | Estimates,
    studies: Mapping[str, Study],
    shares: np.ndarray,
    folder: Path | None,
    progress: Listener,
    options: Mapping[str, Any],
    fit_regions: FitRegions,
) -> Result | Estimates:
    """The fit of `studies`, which are those of `fit` under other priors. `shares` reweight its draws towards them."""
    if isinstance(fit, Result):
        study = studies[wholes.ONLY]
        return fit_once(study, folder, progress, options, _start(fit, shares, study))
    return fit_regions(studies, folder, progress, options)


def _start(result: Result, shares: np.ndarray, other: Study) -> Draws | None:
    """The old draws, leaning towards the new prior, if it allows any of them."""
    if not shares.any():
        return None
    with np.errstate(divide="ignore"):
        shares = weights.normalised(weights.clipped(np.log(shares), len(shares) // 5))
    rows = weights.resample(np.random.default_rng(0), shares, len(shares))
    return {name: x[rows] for name, x in result.draws().items() if name in shapes(other.priors)}


def has_draws(fit: Result | Estimates) -> bool:
    return all("posterior" in result.data for result in wholes.regions_of(fit).values())


def described(refitted: Result | Estimates, original: Result | Estimates) -> tuple[str, float, float]:
    """The quality of a refit's sample, in words; its log Bayes factor over the original; and that factor's error."""
    if not has_draws(refitted):
        return refitted.summary["verdict"], np.nan, np.nan
    (new, new_error, pareto_k), (old, old_error, _) = map(wholes.evidence, (refitted, original))
    regions = wholes.regions_of(refitted)
    summaries, quality = [result.summary for result in regions.values()], "NUTS alone"
    if all(each["imis"] for each in summaries):
        ess, k = min(each["imis"]["ess"] for each in summaries), None if np.isnan(pareto_k) else pareto_k
        quality = f"ESS {ess:,.0f}, Pareto k̂ {wording.number(k, '.2f')}"
        quality += " at worst" if len(regions) > 1 and not are_joint(regions) else ""
    checked = "cross-checked" if all(each["cross_check"] for each in summaries) else "not cross-checked"
    in_words = f"The refit: {quality}, {checked if refitted.converged else 'NOT CONVERGED'}"
    return in_words, new - old, float(np.hypot(new_error, old_error))
