"""The outcomes that a study of prior sensitivity compares: for each region and, draw by draw, for their total."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from hivjax import measures, wording
from hivjax.analyses.joint_prior import label
from hivjax.analyses.projection import headline_draws, parameter_values
from hivjax.analyses.projection_result import headline_label
from hivjax.analyses.projector import ARMS, Arms, Projector
from hivjax.analyses.regional import summed
from hivjax.errors import InputError
from hivjax.inputs.reading.notes import listed
from hivjax.models import calls
from hivjax.models.base import Model
from hivjax.policy.futures import Futures
from hivjax.policy.regional_files import described_together, read_regional_scenarios
from hivjax.policy.scenario import Quantity, Scenario
from hivjax.policy.scenario_files import Scenarios, read_scenarios
from hivjax.priors.sites import Draws
from hivjax.results import yearly
from hivjax.results.result import Result
from hivjax.studies.outputs import column_name, solved, title_of, year_of
from hivjax.surveillance import Stratum

MOST_DRAWS = 10_000


class Headlines(NamedTuple):
    """The outcomes that are compared between the priors."""

    scenario: str  # the policy that they are of, in words; blank if there is none
    meanings: dict[str, Quantity]
    draws_of: Callable[[Mapping[str, Result]], Draws]  # from the regions' results, whose draws are paired


def of_a_policy(models: Mapping[str, Model], scenario: Scenarios, whole: str) -> Headlines:
    """A policy's headline outcomes in each region; and in their total, if that has a name, `whole`."""
    projectors = {region: Projector(model) for region, model in models.items()}
    chosen = _scenarios(scenario, {region: model.futures for region, model in models.items()}, bool(whole))
    futures, common = next(iter(models.values())).futures, next(iter(chosen.values()))
    meanings = _meanings(whole, futures, common) if whole else {}
    for region, model in models.items():
        meanings |= _meanings(region, model.futures, chosen[region])

    def draws_of(paired: Mapping[str, Result]) -> Draws:
        found, each_region = Draws(), []
        for region, result in paired.items():
            projector, own = projectors[region], chosen[region]
            (arms,) = projector(parameter_values(result, MOST_DRAWS), [own])
            found |= {label(region, k.name): x for k, x in headline_draws(projector.futures, own, arms).items()}
            each_region += [{arm: arms[arm] for arm in ARMS[:2]}] if whole else []
        if not whole:
            return found
        return {label(whole, name): x for name, x in _of_the_total(futures, common, each_region).items()} | found

    return Headlines(described_together(chosen) if len(models) > 1 else common.description, meanings, draws_of)


def _scenarios(scenario: Scenarios, futures: Mapping[str, Futures], are_added: bool) -> dict[str, Scenario]:
    """Each region's one scenario."""
    if are_added:
        found = read_regional_scenarios(scenario, futures)
    else:
        found = {region: read_scenarios(scenario, each) for region, each in futures.items()}
    if (count := max(map(len, found.values()))) > 1:
        raise InputError(f"{scenario}: there are {count} scenarios, and sensitivity takes one. Remove the rest.")
    return {region: only for region, (only,) in found.items()}


def _meanings(region: str, futures: Futures, scenario: Scenario) -> dict[str, Quantity]:
    found = {}
    for headline in futures.headlines(scenario):
        quantity = futures.quantities_of(scenario)[headline.quantity]
        found[label(region, headline.name)] = Quantity(label(region, headline_label(headline, quantity)), quantity.unit)
    return found


def _of_the_total(futures: Futures, scenario: Scenario, regions: Sequence[Arms]) -> Draws:
    """The headlines of the regions' total, but for any rate whose denominators the model does not give."""
    arms = summed(futures, scenario, regions)
    blank = np.full_like(next(iter(arms["policy"].values())), np.nan)
    arms["policy"] = dict.fromkeys(futures.quantities_of(scenario), blank) | arms["policy"]
    return {k.name: x for k, x in headline_draws(futures, scenario, arms).items() if np.isfinite(x).all()}


def of_the_fit(models: Mapping[str, Model], fits: Mapping[str, Result], whole: str) -> Headlines:
    """The figures that a fit's own report opens with. With a total, all are for the last year of any data."""
    latest = max(fits.values(), key=lambda fit: yearly.last_data_year(fit.study))
    strata = {region: _opening_figures(latest if whole else fit) for region, fit in fits.items()}
    of_whole = {whole: next(iter(strata.values()))} if whole else {}
    meanings = {
        label(region, column_name(name, x)): Quantity(
            label(region, f"{title_of(name)} in {year_of(x)}, {wording.people(x.sex, x.ages)}"),
            measures.unit(x.measure),
        )
        for region, each in (of_whole | strata).items()
        for name, x in each
    }

    def draws_of(paired: Mapping[str, Result]) -> Draws:
        counts = {region: _counts(models[region], result, strata[region]) for region, result in paired.items()}
        if whole:
            counts = {
                whole: {x: sum(each[x] for each in counts.values()) for x in next(iter(counts.values()))}
            } | counts
        return {
            label(region, column_name(name, x)): measures.measured(
                x.measure, **{at.measure: draws for at, draws in each.items() if at._replace(measure=x.measure) == x}
            )
            for region, each in counts.items()
            for name, x in (of_whole | strata)[region]
        }

    return Headlines("", meanings, draws_of)


def _opening_figures(fit: Result) -> list[tuple[str, Stratum]]:
    shown = {(x["measure"], x["sex"], x["ages"], x["year"]) for x in yearly.headline(fit.estimates)}
    return [(name, x) for name, x in yearly.yearly_strata(fit.study) if (name, x.sex, x.ages, year_of(x)) in shown]


def _counts(model: Model, result: Result, figures: list[tuple[str, Stratum]]) -> dict[Stratum, np.ndarray]:
    """The draws of each count that these figures are made of."""
    needed = (x._replace(measure=count) for _, x in figures for count in measures.needs(x.measure, model.about.counts))
    if not (strata := list(dict.fromkeys(needed))):
        return {}
    draws = calls.by_draw(model, parameter_values(result, MOST_DRAWS))
    return dict(zip(strata, solved(calls.refined(model), draws, strata)[0].T, strict=True))


def not_totalled(found: Headlines, draws: Draws, whole: str) -> list[str]:
    """A note on the outcomes that the regions have and their total has not, if there are any."""
    start = label(whole, "")
    lacking = [name.removeprefix(start) for name in found.meanings if name.startswith(start) and name not in draws]
    if not (whole and lacking):
        return []
    return [f"the total leaves out {listed(lacking, 20)}, since the model gives no denominators for them"]
