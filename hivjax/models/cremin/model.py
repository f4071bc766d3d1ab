"""The model as the rest of hivjax sees it: its parameters and what can be asked of one draw."""

import math
from collections import OrderedDict
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hivjax.errors import InputError
from hivjax.models.base import About, Given, Model
from hivjax.models.counting import Simulation
from hivjax.models.cremin.counts import COUNTS, antenatal_weights, counted
from hivjax.models.cremin.epidemic import Setting
from hivjax.models.cremin.policies import CombinationPrevention
from hivjax.models.cremin.population import OLDEST, YOUNGEST
from hivjax.models.cremin.prices import PricedFutures
from hivjax.priors.parameter import Parameter, Values
from hivjax.solving.blocks import Parameters
from hivjax.surveillance import Stratum

# The defaults are the paper's (Tables S2, S5, S7, S9 and S10), except for the seed, which it does not give.
PARAMETERS = {
    "transmission_probability": Parameter("chance of transmission in one act at CD4 > 350, β0", 0.000755, 0, 0.01),
    "female_low_share": Parameter("share of women who enter at low risk, ψf(1)", 0.986, 0, 1),
    "female_high_share": Parameter("share of the other women who enter at high risk", 0.426, 0, 1),
    "male_low_share": Parameter("share of men who enter at low risk, ψm(1)", 0.775, 0, 1),
    "male_high_share": Parameter("share of the other men who enter at high risk", 0.55, 0, 1),
    "condom_use_neither_high": Parameter("share of acts with a condom at first, neither at high risk", 0.0316, 0, 1),
    "condom_use_one_high": Parameter("the same, with one partner at high risk", 0.0932, 0, 1),
    "condom_use_both_high": Parameter("the same, with both at high risk", 0.3116, 0, 1),
    "condomless_ratio": Parameter("acts without a condom after its use has risen over those before, q̄", 0.72, 0, 1),
    "condom_rise_year": Parameter("date at which condom use begins to rise, tc", 1995.0, 1900, 2100),
    "condom_rise_duration": Parameter("years over which it rises, τc", 11.0, 0.01, 100),
    "log_seed": Parameter("natural log of the prevalence at the start", math.log(0.004), -math.inf, 0),
    "start_year": Parameter("date at which the epidemic is seeded, t0", 1980.0, 1950, 2000),
    "initial_population": Parameter("people aged 15-54 at the start, N0", 2_466_000.0, 1, 1e10),
    "entry_rate": Parameter("15-year-olds who enter in a year, for each person aged 15-54, μ", 0.051, 0, 0.2),
    "circumcised_share": Parameter("share of men who enter circumcised, fcm", 0.268, 0, 1),
    "risk_assortativity": Parameter("share of partnerships kept for one's own risk group, εl", 0.54, 0, 0.999),
    "age_assortativity": Parameter("share of partnerships kept for the preferred age group, εA", 0.8, 0, 0.999),
    "art_at_200": Parameter("share of those reaching CD4 200 who go on to ART, from 2009, φ3", 0.371, 0, 1),
    "art_at_100": Parameter("share of those reaching CD4 100 who start ART, from 2009, φ4", 0.329, 0, 1),
}
DERIVED = {
    "seed_prevalence": "prevalence at the start",
    "final_condom_use": "share of acts with a condom once its use has risen, neither partner at high risk",
    "condom_rise_end_year": "date at which condom use stops rising",
}


class Cremin(Model):
    parameters = PARAMETERS
    about = About(
        tune=True,
        counts=tuple(COUNTS),
        variants=("corrected",),
        derived=DERIVED,
        seed_parameter="start_year",
        highlights=("log_seed", "male_low_share", "condomless_ratio", "condom_rise_year"),
        citation="Cremin et al. (2013), AIDS 27:447",
        caveats=(
            "the demography, partner rates and ART programme are the paper's for KwaZulu-Natal, whatever the data. Its "
            "population grows faster than the censuses show, which inflates projected counts and costs, and it has "
            "under half of the people on ART that were reported in 2013",
            "the paper gives no seed: its default of 0.4% is tuned, and its prior and its stage (CD4 > 350) are "
            "assumed",
            "the equations for condom use, PrEP adherence and age mixing are reconstructed from misprinted ones; that "
            "the oldest women and youngest men prefer their own age group, and that scale-ups are linear, is assumed",
            "the age weights of antenatal prevalence are Thembisa's; their use here is assumed",
            "in projections with costs, the default price of a circumcision (US$132) is South Africa's in 2014, and "
            "not the paper's",
            "in projections, the levels of the default scenario and of the bundled scenario files are assumed; their "
            "budget of US$50 million, its price of PrEP, and the 7.3% and 4.4% on PrEP that it buys, are from memory",
            "in projections, the rule for starting PrEP, the rates of stopping it and of circumcision, and the "
            "utilities of acute infection and of waiting for ART are assumed. QALYs count only ages 15-54 within the "
            "horizon, which understates lifetime gains",
        ),
        default_study="kwazulu-natal",
        simulated={f"prevalence_{year}": Stratum("both", 15, 49, float(year)) for year in range(1990, 2024)},
    )

    def __init__(self, given: Given | None = None) -> None:
        super().__init__(given)
        if self.given.art is not None:
            raise InputError(
                "The model cremin has the paper's ART programme and cannot follow an ART file. Leave the file out, "
                "and set art_at_200 and art_at_100 with --fix or in the priors."
            )
        earliest = self.given.ranges.get("start_year", [PARAMETERS["start_year"].lowest])[0]
        self._setting = Setting(earliest, self.given.refinement)
        self.policies = CombinationPrevention(self._setting)
        self.futures = PricedFutures(self.policies)

    def cannot_give(self, stratum: Stratum) -> str | None:
        if stratum.age_max is None or stratum.age_min < YOUNGEST or stratum.age_max > OLDEST:
            return f"the model has ages {YOUNGEST}-{OLDEST} only, not {stratum.ages}"
        if stratum.measure == "antenatal" and not antenatal_weights(stratum).any():
            return f"the model has no pregnancies at ages {stratum.ages}"
        return None

    def run(self, values: Values, dates: Float[np.ndarray, " date"], wanted: Sequence[Stratum]) -> Simulation:
        # What the priors fix is compiled in, so that the gradient does no work for it.
        fixed = {
            name: x for name, x in values.items() if isinstance(x, float) and self.given.ranges.get(name) == (x, x)
        }
        if len(fixed) == len(values):  # a block needs one input, to know its size
            fixed = {}

        def block(free: Parameters) -> Float[Array, "stratum draw"]:
            draws = next(iter(free.values())).shape
            return counted({name: jnp.full(draws, x) for name, x in fixed.items()} | dict(free), self._setting, wanted)

        free = {name: x for name, x in values.items() if name not in fixed}
        return Simulation(self.in_blocks((*wanted, *fixed), block)(free))

    def derived(self, values: Values) -> dict[str, Float[Array, ""]]:
        return OrderedDict(  # JAX sorts a dict
            seed_prevalence=jnp.exp(values["log_seed"]),
            final_condom_use=jnp.asarray(1 - (1 - values["condom_use_neither_high"]) * values["condomless_ratio"]),
            condom_rise_end_year=jnp.asarray(values["condom_rise_year"] + values["condom_rise_duration"]),
        )
