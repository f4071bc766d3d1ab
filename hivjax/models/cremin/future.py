"""The epidemic under a policy, and what the policy costs, for a block of draws."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hivjax.measures import measured
from hivjax.models.cremin.dynamics import (
    HISTORICAL_ROUTES,
    SEEDED_STAGE,
    Rates,
    events,
    historical_art,
    infected_change,
    people_change,
    with_stages,
)
from hivjax.models.cremin.epidemic import Setting, at_dates, history_grid, seeded
from hivjax.models.cremin.interventions import (
    Policy,
    art_shares,
    circumcision_rate,
    offered_prep,
    prep_of,
    prep_start_rate,
)
from hivjax.models.cremin.natural_history import DEAD, ON_ART, STAGES, Flows, flows, reachable
from hivjax.models.cremin.population import (
    CIRCUMCISED,
    FEMALE,
    MALE,
    UNCIRCUMCISED,
    People,
    ages_of,
    by_sex,
    headcount,
    total,
)
from hivjax.models.cremin.transmission import escapes, ramp
from hivjax.policy import economics
from hivjax.solving.blocks import Parameters, stored
from hivjax.solving.stepping import Moment, RungeKutta4, grid_through, integrate

_STEPS_PER_YEAR = 10  # for stability, as targets are caught up with at 20 a year
_SEX_OF_KIND = np.array([FEMALE, MALE, MALE])
_CIRCUMCISING = np.array([0, -1, 1])[:, None, None]  # what one circumcision does to each kind
_OF_15_49 = ("acquired_past_year", "years_at_risk")
_IN_PAST_YEAR = (*_OF_15_49, "infections", "susceptible_years", "deaths", "circumcisions", "prep_spending", "art_years")
_CUMULATIVE = ("ever_started_art", "discounted_infections", "discounted_deaths", "discounted_qalys", "discounted_cost")

Tallies = dict[str, Float[Array, " draw"]]


class State(NamedTuple):
    people: People
    circumcised: dict[str, Float[Array, "age draw"]]  # of the infected men, by stage: they count towards coverage
    totals: Tallies  # since the seed; the discounted ones, since the policy began


def project(
    p: Parameters,
    policy: Policy,
    setting: Setting,
    years: Float[np.ndarray, " year"],
    start: float,
    levels_on: Callable[[np.ndarray], Callable[[Moment], Policy]],
) -> dict[str, Float[Array, "year draw"]]:
    """The state at each of `years`, of which `start` is one, and the events in the year up to it.

    `levels_on` a grid gives the levers in each of its steps.
    """
    dates = np.append(years[0] - 1, years)
    grids = (
        history_grid(setting, list(dates[dates <= start])),
        grid_through(dates[dates >= start], _STEPS_PER_YEAR * setting.refinement),
    )
    before, after = Rates(p, (escapes(p),)), Rates(p, (escapes(p), escapes(p, prep_of(policy))))

    def solve(
        change: Callable[[Moment, State], State], state: State, grid: np.ndarray, rates: Rates
    ) -> tuple[State, Tallies]:
        def record(now: Moment, state: State) -> Tallies:
            return _record(now.date, state, rates, policy)

        return integrate(change, RungeKutta4(unrolled=False), state, grid, record, p["start_year"])

    state, past = solve(
        lambda now, state: _without_moves(now.date, state, before, flows(historical_art(now.date, p))),
        _initial_state(p, setting),
        grids[0],
        before,
    )
    (susceptible,), infected = state.people
    people = People((susceptible, jnp.zeros_like(susceptible)), with_stages(infected, STAGES))
    state = State(people, with_stages(state.circumcised, STAGES), state.totals)
    levels = levels_on(grids[1])
    _, future = solve(
        lambda now, state: _with_policy(now.date, state, after, {**policy, **stored(levels(now))}, start),
        state,
        grids[1],
        after,
    )

    series = at_dates(list(dates), grids, [past, future])
    series = {name: jnp.diff(x, axis=0) if name in _IN_PAST_YEAR else x[1:] for name, x in series.items()}
    acquired, at_risk = (series.pop(name) for name in _OF_15_49)
    for name, above, below in (
        ("incidence_past_year", acquired, at_risk),
        ("annual_incidence", series["infections"], series.pop("susceptible_years")),  # the paper's, at ages 15-54
    ):
        below = jnp.maximum(below, 1e-100)  # nobody is at risk before the seed
        series[name] = measured("incidence_past_year", acquired_past_year=above, years_at_risk=below)
    return series


def _initial_state(p: Parameters, setting: Setting) -> State:
    people = seeded(p, setting, reachable(HISTORICAL_ROUTES))
    circumcised = p["circumcised_share"] * people.infected[SEEDED_STAGE][:, MALE].sum(axis=1)
    totals: Tallies = dict.fromkeys((*_IN_PAST_YEAR, *_CUMULATIVE), jnp.zeros_like(p["log_seed"]))
    return State(people, with_stages({SEEDED_STAGE: circumcised}, people.infected), totals)


def _without_moves(date: Array, state: State, rates: Rates, between_stages: Flows) -> State:
    """The change per year, were nobody to be circumcised or to start or stop PrEP."""
    people = state.people
    now = events(date, people, rates)
    infections, susceptible = total(now.infections), total(people.susceptible)
    under_50 = int((ages_of(len(infections)) < 50).sum())

    def arriving(stages: tuple[str, ...]) -> Array:
        links = (link for link in between_stages if link[0] in people.infected and link[1] in stages)
        return headcount(total(between_stages[link] * people.infected[link[0]] for link in links))

    totals = {name: jnp.zeros_like(date) for name in state.totals} | {
        "infections": headcount(infections),
        "susceptible_years": headcount(susceptible),
        "acquired_past_year": headcount(infections[:under_50]),
        "years_at_risk": headcount(susceptible[:under_50]),
        "deaths": arriving((DEAD,)),
        "ever_started_art": arriving(ON_ART),
        "art_years": _on_art(people),
    }
    circumcised = infected_change(state.circumcised, stored(infections[:, CIRCUMCISED].sum(axis=1)), between_stages)
    return State(people_change(people, now, between_stages), circumcised, totals)


def _with_policy(date: Array, state: State, rates: Rates, policy: Policy, start: float) -> State:
    progress = ramp(date, start, policy["scale_up_years"])
    change = _without_moves(date, state, rates, flows(art_shares(date, progress, rates.p, policy)))
    people = state.people
    others, users = people.susceptible

    # Eq. 15.
    start_rate = stored(prep_start_rate(people, progress, policy))
    onto_prep = start_rate[:, _SEX_OF_KIND, None] * others - policy["prep_stopping_rate"] * users

    # Eq. 14: men are circumcised whether infected or not.
    infected_men = stored({name: x[:, MALE].sum(axis=1) for name, x in people.infected.items()})
    already, men = stored(_circumcised_and_all_men(state, total(infected_men.values())))
    rate = stored(circumcision_rate(already, men, policy))
    susceptible = tuple(
        dx + direction * onto_prep + _CIRCUMCISING * (rate[:, None] * x[:, UNCIRCUMCISED])[:, None]
        for dx, x, direction in zip(change.people.susceptible, people.susceptible, (-1, 1), strict=True)
    )
    circumcised = {s: dx + rate * (infected_men[s] - state.circumcised[s]) for s, dx in change.circumcised.items()}

    circumcisions, prep_spending = headcount(rate * (men - already)), policy["prep_cost"] * headcount(users)
    cost = prep_spending + policy["art_cost"] * change.totals["art_years"] + policy["circumcision_cost"] * circumcisions
    qalys = change.totals["susceptible_years"]
    qalys += headcount(total(STAGES[name].utility * x for name, x in people.infected.items()))
    discount = (1 + policy["discount_rate"]) ** (start - date)
    totals = change.totals | {
        "circumcisions": circumcisions,
        "prep_spending": prep_spending / economics.COST_UNIT,
        "discounted_infections": discount * change.totals["infections"],
        "discounted_deaths": discount * change.totals["deaths"],
        "discounted_qalys": discount * qalys,
        "discounted_cost": discount * cost / economics.COST_UNIT,
    }
    return State(change.people._replace(susceptible=susceptible), circumcised, totals)


def _on_art(people: People) -> Float[Array, " draw"]:
    return headcount(total(x for name, x in people.infected.items() if name in ON_ART))


def _circumcised_and_all_men(state: State, infected_men: Float[Array, "age draw"]) -> tuple[Array, Array]:
    """The number of circumcised men, and the number of all men, by age."""
    susceptible = total(state.people.susceptible).sum(axis=2)
    circumcised = susceptible[:, CIRCUMCISED] + total(state.circumcised.values())
    return circumcised, by_sex(susceptible)[:, MALE] + infected_men


def _record(date: Array, state: State, rates: Rates, policy: Policy) -> Tallies:
    people = state.people
    off_prep, *on_prep = (by_sex(x.sum(axis=2)) for x in people.susceptible)  # each (age, sex, draw)
    users = sum(on_prep, jnp.zeros_like(off_prep))
    susceptible, infected = stored((off_prep + users, total(people.infected.values()).sum(axis=2)))
    infections = stored(by_sex(total(events(date, people, rates).infections).sum(axis=2)))
    under_50, offered = int((ages_of(len(infected)) < 50).sum()), offered_prep(policy, len(infected))
    circumcised, men = _circumcised_and_all_men(state, infected[:, MALE])

    series = {
        "population": headcount(susceptible + infected),
        "infections_per_year": headcount(infections),
        "on_art": _on_art(people),
        "on_prep": headcount(users),
        "prep_coverage": headcount(offered * users) / headcount(offered * susceptible),
        "circumcised": headcount(circumcised) / headcount(men),
    }
    for suffix, sexes in (("", slice(None)), ("_female", FEMALE), ("_male", MALE)):
        positive, negative = (headcount(x[:under_50, sexes]) for x in (infected, susceptible))
        series[f"prevalence{suffix}"] = measured("prevalence", susceptible=negative, infected=positive)
        new, at_risk = (headcount(x[:, sexes]) for x in (infections, susceptible))
        series[f"incidence{suffix}"] = measured("incidence", infections=new, susceptible=at_risk)
    return series | state.totals
