"""Results as ArviZ data, and the summary that travels with them."""

import json
import math
from collections.abc import Mapping, Sequence
from typing import Any

import arviz_base
import numpy as np
import xarray as xr

from imisjax.importance.search import Step
from imisjax.importance.weighted_sample import Sample
from imisjax.mcmc.checker import Check
from imisjax.mcmc.mixing import Mixing
from imisjax.mcmc.nuts import Chains
from imisjax.model.evaluate import Evaluator
from imisjax.model.target import Draws, scalars
from imisjax.old_arviz import readable

Summary = dict[str, Any]

FEWEST_DRAWS, MOST_DRAWS = 4000, 40_000  # resampled into the posterior group: as many as the ESS wanted
PRIOR_DRAWS = 4000


class ConvergenceWarning(UserWarning):
    """A warning that the result is not to be trusted; its verdict says why."""


def summary(data: xr.DataTree) -> Summary:
    """The verdict and each sampler's figures, from a result of `imisjax.sample`.

    Args:
        data: What `sample` or `cross_check` returned.
    """
    return json.loads(data.attrs["imisjax"])


def with_summary(data: xr.DataTree, figures: Summary) -> xr.DataTree:
    """`data`, with the verdict and `figures` stored in its attributes.

    NetCDF attributes cannot nest or be Boolean, so the summary is one JSON string.
    """
    problems = figures["problems"]
    verdict = verdict_in_words(problems, figures.pop("success"), figures["advice"])
    figures = plain({"converged": not problems, "verdict": verdict, **figures})
    data.attrs |= {"imisjax": json.dumps(figures), "verdict": verdict}
    if figures["log_evidence"] is not None:
        data.attrs["log_evidence"] = figures["log_evidence"]
    return readable(data)


def verdict_in_words(problems: list[str], success: str, advice: Sequence[str] = ()) -> str:
    return " ".join([f"Not converged, because {'; and '.join(problems)}.", *advice]) if problems else success


def plain(node: Any) -> Any:
    """A copy of `node` that suits strict JSON: built-in types only, and null for a number that is not finite."""
    if isinstance(node, dict):
        return {key: plain(value) for key, value in node.items()}
    if isinstance(node, list | tuple):
        return [plain(item) for item in node]
    if isinstance(node, np.generic | np.ndarray):
        return plain(node.tolist())
    return None if isinstance(node, float) and not math.isfinite(node) else node


def from_draws(evaluate: Evaluator, position: np.ndarray, prior: Draws) -> xr.DataTree:
    """ArviZ's usual groups for equally weighted draws, and some from the `prior`. They form one "chain", in order."""
    target = evaluate.target
    groups: dict[str, Draws] = {"prior": prior}
    if len(position):
        is_new = np.append(True, (position[1:] != position[:-1]).any(axis=1))
        distinct, copies = position[is_new], np.cumsum(is_new) - 1
        values = evaluate.prior_terms(distinct).values
        log_likelihood, deterministic, pointwise = evaluate.likelihood(values)
        log_priors = evaluate.described(values).site_log_priors
        log_prior = sum(x.reshape(len(x), -1).sum(axis=1) for x in log_priors.values())
        posterior = {name: values[name] for name in target.shapes} | deterministic
        stats = {"lp": log_prior + log_likelihood, "total_log_likelihood": log_likelihood}
        described = {
            "posterior": posterior,
            "log_likelihood": pointwise,
            "log_prior": log_priors,
            "sample_stats": stats,
        }
        groups |= {group: {name: x[copies] for name, x in draws.items()} for group, draws in described.items()}
    chained = {group: {name: x[None] for name, x in draws.items()} for group, draws in groups.items()}
    return as_tree(chained | {"observed_data": target.observed})


def as_tree(groups: Mapping[str, Draws]) -> xr.DataTree:
    """ArviZ data from arrays by chain and draw; but those of `observed_data` have neither."""
    return xr.DataTree.from_dict(
        {group: _dataset(x, ()) if group == "observed_data" else _dataset(x) for group, x in groups.items()}
    )


def put_log_priors(data: xr.DataTree, evaluate: Evaluator, values: Draws) -> None:
    """Replace the log prior densities by those of this model, whose sites have those `values`."""
    log_priors = evaluate.described(values).site_log_priors
    data["log_prior"] = _dataset({name: x[None] for name, x in log_priors.items()})
    log_prior = sum(x.reshape(len(x), -1).sum(axis=1) for x in log_priors.values())
    data["sample_stats"]["lp"] = data["sample_stats"]["total_log_likelihood"] + log_prior


def _dataset(arrays: Draws, sample_dims: tuple[str, ...] = ("chain", "draw")) -> xr.Dataset:
    return arviz_base.dict_to_dataset(arrays, sample_dims=list(sample_dims), check_conventions=False)  # pyright: ignore[reportArgumentType]


def history(sample: Sample) -> xr.Dataset:
    """The history of a run of IMIS, with one row for each step.

    Replicates 1 and 2 are the searches, 3 is the leads followed, and 0 the final draws.
    """
    return history_of(sample.histories)


def history_of(histories: Mapping[int, Sequence[Step]]) -> xr.Dataset:
    rows = [
        {"replicate": number, **step._asdict(), **step.diagnostics._asdict()}
        for number, steps in histories.items()
        for step in steps
    ]
    return xr.Dataset({name: ("step", [row[name] for row in rows]) for name in rows[0] if name != "diagnostics"})


def imis_figures(sample: Sample) -> Summary:
    return {
        **sample.diagnostics._asdict(),
        "draws": sample.draws.drawn,
        "evaluations": sample.evaluations,
        "failed_evaluations": sample.failures,
        "seconds": sample.seconds,
        "replicate_log_evidence": [replicate.diagnostics.log_evidence for replicate in sample.replicates],
        "converged": not sample.problems,
    }


def add_chains(data: xr.DataTree, chains: Chains, values: Draws, inside: np.ndarray) -> None:
    assert chains.stats is not None
    superchain = {"superchain": ("chain", chains.superchain)}
    data["nuts"] = _dataset(values).assign_coords(superchain)
    data["nuts_sample_stats"] = _dataset({**chains.stats, "within_bounds": inside}).assign_coords(superchain)


def nuts_figures(chains: Chains, mixing: Mixing, inside: np.ndarray) -> Summary:
    return {
        "min_ess": mixing.min_ess,
        "max_rhat": mixing.max_rhat,
        "divergences": mixing.divergences,
        "seconds": chains.seconds,
        "chains": inside.shape[0],
        "draws": inside.shape[1],
        "share_within_bounds": inside.mean(),
        "step_size": np.median(chains.step_size),
        "gradients": chains.steps * len(inside),
        "ess": scalars(mixing.ess, 0),
        "rhat": scalars(mixing.rhat, 0),
        "converged": not mixing.problems,
    }


def check_figures(check: Check) -> Summary:
    return {
        "agree": check.outcome == "agree",
        "outcome": check.outcome,
        "largest_z": abs(check.comparison.worst.z),
        "limit": check.comparison.limit,
        "comparisons": [comparison._asdict() for comparison in check.comparison.comparisons],
    }
