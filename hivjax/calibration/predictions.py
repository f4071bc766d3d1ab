"""From the sampler's draws to what an epidemiologist reads: γ, derived quantities, trends and predictions."""

from typing import Any

import numpy as np
import xarray as xr
from scipy import stats

from hivjax.calibration import findings
from hivjax.calibration.study import Study
from hivjax.calibration.trends import PER_DRAW, Trends, observed_groups
from hivjax.likelihood.covariance import Covariance
from hivjax.likelihood.normal import Data, draw_anc_bias
from hivjax.models.compartmental import CompartmentalModel
from hivjax.priors.prior import ANC_BIAS, Prior, fixed_values
from hivjax.surveillance import linked, unlinked
from imisjax.parallel import Batched

_TREND_DRAWS = 1000
_PER_OBSERVATION = (*PER_DRAW, "observation")


class Analysis:
    """Holds the compiled model, since a fit is analysed twice: after IMIS, and again after NUTS."""

    def __init__(self, study: Study, seed: int) -> None:
        self.study, self.seed, self.data = study, seed, Data.of(study.observations)
        self._fixed, self._trends = fixed_values(study.priors), Trends(study)
        self._derived = Batched(lambda values: study.model.derived(self._fixed | values))
        self._last: tuple[xr.Dataset, Any] | None = None

    def __call__(self, sampled: xr.DataTree) -> tuple[xr.DataTree, dict[str, Any]]:
        """The full result; and its `problems`, `warnings`, `in_verdict`, `solver_error` and `predictive_checks`."""
        rng = np.random.default_rng([self.seed, 4000])
        groups = {name: group.to_dataset() for name, group in sampled.children.items()}
        free = [name for name in self.study.priors if name in groups["prior"]]
        groups["prior"] = groups["prior"][free]
        groups |= observed_groups(self.study)
        found = {"problems": [], "warnings": [], "in_verdict": [], "solver_error": None, "predictive_checks": None}
        if "posterior" in groups:
            expected = linked(groups["posterior"]["prevalence"].to_numpy()[0], self.data.is_count)
            values = {name: groups["posterior"][name].to_numpy()[0] for name in free}
            extra, (curves, refined) = self._simulated(groups["posterior"][free], values)
            prior, errors = self.study.priors.get(ANC_BIAS), self.data.anc_covariance(self._fixed | values)
            difference = (self.data.logit_prevalence - expected)[:, self.data.is_anc]
            bias = np.zeros(1) if prior is None else draw_anc_bias(rng, difference, errors, prior)
            if prior is not None and prior.family != "fixed":
                extra = {ANC_BIAS: bias, **extra}
                self._add_bias_prior(groups, prior, bias, rng)
            groups["posterior"] = groups["posterior"][free].assign({n: (PER_DRAW, x[None]) for n, x in extra.items()})
            groups |= curves | self._predictions(expected + bias[:, None] * self.data.is_anc, errors, rng)

            coarse = groups["sample_stats"]["total_log_likelihood"].to_numpy()[0, :_TREND_DRAWS]
            found["solver_error"], found["problems"] = findings.solver_error(refined["log_likelihood"] - coarse)
            if isinstance(self.study.model, CompartmentalModel):
                found["problems"] = [f"{problem}. Raise the model's steps_per_year" for problem in found["problems"]]
            found["predictive_checks"], misfits = findings.predictive_checks(groups)
            last = max(point.stratum.date for point in self.study.observations + self.study.comparison)
            missed = findings.missed_art_target(self.study.art, groups["trends"].sel(date=slice(None, last + 0.5)))
            found["warnings"], found["misfits"] = missed + misfits, missed + misfits
            found["in_verdict"] = ["The model misses the ART target."] * len(missed)
        if not self.study.is_normalised:
            found["warnings"].append(
                "this variant counts antenatal misfit twice, as the authors' program did, so its evidence and "
                "predictive checks cannot be compared with those of a normalised likelihood"
            )
        return xr.DataTree.from_dict({name: _numbered(group) for name, group in groups.items()}), found

    def _simulated(self, posterior: xr.Dataset, values: dict[str, np.ndarray]) -> Any:
        """Derived quantities and trends. NUTS's check leaves the draws as they were, so they are not made twice."""
        if self._last is None or not self._last[0].equals(posterior):
            first = {name: x[:_TREND_DRAWS] for name, x in values.items()}
            self._last = posterior, (self._derived(values), self._trends(first))
        return self._last[1]

    def _add_bias_prior(
        self, groups: dict[str, xr.Dataset], prior: Prior, bias: np.ndarray, rng: np.random.Generator
    ) -> None:
        low, high = prior.support
        centre, sd = prior.settings.get("mean", 0.0), prior.settings.get("sd", 1.0)
        law = (
            stats.uniform(low, high - low)
            if prior.family == "uniform"
            else stats.truncnorm((low - centre) / sd, (high - centre) / sd, centre, sd)
        )
        groups["prior"][ANC_BIAS] = (PER_DRAW, law.rvs((1, groups["prior"].sizes["draw"]), rng))
        groups["log_prior"][ANC_BIAS] = (PER_DRAW, law.logpdf(bias)[None])  # pyright: ignore[reportAttributeAccessIssue]

    def _predictions(self, fitted: np.ndarray, errors: Covariance, rng: np.random.Generator) -> dict[str, xr.Dataset]:
        """Given γ and the site effects, which are drawn here, the observations are independent."""
        observed, anc = self.data.logit_prevalence, self.data.is_anc
        mean, variance = errors.site_effects((observed - fitted)[:, anc])
        expected, sd = fitted.copy(), np.broadcast_to(self.data.logit_se, fitted.shape).copy()
        noise = rng.standard_normal(expected.shape)
        expected[:, anc] += errors.at_observations(rng.normal(mean, np.sqrt(variance)))
        sd[:, anc] = np.sqrt(errors.variance)
        by_group = {
            "fitted": unlinked(fitted, self.data.is_count),
            "posterior_predictive": unlinked(expected + sd * noise, self.data.is_count),
            "log_likelihood": stats.norm.logpdf(observed, expected, sd),
        }
        return {group: xr.Dataset({"prevalence": (_PER_OBSERVATION, x[None])}) for group, x in by_group.items()}


def _numbered(group: xr.Dataset) -> xr.Dataset:
    return group.assign_coords({name: np.arange(group.sizes[name]) for name in _PER_OBSERVATION if name in group.dims})


def parameter_table(posterior: xr.Dataset) -> dict[str, dict[str, float]]:
    """Mean, sd and the central 95% interval of each parameter and derived quantity."""
    table = {}
    for name, draws in posterior.items():
        lower, upper = np.quantile(draws, [0.025, 0.975])
        table[str(name)] = {
            "mean": float(draws.mean()),
            "sd": float(draws.std(ddof=1)),
            "lower": lower,
            "upper": upper,
        }
    return table
