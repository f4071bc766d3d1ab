"""The outcomes that a study of prior sensitivity compares: for each region and, draw by draw, for their total."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from hivjax import measures, wording
from hivjax.analyses import ranking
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


class Rival(NamedTuple):
    """One of several scenarios that are ranked."""

    description: str
    outcomes: list[str]  # the names of its outcomes, in every area
    ranked_by: dict[str, str]  # in each area, the name of its outcome that is the criterion


class Headlines(NamedTuple):
    """The outcomes that are compared between the priors."""

    scenario: str  # the policy that they are of, in words; blank if there is none
    meanings: dict[str, Quantity]
    draws_of: Callable[[RegionalValues], Draws]  # of those, and of the `yearly` figures
    yearly: Mapping[str, YearlyFigure] = {}  # the fit's own estimates, in the last year with data and before it
    rivals: Mapping[str, Rival] = {}  # if there are several scenarios, each by its name. `scenario` is then blank
    criterion: ranking.Criterion | None = None  # by which those are ranked


def values_of(
    paired: Mapping[str, Result], studies: Mapping[str, Study] | None = None, draws: int = MOST_DRAWS
) -> RegionalValues:
    """The regions' draws. What goes on after the data is drawn from the priors of `studies`, or else the fit's own."""
    found = {}
    for region, result in paired.items():
        study, summary = studies[region] if studies else result.study, result.summary
        every = study.continued(result.draws(), summary.get("seed_of_future", summary["settings"]["seed"]))
        found[region] = fixed_values(study.priors) | some_of(every, slice(draws))
    return found


def chosen(
    models: Mapping[str, Model],
    fits: Mapping[str, Result],
    scenario: Scenarios,
    whole: str,
    has_others: bool,
    rank_by: str | None = None,
) -> Headlines:
    """A policy's outcomes, if the model has any; and the fit's own estimates, if it has not or priors are compared."""
    if not (scenario or rank_by or all(map(calls.has_policies, models.values()))):
        return of_the_fit(models, fits, whole)
    policy = of_policies(models, scenario, whole, rank_by)
    if not has_others:
        return policy
    own = of_the_fit(models, fits, whole, _BESIDE_A_POLICY)
    return policy._replace(
        meanings=own.meanings | policy.meanings,
        draws_of=lambda x: own.draws_of(x) | policy.draws_of(x),
        yearly=own.yearly,
    )


def of_policies(models: Mapping[str, Model], scenario: Scenarios, whole: str, rank_by: str | None) -> Headlines:
    """Each scenario's headline outcomes in each region; and in their total, if that has a name, `whole`.

    With several scenarios, an outcome is named for its scenario too, as in "Hills: PrEP: deaths_averted_2040".
    """
    projectors = {region: Projector(model) for region, model in models.items()}
    futures = {region: model.futures for region, model in models.items()}
    by_region = _scenarios(scenario, futures, bool(whole))
    first, common = next(iter(futures.values())), next(iter(by_region.values()))
    if rank_by and len(common) == 1:
        raise InputError("There is only one scenario, so nothing to rank. Give several, or leave out --rank-by.")
    areas = ({whole: (first, common)} if whole else {}) | {x: (futures[x], by_region[x]) for x in models}

    def named(area: str, scenario: Scenario, name: str) -> str:
        return label(area, label(scenario.name if len(common) > 1 else "", name))

    def meanings_of(index: int) -> dict[str, Quantity]:
        return {
            named(area, each[index], name): x
            for area, (its, each) in areas.items()
            for name, x in _meanings(area, its, each[index]).items()
        }

    def described(index: int) -> str:
        each = {region: scenarios[index] for region, scenarios in by_region.items()}
        return described_together(each) if len(models) > 1 else common[index].description

    def draws_of(values: RegionalValues) -> Draws:
        found, of_total, parts = Draws(), Draws(), []
        for region, own in values.items():
            solved = list(projectors[region](own, by_region[region]))
            ranking.require_one_counterfactual(by_region[region], solved)
            for each, arms in zip(by_region[region], solved, strict=True):
                found |= {
                    named(region, each, k.name): x for k, x in headline_draws(futures[region], each, arms).items()
                }
            parts += [[{arm: arms[arm] for arm in ARMS[:2]} for arms in solved]] if whole else []
        for each, regions in zip(common, zip(*parts, strict=True), strict=False):
            of_total |= {named(whole, each, name): x for name, x in _of_the_total(first, each, regions).items()}
        return of_total | found

    if len(common) == 1:
        return Headlines(described(0), meanings_of(0), draws_of)
    criterion, *others = (ranking.criterion(its, each, rank_by) for its, each in areas.values())
    if any(each.headline != criterion.headline for each in others):
        raise InputError("By their own defaults, the regions' scenarios end at different dates. Give start_year.")
    meanings, rivals = {}, {}
    for index, each in enumerate(common):
        meanings |= (own := meanings_of(index))
        ranked_by = {area: named(area, each, criterion.headline.name) for area in areas}
        rivals[each.name] = Rival(described(index), list(own), ranked_by)
    return Headlines("", meanings, draws_of, rivals=rivals, criterion=criterion)


def _scenarios(scenario: Scenarios, futures: Mapping[str, Futures], are_added: bool) -> dict[str, list[Scenario]]:
    """Each region's scenarios."""
    if are_added:
        return read_regional_scenarios(scenario, futures)
    return {region: read_scenarios(scenario, each) for region, each in futures.items()}


def _meanings(region: str, futures: Futures, scenario: Scenario) -> dict[str, Quantity]:
    found = {}
    for headline in futures.headlines(scenario):
        quantity = futures.quantities_of(scenario)[headline.quantity]
        found[headline.name] = Quantity(label(region, headline_label(headline, quantity)), quantity.unit)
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
        counts = {region: counts_for(refined[region], values, strata[region]) for region, values in by_region.items()}
        if whole:
            counts = {
                whole: {x: sum(each[x] for each in counts.values()) for x in next(iter(counts.values()))}
            } | counts
        return {
            label(region, column_name(name, x)): figure_from(each, x, counted_as[region])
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


@np.errstate(all="ignore")  # a ratio has no value before its people exist
def figure_from(counts: Mapping[Stratum, Any], figure: Stratum, model: Model) -> np.ndarray:
    """The draws of a figure, from those of the counts that this model makes it of."""
    return measures.measured(figure.measure, **{x.measure: counts[x] for x in _needed(figure, model)})


def counts_for(model: Model, values: Values, figures: Figures) -> dict[Stratum, np.ndarray]:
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
