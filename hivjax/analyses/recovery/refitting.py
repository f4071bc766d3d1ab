"""One run of a recovery: a light fit to made-up data, with no report, and its scores."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

import imisjax
from hivjax.analyses.recovery.made_up import Case, with_figures
from hivjax.analyses.recovery.quantities import LOG_LIKELIHOOD, Figures, Solver, by_element
from hivjax.analyses.recovery.scores import Score, scores_of
from hivjax.calibration.fitting import coordinates_of
from hivjax.priors.prior import shapes
from hivjax.priors.sites import whole, with_fixed_values
from hivjax.results import layout
from hivjax.studies.study import Study

REFITTED, REWEIGHTED, UNFINISHED = "refitted", "reweighted", "unfinished"
_DRAWS = 1000  # of a run's posterior, from which its scores are worked out


class Run(NamedTuple):
    scores: Float[np.ndarray, "quantity score"]
    method: str
    problem: str = ""  # why it did not converge, or did not finish


def truth_of(case: Case, names: Sequence[str]) -> np.ndarray:
    return np.array([case.truth.get(name, np.nan) for name in names])


def without_draws(case: Case, names: Sequence[str], method: str, problem: str) -> Run:
    return Run(np.array([Score(x) for x in truth_of(case, names)]), method, problem)


class Refitter:
    """Fits one study to one data set after another, with what it has compiled."""

    def __init__(self, study: Study, figures: Figures, names: Sequence[str], solver: Solver | None = None) -> None:
        self._study, self._names, self._solver = study, names, solver or Solver(study, figures)
        self._coordinates = coordinates_of(study)

    def __call__(self, number: int, case: Case, options: Mapping[str, Any]) -> Run:
        """The run of that number. `options` are the sampler's, with the seed of the whole recovery."""
        rng, study = np.random.default_rng([options["seed"], 2, number]), with_figures(self._study, case.figures)
        with warnings.catch_warnings(), jax.enable_x64(True), np.errstate(all="ignore"):
            warnings.simplefilter("ignore", imisjax.ConvergenceWarning)  # the recovery counts these
            try:
                seeded = {**options, "seed": int(rng.integers(2**31))}
                sampled = imisjax.sample(study.numpyro_model, coordinates=self._coordinates, **seeded)
            except imisjax.ModelError as error:
                return without_draws(case, self._names, REFITTED, str(error))
            problem = "; ".join(layout.relabelled(imisjax.summary(sampled)["problems"], study.priors))
            if "posterior" not in sampled:
                return without_draws(case, self._names, REFITTED, problem)

            # The copies of a draw lie side by side, so thinning leaves draws that are all but independent.
            thinned = slice(None, None, max(sampled["posterior"].sizes["draw"] // _DRAWS, 1))
            draws = {
                name: whole(shapes(study.priors)[name], study.priors, sampled["posterior"][name].to_numpy()[0, thinned])
                for name in self._solver.sampled
            }
            expected, outputs = self._solver(draws)
            draws = study.likelihood.draw_integrated(rng, expected, with_fixed_values(study.priors, draws)) | draws
            found = outputs | by_element(study, draws)
            found[LOG_LIKELIHOOD.name] = sampled["sample_stats"]["total_log_likelihood"].to_numpy()[0, thinned]
            return Run(scores_of(self._names, truth_of(case, self._names), found, None, rng), REFITTED, problem)
