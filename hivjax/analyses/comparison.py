"""Set fits to the same data side by side: their evidence, and how well each predicts a point left out."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import arviz_stats
import jax
import numpy as np
import pandas as pd
import xarray as xr

from hivjax import wording
from hivjax.analyses import doubt
from hivjax.errors import InputError
from hivjax.folders import write_analysis
from hivjax.likelihood.links import estimate, usual_link
from hivjax.pages.document import Document, Reported
from hivjax.priors.sites import with_fixed_values
from hivjax.results.result import Fit, Result, as_result, cautions, working_groups
from hivjax.spreadsheet import frame_text
from hivjax.surveillance import Observation
from imisjax.toolkit import HIGHEST_PARETO_K

REPORT = "compare.html"
HOW_TO_READ = (
    "Higher is better, and each difference is from the best fit. The evidence judges priors and model together; "
    "its error is Monte Carlo error. LOO's elpd judges how well each point is predicted from the rest; its error is "
    "that of having so few points. A difference of under two errors says little."
)


@dataclass(frozen=True)
class Comparison(Reported):
    table: pd.DataFrame
    """A row for each fit, highest evidence first. Each difference is from the best fit by that measure."""
    notes: list[str]
    caveats: tuple[str, ...]
    """What the models assume."""

    @property
    def converged(self) -> bool:
        return all(self.table["converged"])

    def brief(self) -> Document:
        return self._written(Document(), folded=True)

    def page(self) -> Document:
        return self._written(Document("Fits side by side"), folded=False)

    def _written(self, page: Document, folded: bool) -> Document:
        page.cautions(self.notes, fatal=not self.converged)
        page.table(ranking(self))
        page.paragraph(HOW_TO_READ)
        page.caveats(self.caveats, folded=folded)
        return page


def ranking(comparison: Comparison) -> wording.Table:
    rows = [["Fit", "Log evidence", "Difference", "LOO elpd", "Difference", "Largest LOO k̂"]]
    for name, row in comparison.table.to_dict("index").items():
        keys = ("log_evidence", "log_bayes_factor", "elpd_loo", "elpd_difference")
        figures = (f"{row[key]:.2f} ± {row[f'{key}_se']:.2f}" if row[key] else "" for key in keys)
        rows.append(
            [f"{name}{'' if row['converged'] else ' (NOT CONVERGED)'}", *figures, f"{row['largest_loo_pareto_k']:.2f}"]
        )
    return rows


def write_comparison(comparison: Comparison, folder: Path) -> None:
    table = frame_text(comparison.table.reset_index())
    write_analysis(folder, {REPORT: comparison.page().html(), "compare.csv": table})


def compare(fits: Sequence[Fit] | Mapping[str, Fit]) -> Comparison:
    """Rank fits to the same data by their evidence and by leave-one-out cross-validation (LOO).

    Raises `InputError` if they cannot be ranked.

    Args:
        fits: Two or more results or their folders, as a list or as a dict by name.
    """
    fits = [fits] if isinstance(fits, str | Path | Result) else fits
    if not isinstance(fits, Mapping):
        fits = {f"fit {i}" if isinstance(fit, Result) else str(fit): fit for i, fit in enumerate(fits, start=1)}
    if len(fits) < 2:
        raise InputError("Give two or more different fits to compare.")
    results = {name: as_result(fit) for name, fit in fits.items()}
    notes = _comparable(results)
    orders = {name: _order(result) for name, result in results.items()}
    scales = {name: result.study.likelihood.by_row(lambda term: term.scales) for name, result in results.items()}
    if differ := _scales_differ({name: x[orders[name]] for name, x in scales.items()}):
        notes.append(
            "these fits have their densities on different scales, so each link's Jacobian is added, and the figures "
            "here are for the data as they were read. They differ from the evidence in each fit's own report"
        )

    rows, pointwise = {}, {}
    for name, result in results.items():
        loo, imis, observations = leave_one_out(result), result.summary["imis"], result.study.observations
        jacobian = differ * result.study.likelihood.by_row(lambda term: term.log_jacobian)
        pointwise[name], pareto_k = (loo.elpd_i.to_numpy() + jacobian)[orders[name]], loo.pareto_k.to_numpy()
        if constant := sum(term.log_constant for term in result.study.likelihood.terms):
            notes.append(
                f"{name}: hivjax 0.1.0 left a constant out of its likelihood, as EPP does. That is put back here, so "
                f"its log evidence is {constant:.2f} lower than in its own report"
            )
        doubtful = np.flatnonzero(~(pareto_k <= HIGHEST_PARETO_K))
        rows[name] = {
            "converged": result.converged,
            "log_evidence": imis["log_evidence"] + jacobian.sum() - constant,
            "log_evidence_se": imis["log_evidence_se"],
            "evidence_pareto_k": imis["pareto_k"],
            "elpd_loo": float(pointwise[name].sum()),
            "elpd_loo_se": _error_of_sum(pointwise[name]),
            "largest_loo_pareto_k": float(pareto_k.max()),
            "doubtful_points": len(doubtful),
        }
        notes += [f"{name}: {caution}" for caution in cautions(result)]
        if len(doubtful):
            named = [
                f"{o.source} {o.stratum.population or o.stratum.sex} {o.stratum.date:g}"
                for o in (observations[i] for i in doubtful[:5])
            ]
            notes.append(
                f"{name}: LOO is unreliable, and probably too high, at {len(doubtful)} of {len(observations)} points, "
                f"where Pareto k̂ is above {HIGHEST_PARETO_K} ({', '.join(named)}{', ...' if len(doubtful) > 5 else ''})"
            )

    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("fit").sort_values("log_evidence", ascending=False)
    best, errors = table["elpd_loo"].idxmax(), table["log_evidence_se"].to_numpy(float)
    table["log_bayes_factor"] = table["log_evidence"] - table["log_evidence"].max()
    table["log_bayes_factor_se"] = np.append(0.0, np.hypot(errors[1:], errors[0]))
    table["elpd_difference"] = table["elpd_loo"] - table["elpd_loo"].max()
    table["elpd_difference_se"] = [_error_of_sum(pointwise[name] - pointwise[best]) for name in table.index]
    # Each difference is from the best fit, so a doubt about one fit is a doubt about every row.
    doubts = (f"{name}: {x}" for name, result in results.items() if (x := wording.doubt(result.summary)))
    table = doubt.marked_table(table, doubt.joined(doubts))
    caveats = dict.fromkeys(clause for result in results.values() for clause in result.study.caveats)
    return Comparison(table, notes, tuple(caveats))


def leave_one_out(result: Result) -> Any:
    """ArviZ's pointwise LOO, on each term's own scale, with its bias and any site effects integrated out."""
    study, groups = result.study, working_groups(result)
    with jax.enable_x64(True):
        terms = study.likelihood.pointwise(
            groups["fitted"]["value"].to_numpy()[0], with_fixed_values(study.priors, result.draws())
        )
    terms += np.linspace(0, 1e-9, len(terms))[:, None]  # ArviZ refuses ties, as for a count that is certainly zero
    groups = {"posterior": groups["posterior"], "log_likelihood": groups["fitted"].copy(data={"value": terms[None]})}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of k̂, which `compare` reports point by point
        return arviz_stats.loo(xr.DataTree.from_dict(groups), pointwise=True, reff=1.0)


def _error_of_sum(terms: np.ndarray) -> float:
    return float(np.sqrt(len(terms) * terms.var()))


def _comparable(results: Mapping[str, Result]) -> list[str]:
    """Refuse fits that cannot be ranked; and note what to bear in mind of those that can."""
    (first_name, first), notes = next(iter(results.items())), []
    for name, result in results.items():
        if "posterior" not in result.data or not result.summary["imis"]:
            raise InputError(
                f"{name} has no posterior sample to compare. {result.summary['verdict']} Fit it with IMIS."
            )
        ours, theirs = ({_rounded(each) for each in fit.study.observations} for fit in (result, first))
        if ours != theirs:
            date = min(observation[1].date for observation in ours ^ theirs)
            raise InputError(
                f"{first_name} and {name} were fitted to different data ({len(theirs)} and {len(ours)} observations, "
                f"which first differ at {date:g}), so they cannot be ranked. Fit both to the same data."
            )
        if result.study.likelihood.is_normalised != first.study.likelihood.is_normalised:
            raise InputError(
                f"{first_name} ({first.study.variant}) and {name} ({result.study.variant}) give different weights to "
                "the antenatal (ANC) misfit, and `published` is not a normalised likelihood, so they cannot be ranked. "
                "Fit both with the same --variant."
            )
        if len({fit.summary["inputs"].get("art", {}).get("sha256") for fit in (result, first)}) > 1:
            notes.append(f"{name} and {first_name} had different ART histories, which count here as part of the model")
    if not first.study.likelihood.is_normalised:
        notes.append(
            "this variant counts antenatal misfit twice, so it is not a normalised likelihood: its evidence and LOO "
            "are scores for ranking these fits, not predictive densities, and their differences are overstated"
        )
    return notes


def _scales_differ(scales: Mapping[str, np.ndarray]) -> bool:
    """Whether the fits have any observation's density on different scales.

    A probability beside a density is refused, since no Jacobian relates them.
    """
    (first_name, first), *others = scales.items()
    for name, each in others:
        if clash := int(((each == "count") != (first == "count")).sum()):
            raise InputError(
                f"For {clash} observations, one of {first_name} and {name} has a discrete family (such as binomial or "
                "poisson) and the other a continuous one (such as normal). A probability and a density cannot be "
                "ranked. Give those rows the same kind of family in both."
            )
    return any((each != first).any() for _, each in others)


def _order(result: Result) -> np.ndarray:
    """The indices that put a fit's observations in a standard order.

    Two files of the same data may differ in their order.
    """
    return np.argsort([repr(_rounded(row)) for row in result.study.observations])


def _rounded(row: Observation) -> tuple:
    """An observation as a tuple to compare, with its figures rounded.

    The same data saved in another way may differ in the last digit.
    """
    value, se = estimate(dataclasses.replace(row, design_effect=1.0), usual_link(row))  # that is the likelihood's
    stratum = row.stratum._replace(measure="")  # two models may each have their own formula for one source
    return row.source, stratum, row.site, round(float(value), 9), round(float(se), 9) if np.isfinite(se) else row.n
