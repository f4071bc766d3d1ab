"""Results as ArviZ data, and the summary that travels with them."""

import json
import math
from typing import Any

import arviz_base
import numpy as np
import xarray as xr

from imisjax import nuts
from imisjax.crosscheck import CrossCheck
from imisjax.evaluate import Draws, Evaluator
from imisjax.parallel import Batched
from imisjax.sample import Sample
from imisjax.target import scalars

Summary = dict[str, Any]

_PRIOR_DRAWS = 4000


def summary(data: xr.DataTree) -> Summary:
    """The verdict and each sampler's figures, from a result of `imisjax.sample`."""
    return json.loads(data.attrs["imisjax"])


def with_summary(data: xr.DataTree, figures: Summary) -> xr.DataTree:
    """NetCDF attributes cannot nest or be Boolean, so the summary is one JSON string."""
    problems = figures["problems"]
    verdict = verdict_in_words(problems, figures.pop("success"))
    figures = plain({"converged": not problems, "verdict": verdict, **figures})
    data.attrs |= {"imisjax": json.dumps(figures), "verdict": verdict}
    if figures["log_evidence"] is not None:
        data.attrs["log_evidence"] = figures["log_evidence"]
    return data


def verdict_in_words(problems: list[str], success: str) -> str:
    return f"Not converged, because {'; and '.join(problems)}." if problems else success


def plain(node: Any) -> Any:
    """For strict JSON: built-in types only, and null for a number that is not finite."""
    if isinstance(node, dict):
        return {key: plain(value) for key, value in node.items()}
    if isinstance(node, list | tuple):
        return [plain(item) for item in node]
    if isinstance(node, np.generic | np.ndarray):
        return plain(node.tolist())
    return None if isinstance(node, float) and not math.isfinite(node) else node


def from_draws(evaluate: Evaluator, position: np.ndarray, rng: np.random.Generator) -> xr.DataTree:
    """The usual groups for equally weighted draws. They form one "chain", in no meaningful order."""
    target = evaluate.target
    groups: dict[str, Draws] = {"prior": evaluate.prior_values(rng, _PRIOR_DRAWS)}
    if len(position):
        distinct, copies = np.unique(position, axis=0, return_inverse=True)
        values = evaluate.prior_terms(distinct).values
        log_likelihood, deterministic, pointwise = evaluate.likelihood(values)
        log_priors = Batched(target.site_log_priors)(values)
        log_prior = sum(x.reshape(len(x), -1).sum(axis=1) for x in log_priors.values())
        posterior = {name: values[name] for name in target.shapes} | deterministic
        stats = {"lp": log_prior + log_likelihood, "total_log_likelihood": log_likelihood}
        described = {
            "posterior": posterior,
            "log_likelihood": pointwise,
            "log_prior": log_priors,
            "sample_stats": stats,
        }
        groups |= {group: {name: x[copies.ravel()] for name, x in draws.items()} for group, draws in described.items()}
    data = xr.DataTree.from_dict(
        {group: _dataset({n: x[None] for n, x in draws.items()}) for group, draws in groups.items()}
    )
    data["observed_data"] = _dataset(target.observed, sample_dims=())
    return data


def _dataset(arrays: Draws, sample_dims: tuple[str, ...] = ("chain", "draw")) -> xr.Dataset:
    return arviz_base.dict_to_dataset(arrays, sample_dims=list(sample_dims), check_conventions=False)  # pyright: ignore[reportArgumentType]


def history(sample: Sample) -> xr.Dataset:
    """One row for each step. Replicate 0 is the final draws, pooled; 1 and 2 are the searches."""
    numbers = [*range(1, len(sample.histories)), 0] if sample.replicates else range(1, len(sample.histories) + 1)
    rows = [
        {"replicate": number, **step._asdict(), **step.diagnostics._asdict()}
        for number, steps in zip(numbers, sample.histories, strict=True)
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


def add_chains(data: xr.DataTree, chains: nuts.Chains, values: Draws, inside: np.ndarray) -> None:
    assert chains.stats is not None
    superchain = {"superchain": ("chain", nuts.SUPERCHAIN_OF)}
    data["nuts"] = _dataset(values).assign_coords(superchain)
    data["nuts_sample_stats"] = _dataset({**chains.stats, "within_bounds": inside}).assign_coords(superchain)


def nuts_figures(chains: nuts.Chains, mixing: nuts.Mixing, inside: np.ndarray) -> Summary:
    return {
        "min_ess": mixing.min_ess,
        "max_rhat": mixing.max_rhat,
        "divergences": mixing.divergences,
        "seconds": chains.seconds,
        "chains": inside.shape[0],
        "draws": inside.shape[1],
        "share_within_bounds": inside.mean(),
        "step_size": chains.step_size,
        "gradients": chains.gradients,
        "ess": scalars(mixing.ess, 0),
        "rhat": scalars(mixing.rhat, 0),
        "converged": not mixing.problems,
    }


def check_figures(check: CrossCheck) -> Summary:
    return {
        "agree": check.agree,
        "largest_z": abs(check.worst.z),
        "limit": check.limit,
        "comparisons": [comparison._asdict() for comparison in check.comparisons],
    }
