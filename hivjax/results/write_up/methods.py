"""A fit written up for a paper."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from hivjax import wording
from hivjax.folders import write_analysis
from hivjax.pages.document import Document, Reported
from hivjax.results.write_up import parameters, ridges
from hivjax.results.write_up.paragraph import paragraph
from hivjax.results.write_up.parts import Part
from hivjax.spreadsheet import frame_text

FOLDER, PAGE = "methods", "methods.html"  # the first is within the fit's, by default
PLACE = "methods"  # in a fit's report


@dataclass(frozen=True, repr=False)
class Methods(Reported):
    """A fit's paragraph of methods and its table of priors and posteriors, as made by `result.methods()`."""

    title: str
    caution: str
    """Why the fit's figures must not be taken for those of its posterior, or "" if they may be."""
    warnings: Sequence[str]
    """The fit's warnings, such as a misfit. They are not in the paragraph, and a paper should address them."""
    _parts: Sequence[Part]

    @functools.cached_property
    def paragraph(self) -> str:
        """The model, the data, the likelihood, the samplers, their checks and the versions, as plain text."""
        return paragraph(self._parts, self.parameters)

    @functools.cached_property
    def parameters(self) -> pd.DataFrame:
        """What parameters.csv holds: a row for each parameter, whose `kind` is "estimated", "derived" or "fixed".

        `estimate` is the median and the central 95% interval as rounded text. A fixed value is its own `median`.
        """
        return parameters.table(self._parts, self.caution)

    @property
    def converged(self) -> bool:
        """Whether every check of the fit passed."""
        return all(part.summary["converged"] for part in self._parts)

    def __repr__(self) -> str:
        return f"<Methods of '{self.title}'>"

    def __str__(self) -> str:
        return self.paragraph

    def table(self) -> wording.Table:
        """The parameters as a paper would print them. This is internal."""
        return parameters.in_words(self.parameters, self._parts)

    def add_to(self, page: Document, *, folded: bool) -> None:
        """Add the paragraph and the table to a page. This is internal."""
        page.paragraph(self.paragraph)
        page.table(self.table(), folded="The parameters, as a table to copy" if folded else "")

    def add_to_report(self, page: Document) -> None:
        """Add the sections that a fit's report has of this, at the places that it keeps. This is internal."""
        if all("posterior" in part.groups for part in self._parts):
            with page.at(ridges.PLACE):
                ridges.section(page, self._parts)
        with page.at(PLACE):
            page.heading("Methods, for a paper")
            self.add_to(page, folded=True)

    def brief(self) -> Document:
        return self._opening(Document(), folded=True)

    def page(self) -> Document:
        page = self._opening(Document(self.title, "Methods and parameters, for a paper"), folded=False)
        ridges.section(page, self._parts)
        return page

    def _opening(self, page: Document, *, folded: bool) -> Document:
        page.cautions([self.caution] if self.caution else [], fatal=not self.converged)
        page.cautions(self.warnings, fatal=False)
        self.add_to(page, folded=folded)
        return page

    def combinations(self) -> pd.DataFrame:
        """What combinations.csv holds. This is internal: it is `result.combinations()`."""
        return ridges.table(ridges.find(self._parts), self.caution)

    def save(self, folder: str | Path) -> None:
        """Write methods.html, methods.txt, parameters.csv and combinations.csv, in place of any written before.

        Args:
            folder: The folder to write them in.
        """
        tables = {"parameters.csv": frame_text(self.parameters), "combinations.csv": frame_text(self.combinations())}
        write_analysis(Path(folder), {PAGE: self.page().html(), "methods.txt": self.paragraph + "\n", **tables})
