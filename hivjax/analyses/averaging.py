"""Average the estimates and the projections of several fits to the same data, by their weights."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Literal

from hivjax.analyses import averaged_estimates, averaged_projections, doubt, regional, weight_doubts, wholes
from hivjax.analyses.average_result import Average
from hivjax.analyses.comparison import Comparison, by_name, compare
from hivjax.analyses.mixture import AVERAGE
from hivjax.analyses.model_weights import EVIDENCE, METHODS, STACKING
from hivjax.analyses.projection import DRAWS, project
from hivjax.errors import InputError, known
from hivjax.policy.scenario_files import Scenarios
from hivjax.progress import Shown, listening
from hivjax.results.nation.regions import left_out_of_intervals
from hivjax.results.opening import AnyFit
from imisjax import ConvergenceWarning, Progress
from imisjax.toolkit import prefixed

_COLUMNS = {STACKING: "weight", EVIDENCE: "evidence_weight"}  # of a comparison's table


def average(
    fits: Sequence[AnyFit] | Mapping[str, AnyFit],
    weights: Literal["stacking", "evidence"] = "stacking",
    *,
    scenarios: Scenarios = None,
    draws: int = DRAWS,
    allow_doubtful_weights: bool = False,
    allow_unconverged: bool = False,
    progress: Shown = None,
) -> Average:
    """Average fits to the same data, as a mixture of their draws, for the quantities that all of them give.

    Args:
        fits: Two or more results or their folders, as a list or as a dict by name. They must be fits that `compare`
            can rank.
        weights: "stacking", for the mixture that best predicts each point from the rest; or "evidence", for each
            fit's posterior probability, if all were equally likely beforehand.
        scenarios: Policies to project and average too, in any form that `project` takes. Each must mean the same in
            every fit's model. By default there are none.
        draws: How many of each fit's draws to use, from the first.
        allow_doubtful_weights: Whether to use weights that cannot be trusted, which are otherwise refused. Every
            output then carries a caution.
        allow_unconverged: Whether to use a fit that did not converge. Every output then carries a caution.
        progress: As for `project`.
    """
    known(str(weights), METHODS, "kind of weights")
    if draws < 1:
        raise InputError(f"draws is {draws}, but must be at least 1.")
    opened = by_name(fits)
    if AVERAGE in opened:
        raise InputError(f"'{AVERAGE}' is the name of the mixture in its tables. Give that fit a longer path.")
    cautions = [f"{name}: {x}" for name, fit in opened.items() if (x := doubt.admit(fit, allow_unconverged))]
    with listening(progress) as listener:
        listener(Progress("Average", "weighing the fits"))
        comparison = compare(opened)
        if scenarios is not None:
            averaged_projections.require_one_meaning(opened, scenarios)
        of_the_weights = _admit_weights(comparison, weights, allow_doubtful_weights)
        found = comparison.table[_COLUMNS[weights]].to_dict()
        shares = {name: float(found[name]) for name in opened}
        estimates, projected = averaged_estimates.averaged(opened, shares, draws, listener), None
        if scenarios is not None:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ConvergenceWarning)  # which was given above
                projections = {
                    name: project(
                        fit, scenarios, draws=draws, progress=prefixed(name, listener), allow_unconverged=True
                    )
                    for name, fit in opened.items()
                }
            place = estimates.table["region"].iloc[0]
            projected = averaged_projections.averaged(opened, projections, shares, place, estimates.same_population)

    caution = doubt.joined([*cautions, of_the_weights])
    of_fits = {name: wholes.cautions(fit) for name, fit in opened.items()}
    notes = [*_notes_of(comparison, weights), *estimates.notes]
    if projected:
        notes += [x for x in projected.notes if not any(x.endswith(y) for each in of_fits.values() for y in each)]
    several = {name: wholes.regions_of(fit) for name, fit in opened.items()}
    notes += regional.gathered({name: left_out_of_intervals(x) if len(x) > 1 else [] for name, x in several.items()})
    return Average(
        title=" / ".join(dict.fromkeys(fit.summary["title"] for fit in opened.values())),
        method=weights,
        weights=shares,
        estimates=doubt.marked_table(estimates.table, caution),
        projection=doubt.marked_table(projected.table, caution) if projected else None,
        comparison=comparison,
        notes=notes,
        caution=caution,
        units=estimates.units,
        quantities=projected.quantities if projected else {},
        scenarios=projected.descriptions if projected else {},
        headlines=projected.headlines if projected else {},
    )


def _admit_weights(comparison: Comparison, method: str, allow_doubtful: bool) -> str:
    """Return the caution that these weights put on every output, and warn of it; or refuse them."""
    caution = weight_doubts.caution(method, comparison.doubts[method])
    if not caution:
        return ""
    (other,) = set(METHODS) - {method}
    cure = "" if comparison.doubts[other] else f" Those by {other} pass their checks: use --weights {other}."
    if comparison.table[_COLUMNS[method]].isna().to_numpy().any():
        raise InputError(f"There are no weights by {method}, because {'; and '.join(comparison.doubts[method])}.{cure}")
    already_allowed = 0 if comparison.converged else 1  # reason, since an unconverged fit has been admitted
    if not allow_doubtful and len(comparison.doubts[method]) > already_allowed:
        raise InputError(
            f"These fits cannot be averaged: {caution}. `hivjax compare` says more.{cure} To go on regardless, with a "
            "caution on every output, add --allow-doubtful-weights (in Python, allow_doubtful_weights=True)."
        )
    warnings.warn(f"In the average, {caution}.", ConvergenceWarning, stacklevel=3)
    return caution


def _notes_of(comparison: Comparison, method: str) -> list[str]:
    """A comparison's notes, but for those on the kind of weights that is not used."""
    (other,) = set(METHODS) - {method}
    unused = [weight_doubts.caution(other, comparison.doubts[other])]
    if method == EVIDENCE:
        unused += weight_doubts.close_calls(comparison.table)
        unused += [note for note in comparison.notes if ": LOO " in note]
    return [note for note in comparison.notes if note not in unused]
