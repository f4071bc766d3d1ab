"""The layouts that are known, and how a table's is told. To read another, add its `Layout` to `_LAYOUTS`."""

from difflib import get_close_matches

from hivjax.errors import InputError
from hivjax.inputs.formats import dhs, naomi, naomi_art, pjnz, records, years_across, years_down
from hivjax.inputs.formats.layout import Layout
from hivjax.inputs.reading.table import Header, possible_headers
from hivjax.inputs.reading.text import Source
from hivjax.inputs.tidy.columns import COLUMNS, kinds_in, tidy_names

_LAYOUTS = (
    *(dhs.API, dhs.STATCOMPILER, naomi.SURVEYS, naomi.ANTENATAL, naomi_art.ART),
    *(years_down.UNAIDS, records.WHO, records.AIDSINFO),
    *(years_down.OUR_WORLD_IN_DATA, years_across.WORLD_BANK, years_across.AIDSINFO, years_down.AIDSINFO),
)
_EXAMPLES = {"prevalence": "survey,2018,female,15,49,0.142,0.129,0.155", "art": "2018,916000,9600000"}


def layout_of(source: Source) -> tuple[Layout, Header] | None:
    """A table's layout and its header, which is the first line that any layout knows.

    None for our own layout, and for an unknown one.
    """
    if tidy_kinds(source):
        return None
    headers = sorted((x for x in possible_headers(source) if len(x.cells) > 1), key=lambda header: len(header.above))
    return next(((layout, header) for header in headers for layout in _LAYOUTS if layout.recognises(header)), None)


def tidy_kinds(source: Source) -> tuple[str, ...]:
    return next(filter(None, (kinds_in(tidy_names(header.cells)) for header in possible_headers(source))), ())


def nearly_tidy(source: Source) -> str | None:
    """The kind of tidy table that this was meant to be, if any. The tidy reader then names what it lacks."""
    of_prevalence = {*COLUMNS["prevalence"][:6], "age_group", "positive", "count"}
    ours = {*of_prevalence, *COLUMNS["art"], "coverage", "cd4_threshold"}
    for header in possible_headers(source):
        names = [name for name in tidy_names(header.cells[:100]) if name]
        has = {name for name in ours if get_close_matches(name, names, 1, 0.8)}
        if len(has & of_prevalence) >= 4 or {"source", "prevalence"} <= has:
            return "prevalence"
        if has & {"on_art", "fraction_on_art"} or ("year" in has and has & {"adults", "coverage", "cd4_threshold"}):
            return "art"
    return None


def unknown_layout(source: Source, kind: str | None) -> InputError:
    names = ", ".join(dict.fromkeys([pjnz.NAME, *(layout.name for layout in _LAYOUTS)]))
    tables = "\n".join(
        f"for {'ART' if each == 'art' else each}:\n  {','.join(COLUMNS[each][: example.count(',') + 1])}\n  {example}"
        for each, example in _EXAMPLES.items()
        if kind in (None, each)
    )
    return InputError(
        f"{source.path}: its layout is not known: no header is recognised in its first rows. The known layouts are "
        f"{names}. Download one of those, or copy the figures into a tidy table like this,\n{tables}"
    )
