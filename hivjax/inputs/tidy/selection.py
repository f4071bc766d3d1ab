"""Which rows of a prevalence table enter the likelihood, so that nobody is counted twice."""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import NamedTuple

from hivjax.errors import InputError
from hivjax.inputs.names import named
from hivjax.inputs.options import DataOptions, option
from hivjax.inputs.reading.notes import left_out, listed, row_numbers
from hivjax.inputs.reading.text import Source
from hivjax.inputs.tidy.agreement import agree, parts_of
from hivjax.inputs.tidy.pooling import COUNTED_BY_OTHERS, Pooling, notes_on_pools
from hivjax.inputs.tidy.prevalence_rows import PrevalenceRow
from hivjax.surveillance import ANTENATAL, OLDEST, RECENCY, Group, Stratum

ONE_REGION = "only the region"  # begins the reason for leaving out the others, which a sum of regions does not give


class Claim(NamedTuple):
    """A term of the likelihood, as the reader of one of its sources must know it."""

    needs_errors: bool = True  # whether each row must say how uncertain it is
    place: str = ""  # where a study declares it, if one does


class Reader(NamedTuple):
    """What the model and the likelihood can make use of."""

    cannot_predict: Callable[[Stratum], str | None]
    claims: Mapping[str, Claim] = dict.fromkeys(("survey", "anc", "incidence"), Claim())  # by source
    counts: Sequence[str] = ()  # the model's own, which may be sources too
    ratios: Mapping[str, str] = {}  # likewise: the formula of each share or ratio of its own, by name
    groups: Sequence[Group] = ()  # those of the model into which finer rows are pooled, if any are
    may_lack_terms: bool = False  # whether a declared term may have no rows at all, which is otherwise a mistake

    @property
    def needing_errors(self) -> list[str]:
        """The sources whose rows must say how uncertain they are."""
        return [name for name, claim in self.claims.items() if claim.needs_errors]

    def pooled(
        self, rows: Sequence[PrevalenceRow], source: Source, options: DataOptions
    ) -> tuple[list[PrevalenceRow], dict[int, str]]:
        """The rows, with finer ones pooled into the model's groups; and why each cannot be predicted, or "" if it can.

        The reasons are by the number of the row. One that ends by naming the row's own ages loses that ending, since a
        note is about many rows.
        """
        rows, unpooled = Pooling(self.groups, self.cannot_predict, self.needing_errors, source, options).apply(rows)
        reasons = {}
        for row in rows:
            why = (self.cannot_predict(row.stratum) or "").removesuffix(f", not {row.stratum.ages}")
            more = unpooled.get(row.position)
            reasons[row.position] = more if more == COUNTED_BY_OTHERS else f"{why}; and {more}" if more else why
        return rows, reasons


def select(
    rows: Sequence[PrevalenceRow], reader: Reader, options: DataOptions, source: Source
) -> tuple[list[PrevalenceRow], list[str]]:
    """The rows to fit, in the file's order, and notes that account for every other row."""
    kept, notes, why_not, path = list(rows), [], {}, source.path

    def leave_out(unwanted: Iterable[PrevalenceRow], why: str, what: str = "") -> None:
        positions = {position for row in unwanted for position in row.positions}
        notes.extend(left_out(positions, why, what))
        why_not.update(dict.fromkeys(positions, why))
        kept[:] = [row for row in kept if row.position not in positions]

    if options.region:
        region = named(options.region, [row.region for row in rows if row.region], path, "region")
        leave_out((row for row in kept if row.region not in ("", region)), f"{ONE_REGION} '{region}' is fitted")
        leave_out((row for row in kept if not row.region), "they are of the whole country, and a region is fitted")
    if options.until is not None:
        later = (row for row in kept if math.floor(row.year) > options.until)
        leave_out(later, held_back(options.until), f"after {options.until}")
    asked_for = list(kept)
    if not options.allow_estimates:
        leave_out(
            (row for row in kept if row.source == "estimate"),
            "estimates are another model's output, and fitting to them counts the surveys twice: "
            f"to do so anyway, use {option('allow_estimates')}",
        )
    leave_out(
        (row for row in kept if row.site and row.source not in ANTENATAL), "only antenatal data are modelled by site"
    )

    kept[:], reasons = reader.pooled(kept, source, options)
    unpredictable = (row for row in kept if reasons[row.position])
    for group in _grouped(unpredictable, lambda row: _kind_of(reasons[row.position], row)):
        ages = listed((row.stratum.ages for row in sorted(group, key=lambda row: row.age_min)), most=10)
        leave_out(group, reasons[group[0].position], "" if group[0].subpopulation else f"for ages {ages}")
    for group in _grouped((row for row in kept if row.fitted_as not in reader.claims), lambda row: row.source):
        leave_out(group, f'no term of the likelihood covers them: add a [[term]] with source = "{group[0].source}"')
    leave_out(
        (row for row in kept if reader.claims[row.fitted_as].needs_errors and not row.observation(options).has_error),
        "the uncertainty is not known: give lower and upper, se, or n (which a prevalence of zero needs)",
    )
    if not options.region and len({row.region for row in rows}) > 1:
        regional = [row for row in kept if row.region and not row.site]
        leave_out(
            regional,
            f"regional figures do not describe the whole country: fit a region with {option('region', 'NAME')}, "
            "or each of them with `hivjax batch --by region`",
            f"for {listed(row.region for row in regional)}",
        )

    check_distinct(kept)
    if source.rules.drops_contradictions:
        for finer, coarse in _disagreements(kept):
            leave_out(
                finer,
                f"they cannot be of the same people as {row_numbers(coarse.positions)}, whose figure they contradict",
            )
    site_years = {(row.source, math.floor(row.year)) for row in kept if row.site}
    pooled = (row for row in kept if not row.site and (row.source, math.floor(row.year)) in site_years)
    leave_out(pooled, "that year's sites are used instead", "of pooled antenatal data")
    survey_years = {math.floor(row.year) for row in kept if row.source == "survey"}
    modelled = (row for row in kept if row.source == "estimate" and math.floor(row.year) in survey_years)
    leave_out(modelled, "that year's survey is used instead", "of estimates")
    assayed = {row.stratum.date for row in kept if row.measure == RECENCY}
    leave_out(
        (row for row in kept if row.source == "incidence" and any(abs(row.stratum.date - x) < 1 for x in assayed)),
        "they may be worked out from the counts of recent infection of that time, which are fitted",
        "of incidence",
    )
    finest = {row.position for group in _grouped(kept, lambda row: row.sample) for row in _finest_cover(group)}
    leave_out((row for row in kept if row.position not in finest), COUNTED_BY_OTHERS)
    notes += notes_on_pools(kept)
    for group in _grouped(kept, lambda row: (row.source, row.stratum.date)):
        if len({bool(row.subpopulation) for row in group}) > 1:
            notes.append(
                f"{row_numbers(x for row in group for x in row.positions)} give both subpopulations and everyone "
                "at one date, and all are fitted: if they are of one survey, remove some, or people count twice"
            )
    for name, (_, place) in reader.claims.items():
        named_rows = [row for row in asked_for if row.source == name]
        if place and named_rows and all(row.position in why_not for row in named_rows):
            reasons = "; and because ".join(dict.fromkeys(why_not[row.position] for row in named_rows))
            raise InputError(
                f"{place}: source is '{name}', but none of its rows in {path.name} can be fitted, because "
                f"{reasons}. Correct those rows, or change the term."
            )
    if not kept:
        raise InputError(f"{path}: no row can be fitted: {'; '.join(notes)}.")
    return kept, notes


def held_back(until: int | None) -> str:
    """The reason for not fitting later rows."""
    return f"of {option('until', str(until))}"


def check_distinct(rows: Iterable[PrevalenceRow]) -> None:
    for first, *others in _grouped(rows, lambda row: (row.sample, row.stratum)):
        if others:
            same = (first.prevalence, first.n) == (others[0].prevalence, others[0].n)
            raise InputError(
                f"{others[0].place}: it covers the same people as {first.place.rpartition(', ')[2]}, "
                + (
                    "so they would count twice. Remove one of the two."
                    if same
                    else "with other figures. Remove one; or, if they are two surveys, give each its decimal date."
                )
            )


def _disagreements(rows: Sequence[PrevalenceRow]) -> list[tuple[list[PrevalenceRow], PrevalenceRow]]:
    """Finer rows that would displace a coarser one, though their figures contradict it; each set with that row."""
    found = []
    for group in _grouped(rows, lambda row: row.sample):
        while len(group) > 1 and (contradiction := _contradiction(group)):
            found.append(contradiction)
            group = [row for row in group if row not in contradiction[0]]
    for group in _grouped(rows, lambda row: (row.source, math.floor(row.year), row.age_min, row.age_max)):
        for pooled in (row for row in group if not row.site):
            sites = [row for row in group if row.site and pooled.region in ("", row.region)]
            if sites and not agree(pooled, sites):
                found.append((sites, pooled))
    return found


def _contradiction(sample: Sequence[PrevalenceRow]) -> tuple[list[PrevalenceRow], PrevalenceRow] | None:
    """The finer rows that contradict the widest contradicted row of a sample, and that row; or None.

    Age bands beyond its own ages go with those within them.
    """
    finest = _finest_cover(sample)
    for coarse in sorted(sample, key=lambda row: (_width(row), row.sex == "both"), reverse=True):
        if coarse not in finest and (parts := parts_of(coarse, finest)) and not agree(coarse, parts):
            bands = [row for row in finest if coarse.sex in ("both", row.sex) and _width(row) < _width(coarse)]
            return list(dict.fromkeys(parts + bands)), coarse
    return None


def _width(row: PrevalenceRow) -> int:
    return (OLDEST if row.age_max is None else row.age_max) - row.age_min


def _kind_of(reason: str, row: PrevalenceRow) -> str:
    """A key that is the same for reasons that differ only in ending with each row's own ages."""
    return reason if row.subpopulation else reason.removesuffix(row.stratum.ages)


def _grouped(rows: Iterable[PrevalenceRow], key: Callable[[PrevalenceRow], Hashable]) -> list[list[PrevalenceRow]]:
    groups = defaultdict(list)
    for row in rows:
        groups[key(row)].append(row)
    return list(groups.values())


def _finest_cover(rows: Sequence[PrevalenceRow]) -> tuple[PrevalenceRow, ...]:
    """The rows of one sample to fit, chosen so that nobody is counted twice.

    Rows by sex or age replace a total only if they cover everyone in it. Of the sets of rows without overlap, the one
    chosen covers most ages of both sexes and, among those, has most rows. The sweep goes up the ages, and keeps the
    best set for each pair of ages from which men and women are still uncounted.
    """
    best: dict[tuple[int, int], tuple[int, tuple[PrevalenceRow, ...]]] = {(0, 0): (0, ())}
    for row in sorted(rows, key=lambda row: row.age_min):
        start, end = row.age_min, max(min(OLDEST if row.age_max is None else row.age_max, OLDEST), row.age_min) + 1
        of_men, of_women = row.sex != "female", row.sex != "male"
        candidates = []
        for (men, women), (covered, chosen) in best.items():
            men, women = max(men, start), max(women, start)
            candidates.append(((men, women), (covered, chosen)))
            if not (of_men and men > start) and not (of_women and women > start):
                beyond = 1000 if end > OLDEST else end
                state = (beyond if of_men else men, beyond if of_women else women)
                candidates.append((state, (covered + (end - start) * (of_men + of_women), (*chosen, row))))
        best = dict(sorted(candidates, key=lambda each: _merit(each[1])))  # the last for each state is its best
    return max(best.values(), key=_merit)[1]


def _merit(cover: tuple[int, tuple[PrevalenceRow, ...]]) -> tuple[int, int]:
    return cover[0], len(cover[1])
