"""Priors as NumPyro sites: one for each parameter, which holds those of its elements that are not fixed."""

from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.distributions.transforms import AffineTransform

from hivjax.errors import InputError, suggest
from hivjax.priors.parameter import Shape
from hivjax.priors.prior import Prior, Priors, fixed_values, shapes
from imisjax.toolkit import prior_draws

Draws = dict[str, np.ndarray]  # by parameter, with the draws on the first axis


def sample_parameters(priors: Priors, given: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """One draw of every parameter that is not integrated out, but for those whose values are `given`."""
    values, shape_of = {**fixed_values(priors), **(given or {})}, shapes(priors)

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
            if free[0].is_joint:
                settings = {key: jnp.broadcast_to(x, sizes) for key, x in settings.items()}
            law = free[0]._replace(settings=settings).distribution()
            site = numpyro.sample(name, law if free[0].is_joint else law.expand(sizes))
            values[name] = whole(shape, priors, site)
        return values[name]

    for name, shape in shape_of.items():
        if not priors[shape.elements[0]].integrated:
            sampled(name)
    return values


def _setting(given: float | str, priors: Priors, value_of: Callable[[str], Any]) -> Any:
    """The value of a prior's setting, for one draw or many: a number, or the parameter or element that it names."""
    if not isinstance(given, str):
        return given
    if (vector := priors[given].vector) is None:
        return value_of(given)
    value = value_of(vector.name)
    return value.reshape(*value.shape[: -len(vector.sizes)], -1)[..., vector.elements.index(given)]


def _sample_ordered(prior: Prior, values: dict[str, Any]) -> None:
    """Sample parameters that are jointly uniform and ordered, into `values`.

    They are drawn from the largest down: the largest of k uniforms is Beta(k, 1).
    """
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
    """The whole prior as a NumPyro model, with none integrated out. A site is an element, or a joint prior."""
    apart = {name: prior if prior.is_joint else prior._replace(vector=None) for name, prior in priors.items()}
    sample_parameters({name: prior._replace(integrated=False) for name, prior in apart.items()})


def draw_parameters(priors: Priors, rng: np.random.Generator, count: int) -> Draws:
    """Draws from the priors of every parameter that is not fixed, even one that a fit integrates out."""
    priors = {name: prior._replace(integrated=False) for name, prior in priors.items()}
    sites, shape_of = prior_draws(partial(sample_parameters, priors), rng, count), shapes(priors)
    return {name: whole(shape_of[name], priors, x) for name, x in sites.items()}


def given_draws(priors: Priors, values: Mapping[str, Any], needed: Collection[str]) -> tuple[Draws, bool]:
    """A user's values as draws, with the fixed parameters; and whether the values had an axis of draws.

    Raises `InputError` for a name that is unknown or `needed` and missing, a wrong shape, or a value out of range.
    """
    shape_of, found = shapes(priors), {}
    for name, value in {**fixed_values(priors), **values}.items():
        if name not in shape_of:
            raise InputError(f"values: the study has no parameter '{name}'. {suggest(str(name), shape_of)}")
        try:
            found[name], sizes = np.asarray(value, float), shape_of[name].sizes
        except (TypeError, ValueError):
            raise InputError(f"values: {name} is {value!r}. Give a number, or an array of them.") from None
        if sizes not in (found[name].shape, found[name].shape[1:]) or not found[name].size:
            raise InputError(
                f"values: {name} has the shape {found[name].shape}, but one draw of it has {sizes}. Give that, or "
                "draws along a first axis."
            )
        low, high = priors[shape_of[name].elements[0]].limits
        if len(wrong := found[name][~(np.isfinite(found[name]) & (low <= found[name]) & (found[name] <= high))]):
            raise InputError(f"values: {name} is {wrong[0]:g}, but makes sense only from {low:g} to {high:g}.")
    if missing := [name for name in shape_of if name in needed and name not in found]:
        raise InputError(f"values: {', '.join(missing)} must be given too, since the study does not fix them.")
    counts = {len(x) for name, x in found.items() if x.ndim > len(shape_of[name].sizes)}
    if len(counts) > 1:
        raise InputError(f"values: some have {min(counts)} draws and some {max(counts)}. Give as many of each, or one.")
    count = max(counts, default=1)
    return {name: np.broadcast_to(x, (count, *shape_of[name].sizes)) for name, x in found.items()}, bool(counts)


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


def some_of(draws: Draws, which: np.ndarray | slice | int) -> Draws:
    """The chosen draws of every parameter."""
    return {name: x[which] for name, x in draws.items()}
