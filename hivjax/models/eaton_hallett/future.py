"""The epidemic under a treatment policy, for a block of draws.

Eligible people whom the policy can reach start ART at a constant rate. With the fitted past, the
country's programme runs on beside it. If they share places, it starts others only when the share treated would fall
below its own. If the policy's places are added, it starts people at the rates that it would have without the policy.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hivjax.measures import measured
from hivjax.models.eaton_hallett.behaviour import FEMALE, MALE, Parameters, mean_contact_rate
from hivjax.models.eaton_hallett.dynamics import (
    Population,
    Rates,
    change_given,
    infected_change,
    initial_population,
    new_infections,
    rates_from,
    transmissions_by_stage,
)
from hivjax.models.eaton_hallett.epidemic import EULER_STEP, Setting, at_times, grids, with_nobody_treated
from hivjax.models.eaton_hallett.groups import AGED_15_49, ALL_ADULTS, Counts, total, weighted_sum
from hivjax.models.eaton_hallett.growth import initial_growth, reproduction_number, with_contact_rate
from hivjax.models.eaton_hallett.natural_history import STAGES, natural_history
from hivjax.models.eaton_hallett.treatment import PerPerson, Schedule, on_art, started
from hivjax.solving.stepping import Euler, Moment, RungeKutta4, integrate

STAGE_NAMES = ("early", "above_350", "200_350", "100_200", "below_100")
_INCIDENCE_OF = {
    "incidence": np.array([MALE, FEMALE]),
    "incidence_female": np.array([FEMALE]),
    "incidence_male": np.array([MALE]),
}
_EULER_OFFSET = 0.05  # the authors' policy of 2010 acts from the step that starts at 2010.05
_STEPS_PER_YEAR, _STEPS_PER_YEAR_WITH_PROGRAMME = 4, 8  # with both, people can start at 15 a year


class Policy(NamedTuple):
    start_year: Float[Array, " draw"]
    start_rate: Float[Array, "stage draw"]  # per person-year; zero where not eligible
    reach: Float[Array, " draw"]  # the share of infected people who will ever be offered it


class Totals(NamedTuple):
    """Running totals of events and person-years since the epidemic was seeded."""

    infections: Float[Array, " draw"]
    susceptible_years: Float[Array, " draw"]  # lived at ages 15-49
    deaths: Float[Array, " draw"]  # from HIV
    art_years: Float[Array, " draw"]


class State(NamedTuple):
    people: Population
    totals: Totals
    reachable: tuple[Counts, ...] = ()  # by stage: those of the ART-naive whom the policy can reach
    without_policy: Population | None = None  # if the policy's places are added: who would be there without it


def project(
    p: Parameters,
    policy: Policy,
    setting: Setting,
    years: Float[np.ndarray, " year"],
    start: float,
    dropout: float,
    adds_places: bool,
) -> dict[str, Float[Array, "year draw"]]:
    """The state at each of `years`, and the events in the year up to it. Counts are per adult alive at `start`.

    `policy.start_year` must be no more than a year before `start`.
    """
    p, variant, art = with_contact_rate(p), setting.variant, setting.art
    offset = _EULER_OFFSET if variant.euler else 0.0
    times = years + offset
    # Euler's output comes after each step, so a year's events are at the rates of its ten step ends.
    year_ends = np.append(times[0] - 1, times) + (EULER_STEP if variant.euler else 0.0)
    steps = _STEPS_PER_YEAR if art is None else _STEPS_PER_YEAR_WITH_PROGRAMME
    untreated_grid, grid = grids(setting, year_ends, start + offset - 1, steps)

    untreated = rates_from(p, natural_history(variant, starting_stages=()))
    state, past = integrate(
        lambda now, state: _without_starts(now, state, untreated)[0],
        Euler() if variant.euler else RungeKutta4(unrolled=False),
        State(
            initial_population(p, initial_growth(p)[1]), Totals(*jnp.zeros((len(Totals._fields), len(policy.reach))))
        ),
        untreated_grid,
        lambda now, state: _record(now, state, untreated),
        p["start_year"],
    )
    policy = policy._replace(start_year=policy.start_year + offset)
    future = _run_with_policy(p, policy, setting, state, grid, dropout, adds_places)
    series = at_times(times, [(untreated_grid, past[0]), (grid, future[0])])
    totals = at_times(year_ends, [(untreated_grid, past[1]), (grid, future[1])])

    in_year = Totals(*(jnp.diff(x, axis=0) for x in totals))
    adults = series.pop("adults")
    at_start = adults[list(years).index(start)]
    r0_per_contact = reproduction_number(jnp.zeros_like(policy.reach), p) / p["contact_rate"]
    at_risk = jnp.maximum(in_year.susceptible_years, 1e-100)  # none before the seed
    incidence = measured("incidence_past_year", acquired_past_year=in_year.infections, years_at_risk=at_risk)
    return series | {
        "incidence_past_year": incidence,
        "annual_incidence": incidence,
        "on_art": series["fraction_on_art"] * adults / at_start,
        "infections": in_year.infections / at_start,
        "deaths": in_year.deaths / at_start,
        "art_years": in_year.art_years / at_start,
        "r0": r0_per_contact * mean_contact_rate(jnp.asarray(times[:, None]), p),  # Eq. S38
    }


def _run_with_policy(
    p: Parameters,
    policy: Policy,
    setting: Setting,
    state: State,
    grid: Float[np.ndarray, " node"],
    dropout: float,
    adds_places: bool,
) -> tuple[dict[str, Array], Totals]:
    variant, art = setting.variant, setting.art
    history = natural_history(variant, tuple(STAGES), dropout=dropout, by_stage=True)
    rates, nodes = rates_from(p, history), jnp.asarray(grid)
    schedule = art and Schedule(art, variant, grid, setting.lag)
    naive_flow = history.flow[: len(STAGES), : len(STAGES)]

    def with_starts(onto: State, state: State, naive: tuple[Counts, ...], per_person: PerPerson) -> State:
        reachable = tuple(onto.reachable[m] - per_person.get(m, 0.0) * state.reachable[m] for m in STAGES)
        return onto._replace(people=started(onto.people, naive, per_person, history), reachable=reachable)

    def with_programme(onto: State, state: State, per_person: PerPerson) -> State:
        if onto.without_policy and state.without_policy:
            alone = started(onto.without_policy, state.without_policy.infected, per_person, history)
            onto = onto._replace(without_policy=alone)
        return with_starts(onto, state, state.people.infected, per_person)

    def change(now: Moment, state: State) -> State:
        change, infections = _without_starts(now, state, rates)
        reachable = infected_change(policy.reach * infections, state.reachable, naive_flow, rates)
        # The share of this step that lies after the policy's start, so that outcomes are continuous in that date.
        begun = jnp.clip((nodes[now.step + 1] - policy.start_year) / (nodes[now.step + 1] - nodes[now.step]), 0, 1)
        by_policy = {m: begun * policy.start_rate[m] for m in STAGES}
        change = with_starts(change._replace(reachable=reachable), state, state.reachable, by_policy)
        if state.without_policy:
            alone = _without_starts(now, State(state.without_policy, state.totals), rates)[0]
            change = change._replace(without_policy=alone.people)
        if schedule is None or variant.euler:
            return change
        if state.without_policy:
            return with_programme(change, state, schedule.start_rates(now, state.without_policy, history))
        others = total(by_policy[m] * state.reachable[m][:, ALL_ADULTS] for m in STAGES).sum(axis=0)
        return with_programme(change, state, schedule.start_rates(now, state.people, history, others))

    def jump(step: Array, state: State) -> State:
        if schedule is None:
            return state
        return with_programme(state, state, schedule.start_shares(step, state.without_policy or state.people, history))

    reachable = tuple(policy.reach * counts for counts in state.people.infected)
    people = with_nobody_treated(state.people, history)
    return integrate(
        change,
        Euler(jump) if variant.euler else RungeKutta4(unrolled=False),
        State(people, state.totals, reachable, people if adds_places else None),
        grid,
        lambda now, state: _record(now, state, rates),
        jax.lax.stop_gradient(p["start_year"]),
    )[1]


def _without_starts(now: Moment, state: State, rates: Rates) -> tuple[State, Counts]:
    """The change per year in the state, leaving out first starts of ART, and the new infections per year."""
    people = state.people
    infections, everyone = new_infections(now.date, people, rates)
    deaths = weighted_sum(rates.history.death_rate, [counts[:, ALL_ADULTS] for counts in people.infected])
    treated = on_art(people, rates.history, ALL_ADULTS)
    by_sex = infections[:, AGED_15_49], people.susceptible[:, AGED_15_49], deaths, treated
    totals = Totals(*(x.sum(axis=0) for x in by_sex))
    return State(change_given(infections, everyone, people, rates), totals), infections


def _record(now: Moment, state: State, rates: Rates) -> tuple[dict[str, Float[Array, " draw"]], Totals]:
    people = state.people
    infections, everyone = new_infections(now.date, people, rates)
    infections, susceptible = infections[:, AGED_15_49], people.susceptible[:, AGED_15_49]
    adults = everyone[:, ALL_ADULTS].sum(axis=0)
    infected, uninfected = everyone[:, AGED_15_49] - susceptible, people.susceptible[:, ALL_ADULTS].sum(axis=0)
    treated = on_art(people, rates.history, ALL_ADULTS).sum(axis=0)
    by_stage = transmissions_by_stage(now.date, people, everyone, rates)
    series = {
        "adults": adults,
        "prevalence": measured("prevalence", susceptible=susceptible.sum(axis=0), infected=infected.sum(axis=0)),
        **{
            name: measured(
                "incidence", infections=infections[sexes].sum(axis=0), susceptible=susceptible[sexes].sum(axis=0)
            )
            for name, sexes in _INCIDENCE_OF.items()
        },
        "fraction_on_art": measured(
            "fraction_on_art", on_art=treated, susceptible=uninfected, infected=adults - uninfected
        ),
        **{f"transmission_{name}": x / total(by_stage) for name, x in zip(STAGE_NAMES, by_stage, strict=True)},
    }
    return series, state.totals
