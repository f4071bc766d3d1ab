"""EPP's likelihood. The sites' effects, on the probit scale, are those of Alkema, Raftery and Clark (2007)."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jaxtyping import Array, Float

from hivjax.likelihood.covariance import Covariance, Sites
from hivjax.likelihood.effective import EffectiveBinomial
from hivjax.likelihood.links import linked
from hivjax.likelihood.normal import ANC_BIAS, Normal
from hivjax.likelihood.term import ByDraw, Setting, Term, value_of
from hivjax.models.epp_asm.pattern import is_by_age
from hivjax.priors.parameter import Parameter, Shape, Values
from hivjax.priors.prior import Priors
from hivjax.priors.sites import Draws
from hivjax.surveillance import CENSUS, RECENCY, Observation
from imisjax.toolkit import Compiled

# Gauss-Legendre nodes in log τ², from 1e-4 to 0.3, under EPP's inverse-gamma prior, (τ²)^−1.58·exp(−1/(93τ²)).
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(64)
_HALF_RANGE = math.log(0.3 / 1e-4) / 2
SITE_VARIANCES = 1e-4 * np.exp(_HALF_RANGE * (_NODES + 1))
_EPP_LOG_WEIGHTS = np.log(_HALF_RANGE * _WEIGHTS) - 0.58 * np.log(SITE_VARIANCES) - 1 / (93 * SITE_VARIANCES)
EPP_LOG_CONSTANT = math.log(np.exp(_EPP_LOG_WEIGHTS).sum())  # EPP leaves that prior unnormalised, by this much
_LOG_WEIGHTS = _EPP_LOG_WEIGHTS - EPP_LOG_CONSTANT
_HIGHEST_PROBIT = 2.0  # of prevalence in pregnant women
# In four of Malawi's surveys, for the nation and three regions, the variance of prevalence at ages 15-49 is 1.4 to 2.3
# times what its 14 cells would give if they were independent. This value makes it 1.9.
_CLUSTER_EFFECT = 2.0
_AT_NODE = "site variance"  # no parameter can have this name


@dataclass(frozen=True, kw_only=True, eq=False)
class Probit(Normal):
    """A term of the likelihood with normal errors on the probit scale.

    Its extra variance is given by its log, and its bias is sampled like any other parameter.
    """

    keys = {
        **Term.keys,
        "log_extra_variance": Parameter(
            "log of the variance of {of} beyond sampling, on the {link} scale", 0, -math.inf
        ),
    }

    link: str | None = "probit"
    log_extra_variance: Setting = None

    def given(self, priors: Priors, integrate: bool, file: str) -> Self:
        return self

    def covariance(self, values: Values) -> Covariance:
        log_extra = value_of(self.log_extra_variance, values)
        variance = self.link_se**2 + (jnp if isinstance(log_extra, jax.Array) else np).exp(log_extra)
        return Covariance(variance, is_fitted=self.is_fitted.astype(float))


@dataclass(frozen=True, kw_only=True, eq=False)
class ProbitSites(Probit):
    """A probit term in which each site has an effect of its own.

    The effects, and their variance τ², are integrated out.
    """

    as_in_epp: bool = False  # whether the prior of τ² is left unnormalised

    @property
    def notes(self) -> list[str]:
        return []

    @property
    def log_constant(self) -> float:
        return EPP_LOG_CONSTANT if self.as_in_epp else 0.0

    def described(self, source: str) -> str:
        return super().described(source) + ", and the sites' effects"

    def of(self, rows: Sequence[Observation], shapes: Mapping[str, Shape]) -> Self:
        return Term.of(self, rows, shapes)  # pyright: ignore[reportReturnType]

    def covariance(self, values: Values) -> Covariance:
        sites, tau2 = Sites.named([row.site for row in self.rows]), value_of(_AT_NODE, {_AT_NODE: 0.0, **values})
        return super().covariance(values)._replace(sites=sites, site_variance=tau2)

    def observe(self, site: str, expected: Float[Array, " row"], values: Values, predict: bool) -> None:
        if predict:
            node = jax.random.categorical(numpyro.prng_key(), _LOG_WEIGHTS)  # pyright: ignore[reportArgumentType]
            return super().observe(site, expected, {**values, _AT_NODE: jnp.asarray(SITE_VARIANCES)[node]}, predict)
        probit = linked(expected, self.links)
        residuals = self.data - probit - (0.0 if (shift := self.shift(values)) is None else shift)
        log_likelihood = jax.nn.logsumexp(self._at_nodes(residuals, values)) + self.log_constant
        is_impossible = ((probit > _HIGHEST_PROBIT) | (expected == 0)).any()
        return numpyro.factor(site, jnp.where(is_impossible, -jnp.inf, log_likelihood))

    def replicate(self, rng: np.random.Generator, fitted: ByDraw, draws: Draws) -> tuple[ByDraw, ByDraw]:
        return super().replicate(rng, fitted, self.with_site_variance(rng, fitted, draws))

    def with_site_variance(self, rng: np.random.Generator, fitted: ByDraw, draws: Draws) -> Draws:
        """The draws, each with a site variance τ² drawn from its posterior, for `covariance`."""
        at_nodes = self.padded._for_draws(self.padded._at_nodes, self.pad(fitted), draws)
        node = np.nan_to_num(at_nodes + rng.gumbel(size=at_nodes.shape), nan=-np.inf).argmax(axis=1)
        return {**draws, _AT_NODE: SITE_VARIANCES[node]}

    def pointwise(self, fitted: ByDraw, draws: Draws) -> ByDraw:
        def leave_one_out(residuals: Array, values: Values) -> Array:
            """The log density of each row, given all the others.

            1/p(one | the others) is the mean of 1/p(one | the others, τ²) over τ²'s posterior.
            """
            errors = self.covariance(values)._replace(site_variance=SITE_VARIANCES[:, None])
            pull, precision = errors.solve(residuals), errors.inverse_diagonal()
            given_node = (jnp.log(precision / (2 * math.pi)) - pull**2 / precision) / 2
            return -jax.nn.logsumexp(
                jax.nn.log_softmax(self._at_nodes(residuals, values))[:, None] - given_node, axis=0
            )

        return self._for_draws(leave_one_out, fitted, draws)

    def _at_nodes(self, residuals: Float[Array, " row"], values: Values) -> Float[Array, " node"]:
        """The log of each node's part of the integral."""
        variance, sites, _, is_fitted = self.covariance(values)
        independent = -((jnp.log(2 * math.pi * variance) + residuals**2 / variance) * is_fitted).sum() / 2
        if sites is None:  # a pooled series
            return _LOG_WEIGHTS + independent
        tau2 = SITE_VARIANCES[:, None]
        spread = 1 + tau2 * sites.sums(is_fitted / variance)  # by Sherman and Morrison's formula
        shared = (tau2 * sites.sums(residuals * is_fitted / variance) ** 2 / spread - jnp.log(spread)).sum(axis=1) / 2
        return _LOG_WEIGHTS + independent + shared

    def _for_draws(self, function: Any, fitted: ByDraw, draws: Draws) -> np.ndarray:
        given = (self.data - linked(fitted, self.links), {name: draws[name] for _, name, _ in self.named})
        with jax.enable_x64(True):
            return Compiled(lambda x: jax.lax.map(lambda each: function(*each), x))(0, given)


@dataclass(frozen=True, kw_only=True, eq=False)
class Cells(EffectiveBinomial):
    """A term for the rows of a survey that are by age."""

    @property
    def site(self) -> str:
        return "survey_by_age"

    def takes(self, row: Observation) -> bool:
        return super().takes(row) and is_by_age(row.stratum)

    def described(self, source: str) -> str:
        return f"by age, {super().described(source)}"


def epp_terms(as_in_epp: bool = False) -> list[Term]:
    return [
        Normal(source=("survey", "art_coverage"), link="probit"),
        Cells(source=("survey",), overdispersion="cell_overdispersion", cluster_effect=_CLUSTER_EFFECT),
        Normal(source=("incidence",), link="log"),
        EffectiveBinomial(source=(RECENCY,), prefers_n=True),
        ProbitSites(
            source=("anc", "anc_routine"),
            bias=ANC_BIAS,
            offset={"anc_routine": "routine_bias"},
            log_extra_variance="log_site_variance",
            as_in_epp=as_in_epp,
        ),
        # It has no bias: the model's fertility factor plays that part.
        Probit(source=(CENSUS,), log_extra_variance="log_census_variance"),
    ]
