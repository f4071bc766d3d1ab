"""The model as the rest of hivjax sees it: its parameters, its inputs, and what can be asked of one draw."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path

import jax
import numpy as np
from jaxtyping import Array, Float

from hivjax.errors import InputError
from hivjax.inputs.options import DataOptions
from hivjax.inputs.reading.text import Source
from hivjax.likelihood.term import Term
from hivjax.models import published
from hivjax.models.base import About, Given, Model
from hivjax.models.counting import Simulation
from hivjax.models.epp_asm import bounds, curve, epp_fit, factors, pattern, recency, replay, shortfall
from hivjax.models.epp_asm.counts import COUNTS, counted, years_of
from hivjax.models.epp_asm.epidemic import solve
from hivjax.models.epp_asm.pjnz import ASKS_FOR, read_table
from hivjax.models.epp_asm.policies import CoveragePolicies
from hivjax.models.epp_asm.setting import LAST_YEAR, Setting, setting_of
from hivjax.models.epp_asm.spectrum import reported
from hivjax.models.epp_asm.terms import epp_terms
from hivjax.priors.parameter import Parameter, Values
from hivjax.surveillance import CENSUS, RECENCY, SEXES, Observation, Stratum
from imisjax import Coordinates
from imisjax.toolkit import Compiled

_AGES = [*((age, age + 4) for age in range(15, 50, 5)), (50, None)]
_ANY = -math.inf
_ART_DRAWS = 48  # enough for the mean number on ART, which varies little

# The defaults are round numbers that give a large epidemic; no fit uses them.
PARAMETERS = {
    "log_r_start": Parameter("log of the transmission rate, per year, at the start, r0", -0.5, _ANY),
    "log_r_end": Parameter("log of the rate to which it falls, r∞", -2.6, _ANY),
    "log_decline_rate": Parameter("log of the speed of that fall, per year, log α", -1.25, _ANY),
    "midpoint_year": Parameter("date at which half of that fall is done", 1995.0, _ANY),
    "walk": Parameter("√5 times the yearly change in log r, in each five years from 2003", 0, _ANY, dims=("knot",)),
    "seed_logit": Parameter("sets the force of infection that starts the epidemic (logit scale)", 2.3, _ANY),
    "log_fertility_factor": Parameter("log of a factor on the fertility of women with HIV", 0, _ANY),
    **factors.FACTORS,
    **pattern.PARAMETERS,
    **recency.PARAMETERS,
}


class EppAsm(Model):
    parameters = PARAMETERS
    about = About(
        tune=True,
        walk=curve.WALK,
        counts=COUNTS,
        groups=[(sex, *ages) for sex in SEXES[:2] for ages in _AGES],
        inputs={"pjnz": None},
        asks_for=ASKS_FOR,
        variants=tuple(pattern.FORMS),
        optional=(*factors.FACTORS, *pattern.PARAMETERS, *recency.PARAMETERS),
        always_fitted=tuple(factors.FACTORS),
        usual_priors="epp-asm",
        default_study="arcadia",
        highlights=("log_r_start", "seed_logit", "log_decline_rate", "midpoint_year"),
        citation="Eaton et al. (2019), AIDS 33 Suppl 3:S235",
        caveats=(
            "children are left out: those with HIV who turn 15 are taken from Spectrum's own results",
            "key populations and EPP's other curves (r-spline and r-trend) are left out",
        ),
    )

    def __init__(self, given: Given | None = None) -> None:
        super().__init__(given)
        if self.given.art is not None:
            raise InputError(
                "The model epp-asm takes its ART from the PJNZ, and cannot follow another file. Leave out --art, or "
                "`art` under [data], and change the numbers in Spectrum."
            )
        self.setting = setting = setting_of(self.given.tables["pjnz"])
        observed, year_end = self.given.observed, 0.5 if setting.is_mid_year else 1.0
        last_data_year = math.floor(max((row.stratum.date for row in observed), default=setting.years[-1]))
        slopes, self.policies = curve.slopes_until(last_data_year), CoveragePolicies(setting, last_data_year)
        self.parameters = self._parameters_in_use()
        fixed = [name for name, (lowest, highest) in self.given.ranges.items() if lowest == highest]
        estimated = self.parameters.keys() - {name.partition("[")[0] for name in fixed}
        estimates_ages = pattern.FORMS[self.given.variant].keys() <= estimated
        caveats = (factors.caveat(setting, estimated, estimates_ages), *self.about.caveats)
        if not estimates_ages:
            caveats += ("the pattern of incidence by age is not estimated, so age groups are given no interval",)
        structure = "" if setting.figures["population_share_by_age"].any() else "age structure, "
        regional = f"regions have the nation's {structure}fertility and ART eligibility, and a share of its ART"
        columns = {
            "prevalence": ("both", year_end, "prevalence"),
            "incidence": ("both", 0.5, "incidence"),
            "art_coverage": ("both", year_end, "art_coverage"),
            "pregnant_prevalence": ("female", year_end, "antenatal"),
        }
        self.about = self.about._replace(
            first_date=setting.years[0] + year_end,
            year_end=year_end,
            ages_without_interval=() if estimates_ages else tuple(_AGES),
            dimensions={"knot": range(1, 1 + max(slopes, 1)), **pattern.DIMENSIONS},
            open_ended={"walk": curve.slopes_until(LAST_YEAR)},
            caveats=(*caveats, regional) if setting.has_targets else caveats,
            published=_spectrums_counts(setting, year_end),
            published_bounds=bounds.published_bounds(setting, year_end),
            published_note=bounds.published_note(setting),
            beside=epp_fit.beside(self.given.tables.get(published.TABLE), setting),
            simulated={
                f"{name}_{year}": Stratum(sex, 15, 49, year + part, measure)
                for name, (sex, part, measure) in columns.items()
                for year in setting.years
                if year > max(min(setting.seed_date, 1975), setting.years[0])
            },
        )

    def _parameters_in_use(self) -> dict[str, Parameter]:
        """The parameters that this file and these data have a use for. A factor is left out if it has no prior."""
        is_used = {name: name in factors.in_use(self.setting) and self._has_prior(name) for name in factors.FACTORS}
        is_used["log_fertility_factor"] = any(row.source == CENSUS for row in self.given.observed)
        is_used |= dict.fromkeys(recency.PARAMETERS, any(row.source == RECENCY for row in self.given.observed))
        cells, form = _cells(self.given.observed), pattern.FORMS[self.given.variant]
        is_used |= {name: bool(cells) and name in form for name in pattern.PARAMETERS}
        is_used[pattern.SEX_RATIO] = any(x.sex != "both" for x in cells) and self._has_prior(pattern.SEX_RATIO)
        is_used[pattern.ENTRANTS] = bool(cells) and self._has_prior(pattern.ENTRANTS)
        return {name: x for name, x in PARAMETERS.items() if is_used.get(name, True)}

    def _has_prior(self, name: str) -> bool:
        return self.given.with_priors is None or name in self.given.with_priors

    @classmethod
    def read_inputs(cls, files: Mapping[str, Path], options: DataOptions) -> tuple[dict[str, Source], list[str]]:
        table, notes = read_table(files["pjnz"], options)
        return {"pjnz": table}, [f"{table.path.name}: {note}" for note in notes]

    @classmethod
    def read_published(cls, files: Mapping[str, Path], options: DataOptions) -> tuple[Source | None, list[str]]:
        fit, notes = epp_fit.read_epp_fit(files["pjnz"], options.region)
        return fit, [f"{files['pjnz'].name}: {note}" for note in notes]

    def run(self, values: Values, dates: Float[np.ndarray, " date"], wanted: Sequence[Stratum]) -> Simulation:
        setting = self.setting
        last_year = max(setting.years[1], *(years_of(stratum, setting)[1] for stratum in wanted))

        def block(p: Values) -> Float[Array, "stratum draw"]:
            return counted(solve(p, setting, last_year), wanted, setting, p)

        return Simulation(self.in_blocks(wanted, block)(values))

    def cannot_give(self, stratum: Stratum) -> str | None:
        if stratum.date < self.setting.seed_date + 1:
            return f"the epidemic is seeded in {self.setting.seed_date:g}"
        if stratum.date > self.setting.years[-1] + 1:
            return f"the model's inputs end in {self.setting.years[-1]}"
        if stratum.ages in ("15-49", "15+"):
            return None
        only_totals = f"only ages 15-49 or 15+ are fitted, not {stratum.ages}"
        if not self.given.tables["pjnz"].rules.fits_ages_in_epp:
            return f"the pattern of incidence by age is an input, so {only_totals}"
        if stratum.measure != "prevalence":
            return f"except for a survey's prevalence, {only_totals}"
        if not any(map(self._has_prior, pattern.FORMS[self.given.variant])):
            return f"the priors have no table for the pattern of incidence by age, so {only_totals}"
        if stratum.age_min < 15:
            return "the model has no children"
        if max(stratum.age_min, (stratum.age_max or 0) + 1) > 80:
            return "the model has everyone aged 80+ in one group"
        return None

    def cannot_compare(self, stratum: Stratum, fitted: Sequence[Observation]) -> str | None:
        if pattern.is_by_age(stratum) and not _cells(fitted):
            return "no survey by age is fitted, so an interval by age would leave out the uncertainty of that pattern"
        return None

    def default_terms(self) -> list[Term]:
        return epp_terms(as_in_epp=not self.given.tables["pjnz"].rules.normalises_site_prior)

    def input_problems(self) -> list[str]:
        return list(replay.problems(self.given.tables["pjnz"]))

    def misfits(self, draws: Mapping[str, np.ndarray]) -> list[str]:
        last_year = math.floor(max(row.stratum.date for row in self.given.observed))
        if not (counts := shortfall.art_counts(self.setting, last_year)):
            return []

        def on_art(p: Values) -> Float[Array, "stratum draw"]:
            return counted(solve(p, self.setting, last_year), list(counts), self.setting)

        block = {name: np.moveaxis(x[:_ART_DRAWS], 0, -1) for name, x in self.own(draws).items()}
        # The file is judged at the mean factor. A high draw of it may well ask for more patients than there are.
        factor = float(np.mean(self.own(draws).get(factors.ART_COUNT, 1.0)))
        block[factors.ART_COUNT] = np.full(block["seed_logit"].shape, factor)
        with jax.enable_x64(True):
            reached = Compiled(on_art, quickly=True)(0, block).mean(axis=1)
        return shortfall.missed(counts, reached, factor)

    def coordinates(self, free: Sequence[str], fixed: Values) -> Coordinates | None:
        return curve.growth_coordinates(free, fixed, self.setting.seed_date)


def _cells(rows: Sequence[Observation]) -> list[Stratum]:
    """The strata of those rows that tell of the pattern by age."""
    return [row.stratum for row in rows if pattern.is_by_age(row.stratum)]


def _spectrums_counts(setting: Setting, year_end: float) -> dict[Stratum, float]:
    """Spectrum's own counts for the nation, in each year of the file after its first."""
    x = setting.figures
    susceptible = reported(x["population"]) - x["spectrum_with_hiv"]
    by_age = {
        ("susceptible", year_end): susceptible[1:],
        ("infected", year_end): x["spectrum_with_hiv"][1:],
        ("deaths", 0.5): x["spectrum_aids_deaths"][1:],
        ("at_risk", 0.5): susceptible[:-1] if setting.is_mid_year else (susceptible[:-1] + susceptible[1:]) / 2,
    }
    if x["spectrum_infections"].any():
        by_age["infections", 0.5] = x["spectrum_infections"][1:]
    if x["spectrum_on_art"].any():
        by_age["on_art", year_end] = x["spectrum_on_art"][1:]
    return {
        Stratum(SEXES[sex], _AGES[ages][0], _AGES[ages][1], setting.years[1 + year] + part, name): float(count)
        for (name, part), each in by_age.items()
        for (year, ages, sex), count in np.ndenumerate(each)
    }
