"""Put a study together from its recipe: first the model, then the terms, the data and the priors."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd

from hivjax import measures
from hivjax.errors import InputError, SeveralRegions
from hivjax.inputs.art import ONLY_THRESHOLD, read_art
from hivjax.inputs.options import DataOptions
from hivjax.inputs.prevalence import comparison_options, read_comparison, read_prevalence, regions
from hivjax.inputs.tidy.ledger import FITTED, Ledger
from hivjax.inputs.tidy.selection import Claim, Reader
from hivjax.likelihood.normal import ANC_PARAMETERS
from hivjax.likelihood.tables import read_terms
from hivjax.likelihood.term import Term
from hivjax.likelihood.whole import Likelihood, with_defaults
from hivjax.models import USUAL, calls
from hivjax.models.base import About, Given, Model
from hivjax.models.user import loading as own_model
from hivjax.priors.file import Table, read_priors
from hivjax.priors.fixing import with_fixed
from hivjax.priors.given import GivenPriors
from hivjax.priors.joining import joined, shapes_of
from hivjax.priors.prior import Priors, ranges, shapes
from hivjax.studies import art_years, country_file, holding_back
from hivjax.studies.edits.applying import added_in_vain
from hivjax.studies.recipe import INPUT_TABLE, Recipe, model_class, read_study
from hivjax.studies.regions import require_one_denominator_fits
from hivjax.studies.study import Study
from hivjax.surveillance import ANTENATAL, ArtHistory, Observation, groups_within, measure_of
from hivjax.user_code import trust

Read = TypeVar("Read")

DEFAULT_STUDY = USUAL.study
_WHO_ELIGIBILITY = ((1950.0, 200.0), (2010.0, 350.0), (2016.0, math.inf))


Data = str | Path | pd.DataFrame
_ONE_POPULATION = (
    "The study has one [population] for {} regions, so each region would be counted as all of it. Leave it out; or "
    "give each region a table, such as [region.North], with its own population."
)


def load_study(
    study: str | Path | None = None,
    *,
    model: str | type | None = None,
    variant: str | None = None,
    priors: str | Path | GivenPriors | None = None,
    prevalence: Data | None = None,
    art: Data | None = None,
    comparison: Data | None = None,
    terms: Sequence[Mapping[str, Any]] | None = None,
    fix: Mapping[str, Any] | None = None,
    population: Mapping[str, float] | None = None,
    programme: Mapping[str, Any] | None = None,
    dropout: float | None = None,
    title: str | None = None,
    edit: Mapping[str, Any] | None = None,
    **data_options: Any,
) -> Study:
    """Make a study from a study file, from a bundled one, or from Python's own objects. Nothing is compiled.

    With no `study`, `prevalence` is fitted with generic priors, and nothing is taken from any other study. With
    neither, the model's bundled example is read. Otherwise each argument replaces what the study says.

    Args:
        study: A study file, a bundled study's name, or a Spectrum file.
        model: A bundled model's name; or your own, as the class itself or as "my_model.py:MyModel", which is run.
        variant: One of the model's variants.
        priors: A priors file or a bundled name. Or a dict, by parameter, of a NumPyro distribution, a number to fix
            it at, or the keys of a table in a priors file. Parameters that a dict leaves out keep the study's priors.
        prevalence: The data to fit, as a file or a data frame.
        art: The history of ART, as a file or a data frame; or "none" if nobody was treated.
        comparison: Data to show beside the fit, as a file or a data frame.
        terms: The likelihood, as a dict for each [[term]] of a study file.
        fix: Values at which to hold parameters: a vector by its name, or one element as "walk[2]".
        population: The keys of a study's [population], which are `adults` and `year`.
        programme: The keys of a study's [programme], such as `eligibility`.
        dropout: What multiplies the model's rates of leaving ART.
        title: What reports call the study.
        edit: The keys of a study's [edit], which changes what is read from a Spectrum file: `add`, `add_table` (a file
            or a data frame), `replace`, `sites_off`, `surveys_off` and `on_art`. An empty dict is no edits.
        **data_options: The other keys of a study's [data] table, such as `region` and `until`.

    Raises:
        InputError: It names the file or argument, the place in it, and the cure.
    """
    files = {"priors": priors, "prevalence": prevalence, "art": art, "comparison": comparison}
    keys = {"term": terms, "population": population, "programme": programme, "title": title, "edit": edit}
    recipe = read_study(study, variant, fix, dropout, model, keys, **files, **data_options)
    return cut_at(recipe, recipe.data_options["until"]) if data_options.get("until") else _within_its_years(recipe)


def cut_at(recipe: Recipe, until: int) -> Study:
    """The recipe's study up to that year. If all its years could be fitted, it runs the programs of that study."""
    found = _within_its_years(recipe._replace(data_options={**recipe.data_options, "until": until}, held_back=()))
    try:
        return found.as_part_of(_within_its_years(with_every_year(recipe)))
    except InputError:  # as when the later rows would need an ART file
        return found


def with_every_year(recipe: Recipe) -> Recipe:
    options = {key: x for key, x in recipe.data_options.items() if key != "until"}
    return recipe._replace(data_options=options, held_back=())


def load_regions(study: str | Path | None = None, **changes: Any) -> dict[str, Study]:
    """A study for each region of a country, by the region's name.

    Args:
        study: A Spectrum file, or a study whose data have a column `region`.
        **changes: The other arguments of `load_study`, which hold for every region.
    """
    if changes.get("region"):
        raise InputError(f"region is '{changes['region']}', but every region is wanted here. For one, use load_study.")
    changes.pop("region", None)
    names, is_whole = _regions_or_whole(study, changes, may_be_whole=True)
    if changes.get("population") and len(names) > 1:
        raise InputError(_ONE_POPULATION.format(len(names)))
    return require_own_populations({x: load_study(study, **changes, region=None if is_whole else x) for x in names})


def require_own_populations(studies: dict[str, Study]) -> dict[str, Study]:
    """Refuse the regions of one study if each has taken its [population], or divided its own ART by all its adults."""
    for name, study in studies.items():
        if len(studies) > 1 and not study.recipe.region_name:
            require_one_denominator_fits(name, study.sources, DataOptions(**study.recipe.data_options))
    if len(studies) > 1 and any(study.recipe.adults and not study.recipe.region_name for study in studies.values()):
        raise InputError(_ONE_POPULATION.format(len(studies)))
    return studies


def region_names(study: str | Path | None, changes: Mapping[str, Any]) -> list[str]:
    """The regions of a Spectrum file, or those that the study's data name. `changes` are `load_study`'s arguments."""
    return _regions_or_whole(study, changes, may_be_whole=False)[0]


def _regions_or_whole(
    study: str | Path | None, changes: Mapping[str, Any], may_be_whole: bool
) -> tuple[list[str], bool]:
    """The names of the regions; and whether the only one is the whole area of a PJNZ, which no row of data names."""
    path = Path(study or "").expanduser()
    if changes.get("prevalence") is None and path.is_file() and country_file.is_one(path):
        return country_file.regions_of(path, None, needs_data=not changes.get("edit"))[1], False
    given = {key: x for key, x in changes.items() if key not in ("terms", "population", "programme", "title", "edit")}
    try:
        # It is not yet a study, since the nation alone may have nothing to fit.
        recipe = read_study(study, keys={"edit": changes.get("edit")}, **given)
    except SeveralRegions as several:
        return several.regions, False
    if not (names := regions(recipe.sources["prevalence"], DataOptions(**recipe.data_options))):
        inputs = recipe.sources.get(f"{INPUT_TABLE}pjnz")
        if may_be_whole and recipe.model == country_file.MODEL and inputs and country_file.is_one(inputs.path):
            return country_file.regions_of(inputs.path, None, needs_data=False)[1], True
        raise InputError(
            f"{recipe.sources['prevalence'].path}: no row names a region. Fill that column in, or fit the study whole."
        )
    if len(names) > 1 and (recipe.adults or changes.get("population")):
        raise InputError(_ONE_POPULATION.format(len(names)))
    return names, False


def study_sent(recipe: Recipe, release: str) -> Study:
    """The study of a recipe that this `release` of hivjax sent to a worker.

    The user who sent the recipe has named its files of code, so the worker may run them.
    """
    if version("hivjax") != release:
        raise InputError(f"A worker has hivjax {version('hivjax')}, and this is {release}. Install the same on both.")
    for source in recipe.code.values():
        trust.allow(source)
    return assemble(recipe)


def _within_its_years(recipe: Recipe) -> Study:
    """The study of a new recipe. A model that has no ART is fitted only up to the years of ART."""
    found = assemble(recipe)
    if (until := art_years.year_to_stop_at(found)) is None:
        return found
    recipe = found.recipe
    warning = f"the model has no ART, so the rows after {until} are compared with it, but not fitted"
    options = {**recipe.data_options, "until": until}
    return assemble(recipe._replace(data_options=options, warnings=[*recipe.warnings, warning]))


def assemble(recipe: Recipe) -> Study:
    require_same_model(recipe)
    sources = {key: x._replace(rules=recipe.reading_rules) for key, x in recipe.sources.items()}
    options, notes, warnings = DataOptions(**recipe.data_options), list(recipe.data_notes), list(recipe.warnings)
    options_of = {"prevalence": options, "comparison": comparison_options(options), "art": options}
    ledgers = {key: Ledger(key, sources[key], chosen) for key, chosen in options_of.items() if key in sources}

    def noted(key: str, found: tuple[Read, list[str]]) -> Read:
        notes.extend(f"{sources[key].path.name}: {note}" for note in found[1])
        return found[0]

    def compared(key: str, after: int | None = None) -> list[Observation]:
        shown = reader._replace(
            cannot_predict=lambda x: reader.cannot_predict(x) or model.cannot_compare(x, observations)
        )
        rows = read_comparison(sources[key], shown, options_of[key], observations, ledgers[key], options.region, after)
        return noted(key, rows)

    def needs_more(rows: Sequence[Observation]) -> bool:
        return not calls.prepared(model, observed=[*observations, *rows]).parameters.keys() <= model.parameters.keys()

    model = _model(recipe)
    terms = _terms(recipe, model)
    claims = {source: Claim(term.needs_errors, term.place) for term in terms for source in term.source}
    about = model.about
    pooled_into = about.groups if about.untested else ()
    reader = Reader(partial(calls.cannot_predict, model), claims, about.counts, about.ratios, pooled_into)
    reader = reader._replace(may_lack_terms=recipe.has_other_rows)
    observations = noted("prevalence", read_prevalence(sources["prevalence"], reader, options, ledgers["prevalence"]))
    comparison = [] if options.until is None else compared("prevalence", after=options.until)
    comparison += compared("comparison") if "comparison" in sources else []
    programme = None
    if "art" in sources:
        history = noted("art", read_art(sources["art"], options, ledgers["art"]))
        last_date = max(x.stratum.date for x in observations + comparison)
        programme = noted("art", _programme(history, recipe, last_date, model.about.has_eligibility))
        if model.about.has_eligibility and "eligibility" not in recipe.programme:
            ledgers["art"].change(ONLY_THRESHOLD, to=FITTED)
    else:
        notes += [f"the study has no ART file, so {key} is not used" for key in recipe.programme]
    if all(row.source in ANTENATAL for row in observations):
        warnings.append("only antenatal data are fitted, so the level of the epidemic rests on the prior of their bias")

    model = calls.prepared(model, observed=observations, art=programme)
    if programme and not art_years.follows_art_file(model, "model" in sources):
        ledgers["art"].change(FITTED, to="the model's equations do not read the ART file")
    for ledger in ledgers.values():
        ledger.close()
    in_vain = added_in_vain(sources["prevalence"], options, ledgers["prevalence"].fates) if recipe.edits else []
    priors, likelihood = _priors(recipe, model, terms, observations)
    notes += [f"{Path(term.place).name}: {note}" for term in likelihood.terms if term.place for note in term.notes]
    model = calls.prepared(model, ranges=ranges(priors))
    return Study(
        recipe=recipe._replace(warnings=list(dict.fromkeys(warnings))),
        model=model,
        priors=priors,
        likelihood=likelihood.without(holding_back.rows_of(recipe.held_back)),
        compared=likelihood.for_others(comparison, shapes(priors), terms, needs_more),
        data_notes=list(dict.fromkeys([*notes, *model.about.notes])),
        ledgers=ledgers,
        added_in_vain=in_vain,
        assemble=_within_its_years,
    )


def _model(recipe: Recipe) -> Model:
    """The recipe's model, as far as it is known before the data are read."""
    tables = {
        key.removeprefix(INPUT_TABLE): source._replace(rules=recipe.reading_rules)
        for key, source in recipe.sources.items()
        if key.startswith(INPUT_TABLE)
    }
    adults = (recipe.adults[0], recipe.adults[1]) if recipe.adults else None
    with_priors = tuple(read_priors(recipe.sources["priors"]))
    model = model_class(recipe.model, recipe.sources)(
        Given(recipe.variant, tables, adults, refinement=recipe.refinement, with_priors=with_priors)
    )
    if adults and adults[0] < model.about.first_date:
        raise InputError(
            f"{recipe.sources['study'].path}, [population]: year is before the model starts, in "
            f"{model.about.first_date:g}. Give the adults of a later year."
        )
    if adults:
        _require_adults(model.about, f"{recipe.sources['study'].path}, [population]")
    for name, formula in model.about.ratios.items():
        parts = formula.replace(measures.RATIO, measures.SHARE).split(measures.SHARE)
        if not name.isidentifier() or len(parts) != 2 or not set(parts) <= set(model.about.counts):
            raise InputError(
                f"{recipe.model}: about.ratios has {name!r}: {formula!r}. Give a name of letters, digits and "
                'underscores, and two of about.counts as "part/whole" for a share or "above:below" for another ratio.'
            )
    return model


def _require_adults(about: About, place: str) -> None:
    """Refuse to scale a model to a number of adults, if it has no such number of its own."""
    if not set(measures.needs("population", about.counts)) <= set(about.counts):
        raise InputError(
            f"{place}: the model does not count both the susceptible and the infected, so it has no population to "
            "scale. Remove that table, and have the model count people."
        )
    of_adults = groups_within(about.groups, "both", 15, None)
    if any(
        not is_in and (last is None or last >= 15) for (*_, last), is_in in zip(about.groups, of_adults, strict=True)
    ) or (about.groups and not any(of_adults)):
        raise InputError(
            f"{place}: the model's groups do not tell those aged 15+ from the younger, so it has no number of adults "
            "to scale. Remove that table, and have the model count people."
        )


def _terms(recipe: Recipe, model: Model) -> list[Term]:
    declared = read_terms(recipe.terms, recipe.sources, model.about.counts, model.about.ratios, recipe.terms_are_given)
    for term in declared:
        for source in term.source:
            if why := model.about.lacks(measure_of(source, model.about.ratios)):
                raise InputError(f"{term.place}: source has '{source}', but {why}. Change the term, or the model.")
    return with_defaults(declared, model.default_terms())


def _priors(
    recipe: Recipe, model: Model, terms: Sequence[Term], rows: Sequence[Observation]
) -> tuple[Priors, Likelihood]:
    """The study's priors and its likelihood, which are made together.

    Each needs the other: terms name parameters, and whether a bias is integrated out depends on the priors.
    """
    file, study = recipe.sources["priors"].path, recipe.sources["study"].path
    tables = read_priors(recipe.sources["priors"])
    shape_of = shapes_of(tables, model.parameters, model.about.dimensions)
    likelihood = Likelihood.of(rows, terms, shape_of)
    defaults = {name: prior for term in likelihood.terms for name, prior in term.default_priors.items()}
    named = likelihood.parameters(shape_of, defaults, str(file))
    tables = {name: Table(defaults[name], str(file)) for name in named if name in defaults} | tables

    unused = ANC_PARAMETERS | {name: what for term in terms for _, name, what in term.named}
    unused |= {name: x for name, x in getattr(type(model), "parameters", {}).items() if name not in model.parameters}
    parameters = dict(model.parameters)
    for name, what in named.items():
        own = parameters.get(name, what)
        parameters[name] = own._replace(lowest=max(own.lowest, what.lowest))
    priors = joined(tables, parameters, unused, shape_of, file)
    in_use = {*model.about.derived, *(dim for shape in shapes(priors).values() for dim in shape.labels)}
    if clash := [name for name in shapes(priors) if name in in_use and name not in calls.shapes(model)]:
        raise InputError(f"{file}, [{clash[0]}]: the model has its own use for that name. Choose another.")

    for fixed, place in ((recipe.fix, f"{study}, [fix]"), (recipe.also_fix, "--fix")):
        priors = with_fixed(priors, fixed, model.parameters, unused, place)
    for name in (
        name
        for name in model.about.open_ended
        if name in shapes(priors) and priors[shapes(priors)[name].elements[0]].is_joint
    ):
        raise InputError(f"{file}, [{name}]: {name} goes on after the data end, so its prior must be of one element.")
    needed_elsewhere = [
        *recipe.shared,
        *calls.shapes(model),
        *(name for prior in priors.values() for name in prior.named.values()),
    ]
    likelihood = likelihood.given(priors, needed_elsewhere, str(file))
    priors |= {name: priors[name]._replace(integrated=True) for term in likelihood.terms for name in term.integrated}
    if all(prior.is_fixed or prior.integrated for prior in priors.values()):
        place = "--fix" if recipe.also_fix else f"{study}, [fix]" if recipe.fix else file
        raise InputError(
            f"{place}: every parameter is fixed, so there is nothing to fit. Use `hivjax simulate` for one set."
        )
    return priors, likelihood


def require_same_model(recipe: Recipe) -> None:
    if source := recipe.sources.get("model"):
        own_model.require_unchanged(own_model.model_class(recipe.model, source), source, recipe.fingerprint)


def _programme(
    history: ArtHistory, recipe: Recipe, last_date: float, has_eligibility: bool
) -> tuple[ArtHistory, list[str]]:
    settings, notes = dict(recipe.programme), []
    given = tuple((date, math.inf if cd4 == "all" else cd4) for date, cd4 in settings.pop("eligibility", ()))
    eligibility = given or history.eligibility or _WHO_ELIGIBILITY
    if not has_eligibility:
        notes += [f"this model's own equations say who is treated, so {key} is not used" for key in recipe.programme]
        eligibility, settings = (), {}
    if eligibility is _WHO_ELIGIBILITY and max(last_date, history.dates[-1]) > 2010:
        notes.append(
            "no CD4 thresholds are given, so WHO's are assumed (200, then 350 from 2010, and everyone from 2016): "
            "to change them, give `eligibility` under [programme]"
        )
    if last_date > history.dates[-1] + 1:
        notes.append(f"the ART series ends at {history.dates[-1]:g}, and the share on ART is held level from then on")
    return history._replace(eligibility=eligibility, **settings), notes
