"""A Spectrum/EPP `.PJNZ` file: a zip archive whose members are found by their extensions."""

import re
from collections.abc import Collection

from hivjax.errors import InputError
from hivjax.inputs.formats import epp, spectrum
from hivjax.inputs.formats.archive import Archive
from hivjax.inputs.formats.layout import Converted
from hivjax.inputs.formats.province import Area, own_surveys_by_age
from hivjax.inputs.formats.spectrum_switches import require_ages_15_to_49
from hivjax.inputs.formats.tagged import Projection
from hivjax.inputs.names import checked_country
from hivjax.inputs.options import DataOptions
from hivjax.inputs.reading import text
from hivjax.inputs.reading.notes import LeftOut, listed
from hivjax.inputs.tidy.columns import Entry
from hivjax.inputs.words.countries import country_of
from hivjax.surveillance import ANTENATAL

NAME = "a Spectrum projection"


def is_pjnz(archive: Archive) -> bool:
    return any(_members(archive, extension) for extension in (".dp", ".pjn"))


def convert(archive: Archive, kind: str, options: DataOptions, asked: Collection[str] = ()) -> Converted:
    """The archive's prevalence or ART as tidy rows, and notes.

    `asked` names those data that are wanted, of the kinds that are read only on request.
    """
    if kind == "prevalence":
        country, entries, notes = _prevalence(archive, asked)
    else:
        country, (entries, notes) = "", _art(archive)
    where = whose(archive, options, country)
    return entries, (where if entries else []) + notes


def whose(archive: Archive, options: DataOptions, country: str = "") -> list[str]:
    """Notes on the projection's area. It is checked against the country asked for."""
    code, part = _code_and_part(archive)
    stated = country_of(code) or country_of(country)
    notes = checked_country(stated, options.country, archive.path)
    return Area(country or (stated.names[0] if stated else ""), part).notes + notes


def _code_and_part(archive: Archive) -> tuple[str, str]:
    """The country's numeric code, and the name of the part of it that the file is of. Either may be blank."""
    parameters = _tagged(archive, ".pjn")
    tags = ("Projection Parameters", r"Projection Parameters - Subnational Region Name\d*")
    code, part = (found.text(2, 3) if parameters and (found := parameters.find(tag)) else "" for tag in tags)
    return code, part


def projection(archive: Archive) -> Projection:
    if (found := _tagged(archive, ".dp")) is None:
        raise InputError(f"{archive.path}: it has no .DP member, where ART and population are. Use the whole PJNZ.")
    return found


def projection_members(archive: Archive) -> list[str]:
    """The name of the .DP member, and of any copy of it."""
    return _members(archive, ".dp")


def workset(archive: Archive) -> epp.Workset | None:
    name = _member(archive, ".xml")
    return None if name is None else epp.read_workset(archive.read(name), f"{archive.path}, .xml member")


def _prevalence(archive: Archive, asked: Collection[str]) -> tuple[str, list[Entry], list[str]]:
    """The country as EPP names it, the rows of prevalence, and notes."""
    country, entries = "", []
    notes = ["antenatal sites and surveys of ages 15-49 are absent, because there is no .xml member"]
    if found := workset(archive):
        country, (entries, notes) = found.country, found.data(asked)
    if (tagged := _tagged(archive, ".dp")) is None:
        return country, entries, [*notes, "surveys by age are absent, because there is no .DP member"]
    if surveys := [each for each in entries if each["source"] == "survey"]:
        require_ages_15_to_49(tagged)
    by_age, more = spectrum.surveys_by_age(tagged, {float(each["year"] or 0) for each in surveys if not each["region"]})
    if by_age and (part := _code_and_part(archive)[1]):
        by_age, why_not = own_surveys_by_age(by_age, surveys, part)
        more = more if by_age else [*why_not, *(note for note in more if isinstance(note, LeftOut))]
    if by_age:
        more.insert(0, "surveys by sex and age are from the .DP member")
    more += spectrum.unread(tagged)
    return country, by_age + sorted(entries, key=lambda each: each["source"] in ANTENATAL), notes + more


def _art(archive: Archive) -> Converted:
    handed_to_epp = member_text(archive, ".ep4") or ""
    table = handed_to_epp.partition("ARTSTART")[2].partition("ARTEND")[0]
    lines = re.findall(r"^(\d{4}),[NP],[^,\n]*,[NP],[^,\n]*,(\d{1,4})\b", table, re.MULTILINE | re.ASCII)
    return spectrum.art(projection(archive), {int(year): float(threshold) for year, threshold in lines})


def _members(archive: Archive, extension: str) -> list[str]:
    """The names of the members that have this extension.

    Current versions of Spectrum keep EPP's members in a folder `EPP`, and its bounds in `DPUA`. Other folders hold
    templates and backups.
    """
    pattern = rf"(?:(?:epp|dpua)[/\\])?[^/\\]*{re.escape(extension)}"
    return [name for name in archive.names if re.fullmatch(pattern, name.lower()) and ".bak." not in name.lower()]


def _member(archive: Archive, extension: str) -> str | None:
    names = _members(archive, extension)
    if len(names) > 1 and any(archive.read(name) != archive.read(names[0]) for name in names[1:]):
        raise InputError(
            f"{archive.path}: it has {len(names)} {extension} members that differ ({listed(names)}). Save it again "
            "from Spectrum."
        )
    return names[0] if names else None


def member_text(archive: Archive, extension: str) -> str | None:
    """The text of the member whose name ends so, in lower case; or None if there is none."""
    name = _member(archive, extension)
    return None if name is None else text.decoded(archive.path, archive.read(name)).text


def _tagged(archive: Archive, extension: str) -> Projection | None:
    content = member_text(archive, extension)
    return None if content is None else Projection(f"{archive.path}, {extension.upper()} member", content)
