"""The known causes of a gap between a fit and its file's own estimate. Each is given only where it applies."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from hivjax.inputs.reading.notes import counted, listed, spans
from hivjax.models.published import Datum, PublishedFit, datum
from hivjax.results.difference.areas import EPP, SPECTRUM, Area, Part
from hivjax.surveillance import CENSUS

OUR_CURVE = "r-hybrid"
_SLIGHT = 0.02  # an adjustment smaller than this is far inside any interval
_EARLY = 0.1  # until incidence reaches this share of its peak, Spectrum's factors swing, and move few people
_ORDER = ("source", "curve", "ages", "calibration", "data", "art", "regional_ages", "adjustment", "unknown")
_DATA = {
    "survey": "surveys",
    "anc": "sentinel sites",
    "anc_routine": "routine testing by site",
    CENSUS: "routine testing",
    "incidence": "survey incidence",
    "art_coverage": "ART coverage",
}


class Gap(NamedTuple):
    """One of the file's figures that lies outside our 95% interval."""

    area: Area
    source: str
    measure: str


class Cause(NamedTuple):
    kind: str
    clause: str


def causes_of(gaps: Sequence[Gap]) -> list[Cause]:
    """The causes that apply to any of these gaps, each once. One that holds in only some regions names them."""
    regions: defaultdict[Cause, dict[str, None]] = defaultdict(dict)
    for gap in gaps:
        for part in gap.area.parts:
            for cause in _of_one(gap, part):
                regions[cause][part.name] = None
    everywhere = {part.name for gap in gaps for part in gap.area.parts}
    found = [
        cause if names.keys() == everywhere else cause._replace(clause=f"in {listed(names)}, {cause.clause}")
        for cause, names in regions.items()
    ]
    return sorted(found, key=lambda cause: _ORDER.index(cause.kind))


def _of_one(gap: Gap, part: Part) -> Iterator[Cause]:
    if (fit := part.beside.fit) is None:
        yield Cause(
            "unknown", "this result holds nothing of EPP's own fit. To see the causes, fit the PJNZ itself afresh"
        )
        return
    if years := [x for x in part.beside.other_art_years if x <= gap.area.year]:
        yield Cause("art", f"this fit has other numbers on ART than the file's, in {spans(years)}")
    if gap.source == SPECTRUM:
        if fit.incidence_source not in (EPP, ""):
            yield Cause("source", f"Spectrum takes its incidence from {fit.incidence_source}, and not from EPP")
            return  # so how EPP was fitted has no bearing on Spectrum's figures
        if fit.spectrum_has_another_fit:
            yield Cause("source", "Spectrum's incidence is from another fit than the one that EPP last saved")
        if _is_adjusted(fit, gap.measure, gap.area.year):
            yield Cause("adjustment", adjustment(fit, gap.area.year))
    yield from _of_methods(fit)
    yield from _of_data(fit, part)
    # The regions' errors in age cancel in their sum.
    is_regional = len(gap.area.parts) == 1 and not part.beside.is_whole_area
    if is_regional and not part.beside.has_regional_ages and any(method.with_ages for method in fit.methods):
        yield Cause(
            "regional_ages",
            "the file has no table of the regions' ages, so each has the nation's here, where EPP had their own",
        )


def _of_methods(fit: PublishedFit) -> Iterator[Cause]:
    if not fit.methods:
        yield Cause("unknown", "the file does not say which curve EPP used, or whether with ages; either may differ")
    for method in fit.methods:
        if method.curve != OUR_CURVE:
            yield Cause(
                "curve",
                f"EPP used its {method.curve} curve, and this fit the {OUR_CURVE}. The data say little of recent "
                "incidence, so the kind of curve can decide it",
            )
        if method.with_ages is False:
            yield Cause(
                "ages",
                "EPP was fitted without ages and sexes, and this fit has them. That changes survival, and the trend "
                "that antenatal data imply for all adults",
            )
        if method.calibration:
            yield Cause("calibration", f"EPP's curve was calibrated after its fit ({method.calibration})")


def _of_data(fit: PublishedFit, part: Part) -> Iterator[Cause]:
    if fit.data is None:
        yield Cause("data", "the file does not hold the data that EPP fitted, so they may not be this fit's")
        return
    ours = Counter(datum(row.source, row.stratum.date, row.value) for row in part.study.observations)
    theirs = Counter(fit.data)
    changes = [
        words.format(counted(rows.total(), "row"), _described(rows))
        for words, rows in (("lacks {} of EPP's ({})", theirs - ours), ("has {} that EPP lacks ({})", ours - theirs))
        if rows
    ]
    if changes:
        yield Cause("data", f"this fit has other data than EPP's: it {', and '.join(changes)}")


def _described(rows: Iterable[Datum]) -> str:
    years = defaultdict(list)
    for source, year, _ in sorted(rows):
        years[source].append(year)
    return "; ".join(f"{_DATA.get(source, source)}, {spans(each)}" for source, each in years.items())


def _factors(fit: PublishedFit, until: int) -> dict[int, float]:
    """Spectrum's factors up to a year, from when the epidemic was large enough for them to matter.

    A factor of zero is of a year that Spectrum has not projected.
    """
    since = 0
    if curve := fit.whole.get("incidence"):
        large = _EARLY * max(curve.values)
        since = next(year for year, x in zip(curve.years, curve.values, strict=True) if x >= large)
    pairs = zip(fit.adjustment.years, fit.adjustment.values, strict=True) if fit.adjustment else ()
    return {year: factor for year, factor in pairs if min(since, until) <= year <= until and factor > 0}


def _is_adjusted(fit: PublishedFit, measure: str, year: int) -> bool:
    """Whether the adjustment bears on that year's figure. Prevalence carries that of every earlier year."""
    factors = (x for each, x in _factors(fit, year).items() if each == year or measure == "prevalence")
    return any(abs(factor - 1) > _SLIGHT for factor in factors)


def adjustment(fit: PublishedFit, year: int) -> str:
    """A clause on what Spectrum did to EPP's incidence, up to that year."""
    if not (factors := _factors(fit, year)):
        return "Spectrum did not adjust EPP's incidence"
    last, lowest, highest = max(factors), min(factors.values()), max(factors.values())
    clause = f"Spectrum multiplied EPP's incidence by {factors[last]:.2f} in {last}"
    curve = None if fit.spectrum_has_another_fit else fit.whole.get("incidence")
    if curve and last in curve.years and abs(factors[last] - 1) > _SLIGHT:
        before = curve.values[curve.years.index(last)]
        clause += f", from {before:.2%} to {before * factors[last]:.2%}"
    clause += (
        f", to follow EPP's prevalence. From {min(factors)}, its factors lie between {lowest:.2f} and {highest:.2f}"
    )
    if fit.adjustment_cap and max(factors[last], 1 / factors[last]) > fit.adjustment_cap - 1e-3:
        clause += ", and the last is at the limit that the file allows"
    return clause
