"""A PJNZ in place of a study file: it stands for the study of EPP-ASM that takes everything from it."""

from pathlib import Path

from hivjax.inputs.names import named
from hivjax.inputs.reading.text import Source, plain, toml_value
from hivjax.models import COUNTRY_FILES

MODEL = COUNTRY_FILES.model


def is_one(path: Path) -> bool:
    """Whether `path` is a Spectrum file.

    It is known by its name, so that a damaged one is refused as such; or by its being an archive.
    """
    if path.suffix.lower() == ".pjnz" or not path.is_file():
        return path.suffix.lower() == ".pjnz"
    try:
        with path.open("rb") as file:
            return file.read(4) == b"PK\x03\x04"
    except OSError:
        return False


def regions_of(path: Path, region: str | None, needs_data: bool = True) -> tuple[str, list[str], str | None]:
    """The file's title and its regions; and the one asked for, as it spells it. A lone region need not be named.

    A file without data of its own is refused if the fit `needs_data` from it.
    """
    workset = COUNTRY_FILES.workset(path, region, needs_data)
    names = [each.name for each in workset.regions]
    chosen = named(region, names, path, "region") if region else None
    is_named = plain(workset.country) in plain(path.stem) or not workset.country
    return path.stem if is_named else f"{workset.country}, {path.stem}", names, chosen if len(names) > 1 else None


def study_of(path: Path, region: str | None, needs_data: bool) -> tuple[Source, str | None]:
    """The text of a study file that fits this Spectrum file, and the region to fit."""
    title, _, region = regions_of(path, region, needs_data)
    title, file = toml_value(title), toml_value(path.name)
    lines = [f"title = {title}", f'model = "{MODEL}"', f'priors = "{MODEL}"']
    return Source(path, "\n".join([*lines, f"data.prevalence = {file}", f"inputs.pjnz = {file}", ""])), region
