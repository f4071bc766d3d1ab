"""The prior of one number: a parameter, or one element of a vector."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from hivjax.errors import InputError
from hivjax.priors import laws
from hivjax.priors.parameter import Shape
from hivjax.priors.truncated import truncated


class Family(NamedTuple):
    required: tuple[str, ...]
    support: tuple[float, float]  # where `low` and `high` do not narrow it
    build: Callable[..., Any]
    positive: tuple[str, ...] = ()  # the settings that must be above zero
    optional: tuple[str, ...] = ()


def _normal(mean: Any, sd: Any, **bounds: Any) -> Any:
    return dist.TruncatedNormal(mean, sd, **bounds) if bounds else dist.Normal(mean, sd)


def _log_exponential(mean: Any) -> Any:
    """The distribution of the log of an exponential variable, which is a Gumbel's mirror image."""
    return dist.TransformedDistribution(dist.Gumbel(), dist.transforms.AffineTransform(jnp.log(mean), -1.0))


def _positive(build: Callable[..., Any], *settings: str, highest: float = math.inf) -> Family:
    """A family for a positive number, with positive settings."""
    return Family(settings, (0.0, highest), lambda **given: build(*(given[key] for key in settings)), settings)


def _located(kind: Callable[..., Any], *shapes: str) -> Family:
    """A family with a location and a scale, and perhaps `shapes` before them, which can be truncated."""
    keys = (*shapes, "location", "scale")

    def build(low: Any = None, high: Any = None, **given: Any) -> Any:
        return truncated(kind(*(given[key] for key in keys)), low, high)

    return Family(keys, _ANY, build, (*shapes, "scale"), _BOUNDS)


def _gamma(shape: Any, rate: Any, **bounds: Any) -> Any:
    return truncated(dist.Gamma(shape, rate), **bounds)


_ANY, _BOUNDS = (-math.inf, math.inf), ("low", "high")
FAMILIES = {
    "uniform": Family(("low", "high"), _ANY, dist.Uniform),
    "normal": Family(("mean", "sd"), _ANY, _normal, ("sd",), ("low", "high")),
    "lognormal": _positive(dist.LogNormal, "log_mean", "log_sd")._replace(positive=("log_sd",)),
    "beta": _positive(dist.Beta, "a", "b", highest=1.0),
    "gamma": Family(("shape", "rate"), (0.0, math.inf), _gamma, ("shape", "rate"), _BOUNDS),
    "inverse_gamma": _positive(dist.InverseGamma, "shape", "scale"),
    "halfnormal": _positive(dist.HalfNormal, "sd"),
    "exponential": _positive(lambda mean: dist.Exponential(1 / mean), "mean"),
    "log_exponential": Family(("mean",), _ANY, _log_exponential, ("mean",)),
    "halfcauchy": _positive(dist.HalfCauchy, "scale"),
    "logistic": _located(dist.Logistic),
    "cauchy": _located(dist.Cauchy),
    "laplace": _located(dist.Laplace),
    "soft_laplace": _located(dist.SoftLaplace),
    "student_t": _located(dist.StudentT, "df"),
    "dirichlet": _positive(dist.Dirichlet, "concentration", highest=1.0),
    "numpyro": Family((), _ANY, laws.built),  # any other of NumPyro's, as a `law`
    "fixed": Family(("value",), _ANY, lambda value: dist.Delta(value)),
    "ordered_uniform": Family(("low", "high"), _ANY, dist.Uniform),
}


class Prior(NamedTuple):
    family: str
    settings: Mapping[str, Any]  # each a number, or the name of the parameter or element whose value it takes
    meaning: str = ""
    source: str = ""
    increasing: tuple[str, ...] = ()  # the parameters that share an ordered prior, smallest first
    limits: tuple[float, float] = _ANY  # within which the parameter makes sense
    vector: Shape | None = None  # the vector of which this is an element
    integrated: bool = False  # whether it is integrated out of the likelihood, so that a fit has no NumPyro site for it
    law: laws.Law | None = None  # the distribution, if the family is "numpyro"
    law_support: tuple[float, float] | None = None
    is_joint: bool = False  # it is the prior of its whole vector, whose elements are not independent
    shared: bool | None = None  # whether regions that are fitted together share it; None until the model has its say

    @property
    def is_fixed(self) -> bool:
        return self.family == "fixed"

    @property
    def named(self) -> dict[str, str]:
        """The settings that are other parameters."""
        return {key: value for key, value in self.settings.items() if isinstance(value, str)}

    @property
    def support(self) -> tuple[Any, Any]:
        """The lowest and highest value of the prior. An end may be a parameter's name: `ranges` has numbers."""
        low, high = (
            (self.settings["value"],) * 2 if self.is_fixed else self.law_support or FAMILIES[self.family].support
        )
        return self.settings.get("low", low), self.settings.get("high", high)

    def distribution(self) -> dist.Distribution:
        build = FAMILIES[self.family].build
        return build(self.law) if self.family == "numpyro" else build(**self.settings)

    def __str__(self) -> str:
        if self.is_fixed:
            return f"fixed at {self.settings['value']:g}"
        if self.law:
            return laws.in_words(self.law)
        if self.increasing:
            return "uniform on {:g} < {} < {:g}".format(self.support[0], " < ".join(self.increasing), self.support[1])
        settings = (f"{key} {self.named.get(key) or format(value, 'g')}" for key, value in self.settings.items())
        return f"{self.family}({', '.join(settings)})"


Priors = dict[str, Prior]  # by element: a vector has an entry for each, such as "walk[2]"


def shapes(priors: Priors) -> dict[str, Shape]:
    """The shape of each parameter, by name."""
    return {shape.name: shape for shape in (prior.vector or Shape.of(name) for name, prior in priors.items())}


def fixed_elements(priors: Priors) -> dict[str, float]:
    return {name: prior.settings["value"] for name, prior in priors.items() if prior.is_fixed}


def fixed_values(priors: Priors) -> dict[str, Any]:
    """The values of the parameters that have no free element."""
    fixed = fixed_elements(priors)
    return {
        name: np.reshape([fixed[each] for each in shape.elements], shape.sizes) if shape.sizes else fixed[name]
        for name, shape in shapes(priors).items()
        if set(shape.elements) <= fixed.keys()
    }


def ranges(priors: Priors) -> dict[str, tuple[float, float]]:
    """The lowest and highest value that each element can take."""

    def end(setting: Any, side: int) -> float:
        return end(priors[setting].support[side], side) if isinstance(setting, str) else setting

    return {name: (end(name, 0), end(name, 1)) for name in priors}


def check_range(name: str, priors: Priors, reach: Mapping[str, tuple[float, float]], place: str) -> None:
    """Check that a prior keeps to its parameter's limits, and is a distribution whatever its named settings are."""
    prior, (low, high) = priors[name], reach[name]
    if low < prior.limits[0] or high > prior.limits[1]:
        cure = {name: "Set low and high to truncate it." for name, family in FAMILIES.items() if family.optional}
        cure["fixed"] = "Choose a value in that range."
        could = f"is {low:g}" if low == high else f"could be from {low:g} to {high:g}"
        raise InputError(
            f"{place}: {name} {could}, but makes sense only from {prior.limits[0]:g} to {prior.limits[1]:g}. "
            + cure.get(prior.family, "Choose a prior within that range.")
        )
    for key, other in prior.named.items():
        if key in FAMILIES[prior.family].positive and (reach[other][0] < 0 or reach[other][1] == 0):
            raise InputError(
                f"{place}: {other} is the {key} of {name}, so it must be above zero, but it is {priors[other]}. Give "
                "it a positive value, or a prior such as halfnormal."
            )
    below, above = (reach[end] if isinstance(end, str) else (end, end) for end in prior.support)
    if not prior.is_fixed and (below[1] > above[0] or below[0] >= above[1]):
        raise InputError(
            f"{place}: in the prior of {name}, low ({prior.support[0]}) must always be below high "
            f'({prior.support[1]}). Move them apart; or for one value, use distribution = "fixed".'
        )
