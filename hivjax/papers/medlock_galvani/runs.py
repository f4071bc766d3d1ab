"""The paper's calculations. Nothing is fitted."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from hivjax.models.medlock_galvani import tables
from hivjax.models.medlock_galvani.ages import AgeGrid, stable_population, steps_per_year
from hivjax.models.medlock_galvani.changes import PAPER_SCENARIOS, Settings, changed, stage_years
from hivjax.models.medlock_galvani.dynamics import (
    Population,
    Rates,
    census_population,
    contacts_between,
    in_bands,
    paper_rates,
    vector_field,
)
from hivjax.models.medlock_galvani.equilibrium import endemic_equilibrium, reproduction_number
from hivjax.models.medlock_galvani.variants import VARIANTS, Variant, even_grid
from hivjax.solving.stepping import records_at, step_ends
from imisjax import Progress
from imisjax.toolkit import Listener

YEARS = np.arange(2005.0, 2101)  # the start of each
SHOWN = ("results", "annual", "methods")


class Limit(NamedTuple):
    """Where one scenario ends up."""

    r0: float
    growth_rate: float
    infected: Float[np.ndarray, "stage group sex"]  # as shares of everyone, by the age groups of Table 3
    people: Float[np.ndarray, "group sex"]

    def percent(self, sex: int | slice = slice(None), age_from: float = 0, age_to: float = np.inf) -> float:
        ages = (age_from <= tables.GROUP_FROM) & (age_to > tables.GROUP_FROM)
        return 100 * float(self.infected[:, ages, sex].sum() / self.people[ages, sex].sum())


class Runs(NamedTuple):
    limits: Mapping[str, Mapping[str, Limit]]  # by variant and scenario
    courses: Mapping[str, Float[np.ndarray, "year sex"]]  # by variant: all-age prevalence in men, women and both
    growth_without_hiv: Mapping[str, float]
    by_age_step: Mapping[str, Limit]  # the baseline, with the Methods' rates
    methods_r0_in_census: float
    contacts: Float[np.ndarray, "mans_band womans_band"]  # per year, at the start of 2005
    people: Float[np.ndarray, "band sex"]  # on the same scale


def run_all(progress: Listener) -> Runs:
    extra = {  # each grid with the other's stages
        "results": {"methods_stages": stage_years(VARIANTS["methods"])},
        "methods": {"slow_stages": stage_years(VARIANTS["results"])},
    }
    limits, courses = {}, {}
    for name in SHOWN:
        progress(Progress("Reproduction", f"solving the variant {name}"))
        limits[name] = limits_of(VARIANTS[name], PAPER_SCENARIOS | extra.get(name, {}))
        courses[name] = np.asarray(course(VARIANTS[name], YEARS))

    progress(Progress("Reproduction", "refining the age grid"))
    by_age_step = {"19 bands": limits["results"]["methods_stages"]}
    known = {1: limits["annual"], 10: limits["methods"]}
    for cells in (1, 2, 4, 10, 40):
        found = known.get(cells) or limits_of(Variant(even_grid(cells)), {"baseline": {}})
        by_age_step[f"{1 / cells:g}"] = found["baseline"]

    methods, results = VARIANTS["methods"], VARIANTS["results"]
    in_census = reproduction_number(methods.grid, paper_rates(methods), methods.grid.spread(tables.CENSUS))
    people = in_bands(people_in_2005(results.grid).everyone, results.grid)
    contacts = contacts_between(people, paper_rates(results))
    growth = {name: stable_population(VARIANTS[name].grid)[0] for name in SHOWN}
    return Runs(
        limits, courses, growth, by_age_step, float(in_census), *(np.asarray(x)[..., 0] for x in (contacts, people))
    )


def limits_of(variant: Variant, scenarios: Mapping[str, Settings]) -> dict[str, Limit]:
    grid = variant.grid

    @jax.jit
    def solve(rates: Rates) -> tuple:
        return reproduction_number(grid, rates), endemic_equilibrium(grid, rates)

    def limit(settings: Settings) -> Limit:
        r0, (people, growth_rate) = jax.device_get(solve(changed(paper_rates(variant), variant, settings)))
        infected, everyone = (grid.in_group @ x[..., 0] for x in (np.stack(people.infected), people.everyone))
        return Limit(float(r0), float(growth_rate), infected, everyone)

    return {name: limit(settings) for name, settings in scenarios.items()}


def people_in_2005(grid: AgeGrid) -> Population:
    return census_population(grid, tables.PREVALENCE_2005[..., None])


def course(variant: Variant, years: np.ndarray, multiplier: float | jax.Array = 1.0) -> Float[jax.Array, "year sex"]:
    """All-age prevalence in men, women and both, from the start of 2005. `multiplier` scales λ."""
    grid, rates = variant.grid, paper_rates(variant)
    infected, everyone = records_at(
        lambda now, people: vector_field(people, multiplier, grid, rates),
        people_in_2005(grid),
        step_ends(YEARS[0], years, steps_per_year(grid)),
        years,
        lambda now, people: tuple(x.sum(axis=(0, 2)) for x in (people.with_hiv, people.everyone)),
    )
    sexes = np.array([[1, 0, 1], [0, 1, 1]])
    return (infected @ sexes) / (everyone @ sexes)
