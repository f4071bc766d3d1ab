"""From a NumPyro model to ArviZ data: the samplers, in order."""

import contextlib
import dataclasses
import hashlib
import math
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from imisjax import migrations, outputs
from imisjax.hardware import devices
from imisjax.importance import classic, imis, verdict, weights
from imisjax.importance.laplace import ADVICE, approximate
from imisjax.importance.search import Lead, summary
from imisjax.importance.weighted_sample import Budget, OutOfTime, Sample, nothing_found
from imisjax.mcmc import checker, later, nuts_alone
from imisjax.mcmc.mixing import Mixing, chain_values, divergence_notes
from imisjax.mcmc.nuts import Chains
from imisjax.model import faults
from imisjax.model.evaluate import Batch, Evaluator
from imisjax.model.target import Coordinates, ModelError, Target, storable
from imisjax.options import Options
from imisjax.outputs import FEWEST_DRAWS, MOST_DRAWS, ConvergenceWarning, Summary
from imisjax.runtime.checkpoint import Checkpoints
from imisjax.runtime.progress import Listener, Progress, silent, steady
from imisjax.runtime.storage import claimed
from imisjax.xla import guard

_STATES = ("inputs", "search-*", "final", "nuts", "classic-*")  # the states that we save in a checkpoint's folder
_PLAINLY = "plainly"  # the state that marks a run whose tuned programs were given up
_MORE_TIME, _RESCALE = "Raise that budget.", "Narrow any prior that is many thousand times wider than its posterior."
_CONFIRMED = 24  # the number of reported draws that a plainly compiled model evaluates again
_COMPARED, _SAME_LIKELIHOOD = 72, 1e-5  # draws of a stored result; and how nearly their likelihoods must recur


def sample(
    model: Callable[..., Any],
    args: Sequence[Any] = (),
    kwargs: Mapping[str, Any] | None = None,
    *,
    coordinates: Coordinates | None = None,
    start: Mapping[str, np.ndarray] | None = None,
    checkpoint: str | Path | None = None,
    progress: Listener | None = None,
    before_nuts: Callable[[xr.DataTree], object] | None = None,
    **options: Any,
) -> xr.DataTree:
    """The posterior and evidence of the NumPyro model `model(*args, **kwargs)`, as ArviZ data.

    The work is done in float64 whatever JAX's setting. Read the verdict with `summary(result)`.

    Args:
        model: The NumPyro model. Its latent sites must be continuous, and their priors proper.
        args: The model's positional arguments.
        kwargs: The model's keyword arguments.
        coordinates: Coordinates to sample in place of some scalar sites. The posterior is unchanged.
        start: Draws of every latent site from a similar posterior, with which one search can skip its tempering.
        checkpoint: A folder in which the run's state is saved. The same call then resumes a run that was stopped.
        progress: A function that is told of each `Progress`.
        before_nuts: A function that is handed IMIS's result, so that it can be saved before the check begins.
        **options: `sampler` ("imis", "both", "nuts", "nuts-alone" or "map") and `seed`; `ess` and `nuts_ess`, the
            effective sample sizes at which IMIS and NUTS stop; the budgets `max_evaluations` and `max_seconds`;
            `nuts_start` ("imis" or "dispersed"), which says where the chains begin; and `classic`, a `Classic`
            that runs Raftery and Bao's algorithm in place of ours.
    """
    chosen = Options(**options)
    if progress and not callable(progress):
        raise ValueError(f"progress is {progress!r}. Give a function that takes each Progress, such as print.")
    folder = None if checkpoint is None else Path(checkpoint)
    with (
        jax.enable_x64(True),
        threadpool_limits(1, user_api="blas"),  # its idle threads would spin on the cores that we use
        claimed(folder) if folder else contextlib.nullcontext(),
        steady(progress or silent) as listener,
    ):
        started, bound = time.monotonic(), partial(model, *args, **(kwargs or {}))

        def work() -> xr.DataTree:
            name = {"map": "Mode", "nuts-alone": "NUTS"}.get(chosen.sampler, "IMIS")
            listener(Progress(name, "compiling the model"))
            return _Job(Target(bound, coordinates), chosen, folder, listener, started).run(start, before_nuts)

        data = _guarded(work, Checkpoints(folder, ()))
    if not outputs.summary(data)["converged"]:
        warnings.warn(data.attrs["verdict"], ConvergenceWarning, stacklevel=2)
    return data


def _guarded(work: Callable[[], xr.DataTree], checkpoints: Checkpoints) -> xr.DataTree:
    """The outcome of `work()`. A run that gave up its tuned programs resumes without them, as they round otherwise."""

    def discard() -> None:
        for names in _STATES:
            checkpoints.clear(names)
        checkpoints.save(_PLAINLY, {})

    if checkpoints.load(_PLAINLY) is None:
        return guard.guarded(work, discard)
    return guard.guarded(lambda: (guard.say(guard.MISMATCH), work())[1], plainly=True)


def cross_check(
    data: xr.DataTree,
    model: Callable[..., Any],
    args: Sequence[Any] = (),
    kwargs: Mapping[str, Any] | None = None,
    *,
    coordinates: Coordinates | None = None,
    progress: Listener | None = None,
    **options: Any,
) -> xr.DataTree:
    """Check a result of IMIS alone with NUTS, as `sampler="both"` would have. Its draws stay as they are.

    Args:
        data: What `sample` returned.
        model: The NumPyro model that was sampled. One that gives the draws other likelihoods is refused.
        args: The model's arguments, as they were given to `sample`.
        kwargs: Its keyword arguments, likewise.
        coordinates: Coordinates in which the chains move more easily.
        progress: A function that is told of each `Progress`.
        **options: `seed`, `nuts_ess`, `nuts_start` and `max_seconds`, as for `sample`.

    Returns:
        A copy of `data`, with the chains and the verdict of both samplers.
    """
    chosen, figures = dataclasses.replace(Options(**options), sampler="both"), outputs.summary(data)
    if not figures["imis"] or figures["cross_check"] or "posterior" not in data:
        raise ValueError("Only the draws of IMIS alone can be cross-checked. Give a result of sampler='imis'.")
    with jax.enable_x64(True), threadpool_limits(1, user_api="blas"), steady(progress or silent) as listener:
        started, bound = time.monotonic(), partial(model, *args, **(kwargs or {}))
        listener(Progress("NUTS", "compiling the model"))
        checked = guard.guarded(lambda: _Job(Target(bound, coordinates), chosen, None, listener, started).later(data))
    if not outputs.summary(checked)["converged"]:
        warnings.warn(checked.attrs["verdict"], ConvergenceWarning, stacklevel=2)
    return checked


class _Job:
    def __init__(
        self, target: Target, options: Options, folder: Path | None, listener: Listener, started: float
    ) -> None:
        self.evaluate, self.options, self.listener = Evaluator(target), options, listener
        self.checkpoints = Checkpoints(folder, migrations.KINDS, migrations.format_1(self.evaluate))
        self.started = started
        self.budget = Budget(options.max_evaluations, options.max_seconds or math.inf)
        self.evaluate.deadline = started + self.budget.seconds
        if devices.has_accelerator():
            self.evaluate.likelihood.compile_for_accelerator(self.evaluate.prior_values(np.random.default_rng(0), 1))
        faults.require_sound(self.evaluate, np.random.default_rng(0))
        if folder:
            self.checkpoints.require_same("inputs", {**dataclasses.asdict(options), **self._fingerprint()})

    def run(
        self, start: Mapping[str, np.ndarray] | None, before_nuts: Callable[[xr.DataTree], object] | None
    ) -> xr.DataTree:
        sampler = self.options.sampler
        if sampler not in ("map", "nuts-alone") and not self.options.classic:
            return self.imis(start, before_nuts)
        try:
            return {"map": self.mode, "nuts-alone": self.nuts_alone}.get(sampler, self.classic)()
        except ModelError:
            raise
        except OutOfTime:
            return self._without_draws([f"{self.budget.out_of_time} while NUTS was warming up"], [_MORE_TIME])
        except verdict.BREAKDOWNS as error:
            return self._without_draws([verdict.breakdown("the sampler's work", error)], [_RESCALE])

    def _without_draws(self, problems: list[str], advice: Sequence[str] = ()) -> xr.DataTree:
        nothing = self._from_draws(np.empty((0, self.evaluate.target.dimension)))
        return self._finished(nothing, self._figures(problems, [], advice))

    def _finished(self, data: xr.DataTree, figures: Summary) -> xr.DataTree:
        about_the_run = {
            "warnings": [*figures["warnings"], *guard.notes()],
            "device": self.evaluate.likelihood.placement(),
        }
        return outputs.with_summary(data, figures | about_the_run)

    def classic(self) -> xr.DataTree:
        options = self.options
        assert options.classic is not None
        found = classic.run(self.evaluate, options.classic, options.seed, self.budget, self.checkpoints, self.listener)
        return self._finished(*self._of_imis(found))

    def _rng(self, purpose: int) -> np.random.Generator:
        return np.random.default_rng([self.options.seed, 2000, purpose])

    def _fingerprint(self) -> dict[str, str]:
        """Hashes by which a checkpoint recognises the model.

        A model is code, so it is known by what it does: its prior's draws and their likelihoods.
        """
        rng = np.random.default_rng(0)
        values = self.evaluate.prior_values(rng, 500)
        seen = {
            "the priors": [*values.values()],
            "the coordinates": [self.evaluate.prior_positions(rng, 500)],
            "the data or the likelihood": [
                self.evaluate.log_likelihood(values),
                *self.evaluate.target.observed.values(),
            ],
        }
        with np.errstate(over="ignore"):
            rounded = {name: b"".join(x.astype(np.float32).tobytes() for x in arrays) for name, arrays in seen.items()}
        return {name: hashlib.sha256(content).hexdigest()[:8] for name, content in rounded.items()}

    def _positions(self, draws: Mapping[str, np.ndarray]) -> np.ndarray:
        """The position of each draw in the unbounded coordinates, or NaN for a draw that this prior does not allow."""
        draws = {storable(name): x for name, x in draws.items()}
        if missing := [name for name in self.evaluate.target.shapes if name not in draws]:
            raise ValueError(f"start has no draws of {', '.join(missing)}. Give an array for every latent site.")
        values = {name: np.asarray(draws[name], float) for name in self.evaluate.target.shapes}
        described = self.evaluate.described(values)
        return np.where(np.isfinite(described.log_prior)[:, None], described.position, np.nan)

    def imis(
        self, start: Mapping[str, np.ndarray] | None, before_nuts: Callable[[xr.DataTree], object] | None
    ) -> xr.DataTree:
        evaluate, options = self.evaluate, self.options
        check = checker.Checker(evaluate, options, self.checkpoints, self.listener)
        run = imis.Run(
            evaluate=evaluate,
            seed=options.seed,
            ess=options.ess,
            budget=self.budget,
            checkpoints=self.checkpoints,
            listener=self.listener,
            started=self.started,
            start=None if start is None else self._positions(start),
            on_flow=check.expect if options.sampler != "imis" else lambda flow: None,
        )
        weighted = run.finish()
        data, figures = self._of_imis(weighted)
        if options.sampler == "imis" or "posterior" not in data:
            return self._finished(data, figures)
        if before_nuts:
            self.listener(Progress("IMIS", "saving its result before the check"))
            before_nuts(self._finished(data.copy(), dict(figures)))

        evaluate.deadline = time.monotonic() + self.budget.seconds - run.seconds
        return self._checked(data, figures, weighted, check, run.with_leads)

    def later(self, data: xr.DataTree) -> xr.DataTree:
        """A finished result of IMIS, with its check."""
        figures = {key: x for key, x in outputs.summary(data).items() if key not in ("converged", "verdict")}
        draws = {str(name): x.to_numpy()[0] for name, x in data["posterior"].items()}
        if missing := [name for name in self.evaluate.target.shapes if name not in draws]:
            raise ModelError(f"The result has no draws of {', '.join(missing)}. Give the model that was sampled.")
        some = {name: draws[name][:_COMPARED] for name in self.evaluate.target.shapes}
        stored = data["sample_stats"]["total_log_likelihood"].to_numpy()[0, :_COMPARED]
        if not np.ptp(self.evaluate.log_likelihood(some) - stored) < _SAME_LIKELIHOOD:
            raise ModelError("The model gives its draws other likelihoods than it did. Sample it again.")
        position = self._positions(draws)
        weighted = later.sample_of(self.evaluate, position, figures["log_evidence"], self._rng(6), self.listener)
        check = checker.Checker(self.evaluate, self.options, self.checkpoints, self.listener)
        return self._checked(data.copy(), figures | {"success": "", "sampler": "both"}, weighted, check, lambda _: None)

    def _checked(
        self,
        data: xr.DataTree,
        figures: Summary,
        weighted: Sample,
        check: checker.Checker,
        with_leads: Callable[[Sequence[Lead]], Sample | None],
    ) -> xr.DataTree:
        """IMIS's result, once NUTS has run. `with_leads` gives the sample again if the chains find what it lacks."""
        evaluate, options = self.evaluate, self.options

        def unchecked(why: str, advice: str) -> xr.DataTree:
            problems = [*figures["problems"], f"{checker.COULD_NOT_TELL}: {why}"]
            advised = list(dict.fromkeys([*figures["advice"], advice]))
            return self._finished(data, figures | {"problems": problems, "advice": advised})

        if not evaluate.is_late and not evaluate.target.is_differentiable:
            return unchecked(checker.NO_GRADIENT, 'Use sampler="imis", with more than one seed.')
        try:
            checked = check.run(weighted, with_leads)
        except OutOfTime:
            return unchecked(self.budget.out_of_time, _MORE_TIME)
        except verdict.BREAKDOWNS as error:
            return unchecked(verdict.breakdown("NUTS", error), "Fit again with another seed.")
        if checked.sample is not weighted:
            data, figures = self._of_imis(checked.sample)
        findings = checker.findings(chain_values(evaluate, checked.chains)[0], checked)
        for key, found in zip(("problems", "advice", "warnings"), findings, strict=True):
            figures[key] = [*figures[key], *([] if key == "advice" and checked.sample.problems else found)]
        figures |= {"cross_check": outputs.check_figures(checked)}
        figures["success"] = "IMIS converged, and NUTS, a second sampler, agrees with it."
        if options.sampler == "nuts":
            data = self._draws_of(checked.chains)
            data["imis_history"] = outputs.history(checked.sample)
            figures["success"] = "NUTS converged, and IMIS, a second sampler, agrees with it. The draws are NUTS's."
        return self._with_chains(data, figures, checked.chains, checked.mixing)

    def _of_imis(self, weighted: Sample) -> tuple[xr.DataTree, Summary]:
        log_evidence, position, options = weighted.diagnostics.log_evidence, weighted.draws.position, self.options
        problems = [*weighted.problems, *faults.rounding_problems(self.evaluate, log_evidence, self._rng(3))]
        figures = self._figures(problems, list(weighted.warnings), list(weighted.advice))
        figures |= {"log_evidence": log_evidence, "imis": outputs.imis_figures(weighted)}
        figures["success"] = "IMIS converged. It was not cross-checked by a second sampler."
        if len(position):
            size = (
                options.classic.resample_size
                if options.classic
                else int(np.clip(options.ess, FEWEST_DRAWS, MOST_DRAWS))
            )
            position = position[weights.resample_in_runs(self._rng(0), weights.smoothed(weighted.log_weights)[0], size)]
        figures["problems"] += self._faults_at(position)
        data = self._from_draws(position)
        data["imis_history"] = outputs.history(weighted)
        return data, figures

    def _faults_at(self, position: Any) -> list[str]:
        positions = position.reshape(-1, self.evaluate.target.dimension)
        uncovered = faults.uncovered_problems(self.evaluate, positions, self._rng(5))
        return [*faults.resolution_problems(self.evaluate, positions), *uncovered]

    def _from_draws(self, position: np.ndarray) -> xr.DataTree:
        faults.require_true_coordinates(self.evaluate, position)
        self.evaluate.confirm_at(position[:: len(position) // _CONFIRMED + 1])
        return outputs.from_draws(
            self.evaluate, position, self.evaluate.prior_values(self._rng(1), outputs.PRIOR_DRAWS)
        )

    def _draws_of(self, chains: Chains) -> xr.DataTree:
        """A result whose posterior is the chains' draws within the prior's bounds.

        They are shuffled, so that the first few are a fair sample. Their own diagnostics need the group `nuts`.
        """
        assert chains.position is not None
        return self._from_draws(
            self._rng(0).permutation(chains.position[chain_values(self.evaluate, chains)[1]])[:MOST_DRAWS]
        )

    def _with_chains(self, data: xr.DataTree, figures: Summary, chains: Chains, mixing: Mixing) -> xr.DataTree:
        values, inside = chain_values(self.evaluate, chains)
        outputs.add_chains(data, chains, values, inside)
        return self._finished(data, figures | {"nuts": outputs.nuts_figures(chains, mixing, inside)})

    def _prior(self, size: int) -> tuple[Batch, xr.DataTree | None]:
        """Prior draws to start from, and the failed result to return if too few of them have a likelihood."""
        prior = self.evaluate.in_time(self.evaluate.prior_positions(self._rng(2), size))
        if len(prior.position) > 2 * min(self.evaluate.target.dimension, 20):
            return prior, None
        nothing = nothing_found(self.evaluate, ((summary("prior", 1, prior, prior.log_likelihood),),), 0)
        return prior, self._without_draws(list(nothing.problems))

    def nuts_alone(self) -> xr.DataTree:
        if not self.evaluate.target.is_differentiable:
            raise ModelError(f'sampler="nuts-alone" was asked for, but {checker.NO_GRADIENT}. Use sampler="imis".')
        prior, nothing = self._prior(8000)
        if nothing is not None:
            return nothing
        chains, mixing = nuts_alone.run(self.evaluate, prior, self.options, self.checkpoints, self.listener)
        notes = [*chains.notes, *divergence_notes(chains, chain_values(self.evaluate, chains)[0])]
        figures = self._figures(
            [f"NUTS did not converge: {problem}" for problem in mixing.problems], notes, [mixing.advice]
        )
        figures["problems"] += self._faults_at(chains.position)
        figures["success"] = (
            "NUTS converged from dispersed starts. It was not cross-checked by a second sampler, and gives no evidence."
        )
        return self._with_chains(self._draws_of(chains), figures, chains, mixing)

    def mode(self) -> xr.DataTree:
        prior, nothing = self._prior(20_000)
        if nothing is not None:
            return nothing
        found = approximate(self.evaluate, prior, FEWEST_DRAWS, self._rng(4), self.listener)
        problems = [
            *([self.budget.out_of_time] if self.evaluate.is_late else []),
            *found.problems,
            *self._faults_at(found.position),
        ]
        figures = self._figures(problems, found.notes, [ADVICE]) | {"map": found.figures}
        figures["success"] = (
            "This is an approximation, not the posterior: draws around the mode (Laplace), whose weights passed their "
            "checks. No search was made for mass elsewhere."
        )
        return self._finished(self._from_draws(found.position), figures)

    def _figures(self, problems: list[str], notes: list[str], advice: Sequence[str] = ()) -> Summary:
        absent = dict.fromkeys(("log_evidence", "imis", "nuts", "cross_check", "map"))
        found = {"problems": problems, "advice": list(advice) if problems else [], "warnings": notes}
        return {"success": "", "sampler": self.options.sampler, **found, **absent}
