"""The report of a fit: gather its figures and tables, and fill the template."""

from types import SimpleNamespace
from typing import Any

import arviz_stats
import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from hivjax.calibration.report import diagnostics, fit
from hivjax.calibration.result import Result
from hivjax.pages import figures
from hivjax.pages.document import drawing, embedded, png, render
from hivjax.priors.prior import ANC_BIAS
from hivjax.surveillance import COUNTS, linked, unlinked


def html(result: Result) -> str:
    data, summary = result.data, result.summary
    with drawing():
        images = {name: embedded(png(figure)) for name, figure in _figures(data, summary).items()}
        tables = _points(data, summary["fixed"].get(ANC_BIAS, 0.0)) | {"chains": _chain_summary(result)}
    return render("report.html.j2", title=summary["title"], summary=summary, images=images, **tables)


def _figures(data: xr.DataTree, summary: dict[str, Any]) -> dict[str, Figure]:
    drawn = {}
    if "posterior" in data:
        drawn["fit"] = fit.fit(data, summary["fixed"].get(ANC_BIAS, 0.0))
        drawn["predictive"] = fit.predictive_check(data)
        drawn["incidence"] = figures.incidence(data)
        drawn["marginals"] = figures.prior_and_posterior(data)
        if len(names := [name for name in summary["highlights"] if name in data["posterior"]]) > 1:
            drawn["pairs"] = figures.pairs(data, names)
    if "imis_history" in data:
        drawn["convergence"] = diagnostics.convergence(data)
    if "nuts" in data:
        sampled = [str(name) for name in data["nuts"].data_vars]
        drawn["trace"], drawn["rank"] = diagnostics.trace_and_rank(data, sampled, summary["nuts"]["min_ess"] or 0)
    if summary["cross_check"]:
        drawn["cross_check"] = diagnostics.cross_check(summary["cross_check"])
    return drawn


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


def _chain_summary(result: Result) -> dict[str, dict[str, float]]:
    if "nuts" not in result.data:
        return {}
    chains, summary = result.chains, result.summary
    table: Any = arviz_stats.summary(chains, ci_prob=0.95, ci_kind="eti", round_to="none")  # pyright: ignore[reportArgumentType]
    return {name: {**row, "nested_rhat": summary["nuts"]["rhat"][name]} for name, row in table.to_dict("index").items()}
