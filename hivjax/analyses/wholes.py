"""A fit as its regions, so that one analysis serves both a single fit and a fit of several regions."""

import math
from collections.abc import Mapping
from os import PathLike
from pathlib import Path

from hivjax.errors import InputError
from hivjax.folders import Kind, kind_in
from hivjax.inputs.reading.notes import listed
from hivjax.results import result as results
from hivjax.results.nation.draws import are_joint, fit_of
from hivjax.results.nation.estimates import Estimates
from hivjax.results.opening import AnyFit, as_fit
from hivjax.results.result import Result

ONLY = ""  # the name of the one region of a single fit


def regions_of(fit: Result | Estimates) -> Mapping[str, Result]:
    return {ONLY: fit} if isinstance(fit, Result) else fit.regions


def paired(fit: Result | Estimates) -> Mapping[str, Result]:
    """The regions' fits, such that their nth draws together are one draw of the whole."""
    return fit.paired if isinstance(fit, Estimates) else regions_of(fit)


def whole_fit(given: AnyFit, lacking: str) -> Result | Estimates:
    """Open a fit, but refuse one that has only a part of a joint fit. `lacking` says what such a part has not."""
    if not isinstance(given, Result | Estimates | str | PathLike):
        raise InputError(f"This needs a fit or its folder, and was given a {type(given).__name__}.")
    fit = as_fit(given)
    regions = regions_of(fit)
    part = next(filter(fit_of, regions.values()), None)
    if part is None or are_joint(regions):
        return fit
    cure = "Give the whole: its folder, or what hivjax.fit_country returned."
    if isinstance(given, str | PathLike):
        above = (Path(given).parent if Path(given).is_file() else Path(given)).resolve().parent
        if kind_in(above) is Kind.NATION:
            cure = f"Give the folder of the whole, {above}."
    raise InputError(
        f"'{part.summary['title']}' is a part of the joint fit of {listed(part.summary['joint']['regions'])}, so "
        f"{lacking}. {cure}"
    )


def evidence(fit: Result | Estimates) -> tuple[float, float, float]:
    """A whole fit's log evidence, its Monte Carlo error, and the largest Pareto k̂ behind it. NUTS alone gives NaN.

    Every region of a joint fit holds the figures of the whole, so those count once.
    """
    regions = regions_of(fit)
    runs = [result.summary["imis"] for result in regions.values()][: 1 if are_joint(regions) else None]
    if not all(runs):
        return math.nan, math.nan, math.nan
    value, error, pareto_k = (
        [math.nan if run[key] is None else run[key] for run in runs]
        for key in ("log_evidence", "log_evidence_se", "pareto_k")
    )
    return sum(value), math.hypot(*error), math.nan if any(map(math.isnan, pareto_k)) else max(pareto_k)


def effective_size(fit: Result | Estimates) -> float:
    """The effective size of the sample behind a fit's draws, in the region where it is least."""
    summaries = [result.summary for result in regions_of(fit).values()]
    return min(max((x["imis"]["ess"] if x["imis"] else x["nuts"]["min_ess"]) or 1.0, 1.0) for x in summaries)


def cautions(fit: Result | Estimates) -> list[str]:
    """The cautions that anything worked out from this fit must give. One that holds in every region is given once."""
    regions = regions_of(fit)
    if are_joint(regions) and not fit.converged:
        return [f"the fit of '{fit.summary['title']}' did not converge, so do not use these results"]
    where: dict[str, list[str]] = {}
    for region, result in regions.items():
        for caution in results.cautions(result):
            where.setdefault(caution, []).append(region)
    return [x if len(names) == len(regions) else f"{x} ({listed(names, 20)})" for x, names in where.items()]


def caveats(fit: Result | Estimates) -> tuple[str, ...]:
    return tuple(dict.fromkeys(clause for result in regions_of(fit).values() for clause in result.study.caveats))
