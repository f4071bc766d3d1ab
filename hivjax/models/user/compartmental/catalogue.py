"""All that a researcher's model can count, by name, and which cells of its arrays make up a count for some people."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from hivjax import measures
from hivjax.errors import suggest
from hivjax.models.user.compartmental import people as who_is
from hivjax.models.user.compartmental.outputs import Output, OverTheYear, Ratio, Share, Total
from hivjax.models.user.strata.axes import SEX
from hivjax.models.user.strata.labelled import Axes, Labelled, as_labelled, indicator
from hivjax.models.user.strata.lines import fault
from hivjax.surveillance import Group, Stratum

_OF_PREVALENCE = ("susceptible", "infected", "pregnant", "pregnant_infected")
ALL_AGES = (0, None)  # of a subpopulation's row that states none
_OTHER_NAMES = {"plhiv": "infected", "hiv_deaths": "deaths"}  # as the data spell them

Weights = dict[str, np.ndarray]  # by quantity: 1 for each of its cells that is counted


class Count(NamedTuple):
    """A sum over some cells of a model's quantities, which are its compartments and the arrays of its `counts`."""

    cells: Mapping[str, Labelled]  # by quantity: 1 where it is counted
    is_over_a_year: bool = False


class Catalogue:
    """A model's counts, shares and ratios."""

    def __init__(
        self,
        axes: Mapping[str, Axes],
        dimensions: Axes,
        groups: Sequence[Group],
        named: Collection[str],
        events: Collection[str],
        outputs: Mapping[str, Output],
    ) -> None:
        """Make the catalogue of quantities with these `axes`, of which the `dimensions` have labels.

        Those that are `named` can be asked for by name. Those that are `events` are counted over a year.
        """
        self.axes, self.dimensions, self.population = axes, dimensions, who_is.Population(groups)
        # A model whose groups have no sexes may still give them in its arrays.
        self.has_sexes = self.population.has_sexes or all(SEX in axes[name] for name in _OF_PREVALENCE if name in axes)
        self.counts = {name: Count({name: as_labelled(1.0)}, name in events) for name in named}
        if "infections" in events and "susceptible" in named:  # incidence is a rate at one date
            self.counts["acquired"] = Count({"infections": as_labelled(1.0)})
        self.ratios: dict[str, str] = {}  # each as a measure
        self.outputs = list(outputs)
        for name, output in outputs.items():
            if isinstance(output, Total):
                self.counts[name] = self._total(output)
        for name, output in outputs.items():
            if isinstance(output, Share | Ratio):
                mark = measures.SHARE if isinstance(output, Share) else measures.RATIO
                self.ratios[name] = mark.join(self._part(x, output.line) for x in (output.above, output.below))

    def weights(self, name: str, who: Group, strata: Mapping[str, Sequence[int]] | None = None) -> Weights | None:
        """The cells of a count that are of those people and strata; or None if its arrays cannot tell them apart."""
        found = {}
        for quantity, cells in self.counts[name].cells.items():
            axes = self.axes[quantity]
            if (within := self.population.within(axes, who)) is None or not set(strata or ()) <= set(axes):
                return None
            for dim, places in (strata or {}).items():
                within = within * indicator(dim, axes[dim], places)
            found[quantity] = as_labelled(cells * within).filling(axes)
        return found

    def weights_for(self, stratum: Stratum) -> Weights | None:
        """The cells of the count that is a stratum's measure.

        As in EPP, everyone in a model without sexes stands for women, and the bias γ includes the gap.
        """
        is_sexless = not self.has_sexes and stratum.measure in _OF_PREVALENCE
        who = ("both" if is_sexless else stratum.sex, stratum.age_min, stratum.age_max)
        strata = who_is.subpopulation(stratum.population, self.dimensions)
        return None if isinstance(strata, str) else self.weights(stratum.measure, who, strata)

    def cannot_give(self, stratum: Stratum, first_date: float) -> str | None:
        """The reason why the model has no prediction for a stratum, or None if it has one."""
        strata = who_is.subpopulation(stratum.population, self.dimensions)
        if isinstance(strata, str):
            return strata
        is_sexless = stratum.measure == "antenatal" and not self.has_sexes
        who: Group = ("both" if is_sexless else stratum.sex, stratum.age_min, stratum.age_max)
        groups = ", ".join(map(who_is.named, self.population.groups))
        lacking = f"the model's groups ({groups}) do not add up to that sex and those ages"
        if not self.population.has(who) and not (strata and who[1:] == ALL_AGES):
            return lacking
        for name in (name for name in measures.needs(stratum.measure, self.counts) if name in self.counts):
            count = self.counts[name]
            if name in _OF_PREVALENCE and who[0] != "both" and not self.has_sexes:
                return lacking
            if count.is_over_a_year and stratum.date - 0.5 < first_date - 1e-6:
                return f"the model starts in {first_date:g}, so it lacks a part of that year's events"
            for dim in (dim for quantity in count.cells for dim in strata if dim not in self.axes[quantity]):
                return f"the model's count of {name} is not by {dim}"
            if (weights := self.weights(name, who, strata)) is None:
                by_group = self.population.within(self.dimensions, who) is not None
                return f"the model's count of {name} is not by that sex and those ages" if by_group else lacking
            if not any(x.any() for x in weights.values()):
                return f"the model's count of {name} has nobody of that sex, those ages and those strata"
        return None

    def _part(self, part: Any, line: str) -> str:
        """The name of a ratio's numerator or denominator, which is added to the counts if it is new."""
        if isinstance(part, str) and _OTHER_NAMES.get(part, part) in self.counts:
            return _OTHER_NAMES.get(part, part)
        total = Total(part) if isinstance(part, str) else part
        if not isinstance(total, Total):
            raise fault("each side of a Share or a Ratio must be a name, or a Total. Correct it.", line)
        count = self._total(total, line)
        strata = ", ".join(f"{dim}={'|'.join(map(str, np.atleast_1d(x)))}" for dim, x in total.strata.items())
        name = f"{'+'.join(total.names)}[{strata or 'all'}]"
        name += " over the year" if isinstance(total, OverTheYear) else ""
        self.counts[name] = count
        return name

    def _total(self, total: Total, line: str = "") -> Count:
        line, names = (
            line or total.line,
            [_OTHER_NAMES.get(x, x) if isinstance(x, str) else repr(x) for x in total.names],
        )
        if "population" in names and "susceptible" in self.counts:
            names = [*(name for name in names if name != "population"), "susceptible", "infected"]
        for name in (name for name in names or [""] if name not in self.counts):
            raise fault(f"the model has no compartment, flow or count '{name}'. {suggest(name, self.counts)}", line)
        parts = [self.counts[name] for name in names]
        cells = {quantity: x for part in parts for quantity, x in part.cells.items()}
        if len(cells) < sum(len(part.cells) for part in parts) or len({part.is_over_a_year for part in parts}) > 1:
            raise fault("a Total adds different compartments, or different flows, and not both. Correct it.", line)
        for quantity in cells:
            axes = self.axes[quantity]
            for dim, selection in total.strata.items():
                if dim not in axes:
                    cure = f"It is by {', '.join(axes)}." if axes else "Give it that dimension."
                    raise fault(f"{quantity} is not by {dim}. {cure}", line)
                chosen = indicator(dim, axes[dim], axes[dim].places(dim, selection, line))
                cells[quantity] = as_labelled(cells[quantity] * chosen)
        return Count(cells, isinstance(total, OverTheYear) or parts[0].is_over_a_year)
