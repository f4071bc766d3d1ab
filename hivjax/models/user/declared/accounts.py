"""From a declared model's flows to its equations. Whoever leaves a compartment arrives in another, or is an exit."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.errors import InputError, suggest
from hivjax.models.user.declared import flows as kinds
from hivjax.models.user.declared.compartments import NOBODY, Infected, OnArt, People, Uninfected
from hivjax.models.user.declared.flows import EVERYONE, Flow
from hivjax.models.user.strata.axes import AGE, Axis, ages_of
from hivjax.models.user.strata.labelled import Axes, Labelled, added_up, apply, as_labelled, total
from hivjax.models.user.strata.lines import fault
from hivjax.surveillance import CATCH_UP_RATE


class Leg(NamedTuple):
    """The part of a flow that is from one compartment. A `source` or `target` of None is outside the model."""

    source: str | None
    target: str | None
    rate: Labelled  # per person-year in the source
    leaving: Labelled  # people a year, by the source's strata; or by the target's, for an entry
    arriving: Labelled | None  # people a year, by the target's strata
    is_infection: bool = False
    is_hiv_death: bool = False


class Accounts(NamedTuple):
    """All the movements of people at one date."""

    people: People
    legs: Mapping[str, Sequence[Leg]]  # by flow

    def chosen(self, holds: Callable[[Leg], bool]) -> list[Leg]:
        return [leg for legs in self.legs.values() for leg in legs if holds(leg)]

    def change(self, name: str) -> Labelled:
        """The change per year in a compartment. Its rates of leaving are added first, which saves most products."""
        people = self.people.labelled[name]
        rates = [-leg.rate for leg in self.chosen(lambda leg: leg.source == name)]
        gains = [leg.arriving for leg in self.chosen(lambda leg: leg.target == name)]
        return Labelled(total([*gains, *([total(rates) * people] if rates else [])]).filling(people.axes), people.axes)


def accounts_of(flows: Mapping[str, Flow], people: People, year: Any, art_target: Callable[[Any], Any]) -> Accounts:
    """The accounts of these flows. `art_target` gives the share of adults on ART at a date."""
    treatments = [name for name, flow in flows.items() if isinstance(flow, kinds.Treatment)]
    legs = {name: _Reader(name, flow, people).legs() for name, flow in flows.items() if name not in treatments}
    for name in treatments[1:]:
        raise fault("a model has one Treatment. Give it a list of sources, or a number by stratum.", flows[name].line)
    for name in treatments:
        legs[name] = _Reader(name, flows[name], people).starts(Accounts(people, legs), year, art_target)
    return Accounts(people, {name: legs[name] for name in flows})


class _Reader:
    """Reads one flow, and says on which line it is wrong."""

    def __init__(self, name: str, flow: Any, people: People) -> None:
        self._name, self._flow, self._people = name, flow, people
        for key in ("where", "into"):
            if not isinstance(getattr(flow, key), Mapping):
                raise self._fault(f'its `{key}` must be a dict, by dimension, as in {key}={{"stage": "late"}}.')

    def legs(self) -> list[Leg]:
        flow = self._flow
        if isinstance(flow, kinds.Entry):
            return [self._entry()]
        if isinstance(flow, kinds.Ageing | kinds.Progression):
            dim = flow.dim if isinstance(flow, kinds.Progression) else AGE
            return [leg for source in self._sources(dim) for leg in self._onwards(source, dim)]
        return [self._leg(source, self._rate(source, flow.rate)) for source in self._sources()]

    def starts(self, others: Accounts, year: Any, art_target: Callable[[Any], Any]) -> list[Leg]:
        """The legs of a `Treatment`. Its starts make up for the target's growth, for losses, and for any shortfall."""
        flow, people = self._flow, self._people
        treated = people.names_of(OnArt)
        if self._target() not in treated or set(self._sources()) & set(treated):
            raise self._fault("it must lead from compartments that are not OnArt to one that is. Correct them.")
        wanted, growth = self._wanted(others, year, art_target)
        priorities = {name: self._rate(name, flow.rate, "priority") for name in self._sources()}
        eligible = added_up(as_labelled(x * people.labelled[name]) for name, x in priorities.items())
        now, change = people.of_kind(OnArt), added_up(map(others.change, treated))
        for dim in (dim for dim in wanted.axes if dim not in now.axes or dim not in eligible.axes or dim in flow.into):
            raise self._fault(f"its number is by {dim}, but not all its sources and compartments on ART are. Sum it.")
        now, change, eligible = (x.summed_to(wanted.axes) for x in (now, change, eligible))
        starts = apply(jnp.maximum, growth - change + CATCH_UP_RATE * (wanted - now), 0.0)
        rates = {
            name: apply(jnp.minimum, x * (starts / (eligible + NOBODY)), flow.fastest) for name, x in priorities.items()
        }
        return [self._leg(name, as_labelled(rate)) for name, rate in rates.items()]

    def _wanted(self, others: Accounts, year: Any, art_target: Callable[[Any], Any]) -> tuple[Labelled, Labelled]:
        """The number who should be on ART, and its growth per year."""
        number = self._flow.number or art_target
        if not callable(number):
            raise self._fault("its number must be a function of the date. Give a Series itself, or `lambda year: ...`.")
        axes = as_labelled(number(year), f"the number of the flow '{self._name}'", self._flow.line).axes
        level, slope = jax.jvp(lambda x: jnp.asarray(as_labelled(number(x)).values, float), (year,), (1.0 + 0 * year,))
        level, slope = Labelled(level, axes), Labelled(slope, axes)
        if self._flow.number:
            return level, slope
        adults = sum(map(_adults, self._people.labelled.values()))
        more_adults = sum(_adults(others.change(name)) for name in self._people)
        return as_labelled(level * adults), as_labelled(slope * adults + level * more_adults)

    def _entry(self) -> Leg:
        target, flow = self._target(), self._flow
        number = self._within(flow.rate, target, "number")
        for dim in (dim for dim in flow.into if dim in number.axes):
            raise self._fault(f"its number is by {dim} already. Take {dim} out of `into`.")
        axes = self._people.labelled[target].axes
        arriving = Labelled(self._placed(number, target).filling(axes), axes)
        if flow.are_infections and target not in self._people.names_of(Infected):
            raise self._fault(f"its people are infections, but '{target}' is Uninfected. Correct one of them.")
        return Leg(None, target, number, arriving, arriving, is_infection=flow.are_infections)

    def _leg(self, source: str, rate: Labelled) -> Leg:
        flow, people = self._flow, self._people
        leaving, is_uninfected = as_labelled(rate * people.labelled[source]), source in people.names_of(Uninfected)
        if isinstance(flow, kinds.Exit):
            if isinstance(flow, kinds.HivDeath) and is_uninfected:
                raise self._fault(f"nobody in '{source}' has HIV to die of. Name compartments with HIV, or use Exit.")
            return Leg(source, None, rate, leaving, None, is_hiv_death=isinstance(flow, kinds.HivDeath))
        target = source if isinstance(flow, kinds.Move) else self._target()
        if target == source and not flow.into:
            raise self._fault(f"it leads from '{source}' back to itself. Name another target, or give `into`.")
        is_infection = is_uninfected and target in people.names_of(Infected)
        if isinstance(flow, kinds.Infection) and not is_infection:
            raise self._fault("an Infection leads from an Uninfected compartment to one with HIV. Use Transition.")
        return Leg(source, target, rate, leaving, self._placed(leaving, target), is_infection)

    def _onwards(self, source: str, dim: str) -> list[Leg]:
        people = self._people.labelled[source]
        axis = people.axes[dim]
        is_last = Labelled(1.0 * (np.arange(axis.size) == axis.size - 1), {dim: axis})
        if isinstance(self._flow, kinds.Ageing):
            widths = [
                np.inf if band[1] is None else band[1] + 1 - band[0] for band in map(ages_of, axis.labels) if band
            ]
            rate = Labelled(1 / np.array(widths, float), {dim: axis})
            out = as_labelled(rate * is_last)
            legs = [Leg(source, None, out, as_labelled(out * people), None)] if out.values.any() else []
        else:
            rate, legs = self._rate(source, self._with_last_label(dim, axis)), []
        rate = as_labelled(rate * (1 - is_last))
        leaving, number = as_labelled(rate * people), list(people.axes).index(dim)
        earlier = jax.lax.slice_in_dim(leaving.filling(people.axes), 0, axis.size - 1, axis=number)
        arriving = jax.lax.pad(earlier, 0.0, [(int(i == number), 0, 0) for i in range(earlier.ndim)])
        return [Leg(source, source, rate, leaving, Labelled(arriving, people.axes)), *legs]

    def _with_last_label(self, dim: str, axis: Axis) -> Labelled:
        """A progression's rate, which need not have been given for the last label."""
        rate, last = as_labelled(self._flow.rate, f"the rate of '{self._name}'", self._flow.line), axis.labels[-1]
        if (own := rate.axes.get(dim)) is None or own.is_open:
            return rate
        number = list(rate.axes).index(dim)
        if last not in own.labels:
            widths = [(0, int(i == number)) for i in range(len(rate.axes))]
            values = (np if rate.is_constant else jnp).pad(rate.values, widths)
            return Labelled(values, {**rate.axes, dim: own._replace(labels=(*own.labels, last))})
        if rate.is_constant and np.take(rate.values, own.labels.index(last), number).any():
            raise self._fault(
                f"it has a rate for {last!r}, which is the last label of {dim}, and so leads nowhere. Leave that "
                f"label out, and declare an Exit or a HivDeath with where={{{dim!r}: {last!r}}}."
            )
        return rate

    def _sources(self, dim: str | None = None) -> list[str]:
        given, people = self._flow.source, self._people.labelled
        if isinstance(given, str) and given == EVERYONE:
            if not (names := [name for name, x in people.items() if dim is None or dim in x.axes]):
                raise self._fault(f"no compartment is by {dim}. Add that dimension, or remove the flow.")
            return names
        names = [self._known(name, "from") for name in (given if isinstance(given, list | tuple) else [given])]
        if not names or len(set(names)) < len(names):
            raise self._fault("its list of sources is empty, or has one twice. Name each compartment once.")
        for name in (name for name in names if dim is not None and dim not in people[name].axes):
            raise self._fault(f"'{name}' is not by {dim}. {self._dims_of(name)}")
        return names

    def _target(self) -> str:
        return self._known(self._flow.target, "to")

    def _known(self, name: Any, way: str) -> str:
        if not isinstance(name, str) or name not in self._people:
            what = repr(name) if isinstance(name, str | None) else f"a {type(name).__name__}"
            raise self._fault(f"it leads {way} {what}, which is not a compartment. {suggest(str(name), self._people)}")
        return name

    def _rate(self, source: str, rate: Any, what: str = "rate") -> Labelled:
        """A rate by the source's strata, which is zero outside the flow's `where`."""
        found, axes = self._within(rate, source, what), self._people.labelled[source].axes
        for dim, selection in self._flow.where.items():
            if dim not in axes:
                raise self._fault(f"its `where` has {dim}, but '{source}' is not by that. {self._dims_of(source)}")
            found = as_labelled(found * self._indicator(dim, selection, axes))
        return found

    def _within(self, value: Any, compartment: str, what: str) -> Labelled:
        """A value along some of a compartment's own axes."""
        found = as_labelled(value, f"the {what} of the flow '{self._name}'", self._flow.line)
        axes = self._people.labelled[compartment].axes
        for dim in (dim for dim in found.axes if dim not in axes):
            raise self._fault(
                f"its {what} is by {dim}, but '{compartment}' is not. {self._dims_of(compartment)} Sum over {dim}, "
                "select one label of it, or add it to the compartment."
            )
        if found.is_constant and not (np.isfinite(found.values) & (found.values >= 0)).all():
            raise self._fault(f"its {what} is negative or not a number. For people who go back, declare another flow.")
        own = {dim: axis for dim, axis in axes.items() if dim in found.axes}
        return Labelled(found.along(own), own)

    def _placed(self, people: Labelled, target: str) -> Labelled:
        """People who arrive, by the target's strata."""
        axes, into = self._people.labelled[target].axes, self._flow.into
        for dim in (dim for dim in into if dim not in axes):
            raise self._fault(f"its `into` has {dim}, but '{target}' is not by that. {self._dims_of(target)}")
        for dim in (dim for dim in axes if dim not in people.axes and dim not in into and axes[dim].size > 1):
            raise self._fault(
                f"'{target}' is by {dim}, and the flow does not say where along it people arrive. Add "
                f"into={{{dim!r}: {axes[dim].labels[0]!r}}}, or give their shares with by()."
            )
        shares = [self._shares(dim, given, axes) for dim, given in into.items()]
        for dim in (dim for x in shares for dim in x.axes if dim not in into and dim not in people.axes):
            raise self._fault(f"the shares in its `into` are by {dim}, which its people are not. Sum or select that.")
        kept = [dim for dim in people.axes if dim not in into]
        found = people.summed_to(dim for dim in kept if dim in axes or any(dim in x.axes for x in shares))
        for each in shares:
            found = as_labelled(found * each)
        return found.summed_to(axes)

    def _shares(self, dim: str, given: Any, axes: Axes) -> Labelled:
        if not isinstance(given, Labelled):
            if isinstance(given, Mapping) or (found := self._indicator(dim, given, axes)).values.sum() != 1:
                raise self._fault(f"its `into` must give one label of {dim}, or shares, as in by({dim}={{...}}).")
            return found
        if dim not in given.axes:
            raise self._fault(f"the shares of {dim} in its `into` are not by {dim}. Write them as by({dim}={{...}}).")
        own = {name: axes.get(name, axis) for name, axis in given.axes.items()}
        shares = Labelled(given.along(own), own)
        whole = shares.summed_to(own.keys() - {dim})
        if whole.is_constant and not (np.allclose(whole.values, 1, atol=0.011) and (shares.values >= 0).all()):
            raise self._fault(f"the shares of {dim} in its `into` must add up to 1, with none below 0. Correct them.")
        return as_labelled(shares / whole)  # so that nobody is lost or made by rounding, or by any parameter

    def _indicator(self, dim: str, selection: Any, axes: Axes) -> Labelled:
        places = axes[dim].places(dim, selection, self._flow.line)
        return Labelled(1.0 * np.isin(np.arange(axes[dim].size), places), {dim: axes[dim]})

    def _dims_of(self, compartment: str) -> str:
        dims = ", ".join(self._people.labelled[compartment].axes)
        return f"It is by {dims}." if dims else "It has no dimensions."

    def _fault(self, message: str) -> InputError:
        return fault(f"in the flow '{self._name}', {message}", self._flow.line)


def _adults(people: Labelled) -> Any:
    if AGE not in people.axes:
        return people.sum()
    is_adult = [float(band[0] >= 15) for band in map(ages_of, people.axes[AGE].labels) if band]
    return (people * Labelled(np.array(is_adult), {AGE: people.axes[AGE]})).sum()
