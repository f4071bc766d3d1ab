"""The rows that a study adds to a PJNZ's own: read as any tidy table is, and then placed in the file's regions."""

import math
from collections.abc import Collection, Hashable, Sequence
from pathlib import Path

import pandas as pd

from hivjax.errors import InputError, suggest
from hivjax.inputs.formats.epp import USUAL_SEED_YEAR
from hivjax.inputs.options import DataOptions
from hivjax.inputs.prevalence import load_prevalence
from hivjax.inputs.reading.frames import frame_source
from hivjax.inputs.reading.notes import LeftOut, listed, tallied
from hivjax.inputs.reading.text import Source, plain
from hivjax.inputs.tidy.dates import date_of
from hivjax.inputs.tidy.prevalence_rows import PrevalenceRow, prevalence_rows
from hivjax.inputs.words.countries import country_of
from hivjax.studies.edits.keys import Edits
from hivjax.studies.edits.own_rows import KINDS, OwnRows, Row
from hivjax.surveillance import ANTENATAL, CENSUS, source_named, sources

ADDED = "added by the study"  # ends what an added row says of where it was read from
_AT_THE_TURN = 0.01  # years. A span of two years is dated just after the turn between them


class _Written(Source):
    """The rows that are written in a study. They have no header there, so they are counted from 1."""

    @property
    def first_row(self) -> int:
        return 0


def added_rows(edits: Edits, own: OwnRows, options: DataOptions, asked: Collection[str]) -> tuple[list[Row], list[str]]:
    """The rows to add, and notes on how they were read."""
    tables: list[tuple[Source, list[str], DataOptions]] = []
    rows, notes = [], []
    try:
        if edits.rows:
            tables.append((_written(edits), [], DataOptions(units=options.units)))
        if edits.table:
            country = options.country or (own.area.country if country_of(own.area.country) else None)
            chosen = options._replace(country=country, region=None)
            tables.append((*load_prevalence(edits.table, chosen, asked), chosen))
        for source, converted, chosen in tables:
            found, more = prevalence_rows(source, chosen)
            _require_provinces_own(found, own, is_download="read_from" in source.text.partition("\n")[0])
            rows += [_placed(row, own, source.path.name, options) for row in found]
            for note in converted + more:
                text = f"in {'the study' if isinstance(source, _Written) else source.path.name}'s rows, {note}"
                notes += tallied(note.total, note.why, text) if isinstance(note, LeftOut) else [text]
    except InputError as error:
        raise InputError(f"{edits.place}, {error}") from error
    return rows, notes


def _written(edits: Edits) -> Source:
    """The study's own rows as a table. Unless they say otherwise they are of ages 15-49, as all EPP's data are."""
    rows = []
    for row in edits.rows:
        is_antenatal = source_named(row["source"].strip(), sources()) in ANTENATAL
        usual = {"sex": "female" if is_antenatal else "both", "age_min": None, "age_max": None, "prevalence": None}
        if not row.keys() & {"age_min", "age_max", "age_group"}:
            usual |= {"age_min": 15, "age_max": 49}
        rows.append({**usual, **row, "year": str(row["year"])})
    return _Written(Path("add"), frame_source(pd.DataFrame(rows, dtype=object), "add").text)


def _require_provinces_own(rows: Sequence[PrevalenceRow], own: OwnRows, is_download: bool) -> None:
    """Refuse what would be the nation's rows, if the file is a province's."""
    if own.area.part and (is_download or any(row.region for row in rows)):
        for row in (row for row in rows if not row.region and not row.site):
            raise InputError(
                f"{row.place}: it names no region, so it is taken to be of the whole country, but {own.path.name} is "
                f"of {own.area.part}. Remove it; or, if it is of that province, name that in its column `region`."
            )


def _placed(row: PrevalenceRow, own: OwnRows, origin: str, options: DataOptions) -> Row:
    """The row with its region and its site spelt as the file has them. It is refused if it can have no place there."""
    sites = [site for site in (*own.sites, *own.unused_sites) if row.site and plain(site.name) == plain(row.site)]
    region = sites[0].region if not row.region and len({x.region for x in sites}) == 1 else own.label_of(row.region)
    if region is None and len(own.labels) == 1:
        raise InputError(
            f"{row.place}: its region is '{row.region}', but {own.path.name} is fitted as one area. Leave the region "
            "blank if the row is of all that area, and otherwise remove the row."
        )
    if region is None and row.region:
        raise InputError(f"{row.place}: there is no region '{row.region}'. {suggest(row.region, own.labels)}")
    if region is None:
        raise InputError(
            f"{row.place}: it names no region, or the nation, but {own.path.name} is fitted by region "
            f"({listed(own.labels, 20)}), so no fit would use it. Give each region's own figure, with its `region`."
        )
    seed_year = own.regions[own.labels.index(region)].seed_year if own.regions else USUAL_SEED_YEAR
    if not seed_year < math.floor(row.year) <= own.years[-1]:
        raise InputError(
            f"{row.place}: its year is {row.year:g}, but the epidemic of {own.path.name} runs from {seed_year + 1:g} "
            f"to {own.years[-1]}. Correct the year, or extend the projection in Spectrum."
        )
    if not row.observation(options).has_error:
        raise InputError(f"{row.place}: its uncertainty is not known. Give lower and upper, se, or n.")
    if row.site and (row.source == CENSUS or row.source not in ANTENATAL):
        raise InputError(f"{row.place}: only anc and anc_routine are by site. Change its source, or remove its site.")
    if not row.site and row.source in ANTENATAL and row.source != CENSUS:
        raise InputError(f"{row.place}: it names no site. Give one; or, for all routine testing, the source {CENSUS}.")
    in_region = [site.name for site in sites if site.region == region]
    return {
        **row._asdict(),
        **({"age_min": None, "age_max": None} if row.ages_assumed else {}),
        "region": region,
        "site": in_region[0] if in_region and row.site not in in_region else row.site,
        "read_from": f"row {row.position} of {origin}, {ADDED}",
    }


def date_of_row(row: Row) -> float:
    return date_of(float(row["year"]), row.get("is_exact", False), whole_year_means=0.5)


def people_of(row: Row) -> Hashable:
    """A key that two rows share if they count the same people. Only surveys can be several in a year."""
    where = row["source"], row["region"], plain(row["site"])
    if row["source"] in ANTENATAL:
        return *where, math.floor(row["year"])
    return *where, date_of_row(row), row["sex"], row["age_min"], row["age_max"]


def displaced(added: Sequence[Row], kept: Sequence[Row], edits: Edits) -> list[Row]:
    """Those of the file's `kept` rows whose place an added row takes. Without `replace`, any such row is refused."""
    of_file, seen, found = {people_of(row): row for row in kept}, dict[Hashable, Row](), []
    for row in added:
        if (first := seen.setdefault(people_of(row), row)) is not row:
            raise InputError(
                f"{edits.place}, {row['place']}: it is of the same people as {first['place']}. Remove one of the two."
            )
        if (old := of_file.get(people_of(row))) and not edits.replace:
            raise InputError(
                f"{edits.place}, {row['place']}: the file has this already, as {old['read_from']} "
                f"({old['prevalence']:.2%}). Remove the row; or, to fit it in place of the file's, write "
                "replace = true under [edit]."
            )
        found += [old] if old else []
    return found


def close_surveys(added: Sequence[Row], kept: Sequence[Row], edits: Edits) -> list[str]:
    """A warning for each added survey that is within a year of one of the file's, and so may be the same.

    Only a decimal date says that it is another.
    """
    warnings = []
    for row in (row for row in added if row["source"] not in ANTENATAL):
        alike = [old for old in kept if (old["source"], old["region"]) == (row["source"], row["region"])]
        near = [old for old in alike if abs(math.floor(old["year"]) - math.floor(row["year"])) <= 1]
        that_year = {x["survey"]: date_of_row(x) for x in near if math.floor(x["year"]) == math.floor(row["year"])}
        if len(set(that_year.values())) > 1 and float(row["year"]).is_integer():
            raise InputError(
                f"{edits.place}, {row['place']}: the file has several surveys in {row['year']:g}. Give the decimal "
                f"date of the one that is meant: {listed(f'{date:g} for {name}' for name, date in that_year.items())}."
            )
        if not near or date_of_row(row) in map(date_of_row, near):
            continue
        what, old = KINDS.get(row["source"], row["source"]), near[-1]
        if date_of_row(row) % 0.5 < _AT_THE_TURN:  # a whole year, or a span of them such as 2020-21
            raise InputError(
                f"{edits.place}, {row['place']}: the file has {what} within a year of it, in the survey "
                f"'{old['survey']}'. If this is that survey, give it the file's year, {old['year']:g}, or switch the "
                f"file's off. If it is another, give its decimal date, such as {math.floor(row['year'])}.4."
            )
        warnings.append(
            f"the added {what} of {row['year']:g} is fitted beside the file's survey '{old['survey']}': if they are "
            "one survey, its people count twice"
        )
    return list(dict.fromkeys(warnings))
