"""The outcomes that a study of prior sensitivity compares: for each region and, draw by draw, for their total."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from hivjax import measures, wording
from hivjax.analyses.joint_prior import label
from hivjax.analyses.projection import headline_draws, parameter_values
from hivjax.analyses.projection_result import headline_label
from hivjax.analyses.projector import Projector
from hivjax.errors import InputError
from hivjax.inputs.reading.notes import listed
from hivjax.models import calls
from hivjax.models.base import Model
from hivjax.policy import costs, impact
from hivjax.policy.futures import ADULTS, Futures
from hivjax.policy.scenario import Quantity, Scenario
from hivjax.policy.scenario_files import Scenarios, read_scenarios
from hivjax.priors.sites import Draws
from hivjax.results import yearly
from hivjax.results.result import Result
from hivjax.studies.outputs import column_name, solved, title_of, year_of
from hivjax.surveillance import Stratum

MOST_DRAWS = 10_000
_COST = "discounted_cost"


class Headlines(NamedTuple):
    """The outcomes that are compared between the priors."""

    scenario: str  # the policy that they are of, in words; blank if there is none
    meanings: dict[str, Quantity]
    draws_of: Callable[[Mapping[str, Result]], Draws]  # from the regions' results, whose draws are paired


def of_a_policy(models: Mapping[str, Model], scenario: Scenarios, whole: str) -> Headlines:
    """A policy's headline outcomes in each region; and in their total, if that has a name, `whole`."""
    projectors = {region: Projector(model) for region, model in models.items()}
    chosen = {region: _one_scenario(scenario, model.futures, bool(whole)) for region, model in models.items()}
    shortest = min(chosen, key=lambda region: len(chosen[region].years))
    futures, common = models[shortest].futures, chosen[shortest]
    if whole and len({(x.start, x.years[-1]) for x in chosen.values()}) > 1:
        raise InputError(
            "The regions' policies begin or end in different years, so they cannot be added up. Give a scenario "
            "that sets start_year and horizon."
        )
    meanings = _meanings(whole, futures, common) if whole else {}
    for region, model in models.items():
        meanings |= _meanings(region, model.futures, chosen[region])

    def draws_of(paired: Mapping[str, Result]) -> Draws:
        found, total = Draws(), {"policy": Draws(), "counterfactual": Draws()}
        for region, result in paired.items():
            projector, own = projectors[region], chosen[region]
            (arms,) = projector(parameter_values(result, MOST_DRAWS), [own])
            found |= {label(region, k.name): x for k, x in headline_draws(projector.futures, own, arms).items()}
            for arm, sums in total.items() if whole else ():
                for name, x in arms[arm].items():
                    sums[name] = sums.get(name, 0) + x[:, -len(common.years) :]
        if not whole:
            return found
        in_all = set.intersection(*(set(models[x].futures.quantities_of(chosen[x])) for x in paired))
        return {label(whole, name): x for name, x in _of_the_total(futures, common, total, in_all).items()} | found

    descriptions = dict.fromkeys(x.description for x in chosen.values())
    in_words = "; or ".join(descriptions)
    return Headlines(f"in each region, {in_words}" if len(models) > 1 else in_words, meanings, draws_of)


def _one_scenario(scenario: Scenarios, futures: Futures, is_added: bool) -> Scenario:
    """The scenario for one region. If that `is_added` to others, its counts are of its own fitted population."""
    chosen, *more = read_scenarios(scenario, futures)
    if more:
        raise InputError(
            f"{scenario}: there are {1 + len(more)} scenarios, and sensitivity takes one. Remove the rest."
        )
    if not is_added:
        return chosen
    programme, usual = costs.setting(costs.PROGRAMME), impact.ADULTS.default
    if chosen.settings.get(ADULTS, usual) != usual:
        raise InputError(f"Scenario '{chosen.name}' sets {ADULTS}, but each region has its own. Remove that line.")
    if chosen.settings.get(programme) or programme in chosen.uncertain:
        raise InputError(
            f"Scenario '{chosen.name}' has a yearly {costs.PROGRAMME} cost, which every region would pay in full. "
            "Remove it, and price the counts that the policy changes."
        )
    return chosen._replace(
        settings={key: x for key, x in chosen.settings.items() if key != ADULTS},
        description=chosen.description.replace(f"{usual:,.0f} adults in {chosen.start:g}", "the fitted population"),
    )


def _meanings(region: str, futures: Futures, scenario: Scenario) -> dict[str, Quantity]:
    found = {}
    for headline in futures.headlines(scenario):
        quantity = futures.quantities_of(scenario)[headline.quantity]
        found[label(region, headline.name)] = Quantity(label(region, headline_label(headline, quantity)), quantity.unit)
    return found


@np.errstate(invalid="ignore")
def _of_the_total(futures: Futures, scenario: Scenario, sums: Mapping[str, Draws], in_all: set[str]) -> Draws:
    """The headlines that follow from the regions' people and money, which are added before any ratio is taken.

    A sum of rates means nothing, so those are blanked, and whatever is worked out from one is left out.
    """
    quantities = futures.quantities_of(scenario)
    adds_up = {name for name in in_all & quantities.keys() if name == _COST or quantities[name].unit == "people"}
    arms = {arm: {name: x if name in adds_up else x * np.nan for name, x in each.items()} for arm, each in sums.items()}
    arms["impact"] = futures.impact(arms["policy"], arms["counterfactual"], scenario)  # pyright: ignore[reportArgumentType]
    return {k.name: np.asarray(x) for k, x in headline_draws(futures, scenario, arms).items() if np.isfinite(x).all()}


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
    return [f"these have no total, since they do not follow from sums of people or money: {listed(lacking, 20)}"]
