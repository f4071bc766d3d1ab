"""From the sampler's draws to what an epidemiologist reads: γ, derived quantities, trends and predictions."""

from collections.abc import Collection
from typing import Any, NamedTuple

import jax
import numpy as np
import xarray as xr

from hivjax.calibration.model_faults import faults_in_posterior
from hivjax.calibration.trends import Trends, observed_groups
from hivjax.models.accuracy import STIFF
from hivjax.policy.economics import Estimate
from hivjax.priors.prior import fixed_values, shapes
from hivjax.priors.sites import with_fixed_values
from hivjax.results import findings
from hivjax.results.layout import PER_DRAW, Groups, by_element, groups_of, labelled, numbered, of_draws
from hivjax.studies.study import EXPECTED, Study
from imisjax.toolkit import Batched

_TREND_DRAWS = 1000


class _Predicted(NamedTuple):
    """What follows from a posterior's draws."""

    groups: Groups
    refined_log_likelihood: np.ndarray  # of the first draws, with shorter steps
    faults: list[str]  # of the model, such as people below zero
    missed_inputs: list[str]


class Analysis:
    """The analysis of a sampler's draws for one study.

    It holds the compiled model, since a fit is analysed twice: after IMIS, and again after NUTS.
    """

    def __init__(self, study: Study, seed: int) -> None:
        self.study, self.seed, self._trends = study, seed, Trends(study, with_estimates=True)
        self._derived = Batched(lambda values: study.model.derived(fixed_values(study.priors) | values), costly=True)
        self._input_faults = study.model.input_problems()
        self._last: tuple[xr.Dataset, _Predicted] | None = None

    def __call__(self, sampled: xr.DataTree) -> tuple[Groups, dict[str, Any]]:
        """The result's groups; and its `problems`, `faults`, `warnings`, `in_verdict`, and the rest of its summary.

        A problem is the solver's. A fault is in the model or its inputs, so that no further sampling can mend it.
        """
        study, groups = self.study, labelled(groups_of(sampled), self.study.priors)
        free = [name for name in shapes(study.priors) if name in groups["prior"]]
        groups |= {"prior": groups["prior"][free], **observed_groups(study)}
        found: dict[str, Any] = {"problems": [], "misfits": [], "in_verdict": [], "faults": [*self._input_faults]}
        found |= dict.fromkeys(("solver_error", "predictive_checks", "trend_checks"))
        if "posterior" in groups:
            posterior = groups["posterior"][[*free, EXPECTED]]
            if self._last is None or not self._last[0].equals(posterior):  # NUTS's check leaves the draws as they were
                self._last = posterior, self._predicted(posterior)
            predicted = self._last[1]
            groups |= predicted.groups
            found["faults"] += predicted.faults
            self._add_integrated_priors(groups)

            coarse = groups["sample_stats"]["total_log_likelihood"].to_numpy()[0, :_TREND_DRAWS]
            found["solver_error"], problems = findings.solver_error(predicted.refined_log_likelihood - coarse)
            found["problems"] = [f"{x}. {STIFF}" if study.model.about.untested else x for x in problems]
            last = max(point.stratum.date for point in (*study.observations, *study.comparison))
            missed = findings.missed_art_target(study.art, groups["trends"].sel(date=slice(None, last + 0.5)))
            missed += predicted.missed_inputs
            found["predictive_checks"], outside = findings.predictive_checks(groups)
            dispersed = [x for x in study.likelihood.terms if any(key == "dispersion" for key, *_ in x.named)]
            sources = {row.source for term in dispersed for row in term.rows}
            found["trend_checks"], drifting = findings.trend_checks(groups, sources)
            found["misfits"] = missed + outside + drifting
            found["in_verdict"] = ["The model misses the ART target."] if missed else []
        found["warnings"] = list(found["misfits"])
        if not study.likelihood.is_normalised:
            found["warnings"].append(
                "this variant counts antenatal misfit twice, as the authors' program did, so its evidence and "
                "predictive checks cannot be compared with those of a normalised likelihood"
            )
        return {name: numbered(group) for name, group in groups.items()}, found

    def _predicted(self, posterior: xr.Dataset) -> _Predicted:
        likelihood, rng = self.study.likelihood, np.random.default_rng([self.seed, 4000])
        free = {str(name): x.to_numpy()[0] for name, x in posterior.items()}
        expected = free.pop(EXPECTED)[:, : len(likelihood.rows)]  # any further rows are those held back
        draws = with_fixed_values(self.study.priors, free)
        drawn = likelihood.draw_integrated(rng, expected, draws)
        integrated = {name: x for name, x in drawn.items() if name not in draws}
        draws |= integrated
        groups, refined, _ = self._trends(rng, {name: x[:_TREND_DRAWS] for name, x in draws.items()})

        groups["posterior"] = posterior[list(free)].assign(of_draws(**{**integrated, **self._derived(free)}))
        fitted = likelihood.fitted(expected, draws)
        replicates, log_densities = likelihood.replicate(rng, fitted, draws)
        by_group = {"fitted": fitted, "posterior_predictive": replicates, "log_likelihood": log_densities}
        groups |= {name: xr.Dataset(of_draws("observation", value=x)) for name, x in by_group.items()}
        return _Predicted(groups, refined, faults_in_posterior(self.study, free), self.study.model.misfits(draws))

    def _add_integrated_priors(self, groups: Groups) -> None:
        """Add prior draws and log prior densities for the parameters that were integrated out.

        The sampler never saw them.
        """
        for index, (name, prior) in enumerate(self.study.priors.items()):
            if prior.integrated and not prior.is_fixed:
                law, size = prior.distribution(), (1, groups["prior"].sizes["draw"])
                groups["prior"][name] = PER_DRAW, np.asarray(law.sample(jax.random.key(index), size))
                groups["log_prior"][name] = PER_DRAW, np.asarray(law.log_prob(groups["posterior"][name].to_numpy()))


def parameter_table(posterior: xr.Dataset, fixed: Collection[str]) -> dict[str, dict[str, float]]:
    """Mean, sd and the central 95% interval of each free element and derived quantity."""
    table = {}
    for name, draws in by_element(posterior, fixed).items():
        mean, lower, upper = Estimate.of(draws.to_numpy())
        table[str(name)] = {"mean": mean, "sd": float(draws.std(ddof=1)), "lower": lower, "upper": upper}
    return table
