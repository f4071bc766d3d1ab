"""Scenario files: one `[[scenario]]` table for each policy, under settings that they share."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from hivjax.errors import InputError, suggest
from hivjax.inputs import text
from hivjax.models.policy import Choice, Policies, Scenario
from hivjax.priors.parameter import Parameter

Scenarios = str | Path | Mapping[str, Any] | None  # a file; or what it would hold; or the model's default

_MOST_SCENARIOS = 100


def read_scenarios(scenarios: Scenarios, policies: Policies, *, to_be_varied: bool = False) -> list[Scenario]:
    """A key that can have no effect is an error, unless the settings are `to_be_varied` afterwards."""
    if scenarios is None or isinstance(scenarios, Mapping):
        content, place, name = dict(scenarios or {}), "The scenario", "policy" if scenarios else "default"
    else:
        source = text.read(scenarios)
        content, place, name = text.toml(source), str(source.path), source.path.stem
        if not content:
            raise InputError(f"{place}: the file sets nothing. Add lines for any of: {', '.join(policies.options)}.")

    text.check_keys(content, (), ("scenario", "name", *policies.options), place)
    if "scenario" not in content:
        only = _scenario({"name": name, **content}, policies, place)
        if not to_be_varied:
            _refuse_idle_keys({}, [(only, content, place)], place)
        return [only]
    tables = content.pop("scenario")
    tables = [tables] if isinstance(tables, dict) else tables
    if not (
        isinstance(tables, list) and 0 < len(tables) <= _MOST_SCENARIOS and all(isinstance(t, dict) for t in tables)
    ):
        raise InputError(
            f"{place}: begin each scenario with a line `[[scenario]]`, and give 1 to {_MOST_SCENARIOS} of them."
        )
    found: dict[str, tuple[Scenario, Mapping[str, Any], str]] = {}
    for number, table in enumerate(tables, start=1):
        here = f"{place}, scenario {number}"
        scenario = _scenario({"name": f"scenario {number}", **content, **table}, policies, here)
        if scenario.name in found:
            raise InputError(f"{here}: an earlier scenario is also named '{scenario.name}'. Give each its own name.")
        found[scenario.name] = scenario, table, here
    if not to_be_varied:
        _refuse_idle_keys(content, list(found.values()), place)
    return [scenario for scenario, _, _ in found.values()]


def _refuse_idle_keys(
    shared: Mapping[str, Any], scenarios: Sequence[tuple[Scenario, Mapping[str, Any], str]], place: str
) -> None:
    """Each scenario comes with its own keys and its place. A shared key need only matter in one of them."""
    in_use = {key for scenario, own, _ in scenarios for key in {**shared, **own} if key not in scenario.idle}
    for scenario, own, here in scenarios:
        is_comparator = 0 in own.values()  # the level zero of a series of scenarios that are otherwise alike
        for key in own:
            if key in scenario.idle and not (is_comparator and key in in_use):
                raise InputError(f"{here}: {key} can have no effect, because {scenario.idle[key]}.")
    for key in shared:
        if key not in in_use:
            raise InputError(f"{place}: {key} can have no effect in any scenario, because {scenarios[0][0].idle[key]}.")


def _scenario(table: Mapping[str, Any], policies: Policies, place: str) -> Scenario:
    text.check_keys(table, (), ("name", *policies.options), place)
    name = " ".join(text.string(table, "name", place).replace("\0", " ").split())
    if not name:
        raise InputError(f"{place}: name is empty. Write one, or remove the line.")
    chosen = {key: _value(table, key, option, place) for key, option in policies.options.items() if key in table}
    try:
        return policies.scenario(name, chosen)
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def _value(table: Mapping[str, Any], key: str, option: Parameter | Choice, place: str) -> str | float:
    if isinstance(option, Choice):
        word = str(table[key]).strip().lower()
        if word not in option.options:
            raise InputError(f"{place}: {key} is {table[key]!r}. {suggest('', option.options)}")
        return word
    value = text.number(table, key, place)
    if not option.lowest <= value <= option.highest:
        cure = f"For {value:g}%, write {value / 100:g}." if option.highest == 1 and 2 <= value <= 100 else "Correct it."
        raise InputError(
            f"{place}: {key} is {value:g}, but must be from {option.lowest:g} to {option.highest:g}. {cure}"
        )
    return value
