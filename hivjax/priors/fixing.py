"""Hold parameters, or single elements of them, at given values."""

from collections.abc import Mapping
from typing import Any

from hivjax.errors import InputError, suggest
from hivjax.inputs.reading.notes import listed
from hivjax.inputs.reading.schemas import Number, any_keys
from hivjax.priors.file import numbers
from hivjax.priors.parameter import Parameter, with_alternatives
from hivjax.priors.prior import Priors, check_range, ranges, shapes

_ELEMENTS = any_keys(Number)


def with_fixed(
    priors: Priors, fixed: Mapping[str, Any], parameters: Mapping[str, Parameter], unused: Mapping[str, Any], place: str
) -> Priors:
    """Return `priors` with the values in `fixed` held.

    `parameters` are the model's; `unused` are known, but play no part.
    """
    priors, known = dict(priors), with_alternatives(parameters)
    for name, parameter in parameters.items():
        alike = (name, *parameter.alternatives)
        if len(chosen := [each for each in alike if each in fixed]) > 1:
            raise InputError(f"{place}: {' and '.join(chosen)} each settle the other. Fix only one.")
        if chosen and parameter.alternatives and chosen[0] not in priors:  # it replaces the one that has the prior
            meaning, _, *limits = known[chosen[0]][:4]
            priors = {chosen[0] if key in alike else key: prior for key, prior in priors.items()}
            priors[chosen[0]] = priors[chosen[0]]._replace(meaning=meaning, limits=tuple(limits))

    values: dict[str, float] = {}
    for name in sorted(fixed, key=lambda name: "[" in name):  # an element's value outranks its vector's
        if name in unused and name not in priors:
            raise InputError(f"{place}: {name} plays no part with these data and this priors file. Leave it out.")
        values |= _by_element(name, fixed, priors, place)
    for shape in (priors[name].vector for name in values if priors[name].is_joint):
        assert shape is not None
        if not set(shape.elements) <= values.keys():
            raise InputError(
                f"{place}: the elements of {shape.name} have one prior together. Fix all of them, or none."
            )
    for name, value in values.items():
        priors[name] = priors[name]._replace(family="fixed", settings={"value": value}, source="", is_joint=False)
    reach = ranges(priors)
    for name in (*values, *priors):
        check_range(name, priors, reach, place)

    for name in values:
        chain = [priors[member] for member in priors[name].increasing]
        if free := [prior for prior in chain if not prior.is_fixed]:
            low, high = free[0].support
            steps = [low, *(prior.settings["value"] for prior in chain if prior.is_fixed), high]
            if steps != sorted(set(steps)):
                order = " < ".join([f"{low:g}", *priors[name].increasing, f"{high:g}"])
                raise InputError(
                    f"{place}: the prior requires {order}. Fix values that leave room for that, or fix them all."
                )
    return priors


def _by_element(name: str, fixed: Mapping[str, Any], priors: Priors, place: str) -> dict[str, float]:
    shape_of, parameter = shapes(priors), name.partition("[")[0].strip()
    if parameter not in shape_of:
        raise InputError(f"{place}: the model has no parameter '{parameter}'. {suggest(parameter, shape_of)}")
    shape = shape_of[parameter]
    if name == parameter:
        return dict(zip(shape.elements, numbers(fixed, name, shape, place), strict=True))
    for each in shape.elements:
        if "".join(each.split()) == "".join(name.split()):
            return {each: _ELEMENTS.read({name: fixed[name]}, place)[name]}
    cure = (
        f"Its elements are named by their labels: {listed(shape.elements, 12)}" if shape.sizes else "It is one number"
    )
    raise InputError(f"{place}: {parameter} has no element {name}. {cure}.")
