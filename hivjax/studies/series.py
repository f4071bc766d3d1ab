"""Every series that a declared or compartmental model has, by name: which cells it adds up, and what it means."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

import jax
import numpy as np

from hivjax import measures
from hivjax.errors import InputError, known, suggest
from hivjax.models.user.compartmental import checks
from hivjax.models.user.compartmental.adapter import Adapter
from hivjax.models.user.compartmental.catalogue import Catalogue, Count
from hivjax.models.user.compartmental.equations import as_arrays
from hivjax.models.user.declared.adapter import Declared
from hivjax.models.user.strata.axes import Axis
from hivjax.models.user.strata.labelled import Axes, Labelled, as_labelled
from hivjax.models.user.strata.lines import current_line
from hivjax.surveillance import Stratum
from hivjax.user_code.code import Parameters

HIDDEN = "_compartment"  # after the name of a compartment that a count has too
_USUAL_COUNTS = {
    "susceptible": "people without HIV",
    "infected": "people with HIV",
    "diagnosed": "people who know that they have HIV",
    "on_art": "people on ART",
    "infections": "new infections",
    "deaths": "HIV deaths",
    "pregnant": "people, weighted by their rate of pregnancy",
    "pregnant_infected": "people with HIV, weighted by their rate of pregnancy",
}
_USUAL_MEASURES = {name: name for name in ("population", "prevalence", "incidence", "art_coverage", "fraction_on_art")}
_USUAL_MEASURES |= {"diagnosed_share": "diagnosed"}  # since the count has the name that estimates give the share
_AS_IN_ESTIMATES = {"plhiv": "infected", "hiv_deaths": "deaths"}


class Series(NamedTuple):
    """A count, or one count over another, in each of some strata."""

    meaning: str
    sides: Sequence[Count]  # the count; or the numerator and the denominator
    axes: Axes  # the dimensions that are not summed over
    unit: Literal["people", "proportion", "number"]

    def within(self, strata: Mapping[str, Sequence[int]], by: Sequence[str] | None) -> "Series":
        """The series of those strata, which are positions by dimension; summed over all dimensions but those `by`."""
        chosen: Any = as_labelled(1.0)
        for dim, places in strata.items():
            chosen *= Labelled(1.0 * np.isin(range(self.axes[dim].size), places), {dim: self.axes[dim]})
        sides = [x._replace(cells={key: as_labelled(y * chosen) for key, y in x.cells.items()}) for x in self.sides]
        kept = [dim for dim in self.axes if dim not in strata] if by is None else by
        return self._replace(sides=sides, axes={dim: self.axes[dim] for dim in kept})

    def is_of(self, stratum: Stratum, catalogue: Catalogue) -> bool:
        """Whether a row of data measures just what this series is, when it is summed over its dimensions."""
        sides = [side for side in measures.formula(stratum.measure, catalogue.counts)[1:] if side]
        if len(sides) != len(self.sides):
            return False
        for names, own in zip(sides, self.sides, strict=True):
            each = (catalogue.weights_for(stratum._replace(measure=name)) or {} for name in names)
            weights = {quantity: x for found in each for quantity, x in found.items()}
            if weights.keys() != own.cells.keys() or catalogue.counts[names[0]].is_over_a_year != own.is_over_a_year:
                return False
            if any((x != own.cells[key].filling(catalogue.axes[key])).any() for key, x in weights.items()):
                return False
        return True


class Wanted(NamedTuple):
    """The series that were asked for, and the positions along some dimensions to which they are limited."""

    series: dict[str, Series]
    strata: dict[str, list[int]]


def hidden_compartments(model: Adapter) -> dict[str, Axes]:
    """The axes of each compartment that has the name of a count. In a declared model the two are the same."""
    if isinstance(model, Declared):
        return {}
    own, shapes = model.equations.own, checks.parameter_shapes(model.kind)
    people = jax.eval_shape(lambda p: as_arrays(own.initial_state(Parameters(p))), shapes)
    return {
        name + HIDDEN: {f"{name}_axis_{number}": Axis(tuple(range(size))) for number, size in enumerate(x.shape)}
        for name, x in people.items()
        if name in model.priced and name + HIDDEN not in model.equations.catalogue.axes
    }


def every_series(model: Adapter) -> dict[str, Series]:
    """The model's compartments, flows and counts; then its named outputs; and then the usual measures."""
    catalogue = model.equations.catalogue
    axes = {**catalogue.axes, **hidden_compartments(model)}

    def series(meaning: str, sides: Sequence[Count], unit: Any) -> Series:
        # A total loses the dimensions along which it selects, and a sum or a ratio keeps those that its parts share.
        each = [[dim for dim in axes[name] if dim not in x.axes] for side in sides for name, x in side.cells.items()]
        first = axes[next(iter(sides[0].cells))]
        return Series(meaning, sides, {dim: x for dim, x in first.items() if all(dim in dims for dims in each)}, unit)

    def measured(meaning: str, measure: str) -> Series:
        sides = [_sum(names, catalogue) for names in measures.formula(measure, catalogue.counts)[1:] if names]
        return series(meaning, sides, measures.unit(measure))

    found = {}
    for name in (*axes, *catalogue.outputs):
        words = name.replace("_", " ")
        if name in catalogue.ratios:
            found[name] = measured(words, catalogue.ratios[name])
        else:
            count = catalogue.counts.get(name, Count({name: as_labelled(1.0)}))
            is_people = name.removesuffix(HIDDEN) not in model.about.may_be_negative
            words = _USUAL_COUNTS.get(name, words) if name in model.priced else words
            found[name] = series(words, [count], "people" if is_people else "number")
    usual = _USUAL_MEASURES | ({"antenatal": "antenatal"} if "pregnant" in catalogue.counts else {})
    for name, measure in usual.items():
        if name not in found and set(measures.needs(measure, catalogue.counts)) <= catalogue.counts.keys():
            meaning = "incidence per person-year" if name == "incidence" else measures.formula(measure).meaning
            found[name] = measured(meaning, measure)
    return found


def _sum(names: Sequence[str], catalogue: Catalogue) -> Count:
    counts = [catalogue.counts[name] for name in names]
    return Count({quantity: x for count in counts for quantity, x in count.cells.items()}, counts[0].is_over_a_year)


def chosen(model: Adapter, names: Sequence[str] | None, by: Sequence[str] | None, where: Mapping[str, Any]) -> Wanted:
    """The series of those `names`; or without names, all those that have the dimensions in `by` and `where`."""
    found = every_series(model)
    dimensions = {dim: axis for each in found.values() for dim, axis in each.axes.items()}
    for dim in (dim for dim in (*(by or ()), *where) if dim not in dimensions):
        cure = suggest(str(dim), dimensions) if dimensions else "It has none, so leave that out."
        raise InputError(f"The model has no dimension '{dim}'. {cure}")
    strata = {dim: dimensions[dim].places(dim, labels, current_line()) for dim, labels in where.items()}
    for dim in (dim for dim, places in strata.items() if not places):
        raise InputError(f"No label of {dim} is given. Give one, or leave that dimension out.")
    needed = {*(by or ()), *strata}
    if names is None:
        found = {name: x for name, x in found.items() if needed <= x.axes.keys()}
    else:
        found |= {name: found[same] for name, same in _AS_IN_ESTIMATES.items() if same in found and name not in found}
        found = {name: found[known(str(name), found, "series")] for name in names}
    for name, dim in ((name, dim) for name, x in found.items() for dim in sorted(needed - x.axes.keys())):
        cure = f"It is by {', '.join(found[name].axes)}." if found[name].axes else "It has no dimensions."
        raise InputError(f"{name} is not by {dim}. {cure}")
    if not found:
        raise InputError("None of the model's series is asked for. Give some names, or fewer dimensions.")
    return Wanted({name: x.within(strata, by) for name, x in found.items()}, strata)
