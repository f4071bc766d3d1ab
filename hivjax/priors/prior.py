"""Priors, and the NumPyro sites that they become."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpyro
import numpyro.distributions as dist
from jaxtyping import Array
from numpyro.distributions.transforms import AffineTransform

# These belong to the likelihood, not to a model.
ANC_BIAS = "anc_bias"  # γ: integrated out, so never a NumPyro site of the fit
ANC_SITE_SD, ANC_EXTRA_VARIANCE = "anc_site_sd", "anc_extra_variance"  # τ and s²
OF_THE_LIKELIHOOD = (ANC_BIAS, ANC_SITE_SD, ANC_EXTRA_VARIANCE)


class Family(NamedTuple):
    required: tuple[str, ...]
    optional: tuple[str, ...]
    support: tuple[float, float]  # where `low` and `high` do not narrow it
    build: Callable[..., Any]


def _normal(mean: float, sd: float, **bounds: Any) -> Any:
    return dist.TruncatedNormal(mean, sd, **bounds) if bounds else dist.Normal(mean, sd)


_ANY, _POSITIVE = (-math.inf, math.inf), (0.0, math.inf)
FAMILIES = {
    "uniform": Family(("low", "high"), (), _ANY, dist.Uniform),
    "normal": Family(("mean", "sd"), ("low", "high"), _ANY, _normal),
    "lognormal": Family(
        ("log_mean", "log_sd"), (), _POSITIVE, lambda log_mean, log_sd: dist.LogNormal(log_mean, log_sd)
    ),
    "beta": Family(("a", "b"), (), (0.0, 1.0), lambda a, b: dist.Beta(a, b)),
    "gamma": Family(("shape", "rate"), (), _POSITIVE, lambda shape, rate: dist.Gamma(shape, rate)),
    "halfnormal": Family(("sd",), (), _POSITIVE, lambda sd: dist.HalfNormal(sd)),
    "exponential": Family(("mean",), (), _POSITIVE, lambda mean: dist.Exponential(1 / mean)),
    "fixed": Family(("value",), (), _ANY, lambda value: dist.Delta(value)),
    "ordered_uniform": Family(("low", "high"), (), _ANY, dist.Uniform),
}


class Prior(NamedTuple):
    family: str
    settings: Mapping[str, float]
    meaning: str = ""
    source: str = ""
    increasing: tuple[str, ...] = ()  # the parameters that share an ordered prior, smallest first

    @property
    def support(self) -> tuple[float, float]:
        low, high = (self.settings["value"],) * 2 if self.family == "fixed" else FAMILIES[self.family].support
        return self.settings.get("low", low), self.settings.get("high", high)

    def distribution(self) -> dist.Distribution:
        return FAMILIES[self.family].build(**self.settings)

    def __str__(self) -> str:
        if self.family == "fixed":
            return f"fixed at {self.settings['value']:g}"
        if self.increasing:
            return "uniform on {:g} < {} < {:g}".format(self.support[0], " < ".join(self.increasing), self.support[1])
        return f"{self.family}({', '.join(f'{key} {value:g}' for key, value in self.settings.items())})"


Priors = dict[str, Prior]  # by parameter


def fixed_values(priors: Priors) -> dict[str, float]:
    return {
        name: prior.settings["value"] for name, prior in priors.items() if prior.family == "fixed" and name != ANC_BIAS
    }


def sample_parameters(priors: Priors) -> dict[str, Array]:
    """Every parameter of the model, each free one as a NumPyro site of its own name."""
    values: dict[str, Any] = fixed_values(priors)
    for name, prior in priors.items():
        if name not in values and name != ANC_BIAS:
            if prior.increasing:
                _sample_ordered(prior, values)
            else:
                values[name] = numpyro.sample(name, prior.distribution())
    return values


def sample_with_bias(priors: Priors) -> None:
    """The whole prior as a NumPyro model, γ included."""
    sample_parameters(priors)
    if ANC_BIAS in priors and priors[ANC_BIAS].family != "fixed":
        numpyro.sample(ANC_BIAS, priors[ANC_BIAS].distribution())


def _sample_ordered(prior: Prior, values: dict[str, Any]) -> None:
    """Jointly uniform and ordered, from the largest down: the largest of k uniforms is Beta(k, 1)."""
    low, upper = prior.support
    names = prior.increasing
    for index in reversed(range(len(names))):
        if names[index] not in values:
            nearest_fixed = max((i for i in range(index) if names[i] in values), default=-1)
            lower = values[names[nearest_fixed]] if nearest_fixed >= 0 else low
            stretch = AffineTransform(lower, upper - lower, domain=dist.constraints.unit_interval)
            largest = dist.TransformedDistribution(dist.Beta(float(index - nearest_fixed), 1.0), stretch)
            values[names[index]] = numpyro.sample(names[index], largest)
        upper = values[names[index]]
