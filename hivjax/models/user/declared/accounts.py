"""From a declared model's flows to its equations. Whoever leaves a compartment arrives in another, or is an exit."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.errors import InputError, suggest
from hivjax.models.user.declared import flows as kinds
from hivjax.models.user.declared.compartments import Infected, People, Uninfected
from hivjax.models.user.declared.flows import EVERYONE, Flow
from hivjax.models.user.strata.axes import AGE, Axis, ages_of
from hivjax.models.user.strata.labelled import Axes, Labelled, as_labelled, indicator, total
from hivjax.models.user.strata.lines import fault


class Leg(NamedTuple):
    """The part of a flow that is from one compartment. A `source` or `target` of None is outside the model."""

    source: str | None
    target: str | None
    rate: Labelled  # per person-year in the source
    leaving: Labelled  # people a year, by the source's strata; or by the target's, for an entry
    arriving: Labelled | None  # people a year, by the target's strata
    is_infection: bool = False
    is_hiv_death: bool = False


class Art(NamedTuple):
    """What a `Treatment` aims at, and what it has reached."""

    flow: kinds.Treatment
    wanted: Labelled
    treated: Labelled


class Accounts(NamedTuple):
    """All the movements of people at one date."""

    people: People
    legs: Mapping[str, Sequence[Leg]]  # by flow
    art: Art | None = None

    def chosen(self, holds: Callable[[Leg], bool]) -> list[Leg]:
        return [leg for legs in self.legs.values() for leg in legs if holds(leg)]

    def change(self, name: str) -> Labelled:
        """The change per year in a compartment. Its rates of leaving are added first, which saves most products."""
        people = self.people.labelled[name]
        rates = [-leg.rate for leg in self.chosen(lambda leg: leg.source == name)]
        gains = [leg.arriving for leg in self.chosen(lambda leg: leg.target == name)]
        return Labelled(total([*gains, *([total(rates) * people] if rates else [])]).filling(people.axes), people.axes)


def accounts_of(flows: Mapping[str, Flow], people: People) -> Accounts:
    """The accounts of all these flows but a `Treatment`, which depends on the others."""
    for kind in (kinds.Treatment, kinds.Ageing):
        for flow in [flow for flow in flows.values() if isinstance(flow, kind)][1:]:
            raise fault(
                f"a model has only one {kind.__name__}, which serves all its strata. Remove this one.", flow.line
            )
    readers = {
        name: Reader(name, flow, people) for name, flow in flows.items() if not isinstance(flow, kinds.Treatment)
    }
    return Accounts(people, {name: reader.legs() for name, reader in readers.items()})


class Reader:
    """Reads one flow, and says on which line it is wrong."""

    def __init__(self, name: str, flow: Any, people: People) -> None:
        self._name, self._flow, self._people = name, flow, people
        for key in ("where", "into"):
            if not isinstance(getattr(flow, key), Mapping):
                raise self.fault(f'its `{key}` must be a dict, by dimension, as in {key}={{"stage": "late"}}.')

    def legs(self) -> list[Leg]:
        flow = self._flow
        if isinstance(flow, kinds.Entry):
            return [self._entry()]
        if isinstance(flow, kinds.Ageing | kinds.Progression):
            dim = flow.dim if isinstance(flow, kinds.Progression) else AGE
            return [leg for source in self.sources(dim) for leg in self._onwards(source, dim)]
        return [self.leg(source, self.rate(source, flow.rate)) for source in self.sources()]

    def _entry(self) -> Leg:
        target, flow = self.target(), self._flow
        number = self._within(flow.rate, target, "number")
        for dim in (dim for dim in flow.into if dim in number.axes):
            raise self.fault(f"its number is by {dim} already. Take {dim} out of `into`.")
        axes = self._people.labelled[target].axes
        arriving = Labelled(self._placed(number, target).filling(axes), axes)
        if flow.are_infections and target not in self._people.names_of(Infected):
            raise self.fault(f"its people are infections, but '{target}' is Uninfected. Correct one of them.")
        return Leg(None, target, number, arriving, arriving, is_infection=flow.are_infections)

    def leg(self, source: str, rate: Labelled) -> Leg:
        flow, people = self._flow, self._people
        leaving, is_uninfected = as_labelled(rate * people.labelled[source]), source in people.names_of(Uninfected)
        if isinstance(flow, kinds.Exit):
            if isinstance(flow, kinds.HivDeath) and is_uninfected:
                raise self.fault(f"nobody in '{source}' has HIV to die of. Name compartments with HIV, or use Exit.")
            return Leg(source, None, rate, leaving, None, is_hiv_death=isinstance(flow, kinds.HivDeath))
        target = source if isinstance(flow, kinds.Move) else self.target()
        if target == source and not flow.into:
            raise self.fault(f"it leads from '{source}' back to itself. Name another target, or give `into`.")
        is_infection = is_uninfected and target in people.names_of(Infected)
        if isinstance(flow, kinds.Infection) and not is_infection:
            raise self.fault("an Infection leads from an Uninfected compartment to one with HIV. Use Transition.")
        return Leg(source, target, rate, leaving, self._placed(leaving, target), is_infection)

    def _onwards(self, source: str, dim: str) -> list[Leg]:
        people = self._people.labelled[source]
        axis = people.axes[dim]
        is_last = indicator(dim, axis, [axis.size - 1])
        if isinstance(self._flow, kinds.Ageing):
            widths = [
                np.inf if band[1] is None else band[1] + 1 - band[0] for band in map(ages_of, axis.labels) if band
            ]
            rate = Labelled(1 / np.array(widths, float), {dim: axis})
            out = as_labelled(rate * is_last)
            legs = [Leg(source, None, out, as_labelled(out * people), None)] if out.values.any() else []
        else:
            rate, legs = self.rate(source, self._with_last_label(dim, axis)), []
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
            raise self.fault(
                f"it has a rate for {last!r}, which is the last label of {dim}, and so leads nowhere. Leave that "
                f"label out, and declare an Exit or a HivDeath with where={{{dim!r}: {last!r}}}."
            )
        return rate

    def sources(self, dim: str | None = None) -> list[str]:
        given, people = self._flow.source, self._people.labelled
        if isinstance(given, str) and given == EVERYONE:
            if not (names := [name for name, x in people.items() if dim is None or dim in x.axes]):
                raise self.fault(f"no compartment is by {dim}. Add that dimension, or remove the flow.")
            return names
        names = [self._known(name, "from") for name in (given if isinstance(given, list | tuple) else [given])]
        if not names or len(set(names)) < len(names):
            raise self.fault("its list of sources is empty, or has one twice. Name each compartment once.")
        for name in (name for name in names if dim is not None and dim not in people[name].axes):
            raise self.fault(f"'{name}' is not by {dim}. {self._dims_of(name)}")
        return names

    def target(self) -> str:
        return self._known(self._flow.target, "to")

    def _known(self, name: Any, way: str) -> str:
        if not isinstance(name, str) or name not in self._people:
            what = repr(name) if isinstance(name, str | None) else f"a {type(name).__name__}"
            raise self.fault(f"it leads {way} {what}, which is not a compartment. {suggest(str(name), self._people)}")
        return name

    def rate(self, source: str, rate: Any, what: str = "rate") -> Labelled:
        """A rate by the source's strata, which is zero outside the flow's `where`."""
        found, axes = self._within(rate, source, what), self._people.labelled[source].axes
        for dim, selection in self._flow.where.items():
            if dim not in axes:
                raise self.fault(f"its `where` has {dim}, but '{source}' is not by that. {self._dims_of(source)}")
            found = as_labelled(found * self._indicator(dim, selection, axes))
        return found

    def _within(self, value: Any, compartment: str, what: str) -> Labelled:
        """A value along some of a compartment's own axes."""
        found = as_labelled(value, f"the {what} of the flow '{self._name}'", self._flow.line)
        axes = self._people.labelled[compartment].axes
        for dim in (dim for dim in found.axes if dim not in axes):
            raise self.fault(
                f"its {what} is by {dim}, but '{compartment}' is not. {self._dims_of(compartment)} Sum over {dim}, "
                "select one label of it, or add it to the compartment."
            )
        if found.is_constant and not (np.isfinite(found.values) & (found.values >= 0)).all():
            raise self.fault(f"its {what} is negative or not a number. For people who go back, declare another flow.")
        own = {dim: axis for dim, axis in axes.items() if dim in found.axes}
        return Labelled(found.along(own), own)

    def _placed(self, people: Labelled, target: str) -> Labelled:
        """People who arrive, by the target's strata."""
        axes, into = self._people.labelled[target].axes, self._flow.into
        for dim in (dim for dim in into if dim not in axes):
            raise self.fault(f"its `into` has {dim}, but '{target}' is not by that. {self._dims_of(target)}")
        for dim in (dim for dim in axes if dim not in people.axes and dim not in into and axes[dim].size > 1):
            raise self.fault(
                f"'{target}' is by {dim}, and the flow does not say where along it people arrive. Add "
                f"into={{{dim!r}: {axes[dim].labels[0]!r}}}, or give their shares with by()."
            )
        shares = [self._shares(dim, given, axes) for dim, given in into.items()]
        for dim in (dim for x in shares for dim in x.axes if dim not in into and dim not in people.axes):
            raise self.fault(f"the shares in its `into` are by {dim}, which its people are not. Sum or select that.")
        kept = [dim for dim in people.axes if dim not in into]
        found = people.summed_to(dim for dim in kept if dim in axes or any(dim in x.axes for x in shares))
        for each in shares:
            found = as_labelled(found * each)
        return found.summed_to(axes)

    def _shares(self, dim: str, given: Any, axes: Axes) -> Labelled:
        if not isinstance(given, Labelled):
            if isinstance(given, Mapping) or (found := self._indicator(dim, given, axes)).values.sum() != 1:
                raise self.fault(f"its `into` must give one label of {dim}, or shares, as in by({dim}={{...}}).")
            return found
        if dim not in given.axes:
            raise self.fault(f"the shares of {dim} in its `into` are not by {dim}. Write them as by({dim}={{...}}).")
        own = {name: axes.get(name, axis) for name, axis in given.axes.items()}
        shares = Labelled(given.along(own), own)
        whole = shares.summed_to(own.keys() - {dim})
        if whole.is_constant and not (np.allclose(whole.values, 1, atol=0.011) and (shares.values >= 0).all()):
            raise self.fault(
                f"the shares of {dim} in its `into` must add up to 1, with none below 0. Divide by their sum."
            )
        return as_labelled(shares / whole)  # so that nobody is lost or made by rounding, or by any parameter

    def _indicator(self, dim: str, selection: Any, axes: Axes) -> Labelled:
        return indicator(dim, axes[dim], axes[dim].places(dim, selection, self._flow.line))

    def _dims_of(self, compartment: str) -> str:
        dims = ", ".join(self._people.labelled[compartment].axes)
        return f"It is by {dims}." if dims else "It has no dimensions."

    def fault(self, message: str) -> InputError:
        return fault(f"in the flow '{self._name}', {message}", self._flow.line)
