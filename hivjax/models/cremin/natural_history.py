"""The stages of infection and treatment, and the flows between them (Eq. 2; Tables S1 and S9-S11)."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from jaxtyping import Array


class Stage(NamedTuple):
    infectiousness: float  # per act, relative to CD4 > 350
    utility: float
    exits: Mapping[str, float]  # the rate per year to each destination


DEAD = "dead"
STAGES = {  # the paper's s = 1 to 11. Table S11 has no utility for "acute" or the two waits: those are assumed
    "acute": Stage(26, 0.94, {"above_350": 1 / 0.25}),
    "above_350": Stage(1, 0.94, {"200_350": 1 / 4.55}),
    "200_350": Stage(1, 0.82, {"aids_early": 1 / 3.5}),
    "aids_early": Stage(1, 0.70, {"aids_advanced": 1 / 1.12}),
    "aids_advanced": Stage(7, 0.70, {"aids_severe": 1 / 0.75}),
    "aids_severe": Stage(0, 0.70, {DEAD: 1 / 0.833}),
    "awaiting_early_art": Stage(1, 0.94, {"early_art": 1.33}),
    "early_art": Stage(0.04, 0.94, {"200_350": 0.07, "aids_severe": 0.013}),
    "awaiting_late_art": Stage(1, 0.70, {"late_art": 1.0}),
    "late_art": Stage(0.04, 0.94, {"left_late_art": 0.07, "aids_severe": 0.105}),
    "left_late_art": Stage(3.56, 0.82, {"aids_severe": 5.0}),
}
ON_ART = ("early_art", "late_art")

# φ1 to φ4: a share of those who leave the first stage go to the second. Those already past it are not reached.
ROUTES_TO_ART = {
    "early_art": ("acute", "awaiting_early_art"),
    "art_at_350": ("above_350", "early_art"),
    "art_at_200": ("200_350", "awaiting_late_art"),
    "art_at_100": ("aids_advanced", "late_art"),
}

Flows = dict[tuple[str, str], Any]  # (from, to): the rate per year, a number or an array of draws


def flows(art_shares: Mapping[str, Any]) -> Flows:
    """The rates between stages, with these shares taking their `ROUTES_TO_ART`, and none taking the others."""
    rates: Flows = {(name, to): rate for name, stage in STAGES.items() for to, rate in stage.exits.items()}
    for route, share in art_shares.items():
        name, treated = ROUTES_TO_ART[route]
        ((untreated, rate),) = STAGES[name].exits.items()
        rates[name, treated], rates[name, untreated] = share * rate, (1 - share) * rate
    return rates


def reachable(routes: Collection[str]) -> list[str]:
    """The stages that anyone can be in while only these routes to ART are open."""
    found, links = ["acute"], flows(dict.fromkeys(routes, 0.5))
    for name in found:  # it grows as it is read
        found += [to for origin, to in links if origin == name and to not in (*found, DEAD)]
    return found


def progression(infected: Mapping[str, Array], infections: Array, rates: Flows) -> dict[str, Array]:
    """The change per year in each stage, apart from ageing."""
    change = {name: -sum(STAGES[name].exits.values()) * counts for name, counts in infected.items()}
    change["acute"] += infections
    for (origin, to), rate in rates.items():
        if origin in infected and to != DEAD:
            change[to] += rate * infected[origin]
    return change
