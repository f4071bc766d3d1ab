"""A fit's result, in memory and on disk."""

import functools
import json
import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hivjax import wording
from hivjax.errors import InputError
from hivjax.files import json_text, netcdf, read_netcdf, write_files
from hivjax.folders import CHECKPOINT, ESTIMATES, POSTERIOR, REPORT, SUMMARY, Kind, kind_in, require_room_for
from hivjax.inputs.reading import text
from hivjax.inputs.reading.notes import listed
from hivjax.likelihood.normal import ANC_BIAS, Normal
from hivjax.models import COUNTRY_FILES, MODELS
from hivjax.pages.document import Document, Reported
from hivjax.priors.sites import with_fixed_values
from hivjax.results import by_source, layout, migrations, prior_years, progress, yearly
from hivjax.results.difference.areas import Area, areas_of_one
from hivjax.results.replacing import set_aside_analyses
from hivjax.results.report import page
from hivjax.results.workbook import workbook
from hivjax.results.write_up.methods import Methods
from hivjax.results.write_up.parts import Part
from hivjax.spreadsheet import frame_text
from hivjax.studies.art_years import lacks_its_art
from hivjax.studies.assembly import assemble, require_same_model
from hivjax.studies.recipe import Recipe, is_code
from hivjax.studies.study import Study
from hivjax.studies.trajectories import trajectories
from hivjax.xlsx import WORKBOOK
from imisjax import ConvergenceWarning
from imisjax.toolkit import plain, readable

FORMAT_VERSION = 2  # the newest of posterior.nc and summary.json
_FAMILIES_OF_FORMAT_1 = ("uniform", "normal", "lognormal", "beta", "gamma", "halfnormal", "exponential", "fixed")
_FAMILIES_OF_FORMAT_1 += ("ordered_uniform",)


@dataclass(frozen=True, repr=False)
class Result(Reported):
    """A fit's draws, summary and inputs, as made by `fit` and `load_result`."""

    data: xr.DataTree
    """The ArviZ groups. Its attributes hold the summary and the input files, so it is complete in itself."""

    @property
    def summary(self) -> dict[str, Any]:
        """What summary.json holds."""
        return migrations.current_summary(json.loads(self.data.attrs["summary"]))

    @property
    def _summary_text(self) -> str:
        return json_text(json.loads(self.data.attrs["summary"]))

    @property
    def converged(self) -> bool:
        """Whether every check passed. If not, `summary["verdict"]` says why."""
        return self.summary["converged"]

    @property
    def study(self) -> Study:
        """The study that was fitted, made again from the text of the files that the result holds."""
        require_same_model(self._study.recipe)
        return self._study

    @functools.cached_property
    def _study(self) -> Study:
        return assemble(migrations.recipe_of(self.summary, _stored_sources(self)))

    @property
    def estimates(self) -> pd.DataFrame:
        """What estimates.csv holds: a row for each measure, sex, age group and year, with its 95% interval."""
        summary = self.summary
        return yearly.table(layout.working(self.data, summary["fixed"]), summary, wording.doubt(summary))

    @property
    def chains(self) -> xr.DataTree:
        """NUTS's chains as the groups `posterior` and `sample_stats`, for ArviZ's diagnostics of Markov chains."""
        if "nuts" not in self.data:
            raise InputError(f"The fit of '{self.summary['title']}' has no chains. Fit it with sampler=\"both\".")
        return chains_in(self.data)

    def by_source(self, prior_draws: int = 500) -> xr.DataTree:
        """The data and their predictions with a variable for each source, for `az.plot_ppc`.

        Args:
            prior_draws: How many draws from the priors make the group `prior_predictive`. That runs the model; with
                0 the group is left out.
        """
        groups = working_groups(self)
        if prior_draws:
            groups |= by_source.prior_predictive(self.study, prior_draws, self.summary["settings"]["seed"])
        return by_source.by_source(groups)

    def draws(self, count: int | None = None) -> dict[str, np.ndarray]:
        """The draws of each estimated parameter, on the first axis. Their order is random.

        Args:
            count: How many draws to take, from the first. The default is all.
        """
        if "posterior" not in self.data:
            raise InputError(f"The fit of '{self.summary['title']}' has no draws. {self.summary['verdict']}")
        posterior, names = self.data["posterior"], (name.partition("[")[0] for name in self.summary["priors"])
        return {name: posterior[name].to_numpy()[0, :count] for name in names if name in posterior}

    def trajectories(
        self,
        draws: int = 1000,
        years: Sequence[int] | None = None,
        *,
        names: str | Sequence[str] | None = None,
        by: str | Sequence[str] | None = None,
        where: Mapping[str, Any] | None = None,
    ) -> xr.Dataset:
        """Every compartment, flow, count, named output and usual measure, by `draw`, its own dimensions and `year`.

        People are counted at mid-year, and a declared model's flows over the calendar year. Each variable's attributes
        say which. A bundled model, or a subclass of `Model`, gives what `Study.simulate` does, and takes neither `by`
        nor `where`. If the fit is in doubt, the attribute and the coordinate `caution` say why.

        - Counts are scaled to the study's `[population]`, as its estimates are. `diagnosed` is a number of people.
        - A flow is by the strata that its people leave, and an entry by those that they join. Their totals, and those
          of `OverTheYear`, are NaN in a year within which the model starts.
        - `incidence`, and a `CompartmentalModel`'s counts of events, are rates per year at mid-year.
        - A `Total` lacks the dimensions along which it selects. A `Share` or a `Ratio` has those that its two sides
          share, and is NaN where the denominator is zero.
        - A `CompartmentalModel`'s compartment is by its `axes`, or else by position, along `NAME_axis_0` and so on.
          If a count has its name, it is called `NAME_compartment`.

        The solver's steps are halved until the figures settle. A request for more than 1 GB is refused.

        Args:
            draws: How many of the fit's draws to use, from the first.
            years: The years wanted. By default they run from the model's start to the last of the data.
            names: The series wanted. The default is all those that have the dimensions in `by` and `where`.
            by: The dimensions to keep, or `[]` for none. The rest are summed over, in a ratio's numerator and its
                denominator apart. By default each series keeps all of its own.
            where: For some dimensions, the label or labels to which each series is limited, as in `{"age": "15-49"}`.
                They are summed, unless the dimension is in `by`.
        """
        if not (isinstance(draws, int | np.integer) and draws >= 1):
            raise InputError(f"draws is {draws!r}, but must be a whole number, and at least 1.")
        study, summary = self.study, self.summary
        every = with_fixed_values(study.priors, continued_draws(self))
        names, by = (x if x is None else [x] if isinstance(x, str) else list(dict.fromkeys(x)) for x in (names, by))
        found = trajectories(study, {name: x[:draws] for name, x in every.items()}, years, names, by, where or {})
        return marked(found, summary["title"], wording.doubt(summary))

    def combinations(self) -> pd.DataFrame:
        """The sums and products of parameters that the data fix or leave free, and then each parameter by itself.

        `spread_left` is the width of the 95% interval in the posterior over that in the prior, on the row's `scale`.
        A row without it is a finding that no formula gives, such as a curved ridge, and its `note` says what.
        """
        self.draws(1)  # a fit without any is refused
        return self.methods().combinations()

    def methods(self) -> Methods:
        """A paragraph of methods, written from what was run, and a table of priors and posteriors, for a paper."""
        summary = self.summary
        return Methods(summary["title"], wording.doubt(summary), summary["warnings"], [Part.of("", summary, self.data)])

    def with_data(self, data: xr.DataTree) -> "Result":
        """A result of the same study, which is then not made again, with other draws. This is internal."""
        found = Result(data)
        found.__dict__["_study"] = self._study
        return found

    def __repr__(self) -> str:
        return f"<Result of '{self.summary['title']}': {self.summary['verdict']}>"

    def brief(self) -> Document:
        return page.brief(with_prior_years(self), yearly.headline(self.estimates), self._areas())

    def page(self, chances: pd.DataFrame | None = None) -> Document:
        found = page.whole(self.data, with_prior_years(self), yearly.headline(self.estimates), self._areas())
        with found.at(progress.PLACE):
            progress.section(found, self.estimates, None, chances)
        self.methods().add_to_report(found)
        return found

    def _areas(self) -> list[Area]:
        """The area beside its Spectrum file. No other model's study is made, since that could run a user's code."""
        has_file = self.summary["model"] == COUNTRY_FILES.model and not any(map(is_code, self.summary["inputs"]))
        return areas_of_one(self.study, self.estimates) if has_file else []

    def workbook(self) -> bytes:
        """The contents of estimates.xlsx. This is internal."""
        summary = self.summary
        return workbook(self.estimates, summary, wording.doubt(summary), [summary])

    def save(self, folder: str | Path, *, overwrite: bool = False) -> None:
        """Write posterior.nc, summary.json, estimates.csv and .xlsx. None replaces an earlier one until all are whole.

        Args:
            folder: The folder to write them in.
            overwrite: Whether to replace a result that is there already.
        """
        folder = Path(folder)
        if (folder / POSTERIOR).exists() and not overwrite:
            raise InputError(f"{folder} already holds a result. Choose another folder, or pass overwrite=True.")
        require_room_for(Kind.FIT, folder)
        report = {REPORT: self.page().html()} if (folder / REPORT).exists() else {}  # or it would be another fit's
        if (folder / SUMMARY).exists() and (folder / SUMMARY).read_bytes() != self._summary_text.encode():
            set_aside_analyses(folder)
        write_files(folder, files_of(self) | report)


Fit = Result | str | Path  # a result, or the folder that holds one


def marked(draws: xr.Dataset, title: str, caution: str) -> xr.Dataset:
    """A fit's trajectories, with its title and any caution about it."""
    draws.attrs |= {"title": title, "caution": caution}
    if not caution:
        return draws
    warnings.warn(f"{title}: {caution}.", ConvergenceWarning, stacklevel=3)
    return draws.assign_coords(caution=caution)  # which stays with any variable, selection or table


def with_prior_years(result: Result) -> dict[str, Any]:
    """A result's summary, with the years that rest on the prior even if it was stored without them."""
    summary, key = result.summary, prior_years.KEY
    if not summary["converged"]:
        return summary | {key: None}
    if key in summary or summary["model"] not in MODELS or MODELS[summary["model"]].about.walk is None:
        return {key: None} | summary
    return summary | {key: prior_years.of_one_fit(result.study, layout.groups_of(result.data), converged=True)}


def chains_in(data: xr.DataTree) -> xr.DataTree:
    groups = {"posterior": data["nuts"], "sample_stats": data["nuts_sample_stats"]}
    return readable(xr.DataTree.from_dict({name: x.to_dataset().drop_vars("superchain") for name, x in groups.items()}))


def files_of(result: Result) -> dict[str, str | bytes]:
    """The contents of a result's files, by name.

    The posterior comes first, so that it is put in place last and marks the others as whole.
    """
    tables = {ESTIMATES: frame_text(result.estimates), WORKBOOK: result.workbook()}
    return {POSTERIOR: netcdf(result.data), SUMMARY: result._summary_text, **tables}


def format_of(study: Study) -> int:
    """The number of the format in which this study's result is stored.

    Format 1 is for a study with the usual likelihood and priors. The manual gives each format's names.
    """
    terms_are_usual = all(
        type(term) is Normal and not (term.place or term.link or term.offset) and term.bias in (None, ANC_BIAS)
        for term in study.likelihood.terms
    )
    priors_are_usual = not any(
        x.vector or x.named or x.family not in _FAMILIES_OF_FORMAT_1 for x in study.priors.values()
    )
    return 1 if terms_are_usual and priors_are_usual and not (study.recipe.terms or study.recipe.adults) else 2


def new_result(data: xr.DataTree, summary: dict[str, Any], recipe: Recipe) -> Result:
    """Make a result that holds its recipe and the text of each file, so that its study can be made again."""
    choices = {key: x for key, x in recipe._asdict().items() if key != "sources"}
    rules = {"reading_rules": migrations.number_of(choices.pop("reading_rules"))}
    data.attrs["summary"] = json.dumps(plain({**summary, **rules, "study": choices}))
    data.attrs["input_files"] = json.dumps({name: source.text for name, source in recipe.sources.items()})
    return Result(readable(data))


def _stored_sources(result: Result) -> dict[str, text.Source]:
    texts = json.loads(result.data.attrs["input_files"])
    return {name: text.Source(Path(file["file"]), texts[name]) for name, file in result.summary["inputs"].items()}


def read_result(folder: str | Path) -> Result:
    """Open the result of a single fit, from its folder or its posterior.nc."""
    path = Path(folder) if Path(folder).is_file() else Path(folder) / POSTERIOR
    if not path.is_file() or kind_in(path.parent) is Kind.NATION:
        raise InputError(_why_no_result(path.parent))
    damaged = (
        f"{path}: this file is cut short, damaged, or not a result of hivjax. Restore it from a copy, or fit again."
    )
    try:
        result = Result(readable(read_netcdf(path)))
        summary = json.loads(result.data.attrs["summary"])
        is_newer = summary["format_version"] > FORMAT_VERSION
        stored = {} if is_newer else _stored_sources(result)
        is_whole = all(source.sha256 == summary["inputs"][name]["sha256"] for name, source in stored.items())
    except (OSError, ValueError, KeyError, TypeError, RuntimeError) as error:
        raise InputError(damaged) from error
    if is_newer:
        raise InputError(
            f"{path}: written by a newer hivjax (format {summary['format_version']}). Upgrade hivjax to open it."
        )
    if not is_whole:
        raise InputError(damaged)
    return result


def _why_no_result(folder: Path) -> str:
    fits = sorted(str(each.parent) for each in folder.glob(f"*/{POSTERIOR}"))
    within = f" There is a fit in {listed(fits)}." if fits else ""
    if kind_in(folder) is Kind.NATION and not (folder / CHECKPOINT).is_dir():
        return f"{folder} holds several regions. Give the folder of one region's fit.{within}"
    if (folder / CHECKPOINT).is_dir() or any(folder.glob(f"*/{CHECKPOINT}")):
        return f"{folder} holds a fit that has not finished. The command that began it will resume it.{within}"
    return f"{folder / POSTERIOR}: no such file. Give the folder that `hivjax fit` wrote.{within}"


def continued_draws(result: Result) -> dict[str, np.ndarray]:
    """A fit's draws, with the elements that its vectors take after the data end."""
    summary = result.summary
    return result.study.continued(result.draws(), summary.get("seed_of_future", summary["settings"]["seed"]))


def working_groups(result: Result) -> layout.Groups:
    result.draws()  # a fit without any is refused
    return layout.working(result.data, result.summary["fixed"])


def as_result(fit: Fit) -> Result:
    if not isinstance(fit, Result | str | os.PathLike):
        raise InputError(f"This needs the fit of one region, and was given {fit!r}. Give one of its `regions`.")
    return fit if isinstance(fit, Result) else read_result(fit)


def cautions(result: Result) -> list[str]:
    """The cautions that anything worked out from this fit must give about it."""
    summary = result.summary
    if not summary["converged"]:
        return [f"the fit of '{summary['title']}' did not converge, so do not use these results"]
    found = [f"the fit of '{summary['title']}' is a Laplace approximation, not the posterior"] if summary["map"] else []
    if lacks_its_art(result.study):
        found.append("the fit had no ART file, so its epidemic is one in which nobody is treated, in any year")
    about_inputs = summary.get("study", {}).get("warnings", ())
    return found + [f"in the fit, {warning}" for warning in (*about_inputs, *summary.get("misfits", ()))]
