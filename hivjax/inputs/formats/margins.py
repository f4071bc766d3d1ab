"""What stands around a download's figures: comments, footnotes, and columns of dates or units that no layout has."""

import re

from hivjax.errors import InputError
from hivjax.inputs.reading.comments import is_figure
from hivjax.inputs.reading.table import Header, Row, key_of, table_under, titles_of
from hivjax.inputs.reading.text import Source
from hivjax.inputs.tidy.columns import UNIT_COLUMN
from hivjax.inputs.tidy.dates import other_than_year_end
from hivjax.inputs.words import vocabulary as words
from hivjax.inputs.words.labels import label
from hivjax.inputs.words.scales import scale_in

_PART_OF_A_YEAR = re.compile(r"(calendar|fiscal|reporting)?(quarter|qtr|month|semester|trimestre|mois)")


def check_margins(source: Source, header: Header, kind: str, *, has_labels: bool) -> list[str]:
    """Refuses a scale or a date that the layout would pass over. Returns notes on lines that begin with #.

    A layout that `has_labels` reads its titles and its columns of units itself.
    """
    table = table_under(source, header)
    filled = {row.position: [cell for cell in row.cells.values() if cell] for row in table.rows}
    remarks = [*table.remarks, *(cells[0] for cells in filled.values() if len(cells) == 1)]
    for row in table.rows:  # a row of units, under the headings
        if (not row.text("0") or UNIT_COLUMN.fullmatch(key_of(row.text("0")))) and not any(
            map(is_figure, filled[row.position])
        ):
            remarks += [cell for cell in filled[row.position] if len(cell) < 25]
    if not has_labels:
        remarks += titles_of([line for line in header.above if line and line[0]]) + [name for _, name in source.names]
    for text in remarks:
        if scale := misfitting_scale(text, kind):
            raise InputError(
                f"{source.path}: '{text[:150]}' says '{scale}', but the figures are read as its layout usually gives "
                "them. Convert them if need be, and then remove those words."
            )
        if kind == "art" and has_labels and (moment := other_than_year_end(text)):
            raise InputError(
                f"{source.path}: '{text[:150]}' says '{moment}', but this layout's figures on ART are of each year's "
                "end. Copy them into a tidy table, with a column month."
            )
    for index, key in enumerate(header.keys):
        given = [row for row in table.rows if not row.is_blank(str(index))]
        if given and _PART_OF_A_YEAR.fullmatch(key) and not (key == "calendarquarter" and header.has("art_current")):
            raise _refusal(given[0], header, index, "but this layout has no dates within a year")
        for row in given if UNIT_COLUMN.fullmatch(key) and not has_labels else ():
            scale = scale_in(f"({row.text(str(index))})")
            if scale and (kind == "art" or scale.per != 100):
                raise _refusal(row, header, index, "but this layout has no such unit")
    return list(table.notes)


def misfitting_scale(text: str, kind: str) -> str | None:
    """The words of a scale in which this kind of figure is never read, unless they are about another indicator."""
    scale = scale_in(text)
    if scale is None or scale.per == 100 or (kind == "prevalence" and scale.multiple != 1):
        return None
    is_about_another = scale.per != 1 and label(text).mentions(words.OTHER_MEASURES, "births?|fertility")
    return None if is_about_another else scale.words


def _refusal(row: Row, header: Header, index: int, why: str) -> InputError:
    stated = f"{header.cells[index]} is '{row.text(str(index))[:60]}'"
    return InputError(f"{row.place}: {stated}, {why}. Copy the figures and that column into a tidy table.")
