"""The fit of several regions and their sum, in memory and in a folder."""

import dataclasses
import functools
import json
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hivjax import wording
from hivjax.errors import InputError, known
from hivjax.files import json_text, netcdf, read_netcdf, safe_name, unused_name, write_files
from hivjax.folders import (
    CHECKPOINT,
    ESTIMATES,
    JOINT_INPUTS,
    OF_REGIONS,
    POSTERIOR,
    REPORT,
    SUMMARY,
    Kind,
    require_room_for,
    write_result,
)
from hivjax.inputs.reading.notes import listed
from hivjax.pages.document import Document, Reported
from hivjax.results import prior_years, progress
from hivjax.results.difference import finding
from hivjax.results.nation import draws, page
from hivjax.results.nation.accounts import accounts, shared_notes
from hivjax.results.nation.regions import (
    left_out_of_intervals,
    missing_regions,
    name_of,
    name_of_sum,
    overlaps,
    require_apart,
    require_no_whole_beside_its_parts,
    require_nothing_shared_apart,
    why_no_sum,
)
from hivjax.results.nation.table import caution, estimates, last_data_year, without_a_sum
from hivjax.results.nation.trajectories import summed
from hivjax.results.replacing import ANALYSES, set_aside_analyses
from hivjax.results.result import Fit, Result, as_result, chains_in, marked, read_result, with_prior_years
from hivjax.results.workbook import workbook
from hivjax.results.write_up.methods import Methods
from hivjax.results.write_up.parts import Part
from hivjax.spreadsheet import frame_text
from hivjax.surveillance import Stratum
from hivjax.wording import sentence
from hivjax.xlsx import WORKBOOK
from imisjax.toolkit import plain as plain_data

FORMAT_VERSION = 2  # the newest of summary.json. In format 1 there is no posterior.nc beside it


@dataclass(frozen=True, repr=False)
class Estimates(Reported):
    """The fit of several regions, with their sum, as made by `fit_country`, `combine` and `load_result`."""

    regions: Mapping[str, Result]
    """Each region's fit, by name. In a joint fit, their draws are in the same order."""
    summary: dict[str, Any]
    """What summary.json holds: the verdict, of the whole and of each region, and the headline figures."""
    _tabulate: Callable[[], pd.DataFrame]

    @property
    def converged(self) -> bool:
        """Whether every check passed. If not, `summary["verdict"]` says why."""
        return self.summary["converged"]

    @functools.cached_property
    def table(self) -> pd.DataFrame:
        """What estimates.csv holds: a row for each region, source, measure, sex, age group and year."""
        return self._tabulate()

    @property
    def estimates(self) -> pd.DataFrame:
        """The same as `table`, under the name that it has in a `Result`."""
        return self.table

    @functools.cached_property
    def paired(self) -> dict[str, Result]:
        """The regions' fits, such that their nth draws together are one draw of the whole."""
        for result in self.regions.values():
            result.draws()  # a fit without any is refused
        return draws.paired(self.regions, self.summary["seed"])

    @functools.cached_property
    def data(self) -> xr.DataTree:
        """The ArviZ groups of the whole. A parameter that is not shared has the dimension `region`."""
        return draws.together(self.paired if _have_draws(self.regions) else self.regions)

    @property
    def chains(self) -> xr.DataTree:
        """A joint fit's chains as the groups `posterior` and `sample_stats`, for ArviZ's diagnostics."""
        if "nuts" not in self.data:
            raise InputError(f"'{self.summary['title']}' has no joint chains. A joint fit with sampler=\"both\" has.")
        return chains_in(self.data)

    def draws(self, count: int | None = None) -> dict[str, np.ndarray]:
        """The draws of each estimated parameter, on the first axis. The regions are on the second, unless it is shared.

        Args:
            count: How many draws to take, from the first. The default is all.
        """
        names = dict.fromkeys(name for result in self.regions.values() for name in result.draws(1))
        return {name: self.data["posterior"][name].to_numpy()[0, :count] for name in names}

    def trajectories(
        self,
        draws: int = 1000,
        years: Sequence[int] | None = None,
        *,
        names: str | Sequence[str] | None = None,
        region: str | None = None,
    ) -> xr.Dataset:
        """The draws behind `table`: each measure and indicator of the whole, by `draw`, `sex`, `ages` and `year`.

        If the fit is in doubt, the attribute and the coordinate `caution` say why.

        Args:
            draws: How many of the fit's draws to use, from the first.
            years: The years wanted. The default is those of `table`. EPP-ASM can go on to 2100, with its last inputs.
            names: The measures and indicators wanted. The default is all.
            region: One region, in place of the whole. Its nth draw is a part of the whole's nth.
        """
        found = summed(self.parts_of(region), draws, years, [names] if isinstance(names, str) else names)
        return marked(found, self.summary["title"], self.summary["caution"])

    def combinations(self) -> pd.DataFrame:
        """The sums and products of parameters that the data fix or leave free, and then each parameter by itself.

        `spread_left` is the width of the 95% interval in the posterior over that in the prior, on the row's `scale`.
        A row without it is a finding that no formula gives, such as a curved ridge, and its `note` says what.
        Regions that were fitted together are searched together, and their own parameters read as in `rate (Urban)`.
        """
        self.draws(1)  # a fit without any is refused
        return self.methods().combinations()

    def methods(self) -> Methods:
        """A paragraph of methods, written from what was run, and a table of priors and posteriors, for a paper."""
        parts = [Part.of(name, result.summary, result.data) for name, result in self.regions.items()]
        return Methods(self.summary["title"], self.summary["caution"], self.summary["warnings"], parts)

    def parts_of(self, region: str | None) -> dict[str, Result]:
        """The paired fits that make up the whole, or that one region. This is internal."""
        if self.summary["no_sum"]:
            raise InputError(f"There is no total, because {self.summary['no_sum']}.")
        if region is None or region == self.summary["whole"]:
            return self.paired
        return {region: self.paired[known(region, self.regions, "region")]}

    def __repr__(self) -> str:
        return f"<Estimates of '{self.summary['title']}': {self.summary['verdict']}>"

    def brief(self) -> Document:
        return page.brief(self.table, self.summary, self.regions)

    def page(self, chances: pd.DataFrame | None = None) -> Document:
        found = page.whole(self.table, self.summary, self.regions)
        if not self.summary["no_sum"]:
            with found.at(progress.PLACE):
                progress.section(found, self.table, self.summary["whole"], chances)
        self.methods().add_to_report(found)
        return found

    def workbook(self) -> bytes:
        """The contents of estimates.xlsx. This is internal."""
        return workbook(self.table, self.summary, self.summary["caution"], [x.summary for x in self.regions.values()])

    def save(self, folder: str | Path) -> None:
        """Write estimates.csv and .xlsx, summary.json, posterior.nc and report.html, in place of any written before.

        Each region's fit goes in a folder within, so that the whole can be opened again.

        Args:
            folder: The folder to write them in.
        """
        folder, names = Path(folder), folder_names(self.regions)
        require_room_for(Kind.NATION, folder)
        for name, result in self.regions.items():
            place = folder / names[name]
            if not ((place / POSTERIOR).exists() and read_result(place).summary == result.summary):
                result.save(place, overwrite=names[name] in _stored_summary(folder, {}).get("folders", {}).values())
                write_files(place, {REPORT: result.page().html()})
        dataclasses.replace(self, summary=self.summary | {"folders": names}, _tabulate=lambda: self.table).save_sum(
            folder
        )

    def save_sum(self, folder: Path) -> None:
        """Write the files of the whole, in a folder that has the regions' fits already. This is internal."""
        summary, data = json_text(self.summary | {"format_version": FORMAT_VERSION}), self.data.copy()
        data["estimates"] = xr.Dataset({name: ("estimate", _storable(x)) for name, x in self.table.items()})
        data.attrs[OF_REGIONS] = summary
        if (folder / SUMMARY).exists() and (folder / SUMMARY).read_text(encoding="utf-8", errors="replace") != summary:
            set_aside_analyses(folder)
        contents = {SUMMARY: summary, ESTIMATES: frame_text(self.table), REPORT: self.page().html()}
        write_result(Kind.NATION, folder, {POSTERIOR: netcdf(data), WORKBOOK: self.workbook(), **contents})


def _storable(column: pd.Series) -> np.ndarray:
    return column.to_numpy() if pd.api.types.is_numeric_dtype(column) else np.array(column.tolist(), object)


def folder_names(regions: Iterable[str]) -> dict[str, str]:
    """A name for the folder of each region's fit, which is not that of any folder of hivjax's own."""
    found: dict[str, str] = {}
    for region in regions:
        found[region] = unused_name(safe_name(region), [CHECKPOINT, *ANALYSES, *found.values()])
    return found


def combine(fits: Sequence[Fit] | Mapping[str, Fit], *, seed: int = 0) -> Estimates:
    """Add up fits of one model to different regions.

    Their people are added draw by draw, and prevalence and the other ratios are taken afterwards. Regions that were
    fitted apart count as independent, so they are refused if their priors share a parameter.

    Args:
        fits: Results or their folders, as a list or as a dict by the region's name.
        seed: The seed that pairs their draws, and draws what the model takes from its priors after the data end.
    """
    fits = [fits] if isinstance(fits, str | Path | Result) else fits
    results = [as_result(fit) for fit in (fits.values() if isinstance(fits, Mapping) else fits)]
    names = list(fits) if isinstance(fits, Mapping) else [name_of(each) for each in results]
    if not results:
        raise InputError("Give one or more fits to combine.")
    for name, result in zip(names, results, strict=True):
        result.draws()  # a fit without any is refused
        if names.count(name) > 1 and not overlaps([result.study for result in results]):
            raise InputError(f"Two of these fits are called '{name}'. Give them as a dict, with a name for each.")
    require_apart(names, [result.study for result in results])
    if not isinstance(fits, Mapping):
        require_no_whole_beside_its_parts(names, results)
    by_name = dict(zip(names, results, strict=True))
    if why := why_no_sum(by_name):
        raise InputError(sentence(why))
    require_nothing_shared_apart(by_name)
    return added(by_name, seed, {})


def added(results: Mapping[str, Result], seed: int, folders: Mapping[str, str]) -> Estimates:
    """The whole, from its regions' fits. Its report links to theirs, in the `folders` within its own."""
    found = Estimates(results, _summary(results, seed, folders), lambda: _table(found))
    if not found.summary["no_sum"]:
        rows = page.headline(found.table, found.summary["last_data_year"])
        found.summary["headline"] = rows.drop(columns=["age_max", "after_data"]).to_dict("records")
        found.summary.update(
            finding.entry(page.areas_beside_the_file(found.table, found.summary, results), found.converged)
        )
    return found


def _have_draws(results: Mapping[str, Result]) -> bool:
    return all("posterior" in result.data for result in results.values())


def _table(found: Estimates) -> pd.DataFrame:
    if found.summary["no_sum"]:
        return without_a_sum(found.regions)
    results = list(found.regions.values())
    return estimates(found.paired, found.summary["whole"], {} if missing_regions(results) else _published(results))


def _summary(by_name: Mapping[str, Result], seed: int, folders: Mapping[str, str]) -> dict[str, Any]:
    results, summaries = list(by_name.values()), [result.summary for result in by_name.values()]
    missing, doubt, first = missing_regions(results), caution(by_name), summaries[0]
    is_checked, joint = all(each["cross_check"] for each in summaries), draws.are_joint(by_name) and first["joint"]
    verdict = f"Every region's fit converged{', and NUTS agrees with it' if is_checked else '; not all were checked'}."
    no_sum = why_no_sum(by_name) if _have_draws(by_name) else "the fit has no draws"
    warnings = (
        [f"this total is not the nation's, since it lacks {listed(missing, 20)}"] if missing and not no_sum else []
    )
    warnings += [*(joint["warnings"] if joint else ()), *left_out_of_intervals(by_name)]
    warnings += [
        f"in {name}, {x}"
        for name, each in zip(by_name, summaries, strict=True)
        for x in each["warnings"]
        if x not in warnings
    ]
    warnings += [f"there is no total, because {no_sum.partition('. ')[0]}"] if no_sum else []
    evidences: list[Any] = [each.get("log_evidence") for each in summaries]
    shared = joint["shared"] if joint else []
    return {
        "format_version": FORMAT_VERSION,
        "title": listed(x.study.title.removesuffix(f": {x.study.recipe.region}") for x in results),
        **{key: first[key] for key in ("model", "variant", "settings")},
        "converged": all(result.converged for result in results),
        "approximate": any(each["map"] for each in summaries),
        "cross_checked": is_checked,
        "verdict": joint["verdict"] if joint else sentence(doubt) if doubt else verdict,
        "caution": wording.doubt(first) if joint else doubt,
        "warnings": warnings,
        "seed": seed,
        "whole": name_of_sum(by_name, missing),
        "no_sum": no_sum,
        "last_data_year": last_data_year(results),
        "headline": [],
        prior_years.KEY: prior_years.of_regions(
            {name: with_prior_years(x)[prior_years.KEY] for name, x in by_name.items()},
            {name: x.study for name, x in by_name.items()},
        ),
        "log_evidence": joint["log_evidence"] if joint else None if None in evidences else np.sum(evidences),
        "shared": shared,
        "parameters": {
            name: x for each in summaries for name, x in each["parameters"].items() if name.partition("[")[0] in shared
        },
        **{key: (joint and _of_the_whole(first[key])) or None for key in ("imis", "nuts", "cross_check", "map")},
        "regions": {
            name: {key: each[key] for key in ("converged", "verdict", "imis", "nuts", "cross_check")}
            for name, each in zip(by_name, summaries, strict=True)
        },
        "folders": dict(folders),
        "accounts": accounts([result.study for result in results]),
        **{key: shared_notes(each.get(key, ()) for each in summaries) for key in ("caveats", "data_notes", "edits")},
    }


def _of_the_whole(figures: Mapping[str, Any] | None) -> dict[str, Any] | None:
    """A sampler's figures from one region's summary, without those that are of that region's parameters."""
    return figures and {key: x for key, x in figures.items() if not isinstance(x, dict | list)}  # pyright: ignore[reportReturnType]


def _stored_summary(folder: Path, otherwise: dict[str, Any]) -> dict[str, Any]:
    try:
        return dict(json.loads((folder / SUMMARY).read_text(encoding="utf-8")))
    except (OSError, ValueError, TypeError):
        return otherwise


def load_estimates(folder: Path) -> Estimates:
    """Open the fit of several regions that `hivjax fit` or `Estimates.save` left in a folder."""
    if (folder / CHECKPOINT / f"{JOINT_INPUTS}.npz").exists():
        raise InputError(f"{folder} holds a fit that has not finished. The command that began it will resume it.")
    try:
        data = read_netcdf(folder / POSTERIOR) if (folder / POSTERIOR).exists() else None
        stored = _stored_summary(folder, {}) if data is None else json.loads(data.attrs[OF_REGIONS])
        version, folders, seed = stored["format_version"], dict(stored["folders"]), int(stored["seed"])
    except (OSError, ValueError, KeyError, TypeError, RuntimeError) as error:
        file = folder / (POSTERIOR if (folder / POSTERIOR).exists() else SUMMARY)
        raise InputError(f"{file}: it is missing or damaged. Run the same `hivjax fit` again.") from error
    if version > FORMAT_VERSION:
        raise InputError(f"{folder}: written by a newer hivjax (format {version}). Upgrade hivjax to open it.")
    if not folders:
        raise InputError(f"{folder} does not hold its regions' fits. Call hivjax.combine on them again.")
    results = {name: read_result(folder / own) for name, own in folders.items()}
    summary = _summary(results, seed, folders) | {"headline": stored.get("headline", [])}
    summary |= {key: stored[key] for key in stored.keys() & {finding.KEY}}
    if data is not None and plain_data(summary["regions"]) != stored["regions"]:
        changed = next(name for name, x in summary["regions"].items() if plain_data(x) != stored["regions"][name])
        if stored["shared"]:
            raise InputError(
                f"{folder / folders[changed]} has been replaced, and is no longer a part of the joint fit in {folder}. "
                "Run `hivjax fit` for the whole again, with --overwrite."
            )
        return added(results, seed, folders)
    if data is None:
        return (found := Estimates(results, summary, lambda: _table(found)))
    return Estimates(results, summary, lambda: pd.DataFrame({k: x.to_numpy() for k, x in data["estimates"].items()}))


def _published(results: Sequence[Result]) -> Mapping[Stratum, float]:
    """The sum of the estimates published in the regions' files.

    Each file's figures count once, however many of its regions there are.
    """
    tables = {frozenset(result.study.model.about.published.items()) for result in results}
    total, seen = Counter[Stratum](), Counter(stratum for table in tables for stratum, _ in table)
    for table in tables:
        total.update(dict(table))  # pyright: ignore[reportArgumentType, reportCallIssue]
    return {stratum: total[stratum] for stratum in sorted(total, key=str) if seen[stratum] == len(tables)}
