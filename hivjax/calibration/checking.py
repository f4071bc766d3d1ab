"""Before any fitting: can a study's priors give an epidemic like the data, and does its model run?"""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import jax
import numpy as np
import xarray as xr

from hivjax.calibration.model_faults import model_faults, require_few_estimated, with_enough_steps
from hivjax.calibration.prior_draws import are_extreme, draw_from_priors
from hivjax.calibration.trends import Trends, observed_groups
from hivjax.errors import InputError
from hivjax.files import write_files
from hivjax.inputs.reading.notes import listed
from hivjax.inputs.tidy import ledger
from hivjax.likelihood.whole import Likelihood
from hivjax.pages import diagram
from hivjax.pages.document import Document, Reported, drawing, png
from hivjax.priors.prior import fixed_elements
from hivjax.priors.sites import with_fixed_values
from hivjax.results import by_source, layout
from hivjax.results.report import fit
from hivjax.results.result import format_of
from hivjax.studies.assembly import DEFAULT_STUDY, load_study
from hivjax.studies.study import Study
from hivjax.surveillance import Observation

DRAWS = 1000
REPORT = "check.html"
_FEWEST_ORDINARY = 0.02  # of the draws


@dataclass(frozen=True, repr=False)
class Check(Reported):
    """What `check` found: a study's problems, and what its priors expect beside its data."""

    study: Study
    """What was checked."""
    problems: list[str]
    """What is wrong with the study. It is empty if the study can be fitted."""
    data: xr.DataTree
    """A result's groups, with `prior` in place of `posterior`. It has only the draws that could be solved."""

    def __repr__(self) -> str:
        return f"<Check of '{self.study.title}': {'; '.join(self.problems) or 'it can be fitted'}>"

    def by_source(self, prior_draws: int = 500, seed: int = 0) -> xr.DataTree:
        """The data, and what the priors predict of them, with a variable for each source, for `az.plot_ppc`.

        Args:
            prior_draws: How many draws from the priors make the group `prior_predictive`.
            seed: For those draws.
        """
        return by_source.by_source(prior_groups(self) | by_source.prior_predictive(self.study, prior_draws, seed))

    def brief(self) -> Document:
        return self._with_verdict(Document())

    def page(self) -> Document:
        study = self.study
        page = Document(f"{study.title}: before fitting", f"Model {study.recipe.model}, variant {study.variant}")
        self._with_verdict(page).table(study.contents())
        page.section("Edits of the Spectrum file", study.edits)
        page.table(ledger.table_of(study.accounts))
        page.section("Why rows are left out", ledger.reasons_of(study.accounts))
        if self._figure:
            caption = (
                f"The median and central 95% of {DRAWS:,} epidemics drawn from the priors, and a few of them singly. "
                "They should surround the data, but need not resemble them."
            )
            page.figure(self._figure, "The prior predictive", caption)
        diagram.section(page, study.model.about.diagram)
        page.heading("Priors")
        page.table(study.table_of_priors())
        page.section("How the data were read", study.data_notes)
        page.caveats(study.caveats)
        return page

    def _with_verdict(self, page: Document) -> Document:
        clauses = self.problems or ["its files were read, and its priors reach the data"]
        heading = "The study is not ready to be fitted" if self.problems else "The study can be fitted"
        page.box("bad" if self.problems else "good", heading, [*clauses, *self.study.recipe.warnings])
        return page

    @cached_property
    def _figure(self) -> bytes | None:
        with drawing():
            return png(fit.fit(prior_groups(self))) if self.data["prior"].sizes["draw"] else None


def prior_groups(found: Check) -> layout.Groups:
    return layout.working(found.data, fixed_elements(found.study.priors))


def write_check(found: Check, folder: Path) -> None:
    figure = {"prior-predictive.png": found._figure} if found._figure else {}
    write_files(folder, {REPORT: found.page().html(), **figure})


def check(study: Study | str | Path = DEFAULT_STUDY, *, seed: int = 0) -> Check:
    """Run the model on draws from the priors, and set them beside the data. Your own model is searched for faults.

    Args:
        study: A study, a study file, or a bundled study's name.
        seed: The seed for the draws from the priors.
    """
    study = study if isinstance(study, Study) else load_study(study)
    likelihood, rng, about = study.likelihood, np.random.default_rng(seed), study.model.about
    priors = study.priors
    require_few_estimated(study)
    with jax.enable_x64(True), np.errstate(all="ignore"):
        prior = draw_from_priors(priors, rng, DRAWS)
        free = {str(name): x.to_numpy()[0] for name, x in prior.items()}
        draws = with_fixed_values(priors, free)
        problems = []
        try:
            study = with_enough_steps(study, free)
        except InputError as error:
            problems.append(str(error).removesuffix("."))
        groups, _, expected = Trends(study)(rng, draws)
        problems += [*study.model.input_problems(), *model_faults(study, free), *about.faults]
        fitted = likelihood.fitted(expected, draws)
        replicates, log_densities = likelihood.replicate(rng, fitted, draws)
    solved = np.isfinite(fitted).all(axis=1) & np.isfinite(log_densities).all(axis=1)

    groups |= {"prior": prior, "fitted": xr.Dataset(layout.of_draws("observation", value=fitted))}
    groups = {name: group.isel(draw=solved, missing_dims="ignore") for name, group in groups.items()} | observed_groups(
        study
    )

    beyond = _out_of_reach(likelihood, fitted[solved], replicates[solved])
    extreme = are_extreme(free)
    ordinary = ~np.any(list(extreme.values()), axis=0)
    if ordinary.mean() < _FEWEST_ORDINARY:
        wide = listed(name for name, x in extreme.items() if x.mean() > _FEWEST_ORDINARY)
        problems.append(f"the priors of {wide} are so wide that nearly every draw is zero or infinite. Narrow them")
    elif solved[ordinary].mean() < 0.5:
        cure = "Look for 0/0, a compartment that goes below zero or a rate without a limit; or narrow the priors"
        cure = cure if about.untested else "Narrow the priors"
        problems.append(f"the model could not be solved for {1 - solved[ordinary].mean():.0%} of the prior. {cure}")
    elif beyond:
        dates = sorted({int(row.stratum.date) for row in beyond})
        problems.append(
            f"none of {DRAWS:,} draws from the prior comes near {len(beyond)} of the observations, in "
            f"{', '.join(map(str, dates))}. Check those rows, and the priors of the epidemic's start and growth"
        )
    return Check(study, problems, layout.in_format(format_of(study), groups))


def _out_of_reach(likelihood: Likelihood, fitted: np.ndarray, replicates: np.ndarray) -> list[Observation]:
    """The observations that no draw comes within three errors of.

    Those that state no error must lie beyond their replicates too. A single site may lie far from the mean of all
    sites, so it is not held to this.
    """
    observed = likelihood.by_row(lambda term: term.observed)
    lower, upper = likelihood.by_row(lambda term: term.interval(3))
    reached = np.concatenate([fitted, np.where(np.isnan(lower), replicates, fitted)])
    too_low = np.fmax(upper, observed) < reached.min(axis=0, initial=np.inf)
    too_high = np.fmin(lower, observed) > reached.max(axis=0, initial=0)
    return [row for row, is_far in zip(likelihood.rows, too_low | too_high, strict=True) if is_far and not row.site]
