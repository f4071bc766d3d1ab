"""The `.xml` member of a PJNZ: EPP's antenatal sites and surveys of ages 15-49, by region.

It is a dump of Java objects, read here as plain XML. An array leaves out elements that are zero or false, and
writes a missing value as -1.
"""

import math
import re
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple
from xml.etree.ElementTree import Element, ParseError

from defusedxml.ElementTree import fromstring

from hivjax.errors import InputError
from hivjax.inputs.formats.layout import dated_apart
from hivjax.inputs.limits import MOST_XML_ELEMENTS
from hivjax.inputs.notes import listed, spans
from hivjax.inputs.tidy import Entry
from hivjax.inputs.units import from_percent

_FIRST_ANC_YEAR = 1985  # whatever the projection's first year
_DEFAULT_SURVEY_YEAR = 2009  # which is therefore not written
_DEFAULT_SE = 1.0  # percentage points


class Workset(NamedTuple):
    country: str
    entries: list[Entry]
    notes: list[str]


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
    top = _fields(root[0])
    if "CONCENTRATED" in _text(top.get("epidemicType")).upper():
        raise InputError(
            f"{place}: this is a concentrated epidemic, whose sites sample key populations and not pregnant women. "
            "Copy any general-population data into a table of your own."
        )
    sets = [_fields(each) for each in root.iter("object") if each.get("class") == "epp2011.core.sets.ProjectionSet"]
    names = _distinct([_text(fields.get("name")) or "Region" for fields in sets])
    entries: list[Entry] = []
    notes, pseudo, unselected, routine, default_se = [], [], [], set(), set()
    for name, fields in zip(names, sets, strict=True):
        region = name if len(sets) > 1 else ""  # a single region is the whole country
        surveys = sorted(_surveys(fields))
        years, moved = dated_apart({f"{name} {index + 1}": each[0] for index, each in enumerate(surveys)})
        notes += moved
        for year, (_, percent, se) in zip(years.values(), surveys, strict=True):
            entries.append(
                {
                    **{"source": "survey", "year": year, "sex": "both", "age_min": 15, "age_max": 49, "region": region},
                    **{"prevalence": from_percent(percent), "se": from_percent(se) if se > 0 else None},
                    "read_from": f"{name}'s survey of {year:g} in the .xml member",
                }
            )
            default_se |= {year} if se == _DEFAULT_SE else set()

        sites = {
            index: _text(each).removesuffix("(%)").strip() for index, each in _array(fields.get("siteNames")).items()
        }
        selected, percents, sizes = (_array(fields.get(key)) for key in ("siteSelected", "survData", "survSampleSizes"))
        for index, site in zip(sites, _distinct([site or "Site" for site in sites.values()]), strict=True):
            if re.search("pseudo", site, re.IGNORECASE):
                pseudo.append(site)
            elif "siteSelected" in fields and _text(selected.get(index)) != "true":
                unselected.append(site)
            else:
                entries += _site_entries(site, region, _numbers(percents.get(index)), _numbers(sizes.get(index)))
        for tested in (fields.get("censusPMTCTSampleSizes"), *_array(fields.get("PMTCTSiteSampleSizes")).values()):
            routine |= {_FIRST_ANC_YEAR + index for index, women in _numbers(tested).items() if women > 0}

    notes.append("antenatal sites and surveys of ages 15-49 are from the .xml member")
    for skipped, why in ((pseudo, "they are EPP's pseudo-sites, not data"), (unselected, "EPP does not use them")):
        notes += [f"these sites are left out, because {why}: {listed(skipped)}"] if skipped else []
    if routine:
        notes.append(routine_note(routine))
    if default_se:
        notes.append(f"the standard error of 1 point in {spans(default_se)} is EPP's default, and may be a placeholder")
    return Workset(_text(top.get("worksetCountry")), entries, notes)


def routine_note(years: set[int]) -> str:
    return (
        f"routine antenatal testing ({spans(years)}) is left out, because its bias differs from the sentinel surveys'"
    )


def _site_entries(site: str, region: str, percents: dict[int, float], sizes: dict[int, float]) -> Iterator[Entry]:
    for index in sorted(percents.keys() | sizes.keys()):
        percent, tested, year = percents.get(index, 0.0), sizes.get(index, 0.0), _FIRST_ANC_YEAR + index
        if percent > 0 or (percent == 0 and tested > 0):
            yield {
                **{"source": "anc", "year": year, "sex": "female", "site": site, "region": region},
                **{"prevalence": from_percent(percent), "n": round(tested) if tested > 0 else None},
                "read_from": f"{site} in {year} in the .xml member",
            }


def _surveys(fields: dict[str, Element]) -> Iterator[tuple[float, float, float]]:
    """Each survey's year, and its prevalence and standard error in percent."""
    if "surveyData" in fields:  # since 2019, a list of objects
        for survey in fields["surveyData"].iterfind("object/void/object"):
            values = {
                _text(field.find("string")): field.findall("void/*")[-1]
                for path in ("void", "void[@property='aggregateData']/void")
                for field in survey.iterfind(path + "[@method='getField']")
                if field.find("void/*") is not None
            }
            if "surveyHIV" in values and _number(values["surveyHIV"]) >= 0:
                year = _number(values["year"]) if "year" in values else float(_DEFAULT_SURVEY_YEAR)
                se = _number(values["surveyStandardError"]) if "surveyStandardError" in values else _DEFAULT_SE
                yield year, _number(values["surveyHIV"]), se
        return
    years, percents, errors = (_numbers(fields.get(key)) for key in ("surveyYears", "surveyHIV", "surveyStandardError"))
    for slot, used in _array(fields.get("surveyIsUsed")).items():
        if _text(used) == "true" and percents.get(slot, 0.0) >= 0:
            yield years.get(slot, float(_DEFAULT_SURVEY_YEAR)), percents.get(slot, 0.0), errors.get(slot, 0.0)


def _fields(element: Element) -> dict[str, Element]:
    return {child.get("property", ""): child for child in element}


def _array(holder: Element | None) -> dict[int, Element]:
    return {} if holder is None else {int(each.attrib["index"]): each for each in holder.iterfind("array/void")}


def _numbers(holder: Element | None) -> dict[int, float]:
    return {index: _number(each) for index, each in _array(holder).items()}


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
