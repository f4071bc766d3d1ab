"""Apply a study's edits to what is read from its PJNZ, and say in words what each has done.

The edited tables are what a result stores, so it needs neither the PJNZ nor a table of added rows again.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from hivjax.errors import InputError
from hivjax.inputs.formats import converted_source, pjnz, pjnz_at
from hivjax.inputs.options import DataOptions
from hivjax.inputs.reading.notes import counted, listed, row_numbers, spans, tallied
from hivjax.inputs.reading.text import Source
from hivjax.inputs.tidy.columns import read_tidy
from hivjax.inputs.tidy.ledger import COMPARED, FITTED
from hivjax.inputs.tidy.selection import ONE_REGION
from hivjax.studies import country_file
from hivjax.studies.edits import adding, switching
from hivjax.studies.edits.keys import Edits
from hivjax.studies.edits.own_rows import KINDS, OwnRows, Row, Site, is_total
from hivjax.surveillance import ANTENATAL, SHARES

_MOST_QUOTED = 6  # rows of one kind whose figures a clause gives


class EditedRows(NamedTuple):
    source: Source  # the tidy table
    notes: list[str]
    rows: list[Row]
    clauses: list[str]  # what each edit did
    warnings: list[str]


def require_editable(edits: Edits, model: str, inputs: Mapping[str, Path], prevalence: Path | Source | None) -> None:
    """Refuse edits unless the study takes from a PJNZ what they would change."""
    if model != country_file.MODEL:
        raise InputError(
            f"{edits.place}: edits are of the PJNZ from which {country_file.MODEL} takes its inputs, and the model "
            f"here is {model}. Remove them, and edit the study's own tables. `hivjax data FILE` prints a PJNZ as one."
        )
    if not country_file.is_one(file := inputs["pjnz"]):
        raise InputError(f"{edits.place}: edits are of a PJNZ, and {file.name} is not one. Edit that table itself.")
    if edits.changes_rows and not (isinstance(prevalence, Path) and prevalence.resolve() == file.resolve()):
        raise InputError(
            f"{edits.place}: it edits the rows of {file.name}, but other data are fitted in their place. Keep only "
            "on_art there; or fit the file's own data, and give your table as add_table."
        )


def edited_rows(path: Path, edits: Edits, options: DataOptions, asked: Collection[str]) -> EditedRows:
    """The PJNZ's rows of prevalence, without those that are switched off or replaced, and with the added ones."""
    own = OwnRows.of(pjnz_at(path), options, asked)
    added, notes = adding.added_rows(edits, own, options, asked)
    gone: dict[int, str] = {}  # why each row is left out, by its identity
    clauses = _switch_off_sites(edits, own, added, gone) + _switch_off_surveys(edits, own, added, gone)

    new, kept = ([row for row in rows if id(row) not in gone] for rows in (added, own.rows))
    replaced = adding.displaced(new, kept, edits)
    warnings = adding.close_surveys(new, kept, edits)
    gone |= dict.fromkeys(map(id, replaced), "an added row takes their place")
    clauses = _described(new, own) + [f"Replaced by added rows: {x}" for x in _figures(replaced)] + clauses
    rows = [row for row in (*own.rows, *added) if id(row) not in gone]
    for label in (x for x in own.labels if not any(row["region"] == x for row in rows)):
        raise InputError(f"{edits.place}: it leaves {label or path.name} with no data. Add some, or switch off less.")

    for why, count in Counter(gone.values()).items():
        notes += tallied(count, why, f"{counted(count, 'row')} left out, because {why}")
    if added:
        numbers = row_numbers(range(len(own.rows) + 2, len(own.rows) + len(added) + 2))
        notes.append(f"what the study adds is counted with the file's own rows, as {numbers}")
    # A row that has gone leaves a blank line, so that the others keep their numbers.
    lines = [{} if id(row) in gone else row for row in (*own.rows, *added)]
    source, notes = converted_source(path, pjnz.NAME, "prevalence", (list(lines), own.notes + notes))
    return EditedRows(source, notes, rows, clauses, warnings)


def _switch_off_sites(edits: Edits, own: OwnRows, added: Sequence[Row], gone: dict[int, str]) -> list[str]:
    """Enter the rows of the sites that are off in `gone`, added ones too, and return a clause for each site."""
    new_sites, clauses = [Site(row["region"], row["site"]) for row in added if row["site"]], []
    named = [switching.site_named(name, own, new_sites, f"{edits.place}, sites_off") for name in edits.sites_off]
    for site in dict.fromkeys([*named, *own.unused_sites]):
        rows = [row for row in (*own.rows, *added) if (row["region"], row["site"]) == site]
        what = f"the antenatal site '{site.name}'{_in(site.region)}"
        extent = f"{counted(len(rows), 'row')}, of {spans(row['year'] for row in rows)}"
        if site not in own.unused_sites:
            gone |= dict.fromkeys(map(id, rows), "the study switches off their site")
            clauses.append(f"Switched off: {what} ({extent})")
        elif rows:
            gone |= dict.fromkeys(map(id, rows), "EPP does not use their sites")
            clauses.append(f"Not added, because it is switched off in EPP: {what} ({extent})")
        elif site in named:
            clauses.append(f"Switched off: {what}, as it is in EPP already")
    return clauses


def _switch_off_surveys(edits: Edits, own: OwnRows, added: Sequence[Row], gone: dict[int, str]) -> list[str]:
    """Enter the rows of the surveys that are off in `gone`, and return a clause for each survey.

    Added rows of incidence, recency or coverage go with their survey, unless another of that year stays or is added.
    """
    by_name, clauses = switching.surveys_named(edits.surveys_off, own, f"{edits.place}, surveys_off"), []
    off = [survey for surveys in by_name.values() for survey in surveys]
    staying = [x for x in (*own.rows, *added) if x["source"] == "survey" and not any(each.has(x) for each in off)]
    for name, surveys in by_name.items():
        its_years = {(x.region, x.year) for x in surveys} - {(x["region"], math.floor(x["year"])) for x in staying}
        rows = [row for row in own.rows if any(survey.has(row) for survey in surveys)]
        rows += [x for x in added if x["source"] not in ANTENATAL and (x["region"], math.floor(x["year"])) in its_years]
        if rows := [row for row in rows if id(row) not in gone]:  # it may have been named twice
            gone |= dict.fromkeys(map(id, rows), "the study switches off their survey")
            clauses.append(f"Switched off: the survey '{name}', which is {'; '.join(_figures(rows))}")
    return clauses


def _described(added: Sequence[Row], own: OwnRows) -> list[str]:
    clauses = [f"Added: {each}" for each in _figures(added)]
    sites = dict.fromkeys(Site(row["region"], row["site"]) for row in added if row["site"])
    if new := [f"'{site.name}'{_in(site.region)}" for site in sites if site not in own.sites]:
        clauses.append(f"Added as new sites, since the file has no data under these names: {listed(new, len(new))}")
    return clauses


def _figures(rows: Sequence[Row]) -> list[str]:
    """A phrase for the rows of each source and region, and of each survey."""
    groups, phrases = defaultdict(list), []
    for row in rows:
        date = "" if row["source"] in ANTENATAL else f" of {row['year']:g}"
        groups[row["source"], date, row["region"]].append(row)
    for (source, date, region), group in groups.items():
        if len(group) <= _MOST_QUOTED:
            detail = ", ".join(map(_figure, group))
        elif source in ANTENATAL:
            sites = {row["site"] for row in group} - {""}
            where = f" at {counted(len(sites), 'site')}" if sites else ""
            detail = f"{counted(len(group), 'row')}{where}, of {spans(row['year'] for row in group)}"
        else:
            totals = [_figure(row) for row in group if is_total(row)]
            detail = ", and ".join([*totals, f"{counted(len(group) - len(totals), 'row')} by sex and age"])
        phrases.append(f"{KINDS.get(source, source)}{date}{_in(region)} ({detail})")
    return phrases


def _figure(row: Row) -> str:
    figure = f"{100 * row['prevalence']:.4g}%" if row["source"] in SHARES else f"{row['prevalence']:,.0f}"
    if row.get("se") and row["source"] in SHARES:
        figure += f" with se {100 * row['se']:.3g}%"
    elif row.get("n"):
        figure += f" of {row['n']:,.0f}"
    if row["source"] in ANTENATAL:
        return f"{figure} at {row['site']} in {row['year']:g}" if row["site"] else f"{figure} in {row['year']:g}"
    who = {"male": "men", "female": "women", "both": "both sexes"}[row["sex"]]
    return f"{figure} in {who} aged {row['age_min']}{'+' if row['age_max'] is None else -row['age_max']}"


def _in(region: str) -> str:
    return f" in {region}" if region else ""


def added_in_vain(source: Source, options: DataOptions, fates: Mapping[int, str]) -> list[str]:
    """A clause for each reason for which added rows are not fitted, so that no edit seems to do what it does not.

    `fates` are those of the table's rows. Other regions' rows need no remark.
    """
    rows = read_tidy(source, ("source", "year"), options)[0].rows
    added = [row for row in rows if row.text("read_from").endswith(adding.ADDED)]
    reasons = Counter(fates[row.position] for row in added)
    return [
        f"Not fitted: {counted(count, 'added row')}{_in(options.region or '')}, because "
        + (f"the data after {options.until} are only compared with the model" if why == COMPARED else why)
        for why, count in reasons.items()
        if why != FITTED and not why.startswith(ONE_REGION)
    ]
