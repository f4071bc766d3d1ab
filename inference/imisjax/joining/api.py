"""From several NumPyro models that share some sites to ArviZ data of their joint posterior."""

import contextlib
import dataclasses
import shutil
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from imisjax import outputs
from imisjax.importance import verdict, weights
from imisjax.importance.weighted_sample import OutOfTime
from imisjax.joining import steps
from imisjax.joining.check import JointCheck, JointChecker, joint_names
from imisjax.joining.part import Part
from imisjax.joining.rounds import KINDS, Join
from imisjax.joining.team import Team, Workers
from imisjax.mcmc import checker
from imisjax.model.evaluate import Evaluator
from imisjax.model.target import Draws, ModelError, Target, storable
from imisjax.options import Options
from imisjax.outputs import ConvergenceWarning, Summary
from imisjax.runtime.checkpoint import Checkpoints
from imisjax.runtime.progress import Listener, Progress, silent, steady
from imisjax.runtime.storage import claimed
from imisjax.xla import guard

_OF_SITES = ("posterior", "prior", "log_prior", "log_likelihood", "observed_data")
_ADVICE = (
    "Fit each part by itself, to see whether one is hard to fit or they conflict. If they conflict, share fewer sites."
)


class Joined(NamedTuple):
    """What `join` returns.

    Attributes:
        data: The joint posterior, as `sample` would give it. A part's own sites are named as in "north.rate".
        parts: The same draws for each part, in the same order, under the names that its model uses.
    """

    data: xr.DataTree
    parts: dict[str, xr.DataTree]


def join(
    shared: Callable[[], Any],
    parts: Mapping[str, Callable[[], Part] | Part],
    *,
    workers: Workers | None = None,
    workers_share_disk: bool = False,
    checkpoint: str | Path | None = None,
    progress: Listener | None = None,
    **options: Any,
) -> Joined:
    """The posterior and evidence of several models that share some sites, and are otherwise independent.

    Each part is fitted by itself, and the fits are then joined exactly, so the cost grows about as their number does.

    Args:
        shared: A NumPyro model that samples the shared sites, and returns what the parts need of them.
        parts: Each `Part`, by its name; or a function that makes it, which may be easier to send to a worker.
        workers: A function that is given a dict of functions, calls each in any process, and yields pairs of a key and
            its function's outcome. By default all the work is done in this process.
        workers_share_disk: Whether the workers can write to `checkpoint`, so that a part's own fit can resume too.
        checkpoint: A folder in which the run's state is saved. The same call then resumes a run that was stopped.
        progress: A function that is told of each `Progress`.
        **options: Those of `sample`, but `sampler` must be "imis", "both" or "nuts". `max_evaluations` is per part.
    """
    chosen = Options(**options)
    if chosen.sampler not in ("imis", "both", "nuts") or chosen.classic or chosen.nuts_start != "imis":
        raise ValueError(
            "A joint fit is made by IMIS, and checked by NUTS from its draws. Choose the sampler imis, both or nuts, "
            "and leave out classic and nuts_start."
        )
    if len({storable(name) for name in parts}) < max(len(parts), 1):
        raise ModelError("Give one or more parts, whose names differ by more than a slash for a dot.")
    folder = None if checkpoint is None else Path(checkpoint)
    makers = {name: _Given(part) if isinstance(part, Part) else part for name, part in parts.items()}
    team, is_finished = Team(shared, makers, workers, workers_share_disk), False
    with (
        jax.enable_x64(True),
        threadpool_limits(1, user_api="blas"),
        claimed(folder) if folder else contextlib.nullcontext(),
        steady(progress or silent) as listener,
    ):
        checkpoints = Checkpoints(folder, KINDS)

        def work() -> Joined:
            checkpoints.require_same("inputs", {**dataclasses.asdict(chosen), "the parts": list(parts)})
            return _joined(Join(team, Evaluator(Target(shared)), chosen, checkpoints, listener))

        try:
            found, is_finished = guard.guarded(work, discard=lambda: _discard(checkpoints)), True
        finally:
            team.disband(everywhere=is_finished)
    if not outputs.summary(found.data)["converged"]:
        warnings.warn(found.data.attrs["verdict"], ConvergenceWarning, stacklevel=2)
    return found


class _Given(NamedTuple):
    part: Part

    def __call__(self) -> Part:
        return self.part


def _discard(checkpoints: Checkpoints) -> None:
    for names in ("inputs", "alone-*", "again-*", "joining", "final-*", "nuts"):
        checkpoints.clear(names)
        for path in checkpoints.folder.glob(names) if checkpoints.folder else ():
            shutil.rmtree(path, ignore_errors=True)


def _joined(join: Join) -> Joined:
    problems, options = join.finish(), join.options
    found, names = weights.diagnose(join.log_weights), join.team.names
    figures = _figures(join, problems)
    if not found.ess:
        parts = join.team.each(steps.without_draws, {name: (_shared_prior(join), join.seed(7, name)) for name in names})
        return _finished(join, parts, figures, None)
    size = int(np.clip(options.ess, outputs.FEWEST_DRAWS, outputs.MOST_DRAWS))
    rows = weights.resample_in_runs(np.random.default_rng(join.seed(7)), weights.smoothed(join.log_weights)[0], size)
    parts = _described(join, {name: join.points(name, rows) for name in names}, figures)
    if options.sampler == "imis":
        return _finished(join, parts, figures, None)

    def unchecked(why: str) -> Joined:
        figures["problems"].append(f"{checker.COULD_NOT_TELL}: {why}")
        return _finished(join, parts, figures, None)

    if not all(join.team.each(steps.has_gradient, dict.fromkeys(names, ())).values()):
        return unchecked(checker.NO_GRADIENT)
    _, firsts, copies = np.unique(rows, return_index=True, return_counts=True)
    by_part = {
        name: {str(k): data["posterior"][k].to_numpy()[0, firsts] for k in data["log_prior"]}
        for name, data in parts.items()
    }
    sampler = JointChecker(join)
    try:
        check = sampler.run(joint_names(by_part, join.shared.target.shapes), copies / size, bool(problems))
    except OutOfTime:
        return unchecked(join.budget.out_of_time)
    judged = checker.Check(None, check.chains, check.mixing, check.comparison)  # pyright: ignore[reportArgumentType]
    for key, more in zip(("problems", "advice", "warnings"), checker.findings(check.values, judged), strict=True):
        figures[key] += more
    figures["cross_check"] = outputs.check_figures(judged)
    figures["nuts"] = outputs.nuts_figures(check.chains, check.mixing, check.inside)
    figures["success"] = "IMIS converged on the joint posterior, and NUTS, a second sampler, agrees with it."
    if options.sampler == "nuts" and check.inside.any():
        chosen = np.random.default_rng(join.seed(8)).permutation(np.flatnonzero(check.inside))[: outputs.MOST_DRAWS]
        parts = _described(join, sampler.points(check.chains, chosen), figures)
        figures["success"] = "NUTS converged on the joint posterior, and IMIS agrees with it. The draws are NUTS's."
    return _finished(join, parts, figures, check)


def _shared_prior(join: Join) -> Draws:
    return join.shared.prior_values(np.random.default_rng(join.seed(9)), outputs.PRIOR_DRAWS)


def _described(join: Join, points: dict[str, np.ndarray], figures: Summary) -> dict[str, xr.DataTree]:
    """Each part's groups at these points. Any faults there are added to the figures' problems."""
    join.listener(Progress("Join", "describing the draws"))
    prior = _shared_prior(join)
    given = {name: (alone.shape, points[name], prior, join.seed(7, name)) for name, alone in join.alone.items()}
    found = join.team.each(steps.described, given)
    figures["problems"] += [f"in {name}, {problem}" for name, (_, problems) in found.items() for problem in problems]
    return {name: data for name, (data, _) in found.items()}


def _figures(join: Join, problems: list[str]) -> Summary:
    found, state, alone = weights.diagnose(join.log_weights), join.state, join.alone
    history, spent = (state.history, sum(state.spent.values())) if state else ((), 0)
    final_cost = [sum(getattr(each, key) for each in join.final) for key in ("failures", "evaluations")]
    notes = [*verdict.failure_warnings(*final_cost), *(state.notes if state else ())]
    notes += [
        f"the others move the shared parameters to values that {name}'s own data and priors make unlikely"
        for name in (state.refitted if state else ())
    ]
    imis = {
        **found._asdict(),
        "draws": len(join.log_weights),
        "evaluations": spent + sum(each.figures["evaluations"] for each in alone.values()),
        "failed_evaluations": sum(step.failures for step in history)
        + sum(each.figures["failed_evaluations"] for each in alone.values()),
        "seconds": state.seconds if state else join.seconds,
        "replicate_log_evidence": [],
        "converged": not problems,
    }
    advice = "Raise that budget." if any("budget" in problem for problem in problems) else _ADVICE
    return {
        "success": "IMIS converged on the joint posterior. It was not cross-checked by a second sampler.",
        "sampler": join.options.sampler,
        "problems": list(problems),
        "advice": [advice] if problems else [],
        "warnings": notes,
        "log_evidence": found.log_evidence,
        "imis": imis,
        **dict.fromkeys(("nuts", "cross_check", "map")),
        "shared": list(join.shared.target.shapes),
        "parts": {name: each.figures for name, each in alone.items()},
    }


def _finished(join: Join, parts: dict[str, xr.DataTree], figures: Summary, check: JointCheck | None) -> Joined:
    figures = figures | {
        "warnings": [*figures["warnings"], *guard.notes()],
        "device": "; ".join(dict.fromkeys(x.figures["device"] for x in join.alone.values())),
    }
    data = _together(join, parts)
    if join.state:
        data["imis_history"] = outputs.history_of({1: join.state.history})
    if check:
        outputs.add_chains(data, check.chains, check.values, check.inside)
    for name, part in parts.items():
        part["imis_history"] = xr.Dataset({key: ("step", x) for key, x in join.alone[name].history.items()})
        if check:
            outputs.add_chains(part, check.chains, check.by_part[name], check.inside)
    own = {name: outputs.with_summary(x, _of_part(figures, name)) for name, x in parts.items()}
    return Joined(outputs.with_summary(data, figures), own)


def _of_part(figures: Summary, part: str) -> Summary:
    """The joint figures, with those of each site only for one part's own and the shared ones, as it names them."""

    def own(name: str) -> str:
        if name.startswith(prefix := storable(f"{part}/")):
            return name.removeprefix(prefix)
        return name if name.partition("[")[0] in figures["shared"] else ""

    found = figures | {"log_evidence": None, "parts": {part: figures["parts"][part]}}
    if nuts := figures["nuts"]:
        found["nuts"] = nuts | {key: {own(k): x for k, x in nuts[key].items() if own(k)} for key in ("ess", "rhat")}
    if check := figures["cross_check"]:
        rows = [row | {"parameter": own(row["parameter"])} for row in check["comparisons"] if own(row["parameter"])]
        found["cross_check"] = check | {"comparisons": rows}
    return found


def _together(join: Join, parts: dict[str, xr.DataTree]) -> xr.DataTree:
    shared, first = join.shared.target.shapes, next(iter(parts.values()))
    arrays = {
        group: joint_names(
            {name: {str(k): x.to_numpy() for k, x in data[group].items()} for name, data in parts.items()}, shared
        )
        for group in _OF_SITES
        if group in first
    }
    if "posterior" in arrays:
        total = sum(data["sample_stats"]["total_log_likelihood"].to_numpy() for data in parts.values())
        log_prior = sum(x.reshape(*x.shape[:2], -1).sum(axis=2) for x in arrays["log_prior"].values())
        arrays["sample_stats"] = {"lp": np.asarray(log_prior + total), "total_log_likelihood": np.asarray(total)}
    return outputs.as_tree(arrays)
