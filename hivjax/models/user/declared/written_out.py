"""A declared model, written out as the differential equations and the counts of a `CompartmentalModel`."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.errors import suggest
from hivjax.models.user.compartmental.model import CompartmentalModel, State
from hivjax.models.user.declared import treatment
from hivjax.models.user.declared.accounts import Accounts, Art, Leg, accounts_of
from hivjax.models.user.declared.compartments import Compartment, Diagnosed, Infected, OnArt, People, Uninfected
from hivjax.models.user.declared.flows import Flow, Treatment
from hivjax.models.user.declared.model import DeclaredModel
from hivjax.models.user.strata.axes import SEX, Axis, sex_of
from hivjax.models.user.strata.labelled import Axes, Labelled, added_up, as_labelled
from hivjax.models.user.strata.lines import fault, line_of
from hivjax.priors.parameter import Values
from hivjax.surveillance import ArtHistory
from hivjax.user_code.code import Parameters

STOCKS = {"susceptible": Uninfected, "infected": Infected, "diagnosed": Diagnosed, "on_art": OnArt}
EVENTS: dict[str, Callable[[Leg], bool]] = {
    "infections": lambda leg: leg.is_infection,
    "deaths": lambda leg: leg.is_hiv_death,
}


class WrittenOut(CompartmentalModel):
    """The equations of a declared model. `checks.py` makes a subclass for each class of a user's."""

    declared: ClassVar[type[DeclaredModel]]
    along: ClassVar[Mapping[str, Axis]]  # every dimension
    flow_names: ClassVar[tuple[str, ...]] = ()
    has_treatment: ClassVar[bool] = False
    kinks: ClassVar[tuple[float, ...]] = ()  # dates at which a `Treatment`'s starts may jump, and so steps must end

    def __init__(self, art: ArtHistory | None = None) -> None:
        super().__init__(art)
        self.own = self.declared(art)

    def initial_state(self, p: Values) -> State:
        compartments, line = self.own.compartments, line_of(self.own.initial_state)
        given = _by_name(self.own.initial_state(self.labelled(p)), "initial_state", line)
        for name in (name for name in given if name not in compartments):
            raise fault(f"initial_state has '{name}', which is not a compartment. {suggest(name, compartments)}", line)
        return {name: self._at_the_start(name, given.get(name, 0.0), line) for name in compartments}

    def vector_field(self, year: Any, people: State, p: Values) -> State:
        accounts = self.accounts(year, people, p)
        return {name: accounts.change(name).values for name in people}

    def counts(self, year: Any, people: State, p: Values) -> Mapping[str, Any]:
        found = self.labelled_counts(year, people, p)
        return {name: x.filling(self.axes_of(self.axes[name])) for name, x in found.items()}

    def derived(self, values: Values) -> Mapping[str, Any]:
        line = line_of(self.own.derived)
        found = _by_name(self.own.derived(self.labelled(values)), "derived", line)
        for name in (name for name, x in found.items() if isinstance(x, Labelled)):
            raise fault(f"derived gives {name} by stratum, but each must be one number. Use .sel() or .sum().", line)
        return found

    def accounts(self, year: Any, people: State, p: Values) -> Accounts:
        """The movements of people at one date."""
        everyone = self.people(people)
        flows = self._flows(year, everyone, p)
        others = accounts_of(flows, everyone)
        for name, flow in ((name, flow) for name, flow in flows.items() if isinstance(flow, Treatment)):
            # The number may change with the date and with the people, so its growth is taken along the model's path.
            wanted, date = self.art_wanted(year, people, p), jnp.asarray(year, float)
            along = jnp.ones_like(date), {each: jnp.asarray(others.change(each).values) for each in people}
            _, growth = jax.jvp(lambda *at: self.art_wanted(at[0], at[1], p).values, (date, dict(people)), along)
            legs = {**others.legs, name: treatment.starts(name, flow, others, wanted, Labelled(growth, wanted.axes))}
            treated = treatment.number_treated(flow, everyone.labelled, everyone.names_of(OnArt), wanted)
            return Accounts(everyone, {each: legs[each] for each in flows}, Art(flow, wanted, treated))
        return others

    def art_wanted(self, year: Any, people: State, p: Values) -> Labelled:
        """The number whom the model's `Treatment` would have on ART."""
        everyone = self.people(people)
        (flow,) = (flow for flow in self._flows(year, everyone, p).values() if isinstance(flow, Treatment))
        return treatment.number_wanted(flow, everyone, year, self.own.art_target)

    def _flows(self, year: Any, people: People, p: Values) -> Mapping[str, Flow]:
        line = line_of(self.own.flows)
        flows = _by_name(self.own.flows(year, people, self.labelled(p)), "flows", line)
        for name in (name for name, flow in flows.items() if not isinstance(flow, Flow)):
            raise fault(f"'{name}' is not a flow. Write it as in Transition(source, target, rate).", line)
        return flows

    def people(self, state: State) -> People:
        compartments = self.own.compartments
        return People(compartments, {x: Labelled(state[x], self.axes_of(compartments[x].dims)) for x in compartments})

    def labelled_counts(self, year: Any, people: State, p: Values) -> dict[str, Labelled]:
        """The usual counts that the model has, then its flows, and then its further counts."""
        accounts = self.accounts(year, people, p)
        found = self.usual_counts(accounts)
        found |= {name: added_up(leg.leaving for leg in legs) for name, legs in accounts.legs.items()}
        return found | self.further_counts(year, accounts.people, p)

    def usual_counts(self, accounts: Accounts) -> dict[str, Labelled]:
        people = accounts.people
        kinds = {type(compartment) for compartment in people.compartments.values()}
        # Those on ART are all the diagnosed that there are only if the model has a place for the others.
        has = {name: kind in kinds if kind is Diagnosed else people.names_of(kind) for name, kind in STOCKS.items()}
        found = {name: people.of_kind(kind) for name, kind in STOCKS.items() if has[name]}
        for name, holds in EVENTS.items():
            if legs := accounts.chosen(holds):
                found[name] = added_up(leg.leaving for leg in legs)
        if self.own.fertility is not None:
            found |= {
                "pregnant": self._pregnant(people, Compartment),
                "pregnant_infected": self._pregnant(people, Infected),
            }
        return found

    def further_counts(self, year: Any, people: People, p: Values) -> dict[str, Labelled]:
        line = line_of(self.own.counts)
        given = _by_name(self.own.counts(year, people, self.labelled(p)), "counts", line)
        found = {name: as_labelled(x, f"the count {name}", line) for name, x in given.items()}
        for name, dim in ((name, dim) for name, x in found.items() for dim in x.axes if dim not in self.along):
            raise fault(f"the count {name} is by {dim}, which is not one of `dimensions`. Sum over it.", line)
        return found

    @classmethod
    def axes_of(cls, dims: Any) -> Axes:
        return {dim: cls.along[dim] for dim in dims}

    def labelled(self, p: Values) -> Values:
        dims = {name: parameter.dims for name, parameter in self.parameters.items() if parameter.dims}
        return Parameters({name: Labelled(x, self.axes_of(dims[name])) if name in dims else x for name, x in p.items()})

    def _at_the_start(self, name: str, given: Any, line: str) -> Any:
        people, axes = (
            as_labelled(given, f"the start of '{name}'", line),
            self.axes_of(self.own.compartments[name].dims),
        )
        for dim in (dim for dim in people.axes if dim not in axes):
            raise fault(f"initial_state gives '{name}' by {dim}, but that compartment is not. Sum over {dim}.", line)
        is_empty = people.is_constant and not np.any(people.values)
        for dim in (dim for dim, axis in axes.items() if dim not in people.axes and axis.size > 1 and not is_empty):
            raise fault(
                f"initial_state does not say how the people in '{name}' are divided by {dim}. Multiply them by their "
                f"shares, as in by({dim}={{{axes[dim].labels[0]!r}: 1}}, otherwise=0).",
                line,
            )
        return jnp.asarray(people.filling(axes), float)

    def _pregnant(self, people: People, kind: type[Compartment]) -> Labelled:
        fertility, everyone = as_labelled(self.own.fertility, "fertility"), people.of_kind(Compartment)
        for dim in (dim for dim in fertility.axes if dim not in everyone.axes):
            raise fault(f"fertility is by {dim}, but not every compartment is. Remove it.", fertility.axes[dim].line)
        if SEX in everyone.axes:
            is_female = [float(sex_of(label) == "female") for label in self.along[SEX].labels]
            fertility = fertility * Labelled(np.array(is_female), self.axes_of([SEX]))
        return as_labelled(fertility * people.of_kind(kind).summed_to(everyone.axes))


def _by_name(found: Any, method: str, line: str) -> Mapping[str, Any]:
    if not (isinstance(found, Mapping) and all(isinstance(key, str) for key in found)):
        raise fault(f"{method} must return a dict, by name, and not {type(found).__name__}.", line)
    return found
