"""A commented study to start from, with its priors and a copy of its data."""

from collections.abc import Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from hivjax.errors import InputError
from hivjax.files import write_files
from hivjax.inputs.art import load_art, read_art
from hivjax.inputs.formats import pjnz_at
from hivjax.inputs.formats.archive import Archive
from hivjax.inputs.names import named
from hivjax.inputs.options import DataOptions
from hivjax.inputs.prevalence import load_prevalence, read_prevalence, regions
from hivjax.inputs.reading import text
from hivjax.inputs.reading.notes import listed
from hivjax.inputs.reading.text import toml_value
from hivjax.inputs.tidy.selection import Reader
from hivjax.models import COUNTRY_FILES, GENERIC_PRIORS, MODELS, USUAL, calls
from hivjax.priors.file import priors_file
from hivjax.studies import country_file
from hivjax.studies.art_years import LAST_YEAR_WITHOUT_ART
from hivjax.studies.borrowing import example_art
from hivjax.studies.edits.examples import as_comments, example_edits
from hivjax.studies.recipe import read_study

STUDY, PRIORS = "study.toml", "priors.toml"
_HEAD = """\
# A study names a model, its priors and its data. Paths are relative to this file.
#   hivjax check study.toml    reads it, and draws what the priors expect beside the data
#   hivjax fit study.toml      calibrates it
format_version = 1
title = {title}
"""
_TEMPLATE = """\
model = "{model}"
priors = "priors.toml" # for any generalised epidemic; edit them there

[data]
# Tidy CSV or XLSX, a Spectrum PJNZ, or a DHS or Naomi table. `hivjax data FILE` shows what is understood.
{files}
{options}
{programme}

# The likelihood of a source, in place of the usual one: see "Choosing the likelihood" in the manual.
# [[term]]
# source = "survey"
# link = "probit"

# [fix]
# {fixed}
"""
_COUNTRY_TEMPLATE = """\
model = "{model}"
priors = "priors.toml" # EPP's; edit them there

[inputs]
pjnz = {file} # demography, natural history and ART

[data]
# The file's surveys, sentinel sites and routine testing. A table of your own here would replace them all.
prevalence = {file}
{options}

{edits}

# Another source to fit, or another likelihood for one: see "Choosing the likelihood" in the manual.
# [[term]]
# source = "incidence"
# link = "log"

# [fix]
# anc_bias = 0.15
"""
_OPTIONS = {
    "region": ('"Urban"', "fit one region, or all with `hivjax batch study.toml --by region`"),
    "until": ("2012", "later rows are shown beside the fit, but not fitted"),
    "design_effect": ("2", "for rows that have only a number tested"),
    "comparison": ('"estimates.csv"', "more prevalence to show, such as UNAIDS's estimates"),
}


def write_starter(folder: Path, file: Path | None, given: Mapping[str, Any]) -> tuple[list[str], list[str]]:
    """Write a study to start from, and return the names of the files written, and notes. No file is ever replaced."""
    given = {
        key: str(Path(x).resolve()) if key in ("adults", "plhiv") and isinstance(x, str) else x
        for key, x in given.items()
    }
    examples = {}
    if file is None:
        paths = {x: USUAL.example / f"{x}.csv" for x in ("prevalence", "art")}
        title, last_date = f"{USUAL.place}, as an example", None
        examples["art.csv"] = example_art()
        notes = [
            f"prevalence.csv and art.csv hold {USUAL.place}'s data, to show the layout. Replace them with your own"
        ]
    else:
        paths, last_date, notes = _usable(file, given)
        title = ": ".join(filter(None, (given.get("country") or file.stem, given.get("region"))))

    lines = [f"{kind} = {toml_value(path.name)}" for kind, path in paths.items()]
    if "art" not in paths:
        lines.append(
            f'# art = "art.csv" # needed for data after {LAST_YEAR_WITHOUT_ART}; or "none", if nobody was treated'
        )
    options = [f"{key} = {toml_value(value)}" for key, value in given.items()]
    options += [f"# {key} = {value} # {meaning}" for key, (value, meaning) in _OPTIONS.items() if key not in given]
    programme, more = USUAL.programme(last_date)
    study = (_HEAD + _TEMPLATE).format(
        title=toml_value(title),
        model=USUAL.model,
        files="\n".join(lines),
        options="\n".join(options) + "\n",
        programme=programme,
        fixed=USUAL.fixed,
    )

    priors = priors_file(GENERIC_PRIORS[USUAL.model]).text.replace(f'based_on = "{USUAL.model}"\n', "")
    copied = [file.expanduser() if file else paths["prevalence"]]
    return _written(folder, {STUDY: study, PRIORS: priors, **examples}, copied), notes + more


def write_country_starter(folder: Path, file: Path | None, given: Mapping[str, Any]) -> tuple[list[str], list[str]]:
    """Write a study to start from, as `write_starter` does, for the model that takes everything from a PJNZ."""
    given, contents = dict(given), dict[str, str | bytes]()
    if file is None:
        title, name, regions, content = COUNTRY_FILES.example()
        region = named(given["region"], regions, Path(name), "region") if "region" in given else None
        examples = example_edits(Archive(Path(name), content))
        contents[name], notes = content, [f"{name} is of a made-up country. Use --from for a file of your own"]
    else:
        file, name, notes = file.expanduser(), file.name, []
        title, regions, region = country_file.regions_of(file, given.get("region"), needs_data=False)
        examples = example_edits(pjnz_at(file))
    given.pop("region", None)
    given |= {"region": region} if region and len(regions) > 1 else {}
    if file:
        notes += _lack_of_data(file, {"region": regions[0]} | given if len(regions) > 1 else given, examples)
    options = [f"{key} = {toml_value(value)}" for key, value in given.items()]
    options += [f"# {key} = {_OPTIONS[key][0]} # {_OPTIONS[key][1]}" for key in ("until",) if key not in given]
    if len(regions) > 1 and not region:
        notes.append(f"the study is of all {len(regions)} regions ({listed(regions, 20)}), and of their sum")
        options.append(f"# region = {toml_value(regions[0])} # to fit only one")
    study = (_HEAD + _COUNTRY_TEMPLATE).format(
        title=toml_value(": ".join(filter(None, (title, given.get("region"))))),
        model=country_file.MODEL,
        file=toml_value(name),
        options="\n".join(options),
        edits=as_comments(examples),
    )
    contents = {STUDY: study, PRIORS: priors_file(country_file.MODEL).text, **contents}
    return _written(folder, contents, [file] if file else []), notes


def _lack_of_data(file: Path, given: Mapping[str, Any], examples: Mapping[str, Any]) -> list[str]:
    """A note if the file has no data of its own. One that the model cannot read, even with some added, is refused."""
    try:
        read_study(file, **given)
    except InputError as error:
        try:
            read_study(file, keys={"edit": {"add": examples.get("add", [])}}, **given)
        except InputError:
            raise error from None
        return [f"{file.name} has too few data to be fitted. Add your own under [edit] in {STUDY}"]
    return []


def _written(folder: Path, contents: dict[str, str | bytes], copied: Iterable[Path]) -> list[str]:
    contents |= {p.name: text.read_bytes(p) for p in copied if p.resolve() != (folder / p.name).resolve()}
    if taken := [name for name in contents if (folder / name).exists()]:
        raise InputError(f"{folder} already has {', '.join(taken)}. Choose another folder, or move what is there.")
    write_files(folder, contents)
    return list(contents)


def _usable(file: Path, given: dict[str, Any]) -> tuple[dict[str, Path], float | None, list[str]]:
    """The kinds of data that a fit can take from this file; their last date, if ART is among them; and notes."""
    options, file = DataOptions(**given), file.expanduser()
    source, _ = load_prevalence(file, options)
    names, notes = regions(source, options), []
    if names and not options.region and not _has_national_surveys(source, options):
        given["region"] = names[0]
        notes.append(f"the surveys are by region ({', '.join(names)}), so the study is of {names[0]}")
    observations, _ = read_prevalence(
        source, Reader(partial(calls.cannot_predict, MODELS[USUAL.model]())), DataOptions(**given)
    )
    try:
        read_art(load_art(file, options)[0], options)
    except InputError:
        notes.append(
            f"{file.name} has no ART that a fit can use. For data after {LAST_YEAR_WITHOUT_ART}, give `art` in "
            f'{STUDY}: a file, or "none" if nobody was treated'
        )
        return {"prevalence": file}, None, notes
    return {"prevalence": file, "art": file}, max(each.stratum.date for each in observations), notes


def _has_national_surveys(source: text.Source, options: DataOptions) -> bool:
    try:
        observations, _ = read_prevalence(source, Reader(partial(calls.cannot_predict, MODELS[USUAL.model]())), options)
    except InputError:
        return False
    return any(each.source == "survey" for each in observations)
