"""Study files: which model, priors and data. The result is a recipe, which needs no disk any more."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hivjax.bundled import bundled, file_or_bundled
from hivjax.errors import InputError, suggest
from hivjax.files import safe_name
from hivjax.inputs.art import load_art
from hivjax.inputs.options import DataOptions
from hivjax.inputs.prevalence import areas, comparison_options, load_prevalence
from hivjax.inputs.reading import text
from hivjax.inputs.reading.frames import frame_source
from hivjax.inputs.reading.notes import listed
from hivjax.inputs.reading.rules import Rules
from hivjax.inputs.reading.text import Source, plain
from hivjax.inputs.tidy import ledger
from hivjax.likelihood.tables import CODE, read_code
from hivjax.models import COUNTRY_FILES, MODELS, USUAL, published
from hivjax.models.base import Model
from hivjax.models.user import loading as own_model
from hivjax.priors.file import completed, priors_file, read_priors, with_inherited
from hivjax.studies import arguments, borrowing, country_file, regions, study_file
from hivjax.studies.edits.applying import edited_rows, require_editable
from hivjax.studies.edits.keys import given_edits, read_edits
from hivjax.studies.study_file import DATA_FILES

INPUT_TABLE = "inputs."  # begins the name of each source that is a model's own table
EPP_FIT = INPUT_TABLE + published.TABLE  # the source that is only shown beside a fit, and has no effect on it
_OF_THE_PREVALENCE_FILE = ("until", "sheet")  # among the data options
_ROWS_REPLACED = "after these edits, all the rows to fit were replaced by those of a data frame"


class Recipe(NamedTuple):
    """A recipe is all that makes a study, as plain values. It is stored with a result, and sent to workers."""

    name: str
    title: str
    model: str
    variant: str
    sources: Mapping[str, Source]  # "study", "priors", "prevalence", "art", "comparison", "model", "inputs.X", "term.X"
    fix: Mapping[str, Any]  # by the study file
    also_fix: Mapping[str, Any]  # by the command or the call
    programme: Mapping[str, Any]  # those of `eligibility`, `dropout` and `catch_up_rate` that were given
    data_options: Mapping[str, Any]  # those fields of `DataOptions` that were given
    sampler: str = "both"  # the study's choice, unless the command or the call asks for another
    warnings: Sequence[str] = ()  # for the verdict
    data_notes: Sequence[str] = ()  # from converting the data files
    caveats: Sequence[str] = ()  # the study's own, which join the model's
    fingerprint: str = ""  # of the equations, if the model is the user's own
    reading_rules: Rules = Rules()
    terms: Sequence[Mapping[str, Any]] = ()  # each [[term]], as it was written
    adults: Sequence[float] = ()  # the date and the number under [population]
    art_is_absent: bool = False  # the study declares that nobody was treated
    unconverted: Mapping[
        str, Mapping[str, int]
    ] = {}  # by data file and reason: the figures that its converter left out
    refinement: int = 1  # multiplies the steps of a user's model, as their measured error required
    terms_are_given: bool = False  # in Python, and not by the study file
    region_name: str = ""  # what the study file or a joint fit calls this region, whatever its data do
    shared: Sequence[str] = ()  # the parameters that it shares with others in a joint fit
    edits: Sequence[str] = ()  # a clause for each edit of its PJNZ. The sources are those of the edited file
    has_other_rows: bool = False  # than its terms were written for, so that some terms may have none
    held_back: Sequence[Sequence[Any]] = ()  # the rows of a whole study that this goes without: see `holding_back`

    @property
    def region(self) -> str:
        """The name of the region, or "" if the study is of a whole area."""
        return self.region_name or self.data_options.get("region", "")

    @property
    def code(self) -> dict[str, Source]:
        """The sources that hold Python code, which is run."""
        return {key: x for key, x in self.sources.items() if is_code(key)}


def is_code(key: str) -> bool:
    return key.startswith(CODE) or key == "model"


def read_study(
    study: str | Path | None,
    variant: str | None = None,
    fix: Mapping[str, Any] | None = None,
    dropout: float | None = None,
    model: str | type | None = None,
    keys: Mapping[str, Any] | None = None,
    **data_options: Any,
) -> Recipe:
    """Return the recipe of a study file, of a bundled study by name, or of no study.

    The other arguments, which are `load_study`'s, replace what the study says.
    `keys` are those of a study file that were given in Python.
    """
    files = {key: arguments.file_or_frame(data_options.pop(key, None), key) for key in DATA_FILES}
    chosen_model, given_priors = _model(model, Path(), "--model") if model else None, data_options.pop("priors", None)
    files["priors"], overrides = arguments.base_and_overrides(
        given_priors, study, chosen_model, bool(files["prevalence"])
    )
    keys = dict(keys or {})
    edits = None if (edit := keys.pop("edit", None)) is None else given_edits(edit)
    needs_data = not (edits and edits.adds_rows)
    source, data_options["region"] = _study_source(study, chosen_model, files, data_options, needs_data)
    place, folder = str(source.path), source.path.parent
    written, region_name = regions.keys_of(source, data_options["region"], files)
    content = study_file.read_content(written, place)
    if region_name:
        data_options["region"] = None  # the region's own table says which rows are its
    given = arguments.given_keys(keys)
    edits = edits or read_edits(content["edit"], f"{place}, [edit]", folder)
    content |= given
    model, code = chosen_model or _model(content["model"], folder, place)
    kind, named_variant = model_class(model, code), content.get("variant") if model == content["model"] else None
    if (chosen := variant or named_variant or kind.about.variants[0]) not in kind.about.variants:
        raise InputError(
            f"{'--variant' if variant else place}: {model} has no variant '{chosen}'. "
            f"{suggest(chosen, kind.about.variants)}"
        )

    own_in_its_place = bool(code) and (model != content["model"] or study is None)
    if own_in_its_place and files["prevalence"]:  # nothing of the study is left, so its ART should not stay
        content["programme"] = given.get("programme", {})
        content["data"] = {"prevalence": content["data"].get("prevalence", "")}
    if files["prevalence"] and "on_art" not in kind.about.counts and not files["art"]:
        # The study's `until` stays, since it may be what keeps a model without ART from the years of ART.
        data_options["until"] = data_options.get("until") or content["data"].get("until")
    paths, options, art_is_absent = study_file.read_data(
        content["data"], f"{place}, [data]", folder, files, data_options
    )
    inputs, unnamed = study_file.read_inputs(content["inputs"], model, kind.about, f"{place}, [inputs]", folder)
    asked, edited = [*kind.about.asks_for, *_named_sources(content["term"])], None
    if edits.changes_rows or edits.on_art:
        require_editable(edits, model, inputs, paths["prevalence"])
    if edits.changes_rows:
        edited = edited_rows(inputs["pjnz"], edits, options, asked)
        del paths["prevalence"]
    sources, converted = _loaded(paths, options, asked)
    if edited:
        sources, converted = {"prevalence": edited.source, **sources}, {"prevalence": edited.notes, **converted}
    notes = [f"{sources[key].path.name}: {note}" for key in converted for note in converted[key]]
    if region_name:
        regions.require_its_own(region_name, source, sources, options)
    # The study's eligibility describes its own ART file, and its title its own prevalence data.
    programme = study_file.read_programme(
        content["programme"], "programme" if "programme" in given else f"{place}, [programme]"
    )
    if files["art"] and "programme" not in given:
        programme = {key: value for key, value in programme.items() if key == "dropout"}
    unused = [key for key in DataOptions._fields if content["data"].get(key) and not getattr(options, key)]
    if unused := unused + [key for key in content["programme"] if key not in programme]:
        notes.append(f"{source.path.name}: its choice of {', '.join(unused)} went with the file that was replaced")
    programme |= {} if dropout is None else study_file.read_programme({"dropout": dropout}, "--dropout")

    data = borrowing.Data(sources, converted, options, data_options.get("country"), kind.about.ratios)
    borrowing.require_own_tables(kind.about, unnamed, data, f"{place}, [inputs]")
    borrowing.require_example_replaced(data)
    priors, warnings = content["priors"], []
    if study is not None and (files["prevalence"] or data.asked_country):
        priors, warnings = borrowing.with_other_data(
            source.path, content | {key: {} for key in given.keys() & {"population"}}, model, files, inputs, data
        )
    clauses = []
    if edited or edits.on_art:
        rows, of_art = edited.rows if edited else None, f"{edits.place}, on_art"
        found = COUNTRY_FILES.edited(inputs["pjnz"], options, rows, edits.on_art, of_art)
        tables, more = {"pjnz": found.table}, [f"{found.table.path.name}: {note}" for note in found.notes]
        for part in filter(None, (edited, found)):
            clauses, warnings = clauses + part.clauses, warnings + part.warnings
    else:
        tables, more = kind.read_inputs(inputs, options)
    borrowing.require_provinces_own(more, data)
    priors_source = priors_file(files["priors"]) if files["priors"] else priors_file(priors, folder)
    priors_source = with_inherited(overrides, priors_source) if overrides else priors_source
    if kind.about.always_fitted:
        usual = priors_file(bundled("priors") / f"{kind.about.usual_priors}.toml")
        priors_source, added = completed(priors_source, usual, kind.about.always_fitted)
        if added:
            notes.append(
                f"{priors_source.path.name}: it has no table for {listed(added)}, so the usual priors are used"
            )
    sources = {"study": source, "priors": priors_source, **sources, **code}
    sources |= read_code(content["term"], Path() if "term" in given else folder)
    sources |= {INPUT_TABLE + name: table for name, table in tables.items()}
    epp_fit, of_epp_fit = kind.read_published(inputs, options)
    sources |= {EPP_FIT: epp_fit} if epp_fit else {}

    caveats = content["caveats"]
    if borrowed := [table for table, path in inputs.items() if path is kind.about.inputs[table]]:
        caveats.append(
            f"these tables are not the study's own, but those of '{kind.about.default_study}', with all that is "
            f"assumed or reconstructed in them: {', '.join(borrowed)}"
        )
    if art_is_absent:
        is_own = kind.about.untested  # whose equations may treat people all the same
        caveats.append(
            "the study gives the model no history of ART" if is_own else "the study declares that nobody was on ART"
        )
    name, title = _name_and_title(source.path, content, files["prevalence"], options.region)
    if region_name:
        name, title = f"{name}-{safe_name(region_name)}", f"{title}: {region_name}"
    elif not options.region and any(table.prior.shared for table in read_priors(priors_source).values()):
        _require_one_region(sources["prevalence"], options)
    return Recipe(
        region_name=region_name,
        name=f"{name}-{kind.__name__}" if own_in_its_place else name,
        title=given.get("title", title),
        model=model,
        variant=chosen,
        sources=sources,
        fix=content["fix"],
        also_fix={key: np.array(x, object).tolist() for key, x in (fix or {}).items()},  # as JSON will hold them
        programme=programme,
        data_options={key: x for key, x in options._asdict().items() if x != DataOptions._field_defaults[key]},
        sampler=content.get("sampler", "both"),
        warnings=warnings,
        data_notes=notes + more + of_epp_fit,
        caveats=caveats,
        fingerprint=kind.about.fingerprint,
        terms=content["term"],
        terms_are_given="term" in given,
        adults=study_file.read_population(
            content["population"], "population" if "population" in given else f"{place}, [population]"
        ),
        art_is_absent=art_is_absent,
        edits=[f"{region_name}: {clause}" for clause in clauses] if region_name and not options.region else clauses,
        unconverted={key: found for key in converted if (found := ledger.unconverted(converted[key]))},
    )


def _require_one_region(data: Source, options: DataOptions) -> None:
    """Priors that share a parameter are for all the regions that the data name, if they name several."""
    if len(names := [name for name in areas(data, options) if name]) > 1:
        regions.refuse_several(f"{data.path}: the priors share parameters among its regions", names)


def with_frames(recipe: Recipe, fitted: pd.DataFrame, held_out: pd.DataFrame) -> Recipe:
    """The recipe with other data for the same place. The choices that were made for its own files go with those."""
    frames = {"prevalence": fitted, "comparison": held_out}
    for name, frame in zip(("fitted", "held_out"), frames.values(), strict=True):
        if not isinstance(frame, pd.DataFrame):
            raise InputError(f"{name} is a {type(frame).__name__}. Give a data frame, such as some of study.rows.")
    options = {key: x for key, x in recipe.data_options.items() if key not in _OF_THE_PREVALENCE_FILE}
    given = {key: frame_source(frame, key) for key, frame in frames.items() if key == "prevalence" or len(frame)}
    sources, converted = _loaded(given, DataOptions(**options), ())
    old = tuple(f"{recipe.sources[key].path.name}: " for key in frames if key in recipe.sources)
    notes = [note for note in recipe.data_notes if not note.startswith(old)]
    left_out = {key: found for key in converted if (found := ledger.unconverted(converted[key]))}
    return recipe._replace(
        sources={key: x for key, x in recipe.sources.items() if key not in frames} | sources,
        data_options=options,
        data_notes=notes + [f"{sources[key].path.name}: {note}" for key in converted for note in converted[key]],
        unconverted={key: x for key, x in recipe.unconverted.items() if key not in frames} | left_out,
        reading_rules=Rules(),
        has_other_rows=True,
        held_back=(),
        edits=list(dict.fromkeys([*recipe.edits, _ROWS_REPLACED])) if recipe.edits else (),
    )


def _study_source(
    study: str | Path | None,
    model: tuple[str, dict[str, Source]] | None,
    files: Mapping[str, Any],
    changes: Mapping[str, Any],
    needs_data: bool,
) -> tuple[Source, str | None]:
    """The study's text, which is written here if there is no such file; and the region to fit."""
    region = changes.get("region")
    if study is None:
        name, code = model or (USUAL.model, {})
        about = model_class(name, code).about
        if files["prevalence"]:
            named = files["priors"].path if isinstance(files["priors"], Source) else files["priors"]
            priors = borrowing.priors_for_anywhere(name, about, named)
            return _written(Path("study"), {"model": name, "priors": str(priors)}), region
        if code:
            raise InputError(
                f"The model {name} has no data. Give them with --prevalence FILE (in Python, prevalence=), or name a "
                "study."
            )
        borrowing.require_example_whole(about.default_study, {**files, **changes})
        return text.read(bundled("data") / "studies" / f"{about.default_study}.toml"), region
    path = file_or_bundled(study, Path(), bundled("data") / "studies", "study")
    if not country_file.is_one(path):
        return text.read(path), region
    if files["prevalence"]:  # so it needs no data of its own
        keys = {"model": country_file.MODEL, "priors": country_file.MODEL, "inputs.pjnz": path.name}
        return _written(path, keys), region
    return country_file.study_of(path, region, needs_data)


def _written(path: Path, keys: Mapping[str, str]) -> Source:
    """Write the text of a study whose prevalence data are given by the command or the call."""
    lines = (f"{key} = {text.toml_value(value)}\n" for key, value in {**keys, "data.prevalence": ""}.items())
    return Source(path, "".join(lines))


def _name_and_title(
    path: Path, content: Mapping[str, Any], prevalence: str | Path | Source | None, region: str | None
) -> tuple[str, str]:
    name = study_name(path)
    title, own_region = content.get("title") or name, content["data"].get("region")
    if prevalence:
        inputs = f", with the inputs of {title}" if content["inputs"] else ""
        is_a_frame = isinstance(prevalence, Source)
        name, title = ("frame", "A data frame") if is_a_frame else (Path(prevalence).stem, Path(prevalence).name)
        title, own_region = title + inputs, None
    if region and plain(region) != plain(own_region or ""):
        title = f"{region}, from {name}" if own_region else f"{title}: {region}"
    if region and country_file.is_one(path):
        name = f"{name}-{safe_name(region)}"
    return name, title


def study_name(path: Path) -> str:
    """Return a study's name: its file's, or its folder's for a study.toml, as `hivjax init` names them all alike."""
    return path.resolve().parent.name or path.stem if path.stem == "study" and path.is_file() else path.stem


def _model(given: str | type, folder: Path, place: str) -> tuple[str, dict[str, Source]]:
    """Return the model's name, and its source if it is the user's own."""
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


def _named_sources(terms: Sequence[Mapping[str, Any]]) -> list[str]:
    """Return the sources that the terms name. The terms themselves are checked later."""
    named = (term.get("source") for term in terms)
    return [str(source).strip().lower() for each in named for source in (each if isinstance(each, list) else [each])]


def _loaded(
    paths: Mapping[str, Path | Source], options: DataOptions, asked: Sequence[str]
) -> tuple[dict[str, Source], dict[str, list[str]]]:
    """Return each data file as a tidy table, and its converter's notes."""
    sources, notes = {}, {}
    for key in (key for key in DATA_FILES if key in paths):
        chosen = comparison_options(options) if key == "comparison" else options
        sources[key], notes[key] = (
            load_art(paths[key], chosen) if key == "art" else load_prevalence(paths[key], chosen, asked)
        )
    return sources, notes
