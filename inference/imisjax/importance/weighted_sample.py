"""A weighted sample with its verdict: what every importance sampler here returns."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from imisjax.importance.proposal import Pooled
from imisjax.importance.search import SOFTEST, Step
from imisjax.importance.verdict import Replicate
from imisjax.importance.weights import Diagnostics, diagnose
from imisjax.model.evaluate import Batch, Evaluator


class OutOfTime(Exception):
    """An error raised when the run's time was up before NUTS's chains could say anything."""


class Budget(NamedTuple):
    evaluations: float
    seconds: float = math.inf

    def exhausted(self, evaluations: float, seconds: float) -> str | None:
        if evaluations > self.evaluations:
            return f"the budget of {self.evaluations:,.0f} likelihood evaluations ran out"
        return self.out_of_time if seconds > self.seconds else None

    @property
    def out_of_time(self) -> str:
        return f"the budget of {self.seconds:,.6g} seconds ran out"


class Sample(NamedTuple):
    draws: Batch
    log_weights: Float[np.ndarray, " draw"]
    diagnostics: Diagnostics
    histories: Mapping[int, tuple[Step, ...]]  # by replicate, from 1; 0 is the final draws, and 3 the leads followed
    proposal: Pooled | None
    replicates: tuple[Replicate, ...]
    problems: tuple[str, ...]  # why it has not converged
    warnings: tuple[str, ...]  # what to know even if it has
    seconds: float
    softness: float = SOFTEST  # the width of the prior's skirt, as the proposals were fitted
    advice: tuple[str, ...] = ()  # what to do about the problems
    in_parts: bool = False  # whether it may have modes or lobes that are cut off from each other

    @property
    def evaluations(self) -> int:
        return sum(step.evaluations for history in self.histories.values() for step in history)

    @property
    def failures(self) -> int:
        return sum(step.failures for history in self.histories.values() for step in history)


def nothing_found(evaluate: Evaluator, histories: tuple[tuple[Step, ...], ...], seconds: float) -> Sample:
    steps = [step for history in histories for step in history]
    problem = (
        f"the likelihood was zero or NaN at all, or nearly all, of {sum(step.drawn for step in steps):,} draws from "
        f"the prior ({sum(step.failures for step in steps):,} were NaN). "
        "Check the model, and that the priors allow the data"
    )
    none = np.empty(0)
    draws = Batch(np.empty((0, evaluate.target.dimension)), none, none, none, 0, 0, 0)
    return Sample(draws, none, diagnose(none), dict(enumerate(histories, 1)), None, (), (problem,), (), seconds)
