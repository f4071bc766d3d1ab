"""The model as the rest of hivjax sees it. `Optima` has Swaziland's tables; `with_inputs` gives it others."""

from collections import OrderedDict
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hivjax.bundled import bundled
from hivjax.errors import InputError
from hivjax.inputs import text
from hivjax.inputs.text import Source
from hivjax.models.blocks import per_draw
from hivjax.models.optima.epidemic import Epidemic
from hivjax.models.optima.measures import measured, why_not
from hivjax.models.optima.policies import ServicePolicies
from hivjax.models.optima.tables import PARTNERSHIPS, Tables, read_tables
from hivjax.models.protocol import Model, Programme, Simulation
from hivjax.priors.parameter import Parameter, Ranges, Values
from hivjax.surveillance import FURTHER_MEASURES, Stratum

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
_SWAZILAND = read_tables({name: text.read(path) for name, path in INPUT_TABLES.items()})


def parameters_of(tables: Tables) -> dict[str, Parameter]:
    """Each shifts an input on the log or logit scale, so that all zeros give the unfitted model."""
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
    """At the start of each year."""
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


def _attributes(tables: Tables) -> dict[str, Any]:
    found = {"tables": tables, "parameters": parameters_of(tables), "simulated": _simulated(tables)}
    return found | {"populations": tables.codes, "first_date": tables.start}


class Optima(Model):
    tables: ClassVar[Tables] = _SWAZILAND
    parameters = parameters_of(_SWAZILAND)
    simulated = _simulated(_SWAZILAND)
    populations = _SWAZILAND.codes
    first_date = _SWAZILAND.start

    input_tables = INPUT_TABLES
    further_measures = tuple(FURTHER_MEASURES)
    # Infectiousness on ART replaces that of the CD4 stage; or multiplies it, as Optima's code of 2014 has it.
    variants = ("standard", "art-by-stage")
    derived_meanings = {f"{name}_multiplier": f"multiplier of {what}" for name, what in _RATES.items()}
    highlights = ("log_force", "log_testing", "log_treatment", "log_second_line")
    citation = "Kerr et al. (2014), supplement to 'Optimization by Bayesian adaptive locally linear stochastic descent'"
    caveats = (
        "the balancing of acts between partners, the births, and the CD4 stages on ART are reconstructed, since the "
        "paper's equations leave them out",
        "it is assumed that everyone infected is undiagnosed at the start, and that ART changes mortality only "
        "below CD4 200",
    )
    default_study = "swaziland"

    def __init__(self, variant: str, art: Programme | None, ranges: Ranges, refinement: int = 1) -> None:
        if art is not None:
            raise InputError(
                "The optima model takes no ART file. Give the numbers on ART as `on_art` rows of the prevalence file."
            )
        super().__init__(variant, art, ranges, refinement)
        self.epidemic = Epidemic(self.tables, variant == "art-by-stage", refinement)
        self.policies = ServicePolicies(self.epidemic)

    @classmethod
    def with_inputs(cls, sources: Mapping[str, Source]) -> "type[Optima]":
        return type(cls.__name__, (cls,), _attributes(read_tables(sources)))

    @classmethod
    def cannot_predict(cls, stratum: Stratum) -> str | None:
        return why_not(cls.tables, stratum)

    def simulate(self, values: Values, strata: Sequence[Stratum]) -> Simulation:
        strata = tuple(strata)
        simulator = self._simulators.setdefault(strata, per_draw(lambda p: measured(self.epidemic, p, strata)))
        return Simulation(simulator({name: values[name] for name in self.parameters}), possible=jnp.array(True))

    def derived(self, values: Values) -> dict[str, Float[Array, ""]]:
        return OrderedDict((f"{name}_multiplier", jnp.exp(values[f"log_{name}"])) for name in _RATES)

    def indicators(self, values: Values, strata: Sequence[Stratum]) -> dict[str, Float[Array, " stratum"]]:
        others = [each if each.measure == "antenatal" else each._replace(measure="prevalence") for each in strata]
        others += [each._replace(measure="incidence") for each in strata]
        found = self.simulate(values, [*strata, *others]).prevalence.reshape(3, -1)
        return dict(zip(("measured", "prevalence", "incidence"), found, strict=True))
