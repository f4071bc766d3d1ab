"""The ten steps of a year: infection, progression, death and ART. Right-hand sides are of each step's start."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hivjax.models.epp_asm import treatment
from hivjax.models.epp_asm.ages import AGES, GROUP_STARTS, GROUPS, UNDER_50
from hivjax.models.epp_asm.factors import Factors
from hivjax.models.epp_asm.people import ByGroup, ByStage, People, at_ages, by_group, only, ratio, shifted, total
from hivjax.models.epp_asm.setting import STEP, STEPS, Setting, Year
from hivjax.solving.blocks import for_speed, stored
from imisjax.toolkit import kernels

_MOVING_ON = (2.0, 2.0, 0.0)  # χ: the rate of leaving each of the first two half-years on ART
_MEN = np.array([[1.0], [0.0]])  # a mask by sex


class Drivers(NamedTuple):
    """The inputs of one year that depend on the parameters."""

    rate: Float[Array, "step draw"]  # r
    seed: Float[Array, "step draw"]  # ι, in one step of one year
    fertility_factor: Float[Array, " draw"]
    infections: Float[Array, "step draw"] | None = None  # at ages 15-49. If they are given, r and ι play no part
    factors: Factors = Factors()


class Events(NamedTuple):
    infections: ByGroup
    aids_deaths: ByGroup
    art_years: ByGroup  # person-years on ART, from the mean of each step's two ends


class _Totals(NamedTuple):
    """Sums by group, and two single ages. They are quicker to keep up to date than to find again in each step."""

    susceptible: ByGroup
    infected: ByGroup
    untreated: ByGroup
    treated: ByGroup
    # Those aged 15 are in the first group's place, and those aged 50 in the last's.
    susceptible_at_edges: ByGroup
    infected_at_edges: ByGroup


def through_the_year(
    people: People, births: ByGroup, year: Year, drivers: Drivers, setting: Setting
) -> tuple[People, Events]:
    def step(state: tuple[People, _Totals, Events], now: tuple) -> tuple[tuple[People, _Totals, Events], None]:
        (people, totals, events), (to_come, rate, seed, given, goal) = state, now
        exposed = by_group(year.incidence_by_age * people.susceptible)
        risk = stored(_risk(totals, exposed, _hazard(totals, to_come, rate, seed, setting), given, by_sex))
        infections, treated = stored(risk * exposed), people.treated
        at_edges = risk * incidence_at_edges * totals.susceptible_at_edges

        untreated, deaths, aids_deaths = _progressed(people, infections, year, factors, setting)
        susceptible, on_art = totals.susceptible - infections, totals.treated
        off_art = totals.untreated + infections * setting.stage_at_infection.sum(axis=0) - deaths[0]
        if treated:
            leaving = STEP * year.dropout * on_art
            on_art = on_art - deaths[1] - leaving
            eligible = treatment.eligible(people, susceptible, births, drivers.fertility_factor, year, setting)
            starting = treatment.starting(eligible, on_art.sum(axis=0), goal, factors.art_count, year, setting)
            starting = stored(jnp.where(starting < untreated, starting, untreated))
            untreated, treated = untreated - starting, _treated(treated, starting, year, factors, setting)
            started = stored(starting.sum(axis=0))
            off_art, on_art = off_art + leaving - started, on_art + started

        infected = totals.infected + infections
        alive = stored(1 - ratio(total(deaths), infected))
        by_age = risk * year.incidence_by_age
        with_hiv = (people.infected + by_age * people.susceptible) * at_ages(alive)
        with_hiv, without = stored((with_hiv, people.susceptible))  # first, so that S can be changed in place
        people = People((1 - by_age) * without, with_hiv, untreated, treated)
        edges = (totals.susceptible_at_edges - at_edges, (totals.infected_at_edges + at_edges) * alive)
        art_years = events.art_years + STEP * (totals.treated + on_art) / 2
        events = Events(events.infections + infections, events.aids_deaths + aids_deaths, art_years)
        return (people, _Totals(susceptible, infected * alive, off_art, on_art, *edges), events), None

    factors = drivers.factors
    by_sex = year.incidence_by_sex * (_MEN + (1 - _MEN) * factors.sex_ratio)
    untreated, incidence_at_edges = people.untreated.sum(axis=0), year.incidence_by_age[GROUP_STARTS]
    none = jnp.zeros_like(untreated)
    treated = total(people.treated).sum(axis=0) if people.treated else none
    edges = (by_group((only(0, AGES) + only(UNDER_50, AGES)) * x) for x in people[:2])
    totals = _Totals(by_group(people.susceptible), by_group(people.infected), untreated, treated, *edges)
    state = people, totals, Events(none, none, none)
    steps = (1 - STEP * np.arange(STEPS), drivers.rate, drivers.seed, drivers.infections, year.art_goal)
    staged = step if for_speed() else kernels.stage(step)  # one kernel pays in a gradient, whose loops are many
    (people, _, events), _ = jax.lax.scan(jax.checkpoint(staged, prevent_cse=False), state, steps)
    return people, events


def _hazard(totals: _Totals, to_come: Array, rate: Array, seed: Array, setting: Setting) -> Float[Array, " draw"]:
    """The force of infection h at ages 15-49."""
    # Everyone has been aged already, so "15-49" drifts: a share `to_come` are not yet 15, and as many not yet 50.
    under_50, drift = 1 - only(-1, GROUPS), to_come * (only(-1, GROUPS) - only(0, GROUPS))
    counted = stored(under_50 + drift * ratio(totals.infected_at_edges, totals.infected))
    infectious = counted * (totals.untreated + setting.figures["infectiousness_on_art"] * totals.treated)
    everyone = counted * (totals.untreated + totals.treated)
    everyone += under_50 * totals.susceptible + drift * totals.susceptible_at_edges
    infectious, everyone = stored([x.sum(axis=0) for x in (infectious, everyone)])
    return rate * infectious.sum(axis=0) / everyone.sum(axis=0) + seed


def _risk(
    totals: _Totals, exposed: ByGroup, hazard: Array, given: Array | None, by_sex: Array
) -> Float[Array, "sex draw"]:
    """The risk in this step, at a relative incidence η of 1. Infections that are `given` replace the `hazard`."""
    under_50 = 1 - only(-1, GROUPS)
    susceptible, at_risk = stored([(under_50 * x).sum(axis=0) for x in (totals.susceptible, exposed)])
    weights = by_sex * susceptible
    infections = STEP * hazard * susceptible.sum(axis=0) if given is None else given
    return ratio(infections * weights / weights.sum(axis=0), at_risk)


def _progressed(
    people: People, infections: ByGroup, year: Year, factors: Factors, setting: Setting
) -> tuple[ByStage, list[ByGroup], ByGroup]:
    """The untreated U′ before anyone starts ART; all deaths off ART and on it; and those that are from AIDS."""
    untreated, treated, figures = people.untreated, people.treated, setting.figures
    dying = untreated
    if treated and figures["art_averts_untreated_deaths"]:
        dying = stored(untreated * ratio(untreated, untreated + total(treated)))  # q·U
    of_aids, of_others = [STEP * setting.mortality * dying], [STEP * setting.excess_mortality * untreated]
    progressing = STEP * setting.progression if factors.progressing is None else factors.progressing
    arriving = jnp.asarray(shifted(progressing * untreated, 0, 1))
    after = (1 - progressing) * untreated + arriving + setting.stage_at_infection * infections
    after -= factors.mortality * of_aids[0]
    has_excess = setting.excess_mortality.any() or setting.excess_mortality_on_art.any()
    if has_excess:
        after -= of_others[0]

    if treated:
        of_aids.append(total(STEP * rate * x for rate, x in zip(year.mortality_on_art, treated, strict=True)))
        of_others.append(STEP * setting.excess_mortality_on_art * total(treated))
        if figures["leaving_art"].any():
            recovered = treated[2]
            if figures["spectrum_version"] >= 6.14:  # after a year on ART, they return a stage higher
                recovered = shifted(recovered, 0, -1) + only(0, 7)[..., None] * recovered
            after += STEP * year.dropout * (treated[0] + treated[1] + recovered)

    scales = (factors.mortality, factors.art_mortality)
    aids_deaths = stored([scale * x.sum(axis=0) for scale, x in zip(scales, of_aids, strict=False)])
    deaths = (
        [x + other.sum(axis=0) for x, other in zip(aids_deaths, of_others, strict=True)] if has_excess else aids_deaths
    )
    return stored(after) if treated else jnp.asarray(after), deaths, total(aids_deaths)


def _treated(
    treated: tuple[ByStage, ...], starting: ByStage, year: Year, factors: Factors, setting: Setting
) -> tuple[ByStage, ...]:
    """The people on ART after a step, A′.

    The longest treated are done first, so that each array can be changed in place.
    """
    after = list(treated)
    for duration in (2, 1, 0):
        starting, after = stored((starting, after))
        dying = factors.art_mortality * year.mortality_on_art[duration] + setting.excess_mortality_on_art
        arriving = STEP * _MOVING_ON[duration - 1] * after[duration - 1] if duration else starting
        after[duration] = (1 - STEP * (_MOVING_ON[duration] + dying + year.dropout)) * after[duration] + arriving
    return tuple(after)
