"""Scenario and programmes files for several regions, in which a value may be a table with an entry for each."""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from hivjax.errors import InputError, suggest
from hivjax.inputs.reading import dicts, text
from hivjax.inputs.reading.notes import listed
from hivjax.inputs.reading.text import Source, toml_value
from hivjax.policy import costs
from hivjax.policy.futures import ADULTS, Futures
from hivjax.policy.policies import Policies
from hivjax.policy.scenario import Scenario
from hivjax.policy.scenario_files import Scenarios, content_of, scenarios_in

EACH = "each"  # in a table by region, the value for every region that is not named
ONLY = "regions"  # the key that limits a scenario or a programme to some regions
_OF_ALL_SCENARIOS = ("name", "start_year", "horizon", costs.DISCOUNT_RATE, costs.WILLINGNESS, costs.PER)
_NOT_HERE = "the policy does not act in this region"
_MONEY = ("current", "floor", "ceiling", "cost_scale")


def _own_value(
    key: str, value: Any, region: str, regions: Sequence[str], place: str, *, is_amount: bool, is_common: bool
) -> Any:
    """One region's value of a key.

    An amount of people or money must be given by region, since one figure might be meant for each or for them all.
    A key that `is_common` must not be.
    """
    if not isinstance(value, Mapping):
        if is_amount and value not in (0, "current"):
            named = ", ".join(f"{x if x.isascii() and x.isidentifier() else toml_value(x)} = ..." for x in regions[:2])
            shown = toml_value(dicts.plain_data(value, f"{place}, {key}"))
            raise InputError(
                f"{place}: {key} is given once, but the fit has {len(regions)} regions, and it is neither repeated nor "
                f"split among them. Give each its own, as in {key} = {{ {named} }}; or, for that much in every one, "
                f"write {key} = {{ {EACH} = {shown} }}."
            )
        return value
    if is_common:
        raise InputError(f"{place}: {key} must be the same in every region, so that they can be added up. Give one.")
    for name in (name for name in value if name not in (*regions, EACH)):
        raise InputError(f"{place}: {key} is given for '{name}', which is not a region. {suggest(name, regions)}")
    if region not in value and (EACH not in value or EACH in regions):
        raise InputError(
            f"{place}: {key} has no value for {region}. Add one; or add {EACH} = ..., for all that are not named."
        )
    return value[region if region in value else EACH]


def _own_table(
    table: Mapping[str, Any],
    region: str,
    regions: Sequence[str],
    place: str,
    amounts: Collection[str] = (),
    common: Collection[str] = (),
) -> dict[str, Any]:
    return {
        key: _own_value(key, value, region, regions, place, is_amount=key in amounts, is_common=key in common)
        for key, value in table.items()
    }


def _only_in(given: Any, regions: Sequence[str], place: str) -> list[str]:
    """The regions that the key `regions` names; or all, if it is not `given`."""
    names = list(regions) if given is None else [given] if isinstance(given, str) else given
    if not isinstance(names, list) or not names:
        raise InputError(f"{place}: {ONLY} must be a list of names, as in [{toml_value(regions[0])}].")
    for name in (name for name in names if name not in regions):
        raise InputError(f"{place}: {ONLY} has '{name}', which is not a region. {suggest(str(name), regions)}")
    return [name for name in regions if name in names]


def _tables(given: Any) -> list[Mapping[str, Any]]:
    """The tables under a key such as `scenario`. Anything else is left for the reader of one region to refuse."""
    tables = [given] if isinstance(given, Mapping) else given
    return tables if isinstance(tables, list) and all(isinstance(x, Mapping) for x in tables) else []


def read_regional_scenarios(scenarios: Scenarios, futures: Mapping[str, Futures]) -> dict[str, list[Scenario]]:
    """Return each region's scenarios, which have the same names and dates in all, and counts of real people.

    A policy begins by default at the latest of the regions' own default dates.
    """
    regions, first = list(futures), next(iter(futures.values()))
    is_default = scenarios is None or scenarios == {}
    content, place, name = content_of({"name": "default", **first.policies.example} if is_default else scenarios, first)
    content = {"start_year": max(x.options["start_year"].default for x in futures.values()), **content}
    tables = _tables(content.get("scenario"))
    shared = {key: x for key, x in content.items() if key != "scenario" or not tables}
    places = [f"{place}, scenario {number}" for number in range(1, len(tables) + 1)]
    only = None if ONLY in first.options else ONLY  # a user's lever may be so named
    acting = [
        _only_in({**shared, **table}.get(only) if only else None, regions, here)
        for table, here in zip(tables or [{}], places or [place], strict=True)
    ]

    def own(table: Mapping[str, Any], region: str, acts_in: Sequence[str], here: str) -> dict[str, Any]:
        keys = {key: x for key, x in table.items() if key not in (only, "scenario")}
        found = _own_keys(keys, first, region, region if region in acts_in else acts_in[0], regions, here)
        return found | {key: table[key] for key in table.keys() & {"scenario"}}

    found, anywhere = {}, [region for region in regions if any(region in each for each in acting)]
    for table, acts_in, here in zip([shared, *tables], [anywhere, *acting], [place, *places], strict=False):
        prices = table.get(costs.TABLE)
        spent = {key: x for key, x in prices.items() if key == costs.PROGRAMME} if isinstance(prices, Mapping) else {}
        _require_within(
            {key: x for key, x in table.items() if key in first.policies.levers} | spent, acts_in, regions, here
        )
    for region, its in futures.items():
        keys = own(shared, region, anywhere, place)
        if tables:
            keys["scenario"] = [
                own(x, region, acts, here) for x, acts, here in zip(tables, acting, places, strict=True)
            ]
        try:
            chosen = scenarios_in(keys, place, name, its, to_be_varied=is_default, as_part=True)
        except InputError as error:
            raise InputError(f"For {region}: {error}") from None
        found[region] = [
            x if region in acts_in else its.counterfactual(x)._replace(description=_NOT_HERE)
            for x, acts_in in zip(chosen, acting, strict=True)
        ]
    since = [max(x.years[0] for x in alike) for alike in zip(*found.values(), strict=True)]
    return {
        region: [
            x._replace(years=tuple(year for year in x.years if year >= first_year))
            for x, first_year in zip(chosen, since, strict=True)
        ]
        for region, chosen in found.items()
    }


def described_together(scenarios: Mapping[str, Scenario]) -> str:
    """One scenario's description for all its regions. A clause that does not hold in each names those where it does."""
    acting = {region: x.description for region, x in scenarios.items() if x.description != _NOT_HERE}
    where: dict[str, list[str]] = {}
    position: dict[str, int] = {}
    for region, description in acting.items():
        for number, clause in enumerate(re.split(r"(?=[.;] )", f"; {description}")[1:]):
            where.setdefault(clause, []).append(region)
            position.setdefault(clause, number)
    said = "".join(
        clause if len(where[clause]) == len(acting) else f"{clause} (in {', '.join(where[clause])})"
        for clause in sorted(where, key=position.__getitem__)
    )
    if len(acting) == len(scenarios):
        return f"in each region, {said[2:]}"
    return f"only in {' and in '.join(acting)}, {said[2:]}"


def _own_keys(
    keys: Mapping[str, Any], futures: Futures, region: str, acting: str, regions: Sequence[str], place: str
) -> dict[str, Any]:
    """One region's keys of a scenario.

    Where the policy does not act, its levers and its programme need no value. They are read as those of a region in
    which it is `acting`, and are switched off afterwards.
    """
    levers, found = futures.policies.levers, {}
    amounts = _amounts(futures.policies)
    for key, value in keys.items():
        if key == costs.TABLE and key not in levers and isinstance(value, Mapping):
            here, fixed = f"{place}, {costs.TABLE}", {k: x for k, x in value.items() if k == costs.PROGRAMME}
            prices = {k: x for k, x in value.items() if k not in fixed}
            found[key] = _own_table(prices, region, regions, here, common=_OF_ALL_SCENARIOS)
            found[key] |= _own_table(fixed, acting, regions, here, amounts=fixed)
        else:
            whose = acting if key in levers else region
            found |= _own_table({key: value}, whose, regions, place, amounts, _OF_ALL_SCENARIOS)
    return found


def _amounts(policies: Policies) -> list[str]:
    return [*policies.money, *([ADULTS] if policies.per_adult else [])]


def regional_programmes(source: Source, policies: Mapping[str, Policies]) -> dict[str, Source]:
    """Return the programmes file that each region would have by itself, from one for them all."""
    content, regions, place = text.toml(source), list(policies), str(source.path)
    tables, found = _tables(content.get("programme")), {}
    top = {key: x for key, x in content.items() if key not in ("programme", "scenario")}
    for key in (key for key, x in top.items() if isinstance(x, Mapping)):
        raise InputError(
            f"{place}: {key} is a table, but the keys at the top of the file are of all the regions together. Give "
            "one value. Only the keys of a programme, or of [scenario], can be given by region."
        )
    for region, its in policies.items():
        own = {"title": source.path.stem.strip(), **content}
        if isinstance(scenario := content.get("scenario"), Mapping):
            here = f"{place}, [scenario]"
            own["scenario"] = _own_table(scenario, region, regions, here, _amounts(its), _OF_ALL_SCENARIOS)
        if tables:
            own["programme"] = []
            for number, table in enumerate(tables, start=1):
                here = f"{place}, programme {table.get('name', number)}"
                if region in (runs_in := _only_in(table.get(ONLY), regions, here)):
                    keys = {key: x for key, x in table.items() if key != ONLY}
                    _require_within(keys, runs_in, regions, here)
                    amounts = _MONEY if len(runs_in) > 1 else ()
                    own["programme"].append(_own_table(keys, region, regions, here, amounts, ["name"]))
            if not own["programme"]:
                raise InputError(
                    f"{place}: no programme runs in {region}. Add it to the {ONLY} of one, with a ceiling of 0 if it "
                    "is to have no money."
                )
        found[region] = dicts.as_source(own, f"{place}, in {region}")
    return found


def _require_within(keys: Mapping[str, Any], runs_in: Sequence[str], regions: Sequence[str], place: str) -> None:
    """Refuse a figure for a region in which its policy or programme does not run. It would be lost from sight."""
    for key, value in keys.items():
        if isinstance(value, Mapping) and (others := [x for x in value if x in regions and x not in runs_in]):
            raise InputError(
                f"{place}: {key} is given for {listed(others)}, but {ONLY} has only {listed(runs_in)}. Change either."
            )
