"""Add up the fits of a country's regions, and keep the result in a folder."""

import json
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from hivjax.errors import InputError
from hivjax.files import json_text
from hivjax.folders import ESTIMATES, REPORT, SUMMARY, Kind, write_result
from hivjax.inputs.formats.province import area_in
from hivjax.inputs.options import DataOptions
from hivjax.inputs.prevalence import regions
from hivjax.inputs.reading.notes import listed
from hivjax.inputs.reading.text import plain
from hivjax.pages.document import Document, Reported
from hivjax.results.nation import page
from hivjax.results.nation.accounts import accounts, shared_notes
from hivjax.results.nation.table import caution, estimates, last_data_year
from hivjax.results.result import Fit, Result, as_result
from hivjax.spreadsheet import frame_text
from hivjax.studies.outputs import has_usual_ages
from hivjax.surveillance import Stratum
from hivjax.wording import sentence

FORMAT_VERSION = 1  # of estimates.csv, and the summary.json beside it


@dataclass(frozen=True, repr=False)
class Estimates(Reported):
    """The yearly estimates of several regions and of their sum, as made by `combine`."""

    table: pd.DataFrame
    """What estimates.csv holds: a row for each region, source, measure, sex, age group and year."""
    regions: Mapping[str, Result]
    """The fits that were added up, by name."""
    summary: dict[str, Any]
    """What summary.json holds: the verdict, of the whole and of each region, and the headline figures."""

    @property
    def converged(self) -> bool:
        """Whether every region's fit converged."""
        return self.summary["converged"]

    def __repr__(self) -> str:
        return f"<Estimates of '{self.summary['title']}': {self.summary['verdict']}>"

    def brief(self) -> Document:
        return page.brief(self.table, self.summary)

    def page(self) -> Document:
        return page.whole(self.table, self.summary, self.regions)

    def save(self, folder: str | Path) -> None:
        """Write estimates.csv, summary.json and report.html, in place of any that `save` wrote before.

        Args:
            folder: The folder to write them in.
        """
        contents = {ESTIMATES: frame_text(self.table), SUMMARY: json_text(self.summary), REPORT: self.page().html()}
        write_result(Kind.NATION, Path(folder), contents)


def combine(fits: Sequence[Fit] | Mapping[str, Fit], *, seed: int = 0) -> Estimates:
    """Add up fits of one model to different regions.

    Their people are added draw by draw, and prevalence and the other ratios are taken afterwards. The regions count
    as independent.

    Args:
        fits: Results or their folders, as a list or as a dict by the region's name.
        seed: The seed that pairs their draws, and draws what the model takes from its priors after the data end.
    """
    fits = [fits] if isinstance(fits, str | Path | Result) else fits
    results = [as_result(fit) for fit in (fits.values() if isinstance(fits, Mapping) else fits)]
    names = list(fits) if isinstance(fits, Mapping) else [_name(each) for each in results]
    _require_addable(names, results)
    if not isinstance(fits, Mapping):
        _require_no_whole_beside_its_parts(names, results)
    by_name, missing = dict(zip(names, results, strict=True)), _missing(results)
    whole = _name_of_sum(by_name, missing)
    table = estimates(by_name, whole, {} if missing else _published(results), seed)

    is_checked = all(result.summary["cross_check"] for result in results)
    checks = ", and NUTS agrees with it" if is_checked else "; not all were checked"
    doubt = caution(by_name)
    warnings = [f"this total is not the nation's, since it lacks {listed(missing, 20)}"] if missing else []
    warnings += [f"in {name}, {x}" for name, result in by_name.items() for x in result.summary["warnings"]]
    year, titles = last_data_year(results), (x.study.title.removesuffix(f": {_region(x)}") for x in results)
    summary = {
        "format_version": FORMAT_VERSION,
        "title": listed(titles),
        "model": results[0].summary["model"],
        "converged": all(result.converged for result in results),
        "approximate": any(result.summary["map"] for result in results),
        "cross_checked": is_checked,
        "verdict": sentence(doubt) if doubt else f"Every region's fit converged{checks}.",
        "caution": doubt,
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
        "accounts": accounts([result.study for result in results]),
        **{key: shared_notes(result.summary.get(key, ()) for result in results) for key in ("caveats", "data_notes")},
    }
    return Estimates(table, by_name, summary)


def combine_folders(folder: Path, by_region: Mapping[str, str], seed: int) -> Estimates:
    """Add up the fits in folders within `folder`. The report of the sum links to their reports."""
    found = combine({name: folder / own for name, own in by_region.items()}, seed=seed)
    found.summary["folders"] = dict(by_region)
    return found


def combine_again(folder: Path) -> Estimates:
    """Add up the regions' fits again, in a folder that `hivjax fit` wrote."""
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


def _name(result: Result) -> str:
    return _region(result) or area_in(result.study.data_notes).part or result.study.title


def _name_of_sum(results: Mapping[str, Result], missing: Sequence[str]) -> str:
    """The name of the regions' sum.

    It is the nation's only if no region is missing, and no file is of a province or of another country.
    """
    areas = {area_in(result.study.data_notes) for result in results.values()}
    parts, countries = {area.part for area in areas}, {area.country for area in areas} - {""}
    name = "Total" if missing or len(parts) > 1 or len(countries) > 1 else parts.pop() or "National"
    return f"{name}, all regions" if name in results and len(results) > 1 else name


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
        if not has_usual_ages(result.study.model.about):
            raise InputError(
                f"'{name}' cannot be added to other regions, because its model does not give both sexes aged 15-49, "
                "which the report of a sum shows. Use each region's own estimates."
            )
    if len(models := {result.summary["model"] for result in results}) > 1:
        raise InputError(f"These are fits of different models ({listed(sorted(models))}). Combine those of one.")
    if len({result.study.model.about.year_end for result in results}) > 1:
        raise InputError("Some of these fits count people at mid-year, and some at its end. Combine those of one kind.")


def _require_no_whole_beside_its_parts(names: Sequence[str], results: Sequence[Result]) -> None:
    are_parts = [bool(_region(result) or area_in(result.study.data_notes).part) for result in results]
    if any(are_parts) and not all(are_parts):
        raise InputError(
            f"'{names[are_parts.index(False)]}' names no region, so it may include the people of the other fits. Leave "
            "it out; or, if it is of other people, give the fits as a dict, with a name for each."
        )


def _missing(results: Sequence[Result]) -> list[str]:
    """The regions that their data name, and that have no fit."""
    fitted = {plain(_region(result)) for result in results}
    studies = [result.study for result in results if _region(result)]
    named = (regions(study.sources["prevalence"], DataOptions(**study.recipe.data_options)) for study in studies)
    return list(dict.fromkeys(name for each in named for name in each if plain(name) not in fitted))


def _published(results: Sequence[Result]) -> Mapping[Stratum, float]:
    """The sum of the estimates published in the regions' files.

    Each file's figures count once, however many of its regions there are.
    """
    tables = {frozenset(result.study.model.about.published.items()) for result in results}
    total, seen = Counter[Stratum](), Counter(stratum for table in tables for stratum, _ in table)
    for table in tables:
        total.update(dict(table))  # pyright: ignore[reportArgumentType, reportCallIssue]
    return {stratum: total[stratum] for stratum in sorted(total, key=str) if seen[stratum] == len(tables)}
