"""How much a posterior owes to its priors. Each function takes a result of `imisjax.sample`."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import arviz_stats
import jax
import numpy as np
import xarray as xr
from jaxtyping import Float

from imisjax import weights
from imisjax.crosscheck import is_constant
from imisjax.evaluate import Evaluator
from imisjax.parallel import Batched
from imisjax.target import Draws, Target, rows_of, scalars
from imisjax.verdict import HIGHEST_PARETO_K

_PRIOR_DRAWS, _COMPARED = 50_000, 72
_LEAST_ESS = 400  # or a quarter of what the draws were worth, if that is less
_THIN, _MOST_THIN = np.log(1e4), 0.01  # a ratio of densities at which the old prior had next to no mass; and how much
_TAIL = 0.05


class Reweighting(NamedTuple):
    """The old posterior's draws, weighted to stand for the posterior under another prior."""

    weights: Float[np.ndarray, " draw"]  # Pareto-smoothed; they sum to 1, or are all zero
    ess: float
    pareto_k: float
    log_bayes_factor: float  # of the new prior over the old
    log_bayes_factor_se: float
    problem: str | None  # why these weights would give a wrong answer, and the model must be fitted again


def reweight(data: xr.DataTree, old: Callable[[], Any], new: Callable[[], Any]) -> Reweighting:
    """`old` and `new` are NumPyro models that differ in their priors alone. Their likelihood may be left out.

    If it is there, it is evaluated on a few hundred draws, as a check.
    """
    with jax.enable_x64(True):
        before, after = Target(old), Target(new)
        draws = _draws(data, "posterior", before.shapes)
        unusable = Reweighting(np.zeros(len(next(iter(draws.values())))), 0.0, np.inf, np.nan, np.nan, None)
        if differing := sorted({name for name, _ in before.shapes.items() ^ after.shapes.items()}):
            return unusable._replace(problem=f"only one of the two estimates {', '.join(differing)}")
        old_prior, new_prior = Evaluator(before), Evaluator(after)
        log_ratio = Batched(lambda values: after.log_prior(values) - before.log_prior(values), quickly=True)
        fresh = new_prior.prior_values(np.random.default_rng(0), _PRIOR_DRAWS)
        reach, log_weights = log_ratio(fresh), log_ratio(draws)
        changed, log_unseen = None, -np.inf
        if _has_more_than_priors(before) and _has_more_than_priors(after):
            changed = _changed_site(old_prior, new_prior, rows_of(draws, slice(_COMPARED)))
            if after.observed:  # and so it has a likelihood, which the fit's evidence includes
                log_unseen = _log_mass(new_prior, fresh, reach > _THIN) - data.attrs.get("log_evidence", np.nan)
        pressed = next((name for name, beyond in _just_beyond(draws) if (log_ratio(beyond) == np.inf).any()), None)

    if not np.isfinite(log_weights).any():
        return unusable._replace(problem="the new prior rules out every draw of the fit")
    smooth, pareto_k = weights.smoothed(log_weights)
    # A resampled posterior repeats draws, and a repeat adds no information.
    copies = np.unique(np.column_stack(list(scalars(draws, 1).values())), axis=0, return_inverse=True)[1].ravel()
    worth, ess, raw_ess = (
        weights.effective_size(np.bincount(copies, w)) for w in (None, smooth, weights.normalised(log_weights))
    )
    log_factor = float(np.logaddexp.reduce(log_weights) - np.log(len(log_weights)))
    problem = None
    if changed:  # as when a handler has moved a prior's scale out of its site, or has fixed the site
        problem = f"at the same draws, the two models differ in '{changed}', which is not the prior of a latent site"
    elif (reach == np.inf).any() or (reach > _THIN).mean() > _MOST_THIN:
        problem = (
            f"{100 * (reach > _THIN).mean():.2g}% of the new prior lies where the old had no mass, or next to none"
        )
    elif pressed:  # however little of the new prior lies there, the likelihood may be far higher
        problem = f"the fit's draws of {pressed} come near a bound of the old prior, and the new prior reaches past it"
    elif log_unseen > log_factor + np.log(_MOST_THIN):
        problem = "the data favour values in the new prior's tail, where the old had next to no mass"
    elif pareto_k > HIGHEST_PARETO_K:
        problem = f"a few draws would carry too much weight (Pareto k̂ is {pareto_k:.2f}, above {HIGHEST_PARETO_K})"
    elif ess < min(_LEAST_ESS, worth / 4):
        problem = f"the reweighted draws would be worth only {ess:,.0f} independent ones"
    return Reweighting(smooth, ess, pareto_k, log_factor, float(np.sqrt(max(1 / raw_ess - 1 / worth, 0))), problem)


def _has_more_than_priors(target: Target) -> bool:
    return any(jax.eval_shape(lambda key: target.likelihood(target.sample_prior(key))[1:], jax.random.key(0)))


def _changed_site(old: Evaluator, new: Evaluator, draws: Draws) -> str | None:
    """A deterministic site, or a term of the likelihood, that both have and that is not the same in both."""
    before, after = ({**found[1], **found[2]} for found in (old.likelihood(draws), new.likelihood(draws)))
    for name in sorted(before.keys() & after.keys()):
        if before[name].shape != after[name].shape or not np.allclose(before[name], after[name], equal_nan=True):
            return name
    return None


def _log_mass(evaluate: Evaluator, prior_draws: Draws, within: np.ndarray) -> float:
    """The part of the evidence that lies `within`, from at most the first few hundred of the draws there."""
    if not len(rows := np.flatnonzero(within)[: int(_MOST_THIN * _PRIOR_DRAWS)]):
        return -np.inf
    log_likelihood = np.nan_to_num(evaluate.log_likelihood(rows_of(prior_draws, rows)), nan=-np.inf)
    return float(np.logaddexp.reduce(log_likelihood) + np.log(within.mean() / len(rows)))


def _just_beyond(draws: Draws) -> Iterator[tuple[str, Draws]]:
    """For each site, its most extreme draws, with one element moved outwards by up to two standard deviations."""
    for name, x in draws.items():
        flat = x.reshape(len(x), -1)
        rows, shifts = [], []
        for element, column in enumerate(flat.T):
            order = np.argsort(column)
            for ends, outwards in ((order[:3], -1), (order[-3:], 1)):
                for distance in (0.02, 0.1, 0.5, 2.0):
                    rows.append(ends)
                    shifts += [outwards * distance * column.std() * (np.arange(flat.shape[1]) == element)] * len(ends)
        moved = {other: values[np.concatenate(rows)] for other, values in draws.items()}
        yield name, moved | {name: moved[name] + np.reshape(shifts, moved[name].shape)}


def power_scaling(
    data: xr.DataTree, outcomes: Draws | None = None, joint: Sequence[Sequence[str]] = ()
) -> xr.DataArray:
    """ArviZ's sensitivity (Kallioinen et al. 2024) of each quantity to each prior, and to the likelihood.

    Above 0.05 is worth a look. `outcomes` are further quantities, with one value for each draw. Each list in
    `joint` names sites that share one prior. A uniform prior is unchanged by a power, so it scores zero.
    """
    quantities = scalars(_draws(data, "posterior") | dict(outcomes or {}), 1)
    varying = {name: (("chain", "draw"), x[None]) for name, x in quantities.items() if not is_constant(x, axis=0)}
    by_site = {name: x.reshape(len(x), -1).sum(axis=1) for name, x in _draws(data, "log_prior").items()}
    groups = [*joint, *([name] for name in by_site if not any(name in group for group in joint))]
    densities = {" & ".join(group): np.sum([by_site[name] for name in group], axis=0) for group in groups}
    densities["likelihood"] = _draws(data, "sample_stats")["total_log_likelihood"]

    def sensitivities(log_density: np.ndarray) -> list[float]:
        if np.ptp(log_density) < 1e-8:
            return [0.0] * len(quantities)
        scaled = xr.Dataset({"density": (("chain", "draw"), log_density[None])})
        found = arviz_stats.psense(xr.DataTree.from_dict({"posterior": xr.Dataset(varying), "log_prior": scaled}))
        return [float(found[name]) if name in varying else 0.0 for name in quantities]

    coords = {"scaled": list(densities), "quantity": list(quantities)}
    return xr.DataArray([sensitivities(density) for density in densities.values()], coords, list(coords))


def contraction(data: xr.DataTree, model: Callable[[], Any]) -> xr.Dataset:
    """What power-scaling cannot say of a uniform prior, for each latent site of the NumPyro `model`.

    `contraction` is 1 less the posterior's variance over the prior's. `lower_tail` and `upper_tail` are the
    posterior's mass in the prior's outer 5%, over 5%: well above 1 at a bound, the posterior presses on it.
    """
    with jax.enable_x64(True):
        target = Target(model)
        prior = scalars(Evaluator(target).prior_values(np.random.default_rng(0), _PRIOR_DRAWS), 1)
    posterior = scalars(_draws(data, "posterior", target.shapes), 1)
    pairs = [(prior[name], draws) for name, draws in posterior.items()]
    columns = {
        "contraction": [1 - after.var() / before.var() if before.var() else 0.0 for before, after in pairs],
        "lower_tail": [(after < np.quantile(before, _TAIL)).mean() / _TAIL for before, after in pairs],
        "upper_tail": [(after > np.quantile(before, 1 - _TAIL)).mean() / _TAIL for before, after in pairs],
    }
    return xr.Dataset({name: ("parameter", column) for name, column in columns.items()}, {"parameter": list(posterior)})


def _draws(data: xr.DataTree, group: str, names: Mapping[str, Any] | None = None) -> Draws:
    arrays = data[group].to_dataset()
    return {str(name): arrays[name].to_numpy().reshape(-1, *arrays[name].shape[2:]) for name in names or arrays}
