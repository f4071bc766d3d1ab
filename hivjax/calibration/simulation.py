"""Run a model at given parameters, with no fitting."""

from pathlib import Path

import jax
import numpy as np

from hivjax.calibration.recipe import bundled_model
from hivjax.calibration.study import load_study
from hivjax.errors import InputError
from hivjax.inputs import text
from hivjax.models.compartmental.loading import is_own
from hivjax.models.protocol import Simulation
from hivjax.priors.parameter_sets import read_parameters
from hivjax.priors.prior import ANC_BIAS
from imisjax.parallel import Batched


def simulation_table(
    model_name: str, variant: str | None, parameters: str | Path | None, study_name: str | Path | None = None
) -> dict[str, np.ndarray]:
    """By column: the parameters, the log-likelihood of the study's data, derived quantities and prevalence.

    The study is the model's bundled one, unless another is named: its own model is then used.
    """
    if is_own(model_name):
        raise InputError(f"To simulate {model_name}, give a study that names it: hivjax simulate STUDY.toml")
    study = load_study(study_name or bundled_model(model_name, "--model").default_study, variant=variant)
    kind = type(study.model)
    if parameters is None:
        values = {name: np.array([parameter.default]) for name, parameter in kind.parameters.items()}
    else:
        values = read_parameters(text.read(parameters), kind.parameters)
    # Refined, because any parameters may be given, explosive ones too, and speed is of no concern.
    model = study.model_for({name: (x.min(), x.max()) for name, x in values.items()}).refined()
    # A likelihood that has unknown variances of its own is not settled by the model's parameters.
    is_settled = all(name in (*values, ANC_BIAS) or prior.family == "fixed" for name, prior in study.priors.items())
    count = len(kind.simulated)

    def simulate(draw: dict) -> tuple:
        prevalence, possible = model.simulate(draw, [*kind.simulated.values(), *study.strata * is_settled])
        fit = {"log_likelihood": study.log_likelihood(Simulation(prevalence[count:], possible))} if is_settled else {}
        return fit, model.derived(draw), prevalence[:count]

    with jax.enable_x64(True):
        fit, derived, prevalence = Batched(simulate, blocks=(min(24, len(values[next(iter(values))])), 1))(values)
    return {**values, **fit, **derived, **dict(zip(kind.simulated, prevalence.T, strict=True))}
