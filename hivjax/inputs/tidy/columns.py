"""Our own layout: its columns, the other headings that people give them, and writing it."""

import re
from collections.abc import Iterable, Mapping, Sequence
from difflib import get_close_matches

from hivjax.errors import InputError
from hivjax.inputs.names import checked_country, of_country
from hivjax.inputs.options import DataOptions
from hivjax.inputs.reading.notes import left_out, listed
from hivjax.inputs.reading.separators import AMBIGUOUS
from hivjax.inputs.reading.table import Table, column_names, key_of, possible_headers, read_table
from hivjax.inputs.reading.text import Source
from hivjax.inputs.tidy.years import is_decimal_date
from hivjax.inputs.words.labels import label
from hivjax.inputs.words.scales import scale_in
from hivjax.spreadsheet import csv_text
from hivjax.surveillance import SHARES

Entry = Mapping[str, str | float | None]  # a row to write, by column

COLUMNS = {
    "prevalence": (
        *("source", "year", "sex", "age_min", "age_max", "prevalence"),
        *("lower", "upper", "se", "n", "site", "region"),
    ),
    "art": ("year", "on_art", "adults", "fraction_on_art"),
}
_OPTIONAL = ("positive", "design_effect", "age_group", "cd4_threshold", "coverage", "country", "read_from")
_OPTIONAL += ("subpopulation", "count", "fieldwork_start", "fieldwork_end")
KNOWN_COLUMNS = {*COLUMNS["prevalence"], *COLUMNS["art"], *_OPTIONAL}
# By the keys of their headings: columns that give each row's unit, and those that refine its year.
UNIT_COLUMN = re.compile(r"units?(ofmeasure(ment)?|name)?|unites?|unidade?|uom|metric|scale|multiplier|per")
PERIOD_COLUMN = re.compile(
    r"(calendar|fiscal|fy|report(ing)?|survey|end)?(quarter|qtr|month|semester|week|period|date)(end(ing)?|name|no|number)?|"
    r"q|half(year)?|trimestre|semestre|mois|mes|periode|as(of|at)(date)?"
)
_UNCERTAINTY = {"lower", "upper", "se", "n"}
_OTHER_HEADINGS = {
    "sex": ("gender",),
    "age_group": ("age", "ages"),
    "prevalence": ("hiv_prevalence",),
    "lower": ("ci_lower", "lower_ci", "lower_bound"),
    "upper": ("ci_upper", "upper_ci", "upper_bound"),
    "se": ("std_error", "standard_error"),
    "n": ("tested", "n_tested", "sample_size"),
    "positive": ("positives", "n_positive"),
    "design_effect": ("deff",),
    "fraction_on_art": ("percent_on_art",),
}
_COUNTRY_COLUMNS = (  # of names, and of codes
    ("country", "countryname", "countries", "nation", "pays", "entity"),
    ("iso3", "iso", "iso2", "iso3c", "isocode", "iso3code", "countrycode", "countryiso3"),
)
_BY_LETTERS = {name.replace("_", ""): name for name in KNOWN_COLUMNS}
_PERCENT = re.compile(r"_?[(\[]?(%|percent|pct)[)\]]?$")


def tidy_names(headings: Sequence[str]) -> list[str]:
    """Our name for each column. One that already has our name always wins."""
    typed = column_names(headings)
    taken = set(typed)
    meanings = {other: name for name, others in _OTHER_HEADINGS.items() for other in others}
    if taken & _UNCERTAINTY:  # a spare column must not displace the uncertainty that the user chose to give
        meanings = {other: name for other, name in meanings.items() if name not in _UNCERTAINTY}
    names = []
    for heading in typed:
        stem = _PERCENT.sub("", heading)
        name = _BY_LETTERS.get(re.sub("[_.]", "", stem)) or meanings.get(stem)
        if name is None or name in taken or (stem != heading and name in ("on_art", "adults", "n", "positive")):
            name = heading
        taken.add(name)
        names.append(name)
    return names


def kinds_in(header: Iterable[str]) -> tuple[str, ...]:
    names = set(header)
    holds = {
        "prevalence": {"source", "year"} <= names and bool(names & {"prevalence", "positive", "count"}),
        "art": "year" in names and bool(names & {"on_art", "fraction_on_art"}),
    }
    return tuple(kind for kind in holds if holds[kind])


def headed_percent(table: Table, column: str) -> bool:
    return re.search("%|percent|pct", table.labels.get(column, "").lower()) is not None


def read_tidy(
    source: Source, required: Sequence[str], options: DataOptions, also_known: Sequence[str] = ()
) -> tuple[Table, list[str]]:
    """The rows of data, without footnotes or other countries' rows, and notes on what was passed over."""

    def names(headings: Sequence[str]) -> list[str]:
        found = tidy_names(headings)
        # These stand in for required columns, which are then blank.
        stand_ins = {"positive": ["prevalence"], "count": ["prevalence"], "age_group": ["age_min", "age_max"]}
        if not any(re.search(r"(^|[\W_])age", name) for name in found):  # antenatal rows need no ages
            stand_ins["source"] = ["age_min", "age_max"]
        return found + sorted({name for key in stand_ins.keys() & found for name in stand_ins[key]} - set(found))

    if source.rules.checks_meaning:
        _check_headings(source)
    table = read_table(source, required, names)
    rows, footnotes = list(table.rows), []
    while len(rows) > 1 and _is_footnote(rows[-1].cells):
        footnotes.append(rows.pop())
    notes = [
        *table.notes,
        *left_out((x.position for x in footnotes), "lone text under the table is taken for a footnote"),
    ]
    table = table._replace(remarks=[*table.remarks, *("".join(row.cells.values()) for row in footnotes)])

    of_name, of_code = (next((x for x in table.labels if key_of(x) in keys), "-") for keys in _COUNTRY_COLUMNS)
    if not source.rules.picks_country:
        of_name, of_code = "country", "-"
    if options.country or source.rules.picks_country:
        chosen = of_country(rows, lambda row: (row.text(of_name), row.text(of_code)), options.country, source.path)
        others = {row.position for row in rows} - {row.position for row in chosen}
        rows, notes = chosen, notes + left_out(others, f"the country is not {options.country}")
    if options.country and source.rules.picks_country and not {of_name, of_code} & table.labels.keys():
        titled = {label(title).country for title in table.titles} - {None}
        notes += checked_country(titled.pop(), options.country, source.path) if len(titled) == 1 else []
    used = {*KNOWN_COLUMNS, *also_known, of_name, of_code}
    if source.rules.reads_stated_units:
        used |= {x for x in table.labels if UNIT_COLUMN.fullmatch(key_of(x)) or PERIOD_COLUMN.fullmatch(key_of(x))}
    if ignored := [name for name in table.labels if name not in used]:
        notes.append(f"these columns are not used: {listed(_with_hint(name, table) for name in ignored[:50])}")
    # Text converted from another format says where each row came from.
    rows = [
        row._replace(place=f"{source.path}, {row.text('read_from')}") if row.text("read_from") else row for row in rows
    ]
    return table._replace(rows=rows), notes


def unread_columns(source: Source, table: Table, columns: Iterable[str], why: str) -> list[str]:
    """A note on those of our own `columns` that have figures, in a kind of table that makes no use of them."""
    filled = [f"'{table.labels[x]}'" for x in columns if not all(row.is_blank(x) for row in table.rows)]
    return [f"these columns are not used {why}: {listed(filled)}"] if filled and source.rules.checks_meaning else []


def tidy_text(kind: str, entries: Sequence[Entry], *, extra_columns: bool = True) -> str:
    entries = [
        {"count": entry.get("prevalence"), **entry, "prevalence": None}
        if entry.get("source", "survey") not in SHARES
        else entry
        for entry in entries
    ]
    wanted = _OPTIONAL if extra_columns else ("subpopulation", "count")  # without these, a row would be misread
    used = [name for name in wanted if any(entry.get(name) is not None for entry in entries)]
    header = [*COLUMNS[kind], *used]
    if kind == "art" and any(entry.get("region") for entry in entries):
        header.append("region")
    columns = [[entry.get(name) for entry in entries] for name in header]
    counted = ("on_art", "adults", "count", "n") if extra_columns else ("on_art", "adults", "count")
    columns[header.index("year")] = _years(entries)
    columns = [_unmistakable(x) if name in counted else x for name, x in zip(header, columns, strict=True)]
    return csv_text(header, zip(*columns, strict=True))


def _years(entries: Sequence[Entry]) -> list[str | float | None]:
    """The entries' years, as they are to be written.

    The very start of a year is written 2008.0, which is read back as that only among other decimal dates.
    """
    years = [entry.get("year") for entry in entries]
    ending = ".0" if any(isinstance(year, float) and is_decimal_date(year) for year in years) else ".001"
    return [f"{x:.0f}{ending}" if entry.get("is_exact") else x for x, entry in zip(years, entries, strict=True)]


def _check_headings(source: Source) -> None:
    """Refuses a heading that adds a scale to the name of one of our columns.

    A heading such as "adults (thousands)" would pass for that of a column that is not used.
    """
    headers = [(header, tidy_names(header.cells[:100])) for header in possible_headers(source)]
    stems = {name: name for name in KNOWN_COLUMNS} | {x: name for name, xs in _OTHER_HEADINGS.items() for x in xs}
    for header, names in (each for each in headers if "year" in each[1]):
        for name, heading in zip(names, header.cells, strict=False):
            if name in KNOWN_COLUMNS or not (scale := scale_in(heading)):
                continue
            meant = stems.get(re.split(r"_?[(\[,/%‰]|_(?:per|in|x|thousands|millions|'?000s?)(?:_|\d|$)", name)[0])
            if meant and meant not in names:
                raise InputError(
                    f"{source.path}: the heading '{heading[:100]}' says '{scale.words}', but figures are read as "
                    f"proportions, percentages or people. Convert them to one of those, and name the column {meant}."
                )


def _unmistakable(counts: list[str | float | None]) -> list[str | float | None]:
    """A column of counts, written so that no decimal point is read back as a thousands separator.

    Unless another of its column has decimals, 123.456 would be read back as thousands. 123.4560 cannot be.
    """
    texts = [f"{count:.12g}" if isinstance(count, float) else "" for count in counts]
    if any("." in text and not AMBIGUOUS.fullmatch(text) for text in texts):
        return counts
    return [text + "0" if AMBIGUOUS.fullmatch(text) else count for text, count in zip(texts, counts, strict=True)]


def _is_footnote(cells: Mapping[str, str]) -> bool:
    filled = [cell for cell in cells.values() if cell]
    return len(filled) == 1 and not filled[0][0].isdigit()


def _with_hint(name: str, table: Table) -> str:
    close = get_close_matches(name, sorted(KNOWN_COLUMNS - set(table.labels)), n=1, cutoff=0.75)
    return f"'{table.labels[name][:60]}'" + (f" (a misspelling of {close[0]}?)" if close else "")
