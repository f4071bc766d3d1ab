"""Any of NumPyro's distributions as plain data: its class's name, and the arguments that make it again.

Only NumPyro's own classes can be named, and their arguments are numbers, words or more such tables. So a stored
result can hold any such prior, and opening it runs no code of its author's.
"""

import inspect
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.distributions import constraints, transforms

from hivjax.errors import InputError

Law = dict[str, Any]

_KINDS = {
    name: kind
    for module in (dist, transforms)
    for name, kind in vars(module).items()
    if isinstance(kind, type) and issubclass(kind, dist.Distribution | transforms.Transform)
}
_WORKED_OUT = ("self", "validate_args", "domain", "support")  # arguments that follow from the others
_ATTRIBUTES = {"base_distribution": "base_dist"}  # where an argument is kept under another name
# Of arguments that each settle the others, the first that a class has is stored.
_ALTERNATIVES = (
    ("scale_tril", "covariance_matrix", "precision_matrix", "scale_matrix", "rate_matrix"),
    ("correlation_cholesky", "correlation_matrix"),
    ("covariance_row", "covariance_rfft"),
)
_ENDS_OF_VECTORS = {
    type(constraints.simplex): (0, 1),
    type(constraints.positive_ordered_vector): (0, np.inf),
    type(constraints.corr_matrix): (-1, 1),
    type(constraints.corr_cholesky): (-1, 1),
}
_WITH_POINT_MASSES = ("Delta", "Hurdle", "ZeroInflated", "Masked", "Improper", "Unit")
_COMPARED = 16  # draws, at which a law must have the density of the distribution that it was made from


def law_of(given: dist.Distribution, place: str) -> Law:
    """`given` as plain data. Raises `InputError` if that would not make the very same distribution again."""
    if type(given).__name__.startswith(_WITH_POINT_MASSES):
        raise _not_continuous(given, place)
    try:
        with jax.enable_x64(True):
            law = _described(given)
            again = built(law)
            draws = again.sample(jax.random.key(0), (_COMPARED,))
            is_same = np.allclose(again.log_prob(draws), given.log_prob(draws), rtol=1e-4, atol=1e-4)
    except Exception as error:  # whatever NumPyro raises, the cure is the same
        why = str(error).partition("\n")[0].rstrip(".") or "NumPyro cannot give both its draws and its density"
        raise _not_storable(given, place, why) from error
    if not is_same:
        raise _not_storable(given, place, "its arguments do not make the same density again")
    return law


def _not_continuous(given: dist.Distribution, place: str) -> InputError:
    return InputError(
        f"{place}: {type(given).__name__} is not a continuous, proper distribution, and a prior must be one. "
        "To hold a parameter at one value, fix it."
    )


def _not_storable(given: dist.Distribution, place: str, why: str) -> InputError:
    return InputError(
        f"{place}: this {type(given).__name__} cannot be stored with a result as plain data, because {why}. Build the "
        "prior from NumPyro's own distributions and transforms; or transform the parameter in the model."
    )


def _described(node: Any) -> Any:
    if isinstance(node, dist.Distribution | transforms.Transform):
        name = type(node).__name__
        if _KINDS.get(name) is not type(node):
            raise TypeError(f"{name} is not one of NumPyro's own classes")
        keys = [key for key, each in inspect.signature(type(node).__init__).parameters.items() if _is_named(each)]
        for alike in _ALTERNATIVES:
            spare = [key for key in alike if key in keys][1:]
            keys = [key for key in keys if key not in spare]
        arguments = {key: getattr(node, _ATTRIBUTES.get(key, key)) for key in keys if key not in _WORKED_OUT}
        return {"name": name, **{key: _described(value) for key, value in arguments.items() if value is not None}}
    if isinstance(node, list | tuple):
        return [_described(each) for each in node]
    if callable(node):
        raise TypeError("it holds a function")
    return node if isinstance(node, str) else np.asarray(node).tolist()


def _is_named(argument: inspect.Parameter) -> bool:
    return argument.kind not in (argument.VAR_POSITIONAL, argument.VAR_KEYWORD)


def built(law: Any) -> Any:
    """The distribution, or the part of one, that `law` describes."""
    if isinstance(law, list):
        return [built(each) for each in law] if law and isinstance(law[0], Mapping) else np.array(law, float)
    if not isinstance(law, Mapping):
        return law
    if law.get("name") not in _KINDS:
        raise ValueError(f"NumPyro has no distribution or transform named {law.get('name')!r}")
    arguments: dict[str, Any] = {
        key: tuple(x) if key.endswith("_shape") else built(x) for key, x in law.items() if key != "name"
    }
    if law["name"] == "TransformedDistribution":
        arguments["transforms"] = _within_support(arguments["base_distribution"], arguments["transforms"])
    if law["name"] == "MixtureGeneral":
        ends = np.array([bounds(each.support) for each in arguments["component_distributions"]])
        arguments["support"] = _between(ends[:, 0].min(), ends[:, 1].max())
    return _KINDS[law["name"]](**arguments)


def _within_support(base: Any, steps: list[Any]) -> list[Any]:
    """The transforms of `base`, each told its domain.

    Otherwise NumPyro takes a stretched Beta to reach every real number.
    """
    support, found = base.support, []
    for step in steps:
        if type(step) in (transforms.AffineTransform, transforms.ExpTransform) and support.event_dim == 0:
            settings = (step.loc, step.scale) if isinstance(step, transforms.AffineTransform) else ()
            step = type(step)(*settings, domain=_between(*bounds(support)))
        support = step.codomain
        found.append(step)
    return found


def _between(low: float, high: float) -> Any:
    if np.isinf(low):
        return constraints.real if np.isinf(high) else constraints.less_than(high)
    return constraints.greater_than(low) if np.isinf(high) else constraints.interval(low, high)


def bounds(support: Any) -> tuple[float, float]:
    """The lowest and the highest value that any element within a NumPyro constraint can take."""
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    low, high = _ENDS_OF_VECTORS.get(type(support), (-np.inf, np.inf))
    with jax.ensure_compile_time_eval():
        return float(np.min(getattr(support, "lower_bound", low))), float(np.max(getattr(support, "upper_bound", high)))


def checked(law: Any, place: str) -> dist.Distribution:
    """The distribution of a law that was read. Raises `InputError` unless it is a sound and continuous one."""
    try:
        with jax.enable_x64(True), numpyro.validation_enabled():
            found = built(law)
        is_discrete = found.support.is_discrete
    except Exception as error:  # NumPyro has no one kind of error for wrong arguments
        raise InputError(
            f"{place}: its law is not a distribution ({str(error).rstrip('.')}). Give a NumPyro class's name and "
            'arguments, as in law = { name = "Weibull", scale = 2, concentration = 1.5 }.'
        ) from error
    if is_discrete or any(name in in_words(law) for name in _WITH_POINT_MASSES):
        raise _not_continuous(found, place)
    return found


def in_words(law: Any) -> str:
    """The law as a report shows it, with all of its numbers."""
    if isinstance(law, Mapping):
        return f"{law['name']}({', '.join(f'{key} {in_words(x)}' for key, x in law.items() if key != 'name')})"
    if isinstance(law, list):
        return f"[{', '.join(map(in_words, law))}]"
    return format(law, "g") if isinstance(law, float) else str(law)
