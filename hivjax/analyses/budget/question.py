"""What a planner asks of a budget, and whether that can be answered."""

import math
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from hivjax.analyses.budget.limits import Limits
from hivjax.errors import InputError, suggest
from hivjax.policy.outcomes import OUTCOMES
from hivjax.policy.programmes import Programmes

METHODS = ("gradients", "ballsd")


class Question(NamedTuple):
    objective: str | Mapping[str, float] | None = None
    """One of infections, deaths and qalys, or the weight of each. `with_objective` chooses the default."""
    tail: float = 1.0
    """Minimise the mean of this share of the draws, worst first."""
    budget: float | None = None
    """The money to spend a year. The default is the file's, or else current spending."""
    avert: float | None = None
    """In place of a budget: the least money that cuts the objective by this share (below 1) or amount."""
    periods: int = 1
    pooled: bool = False
    """Whether money may move between periods."""
    method: str = "gradients"
    draws: int = 200
    """How many of a fit's draws to optimise over."""
    seed: int = 0

    @property
    def weights(self) -> dict[str, float]:
        if self.objective is None:
            return {"infections": 1.0, "deaths": 1.0}
        return {self.objective: 1.0} if isinstance(self.objective, str) else dict(self.objective)

    def with_objective(self, counted: Collection[str]) -> "Question":
        """This question with its objective as weights, which are the default ones if none was chosen.

        The default is QALYs, if they are among the outcomes `counted`; or else infections and deaths together. Either
        alone can be cut at the other's expense. A target is a share or number of events, so it is not in QALYs.
        """
        by_qalys = self.objective is None and self.avert is None and "qalys" in counted
        return self._replace(objective={"qalys": 1.0} if by_qalys else self.weights)


def limits_of(file: Programmes, asked: Question) -> Limits:
    each = file.each
    return Limits(
        budget=asked.budget or file.budget or sum(programme.current for programme in each),
        years=np.array([len(part) for part in np.array_split(range(file.years), asked.periods)]),
        pooled=asked.pooled,
        floor=np.array([programme.floor for programme in each]),
        ceiling=np.array([programme.ceiling for programme in each]),
        never_falls=np.array([programme.curve == "treatment" for programme in each]),
        usual=np.array(
            [x.current or (x.numbers["cost_scale"].best if x.curve in ("new", "cumulative") else np.inf) for x in each]
        ),
    )


def check_question(asked: Question, file: Programmes) -> None:
    for outcome in asked.weights:
        if outcome not in OUTCOMES:
            raise InputError(f"The objective '{outcome}' is not known. {suggest(outcome, OUTCOMES)}")
    if not (asked.budget or file.budget or any(programme.current for programme in file.each)):
        raise InputError(
            f"{file.source.path}: current is 0 for every programme. Give what is spent on each in a year; or the money "
            "to share, at the top of the file, as in budget = 5."
        )
    weights, avert = list(asked.weights.values()), asked.avert
    for holds, message in (
        (
            all(0 <= x < math.inf for x in weights) and any(weights),
            "Give the objective weights of 0 or more, not all 0.",
        ),
        (0 < asked.tail <= 1, f"--tail is {asked.tail:g}. Give a share above 0 and up to 1, such as 0.1."),
        (asked.budget is None or 0 < asked.budget < math.inf, "--budget must be above zero."),
        (avert is None or 0 <= avert < math.inf, "--avert cannot be negative. Give a share, such as 20%, or a number."),
        (avert is None or asked.budget is None, "--avert finds the budget, so leave out --budget."),
        (avert is None or asked.method == "gradients", "--avert needs gradients, so leave out --method."),
        (
            not (avert and avert < 1 and asked.weights.get("qalys")),
            "With QALYs, give --avert as a number, not a share.",
        ),
        (
            1 <= asked.periods <= file.years,
            f"--periods is {asked.periods}. Give 1 to {file.years}, the years budgeted.",
        ),
        (asked.periods > 1 or not asked.pooled, "--pooled moves money between periods, so it needs --periods."),
        (asked.method in METHODS, f"The method '{asked.method}' is not known. {suggest('', METHODS)}"),
        (asked.draws >= 1 and asked.seed >= 0, "--draws must be at least 1, and --seed at least 0."),
    ):
        if not holds:
            raise InputError(message)


def check_budget(limits: Limits, file: Programmes, asked: Question, notes: Any = ()) -> None:
    if asked.avert is not None:
        return
    place, budget = file.source.path, f"the budget of {limits.budget:g} {file.money} a year"
    if limits.floor.sum() > limits.budget * (1 + 1e-9):
        floors = ", ".join(f"{each.name} {x:.4g}" for each, x in zip(file.each, limits.floor, strict=True) if x)
        raise InputError(
            f"{place}: the floors add up to {limits.floor.sum():.4g} ({'; '.join([floors, *notes])}), which is more "
            f"than {budget}. Lower a floor, or raise --budget."
        )
    if limits.ceiling.sum() < limits.budget * (1 - 1e-9):
        raise InputError(
            f"{place}: the ceilings add up to {limits.ceiling.sum():.4g}, so {budget} cannot be spent. "
            "Raise a ceiling, or lower --budget."
        )
