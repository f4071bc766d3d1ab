"""Priors files: one TOML table for each parameter."""

import math
from collections.abc import Mapping
from typing import Any

from hivjax.errors import InputError, suggest
from hivjax.inputs import text
from hivjax.inputs.text import Source
from hivjax.models.protocol import Parameter
from hivjax.priors import ANC_BIAS, FAMILIES, Prior, Priors

_NOTES = ("meaning", "source")
_POSITIVE = ("sd", "log_sd", "a", "b", "shape", "rate")
_ANC_BIAS_FAMILIES = ("uniform", "normal", "fixed")  # those that integrate out in closed form


def read_priors(source: Source, parameters: Mapping[str, Parameter], has_anc: bool) -> Priors:
    known = {
        **parameters,
        ANC_BIAS: Parameter("log odds ratio of antenatal to women's prevalence, γ", 0, -math.inf),
    }
    priors: Priors = {}
    for title, table in text.toml(source).items():
        place = f"{source.path}, [{title}]"
        if not isinstance(table, dict):
            raise InputError(
                f"{source.path}: '{title}' stands outside any table. Put it under a heading such as [start_year]."
            )
        prior = _prior(table, place)
        for name in prior.increasing or (title,):
            if name not in known:
                raise InputError(f"{place}: the model has no parameter '{name}'. {suggest(name, known)}")
            if name in priors:
                raise InputError(f"{place}: '{name}' already has a prior. Remove one of the two.")
            _check_range(name, prior, known[name], place)
            own_meaning = "" if prior.increasing else prior.meaning
            priors[name] = prior._replace(meaning=own_meaning or known[name].meaning)

    if not has_anc:
        del known[ANC_BIAS]
    if missing := [name for name in known if name not in priors]:
        raise InputError(
            f"{source.path}: there is no prior for {', '.join(missing)}. Add a table such as [{missing[0]}] for each. "
            "A priors file is complete in itself, so start from a copy of the bundled one."
        )
    return {name: priors[name] for name in known}


def with_fixed(priors: Priors, fixed: Mapping[str, float], parameters: Mapping[str, Parameter], place: str) -> Priors:
    """`priors`, conditional on the values in `fixed`."""
    priors = dict(priors)
    for name in fixed:
        if name not in priors:
            raise InputError(f"{place}: the model has no parameter '{name}'. {suggest(name, priors)}")
        value, was = text.number(fixed, name, place), priors[name]
        priors[name] = Prior("fixed", {"value": value}, was.meaning, increasing=was.increasing)
        _check_range(name, priors[name], parameters.get(name, Parameter("", 0, -math.inf)), place)

    for name in fixed:
        chain = [priors[member] for member in priors[name].increasing]
        if free := [prior for prior in chain if prior.family != "fixed"]:
            low, high = free[0].support
            values = [low, *(prior.settings["value"] for prior in chain if prior.family == "fixed"), high]
            if values != sorted(set(values)):
                order = " < ".join([f"{low:g}", *priors[name].increasing, f"{high:g}"])
                raise InputError(
                    f"{place}: the prior requires {order}. Fix values that leave room for that, or fix them all."
                )
    if all(prior.family == "fixed" for name, prior in priors.items() if name != ANC_BIAS):
        raise InputError(
            f"{place}: every parameter is fixed, so there is nothing to fit. Use `hivjax simulate` for one set."
        )
    return priors


def _prior(table: dict[str, Any], place: str) -> Prior:
    if "distribution" not in table:
        raise InputError(f"{place}: 'distribution' is missing. Add it. {suggest('', FAMILIES)}")
    name = text.string(table, "distribution", place).lower()
    if name not in FAMILIES:
        raise InputError(f"{place}: the distribution '{name}' is not known. {suggest(name, FAMILIES)}")
    family, ordered = FAMILIES[name], name == "ordered_uniform"
    text.check_keys(
        table,
        ("distribution", *family.required, *["increasing"] * ordered),
        (*family.optional, *_NOTES),
        place,
    )

    settings = {key: text.number(table, key, place) for key in (*family.required, *family.optional) if key in table}
    for key, value in settings.items():
        if key in _POSITIVE and value <= 0:
            raise InputError(
                f'{place}: {key} is {value:g}, but must be above zero. For one value, use distribution = "fixed".'
            )
    low, high = settings.get("low", -math.inf), settings.get("high", math.inf)
    if low >= high:
        raise InputError(
            f'{place}: low ({low:g}) must be below high ({high:g}). For one value, use distribution = "fixed".'
        )
    if name == "normal" and max(low - settings["mean"], settings["mean"] - high) > 5 * settings["sd"]:
        raise InputError(f"{place}: low and high leave out nearly all of this Normal. Move its mean between them.")

    increasing = table.get("increasing", [])
    if ordered and not (
        isinstance(increasing, list) and len(increasing) > 1 and all(isinstance(x, str) for x in increasing)
    ):
        raise InputError(f'{place}: increasing must list two or more parameters, smallest first, as in ["a", "b"].')
    meaning, source = (text.string(table, key, place) if key in table else "" for key in _NOTES)
    return Prior(name, settings, meaning, source, tuple(increasing))


def _check_range(name: str, prior: Prior, parameter: Parameter, place: str) -> None:
    if name == ANC_BIAS and prior.family not in _ANC_BIAS_FAMILIES:
        raise InputError(
            f"{place}: {ANC_BIAS} is integrated out, so its prior must be one of: {', '.join(_ANC_BIAS_FAMILIES)}."
        )
    low, high = prior.support
    if low < parameter.lowest or high > parameter.highest:
        cure = {"fixed": "Choose a value in that range.", "normal": "Set low and high to truncate it."}
        reach = f"is {low:g}" if low == high else f"could be from {low:g} to {high:g}"
        raise InputError(
            f"{place}: {name} {reach}, but makes sense only from {parameter.lowest:g} to {parameter.highest:g}. "
            + cure.get(prior.family, "Choose a prior within that range.")
        )
