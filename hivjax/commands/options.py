"""What the arguments that several commands share ask for."""

import argparse
import json
import os
from pathlib import Path
from typing import Any

from hivjax.commands import data
from hivjax.commands.arguments import SAMPLING
from hivjax.commands.terminal import print_data_notes
from hivjax.errors import InputError, SeveralRegions
from hivjax.models.user.loading import is_own
from hivjax.results.nation.accounts import shared_notes
from hivjax.studies import country_file
from hivjax.studies.assembly import load_study, require_own_populations
from hivjax.studies.recipe import bundled_model
from hivjax.studies.study import Study


def fit_folder(arguments: argparse.Namespace) -> Path:
    """The folder of the fit that the arguments name. Its posterior.nc may have been given in its place."""
    return arguments.folder if arguments.folder.is_dir() else arguments.folder.parent


def writable(folder: Path) -> Path:
    """Return `folder` if it can be written to. That is found out before the work, and without making the folder."""
    nearest = next(path for path in (folder.absolute(), *folder.absolute().parents) if path.exists())
    if not (nearest.is_dir() and os.access(nearest, os.W_OK)):
        raise InputError(f"Cannot write to {folder}. Choose another folder with --out.")
    return folder


def sampling(arguments: argparse.Namespace) -> dict[str, Any]:
    return {name: value for name in SAMPLING if (value := getattr(arguments, name, None)) is not None}


def chosen_study(arguments: argparse.Namespace) -> Study:
    """Load the study that the arguments name, and print the notes on its data."""
    study = named_study(arguments)
    print_data_notes(study.data_notes)
    return study


def chosen_studies(arguments: argparse.Namespace) -> Study | dict[str, Study]:
    """The study that the arguments name; or, for a whole country, a study for each region."""
    study_changes(arguments)  # so that a mistake in them is found before a file is read
    path = Path(arguments.study or "").expanduser()
    if not arguments.region and not arguments.prevalence and path.is_file() and country_file.is_one(path):
        regions = country_file.regions_of(path, None)[1]
    else:
        try:
            return chosen_study(arguments)
        except SeveralRegions as several:
            regions = several.regions
    studies = {name: named_study(argparse.Namespace(**vars(arguments) | {"region": name})) for name in regions}
    require_own_populations(studies)
    print_data_notes(shared_notes(study.data_notes for study in studies.values()))
    return studies


def named_study(arguments: argparse.Namespace) -> Study:
    changes, model = study_changes(arguments), arguments.model
    if not model or is_own(model) or not arguments.study:
        return load_study(arguments.study, model=model, **changes)
    bundled_model(model, "--model")
    study = load_study(arguments.study, **changes)
    if model != study.recipe.model:
        raise InputError(f"{arguments.study} is a study of {study.recipe.model}, not of {model}. Leave out --model.")
    return study


def study_changes(arguments: argparse.Namespace) -> dict[str, Any]:
    """The command's changes to a study, as arguments for `load_study`."""
    names = ("variant", "priors", "prevalence", "art", "comparison", "dropout")
    changes = {name: getattr(arguments, name) for name in names} | data.chosen_data_options(arguments)
    return changes | {"fix": dict(map(_assignment, arguments.fix))}


def _assignment(text: str) -> tuple[str, Any]:
    name, _, value = text.partition("=")
    try:
        return name.strip(), json.loads(value) if value.strip().startswith("[") else float(value)
    except ValueError:
        raise InputError(f"--fix {text}: give a name and a number, as in --fix early_infectiousness=9.2.") from None
