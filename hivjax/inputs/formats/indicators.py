"""The one place that decides what a download's figures are, from all that the file states about them.

A figure's own labels are its heading and the cells beside it. Every word of those must be understood. Titles and the
names of the file and the sheet add what those leave unsaid. What nothing states is assumed, and the assumption noted.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

from hivjax.inputs.formats.margins import misfitting_scale
from hivjax.inputs.reading.notes import listed
from hivjax.inputs.reading.text import Source
from hivjax.inputs.tidy.dates import other_than_year_end
from hivjax.inputs.words import vocabulary as words
from hivjax.inputs.words.labels import ADULTS, ALL_AGES, CHILDREN, Ages, Label, ages_in_words, label

_SUBGROUPS = (words.KEY_POPULATIONS, words.MOTHERS, words.PARTS_OF_A_COUNTRY)
_OTHER_SUBJECTS = (words.OTHER_CONDITIONS, words.OTHER_MEASURES)
_CREDIT = re.compile(r"(data )?sources?\b|last updated|(down ?loaded|exported|generated|prepared|accessed)\b", re.I)
_ONLY_A_UNIT = re.compile(r"\(?(%|percent\w*)( of (people|adults|those) (living )?with hiv)?\)?", re.I)
_USUAL_AGES = {"young people": (15, 24), "adolescents": (10, 19), "children": CHILDREN}


class Indicator(NamedTuple):
    measure: str  # "prevalence", "on_art", "coverage" or "plhiv"; or "art" until its unit is settled
    sex: str = "both"
    ages: Ages = ALL_AGES


class Statement(NamedTuple):
    where: str  # completes "its ..."
    label: Label

    def __str__(self) -> str:
        return f"its {self.where}, '{self.label.text[:150]}',"


class Meaning(NamedTuple):
    """What a figure is: its indicator, or why it is not read; or neither, if nothing says what it is."""

    indicator: Indicator | None = None
    refusal: str = ""
    name: str = ""  # as the file has it
    bound: str | None = None
    unit: str | None = None
    notes: tuple[str, ...] = ()


class Context(NamedTuple):
    """What the file states about all its figures."""

    statements: tuple[Statement, ...]
    all_of_hiv: bool  # as at UNAIDS, so that "prevalence" alone is HIV's
    labels_are_whole: bool  # the portal says all in each figure's own labels, and nothing in the file's name

    @classmethod
    def of(cls, source: Source, titles: Sequence[str], areas: Sequence[str], *traits: bool) -> "Context":
        """The context that a file's titles and names give. `areas` are the table's own, which a title may repeat."""
        known = {word for area in areas for word in label(area).unknown}
        found = [Statement("title", label(title)) for title in titles if not _is_credit(title)]
        found += [Statement(where, label(text, is_name=True)) for where, text in source.names]
        rest = (x.label._replace(unknown=tuple(w for w in x.label.unknown if w not in known)) for x in found)
        return cls(tuple(Statement(x.where, each) for x, each in zip(found, rest, strict=True)), *traits)


class _Refusal(Exception):
    pass


def meaning(labels: Sequence[str], context: Context, given_as: str | None = None) -> Meaning:
    """What a figure with these labels is.

    `given_as` is the kind of data that the user gave the file as, which counts only if nothing else says.
    """
    own = [Statement("label", _own_label(text)) for text in labels if text]
    name, bound = " ".join(dict.fromkeys(labels)), next((x.label.bound for x in own if x.label.bound), None)
    try:
        return _meaning(own, context, given_as)._replace(bound=bound)
    except _Refusal as refusal:
        return Meaning(refusal=str(refusal), name=name, bound=bound)


def is_only_a_unit(text: str) -> bool:
    """Whether a label gives only a unit, such as "%".

    The older downloads of Our World in Data have such labels, and the file's name gives the indicator.
    """
    return _ONLY_A_UNIT.fullmatch(text.strip()) is not None


def _own_label(text: str) -> Label:
    return label(text)._replace(measure=None) if is_only_a_unit(text) else label(text)


def _is_credit(title: str) -> bool:
    return bool(_CREDIT.match(title)) and not label(title).measure and not label(title).mentions(*_SUBGROUPS)


def _meaning(own: list[Statement], context: Context, given_as: str | None) -> Meaning:
    for each in own:
        if each.label.unknown:
            raise _Refusal(_not_known(each, each.label.unknown))
    said, notes = list(own), []
    is_labelled = any(x.label.measure for x in own)
    for each in context.statements:
        if each.where != "title" and context.labels_are_whole and is_labelled:
            if each.label.sex in ("female", "male") or each.label.ages or each.label.mentions(*_SUBGROUPS):
                notes.append(f"{each} is not followed, because each figure has its own label")
        else:
            notes += _checked(each, is_labelled, any(_settles(x, each) for x in context.statements))
            said.append(each)

    naming = _naming(said)
    measure = naming.label.measure if naming else given_as
    if measure is None:
        return Meaning()
    for each in said:
        if scale := misfitting_scale(each.label.text, measure):
            raise _Refusal(f"{each} says '{scale}', but figures are read as percentages or as people")
        if measure == "art" and (moment := other_than_year_end(each.label.text)):
            raise _Refusal(f"{each} says '{moment}', but this layout's figures on ART are of each year's end")
    has_only_units = bool(own) and all(is_only_a_unit(x.label.text) for x in own)
    if measure == "prevalence" and has_only_units and any(x.label.names_hiv for x in own):
        raise _Refusal(f"{own[0]} is a share of people with HIV, and so is not HIV prevalence")
    if naming is None:
        what = {"art": "ART", "plhiv": "people living with HIV"}.get(measure, "HIV prevalence")
        notes.append(
            f"the file does not name its indicator, so it is assumed to be {what}: if it is not, put its name in a "
            "title row"
        )
    elif not (context.all_of_hiv or any(x.label.names_hiv for x in (said if has_only_units else own))):
        raise _Refusal(f"{naming} is not said to be of HIV")

    # Where the labels are whole, a title only fills their gaps. Elsewhere all must agree.
    ranks = [own, said[len(own) :]] if context.labels_are_whole else [said]
    sex, of_sex = _agreed(ranks, "sex")
    ages, of_ages = _ages(ranks, measure)
    unit = next((x.label.unit for x in said if x.label.unit and x.label.measure in (None, measure)), None)
    if measure == "prevalence" and unit == "number":
        measure = "plhiv"  # as IHME uses the word
    if measure == "plhiv" and unit in ("percent", "proportion"):
        raise _Refusal(f"{naming} is a share, and not known to be HIV prevalence")
    if measure == "art":
        measure = {None: "art", "number": "on_art"}.get(unit, "coverage")
    if measure != "prevalence":
        if sex not in (None, "both"):
            raise _Refusal(f"{of_sex} is of one sex, but ART is needed for all adults")
        if ages not in (ALL_AGES, ADULTS, CHILDREN):
            raise _Refusal(f"{of_ages or naming} is of {ages_in_words(ages)}, but ART is needed for all adults")

    assumed = ["both sexes"] if sex is None and measure == "prevalence" else []
    if of_ages is None:
        assumed.append(ages_in_words(ages))
    if assumed and ages != CHILDREN:
        what = {"prevalence": "prevalence", "plhiv": "people living with HIV"}.get(measure, "ART")
        notes.append(f"{' and '.join(assumed)} are assumed for {what}, where the file states none")
    if titled := next((x for x in said[len(own) :] if x.label.bound and x.label.measure), None):
        raise _Refusal(f"{titled} is of the {titled.label.bound} bound alone")
    name = " ".join(dict.fromkeys(x.label.text for x in (naming, of_ages) if x))
    return Meaning(Indicator(measure, sex or "both", ages), name=name, unit=unit, notes=tuple(notes))


def _naming(said: Sequence[Statement]) -> Statement | None:
    """The statement that names the indicator: a label before a title, and a title before the name of a file or sheet.

    Words about people with HIV give way to another indicator, since they may be only a topic.
    """
    naming = [x for x in said if x.label.measure]
    nearest = sorted((x for x in naming if x.where == naming[0].where), key=lambda x: x.label.measure == "plhiv")
    if others := [x for x in nearest if x.label.measure not in ("plhiv", nearest[0].label.measure)]:
        raise _Refusal(f"{nearest[0]} and {others[0]} name different indicators")
    return nearest[0] if nearest else None


def _settles(one: Statement, other: Statement) -> bool:
    """Whether `one` names the indicator so surely that stray words in `other` need not be those of another."""
    if one is other or not one.label.measure or (other.where == "title" and other.label.measure):
        return False
    return one.where == "title" or (len(re.split("[ _-]+", one.label.text)) > 2 and not one.label.unknown)


def _checked(each: Statement, is_labelled: bool, is_settled: bool) -> list[str]:
    """Refuses a title or a name that may make the figures something else. Notes one that is not understood."""
    found, is_title = each.label, each.where == "title"
    if subgroup := found.mentions(*_SUBGROUPS):
        raise _Refusal(f"{each} says '{subgroup}', which is only a part of the population")
    if not found.unknown:
        return []
    other = found.mentions(*_OTHER_SUBJECTS)
    if other and not is_labelled and (is_title or not is_settled):
        raise _Refusal(f"{each} says '{other}', which is not HIV prevalence or ART")
    # People name files as they like, so stray words count only in a name that reads as an indicator's.
    is_phrase = " " in found.text and (found.measure or len(found.unknown) > 1)
    is_strict = is_title or is_phrase or (found.measure == "prevalence" and not found.names_hiv)
    if found.mentions("among(?:st)?") or (is_strict and not (is_labelled or is_settled)):
        raise _Refusal(_not_known(each, found.unknown))
    if is_title or other or not (is_labelled or is_settled):
        return [f"in {each} {_quoted(found.unknown)} is assumed to say nothing about the figures that are read"]
    return []


def _not_known(each: Statement, unknown: Sequence[str]) -> str:
    return f"{each} is not known to be HIV prevalence or ART in the general population, because of {_quoted(unknown)}"


def _quoted(unknown: Sequence[str]) -> str:
    return f"'{listed(unknown, 6)}'"


def _agreed(ranks: Sequence[Sequence[Statement]], field: str) -> tuple[str | None, Statement | None]:
    """The value of `field` in the first rank that states it, and the statement that gives it."""
    for statements in ranks:
        if stating := {getattr(x.label, field): x for x in reversed(statements) if getattr(x.label, field)}:
            if len(stating) > 1:
                first, second = list(stating.values())[-2:]
                raise _Refusal(f"{second} and {first} disagree about whose figures these are")
            return stating.popitem()
    return None, None


def _ages(ranks: Sequence[Sequence[Statement]], measure: str) -> tuple[Ages, Statement | None]:
    """The ages that the figures are of, and the statement that settles them, or None if they are assumed."""
    for statements in ranks:
        stating = {ages: x for x in reversed(statements) for ages in x.label.ages}
        worded = [x for x in statements if x.label.age_word and not x.label.ages]
        if len(stating) > 1:
            raise _Refusal(f"{' and '.join(dict.fromkeys(map(str, stating.values())))} names more than one age group")
        if stating:
            ages, where = stating.popitem()
            for each in worded:
                if (each.label.age_word == "children") != (ages[0] == 0 and ages != ALL_AGES):
                    raise _Refusal(f"{each} and {where} disagree about whose figures these are")
            return ages, where
        if worded:
            word = min((str(x.label.age_word) for x in worded), key=lambda word: word == "adults")
            if word == "adults" and measure != "prevalence":
                return ADULTS, worded[0]
            return _USUAL_AGES.get(word, (15, 49)), None
    return (15, 49) if measure == "prevalence" else ALL_AGES, None
