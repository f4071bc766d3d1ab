"""Hand a fit back to Spectrum: a copy of the file that was fitted, with our incidence as its direct input."""

import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from hivjax import measures
from hivjax.analyses.doubt import admit, marked_csv
from hivjax.analyses.export_result import FIT, IN_OLDER, IN_SPECTRUM, REPLAY, Export
from hivjax.errors import InputError
from hivjax.files import write_files
from hivjax.inputs.formats import direct_incidence, pjnz, pjnz_at
from hivjax.inputs.formats.archive import Archive
from hivjax.inputs.formats.province import area_in
from hivjax.inputs.options import DataOptions
from hivjax.inputs.reading.notes import counted, listed
from hivjax.inputs.reading.rules import Rules
from hivjax.inputs.reading.text import plain
from hivjax.models import COUNTRY_FILES, FittedFile, Read
from hivjax.priors.sites import some_of, with_fixed_values
from hivjax.results.nation.estimates import Estimates
from hivjax.results.nation.regions import missing_regions, name_of
from hivjax.results.opening import AnyFit, as_fit
from hivjax.results.result import Result, continued_draws
from hivjax.results.yearly import OURS, Table, last_data_year
from hivjax.studies.outputs import part_of_year, solved
from hivjax.studies.recipe import INPUT_TABLE
from hivjax.surveillance import Stratum

_OLDEST = {"incidence": 49, "prevalence": 49, "plhiv": None}  # of each figure's ages, which all begin at 15
_DRAWS = 1000


def export(
    fit: AnyFit, original: str | Path, out: str | Path, *, overwrite: bool = False, allow_unconverged: bool = False
) -> Export:
    """Write a copy of a Spectrum file that has a fit's incidence as its direct input, and the same row as a table.

    The incidence is the median at ages 15-49 for the file's whole area, in each of its years. The copy is read back,
    and replayed by hivjax's equations. No such copy has been opened in Spectrum itself.

    Args:
        fit: A fit of epp-asm to all of the file's regions, or its folder.
        original: The PJNZ that was fitted, under any name. It is never changed.
        out: The new file, such as New.PJNZ. The table is put beside it, as New-incidence.csv.
        overwrite: Whether to replace files of those two names.
        allow_unconverged: Whether to use a fit that did not converge. The table then says so, but the copy cannot.
    """
    fit, original, out = as_fit(fit), Path(original).expanduser(), Path(out).expanduser()
    if (model := fit.summary["model"]) != COUNTRY_FILES.model:
        raise InputError(
            f"'{fit.summary['title']}' is a fit of {model}, whose people and ART are not Spectrum's, so its incidence "
            f"cannot be exported. Fit the file with {COUNTRY_FILES.model}: hivjax fit {original}"
        )
    caution = admit(fit, allow_unconverged)
    results = dict(fit.regions) if isinstance(fit, Estimates) else {name_of(fit): fit}
    file = FittedFile([_read_by(result) for result in results.values()])
    _require_whole(file, results)
    archive = pjnz_at(original)
    table_path = _table_beside(out, archive, overwrite)
    _require_fitted(file, archive)
    _require_all_its_data(file, results, archive)

    medians = _medians(fit, file)
    copy = Archive(out, direct_incidence.with_direct_incidence(archive, (100 * medians["incidence"]).tolist()))
    percent = _read_back(copy, archive, 100 * medians["incidence"].to_numpy())
    found = Export(
        title=fit.summary["title"],
        path=out,
        table_path=table_path,
        incidence=pd.Series(percent, pd.Index(file.years, name="year"), name="incidence, %"),
        replay=_replay(file, percent / 100, medians, list(results.values())),
        art_to_enter=pd.DataFrame(
            file.art_to_enter(archive), columns=pd.Index(["year", "sex", "figure", "is_percent"])
        ),
        caution=caution,
        version=file.version,
        last_data_year=max(last_data_year(result.study) for result in results.values()),
        was_adjusted=direct_incidence.is_adjusted(pjnz.projection(archive)),
        edits=list(fit.summary.get("edits", ())),
        warnings=_warnings(results),
        converged=fit.converged,
    )
    row = ["Incidence at ages 15-49 (%)", *(f"{x:.{direct_incidence.DECIMALS}f}" for x in percent)]
    contents = {out.name: copy.content, table_path.name: marked_csv(["year", *file.years], [row], caution)}
    write_files(out.parent.resolve(), contents)
    return found


def _read_by(result: Result) -> Read:
    result.draws(1)  # a fit without any is refused
    recipe = result.study.recipe
    inputs, data = recipe.sources[f"{INPUT_TABLE}pjnz"], recipe.sources["prevalence"]
    return Read(inputs, data, DataOptions(**recipe.data_options), by_todays_rules=recipe.reading_rules == Rules())


def _require_whole(file: FittedFile, results: Mapping[str, Result]) -> None:
    """Refuse fits whose people are not, all together, those of one file."""
    if not file.is_one_file or len(results) > file.regions:
        raise InputError(
            f"The fits of {listed(results)} are not the regions of one Spectrum file, and an export is of one. Export "
            "each from its own folder, to its own file."
        )
    if len(results) < file.regions:
        raise InputError(
            f"This fit is only of {listed(results)}, but {file.name} has {counted(file.regions, 'region')}, and "
            "Spectrum takes one incidence for them all. Fit them all, without --region, and export that fit's folder."
        )
    if not file.has_one_art:
        raise InputError(
            f"The studies of {listed(results)} replace the file's numbers on ART in different ways, and Spectrum has "
            "one set of them. Give every region the same edits, and fit them again."
        )


def _require_fitted(file: FittedFile, archive: Archive) -> None:
    try:
        why = file.differences(archive)
    except InputError as error:
        why = f"it cannot be read as that was ({str(error).partition('. ')[0]})"
    if why:
        raise InputError(
            f"{archive.path} is not the file that was fitted, which was called {file.name}: {why}. A fit's incidence "
            "belongs with its own file. Give that one, under any name; or fit this one."
        )


def _require_all_its_data(file: FittedFile, results: Mapping[str, Result], archive: Archive) -> None:
    """Refuse the fit of one region of a user's table, if it was given the people of a whole country's file."""
    first = next(iter(results.values())).study
    if file.regions > 1 or not first.recipe.region or area_in(first.data_notes).part:
        return
    workset = pjnz.workset(archive)
    names = [area_in(first.data_notes).country, *(region.name for region in (workset.regions if workset else ()))]
    if plain(first.recipe.region) not in map(plain, names) and (missing := missing_regions(list(results.values()))):
        raise InputError(
            f"This fit is only of {first.recipe.region}, and not of {listed(missing)}, but {file.name} does not say "
            "that it is of that region alone. Fit data of the file's whole area, without --region."
        )


def _table_beside(out: Path, original: Archive, overwrite: bool) -> Path:
    """The path of the table. Refuses an `out` for which the copy or the table would replace what it must not."""
    table = out.parent / f"{out.stem}-incidence.csv"
    for path in (out, table):
        # A path through a folder that does not exist yet, such as new/../Country.PJNZ, is found only once resolved.
        place = Path(os.path.realpath(path.parent)) / path.name
        if place.is_dir():
            raise InputError(f"{path} is a folder. Give the name of a new file, such as {path / 'New.PJNZ'}.")
        if place.is_file() and place.stat().st_size == len(original.content) and place.read_bytes() == original.content:
            raise InputError(f"{path} is the original, or a copy of it, which is never replaced. Choose a new name.")
        if out.suffix.lower() != ".pjnz":
            raise InputError(f"{out}: Spectrum opens only a file whose name ends in .PJNZ. Give such a name.")
        if os.path.lexists(place) and not overwrite:
            raise InputError(
                f"{path} exists already. Choose another name; or, to replace it, add --overwrite (in Python, "
                "overwrite=True)."
            )
    return table


def _medians(fit: Result | Estimates, file: FittedFile) -> Table:
    """The median of each figure of the whole area, by year. Incidence is that of estimates.csv wherever that has it.

    That table begins once every region's epidemic has, and in a fit of 0.1.0 it may end with the data.
    """
    rows: Table = fit.estimates
    years = [year for year in file.years if year > math.floor(file.seed_year)]
    rows = rows[(rows["source"] == OURS) & (rows["sex"] == "both") & (rows["age_min"] == 15)]
    rows = rows[rows["region"] == fit.summary["whole"]] if isinstance(fit, Estimates) else rows
    found = pd.DataFrame(index=pd.Index(years))
    for name, oldest in _OLDEST.items():
        of_ages = rows["age_max"].isna() if oldest is None else rows["age_max"] == oldest
        found[name] = rows[of_ages & (rows["measure"] == name)].set_index("year")["median"]
    if found.isna().any(axis=None):
        drawn = _from_draws(list(fit.paired.values()) if isinstance(fit, Estimates) else [fit], years)
        found = drawn.assign(incidence=found["incidence"].fillna(drawn["incidence"]))
    if found.isna().any(axis=None):
        raise InputError(f"The model cannot be solved to {years[-1]} for some of this fit's draws. Check its inputs.")
    return found.reindex(file.years, fill_value=0.0)


def _from_draws(results: Sequence[Result], years: Sequence[int]) -> Table:
    """The same medians, from the draws of regions that are paired. Counts are added before any ratio is taken."""
    model = results[0].study.model
    kinds = [(name, count) for name in _OLDEST for count in measures.needs(name, model.about.counts)]
    strata = [
        Stratum("both", 15, _OLDEST[name], year + part_of_year(name, model), count)
        for name, count in kinds
        for year in years
    ]
    total = 0.0
    for result in results:
        draws = with_fixed_values(result.study.priors, some_of(continued_draws(result), slice(_DRAWS)))
        total = total + solved(result.study.model, draws, strata)[0]
    counts = dict(zip(kinds, np.split(np.asarray(total), len(kinds), axis=1), strict=True))
    figures = {
        x: measures.measured(x, **{count: counts[x, count] for name, count in kinds if name == x}) for x in _OLDEST
    }
    return pd.DataFrame({name: np.median(draws, axis=0) for name, draws in figures.items()}, pd.Index(years))


def _read_back(copy: Archive, original: Archive, percent: np.ndarray) -> np.ndarray:
    """The incidence that the copy holds. Refuses a copy that is not what was meant, before anything is written."""
    found, changed = direct_incidence.read_incidence(pjnz.projection(copy)), pjnz.projection_members(original)
    copy, original = Archive(copy.path, copy.content), Archive(original.path, original.content)
    is_kept = copy.names == original.names and all(
        copy.read(x) == original.read(x) for x in copy.names if x not in changed
    )
    is_ours = np.allclose(found.percent, percent, rtol=0, atol=10.0**-direct_incidence.DECIMALS)
    if not (is_kept and is_ours and found.is_direct and not found.is_adjusted):
        raise InputError(
            f"{original.path}: a copy of it did not read back as it was written, so nothing was exported. Save the "
            "file again from Spectrum."
        )
    return np.array(found.percent)


def _replay(file: FittedFile, incidence: np.ndarray, medians: Table, results: Sequence[Result]) -> Table:
    """What `Export.replay` holds. A factor that the regions do not share is given the mean of their medians."""
    by_region = [with_fixed_values(result.study.priors, result.draws()) for result in results]
    values = {
        name: np.mean([np.median(draws[name], axis=0) for draws in by_region if name in draws], axis=0)
        for name in dict.fromkeys(name for draws in by_region for name in draws)
        if name in results[0].study.model.about.optional
    }
    fitted, own = file.course(incidence, values), file.course(incidence, None)
    tables = []
    for name, with_factors, without in zip(fitted._fields, fitted, own, strict=True):
        columns = {REPLAY: with_factors[:, 0], IN_SPECTRUM: without[:, 0], IN_OLDER: without[:, 1]}
        tables.append(pd.DataFrame({"measure": name, "year": file.years, FIT: medians[name].to_numpy(), **columns}))
    return pd.concat(tables, ignore_index=True)


def _warnings(results: Mapping[str, Result]) -> list[str]:
    """The fits' warnings about their inputs, and about what their models could not follow."""
    found = [warning for result in results.values() for warning in result.study.recipe.warnings]
    for name, result in results.items():
        found += [f"in {name}, {x}" if len(results) > 1 else x for x in result.summary.get("misfits", ())]
    return list(dict.fromkeys(found))
