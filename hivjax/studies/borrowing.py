"""Nothing is borrowed: a study takes no ART, inputs, population or tuned priors from another country's unasked.

Borrowing can begin in four ways: no study is named; a study is given other prevalence data; a study leaves out a
table for which its model has a bundled one; or only half of the example that `hivjax init` wrote is replaced.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from hivjax.bundled import bundled
from hivjax.errors import InputError
from hivjax.inputs.formats import opened, pjnz
from hivjax.inputs.formats.archive import Archive
from hivjax.inputs.formats.province import area_in
from hivjax.inputs.options import DataOptions, option
from hivjax.inputs.reading import text
from hivjax.inputs.reading.table import key_of
from hivjax.inputs.reading.text import Source, plain
from hivjax.inputs.tidy.columns import read_tidy
from hivjax.inputs.tidy.prevalence_rows import prevalence_rows, region_of
from hivjax.inputs.words.countries import country_of
from hivjax.inputs.words.labels import label
from hivjax.models import GENERIC_PRIORS, TUNED_PRIORS, USUAL
from hivjax.models.base import About

_OF_A_COUNTRY = ("art", "country", "adults", "plhiv")  # options that make no sense with an example's prevalence
_COUNTRY_COLUMNS = ("country", "countryname", "iso3", "countrycode")
_CONVERTED = "the figures are for "  # begins a converter's note


class Place(NamedTuple):
    name: str
    said_by: str  # completes "as ... says"

    def is_same(self, other: "Place") -> bool:
        return (country_of(self.name) or plain(self.name)) == (country_of(other.name) or plain(other.name))


class Data(NamedTuple):
    """A study's data files, as they were loaded."""

    sources: Mapping[str, Source]
    notes: Mapping[str, Sequence[str]]  # by file, the notes of its converter
    options: DataOptions
    asked_country: str | None  # by the command or the call, and not by the study
    ratios: Mapping[str, str] = {}  # the model's own, which the data may name


class _Kept(NamedTuple):
    """A part of a study that describes one country, and that stays when its prevalence data are replaced."""

    what: str
    cure: str
    place: Place | None = None  # if its own file tells


def require_example_whole(example: str, given: Mapping[str, Any]) -> None:
    """Refuse options that would mix a user's country into a bundled example.

    That example is run when neither a study nor prevalence data are given.
    """
    if keys := [key for key in _OF_A_COUNTRY if given.get(key) is not None]:
        raise InputError(
            f"--{keys[0]} is given, but no prevalence data. Give yours with --prevalence FILE; or, to use those of a "
            f"bundled study, name it, as in `hivjax fit {example} --{keys[0]} ...`."
        )


def priors_for_anywhere(model: str, about: About, named: str | Path | None) -> str | Path:
    """The priors for prevalence data that come without a study: those `named`, or else the model's generic ones."""
    if about.inputs:
        raise InputError(
            f"The model {model} needs a country's own inputs ({', '.join(about.inputs)}), and no study names them. "
            "Give a PJNZ as the study, or a study file with [inputs]: `hivjax init` and `hivjax import` write one."
        )
    if named or model in GENERIC_PRIORS:
        return named or GENERIC_PRIORS[model]
    cure = "Give them with --priors FILE"
    if model in TUNED_PRIORS:
        cure += f"; or, to borrow those that were made for {TUNED_PRIORS[model]}, with --priors {model}"
    raise InputError(f"The model {model} has no priors that suit any country. {cure}.")


def with_other_data(
    study: Path,
    content: Mapping[str, Any],
    model: str,
    files: Mapping[str, Any],
    inputs: Mapping[str, Path],
    data: Data,
) -> tuple[str, list[str]]:
    """The priors for a study whose prevalence data or country were changed; and warnings.

    `files` are those that replace the study's. What would stay is refused if it is of another country. A study that
    declares its `place` keeps nothing unless the data are shown to be of that place.
    """
    own_table, own_country = study.parent / str(content["data"]["prevalence"]), content["data"].get("country")
    declared = Place(content["place"], study.name) if "place" in content else None
    home = declared or (Place(str(own_country), study.name) if own_country else None)
    if files["prevalence"] and content["data"]["prevalence"]:
        home = home or _place_of_file(own_table)
    found = _place_of_data(data, declared and (declared, own_table))
    # Only the country was changed. A table that states its countries has been held to that choice by its reader.
    if (
        not files["prevalence"]
        and declared
        and found
        and not (found.is_same(declared) or _place_of_table(data, "prevalence"))
    ):
        raise InputError(
            f"{study}: its data are {declared.name}'s, but {option('country')} is {found.name}. Give that country's "
            "with --prevalence FILE."
        )

    kept = _kept(content, files, inputs, data)
    title = content.get("title") or study.stem
    warnings = _require_same_place(title, kept, home, bool(declared), found, data.sources["prevalence"].path.name)
    if study in inputs.values():  # a PJNZ that is given in place of a study was named for its inputs
        warnings = []
    priors, is_at_home = content["priors"], bool(home and found and found.is_same(home))
    are_tuned = priors in TUNED_PRIORS and not (files["priors"] or is_at_home)
    if are_tuned and model in GENERIC_PRIORS and (declared or (home and found)):
        return GENERIC_PRIORS[model], [*warnings, f"the priors are {GENERIC_PRIORS[model]}, not those of '{title}'"]
    if are_tuned:
        warnings.append(
            f"the priors were made for {TUNED_PRIORS[priors]}: for another place, give others with --priors"
        )
    return priors, warnings if files["prevalence"] else []


def _kept(content: Mapping[str, Any], files: Mapping[str, Any], inputs: Mapping[str, Path], data: Data) -> list[_Kept]:
    own_art, own_study = "give its ART with --art FILE, or --art none", "write a study of its own with `hivjax init`"
    kept = []
    if "art" in content["data"] and not files["art"]:
        if "art" in data.sources:
            place = _place_of_table(data, "art") or _place_in_path(data.sources["art"].path)
            kept.append(_Kept("ART history", own_art, place))
        else:
            kept.append(_Kept("declaration that nobody was on ART", own_art))
    if inputs:
        place = next(filter(None, map(_place_of_file, inputs.values())), None)
        kept.append(_Kept("[inputs]", f"{own_study} or `hivjax import`", place))
    return kept + [_Kept(f"[{key}]", own_study) for key in ("population", "fix") if content[key]]


def _place_of_table(data: Data, key: str) -> Place | None:
    """The country that a data file states, in its cells or titles, or in the layout from which it was converted."""
    source = data.sources[key]
    table, _ = read_tidy(source, ("year",) if key == "art" else ("source", "year"), data.options)
    columns = [name for name in table.labels if key_of(name) in _COUNTRY_COLUMNS]
    cells = [country_of(row.text(name)) for name in columns for row in table.rows[:1] if row.text(name)]
    stated = [*cells, *(label(each).country for each in (*_converted(data.notes[key]), *table.titles))]
    return next((Place(country.names[0], source.path.name) for country in stated if country), None)


def _place_of_file(path: Path) -> Place | None:
    if path.suffix.lower() == ".pjnz" and path.is_file() and isinstance(archive := opened(path), Archive):
        for note in _converted(pjnz.whose(archive, DataOptions())):
            if country := label(note).country:
                return Place(country.names[0], path.name)
    return _place_in_path(path)


def _place_in_path(path: Path) -> Place | None:
    """The country that a file, or else its folder, is named after."""
    for name in (path.stem, path.absolute().parent.name):
        if country := label(name, is_name=True).country:
            return Place(country.names[0], f"the name '{name}'")
    return None


def _converted(notes: Sequence[str]) -> list[str]:
    """The area that each of a converter's notes names. For a province, that is its country."""
    areas = (note.partition(_CONVERTED)[2] for note in notes)
    return [area.rpartition("a part of ")[2].partition(":")[0] for area in areas if area]


def _place_of_data(data: Data, example: tuple[Place, Path] | None) -> Place | None:
    """The place that the prevalence data are of, if it can be told.

    An edited copy of an `example`'s table is of that example's place.
    """
    source, options = data.sources["prevalence"], data.options
    if data.asked_country:
        return Place(data.asked_country, "--country")
    if stated := _place_of_table(data, "prevalence"):
        return stated
    if example and example[1].resolve().is_relative_to(bundled("data")):
        tables = (
            prevalence_rows(source, options, ratios=data.ratios),
            prevalence_rows(text.read(example[1]), DataOptions()),
        )
        new, old = ({(x.year, round(x.prevalence, 6)) for x in rows} for rows, _ in tables)
        if 2 * len(new & old) > min(len(new), len(old)):
            return example[0]
    return _place_in_path(source.path)


def _require_same_place(
    title: str, kept: Sequence[_Kept], home: Place | None, is_declared: bool, data: Place | None, file: str
) -> list[str]:
    """Refuse to keep parts of a study that are of another country than the data.

    Returns a warning of the parts whose country cannot be told.
    """
    places = {part: home if is_declared else part.place or home for part in kept}
    unsettled = [part for part, place in places.items() if not (place and data and place.is_same(data))]
    refused = [part for part in unsettled if is_declared or (data and places[part])]
    if refused:
        place = places[refused[0]]
        assert place is not None
        whose = f"is of {data.name}, as {data.said_by} says" if data else "does not say which country it is of"
        raise InputError(
            f"{file} {whose}, but the study '{title}' would keep its {_joined([x.what for x in refused])}, which "
            f"{place.said_by} gives as {place.name}'s. For another country, "
            f"{_joined(list(dict.fromkeys(x.cure for x in refused)))}. If these data are {place.name}'s too, say so "
            f"with --country {text.toml_value(place.name)}."
        )
    if unsettled:
        return [
            f"the prevalence data were replaced, but '{title}' still gives the {_joined([x.what for x in unsettled])}"
        ]
    return []


def _joined(names: Sequence[str]) -> str:
    return " and ".join(filter(None, (", ".join(names[:-1]), names[-1])))


def require_own_tables(about: About, unnamed: Sequence[str], data: Data, place: str) -> None:
    """Refuse to fill in a table that a study leaves out with a bundled one of another country.

    The bundled table is used only if it suits any country, or the data are of its country.
    """
    name = about.default_study
    local = [table for table in unnamed if (path := about.inputs[table]) and path.parent == bundled("data") / name]
    if not (name and local):
        return
    example = text.toml(text.read(bundled("data") / "studies" / f"{name}.toml"))
    home = Place(example["place"], name)
    table = bundled("data") / "studies" / example["data"]["prevalence"]
    found = _place_of_data(data._replace(asked_country=data.options.country), (home, table))
    if not (found and found.is_same(home)):
        raise InputError(
            f"{place}: there is no table of {_joined(local)}, and the bundled ones are {home.name}'s. Name your own, "
            f'which `hivjax import` makes from a databook; or, to borrow one, write {local[0]} = "{name}".'
        )


def require_provinces_own(notes_on_inputs: Sequence[str], data: Data) -> None:
    """Refuse to fit a nation's rows with the inputs of one of its provinces."""
    province, converted = area_in(notes_on_inputs).part, data.notes["prevalence"]
    if not province or data.options.region or area_in(f": {note}" for note in converted).part:
        return
    source = data.sources["prevalence"]
    table, _ = read_tidy(source, ("source", "year"), data.options)
    regions = [region_of(row) for row in table.rows if row.is_blank("site")]
    if "" in regions and (any(regions) or "read_from" in table.labels):  # in a download, no region is the nation
        choose = f"Choose its rows with {option('region', 'NAME')}" if any(regions) else "Give its own data"
        raise InputError(
            f"{source.path}: the rows that name no region are taken to be of the whole country, but the model's inputs "
            f"are those of {province}. {choose}. If those rows are its own, name it in their column `region`."
        )


def example_art() -> str:
    """The text of the example's ART file, with a title by which a copy that has not been replaced is known."""
    return f"# {USUAL.place}\n" + text.read(USUAL.example / "art.csv").text


def require_example_replaced(data: Data) -> None:
    if "art" not in data.sources or data.sources["art"].text != example_art():
        return
    home = Place(USUAL.place, "the example")
    found = _place_of_data(data._replace(asked_country=data.options.country), (home, USUAL.example / "prevalence.csv"))
    if not (found and found.is_same(home)):
        raise InputError(
            f"{data.sources['art'].path}: this is still the ART of {home.name}, which `hivjax init` wrote as an "
            'example, but the prevalence data have been replaced. Replace it too, or write art = "none". If your data '
            f'are {home.name}\'s, write country = "{home.name}" under [data].'
        )
