"""Run a model at given parameters, with no fitting."""

import math
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from hivjax.errors import InputError
from hivjax.inputs.reading import text
from hivjax.models import calls
from hivjax.models.accuracy import accurately
from hivjax.models.base import Model
from hivjax.models.counting import Simulation
from hivjax.models.user.loading import is_own
from hivjax.priors.parameter import Parameter
from hivjax.priors.parameter_sets import as_long_as_given, read_parameters
from hivjax.priors.prior import shapes
from hivjax.studies import outputs
from hivjax.studies.assembly import load_study
from hivjax.studies.outputs import each_measure
from hivjax.studies.recipe import bundled_model
from hivjax.studies.study import Study
from hivjax.surveillance import Stratum, widest
from imisjax.toolkit import Batched


def simulation_table(
    model_name: str,
    variant: str | None,
    parameters: str | Path | None,
    study_name: str | Path | None = None,
    region: str | None = None,
) -> dict[str, np.ndarray]:
    """The columns of a simulation: parameters, log-likelihood of the study's data, derived quantities and prevalence.

    The study is the model's bundled one, unless another is named: its own model is then used.
    """
    if is_own(model_name):
        raise InputError(f"To simulate {model_name}, give a study that names it: hivjax simulate STUDY.toml")
    study = load_study(
        study_name or bundled_model(model_name, "--model").about.default_study, variant=variant, region=region
    )
    own, shape_of = study.model.parameters, shapes(study.priors) | calls.shapes(study.model)
    # The likelihood's own parameters may be given too. It is left out unless they are, or are fixed.
    named = dict.fromkeys(name for term in study.likelihood.terms for _, name, _ in term.named if name not in own)
    first = {name: study.priors[shape_of[name].elements[0]] for name in named}
    others = {
        name: Parameter("", 0, *prior.limits)
        for name, prior in first.items()
        if not (prior.integrated or prior.is_fixed)
    }
    if parameters is None:
        values = {name: np.full((1, *shape_of[name].sizes), float(x.default)) for name, x in own.items()}
    else:
        source = text.read(parameters)
        for name, most in study.model.about.open_ended.items():
            shape_of[name] = as_long_as_given(source, shape_of[name], most)
        values = read_parameters(source, {**own, **others}, shape_of, optional=[*others, *study.model.about.optional])
    # Refined, because any parameters may be given, explosive ones too, and speed is of no concern.
    model = calls.refined(calls.prepared(study.model, ranges={name: (x.min(), x.max()) for name, x in values.items()}))
    is_settled, columns = others.keys() <= values.keys(), _columns(study)

    strata = [*columns.values(), *(study.strata if is_settled or not columns else [])]  # it cannot be run for nothing
    are_few = len(next(iter(values.values()))) <= 240  # then optimising the program would take longer than it saves

    def solve(model: Model) -> tuple:
        def simulate(draw: dict) -> tuple:
            found, possible = calls.simulate(model, draw, strata)
            of_data = Simulation(found[len(columns) :], possible)
            fit = {"log_likelihood": study.log_likelihood(of_data, draw)} if is_settled else {}
            return fit, model.derived(draw), found

        # Never a smaller block: XLA aborts on the solver's loop when a small model has only a draw or two in it.
        return Batched(simulate, blocks=(24, 1), quickly=are_few)(values)

    fit, derived, found = accurately(model, solve, lambda solved: each_measure(solved[2], strata))
    given = {
        each: x.reshape(len(x), -1)[:, i]
        for name, x in values.items()
        for i, each in enumerate(shape_of[name].elements)
    }
    return {**given, **fit, **derived, **dict(zip(columns, found.T[: len(columns)], strict=True))}


def _columns(study: Study) -> Mapping[str, Stratum]:
    """The columns that the model asks for.

    A user's model that asks for none that it can give has each of its measures, for all its people, in each year of
    the data.
    """
    model, about = study.model, study.model.about
    if not about.untested:
        return about.simulated
    if asked := {name: x for name, x in about.simulated.items() if not calls.cannot_predict(model, x)}:
        return asked
    years = sorted({math.floor(stratum.date) for stratum in study.strata})
    figures = outputs.yearly_figures(model, widest(outputs.groups_given(model, years[-1])), years)
    return {outputs.column_name(name, stratum): stratum for name, stratum in figures}
