"""Which of a PJNZ's sites and surveys a study means by the names that it switches off.

A name may begin with a region's, as in "Urban: 2008 BAIS", and is then of that region alone.
"""

import math
from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from typing import NamedTuple

from hivjax.errors import InputError
from hivjax.inputs.reading.notes import listed
from hivjax.inputs.reading.text import plain
from hivjax.studies.edits.own_rows import OwnRows, Row, Site


class Survey(NamedTuple):
    """One survey in one list: a region's in EPP, or the list of surveys by age in Spectrum.

    The lists need not agree on its name, or even on its year.
    """

    member: str
    region: str
    name: str  # its year, if it has no other
    date: float

    @property
    def listing(self) -> tuple[str, str]:
        return self.member, self.region

    @property
    def year(self) -> int:
        return math.floor(self.date)

    def has(self, row: Row) -> bool:
        return "survey" in row and (row["member"], row["region"], row["survey"]) == self[:3]


def surveys_of(own: OwnRows) -> list[Survey]:
    found: dict[tuple[str, str, str], Survey] = {}
    for row in (row for row in own.rows if "survey" in row):  # its prevalence comes first, and so dates it
        key = row["member"], row["region"], row["survey"]
        found.setdefault(key, Survey(*key, row["year"]))
    return list(found.values())


def site_named(wanted: str, own: OwnRows, added: Iterable[Site], place: str) -> Site:
    sites = list(dict.fromkeys([*own.sites, *own.unused_sites, *added]))
    for spelling in (str, plain):
        found = [site for site in sites if spelling(wanted) in (spelling(site.name), spelling(str(site)))]
        if len(found) > 1:
            choices = " or ".join(f'"{site}"' for site in found)
            raise InputError(f"{place}: more than one site is called '{wanted}'. Say which: {choices}.")
        if found:
            return found[0]
    names = [str(site) if ":" in wanted else site.name for site in sites]
    raise InputError(f"{place}: {own.path.name} has no antenatal site '{wanted}'. {_cure(wanted, names)}")


def surveys_named(names: Sequence[str], own: OwnRows, place: str) -> dict[str, list[Survey]]:
    """For each name or year, that survey in every list that has it."""
    surveys, found = surveys_of(own), {}
    directly = {name: _called(name, surveys, own, place) for name in names}
    all_named = {survey for each, _ in directly.values() for survey in each}
    for name, (chosen, is_of_one_region) in directly.items():
        # Spectrum's list comes first, since it may date a survey a year apart from EPP's lists, and so link those.
        for other in () if is_of_one_region else sorted({x.listing for x in surveys} - {x.listing for x in chosen}):
            same = list(dict.fromkeys(x for each in chosen for x in _may_be(each, other, surveys)))
            if len(same) > 1 and not all_named.intersection(same):
                choices = " or ".join(f'"{_in_full(x)}"' for x in same)
                raise InputError(
                    f"{place}: the {other[0]} member of {own.path.name} has {len(same)} surveys that may be '{name}' "
                    f"under another name. Switch off the right one too: {choices}."
                )
            chosen = chosen + (same if len(same) == 1 else [])
        found[name] = chosen
    return found


def _called(wanted: str, surveys: Sequence[Survey], own: OwnRows, place: str) -> tuple[list[Survey], bool]:
    """The surveys that have this name or year, and whether the name began with a region's."""
    prefix, _, rest = wanted.partition(":")
    region = own.label_of(prefix) if rest else None
    name, among = wanted if region is None else rest.strip(), [x for x in surveys if not region or x.region == region]
    found = [x for x in among if plain(x.name) == plain(name)] or [x for x in among if str(x.year) == name]
    if not found:
        cure = _cure(name, [x.name for x in sorted(among, key=lambda x: x.date)])
        raise InputError(f"{place}: {own.path.name} has no survey '{wanted}' in use. {cure}")
    if twins := [x for x in found if sum(other.listing == x.listing for other in found) > 1]:
        choices = " or ".join(dict.fromkeys(f'"{x.name}"' for x in twins))
        raise InputError(f"{place}: {own.path.name} has more than one survey of {name}. Say which: {choices}.")
    if max(x.year for x in found) - min(x.year for x in found) > 1:
        years = listed(sorted(x.year for x in found))
        raise InputError(f"{place}: in {own.path.name}, '{name}' is the name of surveys of {years}. Give its year.")
    return found, bool(region)


def _may_be(survey: Survey, other: tuple[str, str], surveys: Sequence[Survey]) -> list[Survey]:
    """The surveys of the `other` list that may be this one. There are several only if they are of one year."""
    beside = [x for x in surveys if x.listing == survey.listing and x != survey]
    taken, leeway = {plain(x.name) for x in beside}, int(other[0] != survey.member)
    near = [x for x in surveys if x.listing == other and abs(x.year - survey.year) <= leeway]
    near = [x for x in near if plain(x.name) not in taken]
    near = [x for x in near if x.year == survey.year] or near
    if len(near) == 1 and any(abs(x.date - near[0].date) < abs(survey.date - near[0].date) for x in beside):
        return []
    return near


def _in_full(survey: Survey) -> str:
    return f"{survey.region}: {survey.name}" if survey.region else survey.name


def _cure(wanted: str, names: Sequence[str]) -> str:
    known = {plain(name): name for name in names}
    close = [key for key in known if plain(wanted) in key] or get_close_matches(plain(wanted), known, cutoff=0.7)
    if close:
        return f"Did you mean {' or '.join(repr(known[key]) for key in close[:3])}?"
    return f"Choose from: {listed(known.values(), 40)}." if known else "It has none, so remove that line."
