"""R0 of a declared model: its flows, made linear in the people with HIV, in its first population without HIV.

A cell is one stratum of one compartment with HIV. Cells are held by block: a block is a stratum that nobody with HIV
leaves for another, such as a sex, so V is found and inverted for all the blocks side by side.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hivjax.models.user.compartmental.model import State
from hivjax.models.user.compartmental.probe import irregular, never_read, usual_values
from hivjax.models.user.declared.accounts import Leg, accounts_of
from hivjax.models.user.declared.compartments import NOBODY, Compartment, Infected, Uninfected
from hivjax.models.user.declared.next_generation import spectral_radius, time_spent
from hivjax.models.user.declared.outline import Route
from hivjax.models.user.declared.written_out import WrittenOut
from hivjax.models.user.strata.labelled import Labelled, added_up, as_labelled, total
from hivjax.priors.parameter import Values

Cells = Float[Array, "block cell"]

_MOST_CELLS, _MOST_FIRST_CELLS = 2000, 500  # near which one draw takes seconds
_MOST_WORK_IN_A_FIT = 2 * 10**6  # which takes a core about 8 seconds for 10,000 draws
WHY_NOT_FINITE = (
    "It is infinite if some people with HIV stay infectious for ever, or are sought as partners in a stratum that "
    "starts empty; and it has no value if the rates have no limit as HIV becomes rare"
)

# A rate may be 0/0 where nobody has HIV, so it is taken at these prevalences, each with its own mix of cells. The first
# is as good as zero. The others show whether that is the limit, or is swamped by a guard such as `infected + 1e-12`.
_PREVALENCES = np.array([1e-30, 1e-7, 1e-6])
_TOLERANCE, _SLIGHT = 1e-3, 1e-5  # within which two of them agree: relative, and per person-year
_NO_RATE = 1e-20  # per person-year: less than this is owed to the first of those prevalences not being zero
_STAND_INS = 1e-60  # of the population: the rates see so many in an empty stratum, and nobody can infect them


class Movements(NamedTuple):
    """People a year, by cell."""

    infections: Cells
    entries: Cells  # from outside the model, other than new infections
    moves: Cells  # from other cells
    exits: Cells


class Reproduction:
    """How to work out R0 for one class of declared model."""

    def __init__(self, kind: type[WrittenOut], routes: Sequence[Route]) -> None:
        compartments = kind.declared.compartments
        self._kind, self._has_treatment = kind, any(route.is_treatment for route in routes)
        self._axes = {name: kind.axes_of(x.dims) for name, x in compartments.items() if isinstance(x, Infected)}
        self._routes = [route for route in routes if route.target in self._axes]
        self._uninfected = [name for name, x in compartments.items() if isinstance(x, Uninfected)]

        self._kept: dict[str, Any] = {}  # the dimensions of the blocks
        others = [route for route in self._routes if not route.is_infection]
        self._has_transmission = any(x.is_infection and x.source for x in routes) and self._reads_hiv("infections")
        self._entries_read_hiv = any(route.source is None for route in others) and self._reads_hiv("entries")
        if not self._entries_read_hiv:
            changed = {dim for route in others if route.source for dim in route.changes}
            shared = (dim for dim in kind.along if all(dim in axes for axes in self._axes.values()))
            self._kept = dict(kind.axes_of(dim for dim in shared if dim not in changed))
        self._first_cells = self._cells_of_new_infections()

    @property
    def shape(self) -> tuple[int, int]:
        """The number of blocks, and of cells in each."""
        blocks = math.prod(axis.size for axis in self._kept.values())
        return blocks, sum(math.prod(axis.size for axis in axes.values()) for axes in self._axes.values()) // blocks

    @property
    def work(self) -> int:
        """Roughly how many multiplications one draw takes."""
        (blocks, cells), first = self.shape, self.shape[0] * len(self._first_cells)
        return blocks * cells**3 + 36 * first**3

    @property
    def is_too_costly_for_a_fit(self) -> bool:
        return not self.refusal() and self.work > _MOST_WORK_IN_A_FIT

    def refusal(self) -> str:
        """Why the model has no R0 that can be worked out, or "" if it has."""
        if not self._has_transmission:
            return (
                "has no R0, since it has no flow from an Uninfected compartment to one with HIV at a rate that depends "
                "on the people with HIV"
            )
        for count, most, which in (
            (math.prod(self.shape), _MOST_CELLS, "with HIV"),
            (self.shape[0] * len(self._first_cells), _MOST_FIRST_CELLS, "that new infections enter"),
        ):
            if count > most:
                return (
                    f"has {count:,} compartments {which}, counting each stratum, and the limit for R0 is {most:,}. "
                    "Use wider bands, or give a dimension to fewer compartments"
                )
        return ""

    def meaning(self, year: float) -> str:
        first = self._kind.first_date
        when = f"the population and rates of {first:g}"
        if year != first:
            when = f"the population of {first:g} and the rates of {year:g}"
        return f"basic reproduction number, with {when}" + (" and nobody starting ART" if self._has_treatment else "")

    def r0(self, model: WrittenOut, p: Values, year: Any) -> Float[Array, ""]:
        """R0 of one draw, with the rates of that date."""
        uninfected, stand_ins, sizes = self._without_hiv(model, p)
        movements = jax.jit(partial(self._movements, model))  # so that the user's flows are traced once
        movements = partial(movements, p, jnp.asarray(year, float), uninfected, stand_ins)
        seen, has_limit = _where_hiv_is_rare(movements, sizes)
        (blocks, cells), first = self.shape, self._first_cells

        def of_moving(moving: Float[Array, " cell"]) -> tuple[Cells, Float[Array, " block"]]:
            moving = jnp.broadcast_to(moving, self.shape)
            found = movements(seen, moving)
            if not self._entries_read_hiv:
                return found.moves, found.exits.sum(axis=1)
            entries = jax.jvp(lambda x: movements(x, moving).entries, (seen,), (moving,))[1]
            return found.moves + entries, (found.exits - entries).sum(axis=1)

        moves, exits = map(_rates, jax.vmap(of_moving, out_axes=-1)(jnp.eye(cells)))
        years = jax.vmap(time_spent, (0, 0, None))(moves, exits, jnp.eye(cells)[:, first])
        # F. An entry is below zero only where someone with HIV dilutes the infections that come from outside.
        infections = jax.jacrev(lambda x: movements(x, sizes).infections[:, first].ravel())(seen)
        infections = _rates(jnp.maximum(infections, 0))
        matrix = jnp.einsum("nbc,bcs->nbs", infections, years).reshape(len(infections), blocks * len(first))
        matrix = jnp.where((infections == 0).all(axis=(1, 2)), 0, jnp.maximum(matrix, 0))  # where nobody is infected
        # It is rounded to ten figures, or one that no estimated parameter changes would seem to vary between draws.
        return jnp.where(has_limit, jax.lax.reduce_precision(spectral_radius(matrix), 11, 34), jnp.nan)

    def _movements(
        self, model: WrittenOut, p: Values, year: Any, uninfected: State, stand_ins: State, seen: Cells, moving: Cells
    ) -> Movements:
        """The movements of the people with HIV who are `moving`, at the rates that hold among those who are `seen`.

        A `Treatment` is left out. It follows a number and has no rate of its own: were there few with HIV, it would
        treat them all at once.
        """
        everyone = {name: x + stand_ins[name] for name, x in uninfected.items()} | self._by_compartment(seen)
        flows = model.own.flows(year, model.people(everyone), model.labelled(p))
        accounts = accounts_of(flows, model.people(uninfected | self._by_compartment(moving)))

        def arriving(holds: Callable[[Leg], bool]) -> Cells:
            legs = accounts.chosen(holds)
            return self._by_cell({name: total(x.arriving for x in legs if x.target == name) for name in self._axes})

        leaving = accounts.chosen(lambda leg: leg.target not in self._axes)
        return Movements(
            infections=arriving(lambda leg: leg.is_infection),
            entries=arriving(lambda leg: leg.source is None and not leg.is_infection),
            moves=arriving(lambda leg: leg.source in self._axes),
            exits=self._by_cell({name: total(x.leaving for x in leaving if x.source == name) for name in self._axes}),
        )

    def _without_hiv(self, model: WrittenOut, p: Values) -> tuple[State, State, Cells]:
        """The first population with its seed put back; the stand-ins; and each stratum's people, by cell.

        The seed returns to its own strata, in proportion to the people there along any dimension that it lacks.
        """
        start = model.people(model.initial_state(p))
        people = {name: start.labelled[name] for name in self._uninfected}
        for name in self._axes:
            homes, dims = self._homes_of(name)
            weights = {home: as_labelled(start.labelled[home] + NOBODY * (home == homes[0])) for home in homes}
            each = start.labelled[name].summed_to(dims) / added_up(weights.values()).summed_to(dims)
            people |= {home: as_labelled(people[home] + x * each) for home, x in weights.items()}
        uninfected = {name: jnp.asarray(x.filling(start.labelled[name].axes)) for name, x in people.items()}
        few = _STAND_INS * start.of_kind(Compartment).sum()

        def by_cell(name: str) -> Labelled:
            homes, dims = self._homes_of(name)
            cells = math.prod(axis.size for dim, axis in self._axes[name].items() if dim not in dims) * len(self._axes)
            return as_labelled((added_up(people[home] for home in homes).summed_to(dims) + few) / cells)

        return uninfected, dict.fromkeys(uninfected, few), self._by_cell({name: by_cell(name) for name in self._axes})

    def _homes_of(self, name: str) -> tuple[list[str], list[str]]:
        """The uninfected compartments from which one with HIV is soonest reached, and the dimensions that they share.

        Where those differ in their dimensions, the ones that share most are taken.
        """
        reached, sources = {name}, []
        while not sources:
            sources = [x.source for x in self._routes if x.target in reached and x.is_infection and x.source]
            earlier = {x.source for x in self._routes if x.target in reached and x.source in self._axes}
            reached = reached | earlier if earlier - reached else set(self._axes)
        compartments = self._kind.declared.compartments
        shared = {home: [dim for dim in self._axes[name] if dim in compartments[home].dims] for home in sources}
        dims = max(shared.values(), key=len)
        return [home for home in self._uninfected if shared.get(home) == dims], dims

    def _cells_of_new_infections(self) -> np.ndarray:
        """The places within a block at which people can be newly infected."""
        found = dict.fromkeys(self._axes, as_labelled(0.0))
        for route in (route for route in self._routes if route.is_infection):
            name, here = str(route.target), as_labelled(1.0)
            for dim, label in ((dim, label) for dim, label in route.changes.items() if label is not None):
                axis = self._axes[name][dim]
                here = here * Labelled(1.0 * np.isin(np.arange(axis.size), axis.places(dim, label)), {dim: axis})
            found[name] = as_labelled(found[name] + here)
        return np.flatnonzero(np.concatenate(self._in_blocks(found), axis=1).any(axis=0))

    def _reads_hiv(self, which: str) -> bool:
        """Whether the people with HIV enter into the working out of those `Movements`."""
        model, usual = self._kind(), usual_values(self._kind) | dict.fromkeys(self._kind.interventions, 0.0)

        def chosen(given: dict[str, Any]) -> Cells:
            p = {name: x + 0 * given["year"] for name, x in usual.items()}  # so that these are traced too, as in a fit
            people = {name: x for name, x in model.initial_state(p).items() if name in self._uninfected}
            return getattr(self._movements(model, p, uninfected=people, stand_ins=people, **given), which)

        cells = np.ones(self.shape)
        return "seen" not in never_read(chosen, {"year": np.zeros(()), "seen": cells, "moving": cells})

    def _in_blocks(self, parts: Mapping[str, Labelled]) -> list[Any]:
        return [parts[name].filling(self._kept | dict(x)).reshape(self.shape[0], -1) for name, x in self._axes.items()]

    def _by_cell(self, parts: Mapping[str, Labelled]) -> Cells:
        return jnp.concatenate(self._in_blocks(parts), axis=1)

    def _by_compartment(self, cells: Cells) -> State:
        found, begin = {}, 0
        for name, own in self._axes.items():
            axes = self._kept | dict(own)
            sizes = [axis.size for axis in axes.values()]
            end = begin + math.prod(sizes) // len(cells)
            found[name], begin = Labelled(cells[:, begin:end].reshape(sizes), axes).along(own), end
        return found


def _where_hiv_is_rare(movements: Callable[[Cells, Cells], Movements], sizes: Cells) -> tuple[Cells, Array]:
    """The few people with HIV among whom to take the rates, and whether the rates are at their limit there."""
    mixes = irregular((1 + len(_PREVALENCES), *sizes.shape)) ** np.array([1, 2, -1, -2])[:, None, None]
    direction, candidates = sizes * mixes[0], sizes * (_PREVALENCES[:, None, None] * mixes[1:])

    def slopes(seen: Cells) -> Array:
        found, slope = jax.jvp(lambda x: movements(x, direction), (seen,), (direction,))
        return jnp.stack([slope.infections, slope.entries, found.moves, found.exits])

    found = jax.vmap(slopes)(candidates)
    agree = (jnp.abs(found[:-1] - found[1:]) <= _TOLERANCE * jnp.abs(found[1]) + _SLIGHT * sizes.mean()).all((1, 2, 3))
    return jnp.where(agree[0], candidates[0], candidates[1]), agree.any()


def _rates(found: Array) -> Array:
    return jnp.where(jnp.abs(found) < _NO_RATE, 0, found)
