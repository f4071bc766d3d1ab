"""Study files: which model, priors and data. The result is a recipe, which needs no disk any more."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hivjax.bundled import bundled, file_or_bundled
from hivjax.calibration import country_file
from hivjax.errors import InputError, suggest
from hivjax.files import safe_name
from hivjax.inputs import text
from hivjax.inputs.art import load_art
from hivjax.inputs.options import DataOptions
from hivjax.inputs.prevalence import comparison_options, load_prevalence
from hivjax.inputs.text import READING_RULES, Source, plain
from hivjax.inputs.years import as_date
from hivjax.likelihood.tables import CODE, read_code
from hivjax.models import MODELS
from hivjax.models.compartmental import loading as own_model
from hivjax.models.protocol import Model
from hivjax.priors.file import priors_file

_DATA_FILES = ("prevalence", "art", "comparison")
INPUT_TABLE = "inputs."  # begins the name of each source that is a model's own table
_FASTEST_CATCH_UP, _MOST_DROPOUT = 4.0, 5.0  # beyond these, the solver's steps would be unstable


class Recipe(NamedTuple):
    """All that makes a study, as plain values: it is stored with a result, and sent to a cluster's workers."""

    name: str
    title: str
    model: str
    variant: str
    sources: Mapping[str, Source]  # "study", "priors", "prevalence", "art", "comparison", "model", "inputs.X", "term.X"
    fix: Mapping[str, Any]  # by the study file
    also_fix: Mapping[str, Any]  # by the command or the call
    programme: Mapping[str, Any]  # those of `eligibility`, `dropout` and `catch_up_rate` that were given
    data_options: Mapping[str, Any]  # those fields of `DataOptions` that were given
    sampler: str = "both"  # unless another is asked for
    warnings: Sequence[str] = ()  # for the verdict
    data_notes: Sequence[str] = ()  # from converting the data files
    caveats: Sequence[str] = ()  # the study's own, which join the model's
    fingerprint: str = ""  # of the equations, if the model is the user's own
    reading_rules: int = 1  # a result stored under the first rules has no such key, and is read by them again
    terms: Sequence[Mapping[str, Any]] = ()  # each [[term]], as it was written
    adults: Sequence[float] = ()  # the date and the number under [population]

    @property
    def code(self) -> dict[str, Source]:
        """The sources that are run."""
        return {key: x for key, x in self.sources.items() if is_code(key)}


def is_code(key: str) -> bool:
    return key.startswith(CODE) or key == "model"


def read_study(
    study: str | Path,
    variant: str | None = None,
    fix: Mapping[str, Any] | None = None,
    dropout: float | None = None,
    model: str | type | None = None,
    **data_options: Any,
) -> Recipe:
    """A study file, or a bundled study by name. The other arguments, which are `load_study`'s, replace what it says."""
    files = {key: data_options.pop(key, None) for key in ("priors", *_DATA_FILES)}
    path = file_or_bundled(study, Path(), bundled("data") / "studies", "study")
    if is_pjnz := country_file.is_one(path):
        source, data_options["region"] = country_file.study_of(path, data_options.get("region"))
    else:
        source = text.read(path)
    content, place, folder = text.toml(source), str(source.path), source.path.parent
    optional = ("title", "variant", "sampler", "caveats", "fix", "programme", "inputs", "term", "population")
    text.check_keys(content, ("model", "priors", "data"), optional, place)
    caveats = content.get("caveats", [])
    if not (isinstance(caveats, list) and all(isinstance(caveat, str) for caveat in caveats)):
        raise InputError(f'{place}: caveats must be a list of clauses, as in ["the sizes are assumed"].')
    for key in ("data", "fix", "programme", "inputs", "population"):
        if not isinstance(content.setdefault(key, {}), dict):
            raise InputError(
                f"{place}: '{key}' must be a table. Write [{key}] on a line of its own, and its entries below."
            )
    terms = [content["term"]] if isinstance(content.get("term"), dict) else content.get("term", [])
    if not (isinstance(terms, list) and all(isinstance(term, dict) for term in terms)):
        raise InputError(f"{place}: begin each term with a line `[[term]]`, and write its keys below.")
    named_model, title, named_variant, sampler = (
        text.string(content, key, place) if key in content else None for key in ("model", "title", "variant", "sampler")
    )
    model, code = _model(model, Path(), "--model") if model else _model(str(named_model), folder, place)
    kind, named_variant = model_class(model, code), named_variant if model == named_model else None
    if (chosen := variant or named_variant or kind.about.variants[0]) not in kind.about.variants:
        raise InputError(
            f"{'--variant' if variant else place}: {model} has no variant '{chosen}'. "
            f"{suggest(chosen, kind.about.variants)}"
        )
    if sampler not in (None, "both", "imis"):
        raise InputError(f"{place}: sampler is '{sampler}'. Write both, or imis to do without the cross-check.")

    own_in_its_place = bool(code) and model != named_model
    if own_in_its_place and files["prevalence"]:  # nothing of the study is left, so its ART should not stay
        content["programme"], content["data"] = {}, {"prevalence": content["data"].get("prevalence", "")}
    priors = files["priors"]
    priors_source = priors_file(priors) if priors else priors_file(text.string(content, "priors", place), folder)
    paths, options = _data(content["data"], f"{place}, [data]", folder, files, data_options)
    sources, notes = _loaded(paths, options, [*kind.about.asks_for, *_named_sources(terms)])
    # The study's eligibility describes its own ART file, and its title its own prevalence data.
    programme = _programme(content["programme"], f"{place}, [programme]")
    if files["art"]:
        programme = {key: value for key, value in programme.items() if key == "dropout"}
    unused = [key for key in DataOptions._fields if content["data"].get(key) and not getattr(options, key)]
    if unused := unused + [key for key in content["programme"] if key not in programme]:
        notes.append(f"{source.path.name}: its choice of {', '.join(unused)} went with the file that was replaced")
    programme |= {} if dropout is None else _programme({"dropout": dropout}, "--dropout")
    name = study_name(source.path)
    title, warnings = title or name, []
    if files["prevalence"]:
        if "art" in sources and not files["art"]:
            warnings.append(f"the prevalence data were replaced, but the ART history is still that of '{title}'")
        if not priors and content["priors"] == "eaton-hallett":
            warnings.append("the priors are South Africa's: for another country, use --priors eaton-hallett-generic")
        name, title = Path(files["prevalence"]).stem, Path(files["prevalence"]).name
    if own_in_its_place:
        name = f"{name}-{kind.__name__}"
    own_region = None if files["prevalence"] else content["data"].get("region")
    if options.region and plain(options.region) != plain(own_region or ""):
        title = f"{options.region}, from {name}" if own_region else f"{title}: {options.region}"
    if is_pjnz and options.region:
        name = f"{name}-{safe_name(options.region)}"
    given = {key: value for key, value in options._asdict().items() if value != DataOptions._field_defaults[key]}
    inputs = _input_files(content["inputs"], model, kind.about.inputs, f"{place}, [inputs]", folder)
    tables, more = kind.read_inputs(inputs, options)
    sources = {"study": source, "priors": priors_source, **sources, **code, **read_code(terms, folder)}
    sources |= {INPUT_TABLE + name: table for name, table in tables.items()}
    if borrowed := [table for table in inputs if table not in content["inputs"]]:
        caveats.append(
            f"these tables are not the study's own, but those of '{kind.about.default_study}', with all that is "
            f"assumed or reconstructed in them: {', '.join(borrowed)}"
        )
    also_fix = {key: np.array(x, object).tolist() for key, x in (fix or {}).items()}  # as JSON will hold them
    return Recipe(
        *(name, title, model, chosen, sources, content["fix"], also_fix, programme, given),
        *(sampler or "both", warnings, notes + more, caveats, kind.about.fingerprint, READING_RULES, terms),
        _adults(content["population"], f"{place}, [population]"),
    )


def study_name(path: Path) -> str:
    """Its file's; or its folder's for a study.toml, since `hivjax init` names them all alike."""
    return path.resolve().parent.name or path.stem if path.stem == "study" and path.is_file() else path.stem


def _model(given: str | type, folder: Path, place: str) -> tuple[str, dict[str, Source]]:
    """Its name; and its source, if it is the user's own."""
    if own_model.is_own(given):
        name, source = own_model.read_model(given, folder, place)
        return name, {"model": source}
    bundled_model(str(given), place)
    return str(given), {}


def bundled_model(name: str, place: str) -> type[Model]:
    if name not in MODELS:
        raise InputError(
            f"{place}: there is no model '{name}'. {suggest(name, MODELS)} One of your own is named as FILE.py:Class."
        )
    return MODELS[name]


def model_class(name: str, sources: Mapping[str, Source]) -> type[Model]:
    return own_model.model_class(name, sources["model"]) if "model" in sources else bundled_model(name, "The study")


def _input_files(
    table: Mapping[str, Any], model: str, defaults: Mapping[str, Path | None], place: str, folder: Path
) -> dict[str, Path]:
    """Each of a model's own files: the one that the study names, or else the bundled one."""
    if table and not defaults:
        raise InputError(f"{place}: the model {model} takes no tables of its own. Remove [inputs].")
    text.check_keys(table, [name for name, path in defaults.items() if path is None], defaults, place)
    named = {name: folder / Path(text.string(table, name, place)).expanduser() for name in table}
    return {name: path for name, path in {**defaults, **named}.items() if path}


def _adults(table: Mapping[str, Any], place: str) -> tuple[float, ...]:
    if not table:
        return ()
    text.check_keys(table, ("adults", "year"), (), place)
    adults, year = (text.number(table, key, place) for key in ("adults", "year"))
    if not (100 <= adults <= 1e10 and 1950 <= year <= 2100):
        raise InputError(
            f"{place}: there are {adults:g} adults in {year:g}. Give a number of people, and a year from 1950."
        )
    return as_date(year, whole_year_means=0.5), adults


def _data(
    table: Mapping[str, Any],
    place: str,
    folder: Path,
    files: Mapping[str, str | Path | None],
    changes: Mapping[str, Any],
) -> tuple[dict[str, Path], DataOptions]:
    """The data files, and how to read them. A file that is replaced takes the study's choices about it away."""
    text.check_keys(table, ("prevalence",), (*_DATA_FILES[1:], *DataOptions._fields), place)
    of_art = {key for key in table if key.startswith("art") or key in ("adults", "plhiv")}
    dropped = (of_art if files["art"] else set()) | (
        set(table) - of_art - {"country"} if files["prevalence"] else set()
    )
    table = {key: value for key, value in table.items() if key not in dropped}
    paths = {key: folder / Path(text.string(table, key, place)).expanduser() for key in _DATA_FILES if key in table}
    paths |= {key: Path(path) for key in _DATA_FILES if (path := files[key])}

    options = DataOptions.from_table({key: table[key] for key in table.keys() - paths.keys()}, place, folder)
    changed = DataOptions.from_table(changes, "The data options")
    return paths, options._replace(**{key: getattr(changed, key) for key in changes if changes[key] is not None})


def _named_sources(terms: Sequence[Mapping[str, Any]]) -> list[str]:
    """The terms themselves are checked later."""
    named = (term.get("source") for term in terms)
    return [str(source).strip().lower() for each in named for source in (each if isinstance(each, list) else [each])]


def _loaded(
    paths: Mapping[str, Path], options: DataOptions, asked: Sequence[str]
) -> tuple[dict[str, Source], list[str]]:
    sources, notes = {}, []
    for key in (key for key in _DATA_FILES if key in paths):
        chosen = comparison_options(options) if key == "comparison" else options
        sources[key], more = (
            load_art(paths[key], chosen) if key == "art" else load_prevalence(paths[key], chosen, asked)
        )
        notes += [f"{paths[key].name}: {note}" for note in more]
    return sources, notes


def _programme(table: Mapping[str, Any], place: str) -> dict[str, Any]:
    text.check_keys(table, (), ("eligibility", "dropout", "catch_up_rate"), place)
    programme: dict[str, Any] = {}
    for key, highest in (("dropout", _MOST_DROPOUT), ("catch_up_rate", _FASTEST_CATCH_UP)):
        if key in table:
            programme[key] = text.number(table, key, place)
            if not 0 <= programme[key] <= highest:
                raise InputError(f"{place}: {key} is {programme[key]:g}. Give a number from 0 to {highest:g}.")
    if "eligibility" in table:
        programme["eligibility"] = _eligibility(table["eligibility"], place)
    return programme


def _eligibility(pairs: Any, place: str) -> list[list[Any]]:
    def is_number(value: Any, lowest: float, highest: float) -> bool:
        return type(value) in (int, float) and math.isfinite(value) and lowest <= value <= highest

    def is_pair(pair: Any) -> bool:
        is_two = isinstance(pair, list) and len(pair) == 2
        return is_two and is_number(pair[0], 1950, 2100) and (pair[1] == "all" or is_number(pair[1], 50, 1000))

    if not (isinstance(pairs, list) and pairs and all(map(is_pair, pairs))):
        raise InputError(
            f"{place}: eligibility must list each date with the CD4 threshold from then on, as in "
            '[[2004, 200], [2011.6, 350], [2016, "all"]].'
        )
    if len({date for date, _ in pairs}) < len(pairs):
        raise InputError(f"{place}: eligibility has two thresholds for one date. Remove one.")
    return sorted(pairs, key=lambda pair: pair[0])
