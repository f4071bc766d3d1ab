"""The report of a fit: gather its figures and tables, and fill the template."""

from pathlib import Path
from typing import Any

import arviz_stats
import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from hivjax.files import write_files
from hivjax.report import diagnostics, figures
from hivjax.report.document import drawing, embedded, png, render
from hivjax.result import Result


def write_report(result: Result, path: str | Path) -> None:
    """Write the report of `result` to `path`. It needs no network, and no file beside it."""
    data, summary = result.data, result.summary
    with drawing():
        images = {name: embedded(png(figure)) for name, figure in _figures(data, summary).items()}
        tables = {"observations": _observations(data), "chains": _chain_summary(data, summary)}
    page = render("report.html.j2", title=summary["title"], summary=summary, images=images, **tables)
    write_files(Path(path).parent, {Path(path).name: page})


def _figures(data: xr.DataTree, summary: dict[str, Any]) -> dict[str, Figure]:
    drawn = {}
    if "posterior" in data:
        drawn["fit"] = figures.fit(data, summary["fixed"].get("anc_bias", 0.0))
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


def _observations(data: xr.DataTree) -> list[dict[str, Any]]:
    """Each observation beside the central 95% of what the fitted model predicts for it."""
    if "posterior_predictive" not in data:
        return []
    table = data["constant_data"].to_dataset()[["source", "sex", "date"]].to_dataframe()
    table["observed"] = data["observed_data"]["prevalence"].to_numpy()
    predicted = data["posterior_predictive"]["prevalence"].to_numpy()[0]
    table["lower"], table["upper"] = np.quantile(predicted, [0.025, 0.975], axis=0)
    table["inside"] = table["observed"].between(table["lower"], table["upper"])
    return table.to_dict("records")  # pyright: ignore[reportReturnType]


def _chain_summary(data: xr.DataTree, summary: dict[str, Any]) -> dict[str, dict[str, float]]:
    if "nuts" not in data:
        return {}
    chains = xr.DataTree.from_dict({"posterior": data["nuts"].to_dataset().drop_vars("superchain")})
    table: Any = arviz_stats.summary(chains, ci_prob=0.95, ci_kind="eti", round_to="none")  # pyright: ignore[reportArgumentType]
    return {name: {**row, "nested_rhat": summary["nuts"]["rhat"][name]} for name, row in table.to_dict("index").items()}
