"""Normal errors on the scale of a link: the likelihood of Eaton & Hallett (2014), SI 3.3, and of EPP.

link(observed) = link(expected) + bias + offset + its site's effect + error

The bias (γ of Eq. S21) and the sites' effects are integrated out.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float
from scipy import stats

from hivjax.errors import InputError
from hivjax.likelihood.covariance import Covariance, Sites
from hivjax.likelihood.links import LINKS, estimate, linked, unlinked
from hivjax.likelihood.shared_bias import BIAS_FAMILIES, SharedBias, draw_bias
from hivjax.likelihood.term import ByDraw, ByRow, Setting, Term, for_each_draw, value_of
from hivjax.priors.parameter import Parameter, Shape, Values
from hivjax.priors.prior import Prior, Priors, ranges
from hivjax.priors.sites import Draws
from hivjax.surveillance import Observation

ANC_BIAS, ANC_SITE_SD, ANC_EXTRA_VARIANCE = "anc_bias", "anc_site_sd", "anc_extra_variance"
ANC_PARAMETERS = {  # which any priors file may cover
    ANC_BIAS: Parameter("log odds ratio of antenatal to women's prevalence, γ", 0, -math.inf),
    ANC_SITE_SD: Parameter("standard deviation of antenatal sites' own effects, on the logit scale, τ", 0),
    ANC_EXTRA_VARIANCE: Parameter("variance of antenatal errors beyond sampling, on the logit scale, s²", 0),
}
_NO_BIAS = Prior("fixed", {"value": 0.0})


@dataclass(frozen=True, kw_only=True, eq=False)
class Normal(Term):
    keys = {
        **Term.keys,
        "site_sd": Parameter("standard deviation of the sites' own effects, on the {link} scale", 0),
        "site_variance": Parameter("variance of the sites' own effects, on the {link} scale", 0),
        "extra_variance": Parameter("variance of {of} beyond its stated errors, on the {link} scale", 0),
    }

    family: str = "normal"
    site_sd: Setting = None  # τ
    site_variance: Setting = None  # or τ², in its place
    extra_variance: Setting = None  # s²
    misfit_weight: float = 0.5  # anything else is not a density, and is there to reproduce a published result
    bias_prior: Prior | None = None  # the prior of the bias, if that is integrated out

    @property
    def needs_errors(self) -> bool:
        return not self.place or self.extra_variance is None

    @property
    def is_normalised(self) -> bool:
        return self.misfit_weight == 0.5

    def of(self, rows: Sequence[Observation], shapes: Mapping[str, Shape]) -> Self:
        term = super().of(rows, shapes)
        if any(row.site for row in rows):
            return term
        # A pooled series has s² only if a [[term]] or the priors file asks for it.
        is_idle = self.extra_variance == ANC_EXTRA_VARIANCE and not self.place and ANC_EXTRA_VARIANCE not in shapes
        return replace(term, site_sd=None, site_variance=None, extra_variance=None if is_idle else self.extra_variance)

    def given(self, priors: Priors, integrate: bool, file: str) -> Self:
        most = ranges(priors)[self.extra_variance][1] if isinstance(self.extra_variance, str) else self.extra_variance
        if not most and np.isnan(self.link_se).any():
            raise InputError(f"{self.place}: extra_variance is 0, and some rows state no error of their own. Raise it.")
        if not (integrate and isinstance(self.bias, str)):
            return self
        prior = priors[self.bias]  # of any other kind, it is sampled
        return replace(self, bias_prior=prior) if prior.family in BIAS_FAMILIES and not prior.named else self

    def fault(self, row: Observation) -> str | None:
        value = estimate(row, self.link or "log")[0]
        if value == 0 or (value == 1 and row.is_share and self.link != "log"):
            cure = 'use family = "poisson" or "negative_binomial"' if row.is_count else "give n"
            if not (row.is_count or row.is_share):
                cure = "fit the two counts of the ratio"
            return (
                f"the {'count' if row.is_count else 'figure'} is {value:g}, which a Normal error on this scale cannot "
                f"reach. Remove the row, or {cure}"
            )
        return None

    @property
    def named(self) -> list[tuple[str, str, Parameter]]:
        is_usual = set(self.links) <= {"logit"}
        return [(key, name, ANC_PARAMETERS.get(name, what) if is_usual else what) for key, name, what in super().named]

    @property
    def default_priors(self) -> Priors:
        """The default priors of the antenatal sites' standard deviation and extra variance.

        EPP's extra variance has a mean of 0.015 on the probit scale, and a logit is about 1.7 probits.
        """
        sd, mean = (0.3, 0.015) if self.link == "probit" else (0.5, 0.045)
        return {
            ANC_SITE_SD: Prior("halfnormal", {"sd": sd}, source="hivjax's default"),
            ANC_EXTRA_VARIANCE: Prior("exponential", {"mean": mean}, source="hivjax's default"),
        }

    @property
    def notes(self) -> list[str]:
        if any(row.site for row in self.rows) and self.site_sd is None and self.site_variance is None:
            return ["it has no site_sd, so the years of one site count as independent"]
        return []

    @property
    def integrated(self) -> Mapping[str, Prior]:
        return {str(self.bias): self.bias_prior} if self.bias_prior else {}

    @cached_property
    def _estimates(self) -> Float[np.ndarray, "2 row"]:
        return np.array(list(map(estimate, self.rows, self.links))).T

    @property
    def observed(self) -> ByRow:
        return self._estimates[0]

    @property
    def link_se(self) -> ByRow:
        return self._estimates[1]

    @property
    def data(self) -> ByRow:
        return linked(self.observed, self.links)

    @property
    def scales(self) -> list[str]:
        return self.links

    @property
    def log_jacobian(self) -> ByRow:
        slopes = [LINKS[link].slope(x) for link, x in zip(self.links, self.observed, strict=True)]
        return np.log(slopes) + np.log([row.n / (row.n + 1) if row.rests_on_n and row.n else 1 for row in self.rows])

    def covariance(self, values: Values) -> Covariance:
        has_effects = self.site_sd is not None or self.site_variance is not None
        sites = Sites.named([row.site for row in self.rows]) if has_effects else None
        site_variance = value_of(self.site_sd, values) ** 2 + value_of(self.site_variance, values)
        variance = np.nan_to_num(self.link_se) ** 2 + value_of(self.extra_variance, values)
        return Covariance(variance, sites, site_variance, self.is_fitted.astype(float))

    def distribution(self, expected: Float[Array, " row"], values: Values) -> dist.Distribution:
        centre, errors = self._centre(expected, values), self.covariance(values)
        if self.bias_prior is None and errors.sites is None and self.is_normalised:
            return dist.Normal(centre, errors.variance**0.5, validate_args=False).mask(self.is_fitted).to_event(1)
        return SharedBias(centre, errors, self.bias_prior or _NO_BIAS, self.misfit_weight)

    def new_data(self, rng: np.random.Generator, expected: ByDraw, draws: Draws) -> ByDraw:
        given_bias = replace(self, bias_prior=None)

        def one_draw(key: Array, expected: Array, values: Values) -> Array:
            observe = numpyro.handlers.seed(given_bias.observe, key)
            return numpyro.handlers.trace(observe).get_trace("new", expected, values, predict=True)["new"]["value"]

        keys = jax.random.split(jax.random.key(rng.integers(2**31)), len(expected))
        return unlinked(for_each_draw(one_draw, keys, expected, draws), self.links)

    def with_values(self, values: ByRow) -> list[Observation]:
        """The rows with these figures in place of their own.

        Each row gets the standard error that leaves its error on the link's scale as it was.
        """
        slopes = np.array([LINKS[link].slope(x) for link, x in zip(self.links, values, strict=True)])
        errors = [float(se) if np.isfinite(se) else None for se in self.link_se / slopes]
        return [
            replace(row, value=float(value), se=se, lower=None, upper=None, positive=None)
            for row, value, se in zip(self.rows, values, errors, strict=True)
        ]

    def _centre(self, expected: Any, values: Values) -> Any:
        """The mean of each row, on the link's scale, and without a bias that is integrated out."""
        centre, shift = linked(expected, self.links), self.shift(values, with_bias=self.bias_prior is None)
        return centre if shift is None else centre + shift

    def draw_integrated(self, rng: np.random.Generator, expected: ByDraw, draws: Draws) -> Draws:
        residuals, errors = self.data - self._centre(expected, draws), self.covariance(draws)
        return {name: draw_bias(rng, residuals, errors, prior) for name, prior in self.integrated.items()}

    def replicate(self, rng: np.random.Generator, fitted: ByDraw, draws: Draws) -> tuple[ByDraw, ByDraw]:
        """New data for each draw, and the log density of each of the old.

        Both are conditional on the bias, and on the sites' effects, which are drawn here.
        """
        centre, errors = linked(fitted, self.links), self.covariance(draws)
        mean, variance = errors.site_effects(self.data - centre)
        centre, sd = centre + errors.at_observations(rng.normal(mean, np.sqrt(variance))), np.sqrt(errors.variance)
        return unlinked(rng.normal(centre, sd), self.links), stats.norm.logpdf(self.data, centre, sd)

    def pointwise(self, fitted: ByDraw, draws: Draws) -> ByDraw:
        """The log density of each observation, given the others and the draw.

        The bias and the sites' effects are integrated out, which couples the rows.
        """
        centre = linked(fitted, self.links) - value_of(self.bias if self.bias_prior else None, draws)
        series = SharedBias(centre, self.covariance(draws), self.bias_prior or _NO_BIAS, self.misfit_weight)
        return np.asarray(series.leave_one_out(self.data))


def usual_terms(*others: str, misfit_weight: float = 0.5) -> list[Term]:
    """The usual terms of the likelihood: one for surveys, and one for antenatal clinics.

    Surveys are unbiased (Eq. S19), as are incidence and these `others`. Antenatal clinics share a bias.
    """
    return [
        Normal(source=("survey", "incidence", *others)),
        Normal(
            source=("anc",),
            bias=ANC_BIAS,
            site_sd=ANC_SITE_SD,
            extra_variance=ANC_EXTRA_VARIANCE,
            misfit_weight=misfit_weight,
        ),
    ]
