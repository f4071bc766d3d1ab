"""Our value of each quantity in data/optima/checks.csv, under its name there."""

from collections.abc import Mapping
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.analyses.budget import search
from hivjax.analyses.budget.objective import Objective
from hivjax.analyses.budget.question import Question, limits_of
from hivjax.bundled import bundled
from hivjax.inputs.reading import text
from hivjax.inputs.reading.table import rows
from hivjax.likelihood.links import linked
from hivjax.models import calls
from hivjax.models.optima import Optima, funding
from hivjax.models.optima.mode import bundled_mode
from hivjax.models.optima.outcomes import Cases, OptimaOutcomes
from hivjax.models.optima.people import over_stages
from hivjax.models.optima.transmission import balanced_acts
from hivjax.studies.study import Study
from hivjax.surveillance import Stratum
from imisjax.toolkit import Batched

_INFECTIONS = Question("infections")  # the paper's objective
PROBLEMS = {  # the question, and whether support for orphans may be cut
    "a_infections": (_INFECTIONS, False),
    "a_deaths": (Question("deaths"), False),
    "a_mixed": (Question({"infections": 1, "deaths": 5}), False),
    "b_infections": (_INFECTIONS, True),
    "a_periods": (Question("infections", periods=2), False),
    "a_pooled": (Question("infections", periods=2, pooled=True), False),
}


class Check(NamedTuple):
    meaning: str
    published: float | None  # in the paper, or by a survey
    independent: float
    tolerance: float | None  # in the quantity's own units. Without one, it is only for comparison

    def holds(self, ours: float) -> bool:
        return self.tolerance is None or abs(ours - self.independent) <= self.tolerance


def checks() -> dict[str, Check]:
    found = {}
    for row in rows(text.read(bundled("data") / "optima" / "checks.csv"), ("name", "independent")):
        value, relative = row.number("independent"), row.optional("relative_tolerance")
        tolerance = row.optional("absolute_tolerance") if relative is None else relative * abs(value)
        found[row.text("name")] = Check(row.text("meaning"), row.optional("published"), value, tolerance)
    return found


def _adults(date: float, sex: str = "both", measure: str = "prevalence") -> Stratum:
    return Stratum(sex, 15, 49, date, measure)


def _of(population: str, date: float, measure: str) -> Stratum:
    return Stratum("both", 0, None, date, measure, population)


_STRATA = {
    "infected_2000": _of("", 2000, "plhiv"),
    **{f"force_{code.lower()}_2000": _of(code, 2000, "incidence") for code in ("FYAD", "MAD", "FSW")},
    "infant_infections_2000": _of("INF", 2000, "infections"),
    **{f"prevalence_{date:g}": _adults(date) for date in (2007, 2011.25, 2012, 2017, 2021.6)},
    **{f"prevalence_{sex}_2007": _adults(2007, sex) for sex in ("female", "male")},
    **{f"incidence_{sex}_2011.5": _adults(2011.5, sex, "incidence") for sex in ("female", "male")},
    **{f"prevalence_{code.lower()}_2011.75": _of(code, 2011.75, "prevalence") for code in ("FSW", "MSM")},
    **{f"{line}_2012": _of("", 2012, line) for line in ("first_line", "second_line")},
}


def epidemic_statistics(study: Study, outcomes: OptimaOutcomes) -> dict[str, float]:
    """The epidemic's statistics by name, both unfitted and at the bundled mode."""
    model, mode = cast(Optima, outcomes.model), bundled_mode()
    both = {name: np.array([0.0, mode[name][0]]) for name in model.parameters}
    strata = [*_STRATA.values(), *study.strata]
    levels, targets = np.split(
        Batched(lambda p: calls.simulate(model, p, strata).values, (2, 1))(both).T, [len(_STRATA)]
    )
    cases = outcomes.cases(both, None)
    people = cases.people
    series = dict(zip(_STRATA, levels, strict=True)) | {
        "infections_to_2012": cases.burden.infections,
        "deaths_to_2012": cases.burden.deaths,
        "population_2012": (people.susceptible + over_stages(people.untreated + people.treated)).sum(0),
    }
    found = {
        f"{kind}_{name}": x[draw] for draw, kind in enumerate(("unfitted", "fitted")) for name, x in series.items()
    }

    errors = study.likelihood.by_row(lambda term, x: (linked(x, term.links) - term.data) / term.link_se, targets[:, 1])
    found["misfit_data"] = (errors**2).sum() / 2
    priors = [(mode[name][0] - prior.settings["mean"]) / prior.settings["sd"] for name, prior in study.priors.items()]
    found["misfit"] = found["misfit_data"] + np.square(priors).sum() / 2
    return {name: float(x) for name, x in (found | _of_the_inputs(model)).items()}


def _of_the_inputs(model: Optima) -> dict[str, float]:
    tables, dynamics = model.tables, model.epidemic.dynamics

    @jax.jit
    def worked_out() -> tuple:
        now = model.epidemic.conditions({name: jnp.zeros(1) for name in model.parameters}, tables.start)
        acts = balanced_acts(dynamics.pairs, jnp.asarray(tables.size)[:, None], now)
        return acts[:, -1, 0], dynamics.untreated_course(jnp.eye(4)[None])[0]

    commercial, course = jax.device_get(worked_out())
    acts = dict(zip(tables.codes, dynamics.pairs.own.T @ commercial, strict=True))
    return {
        "population_2000": tables.size.sum(),
        "untreated_survival": -np.linalg.inv(course)[:, 0].sum(),
        **{f"commercial_acts_{code.lower()}": acts[code] for code in ("FSW", "MAD")},
    }


def current_statistics(outcomes: OptimaOutcomes, mode: Cases) -> dict[str, float]:
    programmes = outcomes.programmes.each
    objective, current = _posed(outcomes, mode, _INFECTIONS)
    infections, deaths, _ = objective.totals(current[None])[:, 0, 0]
    slopes = objective.with_gradients(current[None])[1][0, 0]
    condom, treatment = ([each.name for each in programmes].index(name) for name in ("CONDOM", "ART"))
    doubled = funding.level(programmes[condom], "condom_casual", mode.curves[condom], 0.555, 2 * current[0, condom])
    return {
        "current_infections": infections,
        "current_deaths": deaths,
        "condom_curve": float(doubled[0]),
        "art_bill": float(funding.treatment_bill(mode.curves[treatment], mode.people)[0]),
        **{f"slope_{each.name.lower()}": slope for each, slope in zip(programmes, slopes, strict=True)},
    }


def optimum_statistics(outcomes: OptimaOutcomes, mode: Cases, problem: str, seed: int) -> dict[str, float]:
    asked, orphans_unprotected = PROBLEMS[problem]
    names, limits = [each.name.lower() for each in outcomes.programmes.each], limits_of(outcomes.programmes, asked)
    if orphans_unprotected:
        limits = limits._replace(floor=np.where(np.array(names) == "ovc", 0, limits.floor))
    objective, current = _posed(outcomes, mode, asked)
    optimal = search.by_gradients(objective, limits, current, np.random.default_rng(seed))[0]
    totals, check = objective.totals(optimal[None]), search.checked(objective, limits, optimal)
    found = {
        "objective": objective.summed(totals)[0],
        "infections": totals[0, 0, 0],
        "deaths": totals[1, 0, 0],
        "marginal": -check.returns[~limits.at_floor(optimal)].mean(),
        "imbalance": check.imbalance,
        **dict(zip(names, optimal[0], strict=True)),
    }
    return {f"{problem}_{name}": float(x) for name, x in found.items()}


def posterior_statistics(
    outcomes: OptimaOutcomes, draws: Mapping[str, np.ndarray], at_mode: np.ndarray
) -> dict[str, float]:
    """Statistics of the infections that the best plan averts over `draws`, with the curves at their best values.

    `at_mode` is the mode's optimal allocation.
    """
    objective, current = _posed(outcomes, outcomes.cases(draws, None), _INFECTIONS)
    optimal = search.polished(objective, limits_of(outcomes.programmes, _INFECTIONS), at_mode[None])
    now, best, of_mode = objective.totals(np.array([current, optimal, at_mode[None]]))[0]
    return {
        "draws_infections": now.mean(),
        "draws_sd": now.std(ddof=1),
        "draws_least_averted": (1 - best / now).min(),
        "draws_most_averted": (1 - best / now).max(),
        "draws_gain_over_mode": 1 - best.mean() / of_mode.mean(),
    }


def _posed(outcomes: OptimaOutcomes, cases: Cases, asked: Question) -> tuple[Objective, np.ndarray]:
    limits = limits_of(outcomes.programmes, asked)
    current = np.broadcast_to([each.current for each in outcomes.programmes.each], limits.shape)
    return Objective(outcomes, cases, asked.weights, limits.years), current
