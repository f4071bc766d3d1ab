"""Cost-effectiveness, for any model that has discounted costs and effects. It does not import JAX."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

COST, COST_UNIT = "added_cost", 1e6  # costs are in millions; ratios are in single units of money
NET_BENEFIT = "net_benefit"
NO_EFFECT = 1e-4  # infections, deaths or QALYs: less than this is rounding error
NO_CHANGE = "No change"  # the counterfactual, which is always an option


class Effect(NamedTuple):
    quantity: str  # the name of the effect among the quantities of impact
    ratio: str
    words: str  # for one unit of the effect


EFFECTS = {  # by what a willingness to pay is `per`
    "infection": Effect("discounted_infections_averted", "cost_per_infection_averted", "infection averted"),
    "qaly": Effect("qalys_gained", "cost_per_qaly", "QALY gained"),
    "death": Effect("discounted_deaths_averted", "cost_per_death_averted", "HIV death averted"),
}
RATIOS = {effect.ratio: effect.quantity for effect in EFFECTS.values()}


def paired(policy: Mapping[str, Any], counterfactual: Mapping[str, Any]) -> dict[str, Any]:
    """The discounted effects and added cost of a policy against its counterfactual, and their ratios.

    They come from `discounted_infections`, and any such deaths, QALYs and cost, as NumPy or JAX arrays.

    Where nothing has been gained, as before the policy begins, a ratio has no meaning and is given as zero.
    """
    averted = counterfactual["discounted_infections"] - policy["discounted_infections"]
    impact = {
        "discounted_infections_averted": averted,
        "share_of_discounted_infections_averted": _per(averted, counterfactual["discounted_infections"]),
    }
    if "discounted_deaths" in policy:
        impact["discounted_deaths_averted"] = counterfactual["discounted_deaths"] - policy["discounted_deaths"]
    if "discounted_qalys" in policy:
        impact["qalys_gained"] = policy["discounted_qalys"] - counterfactual["discounted_qalys"]
    if "discounted_cost" not in policy:
        return impact
    impact[COST] = policy["discounted_cost"] - counterfactual["discounted_cost"]
    ratios = {ratio: effect for ratio, effect in RATIOS.items() if effect in impact}
    return impact | {ratio: _per(COST_UNIT * impact[COST], impact[effect]) for ratio, effect in ratios.items()}


def net_benefit(cost: Any, effect: Any, willingness_to_pay: Any) -> Any:
    """The worth of the effect less its cost, in millions, as `cost` is.

    Unlike a ratio, it has a meaning in every draw, and can be averaged.
    """
    return willingness_to_pay * effect / COST_UNIT - cost


def _per(amount: Any, effect: Any) -> Any:
    gained = effect > NO_EFFECT
    return amount * gained / (effect * gained + ~gained)


def frontier(costs: Sequence[float], effects: Sequence[float]) -> list[int]:
    """The options that are best at some price for a unit of effect, cheapest first.

    The rest cost more and do less than another option, or than a mix of two. Of options that tie, the first is kept.
    """
    kept: list[int] = []
    for new in sorted(range(len(costs)), key=lambda i: (costs[i], -effects[i])):
        if kept and effects[new] <= effects[kept[-1]] + NO_EFFECT:
            continue
        while len(kept) > 1:
            a, b = kept[-2:]
            if (costs[b] - costs[a]) * (effects[new] - effects[b]) <= (costs[new] - costs[b]) * (
                effects[b] - effects[a]
            ):
                break
            kept.pop()  # the step up to it is dearer, for each unit of effect, than the step beyond it
        kept.append(new)
    return kept


class Estimate(NamedTuple):
    mean: float
    lower: float  # the central 95%
    upper: float

    @classmethod
    def of(cls, draws: Float[np.ndarray, " draw"]) -> "Estimate":
        return cls(float(draws.mean()), *map(float, np.quantile(draws, [0.025, 0.975])))


class Standing(NamedTuple):
    """One option's place among the others."""

    name: str
    cost: Estimate
    effect: Estimate
    on_frontier: bool  # by the mean costs and effects, on which a decision rests
    probability: float  # the share of draws in which it is on that draw's own frontier
    versus: str | None  # the option before it on the frontier, or one that dominates it; None if only a mix does
    icer: Estimate | None  # against `versus`, on the frontier: the ratio of the means, and the draws' own ratios


def appraise(
    names: Sequence[str], costs: Float[np.ndarray, "option draw"], effects: Float[np.ndarray, "option draw"]
) -> list[Standing]:
    """The standing of `NO_CHANGE` and of each option, cheapest first.

    Their draws are paired, and counted from one counterfactual.
    """
    names = [NO_CHANGE, *names]
    costs, effects = (np.vstack([np.zeros(x.shape[1]), x]) for x in (costs, effects))
    mean_cost, mean_effect = costs.mean(axis=1), effects.mean(axis=1)
    best = frontier(list(mean_cost), list(mean_effect))
    in_draws = [option for draw in zip(costs.T.tolist(), effects.T.tolist(), strict=True) for option in frontier(*draw)]
    probability = np.bincount(in_draws, minlength=len(names)) / costs.shape[1]
    previous = dict(zip(best[1:], best, strict=False))

    def standing(i: int) -> Standing:
        other, icer = previous.get(i), None
        if other is not None:
            icer = _icer(COST_UNIT * (costs[i] - costs[other]), effects[i] - effects[other])
        elif i not in best:
            as_good = (mean_cost <= mean_cost[i]) & (mean_effect >= mean_effect[i] - NO_EFFECT)
            other = next((j for j in (*best, *range(len(names))) if as_good[j] and j != i), None)
        estimates, versus = (Estimate.of(costs[i]), Estimate.of(effects[i])), None if other is None else names[other]
        return Standing(names[i], *estimates, i in best, float(probability[i]), versus, icer)

    return [standing(int(i)) for i in np.argsort(mean_cost, kind="stable")]


def _icer(cost: Float[np.ndarray, " draw"], effect: Float[np.ndarray, " draw"]) -> Estimate:
    """The incremental cost-effectiveness ratio: that of the means, with the central 95% of the draws' own.

    A draw that gains nothing has an infinite ratio, so that a loss can never pass for a bargain.
    """
    ratios = np.where(effect > NO_EFFECT, _per(cost, effect), np.inf)
    lower, upper = np.quantile(ratios, [0.025, 0.975], method="inverted_cdf")
    return Estimate(float(cost.mean() / effect.mean()), float(lower), float(upper))
