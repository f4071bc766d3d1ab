"""The outcomes that a study of prior sensitivity compares: for each region and, draw by draw, for their total."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from hivjax import measures, wording
from hivjax.analyses.joint_prior import label
from hivjax.analyses.projection import headline_draws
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
from hivjax.priors.parameter import Values
from hivjax.priors.prior import fixed_values
from hivjax.priors.sites import Draws, some_of
from hivjax.results import yearly
from hivjax.results.result import Result
from hivjax.studies.outputs import column_name, solved, title_of, year_of
from hivjax.studies.study import Study
from hivjax.surveillance import Stratum

MOST_DRAWS = 10_000
_BESIDE_A_POLICY = ("prevalence", "incidence", "infections", "hiv_deaths", "plhiv")  # of the fit's own figures
_OVER_THE_YEARS, _YEARS_SHOWN = ("prevalence", "incidence", "hiv_deaths"), 20

RegionalValues = Mapping[str, Values]  # by region: every parameter, with the regions' draws paired
Figures = list[tuple[str, Stratum]]  # each with the name of its measure


class YearlyFigure(NamedTuple):
    """One year of one of the fit's own estimates."""

    region: str
    measure: str
    sex: str
    ages: str
    year: int


class Headlines(NamedTuple):
    """The outcomes that are compared between the priors."""

    scenario: str  # the policy that they are of, in words; blank if there is none
    meanings: dict[str, Quantity]
    draws_of: Callable[[RegionalValues], Draws]  # of those, and of the `yearly` figures
    yearly: Mapping[str, YearlyFigure] = {}  # the fit's own estimates, in the last year with data and before it


def values_of(paired: Mapping[str, Result], studies: Mapping[str, Study] | None = None) -> RegionalValues:
    """The regions' draws. What goes on after the data is drawn from the priors of `studies`, or else the fit's own."""
    found = {}
    for region, result in paired.items():
        study, summary = studies[region] if studies else result.study, result.summary
        draws = study.continued(result.draws(), summary.get("seed_of_future", summary["settings"]["seed"]))
        found[region] = fixed_values(study.priors) | some_of(draws, slice(MOST_DRAWS))
    return found


def chosen(
    models: Mapping[str, Model], fits: Mapping[str, Result], scenario: Scenarios, whole: str, has_others: bool
) -> Headlines:
    """A policy's outcomes, if the model has any; and the fit's own estimates, if it has not or priors are compared."""
    if not (scenario or all(map(calls.has_policies, models.values()))):
        return of_the_fit(models, fits, whole)
    policy = of_a_policy(models, scenario, whole)
    if not has_others:
        return policy
    own = of_the_fit(models, fits, whole, _BESIDE_A_POLICY)
    return Headlines(
        policy.scenario, own.meanings | policy.meanings, lambda x: own.draws_of(x) | policy.draws_of(x), own.yearly
    )


def of_a_policy(models: Mapping[str, Model], scenario: Scenarios, whole: str) -> Headlines:
    """A policy's headline outcomes in each region; and in their total, if that has a name, `whole`."""
    projectors = {region: Projector(model) for region, model in models.items()}
    by_name = _scenarios(scenario, {region: model.futures for region, model in models.items()}, bool(whole))
    futures, common = next(iter(models.values())).futures, next(iter(by_name.values()))
    meanings = _meanings(whole, futures, common) if whole else {}
    for region, model in models.items():
        meanings |= _meanings(region, model.futures, by_name[region])

    def draws_of(by_region: RegionalValues) -> Draws:
        found, each_region = Draws(), []
        for region, values in by_region.items():
            projector, own = projectors[region], by_name[region]
            (arms,) = projector(values, [own])
            found |= {label(region, k.name): x for k, x in headline_draws(projector.futures, own, arms).items()}
            each_region += [{arm: arms[arm] for arm in ARMS[:2]}] if whole else []
        if not whole:
            return found
        return {label(whole, name): x for name, x in _of_the_total(futures, common, each_region).items()} | found

    return Headlines(described_together(by_name) if len(models) > 1 else common.description, meanings, draws_of)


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


def of_the_fit(
    models: Mapping[str, Model], fits: Mapping[str, Result], whole: str, preferred: Sequence[str] = ()
) -> Headlines:
    """The figures that a fit's own report opens with, or the `preferred` ones; and some in earlier years too.

    With a total, all are for the last year of any data.
    """
    if whole:
        latest = max(fits.values(), key=lambda fit: yearly.last_data_year(fit.study))
        both = dict.fromkeys([whole, *fits], _opening_figures(latest, preferred))
    else:
        both = {region: _opening_figures(fit, preferred) for region, fit in fits.items()}
    meanings = {
        label(region, column_name(name, x)): Quantity(
            label(region, f"{title_of(name)} in {year_of(x)}, {wording.people(x.sex, x.ages)}"),
            measures.unit(x.measure),
        )
        for region, (opening, _) in both.items()
        for name, x in opening
    }
    strata = {region: [*earlier, *opening] for region, (opening, earlier) in both.items()}
    refined = {region: calls.refined(model) for region, model in models.items()}
    counted_as = {whole: next(iter(models.values()))} | dict(models)

    def draws_of(by_region: RegionalValues) -> Draws:
        counts = {region: _counts(refined[region], values, strata[region]) for region, values in by_region.items()}
        if whole:
            counts = {
                whole: {x: sum(each[x] for each in counts.values()) for x in next(iter(counts.values()))}
            } | counts
        with np.errstate(all="ignore"):  # a ratio has no value before its people exist
            return {
                label(region, column_name(name, x)): measures.measured(
                    x.measure, **{at.measure: each[at] for at in _needed(x, counted_as[region])}
                )
                for region, each in counts.items()
                for name, x in strata[region]
            }

    figures = {
        label(region, column_name(name, x)): YearlyFigure(region, name, x.sex, x.ages, year_of(x))
        for region, each in strata.items()
        for name, x in each
    }
    return Headlines("", meanings, draws_of, figures)


def _opening_figures(fit: Result, preferred: Sequence[str]) -> tuple[Figures, Figures]:
    """The headline figures, which are the `preferred` if the model has any of those; and earlier years of a few."""
    headline = yearly.headline(fit.estimates)
    headline = [x for x in headline if x["measure"] in preferred] or headline
    years = {(x["measure"], x["sex"], x["ages"]): x["year"] for x in headline}
    opening, earlier = [], []
    for name, x in yearly.yearly_strata(fit.study):
        if (last := years.get((name, x.sex, x.ages))) == year_of(x):
            opening.append((name, x))
        elif last is not None and name in _OVER_THE_YEARS and last - _YEARS_SHOWN <= year_of(x) < last:
            earlier.append((name, x))
    return opening, earlier


def _needed(figure: Stratum, model: Model) -> list[Stratum]:
    return [figure._replace(measure=count) for count in measures.needs(figure.measure, model.about.counts)]


def _counts(model: Model, values: Values, figures: Figures) -> dict[Stratum, np.ndarray]:
    """The draws of each count that these figures are made of."""
    if not (strata := list(dict.fromkeys(count for _, x in figures for count in _needed(x, model)))):
        return {}
    return dict(zip(strata, solved(model, calls.by_draw(model, values), strata)[0].T, strict=True))


def not_totalled(found: Headlines, draws: Draws, whole: str) -> list[str]:
    """A note on the outcomes that the regions have and their total has not, if there are any."""
    start = label(whole, "")
    lacking = [name.removeprefix(start) for name in found.meanings if name.startswith(start) and name not in draws]
    if not (whole and lacking):
        return []
    return [f"the total leaves out {listed(lacking, 20)}, since the model gives no denominators for them"]
