"""What a region may take of a study of several: never another's rows, nor the whole country's people as its own."""

from collections.abc import Mapping, Sequence
from typing import Any, NoReturn

from hivjax.errors import InputError, SeveralRegions, suggest
from hivjax.inputs.names import named
from hivjax.inputs.options import DataOptions, option
from hivjax.inputs.prevalence import areas
from hivjax.inputs.reading import text
from hivjax.inputs.reading.notes import listed
from hivjax.inputs.reading.schemas import Text, any_keys, schema, such_that, worded
from hivjax.inputs.reading.text import Source, plain
from hivjax.inputs.tidy.art_rows import art_area
from hivjax.studies.study_file import DATA_FILES, NO_ART

_TABLES = ("data", "fix", "programme", "inputs", "population", "edit")
_DENOMINATORS = ("adults", "plhiv")
# The choices under [data] that are about one file, and so are not for a region that has its own.
_OF_A_FILE = {"prevalence": ("sheet", "country"), "art": ("art_sheet", "art_start", *_DENOMINATORS)}
_IN_TABLES = "give each region a table, as in [region.North]. To fit one region of the data, write it under [data]."
_WHOLE = schema(
    {"region": such_that(worded(dict, _IN_TABLES), bool, _IN_TABLES)}, dict.fromkeys(_TABLES, dict), ignore_others=True
)
_REGIONS = any_keys(worded(dict, _IN_TABLES))
_REGION = schema({}, {"priors": Text, "place": Text, **dict.fromkeys(_TABLES, dict)})


def refuse_several(why: str, names: Sequence[str]) -> NoReturn:
    cure = f"Choose one with {option('region', 'NAME')}; `hivjax fit` does them all, and so does hivjax.fit_country."
    raise SeveralRegions(f"{why} ({listed(names, 20)}). {cure}", names)


def keys_of(source: Source, region: str | None, files: Mapping[str, Any]) -> tuple[dict[str, Any], str]:
    """A study's keys. If it has a table for each region, those of the `region` chosen, whose name is returned too."""
    whole, place = dict(text.toml(source)), str(source.path)
    if "region" not in whole:
        return whole, ""
    shared = _WHOLE.read(whole, place)
    tables = _REGIONS.read(whole.pop("region"), f"{place}, [region]")
    if "population" in whole:
        raise InputError(f"{place}: each region would be counted as all of [population]. Give each its own.")
    if "region" in shared.get("data", {}):
        raise InputError(f"{place}, [data]: this study has a table for each region, so remove the line `region`.")
    if not region:
        refuse_several(f"{place}: this study is of several regions", list(tables))
    if replaced := [key for key in DATA_FILES if files[key] is not None]:
        raise InputError(f"{place}: each region names its own data, so --{replaced[0]} cannot replace them.")
    name = named(region, list(tables), source.path, "region")
    own = _REGION.read(tables[name], f"{place}, [region.{name}]")
    _require_edits_of_one_file(shared, own, f"{place}, [region.{name}]", name)
    found = {**whole, **own, **{key: shared.get(key, {}) | own.get(key, {}) for key in _TABLES}}
    return found | {"data": _data_of(name, shared.get("data", {}), own.get("data", {}), place)}, name


def _require_edits_of_one_file(whole: Mapping[str, Any], own: Mapping[str, Any], place: str, name: str) -> None:
    """Edits stand beside the [inputs] that name their PJNZ. Regions that share a file must see the same edits of it."""
    if whole.get("edit") and own.get("inputs"):
        raise InputError(f"{place}: it has a PJNZ of its own, so move that file's edits to [region.{name}.edit].")
    if own.get("edit") and not own.get("inputs"):
        raise InputError(
            f"{place}: it shares its PJNZ with the other regions, so move its edits to the study's [edit]."
        )


def _data_of(name: str, whole: Mapping[str, Any], own: Mapping[str, Any], place: str) -> dict[str, Any]:
    """A region's [data]. It takes its rows of any file that all the regions read."""
    dropped = [key for file, keys in _OF_A_FILE.items() if file in own for key in keys]
    found = {key: x for key, x in whole.items() if key not in dropped} | dict(own)
    if "prevalence" not in own:
        return {"region": name} | found
    for key in (key for key in DATA_FILES if key in whole and key not in own and "region" not in own):
        if str(whole[key]).strip().lower() != NO_ART:
            raise InputError(
                f"{place}, [region.{name}]: it has its own prevalence file, but would take the whole study's {key} "
                f'file. Give it data.{key} too; or data.region = "{name}", if both files name it.'
            )
    return found


def require_its_own(name: str, study: Source, sources: Mapping[str, Source], options: DataOptions) -> None:
    """Refuse rows that are another region's, and numbers on ART that would be divided by the adults of another area."""
    place, own = f"{study.path}, [region.{name}]", text.toml(study)["region"][name].get("data", {})
    file, named_there = sources["prevalence"].path.name, areas(sources["prevalence"], options)
    if options.region and plain(options.region) not in map(plain, named_there):
        known = [each for each in named_there if each]
        cure = suggest(options.region, known) if known else "Give it a column `region`, or the region its own file."
        raise InputError(f"{place}: {file} has no rows for '{options.region}'. {cure}")
    area = art_area(sources["art"], options) if "art" in sources else ""
    for its_file, found in ((file, named_there), (sources["art"].path.name, [area]) if area else (file, [""])):
        if not options.region and "" not in found and list(map(plain, found)) != [plain(name)]:
            raise InputError(
                f"{place}: the rows of {its_file} are of {listed(found)}. Give this region's own file; or say which "
                f'rows are its, as in data.region = "{found[0]}".'
            )
    counts_are_own = bool(area) or "art" in own
    for key in (key for key in _DENOMINATORS if "art" in sources and getattr(options, key) is not None):
        if counts_are_own and key not in own:
            raise InputError(
                f"{place}: its numbers on ART are its own, but {key} is the whole study's. Give it data.{key}."
            )
        if key in own and not counts_are_own:
            raise InputError(
                f"{place}: {key} is its own, but the numbers on ART are the whole country's. Give "
                f"{sources['art'].path.name} "
                f"rows for each region; or give the country's {key} under [data], so that each gets the same fraction."
            )


def require_one_denominator_fits(name: str, sources: Mapping[str, Source], options: DataOptions) -> None:
    """Refuse a region's own numbers on ART, in a study that has one number of adults for all its regions."""
    for key in (key for key in _DENOMINATORS if "art" in sources and getattr(options, key) is not None):
        if art_area(sources["art"], options):
            raise InputError(
                f"{sources['art'].path}: {name}'s numbers on ART are its own, but `{key}` is one for all the regions. "
                "Add a column adults to that file; or give each region a table, such as "
                f"[region.{name}], with data.{key}."
            )
