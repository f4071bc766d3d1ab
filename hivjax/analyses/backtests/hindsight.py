"""What a fit up to a cut still has from the years after it, which a forecast made at the time would have lacked."""

import math

from hivjax.analyses.backtests.cuts import Cut
from hivjax.inputs.reading.notes import listed
from hivjax.models import COUNTRY_FILES
from hivjax.studies import art_years, country_file
from hivjax.studies.recipe import EPP_FIT, INPUT_TABLE
from hivjax.studies.study import Study


def hindsight(cut: Cut, was_read_again: bool) -> list[str]:
    """A clause for each such input. `was_read_again` is whether the study's files were read anew for this cut."""
    study, recipe = cut.study, cut.study.recipe
    found = _of_art(study, cut.until)
    if recipe.model == COUNTRY_FILES.model:
        found += _of_spectrum(study, was_read_again)
    elif tables := [x.path.name for key, x in study.sources.items() if key.startswith(INPUT_TABLE) and key != EPP_FIT]:
        found.append(f"the model's tables are used for every year that they have: {listed(tables, 20)}")
    if recipe.adults and math.floor(recipe.adults[0]) > cut.until:
        found.append(f"counts are scaled to the number of adults in {math.floor(recipe.adults[0])}")
    found += [f"the study's edits hold, whenever they were made: {edit}" for edit in recipe.edits]
    fixed = [*recipe.fix, *recipe.also_fix]
    chosen = f"the priors ({study.sources['priors'].path.name})" + (f", the values of {listed(fixed)}" if fixed else "")
    return [
        *found,
        f"{chosen} and the model's own equations and numbers are not cut. Any that were chosen with later data in "
        "view flatter the forecast, and hivjax cannot tell which were",
        "each later row's own date, size and stated error are taken as known, by the model and by the last value",
    ]


def _of_art(study: Study, until: int) -> list[str]:
    art, found = study.art, []
    if art is None or not art_years.follows_art_file(study.model, "model" in study.sources):
        return found
    if art.dates[-1] > until + 1:
        found.append("the model follows the ART file after the cut, so it knows how many were treated")
    if changes := [f"{date:g}" for date, _ in art.eligibility if date >= until + 1]:
        found.append(f"the model knows of the later changes in who is eligible for ART ({listed(changes)})")
    return found


def _of_spectrum(study: Study, was_read_again: bool) -> list[str]:
    is_cut = was_read_again and country_file.is_one(study.sources[f"{INPUT_TABLE}pjnz"].path)
    prevalence = "on prevalence up to the cut" if is_cut else "may rest on prevalence after the cut"
    return [
        "the Spectrum file gives every year's demography, numbers on ART and eligibility. Its children with HIV, "
        "ratios of incidence by sex and age, fertility with HIV and natural history were estimated with later data",
        "a region has the file's share of the population in every year. Its share of the nation's ART rests on its "
        f"population in 2010, and {prevalence}",
    ]


def without_later_art(cut: Cut) -> list[str]:
    """A caution, if the later rows are of years in which the model lacks the ART that there was."""
    study, last = cut.study, max((row.stratum.date for row in cut.later), default=-math.inf)
    is_own, is_undeclared = "model" in study.sources, not study.recipe.art_is_absent
    if last < art_years.LAST_YEAR_WITHOUT_ART + 1:
        return []
    if art_years.lacks_its_art(study) or (is_undeclared and not is_own and "on_art" not in study.model.about.counts):
        return [f"the model treats nobody, but rows after {art_years.LAST_YEAR_WITHOUT_ART} are of the years of ART"]
    if study.art is not None and last > study.art.dates[-1] + 1 and art_years.follows_art_file(study.model, is_own):
        return [f"the ART series ends at {study.art.dates[-1]:g}, and the share on ART is held level from then on"]
    return []
