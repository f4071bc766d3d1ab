"""From a PJNZ to the table of one region's inputs: the nation's, with that region's shares of people and of ART."""

import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hivjax.errors import InputError, SeveralRegions
from hivjax.inputs.formats import epp, opened, pjnz, pjnz_at
from hivjax.inputs.formats.archive import Archive
from hivjax.inputs.formats.province import area_in
from hivjax.inputs.formats.spectrum import OnArt, entered_art
from hivjax.inputs.formats.subpopulations import urban_and_rural
from hivjax.inputs.names import named
from hivjax.inputs.options import DataOptions, option
from hivjax.inputs.reading.notes import listed
from hivjax.inputs.reading.text import Source, plain
from hivjax.inputs.tidy.columns import Entry
from hivjax.inputs.words.vocabulary import KEY_POPULATIONS
from hivjax.models.epp_asm import table
from hivjax.models.epp_asm.art_edits import with_art
from hivjax.models.epp_asm.bounds import read_bounds
from hivjax.models.epp_asm.regional_ages import urban_shares
from hivjax.models.epp_asm.spectrum import deaths_in_last_year, national_inputs, version_of
from hivjax.surveillance import CENSUS

ASKS_FOR = ("anc_routine", CENSUS, "incidence", epp.PSEUDO_SITES)
_ART_SHARED_IN = 2010


class Edited(NamedTuple):
    """One region's inputs, from a PJNZ that a study edits."""

    table: Source
    notes: list[str]
    clauses: list[str]  # what each edit of ART did
    warnings: list[str]


def usable_workset(path: Path, region: str | None = None, needs_data: bool = True) -> epp.Workset:
    """The EPP workset of a PJNZ, which is refused unless it has all that a fit needs.

    The check of its data is for that region, or else for every one; and is not made unless the fit `needs_data` of the
    file's own. A file with no EPP member is one region, whose data are Spectrum's surveys by age.
    """
    file = pjnz_at(path)
    version_of(pjnz.projection(file))
    workset = pjnz.workset(file)
    if workset is None or not workset.regions:
        if needs_data:
            _require_surveys_by_age(file, "it has no EPP member (.xml) with a region")
        area = area_in(f": {note}" for note in pjnz.whose(file, DataOptions()))
        whole = epp.Region(area.part or area.country or path.stem, [], {}, "", (), epp.USUAL_SEED_YEAR, False)
        return epp.Workset(area.country, [whole], [], None, ())
    _require_general(workset.regions, path)
    for each in workset.regions if needs_data else ():
        has_data = each.entries or any(each.on_request[kind] for kind in ASKS_FOR)
        if not has_data and len(workset.regions) == 1:
            _require_surveys_by_age(file, f"'{each.name}' has no data in use in EPP")
        elif not has_data and (not region or plain(region) == plain(each.name)):
            raise InputError(
                f"{path}, .xml member: '{each.name}' has no data in use: no survey, selected antenatal site or routine "
                "testing. Enter or switch on its data in EPP, or add some under [edit] in a study."
            )
    return workset


def _require_surveys_by_age(file: Archive, why_needed: str) -> None:
    rows, notes = pjnz.convert(file, "prevalence", DataOptions(), ASKS_FOR)
    if not rows:
        why = next((note for note in notes if "surveys by" in note), "surveys by age are absent")
        raise InputError(
            f"{file.path}: it has no data to fit, since {why_needed}, and {why}. Give a table of your own with "
            "--prevalence FILE, or use the whole PJNZ, saved after EPP has been run."
        )


def read_table(path: Path, options: DataOptions) -> tuple[Source, list[str]]:
    """The table of one region's inputs from a PJNZ, with notes.

    A file that is such a table already is taken as it is.
    """
    file = opened(path)
    if isinstance(file, Source) and file.text.startswith(table.HEADER):
        return file, ["these inputs are of one region, whichever is chosen for the data"] if options.region else []
    return edited_table(path, options, None, (), "")[:2]


def edited_table(
    path: Path, options: DataOptions, rows: Sequence[Entry] | None, on_art: Sequence[OnArt], place: str
) -> Edited:
    """The table of one region's inputs, as it would be if a study's edits had been made in the PJNZ itself.

    Args:
        path: The PJNZ.
        options: The study's, which choose the region.
        rows: Every region's rows of prevalence after the edits, by which ART is shared; or None for the file's own.
        on_art: The figures that replace the file's.
        place: Where the study gives those, for messages.
    """
    file = pjnz_at(path)
    projection = pjnz.projection(file)
    years, figures = national_inputs(projection)
    clauses, warnings = [], []
    if on_art:
        figures, clauses, warnings = with_art(years, figures, entered_art(projection), on_art, place)
    workset = pjnz.workset(file)
    regions = workset.regions if workset else []
    _require_general(regions, path)
    notes = pjnz.whose(file, options, workset.country if workset else "")
    notes.append("demography, natural history and ART are from the .DP member")
    share, art_share, chosen = np.ones(len(years)), 1.0, 0
    if workset and len(regions) > 1:
        names = [region.name for region in regions]
        if not options.region:
            message = f"{path}: EPP-ASM is fitted to each of its regions alone ({listed(names, 20)}). Choose one with "
            cure = f"{option('region', 'NAME')}; `hivjax fit` does them all, and so does hivjax.fit_country."
            raise SeveralRegions(message + cure, names)
        chosen = names.index(named(options.region, names, path, "region"))
        shares, basis = _population_shares(workset, years, path)
        by_age, more = _shares_by_age(file, regions, shares, years, figures["population"])
        notes += more
        people = figures["population"] * (shares[..., None, None] if by_age is None else by_age)
        if by_age is not None:
            figures = {**figures, "population_share_by_age": by_age[chosen]}
        with_hiv = people[:, :, 15:50].sum(axis=(2, 3))[:, np.clip(_ART_SHARED_IN - years[0], 0, len(years) - 1)]
        if rows is not None:
            regions = [each._replace(entries=[x for x in rows if _shares_art(x, each.name)]) for each in regions]
        with_hiv *= _prevalences(regions, options.until, path)
        share, art_share = shares[chosen], with_hiv[chosen] / with_hiv.sum()
        notes.append(
            f"{names[chosen]}'s share of the population is from {basis}, and it is given {art_share:.1%} of the "
            "nation's people on ART, in proportion to its people with HIV"
        )
    elif options.region and plain(options.region) not in (plain(region.name) for region in regions):
        notes.append(f"the file has only one region, so {options.region} is given its whole population and its ART")
    if not regions:
        notes.append(f"there is no EPP member, so the whole area is one region, seeded in {epp.USUAL_SEED_YEAR:g}")
    seed_year = regions[chosen].seed_year if regions else epp.USUAL_SEED_YEAR
    own = {"regions": len(regions) or 1, "seed_year": seed_year, "population_share": share, "art_share": art_share}
    bounds, more = read_bounds(file, years, deaths_in_last_year(projection))
    figures = {**figures, **bounds, **{name: np.array(x) for name, x in own.items()}}
    return Edited(Source(path, table.as_text(years, figures)), notes + more, clauses, warnings)


def _shares_art(row: Entry, region: str) -> bool:
    """Whether this region's share of ART rests on the row: a survey's total, or a real site's."""
    is_total = (row["source"], row["sex"], row.get("age_min"), row.get("age_max")) == ("survey", "both", 15, 49)
    return row["region"] == region and (is_total or (row["source"] == "anc" and not epp.is_pseudo(row)))


def _require_general(regions: Sequence[epp.Region], path: Path) -> None:
    for region in regions:
        if region.has_turnover or re.search(rf"\b(?:{KEY_POPULATIONS})\b", region.name.lower()):
            raise InputError(
                f"{path}: it has key populations, such as '{region.name}', and EPP-ASM here is a model of the general "
                "population alone. Fit this file in EPP."
            )


def _population_shares(workset: epp.Workset, years: range, path: Path) -> tuple[np.ndarray, str]:
    """Each region's share of the population by year, and words for what those shares rest on."""

    def yearly(values: Sequence[float], first: int) -> np.ndarray:
        return np.interp(years, first + np.arange(len(values)), values) if len(values) else np.zeros(len(years))

    kinds, first = _kinds(workset.regions), workset.first_year or years[0]
    if sorted(kinds) == ["rural", "urban"] and any(workset.urban_percent):
        urban = yearly(workset.urban_percent, first)
        sizes, basis = np.array([urban if kind == "urban" else 100 - urban for kind in kinds]), "EPP's urban percentage"
    else:
        sizes = np.array([yearly(region.adults, first) for region in workset.regions])
        basis = "EPP's populations aged 15-49"
    if empty := [region.name for region, size in zip(workset.regions, sizes, strict=True) if size.min() <= 0]:
        raise InputError(f"{path}, .xml member: {listed(empty)} has no population in some years. Enter it in EPP.")
    return sizes / sizes.sum(axis=0), basis


def _kinds(regions: Sequence[epp.Region]) -> list[str]:
    return [region.name.lower() if region.name.lower() in ("urban", "rural") else region.kind for region in regions]


def _shares_by_age(
    file: Archive, regions: Sequence[epp.Region], shares: np.ndarray, years: range, nation: np.ndarray
) -> tuple[np.ndarray | None, list[str]]:
    """Each region's share of the nation by year, age and sex, or None if the file does not tell; and notes."""
    kinds, unused = _kinds(regions), "the table of regional populations by age is not used"
    try:
        if (text := pjnz.member_text(file, "_subp.bak")) is None:
            return None, []
        people = urban_and_rural(text, years, "the _subp.bak member")
    except InputError as error:
        return None, [f"{unused}, for a fault in {error}"]
    if sorted(kinds) != ["rural", "urban"]:
        return None, [f"{unused}, because it is of an urban and a rural region, and EPP's regions are others"]
    urban = urban_shares(people, nation, shares[kinds.index("urban")])
    by_age = np.array([urban if kind == "urban" else 1 - urban for kind in kinds])
    return by_age, ["each region's structure by age and sex is from the _subp.bak member"]


def _prevalences(regions: Sequence[epp.Region], until: int | None, path: Path) -> np.ndarray:
    """The plain mean of each region's surveys; or of its sentinel sites, unless every region has a survey."""
    for source in ("survey", "anc"):
        found = [
            [
                float(row["prevalence"] or 0)
                for row in region.entries
                if row["source"] == source and math.floor(float(row["year"] or 0)) <= (until or math.inf)
            ]
            for region in regions
        ]
        if all(found) and any(map(any, found)):
            return np.array([np.mean(each) for each in found])
    without = [region.name for region, each in zip(regions, found, strict=True) if not any(each)]  # pyright: ignore[reportPossiblyUnboundVariable]
    when, cure = (f" up to {until}", f"Raise {option('until')}, or enter") if until else ("", "Enter")
    raise InputError(
        f"{path}, .xml member: there are no data in use from sentinel sites{when} in {listed(without)}, and not every "
        f"region has a survey, so the nation's ART cannot be shared among them. {cure} or switch on their data in EPP."
    )
