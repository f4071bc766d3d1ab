"""Find what is wrong with a researcher's own model before anything is compiled, and say where."""

import contextlib
import inspect
import traceback
from collections import OrderedDict
from collections.abc import Iterator, Mapping
from numbers import Real
from typing import Any

import jax
import numpy as np

from hivjax.errors import InputError, suggest
from hivjax.models.compartmental import CompartmentalModel
from hivjax.models.compartmental.equations import COUNTS, ON_ART, as_arrays
from hivjax.models.compartmental.groups import members, people_in
from hivjax.priors.parameter import Parameter
from hivjax.priors.prior import OF_THE_LIKELIHOOD
from hivjax.surveillance import SEXES, Stratum

Kind = type[CompartmentalModel]
Shapes = dict[str, jax.ShapeDtypeStruct]

_METHODS = ("initial_state", "vector_field", "counts")
# Names that the likelihood, a result, or a scenario or priors file has a use for.
_TAKEN = (*OF_THE_LIKELIHOOD, "prevalence", "possible", "survey", "anc", "chain", "draw", "superchain", "based_on")
_TAKEN += ("format_version",)
_OF_SCENARIOS = ("start_year", "horizon", "adults", "name", "scenario")
_INTERNAL = ("simulate", "indicators", "refined", "coordinates", "populations", "policies", "variants", "sexes")
_STANDS_ALONE = "The file must stand alone, because its text is all that a result stores and that a cluster is sent."


def checked(kind: Any, place: str) -> tuple[Shapes, Shapes]:
    """The shapes of its `counts` and of what it has `derived`."""
    if not (isinstance(kind, type) and issubclass(kind, CompartmentalModel)):
        raise InputError(f"{place}: the model must be a class that derives from hivjax.CompartmentalModel.")
    if missing := [name for name in _METHODS if name in kind.__abstractmethods__]:
        raise InputError(f"{place}: {kind.__name__} has no method {' or '.join(missing)}. Write all of {_METHODS}.")
    own = {name for base in kind.__mro__ if not issubclass(CompartmentalModel, base) for name in vars(base)}
    if clash := [name for name in _INTERNAL if name in own]:
        raise InputError(f"{place}: hivjax has its own use for {kind.__name__}.{clash[0]}. Choose another name.")
    if "__init__" in own:
        raise InputError(f"{place}: remove {kind.__name__}.__init__. Set constants on the class, or above it.")
    _check_attributes(kind, place)
    return _check_shapes(kind, place)


def _check_attributes(kind: Kind, place: str) -> None:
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
    require(isinstance(kind.first_date, Real) and 1900 <= kind.first_date < 2090, "first_date", "first_date = 1975")
    require(type(kind.steps_per_year) is int and kind.steps_per_year > 0, "steps_per_year", "steps_per_year = 4")
    require(isinstance(kind.citation, str), "citation", 'citation = "Author (2020)"')
    is_list = isinstance(kind.caveats, tuple | list) and all(isinstance(clause, str) for clause in kind.caveats)
    require(is_list, "caveats", 'caveats = ["the sizes are assumed"]')
    is_list = isinstance(kind.groups, tuple | list) and all(map(is_group, kind.groups))
    require(is_list, "groups", 'groups = [("female", 15, 49), ("male", 15, 49), ("both", 50, None)]')

    for name, x in {**parameters, **kind.interventions}.items():
        if not x.lowest <= x.default <= x.highest:
            raise InputError(
                f"{place}: the default of {name}, {x.default:g}, is outside its range of {x.lowest:g} to "
                f"{x.highest:g}. Correct it, or give the Parameter another lowest or highest."
            )
        if name in kind.interventions and not x.lowest <= 0 <= x.highest:
            raise InputError(f"{place}: an intervention is 0 when it is off, so write {name} as a change from 0.")

    people = [person for group in kind.groups for person in people_in(*group)]
    if len(set(people)) < len(people) or members(kind.groups, Stratum("both", 15, 49, 0.0)) is None:
        raise InputError(
            f"{place}: the groups must not overlap, and some must add up to both sexes aged 15-49, which reports show."
        )
    for names, taken in ((kind.parameters, _TAKEN), (kind.interventions, (*_TAKEN, *_OF_SCENARIOS, *kind.parameters))):
        if clash := [name for name in names if name in taken]:
            raise InputError(f"{place}: the name '{clash[0]}' is in use already. Choose another.")


def _check_shapes(kind: Kind, place: str) -> tuple[Shapes, Shapes]:
    number = jax.ShapeDtypeStruct((), np.float64)
    p, groups = dict.fromkeys([*kind.parameters, *kind.interventions], number), len(kind.groups)
    with blamed(place, f"in {kind.__name__}()"):
        model = kind(kind.variants[0], None, {})

    def shapes(name: str, *arguments: Any) -> tuple[Shapes, str]:
        method = getattr(model, name)
        code = getattr(inspect.unwrap(method), "__code__", None)
        here = f"{place}, line {code.co_firstlineno}" if code and code.co_filename == place else place

        def call(*arguments: Any) -> Any:
            found = method(*arguments[:-1], _Parameters(arguments[-1]))
            if not (isinstance(found, Mapping) and all(isinstance(key, str) for key in found)):
                raise InputError(f"{here}: {name} must return a dict, by name, and not {type(found).__name__}.")
            return OrderedDict(as_arrays(found))

        with blamed(place, f"in {name}", code and code.co_filename), jax.enable_x64(True):
            return dict(jax.eval_shape(call, *arguments)), f"{here}: {name}"

    people, here = shapes("initial_state", p)
    if not people:
        raise InputError(f"{here} returns no compartments. Return a dict such as {{'susceptible': 0.999, ...}}.")
    _match(*shapes("vector_field", number, people, p), {key: [x.shape] for key, x in people.items()}, "initial_state")
    counts, here = shapes("counts", number, people, p)
    allowed = [(groups,), ()][: 1 + (groups == 1)]
    _match(counts, here, dict.fromkeys([*COUNTS, *[ON_ART] * (ON_ART in counts)], allowed), "`groups`", [ON_ART])
    derived, here = shapes("derived", p)
    _match(derived, here, {key: [()] for key in derived}, "a single number")
    if clash := [name for name in derived if name in (*p, *_TAKEN)]:
        raise InputError(f"{here} returns '{clash[0]}', a name that is in use already. Choose another.")
    return counts, derived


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


class _UnknownParameter(KeyError):
    pass


class _Parameters(dict):
    def __missing__(self, name: str) -> Any:
        raise _UnknownParameter(
            f"p['{name}'] is not among the model's parameters or interventions. "
            f"Add it to `parameters`, and give it a prior. {suggest(str(name), self)}"
        )


@contextlib.contextmanager
def blamed(place: str, doing: str, file: str | None = None) -> Iterator[None]:
    """Turn any error of the model's code into a message that names its line."""
    try:
        yield
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename in (place, file)]
        line = frames[-1].lineno if frames else getattr(error, "lineno", None)
        doing = f"in {frames[-1].name}" if frames and frames[-1].name.isidentifier() else doing
        raise InputError(f"{place}{f', line {line}' if line else ''}, {doing}: {_explained(error)}") from error


def _explained(error: BaseException) -> str:
    if isinstance(error, _UnknownParameter):
        return error.args[0]
    if isinstance(error, jax.errors.TracerBoolConversionError):
        return "`if`, `min` or `max` is applied to a value that varies. Use jnp.where, jnp.minimum or jnp.maximum."
    if isinstance(error, jax.errors.TracerArrayConversionError | jax.errors.ConcretizationTypeError):
        return "NumPy, `math` or `float` is applied to a value that varies. Use jax.numpy for it."
    first_line = (error.msg if isinstance(error, SyntaxError) else str(error)).strip().partition("\n")[0]
    said = f"{type(error).__name__}: {first_line.removesuffix('.')}."
    if isinstance(error, ImportError) or getattr(error, "name", None) == "__file__":
        return f"{said} It can import installed packages only. {_STANDS_ALONE}"
    return f"{said} Correct the code there."
