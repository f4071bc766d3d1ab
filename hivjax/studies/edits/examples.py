"""Examples of every kind of edit, made to suit one PJNZ, which `hivjax init` writes into a study as comments."""

import math
from collections.abc import Mapping
from typing import Any

from hivjax.inputs.formats import pjnz, spectrum
from hivjax.inputs.formats.archive import Archive
from hivjax.inputs.options import DataOptions
from hivjax.inputs.reading.text import toml_value
from hivjax.models import MODELS
from hivjax.studies import country_file
from hivjax.studies.edits.own_rows import OwnRows, Row, is_total
from hivjax.studies.edits.switching import surveys_of
from hivjax.surveillance import ANTENATAL, CENSUS

_HEAD = """\
# Edits of the PJNZ, which itself is never changed. The report lists each one. To use an example, take the # from its
# lines and put in your own names and figures: these figures are only copies of the file's latest.
[edit]"""
_OF_ROWS = """\
# Rows to add have the columns of a tidy table. For many, write add_table = "new.csv" under [edit]. One that the file
# has already is refused, unless replace = true is there too. Sex and ages are both and 15-49 unless they are given."""
_OF_ART = '# Adults on ART on 31 December in the whole file: men and women, or both. Write a percentage as "85%".'
_ANY_PREVALENCE = 0.1  # for a file that has no figure to copy


def example_edits(archive: Archive) -> dict[str, Any]:
    """The keys of an [edit] that this PJNZ can take. A kind of edit that it gives no room for is left out."""
    own = OwnRows.of(archive, DataOptions(), MODELS[country_file.MODEL].about.asks_for)
    surveys = surveys_of(own)
    # A survey that is alone in its year can be named without doubt, and each region must keep one.
    alone = [x for x in surveys if not any(y.listing == x.listing and 0 < abs(y.date - x.date) <= 2 for y in surveys)]
    has_spare = len({survey.year for survey in surveys}) > 2 and alone
    on_art = spectrum.entered_art(pjnz.projection(archive))
    counted = [at for at in range(len(own.years)) if on_art.figures[at].all() and not on_art.is_percent[at].any()]
    last_year = max((row["year"] for row in own.rows), default=math.inf)
    counted = [at for at in counted if own.years[at] <= last_year] or counted  # later ones are likely to be targets
    examples = {
        "sites_off": [str(own.sites[0])] if len(own.sites) > len(own.labels) else [],
        "surveys_off": [min(alone, key=lambda survey: (survey.year, survey.member)).name] if has_spare else [],
        "add": [row for label in own.labels for row in _new_rows(own, label)],
        "on_art": [
            {"year": own.years[at], "men": round(on_art.figures[at, 0]), "women": round(on_art.figures[at, 1])}
            for at in counted[-1:]
        ],
    }
    return {key: x for key, x in examples.items() if x}


def _new_rows(own: OwnRows, region: str) -> list[dict[str, Any]]:
    """A further survey of this region, and a further year of its routine testing, if the file's years allow them."""
    rows = [row for row in own.rows if row["region"] == region]
    surveys, antenatal = [x for x in rows if x["source"] == "survey"], [x for x in rows if x["source"] in ANTENATAL]
    census, totals = [x for x in antenatal if x["source"] == CENSUS], [x for x in surveys if is_total(x)]
    last_year = max((math.floor(row["year"]) for row in rows), default=own.years[-1] - 2)

    def latest(among: list[Row]) -> str:
        year = max((row["year"] for row in among), default=0)
        figures = [row["prevalence"] for row in among if row["year"] == year] or [_ANY_PREVALENCE]
        return f"{max(100 * sum(figures) / len(figures), 0.1):.1f}%"

    survey_year = max([last_year + 1, *(math.floor(row["year"]) + 2 for row in surveys)])
    found = [
        {"source": "survey", "year": survey_year, "prevalence": latest(totals or surveys), "se": "0.8%"},
        {"source": CENSUS, "year": last_year + 1, "prevalence": latest(census or antenatal or surveys), "n": 20_000},
    ]
    return [row | ({"region": region} if region else {}) for row in found if row["year"] <= own.years[-1]]


def as_comments(examples: Mapping[str, Any]) -> str:
    """The text of a table [edit], in which every edit is a comment."""
    lines = [
        _HEAD,
        *(f"# {key} = {toml_value(examples[key])}" for key in ("sites_off", "surveys_off") if key in examples),
    ]
    for key, explanation in (("add", _OF_ROWS), ("on_art", _OF_ART)):
        lines += ["", explanation]
        for table in examples.get(key, ()):
            lines += [f"# [[edit.{key}]]", *(f"# {name} = {toml_value(x)}" for name, x in table.items())]
    return "\n".join(lines)
