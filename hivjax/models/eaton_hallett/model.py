"""The model as the rest of hivjax sees it: its parameters and what can be asked of one draw."""

from collections import OrderedDict
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hivjax import measures
from hivjax.likelihood.normal import usual_terms
from hivjax.likelihood.term import Term
from hivjax.models.base import About, Given, Model, yearly_prevalence
from hivjax.models.counting import Simulation, indexed
from hivjax.models.eaton_hallett.behaviour import Parameters
from hivjax.models.eaton_hallett.coordinates import growth_coordinates
from hivjax.models.eaton_hallett.dynamics import Population, Rates, new_infections
from hivjax.models.eaton_hallett.epidemic import Setting, run
from hivjax.models.eaton_hallett.groups import AGED_15_49, ALL_ADULTS, total, weighted_sum
from hivjax.models.eaton_hallett.growth import initial_growth, reproduction_number, with_contact_rate
from hivjax.models.eaton_hallett.policies import TreatmentPolicies
from hivjax.models.eaton_hallett.variants import VARIANTS
from hivjax.priors.parameter import Parameter, Values
from hivjax.solving.blocks import per_draw
from hivjax.surveillance import SEXES, Stratum
from imisjax import Coordinates

# Table S5. The defaults are round numbers that give an epidemic like South Africa's; no fit uses them.
PARAMETERS = {
    "start_year": Parameter("date at which the epidemic is seeded, t0", 1986.55, 1950, 2050),
    "male_nonlow_share": Parameter("share of men who enter at medium or high risk", 0.15, 0, 1),
    "female_nonlow_share": Parameter("share of women who enter at medium or high risk", 0.28, 0, 1),
    "male_high_share": Parameter("share of those men who enter at high risk", 0.57, 0, 1),
    "female_high_share": Parameter("share of those women who enter at high risk", 0.68, 0, 1),
    "contact_rate": Parameter(
        "mean contacts per person-year at the start, c0",
        3.95,
        alternatives={"growth_rate": Parameter("exponential growth rate at the start, per year", 0.7)},
    ),
    "medium_contact_ratio": Parameter("women's contact rate at medium risk over that at low risk", 47.0),
    "high_contact_excess": Parameter("what high risk adds to that ratio", 42.0),
    "assortativity": Parameter("share of contacts kept for one's own risk group, ε", 0.21, 0, 1),
    "intensity_high": Parameter("intensity of a partnership with someone at high risk, κH", 0.145),
    "intensity_medium": Parameter("intensity where the riskier partner is at medium risk, κM", 0.78),
    "intensity_low": Parameter("intensity of a partnership between two at low risk, κL", 0.9),
    "risk_movement_rate": Parameter("yearly rate of moving to each lower risk group, ψ", 0.007, 0, 2),
    "contact_decline": Parameter("proportion by which the contact rate falls, Δc", 0.035, 0, 1),
    "decline_start_year": Parameter("date at which that fall begins", 1999.0, 1900, 2100),
    "decline_end_year": Parameter("date at which that fall ends", 2008.0, 1900, 2100),
    "early_infectiousness": Parameter("infectiousness in early infection over that at CD4 > 350", 22.5),
}
DERIVED = {
    "r0_start": "basic reproduction number at the start of the epidemic",
    "r0_after_decline": "basic reproduction number once the contact rate has fallen",
    "growth_rate": "exponential growth rate at the start, per year",
}


class EatonHallett(Model):
    parameters = PARAMETERS
    about = About(
        tune=True,
        counts=("susceptible", "infected", "on_art", "infections", "deaths"),
        in_people=False,
        has_eligibility=True,
        variants=tuple(VARIANTS),
        derived=DERIVED,
        seed_parameter="start_year",
        highlights=(
            "decline_start_year",
            "decline_end_year",
            "contact_decline",
            "risk_movement_rate",
        ),
        citation="Eaton & Hallett (2014), PNAS 111:16202",
        caveats=(
            "the demography and the rates on ART are South Africa's of about 2010, whatever the data",
            "the relative rates of starting ART above CD4 200 are assumed, by halving the paper's for each higher "
            "stage",
        ),
        default_study="south-africa",
        simulated=yearly_prevalence(range(1990, 2011)),
    )

    def __init__(self, given: Given | None = None) -> None:
        super().__init__(given)
        earliest = self.given.ranges.get("start_year", [PARAMETERS["start_year"].lowest])[0]
        self._setting = Setting(VARIANTS[self.given.variant], self.given.art, earliest, self.given.refinement)
        self.policies = TreatmentPolicies(self._setting, self.census)

    def run(self, values: Values, dates: Float[np.ndarray, " date"], wanted: Sequence[Stratum]) -> Simulation:
        kinds, at = indexed(wanted, dates, lambda x: (x.measure, AGED_15_49 if x.age_max == 49 else ALL_ADULTS))
        sexes = np.array([SEXES.index(stratum.sex) for stratum in wanted])

        def record(date: Array, people: Population, rates: Rates) -> list[Float[Array, "sex draw"]]:
            return [_count(name, group, date, people, rates) for name, group in kinds]

        def block(p: Parameters) -> tuple[Float[Array, "stratum draw"], Float[Array, " draw"]]:
            records, growth_rate = run(with_contact_rate(p), self._setting, list(dates), record)
            by_sex = jnp.stack(records, axis=1)
            return jnp.concatenate([by_sex, by_sex.sum(axis=2, keepdims=True)], axis=2)[*at, sexes], growth_rate

        counts, growth_rate = self.in_blocks(wanted, block, unroll_gradient=True)(values)
        return Simulation(counts, possible=~(growth_rate <= 0))  # R0 > 1; NaN is left to count as a failure

    def cannot_give(self, stratum: Stratum) -> str | None:
        if measures.is_count(stratum.measure):
            return (
                None if stratum.ages in ("15-49", "15+") else f"the model counts ages 15-49 or 15+, not {stratum.ages}"
            )
        if stratum.ages != "15-49":
            return f"the model gives prevalence for ages 15-49 only, not {stratum.ages}"
        return "this model is fitted to prevalence only" if stratum.measure == "incidence" else None

    def default_terms(self) -> list[Term]:
        return usual_terms(misfit_weight=self._setting.variant.anc_misfit_weight)

    def coordinates(self, free: Sequence[str], fixed: Values) -> Coordinates | None:
        return growth_coordinates(free, fixed)

    def derived(self, values: Values) -> dict[str, Float[Array, ""]]:
        def block(p: Parameters) -> tuple[Array, Array, Array]:
            p = with_contact_rate(p)
            return reproduction_number(jnp.zeros_like(p["contact_rate"]), p), initial_growth(p)[0], p["contact_rate"]

        r0, growth_rate, contact_rate = per_draw(block)(self.own(values))
        r0_after = r0 * (1 - values["contact_decline"])  # Eq. S38
        other = {"growth_rate": growth_rate} if "contact_rate" in values else {"contact_rate": contact_rate}
        return OrderedDict(r0_start=r0, r0_after_decline=r0_after, **other)  # JAX sorts a dict


def _count(name: str, group: int, date: Array, people: Population, rates: Rates) -> Float[Array, "sex draw"]:
    """The count of this name, by sex, in one of the nested groups."""
    if name == "susceptible":
        return people.susceptible[:, group]
    if name == "infections":
        return new_infections(date, people, rates)[0][:, group]
    by_state = [counts[:, group] for counts in people.infected]
    if name == "infected":
        return total(by_state)
    return weighted_sum(rates.history.on_art if name == "on_art" else rates.history.death_rate, by_state)
