"""Run a model at given parameters, with no fitting."""

from pathlib import Path

import jax
import numpy as np

from hivjax.inputs import text
from hivjax.inputs.parameters import read_parameters
from hivjax.inputs.study import checked_variant
from hivjax.models import MODELS
from hivjax.models.protocol import Simulation, Stratum
from hivjax.study import DEFAULT_STUDY, load_study
from imisjax.parallel import Batched

_YEARS = range(1990, 2011)


def simulation_table(model_name: str, variant: str | None, parameters: str | Path | None) -> dict[str, np.ndarray]:
    """By column: the parameters, the log-likelihood of the bundled data, derived quantities and prevalence."""
    variant = checked_variant(model_name, variant, "--model", "--variant")
    kind, study = MODELS[model_name], load_study(DEFAULT_STUDY, variant=variant)
    if parameters is None:
        values = {name: np.array([parameter.default]) for name, parameter in kind.parameters.items()}
    else:
        values = read_parameters(text.read(parameters), kind.parameters)
    # Refined, because any parameters may be given, explosive ones too, and speed is of no concern.
    model = kind(variant, study.art, {name: (x.min(), x.max()) for name, x in values.items()}).refined()
    columns = {
        f"prevalence_{sex}_{year}": Stratum(sex, 15, 49, year + 0.5) for sex in ("male", "female") for year in _YEARS
    }

    def simulate(draw: dict) -> tuple:
        prevalence, possible = model.simulate(draw, [*columns.values(), *study.strata])
        log_likelihood = study.log_likelihood(Simulation(prevalence[len(columns) :], possible))
        return log_likelihood, model.derived(draw), prevalence[: len(columns)]

    with jax.enable_x64(True):
        log_likelihood, derived, prevalence = Batched(simulate, blocks=(24, 1))(values)
    return {
        **values,
        "log_likelihood": log_likelihood,
        **derived,
        **dict(zip(columns, prevalence.T, strict=True)),
    }
