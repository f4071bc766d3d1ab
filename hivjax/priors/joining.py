"""Join the tables of a priors file to the parameters that a model and its likelihood declare."""

import graphlib
import itertools
import math
from collections.abc import Mapping
from pathlib import Path

from hivjax.errors import InputError, suggest
from hivjax.priors import laws
from hivjax.priors.file import Table, numbers
from hivjax.priors.parameter import TAKEN, Dimensions, Parameter, Shape, element, require_few_enough, with_alternatives
from hivjax.priors.prior import FAMILIES, Prior, Priors, check_range, ranges


def shapes_of(
    tables: Mapping[str, Table], parameters: Mapping[str, Parameter], dimensions: Dimensions
) -> dict[str, Shape]:
    """The shape of each parameter.

    The model's are as it declares them; any other that has a table is as its `by` says.
    """
    known = with_alternatives(parameters)
    for name, table in tables.items():
        for dim in table.by:
            if name in known and dim not in known[name].dims:
                has = f"runs along {', '.join(known[name].dims)}" if known[name].dims else "is one number"
                raise InputError(
                    f"{table.place}: by is '{dim}', but the model's {name} {has}. Remove `by`, or declare the "
                    f'parameter with dims=("{dim}",).'
                )
            if dim not in dimensions:
                cure = suggest(dim, dimensions) if dimensions else "Remove it, or give the model `dimensions`."
                raise InputError(f"{table.place}: by is '{dim}', but the model has no such dimension. {cure}")
    dims = {name: table.by for name, table in tables.items()} | {name: each.dims for name, each in known.items()}
    place = next((table.place for table in tables.values() if table.by), "The model")
    require_few_enough({name: Parameter("", 0, dims=each) for name, each in dims.items()}, dimensions, place)
    return {name: Shape.of(name, each, dimensions) for name, each in dims.items()}


def joined(
    tables: Mapping[str, Table],
    parameters: Mapping[str, Parameter],
    unused: Mapping[str, Parameter],
    shapes: Mapping[str, Shape],
    path: Path,
) -> Priors:
    """The priors of `parameters`, in their order, and then of those that their settings name.

    The file may also cover those that are `unused` with these data.
    """
    named = {name: _named_by(table, tables) for name, table in tables.items()}
    known = {name: Parameter("", 0, -math.inf) for name, table in tables.items() if table.optional}
    for name in reversed(named):
        for key, other in named[name].items():
            lowest = 0 if key in FAMILIES[tables[name].prior.family].positive else -math.inf
            known[other] = Parameter(f"{key} of the prior of {name}", 0, lowest)
    known |= {**unused, **with_alternatives(parameters)}
    for name, table in tables.items():
        if name not in known:
            raise InputError(
                f"{table.place}: the model has no parameter '{name}', and no [[term]] or other prior names it. "
                f"{suggest(name, known)} If it is for another study, add optional = true to its table."
            )
    try:
        graphlib.TopologicalSorter({name: each.values() for name, each in named.items()}).prepare()
    except graphlib.CycleError as error:
        circle = error.args[1]
        raise InputError(
            f"{tables[circle[0]].place}: priors name each other in a circle ({', '.join(circle)}). Give one a number."
        ) from None

    needed = [_chosen(name, parameter, tables, path) for name, parameter in parameters.items()]
    if missing := [name for name in needed if name not in tables]:
        raise InputError(
            f"{path}: there is no prior for {', '.join(missing)}. Add a table such as [{missing[0]}] for each. "
            'To take them from another priors file, begin this one with a line such as based_on = "eaton-hallett".'
        )
    for name in needed:  # which grows
        needed += [other for other in dict.fromkeys(named[name].values()) if other not in needed]

    by_parameter = {name: _elements(table, known[name], shapes, name) for name, table in tables.items()}
    everything = {each: prior for priors in by_parameter.values() for each, prior in priors.items()}
    reach = ranges(everything)
    for name, priors in by_parameter.items():
        for each in priors:
            check_range(each, everything, reach, tables[name].place)
    return {each: prior for name in needed for each, prior in by_parameter[name].items()}


def _named_by(table: Table, tables: Mapping[str, Table]) -> dict[str, str]:
    for key, other in table.prior.named.items():
        if other not in tables or other in TAKEN:
            raise InputError(
                f"{table.place}: {key} is '{other}', but no parameter of that name has a prior. Add a table "
                f"[{other}], or write a number without quotes. {suggest(other, tables)}"
            )
    return table.prior.named


def _chosen(name: str, parameter: Parameter, tables: Mapping[str, Table], path: Path) -> str:
    """The name of whichever of a parameter and its alternatives has the prior."""
    given = [each for each in (name, *parameter.alternatives) if each in tables]
    if len(given) > 1:
        raise InputError(
            f"{path}: {' and '.join(given)} each settle the other, so only one may have a prior. Remove "
            f'the other; or, if that comes from based_on, add replaces = "{name}" under [{given[1]}].'
        )
    return given[0] if given else name


def _elements(table: Table, parameter: Parameter, shapes: Mapping[str, Shape], name: str) -> Priors:
    """The prior of each element of a parameter.

    A setting that is a list runs along `by`, or else along all the parameter's dimensions; one that names a vector runs
    along that vector's own.
    """
    prior, shape = table.prior, shapes.get(name) or Shape.of(name)
    if prior.increasing and shape.sizes:
        raise InputError(f"{table.place}: {name} is a vector, and only single numbers can be ordered. Remove it.")
    if prior.is_joint:
        _check_joint(prior, shape, table.place)
    of_lists = Shape.of(name, table.by or list(shape.labels), shape.labels)
    places = [dict(zip(shape.labels, at, strict=True)) for at in itertools.product(*shape.labels.values())]

    def setting(key: str) -> list[float] | list[str]:
        along = shapes[prior.named[key]] if key in prior.named else of_lists
        if foreign := [dim for dim in along.labels if dim not in shape.labels]:
            raise InputError(
                f"{table.place}: {key} is '{along.name}', which runs along {foreign[0]}, but {name} does not. Name "
                "a single number, or a vector along the same dimension."
            )
        elements = [element(along.name, [at[dim] for dim in along.labels]) for at in places]
        if key in prior.named:
            return elements
        values = dict(zip(along.elements, numbers(prior.settings, key, along, table.place), strict=True))
        return [values[each] for each in elements]

    settings = {key: setting(key) for key in prior.settings}
    meaning = ("" if prior.increasing else prior.meaning) or parameter.meaning
    prior = prior._replace(
        shared=parameter.shared if prior.shared is None else prior.shared,
        meaning=meaning,
        limits=(parameter.lowest, parameter.highest),
        vector=shape if shape.sizes else None,
    )
    found = {
        each: prior._replace(settings={key: x[i] for key, x in settings.items()})
        for i, each in enumerate(shape.elements)
    }
    for each in found.values():
        _check_numbers(each, table.place)
    return found


def _check_joint(prior: Prior, shape: Shape, place: str) -> None:
    """Check that a prior of several numbers together has its parameter's shape."""
    has = f"has {' × '.join(map(str, shape.sizes))} elements" if shape.sizes else "is one number"
    if prior.family == "dirichlet" and (*shape.sizes[::-1], 0)[0] < 2:
        raise InputError(
            f"{place}: a Dirichlet prior is of two or more shares that add up to 1, but {shape.name} {has}. Declare it "
            "with `dims`; or for one share, use a beta."
        )
    if prior.law and (sizes := laws.checked(prior.law, place).shape()) != shape.sizes:
        raise InputError(
            f"{place}: the prior is of {' × '.join(map(str, sizes))} numbers, but {shape.name} {has}. Give it that "
            "shape."
        )


def _check_numbers(prior: Prior, place: str) -> None:
    given = {key: value for key, value in prior.settings.items() if key not in prior.named}
    for key in FAMILIES[prior.family].positive:
        if given.get(key, 1) <= 0:
            raise InputError(
                f'{place}: {key} is {given[key]:g}, but must be above zero. For one value, use distribution = "fixed".'
            )
    low, high = given.get("low", -math.inf), given.get("high", math.inf)
    if min(low if "low" in given else high, high) < (least := FAMILIES[prior.family].support[0]):
        raise InputError(f"{place}: a {prior.family} is never below {least:g}, so no bound may be. Raise it.")
    if low >= high:
        raise InputError(
            f'{place}: low ({low:g}) must be below high ({high:g}). For one value, use distribution = "fixed".'
        )
    if {"mean", "sd"} <= given.keys() and max(low - given["mean"], given["mean"] - high) > 5 * given["sd"]:
        raise InputError(f"{place}: low and high leave out nearly all of this Normal. Move its mean between them.")
