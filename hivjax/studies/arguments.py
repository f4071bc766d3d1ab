"""The parts of a study that are given in Python, as arguments of `load_study`."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from hivjax.errors import InputError
from hivjax.inputs.reading.dicts import plain_data
from hivjax.inputs.reading.frames import frame_source
from hivjax.inputs.reading.schemas import list_of_tables, schema, worded
from hivjax.inputs.reading.text import Source
from hivjax.models import GENERIC_PRIORS, USUAL
from hivjax.priors.given import given_source

_ARGUMENTS = {  # for the keys of a study file that `load_study` takes: the argument's name and an example
    "term": ("terms", '[{"source": "survey", "link": "probit"}]'),
    "population": ("population", '{"adults": 1_500_000, "year": 2010}'),
    "programme": ("programme", '{"eligibility": [[2004, 200]]}'),
    "title": ("title", '"Botswana, 2024"'),
}


def _with_example(key: str, value: Any) -> str:
    argument, example = _ARGUMENTS[key]
    return f"{argument} is {value!r}. Give it as in {argument}={example}."


_GIVEN_KEYS = schema(
    required={},
    optional={
        "term": list_of_tables(_with_example, or_one=True),
        "population": worded(dict, _with_example),
        "programme": worded(dict, _with_example),
        "title": worded(str, _with_example),
    },
)


def given_keys(keys: Mapping[str, Any]) -> dict[str, Any]:
    """Return those keys of a study file that were given in Python, as the file would hold them."""
    given = {key: plain_data(x, _ARGUMENTS[key][0]) for key, x in keys.items() if x is not None}
    return _GIVEN_KEYS.read(given, place="")


def file_or_frame(given: Any, argument: str) -> Any:
    """Return a data frame as a source, and a path or None as it is."""
    if isinstance(given, pd.DataFrame):
        return frame_source(given, argument)
    if not isinstance(given, str | os.PathLike | None):
        raise InputError(f"{argument} is a {type(given).__name__}. Give a file's path, or a pandas data frame.")
    return given


def base_and_overrides(
    priors: Any, study: str | Path | None, model: tuple[str, dict[str, Source]] | None, has_data: bool
) -> tuple[str | Path | Source | None, Source | None]:
    """Return the priors that replace the study's, if any; and those of a dict, which are laid over either."""
    if not isinstance(priors, Mapping):
        if not isinstance(priors, str | os.PathLike | None):
            raise InputError(f"priors is a {type(priors).__name__}. Give a file, or a dict of priors by parameter.")
        return str(priors) if priors else None, None
    name, code = model or (USUAL.model, {})
    has_base = not code and (study is not None or not has_data or name in GENERIC_PRIORS)
    if has_base or "based_on" in priors:
        return priors.get("based_on"), given_source(priors)
    return given_source(priors), None
