"""Doubt travels: which fits an analysis may use, and the caution that each of its outputs must then carry."""

import textwrap
import warnings
from collections.abc import Iterable
from typing import Any

from matplotlib.axes import Axes

from hivjax import wording
from hivjax.errors import InputError
from hivjax.pages.figures import ORANGE, literal
from hivjax.results.nation.estimates import Estimates
from hivjax.results.result import Result
from hivjax.spreadsheet import csv_text
from imisjax import ConvergenceWarning

CAUTION = "caution"  # the last column of each CSV, and the key in JSON. It is empty when all is well


def caution_of(fit: Result | Estimates) -> str:
    """Why a fit's figures must not be taken for those of its posterior, or "" if they may be."""
    return fit.summary["caution"] if isinstance(fit, Estimates) else wording.doubt(fit.summary)


def admit(result: Result | Estimates, allow_unconverged: bool) -> str:
    """Return the caution for every output of an analysis of this fit, and warn of it.

    Each public function that works from a fit's draws calls this first. Raises `InputError` if the fit did not
    converge, unless the user has allowed that.
    """
    title = result.summary["title"]
    if not result.converged and not allow_unconverged:
        why = "It is a Laplace approximation that was never checked." if result.converged else result.summary["verdict"]
        raise InputError(
            f"The fit of '{title}' did not converge, so anything worked out from it may be wrong. {why} Fit it again. "
            "To go on regardless, with a caution on every output, add --allow-unconverged (in Python, "
            "allow_unconverged=True)."
        )
    if caution := caution_of(result):
        warnings.warn(f"{title}: {caution}.", ConvergenceWarning, stacklevel=3)
    return caution


def joined(cautions: Iterable[str]) -> str:
    """Several cautions as one, without any that is empty or repeated."""
    return "; ".join(dict.fromkeys(filter(None, cautions)))


def marked_csv(header: Iterable[object], rows: Iterable[Iterable[object]], caution: str) -> str:
    """CSV text with the caution as its last column.

    It is in every row, so that it stays with whichever rows are copied.
    """
    return csv_text([*header, CAUTION], ([*row, caution] for row in rows))


def marked_table(table: Any, caution: str) -> Any:
    """A copy of a pandas table, with the caution as its last column."""
    return table.assign(**{CAUTION: caution})


def mark_figure(axes: Axes, caution: str) -> None:
    """Write the caution, if there is one, across the axes, since a figure gets copied out of its report."""
    if caution:
        words = literal(textwrap.fill(caution, 32))
        axes.text(0.5, 0.5, words, transform=axes.transAxes, ha="center", va="center", fontsize=9, color=ORANGE)
