"""The kinds of state that a checkpoint holds, and how those of format 1 are read.

Format 1 had flows of another shape. A search keeps its evaluated draws, their densities, its mixture, its power
and its history, and trains a new flow. Final draws and chains came from the old flows, and are made again.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from imisjax.importance import flow, opening
from imisjax.importance.final_draws import Final
from imisjax.importance.mixture import Mixture
from imisjax.importance.prior_tails import Tails
from imisjax.importance.proposal import Proposal
from imisjax.importance.search import Lead, Search, Step
from imisjax.importance.weights import Diagnostics
from imisjax.mcmc import nuts
from imisjax.model.evaluate import Batch, Evaluator

KINDS = (
    *(Search, Step, Lead, Tails, Diagnostics, Batch, Final, Proposal, Mixture, flow.Flow, flow.Layers),
    *(nuts.Chains, nuts.Walkers, nuts.Geometry),
)


def _search(evaluate: Evaluator, *, prior_spread: Any, leads: Any, history: tuple[Step, ...], **fields: Any) -> Search:
    """A search, made from its fields in format 1.

    Its steps at full power are recorded as just short of it, so that the new flow gets as many as ever.
    """
    history = tuple(step._replace(power=min(step.power, 1 - 1e-9)) for step in history)
    search = Search(history=history, **fields)._replace(settled_at=())
    if search.proposal is None:
        return search
    return opening.with_tails(search, evaluate(evaluate.prior_positions(np.random.default_rng(0), 4000)).position)


def _dropped(**fields: Any) -> None:
    return None


def format_1(evaluate: Evaluator) -> dict[str, Callable[..., Any]]:
    """What to make of the fields of each kind that has changed since format 1."""
    return {
        "Search": partial(_search, evaluate),
        **dict.fromkeys(("Flow", "Weights", "Network", "Final", "Chains"), _dropped),
    }
