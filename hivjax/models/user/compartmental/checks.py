"""Find what is wrong with a researcher's own model before anything is compiled, and say where."""

import inspect
from collections import OrderedDict
from collections.abc import Mapping
from difflib import get_close_matches
from numbers import Real
from typing import Any, NamedTuple

import diffrax
import jax
import numpy as np

from hivjax import measures
from hivjax.errors import InputError, suggest
from hivjax.likelihood.normal import ANC_PARAMETERS
from hivjax.models.user.compartmental.equations import COUNTS, ON_ART, as_arrays
from hivjax.models.user.compartmental.model import CompartmentalModel
from hivjax.models.user.compartmental.outputs import Output, outputs_of
from hivjax.models.user.compartmental.people import GROUP, Population, groups_of, problem_with
from hivjax.models.user.strata.axes import AGE, SEX, Axis
from hivjax.policy import costs, impact
from hivjax.priors.parameter import TAKEN, Parameter, Shape, element, require_few_enough
from hivjax.surveillance import SEXES, add_up_to, people_in, sources
from hivjax.user_code.code import Parameters, blamed

Kind = type[CompartmentalModel]
Shapes = dict[str, jax.ShapeDtypeStruct]

_METHODS = ("initial_state", "vector_field", "counts")
_TAKEN = (*ANC_PARAMETERS, *TAKEN)
_OF_SCENARIOS = ("start_year", "horizon", "adults", "name", "scenario")
# Names that a further count cannot have, because they mean something else to the readers or to `measures.py`.
_WORKED_OUT = {*sources(), *measures.MEASURES, *TAKEN, *costs.KEYS, "acquired", "at_risk"}
_WORKED_OUT -= {ON_ART, "first_line", "second_line", "diagnosed"}
_MOST_STEPS, _MOST_COMPARTMENTS = 10_000, 100_000  # beyond which a block of draws does not fit in memory
SOLVER = "solver = diffrax.Kvaerno5()"
OUTPUTS = 'outputs = {"late_share": Share(Total("diagnoses", stage="late"), "diagnoses")}'
PREGNANT = ("pregnant", "pregnant_infected")


class Traced(NamedTuple):
    """The shapes of what a model's methods return, and the dimensions of those arrays that have labels."""

    people: Shapes
    counts: Shapes
    derived: Shapes
    dims: Mapping[str, tuple[str, ...]]


def is_taken(name: str) -> bool:
    """Whether data, results or projections have their own use for a name."""
    return name.lower() in (*_WORKED_OUT, *measures.MEASURES, *COUNTS, *impact.QUANTITIES, "annual_incidence", "year")


def checked(kind: Any, place: str) -> Traced:
    """Check a researcher's class, and return the shapes of what its methods give."""
    if not (isinstance(kind, type) and issubclass(kind, CompartmentalModel)):
        raise InputError(
            f"{place}: the model must be a class that derives from hivjax.DeclaredModel or hivjax.CompartmentalModel."
        )
    if missing := [name for name in _METHODS if name in kind.__abstractmethods__]:
        raise InputError(f"{place}: {kind.__name__} has no method {' or '.join(missing)}. Write all of {_METHODS}.")
    if kind.__init__ is not CompartmentalModel.__init__:
        raise InputError(f"{place}: remove {kind.__name__}.__init__. Set constants on the class, or above it.")
    check_attributes(kind, place)
    people = [person for group in kind.groups for person in people_in(*group)]
    if len(set(people)) < len(people) or not add_up_to(kind.groups, "both", 15, 49):
        raise InputError(
            f"{place}: the groups must not overlap, and some must add up to both sexes aged 15-49, which reports show."
        )
    return traced(kind, place)


def check_attributes(kind: Kind, place: str) -> None:
    def require(holds: Any, attribute: str, example: str) -> None:
        if not holds:
            raise InputError(f"{place}: {kind.__name__}.{attribute} is missing or wrong. Write it as in `{example}`.")

    def is_table(table: Any) -> bool:
        return isinstance(table, Mapping) and all(
            isinstance(name, str) and name.isidentifier() and isinstance(x, Parameter) and isinstance(x.meaning, str)
            and all(isinstance(number, Real) for number in x[1:4])
            for name, x in table.items()
        )  # fmt: skip

    def is_group(group: Any) -> bool:
        is_three = isinstance(group, tuple | list) and len(group) == 3 and group[0] in SEXES
        return is_three and type(group[1]) is int and isinstance(group[2], int | None) and bool(people_in(*group))

    parameters, example = getattr(kind, "parameters", {}), '{"name": hivjax.Parameter("meaning", default=0.5)}'
    require(parameters and is_table(parameters), "parameters", f"parameters = {example}")
    require(is_table(kind.interventions), "interventions", f"interventions = {example}")
    date: Any = getattr(kind, "first_date", None)
    require(isinstance(date, Real) and 1900 <= float(date) < 2090, "first_date", "first_date = 1975")
    require(type(kind.steps_per_year) is int and kind.steps_per_year > 0, "steps_per_year", "steps_per_year = 4")
    require(isinstance(kind.citation, str), "citation", 'citation = "Author (2020)"')
    is_list = isinstance(kind.caveats, tuple | list) and all(isinstance(clause, str) for clause in kind.caveats)
    require(is_list, "caveats", 'caveats = ["the sizes are assumed"]')
    is_list = isinstance(kind.groups, tuple | list) and all(map(is_group, kind.groups))
    require(is_list, "groups", 'groups = [("female", 15, 49), ("male", 15, 49), ("both", 50, None)]')

    require(all(isinstance(x, Output) for x in outputs_of(kind).values()), "outputs", OUTPUTS)
    is_a_class = isinstance(kind.solver, type) and issubclass(kind.solver, diffrax.AbstractSolver)
    require(not is_a_class, "solver", SOLVER)
    require(_are_names(kind.may_be_negative), "may_be_negative", 'may_be_negative = ["log_rate"]')
    if kind.steps_per_year > _MOST_STEPS:
        raise InputError(f"{place}: steps_per_year is {kind.steps_per_year:,}. Lower it to {_MOST_STEPS:,} or less.")
    well_formed = {name: x if _are_names(x.dims) else x._replace(dims=()) for name, x in parameters.items()}
    dimensions = kind.dimensions if isinstance(kind.dimensions, Mapping) else {}
    require_few_enough({**well_formed, **dict.fromkeys(kind.interventions, Parameter("", 0))}, dimensions, place)

    for name, x in {**parameters, **kind.interventions}.items():
        if x.dims:
            _check_dimensions(kind, name, x.dims, place)
        if not x.lowest <= x.default <= x.highest:
            raise InputError(
                f"{place}: the default of {name}, {x.default:g}, is outside its range of {x.lowest:g} to "
                f"{x.highest:g}. Correct it, or give the Parameter another lowest or highest."
            )
        if name in kind.interventions and not x.lowest <= 0 <= x.highest:
            raise InputError(f"{place}: an intervention is 0 when it is off, so write {name} as a change from 0.")

    for names, taken in ((kind.parameters, _TAKEN), (kind.interventions, (*_TAKEN, *_OF_SCENARIOS, *kind.parameters))):
        if clash := [name for name in names if name in taken]:
            raise InputError(f"{place}: the name '{clash[0]}' is in use already. Choose another.")


def _are_names(names: Any) -> bool:
    return isinstance(names, tuple | list) and all(isinstance(name, str) for name in names)


def dimensions_of(kind: Kind) -> dict[str, list]:
    """The class's `dimensions` that are lists of labels.

    An older class may have an attribute of that name for ends of its own.
    """

    def are_labels(labels: Any) -> bool:
        is_list = isinstance(labels, tuple | list | range | np.ndarray) and np.iterable(labels) and len(labels) > 0
        is_list = is_list and any(all(isinstance(x, one) for x in labels) for one in (str, Real))
        return is_list and len({"".join(element("", [x]).lower().split()) for x in labels}) == len(labels)

    given = kind.dimensions if isinstance(kind.dimensions, Mapping) else {}
    return {dim: np.asarray(labels).tolist() for dim, labels in given.items() if are_labels(labels)}


def _check_dimensions(kind: Kind, name: str, dims: Any, place: str) -> None:
    if name in kind.interventions:
        raise InputError(f"{place}: an intervention is one number, so remove the dims of {name}.")
    if not (_are_names(dims) and len(set(dims)) == len(dims)):
        raise InputError(f'{place}: the dims of {name} must be distinct names in a tuple, as in dims=("knot",).')
    for dim in dims:
        if dim not in dimensions_of(kind):
            raise InputError(
                f"{place}: {name} runs along '{dim}', so {kind.__name__}.dimensions must list that one's labels, all "
                f'different and all numbers or all text. Write it as in `dimensions = {{"{dim}": [1, 2, 3]}}`.'
            )
        if marks := sorted(set("/$[],=") & set("".join(map(str, kind.dimensions[dim])))):
            raise InputError(
                f"{place}: a label of {dim} has '{marks[0]}', which an element's name cannot hold. Rename it."
            )
        if not dim.isidentifier() or dim in (*_TAKEN, *kind.parameters):
            raise InputError(
                f"{place}: a dimension cannot be named '{dim}', which is in use or not one word. Choose another."
            )


def check_strata(dim: str, labels: Any, place: str) -> None:
    """Refuse a dimension of people whose name or labels data could not name."""
    if not dim.isidentifier() or dim in (*_TAKEN, GROUP, "year", "scenario"):
        raise InputError(
            f"{place}: a dimension cannot be named '{dim}', which is in use or not one word. Choose another."
        )
    if marks := sorted(set("/$[],=:;|") & set("".join(map(str, labels)))):
        raise InputError(f"{place}: a label of {dim} has '{marks[0]}', which the name of a stratum cannot. Rename it.")
    if (
        len({str(label).strip().casefold() for label in labels}) < len(labels)
        or len({isinstance(x, str) for x in labels}) > 1
    ):
        raise InputError(f"{place}: the labels of {dim} must all differ, and be all numbers or all text. Rename them.")
    if problem := problem_with(dim, labels):
        raise InputError(f"{place}: {problem}")


def parameter_shapes(kind: Kind) -> Shapes:
    everything = {**kind.parameters, **kind.interventions}
    sizes = {name: Shape.of(name, x.dims, kind.dimensions).sizes for name, x in everything.items()}
    return {name: jax.ShapeDtypeStruct(each, np.float64) for name, each in sizes.items()}


def _dims(kind: Kind, arrays: Shapes, place: str) -> dict[str, tuple[str, ...]]:
    """The class's `axes`. An older class may have an attribute of that name for ends of its own."""
    given, labels = kind.axes if isinstance(kind.axes, Mapping) else {}, dimensions_of(kind)
    if not any(name in arrays and (_are_names(dims) or dims in list(labels)) for name, dims in given.items()):
        return {}
    for name, dims in given.items():
        if name not in arrays:
            raise InputError(f"{place}: axes has '{name}', which is no compartment or count. {suggest(name, arrays)}")
        if not (_are_names(dims) and len(set(dims)) == len(dims) and set(dims) <= set(labels)):
            raise InputError(
                f"{place}: the axes of {name} must be a tuple of different names, whose labels `dimensions` lists. "
                'Write them as in `axes = {"S": ("risk",)}` and `dimensions = {"risk": ["low", "high"]}`.'
            )
        if (shape := tuple(len(labels[dim]) for dim in dims)) != arrays[name].shape:
            raise InputError(
                f"{place}: {name} has the shape {arrays[name].shape}, but its axes make it {shape}. Correct one."
            )
        for dim in dims:
            check_strata(dim, labels[dim], place)
    return {name: tuple(dims) for name, dims in given.items()}


def traced(kind: Kind, place: str, *, are_counts_declared: bool = False) -> Traced:
    """The shapes of what a model's methods return, which must suit each other."""
    number, p = jax.ShapeDtypeStruct((), np.float64), parameter_shapes(kind)
    with blamed(place, f"in {kind.__name__}()"):
        model = kind()

    def shapes(name: str, *arguments: Any) -> tuple[Shapes, str]:
        method = getattr(model, name)
        code = getattr(inspect.unwrap(method), "__code__", None)
        here = f"{place}, line {code.co_firstlineno}" if code and code.co_filename == place else place

        def call(*arguments: Any) -> Any:
            found = method(*arguments[:-1], Parameters(arguments[-1]))
            if not (isinstance(found, Mapping) and all(isinstance(key, str) for key in found)):
                raise InputError(f"{here}: {name} must return a dict, by name, and not {type(found).__name__}.")
            return OrderedDict(as_arrays(found))

        with blamed(place, f"in {name}", code and code.co_filename), jax.enable_x64(True):
            return dict(jax.eval_shape(call, *arguments)), f"{here}: {name}"

    people, here = shapes("initial_state", p)
    if not people:
        raise InputError(f"{here} returns no compartments. Return a dict such as {{'susceptible': 0.999, ...}}.")
    if (size := sum(x.size for x in people.values())) > _MOST_COMPARTMENTS:
        raise InputError(f"{here} returns {size:,} compartments, and the limit is {_MOST_COMPARTMENTS:,}. Use fewer.")
    _match(*shapes("vector_field", number, people, p), {key: [x.shape] for key, x in people.items()}, "initial_state")
    counts, here = shapes("counts", number, people, p)
    dims = _dims(kind, people | counts, place)
    if not are_counts_declared:
        _check_counts(kind, people, counts, dims, here, place)
    derived, here = shapes("derived", p)
    _match(derived, here, {key: [()] for key in derived}, "a single number")
    in_use = (*p, *_TAKEN, *(dim for x in kind.parameters.values() for dim in x.dims))
    if clash := [name for name in derived if name in in_use]:
        raise InputError(f"{here} returns '{clash[0]}', a name that is in use already. Choose another.")
    return Traced(people, counts, derived, dims)


def _check_counts(kind: Kind, people: Shapes, counts: Shapes, dims: Mapping[str, Any], here: str, place: str) -> None:
    groups, population = len(kind.groups), Population(kind.groups)
    allowed = [(groups,), ()] if groups == 1 else [(groups,)]
    further = [name for name in counts if name.isidentifier() and name.islower() and name not in COUNTS]
    if not counts.keys() >= set(COUNTS):  # then another name is more likely a misspelling
        further = [name for name in further if not get_close_matches(name, COUNTS, cutoff=0.8)]
    if any(name in counts for name in PREGNANT):
        further += PREGNANT
    wanted = {
        name: [counts[name].shape] if name in dims and name in counts else allowed for name in (*COUNTS, *further)
    }
    _match(counts, here, wanted, "`groups`", [ON_ART])
    if clash := [name for name in further if name in _WORKED_OUT]:
        raise InputError(
            f"{here} returns '{clash[0]}', a name that hivjax has its own use for. Choose another. The data's "
            "hiv_deaths are its deaths, and their plhiv its infected."
        )
    signable = [name for name in (*people, *further) if name not in (*COUNTS, ON_ART, *PREGNANT)]
    for name in (name for name in kind.may_be_negative if name not in signable):
        raise InputError(
            f"{place}: may_be_negative has '{name}', but is only for compartments and further counts that are not "
            f"people or events. Remove it. {suggest(name, signable) if signable else ''}"
        )
    for name in (name for name in counts if name in dims):
        axes = {dim: Axis(tuple(dimensions_of(kind)[dim])) for dim in dims[name]}
        along = groups_of(axes, ("both", 0, None))
        cells = [population.everyone & people_in(*group) for group in along]
        covered = all(
            population.has((sex if SEX in axes else kind.groups[0][0], youngest, oldest))
            for sex, youngest, oldest in along
            if AGE in axes
        )
        if not (all(cells) and covered and all(population.within(axes, group) is not None for group in kind.groups)):
            raise InputError(
                f"{place}: the axes of the count {name} do not add up to `groups`. Give it the dimensions sex and age "
                "where the groups differ in them, and let the groups cover the same people."
            )


def _match(found: Shapes, here: str, wanted: Mapping[str, list[tuple]], why: str, optional: Any = ()) -> None:
    for key in (key for key in found if key not in wanted):
        raise InputError(f"{here} returns '{key}', which is not expected. {suggest(key, [*wanted, *optional])}")
    for key, allowed in wanted.items():
        if key not in found:
            raise InputError(f"{here} does not return '{key}'. It must return all of: {', '.join(wanted)}.")
        if found[key].shape not in allowed:
            raise InputError(
                f"{here} returns '{key}' with the shape {found[key].shape}, but it must be {allowed[-1]}, to match "
                f"{why}. Look for a missing sum, or for arrays that broadcast against each other."
            )
