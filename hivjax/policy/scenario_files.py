"""Scenario files: one `[[scenario]]` table for each policy, under settings that they share."""

import functools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator

from hivjax.errors import InputError, suggest
from hivjax.inputs.reading import dicts, text
from hivjax.inputs.reading.schemas import Schema, Text, bounded, list_of_tables, schema, worded
from hivjax.policy import costs, economics
from hivjax.policy.futures import Futures
from hivjax.policy.scenario import Choice, Scenario
from hivjax.priors.parameter import Parameter

# A file; or what it would hold; or its `[[scenario]]` tables alone; or None for the model's default.
Scenarios = str | Path | Mapping[str, Any] | Sequence[Mapping[str, Any]] | None

ADDING_A_LEVER = "A model of your own gains one through its `interventions`."
_MOST_SCENARIOS = 100
_HOW_MANY: dict[str, Any] = {"min_length": 1, "max_length": _MOST_SCENARIOS}
_GIVEN_LIST = schema(
    {"scenario": list_of_tables(f"give a list of 1 to {_MOST_SCENARIOS} dicts, one for each scenario.", **_HOW_MANY)},
    {},
)
_Limits = tuple[float, float]  # the lowest and highest values of an option that is a number


def read_scenarios(scenarios: Scenarios, futures: Futures, *, to_be_varied: bool = False) -> list[Scenario]:
    """Return the scenarios of a file, a dict or a list of dicts; or the model's default one.

    A key that can have no effect is an error, unless the settings are `to_be_varied` afterwards.
    """
    if scenarios is None or scenarios == {}:
        return [futures.scenario("default", {})]
    return scenarios_in(*content_of(scenarios, futures), futures, to_be_varied=to_be_varied)


def content_of(scenarios: Any, futures: Futures) -> tuple[dict[str, Any], str, str]:
    """Return what a file, a dict or a list of dicts holds; its place, for messages; and a lone scenario's name."""
    if isinstance(scenarios, Mapping):
        content, place, name = dicts.as_parsed(scenarios, "The scenario"), "The scenario", "policy"
    elif isinstance(scenarios, Sequence) and not isinstance(scenarios, str):
        place, name = "The scenarios", "policy"
        content = _GIVEN_LIST.read({"scenario": dicts.as_parsed(list(scenarios), place)}, place)
    else:
        source = text.read(scenarios)
        content, place, name = text.toml(source), str(source.path), source.path.stem
        if not content:
            raise InputError(f"{place}: the file sets nothing. Add lines for any of: {', '.join(futures.options)}.")
    return content, place, name


def scenarios_in(
    content: dict[str, Any], place: str, name: str, futures: Futures, *, to_be_varied: bool, as_part: bool = False
) -> list[Scenario]:
    """Return the scenarios in what `content_of` gave. Those made `as_part` of a total of regions can be added up."""
    content = _file_schema(tuple(futures.options)).read(content, place, functools.partial(_not_known, futures))
    if "scenario" not in content:
        only = scenario_of({"name": name, **content}, futures, place, as_part=as_part)
        if not to_be_varied:
            _refuse_idle_keys({}, [(only, content, place)], place)
        return [only]
    tables = content.pop("scenario")
    found: dict[str, tuple[Scenario, Mapping[str, Any], str]] = {}
    has_costs = costs.TABLE not in futures.options and any(costs.TABLE in each for each in (content, *tables))
    for number, table in enumerate(tables, start=1):
        here, keys = f"{place}, scenario {number}", {"name": f"scenario {number}", **content, **table}
        if has_costs:  # then all have, so that they can be compared
            keys[costs.TABLE] = _merged(content.get(costs.TABLE, {}), table.get(costs.TABLE, {}))
        scenario = scenario_of(keys, futures, here, as_part=as_part)
        if scenario.name in found:
            raise InputError(f"{here}: an earlier scenario is also named '{scenario.name}'. Give each its own name.")
        found[scenario.name] = scenario, table, here
    if len({(x.per, x.settings.get(costs.setting(costs.WILLINGNESS))) for x, _, _ in found.values()}) > 1:
        raise InputError(
            f"{place}: scenarios are compared at one willingness_to_pay. Give it, and per, under the shared [costs]."
        )
    unpriced = [here for scenario, _, here in found.values() if not futures.is_costed(scenario)]
    if 0 < len(unpriced) < len(found):
        raise InputError(
            f"{unpriced[0]}: it has no prices, but another scenario has, so they cannot be compared. Move the prices "
            "above the first [[scenario]], where they hold for all."
        )
    if not to_be_varied:
        _refuse_idle_keys(content, list(found.values()), place)
    return [scenario for scenario, _, _ in found.values()]


def _refuse_idle_keys(
    shared: Mapping[str, Any], scenarios: Sequence[tuple[Scenario, Mapping[str, Any], str]], place: str
) -> None:
    """Refuse a key that can have no effect. A shared key need only matter in one scenario.

    Each scenario comes with its own keys and its place.
    """
    in_use = {key for scenario, own, _ in scenarios for key in {**shared, **own} if key not in scenario.idle}
    for scenario, own, here in scenarios:
        is_comparator = 0 in own.values()  # the level zero of a series of scenarios that are otherwise alike
        for key in own:
            if key in scenario.idle and not (is_comparator and key in in_use):
                raise InputError(f"{here}: {key} can have no effect, because {scenario.idle[key]}.")
    for key in shared:
        if key not in in_use:
            raise InputError(f"{place}: {key} can have no effect in any scenario, because {scenarios[0][0].idle[key]}.")


def _merged(shared: Any, own: Any) -> Any:
    """Lay a scenario's own costs over the shared ones. If either is no table, it is passed on, to be refused."""
    wrong = [each for each in (shared, own) if not isinstance(each, Mapping)]
    return wrong[0] if wrong else {**shared, **own}


@functools.cache
def _file_schema(options: tuple[str, ...]) -> Schema:
    """Build the schema of a file's top level. A shared value is checked later, in each scenario that takes it."""
    wording = f"begin each scenario with a line `[[scenario]]`, and give 1 to {_MOST_SCENARIOS} of them."
    tables = list_of_tables(wording, or_one=True, **_HOW_MANY)
    return schema({}, {"scenario": tables} | dict.fromkeys(("name", *options, costs.TABLE), Any))


@functools.cache
def _scenario_schema(options: tuple[tuple[str, Choice | _Limits], ...]) -> Schema:
    kinds = {
        key: _choice(option.options) if isinstance(option, Choice) else _within(*option) for key, option in options
    }
    kinds.setdefault(costs.TABLE, Any)  # a user's lever may be so named
    return schema({"name": Text}, kinds)


def _allowed(option: Parameter | Choice) -> Choice | _Limits:
    """Return the values that an option allows, in a form that can be the key of a cache."""
    if isinstance(option, Choice):
        return Choice("", tuple(option.options))
    return float(option.lowest), float(option.highest)


def _choice(words: tuple[str, ...]) -> Any:
    kind = Annotated[Literal[words], BeforeValidator(lambda given: str(given).strip().lower())]
    return worded(kind, lambda key, value: f"{key} is {value!r}. {suggest('', words)}")


def _within(lowest: float, highest: float) -> Any:
    def wording(key: str, value: float) -> str:
        cure = f"For {value:g}%, write {value / 100:g}." if highest == 1 and 2 <= value <= 100 else "Correct it."
        return f"{key} is {value:g}, but must be from {lowest:g} to {highest:g}. {cure}"

    return bounded(wording, ge=lowest, le=highest)


def _not_known(futures: Futures, key: str, known: Sequence[str]) -> str:
    cure = suggest(key, known)
    if key in (*costs.KEYS, *futures.policies.priced) or key.endswith("_cost"):
        cure += " Prices and discounting go in a table [costs]."
    elif cure.startswith("Choose"):
        cure += f" The model's levers are: {', '.join(futures.policies.levers) or 'none'}. {ADDING_A_LEVER}"
    return f"'{key}' is not known here. {cure}"


def scenario_of(
    table: Mapping[str, Any], futures: Futures, place: str, *, sized: bool = False, as_part: bool = False
) -> Scenario:
    """Return the scenario that one table describes. The table must have a name."""
    options = tuple((key, _allowed(option)) for key, option in futures.options.items())
    table = _scenario_schema(options).read(table, place, functools.partial(_not_known, futures))
    name = " ".join(table["name"].replace("\0", " ").split())
    if not name:
        raise InputError(f"{place}: name is empty. Write one, or remove the line.")
    chosen = {key: table[key] for key in futures.options if key in table}
    prices = None if costs.TABLE in futures.options else table.get(costs.TABLE)  # a user's lever may be so named
    for key in prices if isinstance(prices, Mapping) else ():
        if key in futures.options and key not in (*futures.price_keys, *costs.KEYS):
            raise InputError(
                f"{place}: {key} is among the costs, but is no count. If it is a key of the scenario, move its line "
                f"above [costs]. To pay for a lever, price a count that it changes, or give a yearly {costs.PROGRAMME}."
            )
    try:
        scenario = futures.scenario(name, chosen, prices, sized=sized, as_given=True, as_part=as_part)
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
    if futures.is_costed(scenario) and name.casefold() == economics.NO_CHANGE.casefold():
        raise InputError(
            f"{place}: it is named '{name}', but costs are always compared with an option of that name, which is the "
            "future without any policy. Give this scenario another name."
        )
    return scenario
