"""Before any fitting: can a study's priors give an epidemic like the data, and does its model run?"""

from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path

import jax
import numpy as np
import xarray as xr

from hivjax.calibration.model_faults import model_faults
from hivjax.calibration.report import fit
from hivjax.calibration.study import DEFAULT_STUDY, Study, load_study
from hivjax.calibration.trends import PER_DRAW, Trends, observed_groups
from hivjax.files import write_files
from hivjax.likelihood.normal import Data
from hivjax.models.compartmental import CompartmentalModel
from hivjax.pages.document import Document, Reported, drawing, png
from hivjax.priors.prior import ANC_BIAS, sample_with_bias
from hivjax.surveillance import linked, unlinked
from imisjax.evaluate import Evaluator
from imisjax.target import Target

DRAWS = 1000
REPORT = "check.html"


@dataclass(frozen=True, repr=False)
class Check(Reported):
    """Made by `check`."""

    study: Study
    """What was checked."""
    problems: list[str]
    """Empty if the study can be fitted."""
    data: xr.DataTree
    """A result's groups, with `prior` in place of `posterior`. It has only the draws that could be solved."""
    anc_bias: float  # where it is fixed

    def __repr__(self) -> str:
        return f"<Check of '{self.study.title}': {'; '.join(self.problems) or 'it can be fitted'}>"

    def brief(self) -> Document:
        return self._with_verdict(Document())

    def page(self) -> Document:
        study = self.study
        page = Document(f"{study.title}: before fitting", f"Model {study.recipe.model}, variant {study.variant}")
        self._with_verdict(page).table(study.contents())
        if self._figure:
            caption = (
                f"The median and central 95% of {DRAWS:,} epidemics drawn from the priors, and a few of them singly. "
                "They should surround the data, but need not resemble them."
            )
            page.figure(self._figure, "The prior predictive", caption)
        page.heading("Priors")
        page.table(study.table_of_priors())
        page.section("How the data were read", study.data_notes)
        page.caveats(study.model.caveats)
        return page

    def _with_verdict(self, page: Document) -> Document:
        clauses = [
            *(self.problems or ["its files were read, and its priors reach the data"]),
            *self.study.recipe.warnings,
        ]
        heading = "The study is not ready to be fitted" if self.problems else "The study can be fitted"
        page.box("bad" if self.problems else "good", heading, clauses)
        return page

    @cached_property
    def _figure(self) -> bytes | None:
        with drawing():
            return png(fit.fit(self.data, self.anc_bias)) if self.data["prior"].sizes["draw"] else None


def write_check(found: Check, folder: Path) -> None:
    figure = {"prior-predictive.png": found._figure} if found._figure else {}
    write_files(folder, {REPORT: found.page().html(), **figure})


def check(study: Study | str | Path = DEFAULT_STUDY, *, seed: int = 0) -> Check:
    """Run the model on draws from the priors, and set them beside the data. Your own model's gradient is tried too."""
    study = study if isinstance(study, Study) else load_study(study)
    is_own = isinstance(study.model, CompartmentalModel)
    data, prior = Data.of(study.observations), study.priors.get(ANC_BIAS)
    fixed_bias = prior.settings.get("value", 0.0) if prior else 0.0
    with jax.enable_x64(True):
        target = Target(partial(sample_with_bias, study.priors))
        values = Evaluator(target).prior_values(np.random.default_rng(seed), DRAWS)
        free = {name: x for name, x in values.items() if name != ANC_BIAS}
        groups, found = Trends(study)(free)
        problems = model_faults(study, free, found["log_likelihood"]) if is_own else []
    problems += getattr(study.model, "faults", ())
    bias = values.get(ANC_BIAS, np.full(DRAWS, fixed_bias))
    with np.errstate(all="ignore"):
        expected = linked(found["points"], data.is_count) + bias[:, None] * data.is_anc
    solved = np.isfinite(expected).all(axis=1)

    groups["prior"] = xr.Dataset({name: (PER_DRAW, x[None]) for name, x in values.items()})
    groups["fitted"] = xr.Dataset({"prevalence": ((*PER_DRAW, "observation"), unlinked(expected, data.is_count)[None])})
    groups = {name: group.isel(draw=solved) for name, group in groups.items()} | observed_groups(study)

    # A single site may lie far from the mean of all sites, so it is not held to this.
    reach = 3 * data.logit_se + np.array([np.inf if each.site else 0.0 for each in study.observations])
    low, high = expected[solved].min(axis=0, initial=np.inf), expected[solved].max(axis=0, initial=-np.inf)
    beyond = np.flatnonzero((data.logit_prevalence + reach < low) | (data.logit_prevalence - reach > high)).tolist()
    if solved.mean() < 0.5:
        cure = "Look for 0/0, a compartment that goes below zero or too few steps_per_year; or narrow the priors"
        cure = cure if is_own else "Narrow the priors"
        problems.append(f"the model could not be solved for {1 - solved.mean():.0%} of the prior. {cure}")
    elif beyond:
        dates = sorted({int(study.observations[index].stratum.date) for index in beyond})
        problems.append(
            f"none of {DRAWS:,} draws from the prior comes near {len(beyond)} of the observations, in "
            f"{', '.join(map(str, dates))}. Check those rows, and the priors of the epidemic's start and growth"
        )
    return Check(study, problems, xr.DataTree.from_dict(groups), fixed_bias)
