"""The projections of several fits as one mixture, if each scenario means the same in all of their models."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from hivjax.analyses import mixture, regional, wholes
from hivjax.analyses.averaged_estimates import Fits, structure_of
from hivjax.analyses.projection_result import Projection
from hivjax.analyses.projector import ARMS
from hivjax.errors import InputError
from hivjax.inputs.reading.notes import listed
from hivjax.policy import costs, economics, impact
from hivjax.policy.futures import ADULTS, Futures
from hivjax.policy.regional_files import read_regional_scenarios
from hivjax.policy.scenario import Headline, Quantity, Scenario
from hivjax.policy.scenario_files import Scenarios, read_scenarios
from hivjax.results.nation.estimates import Estimates
from hivjax.results.yearly import Table
from hivjax.studies.study import Study
from hivjax.surveillance import people_in

_OF_STATED_AGES = ("prevalence", "incidence", "annual_incidence", "incidence_past_year")  # which their meanings give
_OF_ALL_AGES = ("infections", "deaths", "plhiv", "on_art", *impact.QUANTITIES, *costs.QUANTITIES)
_STATES_AGES = re.compile(r"ages \d+-\d+$")
_APART = "Or project each fit by itself."


class Projected(NamedTuple):
    table: Table
    quantities: dict[str, Quantity]
    descriptions: dict[str, str]  # of each scenario, by its name
    headlines: dict[str, list[Headline]]
    notes: list[str]


def require_one_meaning(fits: Fits, scenarios: Scenarios) -> None:
    """Refuse scenarios that some fit's model cannot read, or that it takes to mean something else."""
    (first_name, first), *others = ((name, _read(name, fit, scenarios)) for name, fit in fits.items())
    for name, each in others:
        for region, (futures, chosen) in each.items():
            for ours, theirs in zip(first[region][1], chosen, strict=True):
                if fault := _difference((first[region][0], ours), (futures, theirs)):
                    raise InputError(
                        f"The scenario '{ours.name}' does not mean the same in {first_name} and in {name}, so it "
                        f"cannot be averaged: {fault}. {_APART}"
                    )


def _read(name: str, fit: Any, scenarios: Scenarios) -> dict[str, tuple[Futures, list[Scenario]]]:
    """Each region's scenarios, as `project` would read them."""
    try:
        futures = {region: result.study.model.futures for region, result in wholes.regions_of(fit).items()}
        if isinstance(regional.opened(fit), Estimates):
            chosen = read_regional_scenarios(scenarios, futures)
        else:
            chosen = {region: read_scenarios(scenarios, each) for region, each in futures.items()}
    except InputError as error:
        raise InputError(f"For {name}: {error}") from None
    return {region: (each, chosen[region]) for region, each in futures.items()}


def _difference(*pair: tuple[Futures, Scenario]) -> str:
    """How two models' readings of one scenario differ, with the cure; or "", if they do not."""
    (futures, ours), (other_futures, theirs) = pair
    if (ours.start, ours.years[-1]) != (theirs.start, theirs.years[-1]):
        spans = " and ".join(f"from {x.start:g} to {x.years[-1]:g}" for x in (ours, theirs))
        return f"by their own defaults it runs {spans}. Give start_year and horizon"
    if (ADULTS in ours.settings) != (ADULTS in theirs.settings):
        return f"only one of them scales its counts to a number of adults. Give {ADULTS}"
    settings, other_settings = (_in_force(*each) for each in pair)
    for key in settings | other_settings:
        options = [each.options.get(key) for each in (futures, other_futures)]
        meanings = [x.meaning if x else "" for x in options]
        if meanings[0] != meanings[1]:
            worded = " and ".join(f"'{x}'" if x else "not known" for x in meanings)
            return f"{key} is {worded}. If those are one thing, describe it in the same words in both models"
        if settings.get(key) != other_settings.get(key):
            return f"their own defaults for {key} differ. Set it"
    words, other_words = (sorted(re.split(r"[,.] ", x.description)) for x in (ours, theirs))
    if words != other_words or ours.form != theirs.form:
        return f"it is '{ours.description}' and '{theirs.description}'. Set the keys whose defaults differ"
    return ""


def _in_force(futures: Futures, scenario: Scenario) -> dict[str, Any]:
    """Each setting with the policy and without it, but for the levers that the scenario leaves alone."""
    without = futures.counterfactual(scenario).settings
    found = {key: (x, without[key]) for key, x in scenario.settings.items()}
    return {key: x for key, x in found.items() if key not in futures.policies.levers or x[0] != x[1]}


def averaged(
    fits: Fits, projections: Mapping[str, Projection], weights: Mapping[str, float], place: str, same_population: bool
) -> Projected:
    """The mixture of the fits' projections. If they are of a single area, it is named `place`."""
    first = next(iter(projections.values()))
    studies = [[result.study for result in wholes.regions_of(fit).values()] for fit in fits.values()]
    place = first.about["whole"] if first.regions else place
    scenarios, each = first.about["scenarios"], [_with_regions(x, place) for x in projections.values()]
    counts_are_alike = same_population or all(ADULTS in x["settings"] for x in scenarios.values())
    tables, quantities = [], {}
    for region in each[0]:
        own = dict(zip(projections, (areas[region] for areas in each), strict=True))
        alike = _alike([x.quantities for x in own.values()], [x[0] for x in studies], counts_are_alike)
        tables += [_mixed(own, region, scenario, list(alike), weights) for scenario in scenarios if alike]
        quantities |= alike
    if not tables:
        raise InputError(f"The projections of {listed(fits)} have no outcome with the same meaning. {_APART}")
    notes = regional.gathered({name: x.about["notes"] for name, x in projections.items()})
    if lacking := [name for x in projections.values() for name in x.quantities if name not in quantities]:
        notes.append(
            f"the projection leaves out {listed(lacking, 30)}, which not all of the fits give for the same people"
        )
    headlines = {
        name: [Headline(*x) for x in own["headlines"] if x[0] in quantities] for name, own in scenarios.items()
    }
    descriptions = {name: own["description"] for name, own in scenarios.items()}
    return Projected(pd.concat(tables, ignore_index=True), quantities, descriptions, headlines, notes)


def _with_regions(projection: Projection, place: str) -> dict[str, Projection]:
    return {place: projection, **projection.regions}


def _alike(
    given: Sequence[Mapping[str, Quantity]], studies: Sequence[Study], counts_are_alike: bool
) -> dict[str, Quantity]:
    """The quantities that mean the same in all these fits."""
    found = {name: x for name, x in given[0].items() if all(name in each and each[name][:2] == x[:2] for each in given)}
    if len(set(map(structure_of, studies))) > 1:
        people = {frozenset().union(*(people_in(*who) for who in study.model.about.groups)) for study in studies}
        sexes = {frozenset(sex for sex, _ in each) for each in people}
        if len(people) == 1 and all(people):  # a model's own outputs are still left out, since only their names agree
            shared = {*_OF_STATED_AGES, *_OF_ALL_AGES}
        else:
            shared = {x for x in _OF_STATED_AGES if x in found and _STATES_AGES.search(found[x].meaning)}
            shared |= {"incidence_reduction"} if "annual_incidence" in shared else set()
        found = {name: x for name, x in found.items() if name in shared and len(sexes) == 1}
    return {name: x for name, x in found.items() if counts_are_alike or x.unit == "proportion"}


def _mixed(
    projections: Mapping[str, Projection],
    region: str,
    scenario: str,
    names: Sequence[str],
    weights: Mapping[str, float],
) -> Table:
    """One scenario's rows in one area, for the years that every fit has."""
    tables = []
    for arm in ARMS:
        given = [name for name in names if all(name in x.data[arm] for x in projections.values())]
        if not given:
            continue
        series = xr.align(*(_series(x, scenario, arm, given) for x in projections.values()), exclude=["draw"])
        years = series[0]["year"].to_numpy()
        labels = pd.MultiIndex.from_product(
            [[region], [scenario], [arm], given, years], names=[regional.REGION, "scenario", "arm", "quantity", "year"]
        )
        draws = {name: np.reshape(x.to_numpy(), (len(x), -1)) for name, x in zip(projections, series, strict=True)}
        tables.append(mixture.table(labels.to_frame(index=False), draws, weights))
    return pd.concat(tables, ignore_index=True)


def _series(projection: Projection, scenario: str, arm: str, names: Sequence[str]) -> xr.DataArray:
    """The draws by quantity and year. A cost per effect has no value in a draw that gains nothing."""
    series = projection.data[arm].to_dataset().sel(scenario=scenario)
    for ratio in economics.RATIOS.keys() & set(names):
        series[ratio] = series[ratio].where(series[economics.RATIOS[ratio]] > economics.NO_EFFECT)
    return series[list(names)].to_dataarray("quantity").transpose("draw", "quantity", "year")
