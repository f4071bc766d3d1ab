"""Downloads with a row for each figure: WHO's exports, old and new, and AIDSinfo's file of all its estimates."""

import re
from collections.abc import Iterator

from hivjax.inputs.formats.estimates import layout
from hivjax.inputs.formats.figures import Cell, Download, Portal, split_bounds
from hivjax.inputs.formats.headings import Dimensions, text_at
from hivjax.inputs.reading.comments import is_figure
from hivjax.inputs.reading.table import BLANKS, Header, Row, rows_under, titles_of
from hivjax.inputs.reading.text import Source

# The keys of each column's headings, in the order of preference.
_INDICATOR = ("ghodisplay", "indicator", "indname", "indicatorname", "indicatorcode", "ghocode")
_YEAR = ("yeardisplay", "period", "year", "dimtime", "timedim", "timeperiod")
_AREA = ("countrydisplay", "location", "countriesterritoriesandareas", "geonameshort", "country", "area", "spatialdim")
_CODE = ("countrycode", "spatialdimvaluecode", "areaid", "dimgeocodem49")
_NUMBER = ("numeric", "factvaluenumeric", "numericvalue", "datavalue")
_SHOWN = ("value", "displayvalue", "formatted")
_BOUNDS = (("low", "factvaluenumericlow"), ("high", "factvaluenumerichigh"))
# data.who.int names its column of values by the unit, and adds L and U for the bounds.
_UNITS = {"percentpopn": "percent", "rateper100n": "percent", "countn": "number", "valuenumeric": "", "amountn": ""}
_CODES = {  # the Observatory's API gives no names
    "MDG_0000000029": "Prevalence of HIV among adults aged 15 to 49 (%)",
    "HIV_ARTCOVERAGE": "Antiretroviral therapy coverage among people living with HIV (all ages)",
    "HIV_0000000001": "Number of people (all ages) living with HIV",
    "HIV_0000000009": "Number of people (all ages) receiving antiretroviral therapy",
    "HIV_0000000011": "Number of children receiving antiretroviral therapy",
}


def _is_who(header: Header) -> bool:
    has_all = all(header.find(*keys) is not None for keys in (_INDICATOR, _YEAR, _AREA, (*_NUMBER, *_SHOWN, *_UNITS)))
    own = ("ghodisplay", "displayvalue", "period", "dimtime", "timedim", "whoregion", "factvaluenumeric", "numeric")
    return has_all and header.find(*own) is not None  # other portals have a row for each figure too


def _download(source: Source, header: Header) -> Download:
    indicator, year, area, code, shown = (header.find(*keys) for keys in (_INDICATOR, _YEAR, _AREA, _CODE, _SHOWN))
    number = header.find(*_NUMBER, *_UNITS)
    key = "" if number is None else header.keys[number]
    lower, upper = (
        header.find(*keys, key + end, key + end[0]) for keys, end in zip(_BOUNDS, ("lower", "upper"), strict=True)
    )
    region = header.find("regiondisplay", "whoregion")
    prefixes = [None if x is None else header.find(header.keys[x] + "prefix") for x in (number, lower, upper)]
    dimensions = Dimensions(header, {indicator, year, area, code, shown, number, lower, upper})
    unit = tuple(filter(None, [_UNITS.get(key)]))

    def texts(row: Row) -> tuple[tuple[str, str, str], int | None]:
        """A row's value and bounds as text, and the column that the value is from.

        The shown value is rounded, as in "4.9 [4.4 - 5.5]", but it alone may tell that 0.1 means <0.1.
        """
        display = text_at(row, shown).replace("&lt;", "<").replace("&gt;", ">")
        value, low, high = (
            "" if text_at(row, x).lower() in BLANKS else re.sub("[^<>]", "", text_at(row, prefix)) + text_at(row, x)
            for x, prefix in zip((number, lower, upper), prefixes, strict=True)
        )
        if not value or display.startswith(("<", ">")) or (not low and split_bounds(display)):
            return (display, low, high), shown
        return (value, low, high), number

    def cells() -> Iterator[Cell]:
        for row in rows_under(source, header):
            if name := text_at(row, indicator) or ("no indicator named" if is_figure(texts(row)[0][0]) else ""):
                place = text_at(row, area) or text_at(row, region), text_at(row, code)
                found, column = texts(row)
                if any(place) or found[0]:  # a footnote has neither
                    labels = (_CODES.get(name.upper(), name), *unit, *dimensions.of(row))
                    yield Cell(place, text_at(row, year), labels, row, str(column), found)

    return Download(titles_of(header.above), cells(), dimensions.notes)


WHO = layout("a download from WHO's Global Health Observatory", _is_who, _download)
AIDSINFO = layout(
    "an AIDSinfo download",
    lambda header: header.has("indicator", "subgroup", "area", "time period", "data value"),
    _download,
    Portal(all_of_hiv=True),
)
