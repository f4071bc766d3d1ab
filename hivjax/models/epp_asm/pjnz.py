"""From a PJNZ to the table of one region's inputs: the nation's, with that region's shares of people and of ART."""

import math
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from hivjax.errors import InputError, SeveralRegions
from hivjax.inputs.formats import epp, opened, pjnz
from hivjax.inputs.formats.archive import Archive
from hivjax.inputs.formats.subpopulations import urban_and_rural
from hivjax.inputs.names import named
from hivjax.inputs.options import DataOptions, option
from hivjax.inputs.reading.notes import listed
from hivjax.inputs.reading.text import Source, plain
from hivjax.inputs.words.vocabulary import KEY_POPULATIONS
from hivjax.models.epp_asm import table
from hivjax.models.epp_asm.bounds import read_bounds
from hivjax.models.epp_asm.regional_ages import urban_shares
from hivjax.models.epp_asm.spectrum import deaths_in_last_year, national_inputs, version_of
from hivjax.surveillance import CENSUS

ASKS_FOR = ("anc_routine", CENSUS, "incidence", epp.PSEUDO_SITES)
_ART_SHARED_IN = 2010


def usable_workset(path: Path, region: str | None = None) -> epp.Workset:
    """The EPP workset of a PJNZ, which is refused unless it has all that a fit needs.

    The check is for that region, or else for every one.
    """
    file = _archive(opened(path), path)
    version_of(pjnz.projection(file))
    workset = pjnz.workset(file)
    if workset is None or not workset.regions:
        raise InputError(
            f"{path}: it has no EPP member (.xml) with a region, so it has no sites or surveys to fit. Use the "
            "whole PJNZ, saved after EPP has been run. To fit its demography and ART to a table of your own, give that "
            "table with --prevalence."
        )
    _require_general(workset.regions, path)
    for each in workset.regions:
        has_data = each.entries or any(each.on_request[kind] for kind in ASKS_FOR)
        if not has_data and (not region or plain(region) == plain(each.name)):
            raise InputError(
                f"{path}, .xml member: '{each.name}' has no data in use: no survey, selected antenatal site or routine "
                "testing. Enter or switch on its data in EPP."
            )
    return workset


def read_table(path: Path, options: DataOptions) -> tuple[Source, list[str]]:
    """The table of one region's inputs from a PJNZ, with notes.

    A file that is such a table already is taken as it is.
    """
    file = opened(path)
    if isinstance(file, Source) and file.text.startswith(table.HEADER):
        return file, ["these inputs are of one region, whichever is chosen for the data"] if options.region else []
    file = _archive(file, path)
    projection = pjnz.projection(file)
    years, figures = national_inputs(projection)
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
    return Source(path, table.as_text(years, figures)), notes + more


def _archive(file: object, path: Path) -> Archive:
    if not isinstance(file, Archive):
        raise InputError(f"{path}: this is not a PJNZ, which is a zip archive. Give the file that Spectrum saved.")
    return file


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
