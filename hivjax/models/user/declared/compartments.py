"""The kinds of compartment, and the people in a declared model's compartments at one date."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from hivjax.errors import suggest
from hivjax.models.user.strata.axes import PARTNER
from hivjax.models.user.strata.labelled import Labelled, added_up, as_labelled
from hivjax.models.user.strata.lines import current_line, fault

NOBODY = 1e-100  # keeps 0/0 out of a stratum that is empty


class Compartment:
    def __init__(self, *dims: str) -> None:
        """Declare a compartment.

        Args:
            *dims: The names of the model's dimensions by which its people are divided.
        """
        self.dims, self.line = dims, current_line()


class Uninfected(Compartment):
    """A compartment of people without HIV."""


class Infected(Compartment):
    """A compartment of people with HIV, who are not counted as diagnosed."""


class Diagnosed(Infected):
    """A compartment of people who know that they have HIV, and are not on ART."""


class OnArt(Diagnosed):
    """A compartment of people on ART. They count as diagnosed and as infected too."""


class People(Mapping[str, Any]):
    """The people in each compartment at one date, by the compartment's name. Each is `Labelled` by its dimensions."""

    def __init__(self, compartments: Mapping[str, Compartment], people: Mapping[str, Labelled]) -> None:
        self.compartments, self.labelled = compartments, people
        self.shares_of_partners: list[tuple[str, Labelled]] = []  # for each `exposure`: its line, and what they sum to

    def __getitem__(self, name: str) -> Any:
        if name not in self.labelled:
            raise fault(f"there is no compartment {name!r}. {suggest(str(name), self.labelled)}")
        return _for_the_user(self.labelled[name])

    def __contains__(self, name: object) -> bool:
        return name in self.labelled

    def __iter__(self) -> Iterator[str]:
        return iter(self.labelled)

    def __len__(self) -> int:
        return len(self.labelled)

    @property
    def everyone(self) -> Any:
        """All the people, by the dimensions that every compartment has."""
        return _for_the_user(self.of_kind(Compartment))

    @property
    def infected(self) -> Any:
        """The people with HIV, by the dimensions that all their compartments have."""
        return _for_the_user(self.of_kind(Infected))

    def exposure(self, infectiousness: Any, mixing: Any = ()) -> Any:
        """The mean infectiousness of a partner, for each stratum. With an `infectiousness` of 1 it is their prevalence.

        Args:
            infectiousness: A number, or numbers by stratum, for all who have HIV; or a dict of those, with an entry for
                each of their compartments.
            mixing: The share of a person's partners who are in each stratum, by dimensions such as `age` and
                `partner_age`; or a list of such matrices, which are multiplied. Along any dimension that has no
                `partner_` in it, partners are taken at random from everyone.
        """
        factors = [as_labelled(x, "mixing") for x in (mixing if isinstance(mixing, Sequence) else [mixing])]
        everyone = self.of_kind(Compartment)
        dims = list(dict.fromkeys(dim for x in factors for dim in x.axes if dim.startswith(PARTNER)))
        if factors and not dims:
            raise fault(
                "mixing has no dimension of the partner's. Name one as in table(m, age=AGES, partner_age=AGES)."
            )
        own = [dim.removeprefix(PARTNER) for dim in dims]
        for dim in (dim for dim in own if dim not in everyone.axes):
            cure = suggest(dim, everyone.axes) if everyone.axes else "Add it to every compartment."
            raise fault(f"mixing is by {PARTNER}{dim}, but not every compartment is by {dim}. {cure}")
        infectious = added_up(self._weighted(infectiousness)).summed_to(own)
        found = as_labelled(infectious / (everyone.summed_to(own) + NOBODY)).of_partner()
        if factors:
            self.shares_of_partners.append(
                (current_line(), _over_partners(factors, Labelled(np.ones(found.values.shape), found.axes)))
            )
        found = _over_partners(factors, found)
        return Labelled(found.values, found.axes).plain()

    def names_of(self, kind: type[Compartment]) -> list[str]:
        return [name for name, compartment in self.compartments.items() if isinstance(compartment, kind)]

    def of_kind(self, kind: type[Compartment]) -> Labelled:
        return added_up([self.labelled[name] for name in self.names_of(kind)] or [as_labelled(0.0)])

    def _weighted(self, infectiousness: Any) -> list[Labelled]:
        infected = self.names_of(Infected)
        weights = infectiousness if isinstance(infectiousness, Mapping) else dict.fromkeys(infected, infectiousness)
        for name in (name for name in weights if name not in infected):
            raise fault(
                f"infectiousness has {name!r}, which is no compartment with HIV. {suggest(str(name), infected)}"
            )
        for name in (name for name in infected if name not in weights):
            raise fault(
                f"infectiousness has nothing for the compartment '{name}'. Give it a number, even if that is 0."
            )
        found = []
        for name in infected:
            weight, people = as_labelled(weights[name], "infectiousness"), self.labelled[name]
            for dim in (dim for dim in weight.axes if dim not in people.axes):
                raise fault(
                    f"infectiousness is by {dim}, but the compartment '{name}' is not. Give a dict, with a value for "
                    "each compartment."
                )
            found.append(as_labelled(weight * people))
        return found


def _for_the_user(people: Labelled) -> Any:
    return Labelled(people.values, people.axes, are_people=True).plain()


def _over_partners(factors: list[Labelled], values: Labelled) -> Labelled:
    """The sum over a partner's strata of `values` times all the factors. Each sum is taken as soon as it can be."""
    for last in reversed(range(len(factors))):
        to_come = {dim for x in factors[:last] for dim in x.axes}
        values = as_labelled(factors[last] * values)
        values = values.summed_to(dim for dim in values.axes if not dim.startswith(PARTNER) or dim in to_come)
    return values
