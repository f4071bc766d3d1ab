"""Whether chains can be trusted: each reason why not, in words."""

from typing import Any, NamedTuple

import numpy as np
from arviz_stats.base import array_stats
from scipy.stats import rankdata

from imisjax.mcmc.comparison import is_constant
from imisjax.mcmc.nuts import Chains
from imisjax.model.evaluate import Evaluator
from imisjax.model.target import Draws, scalars

HIGHEST_RHAT = 1.02
MOST_DIVERGENT = 0.01  # share of the transitions


class Mixing(NamedTuple):
    ess: Draws  # the bulk effective sample size, by site
    rhat: Draws  # the nested R-hat, by site (Margossian et al. 2024)
    divergences: int
    too_divergent: bool
    problems: list[str]

    @property
    def min_ess(self) -> float:
        return float(min(np.min(x) for x in self.ess.values()))

    @property
    def max_rhat(self) -> float:
        return float(max(np.max(x) for x in self.rhat.values()))

    @property
    def advice(self) -> str:
        if self.too_divergent:
            return "Look for a kink, a jump or a funnel in the model where NUTS diverged."
        return "Raise nuts_ess (--nuts-ess), which raises NUTS's budget. Chains that stay apart are in separate modes."


def chain_values(evaluate: Evaluator, chains: Chains) -> tuple[Draws, np.ndarray]:
    """Site values by chain and draw, and whether each draw lies within the prior's bounds."""
    assert chains.position is not None
    shape = chains.position.shape[:2]
    terms = evaluate.prior_terms(chains.position.reshape(-1, chains.position.shape[2]))
    values = {
        name: terms.values[name].reshape(*shape, *terms.values[name].shape[1:]) for name in evaluate.target.shapes
    }
    return values, terms.overshoot.reshape(shape) == 0


def diagnose(chains: Chains, values: Draws, ess_wanted: int, excused: np.ndarray | bool = False) -> Mixing:
    """The effective sample sizes, R-hats and problems of the whole chains, draws beyond the bounds included.

    Divergences at `excused` draws are only counted.
    """
    assert chains.stats is not None
    axes: dict[str, Any] = {"chain_axis": 0, "draw_axis": 1}
    with np.errstate(all="ignore"):
        ess = {name: np.nan_to_num(array_stats.ess(x, method="bulk", **axes)) for name, x in values.items()}
        rhat: dict[str, Any] = {
            name: array_stats.rhat_nested(x, chains.superchain, method="rank", **axes) for name, x in values.items()
        }
    for name, x in values.items():
        moved = (~is_constant(x, axis=1)).any(axis=0)
        fixed_element = is_constant(x, axis=(0, 1)) & np.any(moved)
        ess[name] = np.where(fixed_element, np.inf, np.where(moved, ess[name], 0.0))
        rhat[name] = np.where(fixed_element, 1.0, np.where(moved & np.isfinite(rhat[name]), rhat[name], np.inf))

    diverging = chains.stats["diverging"]
    share = (diverging & np.logical_not(excused)).mean()
    mixing = Mixing(ess, rhat, int(diverging.sum()), bool(share > MOST_DIVERGENT), [])
    if mixing.min_ess < ess_wanted:
        name = min(ess, key=lambda name: ess[name].min())
        mixing.problems.append(f"its bulk ESS for {name} is {mixing.min_ess:,.0f}, short of the {ess_wanted:,} wanted")
    if mixing.max_rhat > HIGHEST_RHAT:
        name = max(rhat, key=lambda name: rhat[name].max())
        mixing.problems.append(
            f"its chains have not mixed (nested R-hat for {name} is {mixing.max_rhat:.3f}, above {HIGHEST_RHAT})"
        )
    if mixing.too_divergent:
        mixing.problems.append(f"{share:.1%} of its transitions diverged, so it may be avoiding part of the posterior")
    return mixing


def divergence_notes(chains: Chains, values: Draws) -> list[str]:
    """A note on where divergences cluster, if they do.

    Each chain counts once, since a stuck one diverges again and again.
    """
    assert chains.stats is not None
    diverging = chains.stats["diverging"]
    troubled, places = diverging.any(axis=1), []
    if not (count := int(diverging.sum())):
        return []
    for name, x in scalars(values, 2).items():
        ranks = rankdata(x).reshape(x.shape) / x.size - 0.5
        shift = ((ranks * diverging).sum(axis=1)[troubled] / diverging.sum(axis=1)[troubled]).mean()
        if abs(shift) > 0.15 and (z := abs(shift) * np.sqrt(12 * troubled.sum())) > 3:
            edge = np.quantile(x[diverging], 0.25 if shift > 0 else 0.75)
            share = (x >= edge).mean() if shift > 0 else (x <= edge).mean()
            places.append(
                (z, f"{name} is {'above' if shift > 0 else 'below'} {edge:.4g} (as in {share:.0%} of all draws)")
            )
    if not places:
        return []
    where = "; and as many where ".join(place for _, place in sorted(places, reverse=True)[:3])
    return [f"NUTS had {count} divergences in {diverging.size:,} transitions. Three in four lie where {where}"]
