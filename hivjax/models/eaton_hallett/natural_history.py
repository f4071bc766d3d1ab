"""The life of an infected person: five stages by 13 ART states, as one table of flows.

Figs. S8-S9 and Tables S1-S4 of Eaton & Hallett (2014). Rates are per person-year. Nothing here is
estimated, so the table is built once, in NumPy, before anything is compiled.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from hivjax.models.eaton_hallett.variants import Variant

# Stage m. On ART, m stays the stage at which treatment began.
STAGES = EARLY, ABOVE_350, CD4_200_350, CD4_100_200, BELOW_100 = range(5)
PROGRESSION_RATE = (4.1666667, 0.2192982, 0.2173913, 0.2396449, 0.9735592)  # σ; the last is death
# β. That of early infection is multiplied by the parameter `early_infectiousness`.
TRANSMISSION_RATE = (0.04395779, 0.04395779, 0.0721425, 0.27066315, 0.05107432)
EARLY_FAILURE_SHARE = (0.0, 0.0, 0.025, 0.06717725, 0.1890904)  # ξ, straight to "very sick"
FAILURE_RATE = (0.0219163, 0.0219163, 0.02581109, 0.03030303, 0.03030303)
EARLY_DROPOUT_RATE = (0.168, 0.168, 0.168, 0.156, 0.120)  # Table S2, in the first two years
RESTART_RATE = (0.0, 0.0, 0.04830918, 0.1597633, 2.920678)

# ART state u (Table S1). The second course of treatment, 7 to 12, repeats 1 to 6.
NAIVE, SUPPRESSING, EARLY_EFFECTIVE, EFFECTIVE, FAILING, VERY_SICK, DROPPED_OUT = range(7)
SECOND_COURSE = 6
SUPPRESSION_RATE = 4.0
SETTLING_RATE = 0.5714286  # from early effective to effective ART
VERY_SICK_DEATH_RATE = 1.947118
LATE_DROPOUT_RATE = 0.088
SECOND_DROPOUT_RATE = 0.06
TRANSMISSION_RATE_ON_ART = {
    EARLY_EFFECTIVE: 0.0057714,
    EFFECTIVE: 0.0057714,
    FAILING: 0.2706632,  # as the main text has it; Table S1 differs
    VERY_SICK: 0.05107432,
}

State = tuple[int, int]  # (stage m, ART state u)


class Infectiousness(NamedTuple):
    rate: float  # β
    early: bool  # whether `early_infectiousness` multiplies it


class NaturalHistory(NamedTuple):
    """The infected states that a run needs. The first five are the ART-naive stages, in order."""

    states: tuple[State, ...]
    flow: Float[np.ndarray, "to from"]  # a column sums to minus that state's death rate
    infectiousness: tuple[Infectiousness, ...]
    on_art: Bool[np.ndarray, " state"]
    death_rate: Float[np.ndarray, " state"]  # from HIV


def natural_history(
    variant: Variant,
    starting_stages: tuple[int, ...],
    merge: bool = True,
    *,
    dropout: float = 1.0,
    by_stage: bool = False,
) -> NaturalHistory:
    """The table for a programme in which people start ART from `starting_stages`.

    Of the 65 states it keeps those that can be reached and, with `merge`, one of each set that shares
    a future (all "very sick" are alike). Both are exact: 5 are left without ART, and 30 at CD4 ≤ 200.
    `by_stage` merges only within a stage. `dropout` multiplies every rate of leaving ART.
    """
    states = [(m, NAIVE) for m in STAGES] + [(m, SUPPRESSING) for m in starting_stages]
    for state in states:  # the list grows as we go
        states += dict.fromkeys(to for to, rate in _flows(state, variant, dropout) if rate and to not in states)

    flow = np.zeros((len(states), len(states)))
    for source, state in enumerate(states):
        for to, rate in _flows(state, variant, dropout):
            if rate:
                flow[states.index(to), source] += rate

    traits = [_traits(state) for state in states]
    entry_points = len(STAGES) + len(starting_stages)  # these are addressed by position, so stay apart
    labels = [
        (i if i < entry_points or not merge else -1, by_stage and states[i][0], *trait)
        for i, trait in enumerate(traits)
    ]
    membership = _equivalent_states(flow, labels)
    kept = membership.argmax(axis=1)
    infectiousness, on_art, death_rate = zip(*(traits[i] for i in kept), strict=True)
    merged_flow = membership @ flow[:, kept]
    return NaturalHistory(
        tuple(states[i] for i in kept), merged_flow, infectiousness, np.array(on_art), np.array(death_rate)
    )


def _step_of_course(art_state: int) -> int:
    return art_state - SECOND_COURSE if art_state > SECOND_COURSE else art_state


def _progression_rate(stage: int, step: int) -> float:
    return PROGRESSION_RATE[stage] * (2 if step == DROPPED_OUT else 1)


def _traits(state: State) -> tuple[Infectiousness, bool, float]:
    """A state's infectiousness, whether it is on ART, and its rate of death from HIV."""
    stage, step = state[0], _step_of_course(state[1])
    if step in (NAIVE, DROPPED_OUT):
        death_rate = _progression_rate(stage, step) * (stage == BELOW_100)
        return Infectiousness(TRANSMISSION_RATE[stage], stage == EARLY), False, death_rate
    if step == SUPPRESSING:
        return Infectiousness(TRANSMISSION_RATE[stage] / 2, stage == EARLY), True, 0.0
    return Infectiousness(TRANSMISSION_RATE_ON_ART[step], False), True, VERY_SICK_DEATH_RATE * (step == VERY_SICK)


def _flows(state: State, variant: Variant, dropout: float) -> Iterator[tuple[State, float]]:
    """One column of the flow matrix (SI 2): departures are negative entries on `state` itself."""
    stage, art_state = state
    step = _step_of_course(art_state)
    course = art_state - step

    def move(rate: float, to: State | None) -> list[tuple[State, float]]:
        return [(state, -rate)] + ([(to, rate)] if to else [])  # to nowhere: death

    if step in (NAIVE, DROPPED_OUT):
        yield from move(_progression_rate(stage, step), None if stage == BELOW_100 else (stage + 1, art_state))
        if art_state == DROPPED_OUT:
            yield from move(RESTART_RATE[stage], (stage, SECOND_COURSE + SUPPRESSING))
    elif step == SUPPRESSING:
        share = EARLY_FAILURE_SHARE[stage]
        yield from move(SUPPRESSION_RATE * (1 - share), (stage, course + EARLY_EFFECTIVE))
        yield from move(SUPPRESSION_RATE * share, (stage, course + VERY_SICK))
    elif step == EARLY_EFFECTIVE:
        yield from move(SETTLING_RATE, (stage, course + EFFECTIVE))
    elif step == EFFECTIVE:
        yield from move(FAILURE_RATE[stage], (stage, course + FAILING))
    elif step == FAILING:
        yield from move(variant.failing_exit_rate, (stage, course + VERY_SICK))
    else:
        yield from move(VERY_SICK_DEATH_RATE, None)

    if step in (SUPPRESSING, EARLY_EFFECTIVE, EFFECTIVE):
        if course == SECOND_COURSE:
            leaving = SECOND_DROPOUT_RATE
            arriving = variant.second_dropout_arrival_rate if step == EFFECTIVE else leaving
        else:
            leaving = arriving = LATE_DROPOUT_RATE if step == EFFECTIVE else EARLY_DROPOUT_RATE[stage]
        if stage == EARLY and step != SUPPRESSING and not variant.early_starters_return:
            arriving = 0.0
        yield state, -dropout * leaving
        returns = _stages_after_dropout(stage, step)
        for new_stage in returns:
            yield (new_stage, course + DROPPED_OUT), dropout * arriving / len(returns)


def _stages_after_dropout(stage: int, step: int) -> list[int]:
    """The equally likely stages to which those who drop out return (Table S3). CD4 counts recover with time on ART."""
    if step == SUPPRESSING:
        return [stage]
    return [max(stage - gain, ABOVE_350) for gain in ((1, 2) if step == EARLY_EFFECTIVE else (2,))]


def _equivalent_states(flow: Float[np.ndarray, "to from"], labels: list) -> Float[np.ndarray, "set state"]:
    """Split the sets of like-labelled states until all members of a set flow alike into every set."""
    while True:
        distinct = list(dict.fromkeys(labels))
        membership = np.array([[label == kind for label in labels] for kind in distinct], dtype=float)
        into_sets = np.round(membership @ flow, 12).T
        labels = [(distinct.index(label), *rates) for label, rates in zip(labels, into_sets, strict=True)]
        if len(set(labels)) == len(distinct):
            return membership
