"""A study cut at a year: the rows that are known by then, and the later ones that can be scored."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from hivjax.errors import InputError
from hivjax.inputs.options import DataOptions
from hivjax.inputs.prevalence import areas, comparison_options
from hivjax.inputs.reading.text import plain
from hivjax.likelihood.tables import read_terms
from hivjax.likelihood.term import Term, term_for
from hivjax.likelihood.whole import with_defaults
from hivjax.priors.prior import Priors
from hivjax.studies.assembly import assemble, with_every_year
from hivjax.studies.study import Study
from hivjax.surveillance import Observation, people_in


class Cut(NamedTuple):
    """One region's study, fitted up to a year, and what comes after that year."""

    until: int
    study: Study
    priors: Priors  # of the study with every year, which may have parameters that only later rows need
    terms: Sequence[Term]  # as they are declared, without rows
    known: Sequence[Observation]  # all the rows up to that year, whether they are fitted or only compared
    later: Sequence[Observation]  # those to score
    unscored: Sequence[tuple[Observation, str]]  # each other later row, and the reason

    def term_of(self, row: Observation) -> Term | None:
        return term_for(row, self.terms)


def cut_of(study: Study, until: int) -> Cut:
    """Share out the rows of a study that is fitted up to `until`.

    The later rows are those that a fit to every year would have, and then those that are only for comparison. Nobody
    is counted twice.
    """
    recipe, about = study.recipe, study.model.about
    try:
        whole = assemble(with_every_year(recipe))
    except InputError as error:
        raise InputError(f"The later rows are scored by the study's likelihood, which refuses them. {error}") from error
    declared = read_terms(recipe.terms, recipe.sources, about.counts, about.ratios, recipe.terms_are_given)
    compared = _of_this_place(study)
    known = [*(x for x in compared if not _is_later(x, until) and x.source != "estimate"), *study.observations]
    cut = Cut(until, study, whole.priors, with_defaults(declared, study.model.default_terms()), known, (), ())

    fittable = [row for row in whole.observations if _is_later(row, until)]
    taken = {(row.place, row.stratum) for row in fittable}
    others = [row for row in compared if _is_later(row, until) and (row.place, row.stratum) not in taken]
    later, unscored = [], []
    for index, row in enumerate([*fittable, *sorted(others, key=lambda row: len(people_in(*row.stratum[:3])))]):
        why = _why_not(cut, row)
        if not why and index >= len(fittable) and any(_overlap(row, other) for other in later):
            why = "other rows that are scored count the same people"
        if why:
            unscored.append((row, why))
        else:
            later.append(row)
    return cut._replace(later=later, unscored=unscored)


def _is_later(row: Observation, until: int) -> bool:
    return math.floor(row.stratum.date) > until


def _of_this_place(study: Study) -> list[Observation]:
    """The rows that are compared with the fit, but for the nation's where they only stand in for a region's."""
    options, file = DataOptions(**study.recipe.data_options), study.sources.get("comparison")
    if not (file and options.region) or plain(options.region) in map(plain, areas(file, comparison_options(options))):
        return list(study.comparison)
    without = {key: x for key, x in study.sources.items() if key != "comparison"}
    return list(assemble(study.recipe._replace(sources=without)).comparison)


def _why_not(cut: Cut, row: Observation) -> str:
    if row.source == "estimate":
        return "estimates are another model's output"
    if (term := cut.term_of(row)) is None:
        return f"no term of the likelihood covers {row.source}"
    if term.needs_errors and not row.has_error:
        return "no error is stated"
    why = term.fault(row) or cut.study.model.cannot_compare(row.stratum, cut.study.observations)
    return (why or "").partition(". ")[0]


def _overlap(one: Observation, other: Observation) -> bool:
    """Whether two rows are of one sample, and share people. A pooled figure shares them with that year's sites."""
    a, b = one.stratum, other.stratum
    if bool(one.site) == bool(other.site):
        is_one_sample = one.site == other.site and math.isclose(a.date, b.date)
    else:
        is_one_sample = math.floor(a.date) == math.floor(b.date)
    is_alike = (one.source, a.population) == (other.source, b.population)
    return is_one_sample and is_alike and not people_in(*a[:3]).isdisjoint(people_in(*b[:3]))
