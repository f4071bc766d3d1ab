"""The input tables of Naomi, UNAIDS's district model: survey indicators, and routine antenatal testing."""

import re
from collections import Counter
from collections.abc import Sequence

from hivjax.errors import InputError
from hivjax.inputs.formats.layout import Converted, dated_apart, interval, of_surveys, without_interval
from hivjax.inputs.names import of_country
from hivjax.inputs.options import DataOptions
from hivjax.inputs.reading.notes import left_out, listed, tallied
from hivjax.inputs.reading.table import Row, rows
from hivjax.inputs.reading.text import Source
from hivjax.inputs.tidy.columns import Entry
from hivjax.inputs.tidy.prevalence_rows import SEX_SPELLINGS
from hivjax.inputs.tidy.units import NO_ERROR, proportion
from hivjax.inputs.tidy.years import read_year
from hivjax.surveillance import RECENCY

_SURVEY = ("indicator", "survey_id", "survey_mid_calendar_quarter", "area_id", "sex", "age_group", "estimate")
_SOURCES = {"prevalence": "survey", "recent_infected": RECENCY}  # by indicator
_ANC = ("area_id", "age_group", "year", "anc_known_pos", "anc_tested", "anc_tested_pos")


def _surveys(source: Source, options: DataOptions) -> Converted:
    table, notes = rows_of_country(rows(source, _SURVEY), source, options)
    wanted = [row for row in table if _source(row)]
    notes.append("each survey is dated at the middle of its middle quarter")
    others = [row for row in table if not _source(row)]
    why = f"the indicator is not prevalence, but {listed(row.text('indicator') or 'blank' for row in others)}"
    notes += left_out((row.position for row in others), why, "of the Naomi file")
    blank = [row.position for row in wanted if row.is_blank("estimate")]
    notes += left_out(blank, "no estimate is given", "of the Naomi file")
    wanted = [row for row in wanted if not row.is_blank("estimate")]
    copies = _copies([row for row in wanted if _source(row) == "survey"])
    for copy, of in copies.items():
        total, why = sum(row.text("survey_id") == copy for row in wanted), f"it repeats the figures of {of}"
        notes += tallied(total, f"the survey {copy} repeats {of}", f"the survey {copy} is left out, because {why}")
    wanted = [row for row in wanted if row.text("survey_id") not in copies]
    years, moved = dated_apart({row.text("survey_id"): _date(row) for row in wanted})
    areas = area_names(wanted)

    entries = []
    for row in wanted:
        value = proportion(row, "estimate", in_percent=False) or 0.0
        tested, effective = row.optional("n_observations", count=True), row.optional("n_eff_kish")
        se = row.optional("std_error") or 0.0  # in a stratum of one cluster it is zero, but for rounding
        residence = "" if row.text("res_type").lower() in ("", "all") else row.text("res_type")
        entries.append(
            {
                **_whose(row),
                **{
                    "source": _source(row),
                    "year": years[row.text("survey_id")],
                    "sex": row.choice("sex", SEX_SPELLINGS),
                },
                **{"prevalence": value, "se": se if abs(se) >= NO_ERROR else None, "n": tested or None},
                **interval(value, row.optional("ci_lower"), row.optional("ci_upper")),
                "design_effect": tested / effective if tested and effective else None,
                "region": f"{areas[row.text('area_id')]} {residence}".strip(),
            }
        )
    pairs = zip(wanted, entries, strict=True)
    dropped = [row.position for row, entry in pairs if "lower" not in entry and not row.is_blank("ci_upper")]
    return entries, notes + moved + without_interval(dropped)


def _source(row: Row) -> str | None:
    return _SOURCES.get(row.text("indicator").lower())


def _antenatal(source: Source, options: DataOptions) -> Converted:
    table, notes = rows_of_country(rows(source, _ANC), source, options)
    areas, entries, empty = area_names(table), [], []
    for row in table:
        known, tested, found = (row.optional(name, count=True) for name in _ANC[3:])
        if known is None or found is None or not tested:
            empty.append(row.position)
            continue
        # Women who already know their status are not tested again, but are part of the prevalence.
        women = known + tested + (row.optional("anc_known_neg", count=True) or 0)
        if not 0 <= known + found <= women or women < 1:
            raise InputError(f"{row.place}: {known + found:g} women of {women:g} are positive. Correct the counts.")
        area = areas[row.text("area_id")]
        entries.append(
            {
                **_whose(row),
                **{"source": "anc", "year": read_year(row), "sex": "female"},
                **{"prevalence": (known + found) / women, "n": round(women), "site": area, "region": area},
            }
        )
    note = "prevalence counts women known to be positive as well as those tested, and each area is taken as a site"
    return entries, [note, *notes, *left_out(empty, "a count is missing")]


def rows_of_country(table: list[Row], source: Source, options: DataOptions) -> tuple[list[Row], list[str]]:
    """The rows of the country asked for, and notes.

    An area's id begins with its country's code. Only a national row has the country's name.
    """
    table = [row for row in table if sum(map(bool, row.cells.values())) > 1] or table  # not footnotes
    names = {row.text("area_id").upper(): row.text("area_name").partition(" - ")[0] for row in table}

    def country(row: Row) -> tuple[str, str]:
        code = row.text("area_id").upper().partition("_")[0]
        return names.get(code, ""), code

    if len(set(map(country, table))) == 1 and not country(table[0])[0]:  # a name could not be checked
        return table, []
    chosen = of_country(table, country, options.country, source.path)
    others = {row.position for row in table} - {row.position for row in chosen}
    return chosen, left_out(others, f"the country is not {options.country}", "of the Naomi file")


def area_names(table: Sequence[Row]) -> dict[str, str]:
    """The name of each area, by id; blank for the country.

    A name that is shared, as by a district and its province, has the id added.
    """
    names = {row.text("area_id"): row.text("area_name") or row.text("area_id") for row in table}
    uses = Counter(names.values())
    return {
        key: "" if "_" not in key else name if uses[name] == 1 else f"{name} ({key})" for key, name in names.items()
    }


def ages_of(row: Row) -> tuple[int, int | None]:
    ages = re.fullmatch(r"Y(\d{3})_(\d{3})", row.text("age_group").upper())
    if ages is None:
        raise InputError(f"{row.place}: age_group is '{row.text('age_group')}'. Write it as in Y015_049.")
    return int(ages[1]), None if ages[2] == "999" else int(ages[2])


def _whose(row: Row) -> Entry:
    youngest, oldest = ages_of(row)
    return {"age_min": youngest, "age_max": oldest, "read_from": f"row {row.position}"}


def _date(row: Row) -> float:
    text = row.text("survey_mid_calendar_quarter")
    quarter = re.fullmatch(r"CY(\d{4})Q([1-4])", text.upper())
    if quarter is None:
        raise InputError(f"{row.place}: survey_mid_calendar_quarter is '{text}'. Write it as in CY2015Q4.")
    return int(quarter[1]) + (int(quarter[2]) - 0.5) / 4


def _copies(table: Sequence[Row]) -> dict[str, str]:
    """Surveys whose figures for ages 15-49 repeat an earlier survey's, as in Naomi's demonstration data."""
    first_with: dict[tuple[object, ...], str] = {}
    copies = {}
    for row in sorted(table, key=_date):
        estimate, se, survey = row.optional("estimate"), row.optional("std_error"), row.text("survey_id")
        if row.text("age_group").upper() == "Y015_049" and "_" not in row.text("area_id") and estimate and se:
            figures = (row.text("sex"), row.text("n_observations"), round(estimate, 8), round(se, 8))
            if first_with.setdefault(figures, survey) != survey:
                copies[survey] = first_with[figures]
    return copies


SURVEYS = of_surveys("Naomi's survey table", _SURVEY, _surveys)
ANTENATAL = of_surveys("Naomi's antenatal testing table", _ANC, _antenatal)
