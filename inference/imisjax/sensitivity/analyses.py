"""How much a posterior owes to its priors. Each function takes a result of `imisjax.sample`."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import arviz_stats
import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Float

from imisjax.importance import weights
from imisjax.importance.verdict import HIGHEST_PARETO_K
from imisjax.mcmc.comparison import is_constant
from imisjax.model.evaluate import Evaluator
from imisjax.model.target import Draws, Target, rows_of, scalars, storable
from imisjax.runtime.parallel import Batched
from imisjax.sensitivity import heavier_tails

_PRIOR_DRAWS, _COMPARED = 50_000, 72
_LEAST_ESS = 400  # or a quarter of what the draws were worth, if that is less
_THIN, _MOST_THIN = np.log(1e4), 0.01  # a ratio of densities at which the old prior had next to no mass; and how much
_TAIL = 0.05
_MOST_UNSEEN = 0.01  # the share of the new posterior that a region too small to hold one of the old draws may take
_LEAST_RATIO = 10.0  # a fit of few draws is allowed this, in place of that share of them
_FURTHEST = -1e6  # the new prior's log density, below which a difference of two such densities is mostly rounding


class Reweighting(NamedTuple):
    """The old posterior's draws, weighted to stand for the posterior under another prior."""

    weights: Float[np.ndarray, " draw"]  # Pareto-smoothed; they sum to 1, or are all zero
    ess: float
    pareto_k: float
    log_bayes_factor: float  # the log of the evidence under the new prior, over that under the old
    log_bayes_factor_se: float
    problem: str | None  # why these weights would give a wrong answer, and the model must be fitted again


def reweight(data: xr.DataTree, old: Callable[[], Any], new: Callable[[], Any]) -> Reweighting:
    """Weights that make a fit's draws stand for the posterior under another prior, without fitting again.

    The likelihood may be left out of the models. If it is there, it is evaluated on a few draws, to check that it is
    the same in both.
    A new prior with a heavier tail always has a `problem`, since the old draws cannot tell what lies there.

    Args:
        data: What `sample` returned.
        old: The NumPyro model that was fitted, as a function of no arguments.
        new: A model that differs from `old` in its priors alone.
    """
    with jax.enable_x64(True):
        before, after = Target(old), Target(new)
        draws = _draws(data, "posterior", before.shapes)
        unusable = Reweighting(np.zeros(len(next(iter(draws.values())))), 0.0, np.inf, np.nan, np.nan, None)
        if differing := sorted({name for name, _ in before.shapes.items() ^ after.shapes.items()}):
            return unusable._replace(problem=f"only one of the two estimates {', '.join(differing)}")
        old_prior, new_prior = Evaluator(before), Evaluator(after)
        _require_the_fits_prior(data, before, rows_of(draws, slice(_COMPARED)))
        log_ratio = Batched(lambda values: after.log_prior(values) - before.log_prior(values), quickly=True)
        fresh = new_prior.prior_values(np.random.default_rng(0), _PRIOR_DRAWS)
        reach, log_weights = log_ratio(fresh), log_ratio(draws)
        changed = None
        if _has_more_than_priors(before) and _has_more_than_priors(after):
            changed = _changed_site(old_prior, new_prior, rows_of(draws, slice(_COMPARED)))
        highest, heavier = _highest_ratio(before, new_prior, fresh, reach)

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
    elif pareto_k > HIGHEST_PARETO_K:
        problem = f"a few draws would carry too much weight (Pareto k̂ is {pareto_k:.2f}, above {HIGHEST_PARETO_K})"
    elif ess < min(_LEAST_ESS, worth / 4):
        problem = f"the reweighted draws would be worth only {ess:,.0f} independent ones"
    elif highest - log_factor > np.log(max(_MOST_UNSEEN * worth, _LEAST_RATIO)):
        # However little of the new prior lies there, the likelihood may be far higher.
        problem = (
            f"the new prior of {heavier} has a heavier tail than the old, or reaches past it, "
            "and the data may favour values there that no draw has"
        )
    return Reweighting(smooth, ess, pareto_k, log_factor, float(np.sqrt(max(1 / raw_ess - 1 / worth, 0))), problem)


def _require_the_fits_prior(data: xr.DataTree, old: Target, draws: Draws) -> None:
    """Refuse an `old` model whose priors are not those of the fit.

    Under any other, the weights would be wrong with no sign of it. Draws without a `log_prior` cannot tell.
    """
    if "log_prior" not in data or not old.shapes.keys() <= set(data["log_prior"].data_vars):
        return
    stored = sum(
        x[:_COMPARED].reshape(len(x[:_COMPARED]), -1).sum(axis=1)
        for x in _draws(data, "log_prior", old.shapes).values()
    )
    if not np.allclose(Batched(old.log_prior, quickly=True)(draws), stored, rtol=1e-6, atol=1e-6):
        raise ValueError("`old` does not have the priors of this fit. Give the model that was fitted, as `old`.")


def _has_more_than_priors(target: Target) -> bool:
    return any(jax.eval_shape(lambda key: target.likelihood(target.sample_prior(key))[1:], jax.random.key(0)))


def _changed_site(old: Evaluator, new: Evaluator, draws: Draws) -> str | None:
    """A deterministic site, or a term of the likelihood, that both have and that is not the same in both."""
    before, after = ({**found[1], **found[2]} for found in (old.likelihood(draws), new.likelihood(draws)))
    for name in sorted(before.keys() & after.keys()):
        if before[name].shape != after[name].shape or not np.allclose(before[name], after[name], equal_nan=True):
            return name
    return None


def _highest_ratio(old: Target, new: Evaluator, fresh: Draws, reach: np.ndarray) -> tuple[float, str]:
    """The largest log ratio of the new prior to the old, and the parameter that raises it most.

    `fresh` are draws from the new prior, and `reach` is the log ratio at each.
    """

    def log_ratio(position: jax.Array) -> jax.Array:
        values = new.target.prior_terms(position).values
        density = new.target.log_prior(values)
        ratio = density - old.log_prior(values)
        return jnp.where((density > _FURTHEST) & (density < np.inf) & ~jnp.isnan(ratio), ratio, -jnp.inf)

    best = np.nan_to_num(reach, nan=-np.inf).argmax()
    positions = new.position(rows_of(fresh, np.append(best, np.arange(1000))))
    found = heavier_tails.summit(Batched(log_ratio, quickly=True), positions[0], positions[1:])
    return found.log_ratio, new.target.coordinate_names[found.coordinate]


def power_scaling(
    data: xr.DataTree, outcomes: Draws | None = None, joint: Sequence[Sequence[str]] = ()
) -> xr.DataArray:
    """ArviZ's sensitivity (Kallioinen et al. 2024) of each quantity to each prior, and to the likelihood.

    Above 0.05 is worth a look. A uniform prior is unchanged by a power, so it scores zero.

    Args:
        data: What `sample` returned.
        outcomes: Further quantities, by name, with one value for each draw.
        joint: Lists of sites. The sites in each list share one prior, which is scaled as a whole.
    """
    quantities = scalars(_draws(data, "posterior") | dict(outcomes or {}), 1)
    varying = {name: (("chain", "draw"), x[None]) for name, x in quantities.items() if not is_constant(x, axis=0)}
    by_site = {name: x.reshape(len(x), -1).sum(axis=1) for name, x in _draws(data, "log_prior").items()}
    joint = [list(map(storable, group)) for group in joint]
    if unknown := [name for group in joint for name in group if name not in by_site]:
        raise ValueError(f"joint names '{unknown[0]}', which is not a latent site. Choose from: {', '.join(by_site)}.")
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
    """How far the data have narrowed each latent site's prior, and how much of the posterior lies in its tails.

    This tells what power-scaling cannot say of a uniform prior.
    `contraction` is 1 less the posterior's variance over the prior's. `lower_tail` and `upper_tail` are the
    posterior's mass in the prior's outer 5%, over 5%: well above 1 at a bound, the posterior presses on it.

    Args:
        data: What `sample` returned.
        model: The NumPyro model that was fitted, as a function of no arguments.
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
