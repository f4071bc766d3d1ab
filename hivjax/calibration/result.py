"""A fit's result, in memory and on disk."""

import functools
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from hivjax.calibration import layout
from hivjax.calibration.assembly import assemble, require_same_model
from hivjax.calibration.recipe import Recipe
from hivjax.calibration.report import page
from hivjax.calibration.study import Study
from hivjax.errors import InputError
from hivjax.files import json_text, netcdf, write_files
from hivjax.inputs import text, trust
from hivjax.inputs.notes import listed
from hivjax.likelihood.normal import ANC_BIAS, Normal
from hivjax.models.compartmental import loading as own_model
from hivjax.pages.document import Document, Reported
from imisjax.old_arviz import readable
from imisjax.outputs import plain

FORMAT_VERSION = 2  # the newest of posterior.nc and summary.json
_FAMILIES_SINCE_2 = ("inverse_gamma", "logistic", "log_exponential")
POSTERIOR, SUMMARY, REPORT = "posterior.nc", "summary.json", "report.html"
CHECKPOINT = "checkpoint"  # the folder of a run that has not finished
ESTIMATES = "estimates.csv"  # marks the folder of a sum of regions, whose fits are in folders within it


@dataclass(frozen=True, repr=False)
class Result(Reported):
    """Made by `fit` and `load_result`."""

    data: xr.DataTree
    """The ArviZ groups. Its attributes hold the summary and the input files, so it is complete in itself."""

    @property
    def summary(self) -> dict[str, Any]:
        """What summary.json holds."""
        return json.loads(self.data.attrs["summary"])

    @property
    def converged(self) -> bool:
        """Whether every check passed. If not, `summary["verdict"]` says why."""
        return self.summary["converged"]

    @property
    def study(self) -> Study:
        """What was fitted, made again from the text of the files that the result holds."""
        require_same_model(self._study.recipe)
        return self._study

    @functools.cached_property
    def _study(self) -> Study:
        recipe = _stored_recipe(self)
        for source in recipe.code.values():
            if not own_model.is_class(source):
                trust.require(source, recipe.title)
        return assemble(recipe)

    @property
    def chains(self) -> xr.DataTree:
        """NUTS's chains as the groups `posterior` and `sample_stats`, for ArviZ's diagnostics of Markov chains."""
        if "nuts" not in self.data:
            raise InputError(f"The fit of '{self.summary['title']}' has no chains. Fit it with sampler=\"both\".")
        groups = {"posterior": self.data["nuts"], "sample_stats": self.data["nuts_sample_stats"]}
        chains = {name: x.to_dataset().drop_vars("superchain") for name, x in groups.items()}
        return readable(xr.DataTree.from_dict(chains))

    def draws(self, count: int | None = None) -> dict[str, np.ndarray]:
        """The first `count` draws of each estimated parameter, on the first axis. Their order is random."""
        if "posterior" not in self.data:
            raise InputError(f"The fit of '{self.summary['title']}' has no draws. {self.summary['verdict']}")
        posterior, names = self.data["posterior"], (name.partition("[")[0] for name in self.summary["priors"])
        return {name: posterior[name].to_numpy()[0, :count] for name in names if name in posterior}

    def __repr__(self) -> str:
        return f"<Result of '{self.summary['title']}': {self.summary['verdict']}>"

    def brief(self) -> Document:
        return page.brief(self.summary)

    def page(self) -> Document:
        return page.whole(self.data, self.summary)

    def save(self, folder: str | Path, *, overwrite: bool = False) -> None:
        """Write posterior.nc and summary.json. Neither replaces an earlier file until both are whole."""
        folder = Path(folder)
        if (folder / POSTERIOR).exists() and not overwrite:
            raise InputError(f"{folder} already holds a result. Choose another folder, or pass overwrite=True.")
        write_files(folder, {POSTERIOR: netcdf(self.data), SUMMARY: json_text(self.summary)})


Fit = Result | str | Path  # or the folder that holds one


def format_of(study: Study) -> int:
    """1 if the study uses nothing that the first release lacked, which can then open its result."""
    terms_are_usual = all(
        type(term) is Normal and not (term.place or term.link or term.offset) and term.bias in (None, ANC_BIAS)
        for term in study.likelihood.terms
    )
    priors_are_usual = not any(x.vector or x.named or x.family in _FAMILIES_SINCE_2 for x in study.priors.values())
    return 1 if terms_are_usual and priors_are_usual and not (study.recipe.terms or study.recipe.adults) else 2


def new_result(data: xr.DataTree, summary: dict[str, Any], recipe: Recipe) -> Result:
    """The first release makes its own `Recipe` of `study`, so that has no newer key which is not in use."""
    choices = {
        key: x for key, x in recipe._asdict().items() if key != "sources" and (x or key not in ("terms", "adults"))
    }
    rules = {"reading_rules": choices.pop("reading_rules")}
    data.attrs["summary"] = json.dumps(plain({**summary, **rules, "study": choices}))
    data.attrs["input_files"] = json.dumps({name: source.text for name, source in recipe.sources.items()})
    return Result(readable(data))


def _stored_recipe(result: Result) -> Recipe:
    summary, texts = result.summary, json.loads(result.data.attrs["input_files"])
    sources = {name: text.Source(Path(file["file"]), texts[name]) for name, file in summary["inputs"].items()}
    if "study" in summary:
        return Recipe(sources=sources, **{"reading_rules": summary.get("reading_rules", 1), **summary["study"]})
    # A result without that key had the paper's ART programme, the only one that its release knew.
    programme = {"eligibility": [[1950, 200]], "catch_up_rate": 0.0}
    by_priors = {name: table.get("value") for name, table in text.toml(sources["priors"]).items()}
    fix = {name: value for name, value in summary["fixed"].items() if by_priors.get(name) != value}
    names = (sources["study"].path.stem, summary["title"], summary["model"], summary["variant"])
    return Recipe(*names, sources, {}, fix, programme, {})


def load_result(folder: str | Path) -> Result:
    """The result that `hivjax fit` or `Result.save` left in `folder`."""
    path = Path(folder) if Path(folder).is_file() else Path(folder) / POSTERIOR
    if not path.is_file():
        raise InputError(_why_no_result(path.parent))
    try:
        result = Result(readable(xr.load_datatree(path, engine="h5netcdf")))
        version = result.summary["format_version"]
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise InputError(
            f"{path}: this file is cut short, damaged, or not a result of hivjax. Restore it from a copy, or fit again."
        ) from error
    if version > FORMAT_VERSION:
        raise InputError(f"{path}: written by a newer hivjax (format {version}). Upgrade hivjax to open it.")
    return result


def _why_no_result(folder: Path) -> str:
    fits = sorted(str(each.parent) for each in folder.glob(f"*/{POSTERIOR}"))
    within = f" There is a fit in {listed(fits)}." if fits else ""
    if (folder / ESTIMATES).is_file():
        return f"{folder} holds a sum of regions. Give the folder of one region's fit.{within}"
    if (folder / CHECKPOINT).is_dir() or any(folder.glob(f"*/{CHECKPOINT}")):
        return f"{folder} holds a fit that has not finished. The command that began it will resume it.{within}"
    return f"{folder / POSTERIOR}: no such file. Give the folder that `hivjax fit` wrote.{within}"


def working_groups(result: Result) -> layout.Groups:
    result.draws()  # a fit without any is refused
    return layout.working(result.data, result.summary["fixed"])


def as_result(fit: Fit) -> Result:
    return fit if isinstance(fit, Result) else load_result(fit)


def cautions(result: Result) -> list[str]:
    """What anything worked out from this fit must say about it."""
    summary = result.summary
    if not summary["converged"]:
        return [f"the fit of '{summary['title']}' did not converge, so do not use these results"]
    approximate = [f"the fit of '{summary['title']}' is a Laplace approximation, not the posterior"] * bool(
        summary["map"]
    )
    return approximate + [f"in the fit, {misfit}" for misfit in summary.get("misfits", ())]
