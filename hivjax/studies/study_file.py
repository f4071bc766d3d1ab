"""The schema of a study file, and the readers of its tables."""

import functools
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field

from hivjax.errors import InputError
from hivjax.inputs.options import DataOptions
from hivjax.inputs.reading.schemas import (
    Number,
    Schema,
    Text,
    bounded,
    list_of_tables,
    schema,
    such_that,
    worded,
)
from hivjax.inputs.reading.text import Source
from hivjax.inputs.tidy.years import as_date
from hivjax.models.base import About

DATA_FILES = ("prevalence", "art", "comparison")
NO_ART = "none"  # in place of an ART file
_FASTEST_CATCH_UP, _MOST_DROPOUT = 4.0, 5.0  # beyond these, the solver's steps would be unstable
_TABLES = ("fix", "programme", "inputs", "population", "edit")

_STUDY = schema(
    required={"model": Text, "priors": Text, "data": dict},
    optional={
        **dict.fromkeys(("title", "place", "variant"), Text),
        "sampler": such_that(
            Text,
            lambda name: name in ("both", "imis"),
            "sampler is '{value}'. Write both, or imis to do without the cross-check.",
        ),
        "caveats": worded(list[str], 'caveats must be a list of clauses, as in ["the sizes are assumed"].'),
        **dict.fromkeys(_TABLES, dict),
        "term": list_of_tables("begin each term with a line `[[term]]`, and write its keys below.", or_one=True),
    },
)
# The values under [data] are checked only once those that a replaced file takes away are gone.
_DATA_KEYS = schema({"prevalence": Any}, dict.fromkeys((*DATA_FILES[1:], *DataOptions._fields), Any))
_DATA_PATHS = schema({}, dict.fromkeys(DATA_FILES, Text), ignore_others=True)
_POPULATION = schema({"adults": Number, "year": Number}, {})

_Date = Annotated[Number, Field(ge=1950, le=2100)]
_Threshold = Annotated[Number, Field(ge=50, le=1000)] | Literal["all"]
_Change = Annotated[tuple[_Date, _Threshold], Field(strict=False)]  # TOML writes a pair as a list
_PROGRAMME = schema(
    required={},
    optional={
        "eligibility": worded(
            Annotated[list[_Change], Field(min_length=1)],
            "eligibility must list each date with the CD4 threshold from then on, as in "
            '[[2004, 200], [2011.6, 350], [2016, "all"]].',
        ),
        **{
            key: bounded(f"{key} is {{value:g}}. Give a number from 0 to {highest:g}.", ge=0, le=highest)
            for key, highest in (("dropout", _MOST_DROPOUT), ("catch_up_rate", _FASTEST_CATCH_UP))
        },
    },
)


def read_content(keys: Mapping[str, Any], place: str) -> dict[str, Any]:
    """Return a study's keys, each of the right type. Its tables and lists are all there, even if they are empty."""
    empty = {"caveats": [], "term": [], **{key: {} for key in _TABLES}}
    return empty | _STUDY.read(keys, place)


@functools.cache
def _inputs_schema(required: tuple[str, ...], names: tuple[str, ...]) -> Schema:
    return schema(dict.fromkeys(required, Text), dict.fromkeys(names, Text))


def read_inputs(
    table: Mapping[str, Any], model: str, about: About, place: str, folder: Path
) -> tuple[dict[str, Path], list[str]]:
    """Return the path of each of a model's own files, and the names of those that [inputs] leaves out.

    A file that the study does not name is the bundled one.
    """
    defaults = about.inputs
    if table and not defaults:
        raise InputError(f"{place}: the model {model} takes no tables of its own. Remove [inputs].")
    required = tuple(name for name, path in defaults.items() if path is None)
    own = {
        name: folder / Path(file).expanduser()
        for name, file in _inputs_schema(required, tuple(defaults)).read(table, place).items()
        if not (defaults[name] and file == about.default_study)
    }
    paths = {name: path for name, path in {**defaults, **own}.items() if path}
    return paths, [name for name in paths if name not in table]


def read_population(table: Mapping[str, Any], place: str) -> tuple[float, ...]:
    """Return the date and the number of adults under [population], or nothing if that table is empty."""
    if not table:
        return ()
    given = _POPULATION.read(table, place)
    adults, year = given["adults"], given["year"]
    if not (100 <= adults <= 1e10 and 1950 <= year <= 2100):
        raise InputError(
            f"{place}: there are {adults:g} adults in {year:g}. Give a number of people, and a year from 1950."
        )
    return as_date(year, whole_year_means=0.5), adults


def read_data(
    table: Mapping[str, Any],
    place: str,
    folder: Path,
    files: Mapping[str, Any],
    changes: Mapping[str, Any],
) -> tuple[dict[str, Path | Source], DataOptions, bool]:
    """Return the data files, the options for reading them, and whether ART is declared absent.

    A file that is replaced takes the study's choices about it away.
    """
    table = _DATA_KEYS.read(table, place)
    of_art = {key for key in table if key.startswith("art") or key in ("adults", "plhiv")}
    dropped = (of_art if files["art"] else set()) | (
        set(table) - of_art - {"country"} if files["prevalence"] else set()
    )
    table = {key: value for key, value in table.items() if key not in dropped}
    paths: dict[str, Path | Source] = {
        key: folder / Path(file).expanduser() for key, file in _DATA_PATHS.read(table, place).items()
    }
    paths |= {key: x if isinstance(x, Source) else Path(x) for key in DATA_FILES if (x := files[key])}

    options = DataOptions.from_table({key: table[key] for key in table.keys() - paths.keys()}, place, folder)
    if art_is_absent := str(files["art"] or table.get("art")).strip().lower() == NO_ART and "art" in paths:
        del paths["art"]
    changed = DataOptions.from_table(changes, "The data options")
    options = options._replace(**{key: getattr(changed, key) for key in changes if changes[key] is not None})
    return paths, options, art_is_absent


def read_programme(table: Mapping[str, Any], place: str) -> dict[str, Any]:
    """Return the keys under [programme], with the thresholds of eligibility in order of date."""
    given = _PROGRAMME.read(table, place)
    programme = {key: given[key] for key in ("dropout", "catch_up_rate") if key in given}
    if pairs := table.get("eligibility"):  # as they were written, so that a result stores 2004 and not 2004.0
        if len({date for date, _ in pairs}) < len(pairs):
            raise InputError(f"{place}: eligibility has two thresholds for one date. Remove one.")
        programme["eligibility"] = sorted(pairs, key=lambda pair: pair[0])
    return programme
