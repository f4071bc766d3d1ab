"""Priors as NumPyro sites: one for each parameter, which holds those of its elements that are not fixed."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.distributions.transforms import AffineTransform

from hivjax.priors.parameter import Shape
from hivjax.priors.prior import Prior, Priors, fixed_values, shapes

Draws = dict[str, np.ndarray]  # by parameter, with the draws on the first axis


def sample_parameters(priors: Priors) -> dict[str, Any]:
    """One draw of every parameter that is not integrated out."""
    values, shape_of = fixed_values(priors), shapes(priors)

    def sampled(name: str) -> Any:
        if name not in values:
            shape, free = shape_of[name], [priors[each] for each in free_elements(shape_of[name], priors)]
            if free[0].increasing:
                _sample_ordered(free[0], values)
                return values[name]
            settings, sizes = {}, site_sizes(shape, priors)
            for key in free[0].settings:
                given = [prior.settings[key] for prior in free]
                stack = jnp.stack if key in free[0].named else np.stack
                each = [_setting(x, priors, sampled) for x in (given if len(set(given)) > 1 else given[:1])]
                settings[key] = stack(each).reshape(sizes) if len(each) > 1 else each[0]
            site = numpyro.sample(name, free[0]._replace(settings=settings).distribution().expand(sizes))
            values[name] = whole(shape, priors, site)
        return values[name]

    for name, shape in shape_of.items():
        if not priors[shape.elements[0]].integrated:
            sampled(name)
    return values


def _setting(given: float | str, priors: Priors, value_of: Callable[[str], Any]) -> Any:
    """A number; or the value of the parameter or element that it names, for one draw or many."""
    if not isinstance(given, str):
        return given
    if (vector := priors[given].vector) is None:
        return value_of(given)
    value = value_of(vector.name)
    return value.reshape(*value.shape[: -len(vector.sizes)], -1)[..., vector.elements.index(given)]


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


def sample_elements(priors: Priors) -> None:
    """The whole prior as a NumPyro model, with a site for each element and none integrated out."""
    sample_parameters({name: prior._replace(vector=None, integrated=False) for name, prior in priors.items()})


def free_elements(shape: Shape, priors: Priors) -> list[str]:
    return [each for each in shape.elements if not priors[each].is_fixed]


def site_sizes(shape: Shape, priors: Priors) -> tuple[int, ...]:
    free = len(free_elements(shape, priors))
    return shape.sizes if free == len(shape.elements) else (free,)


def whole(shape: Shape, priors: Priors, site: Any, fill: float | None = None) -> Any:
    """A site's value, which may have leading axes, with the fixed elements put back; or with `fill` in their places."""
    is_free = np.array([not priors[each].is_fixed for each in shape.elements])
    if is_free.all():
        return site
    fixed = np.array([priors[each].settings.get("value", 0.0) if fill is None else fill for each in shape.elements])
    where = np.where if isinstance(site, np.ndarray) else jnp.where
    return where(is_free, site[..., is_free.cumsum() - 1], fixed).reshape(*site.shape[:-1], *shape.sizes)


def at_sites(priors: Priors, draws: Mapping[str, np.ndarray]) -> Draws:
    """Draws of whole parameters, without their fixed elements."""
    found = dict(draws)
    for name, shape in shapes(priors).items():
        if name in draws and site_sizes(shape, priors) != shape.sizes:
            is_free = [not priors[each].is_fixed for each in shape.elements]
            found[name] = np.reshape(draws[name], (-1, len(is_free)))[:, is_free]
    return found


def continued(priors: Priors, draws: Mapping[str, np.ndarray], lengths: Mapping[str, int], seed: int) -> Draws:
    """`draws`, with each vector of `lengths` made that long by drawing from the prior of its last free element.

    A vector that is wholly fixed keeps its last value.
    """
    known, found = with_fixed_values(priors, draws), dict(draws)

    for index, (name, length) in enumerate(lengths.items()):
        shape, (count, size) = shapes(priors)[name], known[name].shape
        prior = priors[(free_elements(shape, priors) or shape.elements)[-1]]
        settings = {key: _setting(x, priors, known.__getitem__) for key, x in prior.settings.items()}
        with jax.enable_x64(True):
            law = prior._replace(settings=settings).distribution()
            key = jax.random.fold_in(jax.random.key(seed), index)
            later = np.asarray(law.expand((count,)).sample(key, (max(length - size, 0),)))
        found[name] = np.concatenate([known[name], later.T], axis=1)
    return found


def with_fixed_values(priors: Priors, draws: Mapping[str, np.ndarray]) -> Draws:
    """`draws`, and as many copies of each fixed parameter."""
    count = len(next(iter(draws.values())))
    return {name: np.broadcast_to(x, (count, *np.shape(x))) for name, x in fixed_values(priors).items()} | dict(draws)
