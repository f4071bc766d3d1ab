"""Add up the fits of a country's regions, and keep the result in a folder."""

import json
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from hivjax.calibration.nation import page
from hivjax.calibration.nation.table import estimates, last_data_year
from hivjax.calibration.result import ESTIMATES, POSTERIOR, REPORT, SUMMARY, Fit, Result, as_result, cautions
from hivjax.errors import InputError
from hivjax.files import json_text, write_files
from hivjax.inputs.notes import listed
from hivjax.inputs.options import DataOptions
from hivjax.inputs.prevalence import regions
from hivjax.inputs.selection import ONE_REGION
from hivjax.inputs.text import plain
from hivjax.pages.document import Document, Reported
from hivjax.spreadsheet import frame_text
from hivjax.surveillance import Stratum

FORMAT_VERSION = 1  # of estimates.csv, and the summary.json beside it


@dataclass(frozen=True, repr=False)
class Estimates(Reported):
    """Made by `combine`."""

    table: pd.DataFrame
    """What estimates.csv holds: a row for each region, source, measure, sex, age group and year."""
    regions: Mapping[str, Result]
    """The fits that were added up, by name."""
    summary: dict[str, Any]
    """What summary.json holds: the verdict, of the whole and of each region, and the headline figures."""

    @property
    def converged(self) -> bool:
        """Whether every region's fit did."""
        return self.summary["converged"]

    def __repr__(self) -> str:
        return f"<Estimates of '{self.summary['title']}': {self.summary['verdict']}>"

    def brief(self) -> Document:
        return page.brief(self.table, self.summary)

    def page(self) -> Document:
        return page.whole(self.table, self.summary, self.regions)

    def save(self, folder: str | Path) -> None:
        """Write estimates.csv, summary.json and report.html, in place of any that `save` wrote before."""
        if (Path(folder) / POSTERIOR).exists():
            raise InputError(f"{folder} holds a single fit, whose report would be lost. Choose another folder.")
        contents = {ESTIMATES: frame_text(self.table), SUMMARY: json_text(self.summary), REPORT: self.page().html()}
        write_files(Path(folder), contents)


def combine(fits: Sequence[Fit] | Mapping[str, Fit], *, seed: int = 0) -> Estimates:
    """Add up results or folders, perhaps by name, that are fits of one model to different regions.

    Their people are added draw by draw, and prevalence and the other ratios are taken afterwards. The regions count
    as independent. `seed` pairs their draws, and draws what the model takes from its priors after the data end.
    """
    fits = [fits] if isinstance(fits, str | Path | Result) else fits
    results = [as_result(fit) for fit in (fits.values() if isinstance(fits, Mapping) else fits)]
    names = list(fits) if isinstance(fits, Mapping) else [_region(each) or each.study.title for each in results]
    _require_addable(names, results)
    by_name, missing = dict(zip(names, results, strict=True)), _missing(results)
    whole = "Total" if missing else "National"
    table = estimates(by_name, whole, {} if missing else _published(results), seed)

    failed = [name for name, result in by_name.items() if not result.converged]
    is_checked = all(result.summary["cross_check"] for result in results)
    checks = ", and NUTS agrees with it" if is_checked else "; not all were checked"
    failure = f"The fit of {listed(failed, 20)} did not converge: do not use these results."
    warnings = [f"this total is not the nation's, since it lacks {listed(missing, 20)}"] * bool(missing)
    for name, result in by_name.items():
        own = [*result.summary["warnings"], *(cautions(result) if result.summary["map"] else ())]
        warnings += [f"in {name}, {warning}" for warning in own]
    year, titles = last_data_year(results), (x.study.title.removesuffix(f": {_region(x)}") for x in results)
    summary = {
        "format_version": FORMAT_VERSION,
        "title": listed(titles),
        "model": results[0].summary["model"],
        "converged": not failed,
        "cross_checked": is_checked,
        "verdict": failure if failed else f"Every region's fit converged{checks}.",
        "warnings": warnings,
        "seed": seed,
        "whole": whole,
        "last_data_year": year,
        "headline": page.headline(table, year).drop(columns=["age_max", "after_data"]).to_dict("records"),
        "regions": {
            name: {key: result.summary[key] for key in ("converged", "verdict", "imis", "nuts", "cross_check")}
            for name, result in by_name.items()
        },
        "folders": {},
        **{key: shared_notes(result.summary.get(key, ()) for result in results) for key in ("caveats", "data_notes")},
    }
    return Estimates(table, by_name, summary)


def combine_folders(folder: Path, by_region: Mapping[str, str], seed: int) -> Estimates:
    """Of fits in folders within `folder`, to whose reports the whole one links."""
    found = combine({name: folder / own for name, own in by_region.items()}, seed=seed)
    found.summary["folders"] = dict(by_region)
    return found


def combine_again(folder: Path) -> Estimates:
    """From the regions' fits in a folder that `hivjax fit` wrote."""
    try:
        summary = json.loads((folder / SUMMARY).read_text(encoding="utf-8"))
        version, by_region, seed = summary["format_version"], dict(summary["folders"]), int(summary["seed"])
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{folder / SUMMARY}: it is missing or damaged. Run the same `hivjax fit` again.") from error
    if version > FORMAT_VERSION:
        raise InputError(f"{folder}: written by a newer hivjax (format {version}). Upgrade hivjax to open it.")
    if not by_region:
        raise InputError(f"{folder} does not hold its regions' fits. Call hivjax.combine on them again.")
    return combine_folders(folder, by_region, seed)


def _region(result: Result) -> str:
    return result.study.recipe.data_options.get("region", "")


def shared_notes(by_region: Iterable[Iterable[str]]) -> list[str]:
    """Each once, and without those that say only that a region's fit leaves out the others."""
    return list(dict.fromkeys(note for notes in by_region for note in notes if f"because {ONE_REGION}" not in note))


def _require_addable(names: Sequence[str], results: Sequence[Result]) -> None:
    if not results:
        raise InputError("Give one or more fits to combine.")
    places = [(result.study.sources["prevalence"].sha256, plain(_region(result))) for result in results]
    for name, result, (data, region) in zip(names, results, places, strict=True):
        result.draws()  # a fit without any is refused
        overlapping = sum(data == other[0] and (other[1] == region or not region) for other in places)
        if overlapping > 1:
            raise InputError(f"'{name}' covers people whom another of these fits does. Give each region once.")
        if names.count(name) > 1:
            raise InputError(f"Two of these fits are called '{name}'. Give them as a dict, with a name for each.")
        if why := result.study.model.about.lacks("plhiv"):
            raise InputError(f"'{name}' cannot be added to other regions, because {why}, and fit it again.")
    if len(models := {result.summary["model"] for result in results}) > 1:
        raise InputError(f"These are fits of different models ({listed(sorted(models))}). Combine those of one.")
    if len({result.study.model.about.year_end for result in results}) > 1:
        raise InputError("Some of these fits count people at mid-year, and some at its end. Combine those of one kind.")


def _missing(results: Sequence[Result]) -> list[str]:
    """The regions that their data name, and that have no fit."""
    fitted = {plain(_region(result)) for result in results}
    studies = [result.study for result in results if _region(result)]
    named = (regions(study.sources["prevalence"], DataOptions(**study.recipe.data_options)) for study in studies)
    return list(dict.fromkeys(name for each in named for name in each if plain(name) not in fitted))


def _published(results: Sequence[Result]) -> Mapping[Stratum, float]:
    """Each file's figures count once, however many of its regions there are."""
    tables = {frozenset(result.study.model.about.published.items()) for result in results}
    total, seen = Counter[Stratum](), Counter(stratum for table in tables for stratum, _ in table)
    for table in tables:
        total.update(dict(table))  # pyright: ignore[reportArgumentType, reportCallIssue]
    return {stratum: total[stratum] for stratum in sorted(total, key=str) if seen[stratum] == len(tables)}
