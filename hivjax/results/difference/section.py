"""The part of a report that sets a fit beside EPP's own and Spectrum's."""

import math
from collections.abc import Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hivjax import wording
from hivjax.inputs.reading.notes import listed, spans
from hivjax.models.published import Curve, Method
from hivjax.pages.document import Document, Flag
from hivjax.pages.figures import BLUE, ORANGE, over_time, panels
from hivjax.results.difference import causes
from hivjax.results.difference.areas import EPP, SPECTRUM, Area, Part
from hivjax.results.difference.finding import HEADING, clauses, compared, finding, our_interval, years_outside

_STYLES = {EPP: (ORANGE, "-"), SPECTRUM: ("black", "--")}
_PANEL = (3.4, 2.4)
_RECENT_YEARS = 12
_MOST_IN_A_FIGURE = 3  # areas, so that a figure fits on a printed page


def box(page: Document, areas: Sequence[Area], converged: bool) -> None:
    """Add a box if the estimates differ."""
    if found := clauses(finding(areas, converged)):
        page.box("partial", HEADING, found)


def section(page: Document, areas: Sequence[Area], converged: bool, bands: str) -> None:
    """Add the figures, and what the file says of how its estimate was made. `bands` describes our own curves."""
    if not areas:
        return
    page.heading("Beside the file's own estimate")
    if shown := [area for area in areas if any(compared(area))]:
        page.table(_table(shown, len(areas) > 1, converged))
        unjudged = "" if converged else " This fit did not converge, so no difference is judged."
        page.paragraph(f"Both sexes, ages 15-49, with 95% intervals where there are any.{unjudged}", quiet=True)
    parts = list({part.name: part for area in areas for part in area.parts}.values())
    page.points(_how_made(parts, max(area.year for area in areas)))
    for first in range(0, len(shown), _MOST_IN_A_FIGURE):
        some = shown[first : first + _MOST_IN_A_FIGURE]
        page.figure(_figure(some, len(areas) > 1), "This fit and the file's", f"{bands} {_caption(some)}")


def _table(areas: Sequence[Area], are_named: bool, converged: bool) -> wording.Table:
    rows: wording.Table = [["Area", "Measure", "Year", "This fit", "The file's", "By", "Outside our interval in"]]
    for area in areas:
        first = min(math.floor(row.stratum.date) for part in area.parts for row in part.study.observations)
        for source, measure in compared(area):
            years = [year for year in years_outside(area, source, measure) if first <= year <= area.year]
            outside = Flag(spans(years)) if area.year in years else spans(years) or f"none of {first}-{area.year}"
            figures = our_interval(area, measure), _with_bounds(area.theirs[source, measure], area.year)
            rows.append([area.name, measure.capitalize(), str(area.year), *figures, source, outside])
    return [row[0 if are_named else 1 : None if converged else -1] for row in rows]


def _with_bounds(curve: Curve, year: int) -> str:
    at = curve.years.index(year)
    if curve.lower and math.isfinite(curve.lower[at]):
        return f"{curve.values[at]:.2%} ({100 * curve.lower[at]:.2f} to {100 * curve.upper[at]:.2f})"
    return f"{curve.values[at]:.2%}"


def _how_made(parts: Sequence[Part], year: int) -> list[str]:
    """Clauses on EPP's settings and on Spectrum's use of its fit. One that holds in only some regions names them."""
    regions: dict[str, list[str]] = {}
    for part in parts:
        for clause in dict.fromkeys(_of_part(part, year)):
            regions.setdefault(clause, []).append(part.name)
    return [x if len(names) == len(parts) else f"in {listed(names)}, {x}" for x, names in regions.items()]


def _of_part(part: Part, year: int) -> list[str]:
    if (fit := part.beside.fit) is None:
        return ["this result holds nothing of EPP's own fit, which is read when the PJNZ itself is fitted"]
    found = [_of_method(method, len(fit.methods) > 1) for method in fit.methods]
    found = found or ["the file does not say which curve EPP used, whether with ages, or whether it was calibrated"]
    if not fit.own:
        found.append("the file has none of EPP's own curves for this area")
    elif not any(curve.lower for curve in fit.whole.values()):
        found.append("the file has no bounds from EPP, which would be in a .SPU member")
    elif not part.beside.is_whole_area:
        found.append("EPP's bounds are for the whole country only")
    found.append(
        f"Spectrum takes its incidence from {fit.incidence_source}"
        if fit.incidence_source
        else "the file does not say where Spectrum takes its incidence from"
    )
    if fit.incidence_source == EPP:
        found += ["Spectrum holds another fit than the one that EPP last saved"] if fit.spectrum_has_another_fit else []
        whose = "" if part.beside.is_whole_area else "for the whole country, "
        found.append(whose + causes.adjustment(fit, year))
    return found


def _of_method(method: Method, is_named: bool) -> str:
    ages = {True: ", with ages", False: ", without ages", None: " (the file does not say whether with ages)"}
    after = (
        f"calibrated it afterwards ({method.calibration})" if method.calibration else "did not calibrate it afterwards"
    )
    where = f" to {method.region}" if is_named else ""
    return f"EPP fitted its {method.curve} curve{where}{ages[method.with_ages]}, and {after}"


def _has_bounds(curve: Curve) -> bool:
    return any(map(math.isfinite, curve.lower))


def _caption(areas: Sequence[Area]) -> str:
    curves = [(area, source, curve) for area in areas for (source, _), curve in area.theirs.items()]
    sentences = ["EPP's curves are its medians."] if any(source == EPP for _, source, _ in curves) else []
    if any(_has_bounds(curve) for *_, curve in curves):
        sentences.append("Dots are the file's own 95% bounds, in each curve's colour.")
    bounded = (area for area, source, curve in curves if source == SPECTRUM and _has_bounds(curve))
    return " ".join([*sentences, *dict.fromkeys(x.parts[0].beside.bounds_note for x in bounded)])


def _figure(areas: Sequence[Area], are_named: bool) -> Figure:
    figure, all_axes = panels(3 * len(areas), 3, _PANEL)
    for row, area in enumerate(areas):
        recent = area.year - _RECENT_YEARS
        shown = (
            ("prevalence", 0, "Prevalence"),
            ("incidence", 0, "Incidence"),
            ("incidence", recent, "Recent incidence"),
        )
        for axes, (measure, since, title) in zip(all_axes[3 * row : 3 * row + 3], shown, strict=True):
            if measure in area.ours:
                _draw(axes, area, measure, since)
                over_time(axes, f"{area.name}: {title.lower()}" if are_named else f"{title}, ages 15-49")
    labelled = {label: line for axes in all_axes for line, label in zip(*axes.get_legend_handles_labels(), strict=True)}
    figure.legend(labelled.values(), labelled, loc="outside upper right", ncols=3)
    return figure


def _draw(axes: Axes, area: Area, measure: str, since: int) -> None:
    ours = area.ours[measure].loc[since : area.year]
    axes.fill_between(ours.index, ours["lower"], ours["upper"], color=BLUE, alpha=0.22, linewidth=0)
    axes.plot(ours.index, ours["median"], color=BLUE, label="This fit")
    for source, (colour, line) in _STYLES.items():
        if curve := area.theirs.get((source, measure)):
            chosen = [at for at, year in enumerate(curve.years) if year in ours.index]
            years, values, *bounds = ([series[at] for at in chosen] for series in curve if series)
            axes.plot(years, values, line, color=colour, linewidth=1.1, label=source)
            for bound in bounds:
                axes.plot(years, bound, ":", color=colour, linewidth=1)
