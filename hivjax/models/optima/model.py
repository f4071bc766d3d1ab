"""The model as the rest of hivjax sees it. It has Swaziland's tables, unless it is given others."""

from collections import OrderedDict
from collections.abc import Callable, Sequence
from functools import lru_cache

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hivjax.bundled import bundled
from hivjax.errors import InputError
from hivjax.inputs.reading import text
from hivjax.inputs.reading.text import Source
from hivjax.likelihood.normal import usual_terms
from hivjax.likelihood.term import Term
from hivjax.models.base import About, Given, Model
from hivjax.models.counting import Simulation
from hivjax.models.optima.counts import COUNTS, counted, members
from hivjax.models.optima.epidemic import Epidemic
from hivjax.models.optima.outcomes import OptimaOutcomes
from hivjax.models.optima.policies import ServicePolicies
from hivjax.models.optima.programmes import BUNDLED_PROGRAMMES, acted_on, read_programmes
from hivjax.models.optima.tables import PARTNERSHIPS, QUANTITIES, Tables, read_tables
from hivjax.policy.outcomes import Outcomes
from hivjax.priors.parameter import Parameter, Values
from hivjax.surveillance import Stratum

INPUT_TABLES = {
    **{name: bundled("data") / "swaziland" / f"{name}.csv" for name in ("populations", "series", "links")},
    "constants": bundled("data") / "optima" / "constants.csv",
}
_RATES = {  # each multiplies, by its exponential
    "testing": "the rates of testing",
    "treatment": "the rates of starting ART",
    "second_line": "the rate of moving from failure to second-line ART",
    "mtct": "the risk from mother to child",
}
_FURTHER_SOURCES = ("diagnosed", "on_art", "first_line", "second_line", "plhiv", "infections", "hiv_deaths")


def parameters_of(tables: Tables) -> dict[str, Parameter]:
    """The model's parameters for these tables.

    Each shifts an input on the log or logit scale, so that all zeros give the unfitted model.
    """
    links = sum(tables.links[kind] for kind in (*PARTNERSHIPS, "injecting"))
    exposed = [
        each for each, linked in zip(tables.populations, np.any(links + np.transpose(links), 1), strict=True) if linked
    ]
    meanings = {}
    if not all(each.own_force for each in exposed):
        meanings["log_force"] = "log of a multiplier that the forces of infection have in common"
    for each in exposed:
        which = "the only" if each.own_force else "a further"
        meanings[f"log_force_{each.key}"] = f"log of {which} multiplier of the force of infection in {each.code}"
    for each in tables.populations:
        meanings[f"start_shift_{each.key}"] = f"added to the logit of prevalence in {each.code} in {tables.start:g}"
    meanings |= {f"log_{name}": f"log of a multiplier of {what}" for name, what in _RATES.items()}
    return {name: Parameter(meaning, 0.0, -np.inf) for name, meaning in meanings.items()}


def _simulated(tables: Tables) -> dict[str, Stratum]:
    """The columns that `hivjax simulate` prints, each at the start of its year."""
    first = int(np.ceil(tables.start))
    years = range(first, first + 13)
    last, prevalence = years[-1], Stratum("both", 15, 49, 0.0)
    return {
        **{f"prevalence_{year}": prevalence._replace(date=year) for year in years},
        **{
            f"prevalence_{each.key}_{last}": prevalence._replace(date=last, population=each.code)
            for each in tables.populations
        },
        f"incidence_{last}": prevalence._replace(date=last, measure="incidence"),
        **{f"{name}_{last}": Stratum("both", 0, None, last, name) for name in ("first_line", "second_line")},
    }


@lru_cache(maxsize=4)  # a study prepares its model several times
def _read(sources: tuple[tuple[str, Source], ...]) -> Tables:
    return read_tables(dict(sources) or {name: text.read(path) for name, path in INPUT_TABLES.items()})


class Optima(Model):
    about = About(
        tune=True,
        counts=tuple(COUNTS),
        inputs=INPUT_TABLES,
        programmes=BUNDLED_PROGRAMMES,
        # Infectiousness on ART replaces that of the CD4 stage; or multiplies it, as in Optima's code of 2014.
        variants=("standard", "art-by-stage"),
        derived={f"{name}_multiplier": f"multiplier of {what}" for name, what in _RATES.items()},
        highlights=("log_force", "log_testing", "log_treatment", "log_second_line"),
        citation="Kerr et al. (2014), supplement to "
        "'Optimization by Bayesian adaptive locally linear stochastic descent'",
        caveats=(
            "the balancing of acts between partners, the births, and the CD4 stages on ART are reconstructed, since "
            "the paper's equations leave them out",
            "it is assumed that everyone infected is undiagnosed at the start, and that ART changes mortality only "
            "below CD4 200",
        ),
        default_study="swaziland",
    )

    def __init__(self, given: Given | None = None) -> None:
        super().__init__(given)
        if self.given.art is not None:
            raise InputError(
                "The optima model takes no ART file. Give the numbers on ART as `on_art` rows of the prevalence file."
            )
        tables = self.tables = _read(tuple(self.given.tables.items()))
        self.about = self.about._replace(
            first_date=tables.start, populations=tables.codes, simulated=_simulated(tables)
        )
        self.parameters = parameters_of(tables)
        self.epidemic = Epidemic(tables, self.given.variant == "art-by-stage", self.given.refinement)
        self.policies = ServicePolicies(self.epidemic)

    def run(self, values: Values, dates: Float[np.ndarray, " date"], wanted: Sequence[Stratum]) -> Simulation:
        return Simulation(self.in_blocks(wanted, lambda p: counted(self.epidemic, p, dates, wanted))(values))

    def cannot_give(self, stratum: Stratum) -> str | None:
        tables, population = self.tables, stratum.population
        if stratum.date < tables.start:
            return f"the model starts in {tables.start:g}"
        shares = members(tables, stratum)
        if population and not shares.any():
            return f"the model has no subpopulation '{population}' (it has {', '.join(tables.codes)})"
        if not shares.any() or ((shares > 0) & (shares < 1)).any():
            return "the model's populations do not divide at these ages, or by this sex"
        return None

    def default_terms(self) -> list[Term]:
        return usual_terms(*_FURTHER_SOURCES)

    def derived(self, values: Values) -> dict[str, Float[Array, ""]]:
        return OrderedDict((f"{name}_multiplier", jnp.exp(values[f"log_{name}"])) for name in _RATES)

    def funding(self, programmes: Source, on_levers: Callable[[], Outcomes], gradient_block: int) -> Outcomes:
        """The outcomes that the money in a programmes file buys.

        Programmes act on the tables, population by population, unless one of them names what is only a lever.
        """
        named, levers = acted_on(programmes), self.policies.levers
        if not named & (levers.keys() - QUANTITIES.keys()):
            return OptimaOutcomes(self, self.epidemic, read_programmes(programmes, self.tables), gradient_block)
        outcomes = on_levers()
        for name in sorted(named & QUANTITIES.keys()):
            note = f"{name} is read as the lever, like the other programmes': the {levers[name].meaning}"
            outcomes.notes = [note, *outcomes.notes]
        return outcomes
