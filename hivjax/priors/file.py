"""Priors files: one TOML table for each parameter."""

import json
import math
from collections.abc import Mapping
from typing import Any

from hivjax.errors import InputError, suggest
from hivjax.inputs import text
from hivjax.inputs.text import Source
from hivjax.priors.parameter import Parameter
from hivjax.priors.prior import ANC_BIAS, ANC_EXTRA_VARIANCE, ANC_SITE_SD, FAMILIES, Prior, Priors

_NOTES = ("meaning", "source")
_POSITIVE = ("sd", "log_sd", "a", "b", "shape", "rate")
_ANC_BIAS_FAMILIES = ("uniform", "normal", "fixed")  # those that integrate out in closed form
_ANC_PARAMETERS = {
    ANC_BIAS: Parameter("log odds ratio of antenatal to women's prevalence, γ", 0, -math.inf),
    ANC_SITE_SD: Parameter("standard deviation of antenatal sites' own effects, on the logit scale, τ", 0),
    ANC_EXTRA_VARIANCE: Parameter("variance of antenatal errors beyond sampling, on the logit scale, s²", 0),
}
_FOR_SITES = {  # EPP's extra variance has a mean of 0.015, and a logit is about 1.7 probits
    ANC_SITE_SD: Prior("halfnormal", {"sd": 0.5}, _ANC_PARAMETERS[ANC_SITE_SD].meaning, "hivjax's default"),
    ANC_EXTRA_VARIANCE: Prior(
        "exponential", {"mean": 0.045}, _ANC_PARAMETERS[ANC_EXTRA_VARIANCE].meaning, "hivjax's default"
    ),
}


def read_priors(source: Source, parameters: Mapping[str, Parameter], has_anc: bool, has_sites: bool = False) -> Priors:
    """Those that these data need. A file may leave out the two priors for sites, which have defaults."""
    known = _known(parameters)
    priors: Priors = {}
    for title, table in _tables(source).items():
        place = f"{source.path}, [{title}]"
        prior = _prior(table, place)
        for name in prior.increasing or (title,):
            if name not in known:
                raise InputError(f"{place}: the model has no parameter '{name}'. {suggest(name, known)}")
            if name in priors:
                raise InputError(f"{place}: '{name}' already has a prior. Remove one of the two.")
            _check_range(name, prior, known[name], place)
            own_meaning = "" if prior.increasing else prior.meaning
            priors[name] = prior._replace(meaning=own_meaning or known[name].meaning)

    if has_sites:
        priors = _FOR_SITES | priors
    needed = {ANC_BIAS: has_anc, ANC_SITE_SD: has_sites, ANC_EXTRA_VARIANCE: has_anc and ANC_EXTRA_VARIANCE in priors}
    for name, parameter in parameters.items():
        given = [each for each in (name, *parameter.alternatives) if each in priors]
        if len(given) > 1:
            raise InputError(
                f"{source.path}: {' and '.join(given)} each settle the other, so only one may have a prior. Remove "
                f'the other; or, if that comes from based_on, add replaces = "{name}" under [{given[1]}].'
            )
        needed |= {each: each == (given or [name])[0] for each in (name, *parameter.alternatives)}
    known = {name: parameter for name, parameter in known.items() if needed.get(name, True)}
    if missing := [name for name in known if name not in priors]:
        raise InputError(
            f"{source.path}: there is no prior for {', '.join(missing)}. Add a table such as [{missing[0]}] for each. "
            'To take them from another priors file, begin this one with a line such as based_on = "eaton-hallett".'
        )
    return {name: priors[name] for name in known}


def _known(parameters: Mapping[str, Parameter]) -> dict[str, Parameter]:
    """All that may have a prior."""
    own = {key: x for name, each in parameters.items() for key, x in {name: each, **each.alternatives}.items()}
    return own | _ANC_PARAMETERS


def with_inherited(source: Source, base: Source) -> Source:
    """`source`, followed by those tables of `base` that it does not replace."""

    def covered(source: Source) -> dict[str, set[str]]:
        tables = _tables(source).items()
        return {
            title: {title, str(table.get("replaces", title)), *_prior(table, f"{source.path}, [{title}]").increasing}
            for title, table in tables
        }

    replaced, lines = set().union(*covered(source).values()), [source.text, f"# From {base.path.name!a}"]
    for (title, names), table in zip(covered(base).items(), _tables(base).values(), strict=True):
        if not names & replaced:
            lines += [f"[{json.dumps(title, ensure_ascii=False)}]"]  # these JSON values are also TOML
            lines += [f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in table.items()]
    return source._replace(text="\n".join(lines) + "\n")


def _tables(source: Source) -> dict[str, dict[str, Any]]:
    tables = {title: table for title, table in text.toml(source).items() if title != "based_on"}
    for title, table in tables.items():
        if not isinstance(table, dict):
            raise InputError(
                f"{source.path}: '{title}' stands outside any table. Put it under a heading such as [start_year]."
            )
    return tables


def with_fixed(priors: Priors, fixed: Mapping[str, float], parameters: Mapping[str, Parameter], place: str) -> Priors:
    """`priors`, conditional on the values in `fixed`."""
    priors, known = dict(priors), _known(parameters)
    for name, parameter in parameters.items():
        alike = (name, *parameter.alternatives)
        if len(chosen := [each for each in alike if each in fixed]) > 1:
            raise InputError(f"{place}: {' and '.join(chosen)} each settle the other. Fix only one.")
        if chosen and chosen[0] not in priors:  # it takes the place of the one that has the prior
            priors = {chosen[0] if key in alike else key: prior for key, prior in priors.items()}
            priors[chosen[0]] = priors[chosen[0]]._replace(meaning=known[chosen[0]].meaning)
    for name in fixed:
        if name in _ANC_PARAMETERS and name not in priors:
            raise InputError(f"{place}: {name} plays no part with these data and this priors file. Leave it out.")
        if name not in priors:
            raise InputError(f"{place}: the model has no parameter '{name}'. {suggest(name, priors)}")
        value, was = text.number(fixed, name, place), priors[name]
        priors[name] = Prior("fixed", {"value": value}, was.meaning, increasing=was.increasing)
        _check_range(name, priors[name], known[name], place)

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
        (*family.optional, *_NOTES, "replaces"),
        place,
    )

    settings = {key: text.number(table, key, place) for key in (*family.required, *family.optional) if key in table}
    for key, value in settings.items():
        if (key in _POSITIVE or name == "exponential") and value <= 0:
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
