"""Whether the `counts` of a `CompartmentalModel` agree with its `vector_field`.

The equations change the number infected by infections − deaths + others, where the others migrate, age in or out, or
die of another cause. The model does not say how many the others are, but two things must hold of them:

1. A parameter or intervention that moves the counted infections or deaths moves the equations' by as many.
2. The infected do not arrive or vanish much faster, for each one of them, than any of the susceptible do.

Both are tested on derivatives, at fixed points with a few people in every compartment.
"""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from hivjax.models.user.compartmental.equations import Equations, as_arrays
from hivjax.models.user.compartmental.probe import ART, inside, irregular, usual_values
from imisjax.toolkit import quick_jit

# Further counts by which a model may declare some of the others.
ARRIVALS, DEPARTURES = "infected_arrivals", "infected_departures"

_YEARS, _LAST_YEAR = 60, 2050  # about yearly dates are tried, for so long and at least until then
_FAR = 0.41  # from its default, where a parameter whose default is 0 has a large effect
_LASTING = 4  # of those dates. Seeding an epidemic takes fewer, and need not be counted
_ADDED = 0.01  # of the population, spread over the compartments
_ROUNDING = 1e-9  # of the population, a year
_ALIKE = 0.05  # the share by which a counted flow may differ from the equations', as a risk does from a rate
_OTHER_ROUTES = 0.25  # of a parameter's effect on infections, such as ART's on the share of entrants who are infected
_FEWEST_DEATHS = 0.75  # of those whom a parameter removes. The rest may be deaths from other causes
# A year for each person infected, beyond the most that the susceptible show. Infected entrants may add the first,
# and lower fertility, an older age and other causes of death the second.
_MOST_ARRIVING, _MOST_VANISHING = 0.03, 0.07

_ONE_SOURCE = "Work them out once, in counts, and have vector_field call that"


class Flows(NamedTuple):
    """A model's counts of people at one point, and its flows in people a year."""

    susceptible: Any
    infected: Any
    infections: Any
    deaths: Any
    others: Any  # the declared arrivals, less the declared departures
    susceptible_change: Any  # by the equations
    infected_change: Any
    uncounted_change: Any  # of the compartments that are in neither count

    @property
    def infected_unexplained(self) -> Any:
        return self.infected_change - self.infections + self.deaths - self.others

    @property
    def susceptible_unexplained(self) -> Any:
        return self.susceptible_change + self.infections

    def at(self, index: Any) -> "Flows":
        return Flows(*(x[index] for x in self))


class Tried(NamedTuple):
    """A model's flows and their derivatives in one case. Each is by date first, and is of all the groups together."""

    flows: Flows
    by_compartment: Flows  # derivatives, with each element of each compartment on the last axis
    by_parameter: Flows
    weighted_by_compartment: Flows  # the same, with each group given a weight of its own
    weighted_by_parameter: Flows
    values: np.ndarray  # of the parameters, at every date


def contradictions(equations: Equations) -> tuple[str, ...]:
    """The first contradiction found between a model's counts and its equations, if there is any.

    Only one is given, since one mistake shows in several ways. The model is tried with no intervention, and then with
    each alone.
    """
    (far, fitted, *policies), compartments, parameters = _tried(equations)
    kind = equations.own
    with np.errstate(all="ignore"):
        for tried in (fitted, far):
            for fault in _in_one_case(tried, compartments, parameters, len(kind.groups)):
                return (f"the model's counts contradict its vector_field: {fault}",)
        for name, tried in zip(kind.interventions, policies, strict=True):
            for fault in _of_intervention(name, fitted, tried):
                return (f"the model's counts contradict its vector_field: {fault}",)
    return ()


def _in_one_case(tried: Tried, compartments: list[str], parameters: list[str], groups: int) -> Iterator[str]:
    is_modelled = bool(np.any(tried.by_compartment.susceptible_change != 0))  # or the susceptible are simply given
    yield from _of_infections(tried, tried.by_parameter, parameters, is_modelled)
    yield from _of_deaths(tried.by_parameter, tried.flows, parameters)
    yield from _of_compartments(tried, compartments, is_modelled)
    if groups > 1 and _each_in_one_group(tried, groups):
        for _ in _of_infections(tried, tried.weighted_by_parameter, parameters, is_modelled):
            yield (
                "the infections in counts are not in the groups whose number infected they raise. Give every count in "
                "the order of `groups`"
            )


def _of_infections(tried: Tried, slopes: Flows, names: list[str], has_susceptible: bool) -> Iterator[str]:
    """Yield messages where the counted infections disagree with the equations.

    `slopes` are by date and by the parameters in `names`.
    """
    moves = _is_moved(slopes.infections, tried.flows)
    relative = tried.by_parameter.infections / tried.flows.infections[:, None]
    scales_them = np.isclose(relative * tried.values, 1, _ALIKE) | np.isclose(relative, 1, _ALIKE)  # a rate, or its log
    gap_infected = slopes.infected_unexplained / slopes.infections
    gap_susceptible = (slopes.susceptible_unexplained + slopes.others) / slopes.infections
    is_off = moves & (np.abs(gap_infected) > _ALIKE)
    is_mirrored = is_off & (np.abs(gap_infected + gap_susceptible) < _ALIKE * np.abs(gap_infected))
    is_mirrored &= scales_them | (np.abs(gap_infected) > _OTHER_ROUTES)
    # One parameter may move migration too, so any other gap counts only if every parameter shows it.
    if at := _lasting(is_mirrored) or _lasting(_unanimous(is_off, moves)):
        yield (
            f"when {names[at[1]]} changes, the number infected moves by {_figure(1 + gap_infected[at])} for each one "
            f"of the infections in counts. {_ONE_SOURCE}"
        )
    is_off = moves & (np.abs(gap_susceptible) > _ALIKE)
    if has_susceptible and (at := _lasting(_unanimous(is_off, moves))):
        yield (
            f"when {names[at[1]]} changes, the number susceptible falls by {_figure(1 - gap_susceptible[at])} for each "
            "one of the infections in counts. Take the infections from the susceptible in vector_field, and count "
            "only people without HIV as susceptible"
        )


def _of_deaths(slopes: Flows, flows: Flows, names: list[str]) -> Iterator[str]:
    moves = _is_moved(slopes.deaths, flows)
    removed = 1 - slopes.infected_unexplained / slopes.deaths  # for each death that is counted
    # Equations in proportions give the places of the dead to everyone, the infected too.
    fewest = (1 - _ALIKE) * (flows.susceptible / (flows.susceptible + flows.infected))[:, None]
    is_background = slopes.susceptible_unexplained / slopes.deaths < -_ALIKE
    if at := _lasting(moves & ((removed < fewest) | ((removed > 1 / _FEWEST_DEATHS) & ~is_background))):
        yield (
            f"when {names[at[1]]} changes, the number infected falls by {_figure(removed[at])} for each one of the "
            f"deaths in counts. {_ONE_SOURCE}. If people with HIV leave for another reason, count them as {DEPARTURES}"
        )


def _of_compartments(tried: Tried, names: list[str], has_susceptible: bool) -> Iterator[str]:
    flows, slopes = tried.flows, tried.by_compartment
    are_infected = (slopes.infected > 0) & (slopes.infected >= slopes.susceptible)
    are_susceptible = (slopes.susceptible > 0) & ~are_infected
    everyone = flows.susceptible + flows.infected
    growth = (flows.susceptible_change + flows.infected_change) / everyone

    usual = np.where(are_susceptible, slopes.susceptible_unexplained / slopes.susceptible, 0).max(axis=1)
    arriving = np.where(are_infected, slopes.infected_unexplained / slopes.infected, -np.inf)
    # In proportions, the infected take their share of the places of the dead.
    replacing = (flows.deaths[:, None] + flows.infected[:, None] * slopes.deaths / slopes.infected) / everyone[:, None]
    allowed = np.maximum(np.maximum(usual, growth), 0)[:, None] + replacing
    if at := _lasting(arriving > allowed + _MOST_ARRIVING, arriving):
        yield (
            f"for each person in {names[at[1]]}, the number infected rises by {_figure(arriving[at])} a year more than "
            f"the infections and deaths in counts explain. So deaths is too high there, or infections too low. "
            f"{_ONE_SOURCE}. If people with HIV enter in another way, count them as {ARRIVALS}"
        )

    lost = -(slopes.infected_unexplained + slopes.susceptible_unexplained)
    lost = lost / np.maximum(slopes.infected, slopes.infected + slopes.susceptible)
    usual = np.where(are_susceptible, lost, 0).max(axis=1)
    vanishing = np.where(are_infected, np.minimum(lost, -slopes.infected_unexplained / slopes.infected), -np.inf)
    if has_susceptible and (at := _lasting(vanishing > np.maximum(usual, 0)[:, None] + _MOST_VANISHING, vanishing)):
        yield (
            f"people leave {names[at[1]]} at a rate of {_figure(vanishing[at])} a year, and are then in none of the "
            "counts deaths, infected and susceptible. Count them in deaths if they die of HIV, in infected if they "
            f"move to another compartment, or in {DEPARTURES} if they leave for another reason"
        )


def _of_intervention(name: str, without: Tried, under: Tried) -> Iterator[str]:
    effects = Flows(*((on - off)[:, None] for on, off in zip(under.flows, without.flows, strict=True)))
    if _lasting(_is_moved(effects.susceptible + effects.infected, without.flows)):
        yield (
            f"the intervention {name} changes susceptible + infected at once, though nobody has entered or left. Count "
            "everyone without HIV as susceptible, whatever protects them"
        )
    lost = -(effects.susceptible_unexplained + effects.infected_unexplained)
    if _lasting(_is_moved(lost, without.flows) & (lost > 0) & (effects.uncounted_change > (1 - _ALIKE) * lost)):
        yield (
            f"the intervention {name} moves people to a compartment that is in neither susceptible nor infected, so "
            "prevalence and incidence would leave them out. Add that compartment to one of those counts"
        )
    averted = 1 + effects.infected_unexplained / effects.infections  # it may do more, as by curing people too
    if at := _lasting(_is_moved(effects.infections, without.flows) & (averted < 1 - _ALIKE)):
        yield (
            f"under the intervention {name}, the number infected moves by {_figure(averted[at])} for each one of the "
            f"infections in counts. {_ONE_SOURCE}"
        )
    yield from _of_deaths(effects, without.flows, [f"the intervention {name}"])

    # Whatever moves the infections shows whether the equations, and not the counts, have the intervention in them.
    before, after = without.by_parameter, under.by_parameter
    gap = (after.infected_unexplained - before.infected_unexplained) / before.infections
    is_uncounted = ~_is_moved(effects.infections, without.flows)
    prevents = _is_moved(before.infections, without.flows) & (np.abs(gap) > np.where(is_uncounted, 1e-6, _ALIKE))
    # It keeps more of the infected alive, and does not do the same for the susceptible.
    saves = _is_moved(effects.infected_unexplained, without.flows) & ~_is_moved(effects.deaths, without.flows)
    saves &= is_uncounted & (effects.infected_unexplained > 0)
    saves &= effects.susceptible_unexplained < _ALIKE * effects.infected_unexplained
    if _lasting(_unanimous(prevents, _is_moved(before.infections, without.flows))) or _lasting(saves):
        yield (
            f"the intervention {name} changes the number infected, but not the infections or deaths in counts by as "
            "many, and its impact is worked out from those. Apply it there too. If it changes how many people with "
            f"HIV enter or leave in another way, count them as {ARRIVALS} or {DEPARTURES}"
        )


def _is_moved(slopes: np.ndarray, flows: Flows) -> np.ndarray:
    """Whether each slope is beyond rounding, and not in the far tail of an effect that is mostly at other dates."""
    sizes = np.nan_to_num(np.abs(slopes), posinf=0)
    return (sizes > _ROUNDING * (flows.susceptible + flows.infected)[:, None]) & (sizes > 0.02 * sizes.max(axis=0))


def _unanimous(is_off: np.ndarray, moves: np.ndarray) -> np.ndarray:
    return is_off & (is_off == moves).all(axis=1, keepdims=True)


def _lasting(holds: np.ndarray, size: Any = 0.0) -> tuple[int, int] | None:
    """A date and a column at which `holds` is true, in a column where it often is; or None.

    If a `size` is given, they are those at which it is largest.
    """
    holds = holds & (holds.sum(axis=0) >= _LASTING)
    if not holds.any():
        return None
    date, column = np.unravel_index(np.where(holds, size, -np.inf).argmax(), holds.shape)
    return int(date), int(column)


def _figure(x: float) -> str:
    return f"{round(float(x), 6) + 0.0:.3g}"


def _each_in_one_group(tried: Tried, groups: int) -> bool:
    """Whether each compartment of the infected is counted in just one group.

    If not, the counts share people out among the groups, and may share the infections in another way.
    """
    whole, weighted = tried.by_compartment.infected[0], tried.weighted_by_compartment.infected[0]
    weights = weighted[whole != 0] / whole[whole != 0]
    return bool(np.isclose(weights[:, None], _group_weights(groups), rtol=1e-9, atol=0).any(axis=1).all())


def _group_weights(groups: int) -> np.ndarray:
    return irregular((groups,)) ** 3


def _tried(equations: Equations) -> tuple[list[Tried], list[str], list[str]]:
    """The model's flows in each case, and the names of its compartments and of its parameters.

    The cases are far from the defaults, near them, and near them with each intervention.
    """
    kind, catalogue = type(equations.own), equations.catalogue
    equations, groups = equations._replace(own=(model := kind(art=ART))), len(kind.groups)
    names = [name for name in (*Flows._fields[:4], ARRIVALS, DEPARTURES) if name in catalogue.counts]
    in_groups = {x: np.array([(catalogue.weights(x, who) or {})[x].ravel() for who in kind.groups]) for x in names}
    weights = np.stack([np.ones(groups), _group_weights(groups)])
    cases = np.arange(2 + len(kind.interventions))
    levels = {name: (cases == i) * inside(x) for i, (name, x) in enumerate(kind.interventions.items(), start=2)}

    with jax.enable_x64(True):
        values, far = as_arrays(usual_values(kind)), as_arrays(usual_values(kind, _FAR))
        off = dict.fromkeys(kind.interventions, jnp.zeros(()))
        shapes = jax.eval_shape(lambda: as_arrays(model.initial_state(values | off)))
    compartments = _elements(shapes)
    is_signed = np.array([name.partition("[")[0] in kind.may_be_negative for name in compartments])

    def counted(year: Any, people: Any, p: Any) -> dict[str, Any]:
        found = equations.quantities(year, people, p)
        return {name: weights @ (x @ found[name].values.ravel()) for name, x in in_groups.items()}

    def flows(year: Any, people: Any, p: Any, is_uncounted: Any) -> Flows:
        along = (jnp.ones_like(year), as_arrays(model.vector_field(year, people, p)))
        now, change = jax.jvp(lambda year, people: counted(year, people, p), (year, people), along)
        return Flows(
            *(now[name] for name in Flows._fields[:4]),
            others=now.get(ARRIVALS, jnp.zeros(2)) - now.get(DEPARTURES, jnp.zeros(2)),
            susceptible_change=change["susceptible"],
            infected_change=change["infected"],
            uncounted_change=jnp.full(2, jnp.where(is_uncounted, ravel_pytree(along[1])[0], 0).sum()),
        )

    def everywhere(years: Any, levels: Any) -> tuple[Flows, tuple[Flows, Flows], Any]:
        (start, as_people), (usual, as_values) = map(
            ravel_pytree, (as_arrays(model.initial_state(values | off)), values)
        )

        def stocks(people: Any) -> Any:
            now = counted(years[0], as_people(people), values | off)
            return jnp.stack([now["susceptible"][0], now["infected"][0]])

        # Compartments that no count of people holds are left as they start, since they may be in any unit.
        worth = jnp.abs(jax.jacrev(stocks)(start)).max(axis=0)
        added = _ADDED * stocks(start).sum() * irregular(start.shape) / (len(start) * worth)
        people = start + jnp.where((worth > 0) & ~is_signed, added, 0)

        def at(year: Any, case: Any) -> tuple[Flows, tuple[Flows, Flows], Any]:
            def twice(people: Any, flat: Any) -> tuple[Any, Any]:
                in_force = {name: x[case] for name, x in levels.items()}
                found = jnp.stack(flows(year, as_people(people), as_values(flat) | in_force, worth == 0))
                return found, found

            flat = jnp.where(case == 0, ravel_pytree(far)[0], usual)
            slopes, found = jax.jacrev(twice, (0, 1), has_aux=True)(people, flat)
            return Flows(*found), (Flows(*slopes[0]), Flows(*slopes[1])), flat

        return jax.lax.map(lambda case: jax.vmap(at, (0, None))(years, case), cases)

    years = np.arange(kind.first_date + 0.37, max(kind.first_date + _YEARS, _LAST_YEAR), 1.03)
    with jax.enable_x64(True):
        found, slopes, used = jax.device_get(quick_jit(everywhere)(years, levels))
    tried = [
        Tried(
            found.at(np.s_[case, :, 0]),
            *(x.at(np.s_[case, :, weighted]) for weighted in (0, 1) for x in slopes),
            values=used[case],
        )
        for case in cases
    ]
    return tried, compartments, _elements(values, with_positions=False)


def _elements(arrays: Mapping[str, Any], with_positions: bool = True) -> list[str]:
    """A name for each element of the arrays, in the order in which JAX flattens them."""
    return [
        f"{name}{list(position)}" if position and with_positions else name
        for name in sorted(arrays)
        for position in np.ndindex(arrays[name].shape)
    ]
