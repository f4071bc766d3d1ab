"""The rows of prevalence that a PJNZ has of its own, with what must be known of the file to edit them."""

from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from hivjax.inputs.formats import epp, pjnz
from hivjax.inputs.formats.archive import Archive
from hivjax.inputs.formats.province import Area, area_in
from hivjax.inputs.options import DataOptions
from hivjax.inputs.reading.text import plain

Row = dict[str, Any]  # by the columns of a tidy table. A survey's rows also have its name, and the member they are in

KINDS = {  # what a reader calls each source
    "survey": "survey prevalence",
    "anc": "sentinel antenatal data",
    "anc_routine": "routine antenatal testing by site",
    "anc_routine_census": "routine antenatal testing",
    "art_coverage": "ART coverage",
}


class Site(NamedTuple):
    region: str  # blank if the file has only one
    name: str

    def __str__(self) -> str:
        return f"{self.region}: {self.name}" if self.region else self.name


class OwnRows(NamedTuple):
    path: Path
    rows: list[Row]
    notes: list[str]
    regions: Sequence[epp.Region]  # none if there is no EPP member
    area: Area
    years: range

    @classmethod
    def of(cls, archive: Archive, options: DataOptions, asked: Collection[str]) -> "OwnRows":
        entries, notes = pjnz.convert(archive, "prevalence", options, asked)
        workset = pjnz.workset(archive)
        where = pjnz.whose(archive, options, workset.country if workset else "")
        rows = [{"region": "", "site": "", **entry} for entry in entries]
        area, years = area_in(f": {note}" for note in where), pjnz.projection(archive).years()
        return cls(
            archive.path, rows, notes if rows else where + notes, workset.regions if workset else [], area, years
        )

    @property
    def labels(self) -> list[str]:
        """The regions as rows name them. A lone region is the whole area, and so is blank."""
        return [region.name for region in self.regions] if len(self.regions) > 1 else [""]

    @property
    def sites(self) -> list[Site]:
        """The antenatal sites that have data in use."""
        return list(dict.fromkeys(Site(row["region"], row["site"]) for row in self.rows if row["site"]))

    @property
    def unused_sites(self) -> list[Site]:
        """The sites that are switched off in EPP."""
        pairs = zip(self.labels, self.regions, strict=False)
        return [Site(label, name) for label, region in pairs for name in region.unused_sites]

    def label_of(self, region: str) -> str | None:
        """The label of the region that a user has named so, or None if there is no such region."""
        if len(self.regions) > 1:
            return next((label for label in self.labels if plain(label) == plain(region)), None)
        names = ["", self.area.part or self.area.country, *(each.name for each in self.regions)]
        return "" if plain(region) in map(plain, names) else None


def is_total(row: Row) -> bool:
    """Whether the row is a survey's prevalence in both sexes aged 15-49, as EPP takes it."""
    return (row["source"], row["sex"], row.get("age_min"), row.get("age_max")) == ("survey", "both", 15, 49)
