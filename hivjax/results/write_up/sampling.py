"""The sentences of a paper's methods on the samplers: which ran, what they reached, and what their checks found."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from hivjax.results.write_up.parts import Part, by_fit, in_series
from imisjax import Classic

_IMIS = "incremental mixture importance sampling (IMIS)"
_NUTS = "the No-U-Turn Sampler (NUTS)"
_RAFTERY = "Raftery and Bao (2010)"


class _Run(NamedTuple):
    """What happened in a fit, apart from its figures. Fits that are alike in this are described together."""

    has_draws: bool
    sampler: str  # the one that was asked for
    classic: Classic | None
    is_joint: bool
    imis: bool  # whether it ran; and so for the next three
    nuts: bool
    laplace: bool
    weighted: bool  # the Laplace approximation's draws
    starts: str
    outcome: str  # of the cross-check, or "" if there was none
    finished: bool
    converged: bool
    problems: tuple[str, ...]

    @classmethod
    def of(cls, fit: Sequence[Part]) -> "_Run":
        summary, settings = fit[0].summary, fit[0].summary["settings"]
        problems = [*summary.get("joint", {}).get("problems", ())] or summary["problems"]
        return cls(
            has_draws="posterior" in fit[0].groups,
            sampler=summary["sampler"],
            classic=Classic(*settings["classic"]) if settings.get("classic") else None,
            is_joint="joint" in summary,
            imis=bool(summary["imis"]),
            nuts=bool(summary["nuts"]),
            laplace=bool(summary["map"]),
            weighted="ess" in (summary["map"] or {}),
            starts=settings.get("nuts_start", ""),
            outcome=(summary["cross_check"] or {}).get("outcome", ""),
            finished=summary["finished"],
            converged=all(part.summary["converged"] for part in fit),
            problems=tuple(problems),
        )


Figure = Callable[..., str]  # of a section of the summary, a key and a format: that figure, or its range over the fits


def sentences(parts: Sequence[Part]) -> Iterator[str]:
    alike: dict[_Run, list[list[Part]]] = {}
    for fit in by_fit(parts):
        alike.setdefault(_Run.of(fit), []).append(fit)
    for run, fits in alike.items():
        first, *rest = _of_runs(run, [fit[0] for fit in fits])
        regions = in_series([part.region for fit in fits for part in fit])
        yield f"for {regions}, {first}" if len(alike) > 1 else f"in each region, {first}" if len(fits) > 1 else first
        yield from rest


def _range(values: Sequence[Any], pattern: str) -> str:
    """A figure, or its range over several fits. A summary holds None for one that is not finite."""
    known = sorted(x for x in values if x is not None)
    ends = [format(x, pattern) for x in known[:1] + known[-1:]] + ["undefined"] * (len(known) < len(values))
    return " to ".join(dict.fromkeys(ends))


def _of_runs(run: _Run, fits: Sequence[Part]) -> Iterator[str]:
    def figure(section: str, key: str, pattern: str = ",.0f") -> str:
        return _range([x.summary[section].get(key) for x in fits], pattern)

    if not run.has_draws:
        yield f"sampling gave no draws, so there are no estimates{_because(run)}"
        return
    if run.laplace:
        yield "we made a Laplace approximation around the mode, which is not the posterior"
        if run.weighted:
            yield f"draws from that approximation were weighted to correct it ({_weights(figure, 'map')})"
        yield "the approximation was not checked by a sampler"
    elif run.imis:
        yield from _imis(run, figure)
        yield from _check(run, figure)
    elif run.nuts:
        yield f"we sampled the posterior with {_NUTS}, from dispersed starts, in {_chains(figure)}"
        yield "the result was not checked by a second sampler"

    if not run.converged:
        failure = "approximation is not to be trusted" if run.laplace else "fit failed hivjax's checks"
        yield f"the {failure}, and its results should not be used{_because(run)}"
    elif not run.laplace:
        yield f"{'each' if len(fits) > 1 else 'the'} fit passed hivjax's checks of convergence"
    count = _range([x.groups["posterior"].sizes["draw"] for x in fits], ",")
    are_chains = run.nuts and run.sampler in ("nuts", "nuts-alone")
    whose = "of NUTS's draws" if are_chains else "draws" if run.laplace and not run.weighted else "resampled draws"
    yield f"parameters are summarised by the median and the central 95% interval of {count} {whose}"


def _because(run: _Run) -> str:
    return f": {'; '.join(run.problems)}" if run.problems else ""


def _weights(figure: Figure, section: str) -> str:
    return f"effective sample size {figure(section, 'ess')}; Pareto k̂ {figure(section, 'pareto_k', '.2f')}"


def _imis(run: _Run, figure: Figure) -> Iterator[str]:
    if run.classic:
        sizes = f"{run.classic.initial_draws:,} initial draws and {run.classic.draws_per_step:,} at each step"
        stage = "with" if run.classic.optimisations else "without"
        yield f"we sampled the posterior by the {_IMIS} of {_RAFTERY}, {stage} its optimisation stage, from {sizes}"
    elif run.is_joint:
        each = f"each region's posterior by {_IMIS}, adapted from {_RAFTERY}"
        yield f"we sampled {each}, and then their joint posterior by importance sampling"
    else:
        yield f"we sampled the posterior by {_IMIS}, adapted from {_RAFTERY}"
    yield (
        f"this took {figure('imis', 'evaluations')} evaluations of the likelihood, and the Pareto-smoothed weights "
        f"had an effective sample size of {figure('imis', 'ess')} (Pareto k̂ {figure('imis', 'pareto_k', '.2f')})"
    )


def _chains(figure: Figure) -> str:
    return (
        f"{figure('nuts', 'chains')} chains of {figure('nuts', 'draws')} draws (smallest bulk effective sample size "
        f"{figure('nuts', 'min_ess')}; largest nested R-hat {figure('nuts', 'max_rhat', '.3f')}; divergent "
        f"transitions {figure('nuts', 'divergences')})"
    )


def _check(run: _Run, figure: Figure) -> Iterator[str]:
    if not run.outcome:
        why = "" if run.finished else ", because the run was stopped before that check ended"
        yield f"the result was not checked by a second sampler{why}"
        return
    starts = {"imis": ", started from IMIS's sample,", "dispersed": ", from dispersed starts,"}.get(run.starts, "")
    yield f"as a check, we ran {_NUTS}{starts} in {_chains(figure)}"
    if run.outcome == "could not tell":
        yield "those chains did not converge, so the check could neither confirm nor refute the result"
        return
    yield (
        f"the two samplers {'agreed' if run.outcome == 'agree' else 'disagreed'}: the largest difference in a sampled "
        f"parameter's mean rank or outer quantiles was {figure('cross_check', 'largest_z', '.1f')} Monte Carlo "
        f"standard errors, against a limit of {figure('cross_check', 'limit', '.1f')}"
    )
