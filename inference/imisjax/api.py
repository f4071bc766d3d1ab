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

from imisjax import adapt, classic, compilation_cache, evaluate, flow, imis, mixture, nuts, outputs, proposal, weights
from imisjax.check import compared, run_check
from imisjax.checkpoint import Checkpoints
from imisjax.evaluate import Evaluator
from imisjax.laplace import approximate
from imisjax.options import Options
from imisjax.outputs import Summary
from imisjax.parallel import Batched
from imisjax.progress import Listener, Progress, silent
from imisjax.sample import Budget, Sample, nothing_found
from imisjax.storage import claimed
from imisjax.target import Coordinates, Target

_SAVED_KINDS = (
    *(adapt.Search, adapt.Step, weights.Diagnostics, evaluate.Batch, imis.Final, nuts.Chains, nuts.Walkers),
    *(proposal.Proposal, mixture.Mixture, flow.Flow, flow.Weights, flow.Network),
)
_FEWEST_DRAWS, _MOST_DRAWS = 4000, 40_000  # resampled into the posterior group: as many as the ESS wanted


class ConvergenceWarning(UserWarning):
    """The result is not to be trusted; its verdict says why."""


def sample(
    model: Callable[..., Any],
    args: Sequence[Any] = (),
    kwargs: Mapping[str, Any] | None = None,
    *,
    coordinates: Coordinates | None = None,
    start: Mapping[str, np.ndarray] | None = None,
    checkpoint: str | Path | None = None,
    progress: Listener = silent,
    before_nuts: Callable[[xr.DataTree], object] | None = None,
    **options: Any,
) -> xr.DataTree:
    """The posterior and evidence of the NumPyro model `model(*args, **kwargs)`, as ArviZ data.

    `options` are `sampler`, `seed`, `ess`, `max_evaluations`, `max_seconds`, `nuts_ess`, `nuts_start` and `classic`.
    With a `checkpoint` folder, the same call resumes a run that was stopped.
    `before_nuts` is handed IMIS's result, so that it can be saved before the check begins.
    `start` has draws of every latent site from a similar posterior, with which one search can skip its tempering.
    The work is done in float64 whatever JAX's setting. Read the verdict with `summary(result)`.
    """
    chosen = Options(**options)
    compilation_cache.repair()
    folder = None if checkpoint is None else Path(checkpoint)
    with (
        jax.enable_x64(True),
        threadpool_limits(1, user_api="blas"),  # its idle threads would spin on the cores that we use
        claimed(folder) if folder else contextlib.nullcontext(),
    ):
        progress(Progress("IMIS" if chosen.sampler != "map" else "Mode", "compiling the model"))
        job = _Job(Target(partial(model, *args, **(kwargs or {})), coordinates), chosen, folder, progress)
        data = job.mode() if chosen.sampler == "map" else job.posterior(start, before_nuts)
    if not outputs.summary(data)["converged"]:
        warnings.warn(data.attrs["verdict"], ConvergenceWarning, stacklevel=2)
    return data


class _Job:
    def __init__(self, target: Target, options: Options, folder: Path | None, listener: Listener) -> None:
        self.started = time.monotonic()
        self.evaluate, self.options, self.listener = Evaluator(target), options, listener
        self.checkpoints = Checkpoints(folder, _SAVED_KINDS)
        if folder:
            self.checkpoints.require_same("inputs", {**dataclasses.asdict(options), **self._fingerprint()})

    def _rng(self, purpose: int) -> np.random.Generator:
        return np.random.default_rng([self.options.seed, 2000, purpose])

    def _fingerprint(self) -> dict[str, str]:
        """A model is code, so it is known by what it does: its prior's draws and their likelihoods."""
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
        """Of those draws that this prior allows."""
        if missing := [name for name in self.evaluate.target.shapes if name not in draws]:
            raise ValueError(f"start has no draws of {', '.join(missing)}. Give an array for every latent site.")
        values = {name: np.asarray(draws[name], float) for name in self.evaluate.target.shapes}
        allowed = np.isfinite(Batched(self.evaluate.target.log_prior)(values))
        return np.where(allowed[:, None], self.evaluate.position(values), np.nan)

    def posterior(
        self, start: Mapping[str, np.ndarray] | None, before_nuts: Callable[[xr.DataTree], object] | None
    ) -> xr.DataTree:
        options = self.options
        budget = Budget(options.max_evaluations, options.max_seconds or math.inf)
        if options.classic:
            weighted = classic.run(
                self.evaluate, options.classic, options.seed, budget, self.checkpoints, self.listener
            )
        else:
            weighted = imis.Run(
                self.evaluate,
                options.seed,
                options.ess,
                budget,
                self.checkpoints,
                self.listener,
                self.started,
                None if start is None else self._positions(start),
            ).finish()

        problems = [*weighted.problems, *self._rounding_problems(weighted.diagnostics.log_evidence)]
        figures = self._figures(problems, list(weighted.warnings))
        figures |= {"log_evidence": weighted.diagnostics.log_evidence, "imis": outputs.imis_figures(weighted)}
        figures["success"] = "IMIS converged. It was not cross-checked by a second sampler."
        position = weighted.draws.position
        if len(position):
            size = (
                options.classic.resample_size
                if options.classic
                else int(np.clip(options.ess, _FEWEST_DRAWS, _MOST_DRAWS))
            )
            position = position[weights.resample(self._rng(0), weights.smoothed(weighted.log_weights)[0], size)]
        data = outputs.from_draws(self.evaluate, position, self._rng(1))
        data["imis_history"] = outputs.history(weighted)
        if options.sampler == "imis" or not len(position):
            return outputs.with_summary(data, figures)
        if before_nuts:
            before_nuts(outputs.with_summary(data.copy(), dict(figures)))
        return self._with_nuts(data, figures, weighted)

    def _rounding_problems(self, log_evidence: float) -> list[str]:
        """A prior can put mass nearer to its bound than float64 can hold. That matters if the data allow it."""
        values = self.evaluate.prior_values(self._rng(3), 4000)
        problems = []
        for name, lost in Batched(self.evaluate.target.lost_to_rounding)(values).items():
            if lost.any():
                log_likelihood = self.evaluate.log_likelihood({site: x[lost] for site, x in values.items()})
                log_mass = np.logaddexp.reduce(np.nan_to_num(log_likelihood, nan=-np.inf)) - np.log(len(lost))
                if log_mass > log_evidence + np.log(0.01):
                    problems.append(
                        f"{lost.mean():.0%} of the prior of '{name}' lies closer to a bound than floating point "
                        "can tell, and the data do not rule that part out. Use a less extreme prior"
                    )
        return problems

    def _with_nuts(self, data: xr.DataTree, figures: Summary, weighted: Sample) -> xr.DataTree:
        chains, mixing = run_check(self.evaluate, weighted, self.options, self.checkpoints, self.listener)
        values, inside = nuts.chain_values(self.evaluate, chains)
        problems = [f"NUTS did not converge: {problem}" for problem in mixing.problems]
        check = compared(self.evaluate, weighted, chains)
        if not check.agree:
            worst = check.worst
            problems.append(
                f"the samplers disagree: the {worst.statistic} of {worst.parameter} is {worst.imis:.5g} by IMIS "
                f"and {worst.nuts:.5g} by NUTS, {abs(worst.z):.1f} Monte Carlo errors apart"
            )
        figures["problems"] = figures["problems"] + problems
        figures["success"] = "IMIS converged, and NUTS, a second sampler, agrees with it."
        if self.options.sampler == "nuts":
            assert chains.position is not None
            data = outputs.from_draws(self.evaluate, self._rng(0).permutation(chains.position[inside]), self._rng(1))
            data["imis_history"] = outputs.history(weighted)
            figures["success"] = "NUTS converged, and IMIS, a second sampler, agrees with it. The draws are NUTS's."
        outputs.add_chains(data, chains, {name: values[name] for name in self.evaluate.target.shapes}, inside)
        figures |= {"nuts": outputs.nuts_figures(chains, mixing, inside), "cross_check": outputs.check_figures(check)}
        return outputs.with_summary(data, figures)

    def mode(self) -> xr.DataTree:
        rng = self._rng(2)
        prior = self.evaluate(self.evaluate.prior_positions(rng, 20_000))
        if len(prior.position) <= 2 * self.evaluate.target.dimension:
            nothing = nothing_found(self.evaluate, ((adapt.summary("prior", 1, prior, prior.log_likelihood),),), 0)
            data = outputs.from_draws(self.evaluate, nothing.draws.position, rng)
            return outputs.with_summary(data, self._figures(list(nothing.problems), []))

        found = approximate(self.evaluate, prior, _FEWEST_DRAWS, rng, self.listener)
        figures = self._figures(found.problems, found.notes) | {"map": found.figures}
        figures["success"] = (
            "This is an approximation, not the posterior: a Normal distribution around the mode (Laplace)."
        )
        return outputs.with_summary(outputs.from_draws(self.evaluate, found.position, rng), figures)

    def _figures(self, problems: list[str], notes: list[str]) -> Summary:
        absent = dict.fromkeys(("log_evidence", "imis", "nuts", "cross_check", "map"))
        return {
            "success": "",
            "sampler": self.options.sampler,
            "problems": problems,
            "warnings": notes,
            **absent,
        }
