"""From the sampler's draws to what an epidemiologist reads: γ, R0, trends, predictions, and two checks."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from scipy import special, stats

from hivjax.covariance import Covariance
from hivjax.likelihood import Data, draw_anc_bias
from hivjax.models.protocol import SEXES, Simulation, Stratum
from hivjax.priors import ANC_BIAS, Prior, fixed_values
from hivjax.study import Study
from imisjax.parallel import Batched

_TREND_DRAWS = 1000
_LARGEST_SOLVER_ERROR = 0.1  # in the log-likelihood, as a root mean square over the posterior
_LARGEST_ART_MISS = 0.05  # as a share of the highest target
_PER_DRAW, _PER_OBSERVATION = ("chain", "draw"), ("chain", "draw", "observation")


class Analysis:
    """Holds the compiled model, since a fit is analysed twice: after IMIS, and again after NUTS."""

    def __init__(self, study: Study, seed: int) -> None:
        self.study, self.seed, self.data = study, seed, Data.of(study.observations)
        fixed, refined = fixed_values(study.priors), study.model.refined()
        dates = [stratum.date for stratum in study.strata]
        last = max(dates + ([] if study.art is None else [min(study.art.dates[-1], max(dates) + 2)]))
        self.dates = np.arange(np.floor(min(min(dates), 1990)) - 2, last + 0.25, 0.5)
        curves = [Stratum(sex, 15, 49, float(date)) for sex in SEXES for date in self.dates]

        def indicators(values: dict) -> tuple[dict, jax.Array]:
            found = refined.indicators(fixed | values, [*study.strata, *curves])
            simulation = Simulation(found["prevalence"][: len(dates)], jnp.array(True))
            log_likelihood = study.log_likelihood(simulation, values)
            return {name: x[len(dates) :].reshape(len(SEXES), -1) for name, x in found.items()}, log_likelihood

        self._indicators = Batched(indicators)
        self._derived = Batched(lambda values: study.model.derived(fixed | values))

    def __call__(self, sampled: xr.DataTree) -> tuple[xr.DataTree, dict[str, Any]]:
        """The full result; and its `problems`, `warnings` and `solver_error`."""
        rng = np.random.default_rng([self.seed, 4000])
        groups = {name: group.to_dataset() for name, group in sampled.children.items()}
        free = [name for name in self.study.priors if name in groups["prior"]]
        groups["prior"] = groups["prior"][free]
        groups |= self._observed()
        findings: dict[str, Any] = {"problems": [], "warnings": [], "solver_error": None}
        if "posterior" in groups:
            expected = special.logit(groups["posterior"]["prevalence"].to_numpy()[0])
            values = {name: groups["posterior"][name].to_numpy()[0] for name in free}
            prior, extra = self.study.priors.get(ANC_BIAS), self._derived(values)
            errors = self.data.anc_covariance(fixed_values(self.study.priors) | values)
            difference = (self.data.logit_prevalence - expected)[:, self.data.is_anc]
            bias = np.zeros(1) if prior is None else draw_anc_bias(rng, difference, errors, prior)
            if prior is not None and prior.family != "fixed":
                extra = {ANC_BIAS: bias, **extra}
                self._add_bias_prior(groups, prior, bias, rng)
            groups["posterior"] = groups["posterior"][free].assign(
                {name: (_PER_DRAW, x[None]) for name, x in extra.items()}
            )
            groups |= self._predictions(expected + bias[:, None] * self.data.is_anc, errors, rng)

            trends, log_likelihood = self._indicators({name: x[:_TREND_DRAWS] for name, x in values.items()})
            variables = {name: ((*_PER_DRAW, "sex", "date"), x[None]) for name, x in trends.items()}
            groups["trends"] = xr.Dataset(variables, {"sex": list(SEXES), "date": self.dates})
            coarse = groups["sample_stats"]["total_log_likelihood"].to_numpy()[0, :_TREND_DRAWS]
            findings |= _solver_findings(log_likelihood - coarse) | {"warnings": self._art_warnings(groups["trends"])}
        if not self.study.is_normalised:
            findings["warnings"].append(
                "this variant counts antenatal misfit twice, as the authors' program did, so its evidence and "
                "predictive checks cannot be compared with those of a normalised likelihood"
            )
        return xr.DataTree.from_dict({name: _numbered(group) for name, group in groups.items()}), findings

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
        groups["prior"][ANC_BIAS] = (_PER_DRAW, law.rvs((1, groups["prior"].sizes["draw"]), rng))
        groups["log_prior"][ANC_BIAS] = (_PER_DRAW, law.logpdf(bias)[None])  # pyright: ignore[reportAttributeAccessIssue]

    def _observed(self) -> dict[str, xr.Dataset]:
        observations = self.study.observations
        columns = {"source": [each.source for each in observations], "logit_se": self.data.logit_se}
        columns |= {field: [getattr(each.stratum, field) for each in observations] for field in Stratum._fields}
        constant = xr.Dataset({name: ("observation", column) for name, column in columns.items()})
        if (art := self.study.art) is not None:
            constant["art_target"] = xr.DataArray(art.fractions, coords={"art_date": art.dates})
        observed = xr.Dataset({"prevalence": ("observation", [each.prevalence for each in observations])})
        return {"observed_data": observed, "constant_data": constant}

    def _predictions(self, fitted: np.ndarray, errors: Covariance, rng: np.random.Generator) -> dict[str, xr.Dataset]:
        """Given γ and the site effects, which are drawn here, the observations are independent."""
        observed, anc = self.data.logit_prevalence, self.data.is_anc
        mean, variance = errors.site_effects((observed - fitted)[:, anc])
        expected, sd = fitted.copy(), np.broadcast_to(self.data.logit_se, fitted.shape).copy()
        noise = rng.standard_normal(expected.shape)
        expected[:, anc] += errors.at_observations(rng.normal(mean, np.sqrt(variance)))
        sd[:, anc] = np.sqrt(errors.variance)
        by_group = {
            "fitted": special.expit(fitted),
            "posterior_predictive": special.expit(expected + sd * noise),
            "log_likelihood": stats.norm.logpdf(observed, expected, sd),
        }
        return {group: xr.Dataset({"prevalence": (_PER_OBSERVATION, x[None])}) for group, x in by_group.items()}

    def _art_warnings(self, trends: xr.Dataset) -> list[str]:
        if (art := self.study.art) is None:
            return []
        reached = trends["fraction_on_art"].sel(sex="both").mean(_PER_DRAW).to_numpy()
        target = np.interp(self.dates, art.dates, art.fractions)
        worst = np.abs(reached - target).argmax()
        if abs(reached[worst] - target[worst]) <= _LARGEST_ART_MISS * target.max():
            return []
        return [
            f"the model misses the ART target: at {self.dates[worst]:g} it treats {reached[worst]:.2%} of adults, "
            f"against {target[worst]:.2%} in the data"
        ]


def _solver_findings(errors: np.ndarray) -> dict[str, Any]:
    error = float(np.sqrt(np.mean(errors**2)))
    problem = (
        f"the solver's steps are too long for these parameters: steps a quarter as long change the "
        f"log-likelihood by {error:.2g}"
    )
    return {"solver_error": error, "problems": [] if error <= _LARGEST_SOLVER_ERROR else [problem]}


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
