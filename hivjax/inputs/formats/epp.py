"""The `.xml` member of a PJNZ: EPP's antenatal sites and surveys of ages 15-49, by region.

It is a dump of Java objects, read here as plain XML. An array leaves out elements that are zero or false, and
writes a missing value as -1.
"""

import math
import re
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple
from xml.etree.ElementTree import Element, ParseError

from defusedxml.ElementTree import fromstring

from hivjax.errors import InputError
from hivjax.inputs.formats.layout import dated_apart
from hivjax.inputs.reading.limits import MOST_XML_ELEMENTS
from hivjax.inputs.reading.notes import listed, spans, tallied
from hivjax.inputs.tidy.columns import Entry
from hivjax.inputs.tidy.units import from_percent
from hivjax.surveillance import CENSUS

_FIRST_ANC_YEAR = 1985  # whatever the projection's first year
_DEFAULT_SURVEY_YEAR = 2009  # which is therefore not written
_DEFAULT_SE = 1.0  # percentage points
_MOST_YEARS = 300
USUAL_SEED_YEAR = 1975.0
_ESTIMATES = {"survey": "prevalence", "incidence": "incidence", "art_coverage": "ART coverage"}  # a survey's, by source

# What is read only for a study that asks for it, and what notes call each.
PSEUDO_SITES = "pseudo-sites"
SOURCES_ON_REQUEST = {
    "anc_routine": "routine antenatal testing by site",
    CENSUS: "routine antenatal testing",
    "incidence": "incidence from surveys",
    "art_coverage": "ART coverage from surveys",
}


class Region(NamedTuple):
    name: str
    entries: list[Entry]  # its surveys of prevalence, and its sentinel sites
    on_request: Mapping[str, list[Entry]]  # by source, or PSEUDO_SITES
    kind: str  # "urban", "rural" or another of EPP's
    adults: Sequence[float]  # aged 15-49, from the workset's first year
    seed_year: float
    has_turnover: bool  # people leave it for another, as they do a key population
    unused_sites: Sequence[str] = ()  # those that are switched off


class Workset(NamedTuple):
    country: str
    regions: list[Region]
    notes: list[str]
    first_year: int | None
    urban_percent: Sequence[float]  # from that year

    def data(self, asked: Collection[str]) -> tuple[list[Entry], list[str]]:
        """The rows of every region, and notes. Those that are read on request are included if they are `asked` for."""
        entries, notes = [row for region in self.regions for row in region.entries], list(self.notes)
        for kind in (PSEUDO_SITES, *SOURCES_ON_REQUEST):
            rows = [row for region in self.regions for row in region.on_request[kind]]
            entries += rows if kind in asked else []
            if rows and kind == PSEUDO_SITES:
                why, sites = "they are EPP's pseudo-sites, not data", listed(row["site"] for row in rows)
                if kind in asked:
                    notes.append(f"these sites are fitted, as in EPP, though {why}: {sites}")
                else:
                    notes += tallied(len(rows), why, f"these sites are left out, because {why}: {sites}")
            elif rows and kind not in asked:
                what, years = SOURCES_ON_REQUEST[kind], spans(float(row["year"] or 0) for row in rows)
                term = f'a [[term]] with source = "{kind}"'
                note = f"{what} ({years}) is left out: to fit it, add {term}"
                notes += tallied(len(rows), f"{what} is fitted only with {term}", note)
        return entries, notes


def is_pseudo(row: Entry) -> bool:
    """Whether the row is of a pseudo-site, which an analyst has made up to steer the curve."""
    return re.search("pseudo", str(row.get("site")), re.IGNORECASE) is not None


def read_workset(xml: bytes, place: str) -> Workset:
    if xml.count(b"<") - xml.count(b"</") > MOST_XML_ELEMENTS:
        raise InputError(f"{place}: it has more than {MOST_XML_ELEMENTS:,} XML elements. Check the file.")
    try:
        return _workset(fromstring(xml, forbid_dtd=True), place)
    except InputError:
        raise
    except (ParseError, ValueError, LookupError) as error:  # defusedxml's refusals are ValueErrors
        raise InputError(
            f"{place}: it is damaged, or has XML that is not safe to read, such as entities. "
            "Save the file again from Spectrum."
        ) from error


def _workset(root: Element, place: str) -> Workset:
    # An object is written once, and is referred to after that.
    words = {each.get("id"): _text(each.find("string")) for each in root.iter("object") if each.get("id")}

    def choice(holder: Element | None) -> str:
        chosen = None if holder is None else holder.find("object")
        if chosen is None:
            return _text(holder).lower()
        return (_text(chosen.find("string")) or words.get(chosen.get("idref"), "")).lower()

    top = _fields(root[0])
    if "CONCENTRATED" in _text(top.get("epidemicType")).upper():
        raise InputError(
            f"{place}: this is a concentrated epidemic, whose sites sample key populations and not pregnant women. "
            "Copy any general-population data into a table of your own."
        )
    sets = [_fields(each) for each in root.iter("object") if each.get("class") == "epp2011.core.sets.ProjectionSet"]
    names = _distinct([_text(fields.get("name")) or "Region" for fields in sets])
    regions, notes, unselected, switched_off, default_se = [], [], [], [], set()
    for name, fields in zip(names, sets, strict=True):
        label = name if len(sets) > 1 else ""  # a single region is the whole country
        surveys, moved = _survey_entries(fields, name, label)
        sites, unused = _antenatal_entries(fields, name, label)
        found = {kind: [] for kind in ("survey", "anc", PSEUDO_SITES, *SOURCES_ON_REQUEST)}
        for row in surveys + sites:
            if row["source"] in ("anc_routine", CENSUS) and choice(fields.get("dataInputMode")) != "anc":
                switched_off.append(row["year"])
            else:
                found[PSEUDO_SITES if is_pseudo(row) else str(row["source"])].append(row)
        notes, unselected = notes + moved, unselected + unused
        default_se |= {row["year"] for row in found["survey"] if row["se"] == from_percent(_DEFAULT_SE)}
        seed_year = _number(fields["priorT0vr"]) if "priorT0vr" in fields else USUAL_SEED_YEAR
        about = (choice(fields.get("residesIn")), _series(fields.get("pop15to49")), seed_year)
        entries = found.pop("survey") + found.pop("anc")
        unused_sites = list(dict.fromkeys(str(row["site"]) for row in unused))
        regions.append(Region(name, entries, found, *about, _text(fields.get("turnover")) == "true", unused_sites))

    notes.append("antenatal sites and surveys of ages 15-49 are from the .xml member")
    note = f"these sites are left out, because EPP does not use them: {listed(row['site'] for row in unselected)}"
    notes += tallied(len(unselected), "EPP does not use their sites", note)
    note = f"routine antenatal testing ({spans(switched_off)}) is left out, because EPP is set not to use it"
    notes += tallied(len(switched_off), "EPP is set not to use routine antenatal testing", note)
    if default_se:
        notes.append(f"the standard error of 1 point in {spans(default_se)} is EPP's default, and may be a placeholder")
    first_year = round(_number(top["worksetStartYear"])) if "worksetStartYear" in top else None
    country, urban_percent = _text(top.get("worksetCountry")), _series(top.get("currentUrbanPercent"))
    return Workset(country, regions, notes, first_year, urban_percent)


def _antenatal_entries(fields: dict[str, Element], name: str, region: str) -> tuple[list[Entry], list[Entry]]:
    """The rows that are in use, and those of the sites that are not."""

    def series(source: str, site: str, percents: Element | None, sizes: Element | None) -> Iterator[Entry]:
        percent_of, size_of = _numbers(percents), _numbers(sizes)
        for index in sorted(percent_of.keys() | size_of.keys()):
            percent, tested, year = percent_of.get(index, 0.0), size_of.get(index, 0.0), _FIRST_ANC_YEAR + index
            if percent > 0 or (percent == 0 and tested > 0):
                whose = site if source == "anc" else f"routine testing in {site or name}"
                yield {
                    **{"source": source, "year": year, "sex": "female", "site": site, "region": region},
                    **{"prevalence": from_percent(percent), "n": round(tested) if tested > 0 else None},
                    "read_from": f"{whose} in {year} in the .xml member",
                }

    sites = {index: _text(each).removesuffix("(%)").strip() for index, each in _array(fields.get("siteNames")).items()}
    selected, entries, unused = _array(fields.get("siteSelected")), [], []
    keys = {"anc": ("survData", "survSampleSizes"), "anc_routine": ("PMTCTData", "PMTCTSiteSampleSizes")}
    for index, site in zip(sites, _distinct([site or "Site" for site in sites.values()]), strict=True):
        rows = entries if "siteSelected" not in fields or _text(selected.get(index)) == "true" else unused
        for source, pair in keys.items():
            rows += series(source, site, *(_array(fields.get(key)).get(index) for key in pair))
    return [*entries, *series(CENSUS, "", *map(fields.get, ("censusPMTCTSurvData", "censusPMTCTSampleSizes")))], unused


class _Survey(NamedTuple):
    """One survey's estimates. Each comes with its standard error, both in percent, and is negative if there is none."""

    year: float
    survey: tuple[float, float]
    incidence: tuple[float, float]
    art_coverage: tuple[float, float] = (-1, -1)
    switched_off: Collection[str] = ()  # those of the three estimates that EPP does not use
    name: str = ""


def _survey_entries(fields: dict[str, Element], name: str, region: str) -> tuple[list[Entry], list[str]]:
    """A row for each estimate that is in use; and notes, which name each estimate that is not."""
    surveys = sorted(_named_apart(list(_surveys(fields))), key=lambda each: each[:4])
    entries, notes = list[Entry](), list[str]()
    for source, words in _ESTIMATES.items():
        # A prevalence can be zero, but zero is also what EPP holds for an incidence or a coverage that was not entered.
        given = [x for x in surveys if getattr(x, source)[0] > 0 or (source == "survey" and x.survey[0] == 0)]
        in_use = [each for each in given if source not in each.switched_off]
        years, moved = dated_apart({f"{name} {index + 1}": each.year for index, each in enumerate(in_use)})
        notes += [note for note in moved if note not in notes]
        for year, survey in zip(years.values(), in_use, strict=True):
            percent, se = getattr(survey, source)
            entries.append(
                {
                    **{"source": source, "year": year, "sex": "both", "age_min": 15, "age_max": 49, "region": region},
                    **{"prevalence": from_percent(percent), "se": from_percent(se) if se > 0 else None},
                    **{"survey": survey.name, "member": ".xml"},
                    "read_from": f"{name}'s survey of {year:g} in the .xml member",
                }
            )
        unused = [each.year for each in given if source in each.switched_off and getattr(each, source)[0] > 0]
        note = f"{words} in {name}'s survey of {spans(unused)} is left out, because EPP is set not to use it"
        notes += tallied(len(unused), f"EPP is set not to use that survey's {words}", note)
    return entries, notes


def _named_apart(surveys: Sequence[_Survey]) -> Iterator[_Survey]:
    """The surveys, with its year as the name of each that has none. Any that share a name are numbered."""
    names = [each.name or f"{each.year:g}" for each in surveys]
    in_use = [
        name if len(each.switched_off) < len(_ESTIMATES) else "" for name, each in zip(names, surveys, strict=True)
    ]
    for at, (name, each) in enumerate(zip(names, surveys, strict=True)):
        yield each._replace(name=f"{name} ({in_use[: at + 1].count(name)})" if in_use.count(name) > 1 else name)


def _surveys(fields: dict[str, Element]) -> Iterator[_Survey]:
    if "surveyData" in fields:  # since 2019, a list of objects
        yield from map(_survey_object, fields["surveyData"].iterfind("object/void/object"))
        return
    keys = ("surveyHIV", "surveyStandardError", "inputInc", "inputIncSE")
    years, columns = _numbers(fields.get("surveyYears")), [_numbers(fields.get(key)) for key in keys]
    used = _array(fields.get("surveyIsUsed"))
    for slot in sorted(used.keys() | columns[0].keys()):
        percent, se, incidence, its_se = (column.get(slot, 0.0) for column in columns)
        switched_off = () if _text(used.get(slot)) == "true" else tuple(_ESTIMATES)
        year = years.get(slot, float(_DEFAULT_SURVEY_YEAR))
        yield _Survey(year, (percent, se), (incidence, its_se), switched_off=switched_off)


def _survey_object(survey: Element) -> _Survey:
    # The estimates lie one level down, under such properties as `aggregateData` and `incidenceData`.
    values = {
        _text(field.find("string")): field.findall("void/*")[-1]
        for path in ("void", "void[@property]/void", "void[@property='incidenceData']/void")
        for field in survey.iterfind(path + "[@method='getField']")
        if field.find("void/*") is not None
    }

    def number(key: str, default: float = -1.0) -> float:
        return _number(values[key]) if key in values else default

    switches = {"incidence": "usingIncidenceData", "art_coverage": "usingARTData"}
    switched_off = [source for source, key in switches.items() if _text(values.get(key)) != "true"]
    if any(_text(values.get(key)) == "false" for key in ("used", "isUsed", "surveyIsUsed")):
        switched_off = list(_ESTIMATES)
    return _Survey(
        number("year", float(_DEFAULT_SURVEY_YEAR)),
        (number("surveyHIV"), number("surveyStandardError", _DEFAULT_SE)),
        (number("incidence"), number("standardError")),
        (number("pct15to49ART"), number("pct15to49ARTSE")),
        switched_off,
        _text(values.get("name")),
    )


def _fields(element: Element) -> dict[str, Element]:
    return {child.get("property", ""): child for child in element}


def _array(holder: Element | None) -> dict[int, Element]:
    return {} if holder is None else {int(each.attrib["index"]): each for each in holder.iterfind("array/void")}


def _numbers(holder: Element | None) -> dict[int, float]:
    return {index: _number(each) for index, each in _array(holder).items()}


def _series(holder: Element | None) -> list[float]:
    """The numbers of an array, as far as its last figure above zero."""
    numbers = _numbers(holder)
    last = max((index for index, x in numbers.items() if x > 0 and index < _MOST_YEARS), default=-1)
    return [numbers.get(index, 0.0) for index in range(last + 1)]


def _number(element: Element) -> float:
    value = float(_text(element))
    return value if math.isfinite(value) else -1.0


def _text(element: Element | None) -> str:
    return "" if element is None else " ".join("".join(element.itertext()).split())


def _distinct(names: list[str]) -> list[str]:
    seen: Counter[str] = Counter()
    distinct = []
    for name in names:
        seen[name.casefold()] += 1
        distinct.append(name if seen[name.casefold()] == 1 else f"{name} ({seen[name.casefold()]})")
    return distinct
