"""Which regions' fits make a whole: their names, and whether they may be added up."""

from collections.abc import Mapping, Sequence

from hivjax.errors import InputError
from hivjax.inputs.formats.province import area_in
from hivjax.inputs.options import DataOptions
from hivjax.inputs.prevalence import regions
from hivjax.inputs.reading.notes import listed
from hivjax.inputs.reading.text import plain
from hivjax.priors.sharing import shared_names
from hivjax.results.nation.draws import fit_of
from hivjax.results.result import Result
from hivjax.studies.outputs import has_usual_ages
from hivjax.studies.recipe import EPP_FIT, INPUT_TABLE
from hivjax.studies.study import Study


def name_of(result: Result) -> str:
    return result.study.recipe.region or area_in(result.study.data_notes).part or result.study.title


def name_of_sum(results: Mapping[str, Result], missing: Sequence[str]) -> str:
    """The name of the regions' sum.

    It is the nation's only if no region is missing, and no file is of a province or of another country.
    """
    areas = {area_in(result.study.data_notes) for result in results.values()}
    parts, countries = {area.part for area in areas}, {area.country for area in areas} - {""}
    have_own_data = any(
        x.study.recipe.region_name and "region" not in x.study.recipe.data_options for x in results.values()
    )
    name = "Total" if missing or have_own_data or len(parts) > 1 or len(countries) > 1 else parts.pop() or "National"
    return f"{name}, all regions" if name in results and len(results) > 1 else name


def overlaps(studies: Sequence[Study]) -> list[int]:
    """Which of the studies cover people whom another does."""
    places = [(x.sources["prevalence"].sha256, plain(x.recipe.data_options.get("region", ""))) for x in studies]
    covered = (
        sum(data == other[0] and (other[1] == region or not region) for other in places) for data, region in places
    )
    return [index for index, count in enumerate(covered) if count > 1]


def require_apart(names: Sequence[str], studies: Sequence[Study]) -> None:
    for index in overlaps(studies):
        raise InputError(f"'{names[index]}' covers people whom another of these fits does. Give each region once.")
    seen: dict[tuple[str, ...], str] = {}
    for name, study in zip(names, studies, strict=True):
        tables = tuple(x.sha256 for key, x in study.sources.items() if key.startswith(INPUT_TABLE) and key != EPP_FIT)
        if tables and study.model.about.in_people and not study.recipe.adults and seen.setdefault(tables, name) != name:
            raise InputError(
                f"'{seen[tables]}' and '{name}' take their people from the same [inputs], so a sum would count those "
                "twice. Give each region a file of its own, or a population to which its counts are scaled."
            )


def why_no_sum(results: Mapping[str, Result]) -> str:
    """The reason why these regions' people cannot be added up, with its cure; or ""."""
    for name, result in results.items():
        if why := result.study.model.about.lacks("plhiv"):
            return f"'{name}' cannot be added to other regions, because {why}, and fit it again"
        if not has_usual_ages(result.study.model.about):
            return (
                f"'{name}' cannot be added to other regions, because its model does not give both sexes aged 15-49, "
                "which the report of a sum shows. Use each region's own estimates"
            )
    if len(models := {result.summary["model"] for result in results.values()}) > 1:
        return f"these are fits of different models ({listed(sorted(models))}). Combine those of one"
    if len({result.study.model.about.year_end for result in results.values()}) > 1:
        return "some of these fits count people at mid-year, and some at its end. Combine those of one kind"
    return ""


def require_nothing_shared_apart(results: Mapping[str, Result]) -> None:
    """Refuse fits that each had their own copy of a shared parameter. Their errors would cancel in a sum."""
    fits: dict[str, set[str]] = {}
    for region, result in results.items():
        for name in shared_names(result.study.priors):
            fits.setdefault(name, set()).add(fit_of(result) or region)
    if apart := [name for name, each in fits.items() if len(each) > 1]:
        raise InputError(
            f"These regions share {listed(apart)}, but were fitted apart, so the intervals of their sum would be too "
            "narrow. Fit them together, with `hivjax fit` or hivjax.fit_country; or, if they are truly independent, "
            "write shared = false in those priors."
        )


def left_out_of_intervals(results: Mapping[str, Result]) -> list[str]:
    """A warning, if the model would have the regions share parameters that these fits did not estimate."""
    lacking = dict.fromkeys(
        parameter.meaning.removeprefix("log of a ").removeprefix("factor on ")
        for result in results.values()
        for name, parameter in getattr(type(result.study.model), "parameters", {}).items()
        if parameter.shared and name not in result.study.model.given.with_priors  # pyright: ignore[reportOperatorIssue]
    )
    if not lacking:
        return []
    return [f"these intervals are too narrow, since they leave out all doubt about {listed(lacking, 9)}"]


def require_no_whole_beside_its_parts(names: Sequence[str], results: Sequence[Result]) -> None:
    are_parts = [bool(result.study.recipe.region or area_in(result.study.data_notes).part) for result in results]
    if any(are_parts) and not all(are_parts):
        raise InputError(
            f"'{names[are_parts.index(False)]}' names no region, so it may include the people of the other fits. Leave "
            "it out; or, if it is of other people, give the fits as a dict, with a name for each."
        )


def missing_regions(results: Sequence[Result]) -> list[str]:
    """The regions that their data name, and that have no fit."""
    studies = [result.study for result in results if result.study.recipe.data_options.get("region")]
    named = [regions(study.sources["prevalence"], DataOptions(**study.recipe.data_options)) for study in studies]
    named += [result.summary.get("joint", {}).get("regions", []) for result in results]
    fitted = {plain(x.recipe.data_options["region"]) for x in studies} | {plain(x.study.recipe.region) for x in results}
    return list(dict.fromkeys(name for each in named for name in each if plain(name) not in fitted))
