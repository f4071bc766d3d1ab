"""The model as the rest of hivjax sees it: what can be asked of one draw."""

from collections import OrderedDict
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hivjax.errors import InputError
from hivjax.models.base import About, Given, Model, yearly_prevalence
from hivjax.models.counting import Simulation, by_measure, indexed
from hivjax.models.medlock_galvani.ages import OPEN_AGE, ages_of, counted, steps_per_year, weights
from hivjax.models.medlock_galvani.dynamics import Population, new_infections, vector_field
from hivjax.models.medlock_galvani.equilibrium import endemic_equilibrium, reproduction_number
from hivjax.models.medlock_galvani.parameters import (
    PARAMETERS,
    SEED_DATE,
    after_decline,
    rates_from,
    seeded_population,
    trend,
)
from hivjax.models.medlock_galvani.policies import PreventionPolicies
from hivjax.models.medlock_galvani.tables import ACTIVE_UNTIL, ADULT_AGE, AIDS, BAND_FROM, BAND_YEARS, FERTILITY
from hivjax.models.medlock_galvani.variants import VARIANTS
from hivjax.priors.parameter import Values
from hivjax.solving.blocks import Parameters
from hivjax.solving.stepping import Moment, records_at, step_ends
from hivjax.surveillance import SEXES, Stratum

DERIVED = {
    "r0": "basic reproduction number, before any fall in transmission",
    "r0_after_decline": "basic reproduction number once transmission has fallen",
    "asymptotic_prevalence": "prevalence at all ages to which the epidemic would settle after that fall, without ART",
}
INPUT_CAVEATS = (
    "the demography and contacts are South Africa's of 2001-02, and are assumed to hold in every year and place",
    "the contacts of women aged 50-54 are reconstructed, since our copy of Table 5 lacks them; so is fertility at "
    "45-54, which seems misprinted; and so, in the variant `results`, are two rates of progression",
)
_FERTILE_UNTIL = BAND_FROM[FERTILITY > 0].max() + BAND_YEARS
_AS_GOOD_AS_OPEN = 99  # an age group that ends here, or later, holds all of the open cell


class MedlockGalvani(Model):
    parameters = PARAMETERS
    about = About(
        tune=True,
        counts=("susceptible", "infected", "acquired", "deaths", "pregnant", "pregnant_infected"),
        in_people=False,  # its epidemic begins in the population of a later census
        variants=tuple(VARIANTS),
        derived=DERIVED,
        highlights=("transmission", "transmission_decline", "risk_women", "risk_women_15_19"),
        citation="Medlock & Galvani, Asymmetries in gender- and age-specific HIV prevalence in Southern Africa",
        caveats=(
            "nobody is treated and there are no risk groups or lasting partnerships, so the model suits data up to "
            "about 2005, and its projections are of a world without ART",
            *INPUT_CAVEATS,
            "the seed in 1985 and the logistic fall in transmission are assumed, and are not the paper's",
            "a fitted susceptibility also absorbs whatever the contacts miss, "
            "so it is not a measure of biological risk",
        ),
        default_study="south-africa-by-age",
        simulated=yearly_prevalence(range(1990, 2006)),
    )

    def __init__(self, given: Given | None = None) -> None:
        super().__init__(given)
        if self.given.art is not None:
            raise InputError("The model medlock-galvani has no ART. Leave out --art, or `art` under [data].")
        self._variant = VARIANTS[self.given.variant]
        self.policies = PreventionPolicies(self._variant, self.given.refinement, self.census)

    def cannot_give(self, stratum: Stratum) -> str | None:
        age_from, age_to = ages_of(stratum)
        active_until = [*ACTIVE_UNTIL, ACTIVE_UNTIL.max()][SEXES.index(stratum.sex)]
        if stratum.date <= SEED_DATE:
            return f"the model's epidemic begins in {SEED_DATE:g}"
        if age_from > OPEN_AGE or OPEN_AGE < age_to <= _AS_GOOD_AS_OPEN:
            return f"the model does not tell ages apart above {OPEN_AGE:g}, so it has no group {stratum.ages}"
        if stratum.measure == "antenatal" and (age_to <= ADULT_AGE or age_from >= _FERTILE_UNTIL):
            return f"the model's women give birth at ages {ADULT_AGE}-{_FERTILE_UNTIL - 1:g} only, not {stratum.ages}"
        if stratum.measure == "incidence" and (age_to <= ADULT_AGE or age_from >= active_until):
            return f"the model has no sexual transmission at ages {stratum.ages}"
        return None

    def run(self, values: Values, dates: Float[np.ndarray, " date"], wanted: Sequence[Stratum]) -> Simulation:
        return Simulation(self.in_blocks(wanted, lambda p: self._counted(p, dates, wanted))(values))

    def derived(self, values: Values) -> dict[str, Float[Array, ""]]:
        p, grid = {name: jnp.asarray(x, float)[None] for name, x in self.own(values).items()}, self._variant.grid
        before = rates_from(p, self._variant)
        after = after_decline(before, p)
        return OrderedDict(  # JAX sorts a dict
            r0=reproduction_number(grid, before),
            r0_after_decline=reproduction_number(grid, after),
            asymptotic_prevalence=endemic_equilibrium(grid, after).prevalence,
        )

    def _counted(self, p: Parameters, dates: np.ndarray, wanted: Sequence[Stratum]) -> Float[Array, "stratum draw"]:
        series, at = indexed(wanted, dates)
        # Those past the last contacts affect nobody younger, so they are simulated only if they are asked about.
        grid = self._variant.grid.below(max(ACTIVE_UNTIL.max(), *(ages_of(each)[1] for each in series)))
        rates = rates_from(p, self._variant._replace(grid=grid))

        def record(now: Moment, people: Population) -> Float[Array, "series draw"]:
            counts = {
                "susceptible": lambda: people.susceptible,
                "infected": lambda: people.with_hiv,
                "acquired": lambda: new_infections(people, trend(now.date, p), grid, rates)[0],
                "deaths": lambda: rates.exit_rate[AIDS] * people.infected[AIDS],
                "pregnant": lambda: people.susceptible + people.with_hiv,
                "pregnant_infected": lambda: people.with_hiv,
            }
            return jnp.concatenate(
                [counted(weights(each, grid), counts[name]()) for name, each in by_measure(series).items()]
            )

        return records_at(
            lambda now, people: vector_field(people, trend(now.date, p), grid, rates),
            seeded_population(p, grid),
            step_ends(SEED_DATE, dates, self.given.refinement * steps_per_year(grid)),
            dates,
            record,
        )[at]
