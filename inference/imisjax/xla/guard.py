"""Speed may never change an answer: a tuned program's numbers are compared with a plain one's as it works.

The guard knows no kind of fault. It compares results, on the very inputs that the program was given. After a
mismatch the plain program does the work, and a job that has used the tuned one's results begins again.
"""

import contextlib
import dataclasses
import functools
import time
import warnings
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import ParamSpec, TypeVar

import jax
import numpy as np
from jaxtyping import Float, PyTree

Outcome = TypeVar("Outcome")
Arguments = ParamSpec("Arguments")

_FIRST_CALLS = 8  # which are all checked
_SHARE_OF_TIME = 0.02  # that later checks may take
_ROUNDING = 1e-9
_NUDGE, _NUDGES = 1e-11, 3  # of an input's size. What this moves in a result, rounding may move too
_STEP, _SLOPE_ERROR = 1e-5, 1e-3
_RARE = 0.1  # of the numbers or points compared
MISMATCH = (
    "the model's fast compiled form gave other numbers than its plain form, so all that it had made was discarded, "
    "and the work was done by the plain form. The results are right, but came more slowly"
)


class CompilerWarning(UserWarning):
    """A warning that a model ran without its speed-ups. Its results are right."""


class Miscompiled(Exception):
    """An error that ends a job that has used a bad program's results. `guarded` catches it."""


@dataclasses.dataclass
class _Job:
    notes: list[str]
    plainly: bool = False
    is_spoiled: bool = False


_job: ContextVar[_Job | None] = ContextVar("job", default=None)


def guarded(
    work: Callable[[], Outcome], discard: Callable[[], object] = lambda: None, plainly: bool = False
) -> Outcome:
    """The outcome of `work()`.

    If a program that it relied on proves wrong, `discard()` is called, and then `work()` again with plain programs.
    With `plainly`, it has only those from the start.
    """
    outer = _job.get() or _Job([])
    with contextlib.suppress(Miscompiled), _doing(_Job(outer.notes, plainly or outer.plainly)):
        return work()
    discard()
    with _doing(_Job(outer.notes, plainly=True)):
        return work()


def as_a_job(function: Callable[Arguments, Outcome]) -> Callable[Arguments, Outcome]:
    """Decorate a function so that each call is `guarded`.

    This is for a function that keeps nothing of an unfinished call.
    """

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Outcome:
        return guarded(lambda: function(*args, **kwargs))

    return call


@contextlib.contextmanager
def _doing(job: _Job) -> Iterator[None]:
    token = _job.set(job)
    try:
        yield
    finally:
        _job.reset(token)


def is_plain() -> bool:
    """Whether the present job has given up its tuned programs."""
    return bool((job := _job.get()) and job.plainly)


def notes() -> list[str]:
    """What the results of the present job must say about how its programs were compiled."""
    return list(job.notes) if (job := _job.get()) else []


def say(note: str) -> None:
    job = _job.get() or _Job([])
    if note not in job.notes:
        job.notes.append(note)
        warnings.warn(f"{note[0].upper()}{note[1:]}.", CompilerWarning, stacklevel=2)


class Guard:
    """The check of one tuned program's results against those of its plain form."""

    def __init__(self) -> None:
        self._is_refuted = False
        self._calls, self._credit = 0, 0.0  # the latter in seconds

    @property
    def allows_tuning(self) -> bool:
        job = _job.get()
        if job and job.is_spoiled:  # which another of its threads has found
            raise Miscompiled
        return not (self._is_refuted or (job and job.plainly))

    def passes(self, check: Callable[[], bool], seconds: float) -> bool:
        """Whether a result that took the tuned program `seconds` may be used. If not, use the plain program's."""
        self._credit += _SHARE_OF_TIME * seconds
        if self._calls < _FIRST_CALLS or self._credit > 0:
            began = time.perf_counter()
            if not check():
                self.refute()
            self._credit -= (time.perf_counter() - began) * (self._calls >= _FIRST_CALLS)  # the first ones compile
        self._calls += 1
        return self.allows_tuning

    def refute(self) -> None:
        self._is_refuted = True
        say(MISMATCH)
        if self._calls and (job := _job.get()):
            job.is_spoiled = True
            raise Miscompiled


def agrees(found: PyTree, plain: Callable[[PyTree], PyTree], inputs: PyTree) -> bool:
    """Whether `found` is `plain(inputs)`, but for rounding. An unstable simulation is allowed what it magnifies."""
    found, expected = jax.tree.leaves(found), jax.tree.leaves(plain(inputs))
    if all(_is_close(*pair, ()) for pair in zip(found, expected, strict=True)):
        return True
    rng = np.random.default_rng(0)

    def nudged(x: np.ndarray) -> np.ndarray:
        return x * (1 + _NUDGE * rng.choice([-1, 1], x.shape)) if x.dtype == float else x

    nearby = [jax.tree.leaves(plain(jax.tree.map(nudged, inputs))) for _ in range(_NUDGES)]
    return all(_is_close(x, y, others) for x, y, *others in zip(found, expected, *nearby, strict=True))


@np.errstate(all="ignore")
def _is_close(found: np.ndarray, expected: np.ndarray, nearby: PyTree) -> bool:
    found, expected = np.asarray(found, float), np.asarray(expected, float)
    is_finite = np.isfinite(expected)
    if (np.isfinite(found) & ~is_finite).sum() > _RARE * found.size:  # an overflow may come a step later
        return False
    if not is_finite.any():
        return True
    allowed = _ROUNDING * (np.abs(expected) + np.median(np.abs(expected[is_finite])) + 1e-3)
    for other in nearby:
        allowed = allowed + np.nan_to_num(10 * np.abs(other - expected), nan=np.inf)
    return bool(((np.abs(found - expected) <= allowed) | ~is_finite | (allowed > 1e300)).all())


@np.errstate(all="ignore")
def slopes_agree(
    checked: Callable[[np.ndarray], np.ndarray],
    points: Float[np.ndarray, "point dimension"],
    values: Float[np.ndarray, " point"],
    gradients: Float[np.ndarray, "point dimension"],
    scale: np.ndarray | float = 1.0,
) -> bool:
    """Whether these are the values and gradients of a `checked` function, by its differences in random directions.

    A slope need only lie between the differences on its two sides, since a model may have kinks.
    """
    directions = scale * np.random.default_rng(0).standard_normal(points.shape)
    below, here, above = checked(np.concatenate([points + k * _STEP * directions for k in (-1, 0, 1)])).reshape(3, -1)
    live = np.isfinite(below + here + above)
    if not _is_close(values[live], here[live], [here[live] + 1e-4 * np.abs(above - here)[live]]):
        return False
    low, high = np.sort([here - below, above - here], axis=0) / _STEP
    slopes = (gradients * directions).sum(axis=1)
    allowed = _SLOPE_ERROR * np.linalg.norm(gradients * scale, axis=1) + 1e-12 * (np.abs(here) + 1) / _STEP
    return bool((live & ~((low - allowed <= slopes) & (slopes <= high + allowed))).sum() <= _RARE * live.sum())
