"""Which of several scenarios is best under one posterior, by a stated criterion, and which are tied with it."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from hivjax.analyses.projection_result import headline_label
from hivjax.analyses.projector import Arms
from hivjax.errors import InputError, suggest
from hivjax.policy import costs, economics
from hivjax.policy.futures import Futures
from hivjax.policy.scenario import Headline, Scenario
from imisjax.toolkit import weights

TIE = 2  # Monte Carlo standard errors, within which a scenario is tied with the best
_ROUNDING = 1e-9
_SAME_FUTURE = 1e-4  # the most by which two counterfactuals may differ, as a share
_OF_THE_FUTURE = ("infections", "deaths", "discounted_infections", "discounted_cost", "prevalence", "plhiv")
_BY_DEFAULT = (economics.NET_BENEFIT, "infections_averted", "discounted_infections_averted", "deaths_averted")
_DIRECTIONS = {"highest": 1, "lowest": -1}
_HIGHER_IS_BETTER = ("_averted", "_gained", "incidence_reduction", economics.NET_BENEFIT)  # how such names end
_LOWER_IS_BETTER = ("prevalence", "incidence", "plhiv", "infections", "deaths", economics.COST)


class Criterion(NamedTuple):
    """The outcome by whose mean the scenarios are ranked."""

    headline: Headline
    sign: int  # 1 if the highest is best, and -1 if the lowest is
    meaning: str
    unit: str
    in_words: str

    @property
    def has_no_change(self) -> bool:
        """Whether doing nothing competes too, as it does where costs are set against effects."""
        return self.headline.quantity == economics.NET_BENEFIT


class Standing(NamedTuple):
    """One scenario under one posterior."""

    scenario: str
    mean: float  # of the criterion
    lower: float
    upper: float
    chance_best: float
    behind_best: float  # by how much its mean is worse than the best's
    behind_best_se: float  # the Monte Carlo error of that
    verdict: str  # "best", "tied" or ""


def criterion(futures: Futures, scenarios: Sequence[Scenario], rank_by: str | None) -> Criterion:
    """The criterion that `rank_by` names, as in "deaths_averted" or "lowest prevalence"; or else the default."""
    first = scenarios[0]
    for other in (x for x in scenarios if (x.start, x.years[-1]) != (first.start, first.years[-1])):
        raise InputError(
            f"'{first.name}' and '{other.name}' differ in start_year or horizon, so they cannot be ranked. Give those "
            "once, above the first [[scenario]]."
        )
    common = [x for x in futures.headlines(first) if all(x in futures.headlines(each) for each in scenarios)]
    latest = {x.quantity: x for x in sorted(common, key=lambda x: x.year)}
    direction, _, name = (rank_by or "").strip().rpartition(" ")
    name = name or next((x for x in _BY_DEFAULT if x in latest), "")
    headline = latest.get(name) or next((x for x in common if x.name == name), None)
    if headline is None or direction not in ("", *_DIRECTIONS):
        fault = f"cannot be ranked by '{rank_by}'" if rank_by else "have no usual outcome to be ranked by"
        cure = suggest(name, [x for x in latest if x not in economics.RATIOS])
        if name == economics.NET_BENEFIT:
            cure = f"Give prices and a {costs.WILLINGNESS} under [costs]."
        raise InputError(
            f"The scenarios {fault}. Give --rank-by (in Python, rank_by) a headline outcome, with 'highest' or "
            f"'lowest' before it if you wish. {cure}"
        )
    if headline.quantity in economics.RATIOS:
        raise InputError(
            f"The lowest {headline.quantity} need not be the best buy, so scenarios are not ranked by it. Give a "
            f"{costs.WILLINGNESS} under [costs], and they are ranked by net benefit."
        )
    direction = direction or _usual_direction(headline.quantity)
    quantity = futures.quantities_of(first)[headline.quantity]
    meaning = headline_label(headline, quantity)
    words = f"The best scenario is the one with the {direction} mean of: {meaning}."
    if headline.quantity == economics.NET_BENEFIT:
        worth = first.settings[costs.setting(costs.WILLINGNESS)]
        words += f" Each {economics.EFFECTS[first.per].words} is worth {worth:,.10g}."
    elif futures.is_costed(first) and headline.quantity != economics.COST:
        words += " That takes no account of their costs."
        words += "" if first.per else f" To rank by net benefit, give a {costs.WILLINGNESS}."
    return Criterion(headline, _DIRECTIONS[direction], meaning, quantity.unit, words)


def _usual_direction(quantity: str) -> str:
    if quantity.endswith(_HIGHER_IS_BETTER):
        return "highest"
    if quantity in _LOWER_IS_BETTER:
        return "lowest"
    raise InputError(f"Say which {quantity} is best: rank by 'highest {quantity}' or by 'lowest {quantity}'.")


def require_one_counterfactual(scenarios: Sequence[Scenario], solved: Sequence[Arms]) -> None:
    """Refuse scenarios that are measured against different futures, since they are then not rivals."""
    first, *others = (
        {name: x[:, -1].mean() for name, x in arms["counterfactual"].items() if name in _OF_THE_FUTURE}
        for arms in solved
    )
    for scenario, other in zip(scenarios[1:], others, strict=True):
        for name in (x for x in first if x in other and not np.isclose(first[x], other[x], _SAME_FUTURE, 0, True)):
            raise InputError(
                f"'{scenarios[0].name}' and '{scenario.name}' cannot be ranked, since they differ in {name} even "
                "without their policies. Give them the same past, number of adults, prices and discounting."
            )


def standings(
    draws: Mapping[str, Float[np.ndarray, " draw"]], by: Criterion, shares: np.ndarray | None, ess: float
) -> list[Standing]:
    """Each scenario's standing, from its draws of the criterion, which are paired with the others'.

    Args:
        draws: By the scenario's name.
        by: The criterion.
        shares: The draws' weights, if they are reweighted to other priors.
        ess: The effective size of the sample from which the draws were taken. Its error is added to theirs.
    """
    count = len(next(iter(draws.values())))
    options = {**({economics.NO_CHANGE: np.zeros(count)} if by.has_no_change else {}), **draws}
    shares = np.full(count, 1 / count) if shares is None else shares
    scores = by.sign * np.column_stack(list(options.values()))
    rounding = _ROUNDING * np.abs(scores).max()
    is_best = scores >= scores.max(axis=1, keepdims=True) - rounding
    chances = shares @ (is_best / is_best.sum(axis=1, keepdims=True))  # those that are equal in a draw share it
    gaps, errors = weights.mean_and_error(scores[:, [(shares @ scores).argmax()]] - scores, shares)
    errors = errors * np.sqrt(1 + count / ess)
    leads = gaps <= TIE * errors + rounding
    found = []
    for (name, x), chance, gap, error, is_leading in zip(options.items(), chances, gaps, errors, leads, strict=True):
        lower, upper = np.quantile(x, [0.025, 0.975], weights=shares, method="inverted_cdf")
        verdict = "" if not is_leading else "best" if leads.sum() == 1 else "tied"
        found.append(Standing._make((name, *map(float, (shares @ x, lower, upper, chance, gap, error)), verdict)))
    return found
