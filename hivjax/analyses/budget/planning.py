"""The best plan for some cases, judged on draws that the search never saw."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from hivjax.analyses import doubt
from hivjax.analyses.budget import search
from hivjax.analyses.budget.art_bill import ArtBill, check_price
from hivjax.analyses.budget.limits import Allocation, Limits
from hivjax.analyses.budget.objective import HARM, Objective
from hivjax.analyses.budget.question import Question, check_budget, limits_of
from hivjax.analyses.budget.regions import RegionalOutcomes
from hivjax.analyses.budget.result import GAINS, Plan
from hivjax.errors import InputError
from hivjax.inputs.reading.notes import listed
from hivjax.policy.economics import Estimate
from hivjax.policy.outcomes import BLOCK, OUTCOMES, Cases, Outcomes, taken
from hivjax.policy.programmes import Programmes
from imisjax import Progress
from imisjax.toolkit import Listener, plain

FORMAT_VERSION = 1  # of summary.json
_MOST_MONEY = 10  # times the budget, in the search for a target
_MOST_DOUBLINGS = 7  # of an outcome's weight in the default objective
_BUDGET_MULTIPLES = (1.1, 1.25, 1.5, 2.0)
_NOT_THE_BEST = "the search did not reach an optimum: a better plan may exist"


def planned(
    outcomes: Outcomes, cases: Cases, judges: Cases, asked: Question, rng: np.random.Generator, progress: Listener
) -> Plan:
    file, is_default = outcomes.programmes, asked.objective is None
    asked = asked.with_objective(outcomes.names)
    limits, notes = _with_patients_paid_for(limits_of(file, asked), outcomes, cases)
    check_budget(limits, file, asked, notes)
    current = np.broadcast_to([programme.current for programme in file.each], limits.shape)
    outcomes.check_steps(taken(cases, slice(BLOCK)), np.repeat(_furthest(limits, current), limits.years, axis=1))
    outcomes.check_people(cases, np.repeat(current, limits.years, axis=0), "current spending")
    check_price(outcomes, cases, limits)
    notes += [*outcomes.notes_on_current(cases), *outcomes.notes]
    objective = Objective(outcomes, cases, asked.weights, limits.years, asked.tail)

    progress(Progress("Budget", "compiling the gradient, and searching"))
    if asked.avert is not None:
        limits, optimal = _reaching_target(objective, limits, current, asked.avert, file, rng)
        ends = []
        if limits.free <= 1e-9 * limits.budget:
            notes.append("the floors alone reach the target")
        notes.append("the target is met on average over the draws optimised on, and not in every draw")
    elif asked.method == "ballsd":
        optimal, ends = search.by_ballsd(objective, limits, current, rng), []
    else:
        optimal, ends = search.by_gradients(objective, limits, current, rng)
    bill = ArtBill.against(current, objective, file.art_cost) if file.art_cost else None
    if bill:
        progress(Progress("Budget", "paying for the ART that the plan causes"))
        optimal = (bill.best_within if asked.avert is None else bill.cheapest_as_good_as)(limits, optimal)
    if is_default and asked.avert is None:
        objective, optimal, weighted = _without_harm(objective, bill, limits, current, optimal)
        asked, bill = asked._replace(objective=objective.weights), bill and bill._replace(objective=objective)
        notes += [
            f"the objective gives {name} a weight of {objective.weights[name]:g}, since with less the plan would "
            f"bring more of them than current spending does. To choose your own weights, give --objective"
            for name in weighted
        ]
    added_art, net_gradient = 0.0, None
    if bill:
        limits = limits._replace(budget=max(limits.spent(optimal), 1e-9 * limits.budget))  # the programmes' own
        added_art, net_gradient = bill.added(optimal), bill.net_gradient(limits, optimal)
    budget = limits.budget + added_art
    outcomes.check_steps(judges, np.repeat(np.array([current, optimal]), limits.years, axis=1))
    outcomes.check_people(judges, np.repeat(optimal, limits.years, axis=0), "the best plan")
    check = search.checked(objective, limits, optimal, net_gradient)
    if not check.passed:
        notes.append(
            f"marginal returns are not equal, so the plan may fall short of the best: moving money could gain "
            f"{check.imbalance:.0%} of the marginal return"
        )
    if unused := [file.each[index].name for index in search.overfunded(objective, limits, optimal, check.returns)]:
        notes.append(
            f"the last of the money for {listed(unused)} buys next to nothing, so a smaller budget may do as well: "
            "--avert finds the least that reaches a target"
        )
    if ends and np.ptp(ends) > 1e-3 * objective.size:
        notes.append("the starts ended at different optima, and the best is shown: try another --seed for a better one")

    progress(Progress("Budget", "trying other budgets, and judging the plans on fresh draws"))
    by_budget = _other_budgets(objective, bill, limits, optimal) | {budget: optimal}
    budgets = sorted(by_budget)
    outcomes.check_steps(taken(judges, slice(BLOCK)), np.repeat(np.array([*by_budget.values()]), limits.years, axis=1))
    judged = objective._replace(cases=judges).totals(np.array([current, *(by_budget[x] for x in budgets)]))
    gains = {x: _by_name(outcomes, HARM[:, None] * (judged[:, 0] - judged[:, row])) for row, x in enumerate(budgets, 1)}
    averted, both = gains[budget], judged[:, [0, 1 + budgets.index(budget)]]
    gain = -np.diff(objective.harm(both), axis=0)[0]
    notes += _notes_on(averted, limits, optimal, outcomes, judges)

    starts = file.start + np.cumsum(limits.years) - limits.years
    summary = {
        "format_version": FORMAT_VERSION,
        "title": file.title,
        doubt.CAUTION: "" if check.passed else _NOT_THE_BEST,
        "notes": [file.caveat, *notes] if file.caveat else notes,
        "question": asked._asdict(),
        "money": file.money,
        "discount_rate": file.discount_rate,
        "populations": outcomes.populations,
        "periods": [[first, first + length] for first, length in zip(starts, limits.years, strict=True)],
        "budget_current": current[0].sum(),
        "budget_optimal": budget,
        "art": _art(objective._replace(cases=judges), np.array([current, optimal]), added_art),
        **_means(outcomes, both),
        **{GAINS[name]: _spread(x) for name, x in averted.items()},
        "chance_better": np.mean(gain > 1e-9 * objective.size),
        "draws": {"optimised_on": cases.size, "judged_on": judges.size},
        "optimised_on": _means(outcomes, objective.totals(np.array([current, optimal]))),
        "programmes": {
            programme.name: {
                "current": programme.current,
                "optimal": (limits.shares * optimal).sum(axis=0)[index],
                "by_period": optimal[:, index],
                "floor": limits.floor[index],
                "ceiling": limits.ceiling[index],
                "marginal_return": check.returns[:, index],
            }
            for index, programme in enumerate(file.each)
        },
        "equal_marginal_returns": check.passed,
        "imbalance": check.imbalance,
        "starts": ends,
        "by_budget": [{"budget": x} | {name: _spread(draws) for name, draws in gains[x].items()} for x in budgets],
        "programmes_file": {"file": file.source.path.name, "sha256": file.source.sha256, "text": file.source.text},
    }
    by_region = {}
    if isinstance(outcomes, RegionalOutcomes):
        regions, by_region = _regions(outcomes, cases, judges, limits, np.array([current, optimal]))
        summary |= {"whole": outcomes.whole, "regions": regions}
        summary["notes"] += _notes_on_regions(regions)
    return Plan(plain(summary), optimal, averted, file, judges, by_region)


def _regions(
    outcomes: RegionalOutcomes, cases: Any, judges: Cases, limits: Limits, both: np.ndarray
) -> tuple[dict[str, Any], dict[str, dict[str, np.ndarray]]]:
    """Each region's part of the summary, and its gains in each draw. `both` is current spending and the plan."""
    summaries, averted, price = {}, {}, outcomes.programmes.art_cost or 0.0
    for (name, own, its_judges, plans), its_cases in zip(outcomes.apart(judges, both), cases.each, strict=True):
        objective = Objective(own, its_judges, {}, limits.years)
        added_art = (
            ArtBill.against(plans[0], objective._replace(cases=its_cases), price).added(plans[1]) if price else 0.0
        )
        totals, (current, optimal) = objective.totals(plans), (limits.shares * plans).sum(axis=1)
        averted[name] = _by_name(outcomes, HARM[:, None] * (totals[:, 0] - totals[:, 1]))
        summaries[name] = {
            "budget_current": current.sum(),
            "budget_optimal": optimal.sum() + added_art,
            "art": _art(objective, plans, added_art),
            **_means(outcomes, totals),
            **{GAINS[outcome]: _spread(x) for outcome, x in averted[name].items()},
            "programmes": {
                programme.name: {"current": now, "optimal": then}
                for programme, now, then in zip(own.programmes.each, current, optimal, strict=True)
            },
        }
    return summaries, averted


def _notes_on_regions(regions: Mapping[str, Any]) -> list[str]:
    notes = []
    for outcome in OUTCOMES[:2]:
        if worse := [name for name, x in regions.items() if round(x[GAINS[outcome]]["mean"]) < 0]:
            notes.append(
                f"in {listed(worse, len(worse))}, the plan brings more {outcome} than current spending does. To keep a "
                'region\'s money, give its programmes floor = "current"'
            )
    return notes


def _furthest(limits: Limits, current: Allocation) -> np.ndarray:
    """Current spending, and the plans that give each programme all it can have. The search may go so far."""
    most = np.minimum(limits.floor + limits.free, limits.ceiling)
    each = np.where(np.eye(len(most), dtype=bool), most, limits.floor)
    return np.array([current, *(np.broadcast_to(plan, limits.shape) for plan in each)])


def _without_harm(
    objective: Objective, bill: ArtBill | None, limits: Limits, current: Allocation, optimal: Allocation
) -> tuple[Objective, Allocation, list[str]]:
    """Reweight the objective until its plan brings no more infections or deaths than current spending.

    Returns that objective, its plan, and the outcomes that it weights more. Within a budget's few years, QALYs favour
    treatment at the expense of prevention, whose gains come later. So the weight of whichever outcome rises is doubled
    until it does not. If no weight will do, as when the budget is cut, the objective is left as it was.
    """
    changed, plan, weighted = objective, optimal, []
    for _ in range(_MOST_DOUBLINGS):
        now, then = changed.totals(np.array([current, plan]))[:2].mean(axis=-1).T
        rising = [name for name, rises in zip(OUTCOMES, then > (1 + 1e-6) * now, strict=False) if rises]
        if not rising:
            return changed, plan, list(dict.fromkeys(weighted))
        if len(rising) > 1:
            break
        weighted += rising
        changed = changed._replace(weights={**changed.weights, rising[0]: 2 * changed.weights.get(rising[0], 0.5)})
        if bill:
            plan = bill._replace(objective=changed).best_within(limits, plan)
        else:
            plan = search.polished(changed, limits, plan)
    return objective, optimal, []


def _by_name(outcomes: Outcomes, totals: np.ndarray) -> dict[str, np.ndarray]:
    return {name: x for name, x in zip(OUTCOMES, totals, strict=True) if name in outcomes.names}


def _means(outcomes: Outcomes, both: np.ndarray) -> dict[str, float]:
    return {
        f"{outcome}_{plan}": x.mean()
        for outcome, totals in _by_name(outcomes, both).items()
        for plan, x in zip(("current", "optimal"), totals, strict=True)
    }


def _art(objective: Objective, both: np.ndarray, added: float) -> dict[str, Any] | None:
    """The person-years on ART under current spending and the plan; and the money a year that the budget pays."""
    if not objective.outcomes.counts_art:
        return None
    now, planned = objective.art_years(both)
    years = {"years_current": now.mean(), "years_optimal": planned.mean(), "years_added": _spread(planned - now)}
    return years | {"art_cost": objective.outcomes.programmes.art_cost, "added_cost": added}


def _spread(draws: np.ndarray) -> dict[str, Any]:
    return Estimate.of(draws)._asdict() | {"chance_above_zero": np.mean(draws > 1e-6)}


def _with_patients_paid_for(limits: Limits, outcomes: Outcomes, cases: Cases) -> tuple[Limits, list[str]]:
    """The limits with floors raised to pay for those already on ART, and a note of each rise.

    The model takes nobody off ART, so with less money than this it would treat them for nothing.
    """
    file, floor, notes = outcomes.programmes, limits.floor.copy(), []
    for index, bill in outcomes.bills(cases).items():
        programme, needed = file.each[index], np.quantile(bill, 0.975)
        if needed > programme.ceiling:
            raise InputError(
                f"{file.source.path}, programme {programme.name}: those already on ART cost up to {needed:.4g} "
                f"{file.money} a year, which is above its ceiling. Raise that, or check the units of its costs."
            )
        if needed > floor[index]:
            floor[index] = needed
            notes.append(f"the floor of {programme.name} is raised to {needed:.4g}, to pay for those already on ART")
    return limits._replace(floor=floor), notes


def _notes_on(averted: dict, limits: Limits, optimal: Allocation, outcomes: Outcomes, judges: Cases) -> list[str]:
    file = outcomes.programmes
    notes = [
        f"the plan brings more {outcome} than current spending does: to avoid that, weight them more in --objective"
        for outcome, other in (("deaths", "infections"), ("infections", "deaths"))
        if averted[outcome].mean() < 0 < averted[other].mean()
    ]
    for index, bill in outcomes.bills(judges).items():
        for plan, money in (("current spending", file.each[index].current), ("the plan", optimal[0, index])):
            if (short := np.mean(bill > money)) > 0.05:
                notes.append(
                    f"in {short:.0%} of the draws, {plan} does not pay for those already on ART, whom the model goes "
                    "on treating, so it looks better than it is"
                )
    for programme, money in zip(file.each, (limits.shares * optimal).sum(axis=0), strict=True):
        if programme.curve == "none" and money < 0.999 * programme.current:
            notes.append(f"{programme.name} is cut only because its benefits lie outside the model")
    return notes


def _other_budgets(
    objective: Objective, bill: ArtBill | None, limits: Limits, optimal: Allocation
) -> dict[float, Allocation]:
    """The best plan for each of some smaller and larger budgets, on a few draws."""
    floors, found = limits.floor.sum(), {}
    objective, bill = objective.on_first(BLOCK), bill and bill.on_first(BLOCK)
    smaller = [floors + limits.free / 2, floors + limits.free / 5, floors]
    for budgets in (smaller, np.minimum(limits.budget * np.array(_BUDGET_MULTIPLES), limits.ceiling.sum())):
        nearest = optimal
        for budget in dict.fromkeys(float(x) for x in budgets if x > 0 and not math.isclose(x, limits.budget)):
            resized = limits._replace(budget=budget)
            if bill is None:
                nearest = found[budget] = search.resized(objective, resized, nearest)
                continue
            start = resized.nearest(resized.shared_out(search.claims_of(nearest, resized)))
            if (whole := budget + bill.added(start)) > 0:
                nearest = found[whole] = bill.best_within(limits._replace(budget=whole), start)
    return found


def _reaching_target(
    objective: Objective, limits: Limits, current: Allocation, avert: float, file: Programmes, rng: np.random.Generator
) -> tuple[Limits, Allocation]:
    now = objective.values(current[None])[0]
    cut = avert * now if avert < 1 else avert
    most = min(max(_MOST_MONEY * limits.budget, 2 * limits.floor.sum()), limits.ceiling.sum())
    limits, optimal, value = search.least_money(objective, limits, current, now - cut, most)
    if value > now - cut:
        best = f"{(now - value) / now:.1%}" if avert < 1 else f"{now - value:,.0f}"
        wanted = f"{avert:.1%}" if avert < 1 else f"{avert:,.0f}"
        which = "the sum of the ceilings" if most == limits.ceiling.sum() else "far more than is spent now"
        raise InputError(
            f"The target is out of reach: the best use of {most:.4g} {file.money} a year, {which}, averts {best}, "
            f"not {wanted}. Lower --avert, or raise the programmes' ceilings or saturations."
        )
    plans = np.array([optimal, search.by_gradients(objective, limits, current, rng)[0]])  # lest there be another basin
    return limits, plans[objective.values(plans).argmin()]
