"""Infections, deaths and QALYs under any spending, with their gradients, for many draws at once."""

import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from hivjax.errors import Inaccurate
from hivjax.policy.programmes import Programmes
from imisjax.toolkit import Compiled, asking_for_tuning, guard, in_threads, workers

OUTCOMES = ("infections", "deaths", "qalys")
BLOCK = 24  # draws solved together


class Bought(NamedTuple):
    label: str
    unit: str  # "proportion", "people" or "number"
    levels: Float[np.ndarray, "spending draw"]


class Cases(Protocol):
    """Draws of the epidemic, each with its own curves: a tree of arrays that have the draws last."""

    @property
    def size(self) -> int: ...

    @property
    def burden(self) -> Any:
        """Each of `OUTCOMES` over some years, which gives the objective's order of magnitude."""

    def bought(self, file: Programmes, index: int, populations: Sequence[str], money: np.ndarray) -> Bought:
        """What one programme's money buys, to be drawn."""
        ...


class Outcomes(ABC):
    """The outcomes of any spending, from a compiled program for the budget's years and its gradient."""

    names: Sequence[str] = OUTCOMES  # those that the model counts; any other is zero
    notes: Sequence[str] = ()
    counts_art: bool = True
    buys_art: Sequence[str] = ()  # what a programme acts on, if its own money pays for the ART

    def __init__(self, programmes: Programmes, gradient_block: int, *, populations: Sequence[str], tune: bool) -> None:
        """Set up the programs for these programmes. `populations` and `tune` are those of the model's `about`."""
        self.programmes, self.populations, self._gradient_block = programmes, populations, gradient_block

        def future(cases: Cases, spending: Array) -> Array:
            return (asking_for_tuning(self.future) if tune else self.future)(cases, spending)

        def with_gradient(cases: Cases, spending: Array, weights: Array) -> tuple[Array, Array]:
            totals, backward = jax.vjp(lambda x: future(cases, x), spending)
            return totals, backward(weights)[0]

        self._future = Compiled(future, tunable=True)
        self._with_gradient = Compiled(with_gradient, tunable=True, vouch=self._vouch, large=True)

    @abstractmethod
    def cases(self, values: Mapping[str, Any], rng: np.random.Generator | None) -> Cases:
        """The draws of the epidemic, each with its own cost-outcome curves.

        `values` has each parameter's draws, or one value. Without `rng`, curves take their best values.
        """

    @abstractmethod
    def future(self, cases: Any, spending: Float[Array, "year programme draw"]) -> Float[Array, "total draw"]:
        """The total of each of `OUTCOMES`, discounted; and last the person-years on ART, which are not."""

    def bills(self, cases: Any) -> dict[int, np.ndarray]:
        """A year's cost in each draw of those on ART at the start, for each programme of treatment."""
        return {}

    def notes_on_current(self, cases: Any) -> list[str]:
        """Notes if current spending, against which a plan is judged, does not give the fitted epidemic."""
        return []

    def check_people(self, cases: Cases, spending: Float[np.ndarray, "year programme"], name: str) -> None:
        """Raises `InputError` if a compartment or count goes below zero at that spending, which has this `name`."""
        return

    def check_steps(self, cases: Cases, spending: Float[np.ndarray, "plan year programme"]) -> None:
        """Raises `Inaccurate` if the solver is not accurate at that spending."""
        return

    def curves(self, count: int, rng: np.random.Generator | None) -> list[dict[str, np.ndarray]]:
        """Draws of the numbers of each programme's curve.

        In one of several regions, each is seeded by its programme, name and range. Regions that are given one range
        then have the same draws of it, so that its doubt does not cancel in their total.
        """
        programmes = self.programmes.each
        if rng is None or not programmes[0].region:
            return [{key: x.drawn(count, rng) for key, x in each.numbers.items()} for each in programmes]
        seed = int(rng.integers(2**31))

        def own_rng(*what: object) -> np.random.Generator:
            return np.random.default_rng([seed, zlib.crc32(repr(what).encode())])

        return [{k: x.drawn(count, own_rng(each.name, k, *x)) for k, x in each.numbers.items()} for each in programmes]

    def totals(
        self, cases: Cases, spending: Float[np.ndarray, "plan year programme"]
    ) -> Float[np.ndarray, "outcome plan draw"]:
        return _solved(self._crossed(self._future, BLOCK, cases, spending))[:-1]

    def art_years(
        self, cases: Cases, spending: Float[np.ndarray, "plan year programme"]
    ) -> Float[np.ndarray, "plan draw"]:
        return _solved(self._crossed(self._future, BLOCK, cases, spending))[-1]

    def with_gradient(
        self, cases: Cases, spending: Float[np.ndarray, "plan year programme"], weights: Float[np.ndarray, " outcome"]
    ) -> tuple[Float[np.ndarray, "outcome plan draw"], Float[np.ndarray, "year programme plan draw"]]:
        """The totals, and the gradient of their weighted sum."""
        totals, gradient = self._weighted(cases, spending, np.append(weights, 0.0))
        return totals[:-1], gradient

    def art_years_with_gradient(
        self, cases: Cases, spending: Float[np.ndarray, "plan year programme"]
    ) -> tuple[Float[np.ndarray, "plan draw"], Float[np.ndarray, "year programme plan draw"]]:
        totals, gradient = self._weighted(cases, spending, np.append(np.zeros(len(OUTCOMES)), 1.0))
        return totals[-1], gradient

    def _weighted(self, cases: Cases, spending: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        block = self._gradient_block
        totals, gradient = self._crossed(self._with_gradient, block, cases, spending, np.tile(weights[:, None], block))
        return _solved(totals), _solved(gradient)

    def _vouch(self, arguments: tuple, outputs: tuple[np.ndarray, np.ndarray]) -> bool:
        """Whether a call of the gradient agrees with differences of the totals, which have a guard of their own."""
        (cases, spending, weights), (totals, gradient) = arguments, outputs
        count = spending.shape[-1]

        def by_draw(by_programme: np.ndarray) -> np.ndarray:
            return by_programme.reshape(-1, count).T

        def weighted_total(points: np.ndarray) -> np.ndarray:
            plans = points.T.reshape(*spending.shape[:-1], -1)
            found = in_blocks(self._future, BLOCK, len(points), lambda x: (taken(cases, x % count), plans[..., x]))
            return weights[:, 0] @ found

        points = by_draw(spending)
        return guard.slopes_agree(weighted_total, points, weights[:, 0] @ totals, by_draw(gradient), scale=points)

    def _crossed(self, program: Compiled, block: int, cases: Cases, spending: np.ndarray, *more: np.ndarray) -> PyTree:
        """Run `program` for every plan in every case, and return its results by plan and by case."""
        plans = np.moveaxis(np.asarray(spending, float), 0, -1)

        def inputs(rows: np.ndarray) -> tuple:
            return taken(cases, rows % cases.size), plans[..., rows // cases.size], *more

        found = in_blocks(program, block, len(spending) * cases.size, inputs)
        return jax.tree.map(lambda x: x.reshape(*x.shape[:-1], len(spending), cases.size), found)


def taken(arrays: PyTree, rows: np.ndarray | slice) -> PyTree:
    return jax.tree.map(lambda x: x[..., rows], arrays)


def in_blocks(program: Compiled, block: int, count: int, inputs: Callable[[np.ndarray], tuple]) -> PyTree:
    def run(turn: int) -> PyTree:
        return program(turn, *inputs(np.minimum(np.arange(turn * block, (turn + 1) * block), count - 1)))

    turns = range(-(-count // block))
    parts = in_threads(run, turns, min(workers(), len(turns)))
    return jax.tree.map(lambda *x: np.concatenate(x, axis=-1)[..., :count], *parts)


def _solved(results: np.ndarray) -> np.ndarray:
    if not np.isfinite(results).all():
        raise Inaccurate(
            "The model could not be solved at some spending, because a rate became too high for the solver's steps. "
            "Check that the fit converged, and lower the saturation of any curve on a rate."
        )
    return results
