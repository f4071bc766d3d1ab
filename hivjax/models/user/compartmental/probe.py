"""Try a researcher's equations at fixed points: to know if they have changed, and what each intervention touches."""

import hashlib
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.models.user.compartmental.equations import as_arrays
from hivjax.models.user.compartmental.model import CompartmentalModel
from hivjax.models.user.compartmental.outputs import described, outputs_of
from hivjax.priors.parameter import Parameter, Shape
from hivjax.solving.by_diffrax import solver_of
from hivjax.surveillance import ArtHistory
from imisjax.toolkit import Compiled

_YEARS = np.arange(0.37, 80, 0.61)  # since the model's first date
_NEAR = 0.0137  # a share of a parameter's default, or of 1 if that is less, or of the room in its range
ART = ArtHistory(np.array([1990.0, 2020.0]), np.array([0.0, 0.9]), ())

Found = dict[str, dict[str, np.ndarray]]  # by method and key, each (case, date, ...)


def irregular(shape: tuple[int, ...], offset: int = 0) -> np.ndarray:
    """Numbers between 1 and 2, no two alike."""
    return 1 + (np.arange(offset + 1, offset + 1 + np.prod(shape, dtype=int)) * 0.618034 % 1).reshape(shape)


def inside(parameter: Parameter, reach: float = _NEAR) -> float:
    """A value near the parameter's default.

    It is not a round number such as 0 or 1, which would hide the terms that it multiplies.
    """
    up, down = parameter.highest - parameter.default, parameter.default - parameter.lowest
    step = reach * min(abs(parameter.default) or 1, 1, max(up, down))
    return parameter.default + (step if up >= down else -step)


def usual_values(kind: type[CompartmentalModel], reach: float = _NEAR) -> dict[str, Any]:
    """A value of each parameter. The elements of a vector differ, so that their order shows."""

    def value(name: str, parameter: Parameter) -> Any:
        sizes, near = Shape.of(name, parameter.dims, kind.dimensions).sizes, inside(parameter, reach)
        return parameter.default + (near - parameter.default) * irregular(sizes) if sizes else near

    return {name: value(name, parameter) for name, parameter in kind.parameters.items()}


def _probed(kind: type[CompartmentalModel]) -> Found:
    """The results of the model's methods at fixed points, with people in every compartment.

    The first case has no intervention, and each of the others has one.
    """
    model = kind(art=ART)
    cases = np.arange(1 + len(kind.interventions))
    values = {name: np.array([x] * len(cases)) for name, x in usual_values(kind).items()}
    values |= {name: (cases == i) * inside(x) for i, (name, x) in enumerate(kind.interventions.items(), start=1)}

    def at(year: Any, p: Any) -> Any:
        start = as_arrays(model.initial_state(p))
        few = 0.1 * sum(x.sum() for x in start.values()) / sum(x.size for x in start.values())
        few = jnp.where(few == 0, 1.0, few)
        people = {key: start[key] + few * irregular(start[key].shape, i) for i, key in enumerate(sorted(start))}
        change = as_arrays(model.vector_field(year, people, p))
        counts = as_arrays(model.counts(year, people, p))
        at_start = as_arrays(model.counts(jnp.full_like(year, kind.first_date), start, p))
        everyone = {"people": sum(at_start[name].sum() for name in ("susceptible", "infected") if name in at_start)}
        return {
            "start": start,
            "everyone": everyone,
            "change": change,
            "counts": counts,
            "derived": dict(model.derived(p)),
        }

    with jax.enable_x64(True):
        everywhere = Compiled(jax.vmap(jax.vmap(at, (0, None)), (None, 0)))
        return everywhere(0, kind.first_date + _YEARS, values)


def never_read(function: Callable[[dict[str, Any]], Any], values: Mapping[str, Any]) -> tuple[str, ...]:
    """The names of those `values` on which no output of `function` depends."""
    with jax.enable_x64(True):
        traced = jax.make_jaxpr(lambda each: function(dict(zip(values, each, strict=True))))(list(values.values()))
    needed = {id(x) for x in traced.jaxpr.outvars}
    for step in reversed(traced.jaxpr.eqns):
        if any(id(x) in needed for x in step.outvars):
            needed |= {id(x) for x in step.invars}
    return tuple(name for name, x in zip(values, traced.jaxpr.invars, strict=True) if id(x) not in needed)


def unread_by_equations(kind: type[CompartmentalModel]) -> tuple[str, ...]:
    """The parameters and interventions that the equations never read.

    Trying values could not tell: one may act only beside another, or late.
    """
    model, off = kind(art=ART), dict.fromkeys(kind.interventions, 0.0)

    def equations(p: dict[str, Any]) -> Any:
        year, people = jnp.asarray(float(kind.first_date)), as_arrays(model.initial_state(p))
        found = (people, model.vector_field(year, people, p), model.counts(year, people, p))
        return [as_arrays(each) for each in (*found, model.derived(p | as_arrays(off)))]

    return never_read(equations, {name: np.asarray(x, float) for name, x in (usual_values(kind) | off).items()})


def _differs(found: Mapping[str, np.ndarray], case: int) -> bool:
    scale = max(np.abs(np.nan_to_num(x)).max() for x in found.values())
    return any(not np.allclose(x[case], x[0], 1e-9, 1e-12 * scale, True) for x in found.values())


def examined(kind: type[CompartmentalModel]) -> tuple[str, tuple[str, ...], float]:
    """A fingerprint of what the equations compute, whatever they read from; the interventions' faults; the first size.

    Results store the fingerprint, so how it is made must never change. It is of rounded numbers, and not of the
    traced program, so that it holds on another machine and under another JAX.
    """
    found = _probed(kind)
    faults = [
        f"the intervention {name} changes nothing in the equations. Use p['{name}'] there"
        for case, name in enumerate(kind.interventions, start=1)
        if not _differs(found["change"], case)
    ]

    def summed(x: np.ndarray) -> str:
        x = np.nan_to_num(x, posinf=0, neginf=0)
        return f"{1e-9 + (irregular(x.shape) * (np.abs(x) + x / 3)).sum():.7g}"

    sums = [(key, summed(x)) for part in ("start", "change", "counts", "derived") for key, x in found[part].items()]
    settings = ([*map(list, kind.groups)], float(kind.first_date), kind.steps_per_year)
    outputs = [(name, described(output)) for name, output in outputs_of(kind).items()]
    settings += tuple(filter(None, (outputs, solver_of(kind) and type(kind.solver).__name__)))
    fingerprint = hashlib.sha256(repr((sums, settings)).encode()).hexdigest()[:16]
    return fingerprint, tuple(faults), found["everyone"]["people"][0, 0]
