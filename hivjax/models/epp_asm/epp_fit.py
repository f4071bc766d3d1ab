"""From a PJNZ to what a result keeps of EPP's own fit. Damage to any of it gives a note, and stops nothing."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypeVar

import numpy as np

from hivjax.errors import InputError
from hivjax.inputs.formats import epp, epp_results, opened, pjnz
from hivjax.inputs.formats.archive import Archive
from hivjax.inputs.formats.epp_results import Curves, Draws
from hivjax.inputs.names import named
from hivjax.inputs.reading.text import Source, plain
from hivjax.models.epp_asm.bounds import date_note
from hivjax.models.epp_asm.setting import Setting
from hivjax.models.epp_asm.spectrum import numbers_on_art, version_of
from hivjax.models.published import Beside, Curve, Datum, Method, PublishedFit, datum

Read = TypeVar("Read")

_FIRST_VERSION_WITH_AGES = (
    5.7  # of Spectrum. EPP gained its ages for the round of 2019, and says nothing of them before
)
_DECIMALS = 8  # of a proportion, which is more than any member has


def read_epp_fit(path: Path, region: str | None) -> tuple[Source | None, list[str]]:
    """EPP's fit of that region, or of the file's whole area, as text; and notes. A table of inputs holds none."""
    if not isinstance(file := opened(path), Archive):
        return None, []
    projection, workset, notes = pjnz.projection(file), pjnz.workset(file), []

    def tried(what: str, read: Callable[[], Read | None]) -> Read | None:
        try:
            return read()
        except InputError as error:
            notes.append(f"{what}, for a fault in {str(error).removeprefix(f'{path}, ').removesuffix('.')}")
            return None

    def member(ending: str, read: Callable[[str, str], Read], what: str) -> Read | None:
        def found() -> Read | None:
            text = pjnz.member_text(file, ending.lower())
            return None if text is None else read(text, f"the {ending} member")

        return tried(what, found)

    saved = member(".SPT", epp_results.read_medians, "EPP's own curves are shown only if Spectrum has a copy")
    draws = member(".SPU", epp_results.read_draws, "EPP's own bounds are not shown")
    settings = member("_meta.csv", epp_results.read_settings, "EPP's own settings are not shown") or []
    copy = tried("Spectrum's copy of EPP's curves is not used", lambda: epp_results.spectrums_copy(projection))
    use = tried("Spectrum's source of incidence is not shown", lambda: epp_results.spectrums_use(projection))
    medians = saved or copy
    if draws and medians and not draws.median.agree_with(medians.nation):
        notes.append("EPP's own bounds are not shown, because the .SPU member is of another fit than its curves")
        draws = None

    regions = workset.regions if workset else []
    own = whole = _by_measure(medians.nation if medians else draws and draws.median, draws)
    if len(regions) > 1:
        name = named(region or "", [each.name for each in regions], path, "region")
        regions = [each for each in regions if each.name == name]
        settings = [each for each in settings if plain(each.region) == plain(name)]
        matches = [curves for each, curves in (medians.regions if medians else ()) if plain(each) == plain(name)]
        own = _by_measure(matches[0] if len(matches) == 1 else None, None)
        if medians and not own:
            notes.append(f"EPP's own curves for {name} are not shown, because no single one of them has that name")
    if version_of(projection)["spectrum_version"] < _FIRST_VERSION_WITH_AGES:
        settings = [each._replace(with_ages=bool(each.with_ages)) for each in settings]
    fit = PublishedFit(
        own=own,
        whole=whole,
        methods=[Method(*each) for each in settings],
        data=_in_use(regions) if regions else None,
        incidence_source=use.source if use else "",
        adjustment=Curve(list(use.factors), list(use.factors.values())) if use and use.factors else None,
        adjustment_cap=use.cap if use else None,
        spectrum_has_another_fit=bool(saved and copy and not saved.nation.agree_with(copy.nation)),
        on_art=numbers_on_art(projection).tolist(),
    )
    return Source(path, fit.as_text()), notes


def _by_measure(curves: Curves | None, draws: Draws | None) -> dict[str, Curve]:
    if curves is None:
        return {}
    series = [curves, draws.lower, draws.upper] if draws and draws.median.years == curves.years else [curves]
    return {
        measure: Curve(list(curves.years), *(each.values[:, column].round(_DECIMALS).tolist() for each in series))
        for column, measure in enumerate(("prevalence", "incidence"))
    }


def _in_use(regions: Sequence[epp.Region]) -> list[Datum]:
    return [
        datum(str(row["source"]), float(row["year"] or 0), float(row["prevalence"] or 0))
        for region in regions
        for rows in (region.entries, *region.on_request.values())
        for row in rows
    ]


def beside(stored: Source | None, setting: Setting) -> Beside:
    fit, figures = PublishedFit.from_text(stored) if stored else None, setting.figures
    is_other = ~np.isclose(figures["on_art"], fit.on_art if fit else figures["on_art"], rtol=1e-9).all(axis=1)
    return Beside(
        fit=fit,
        is_whole_area=not setting.has_targets,
        has_regional_ages=bool(figures["population_share_by_age"].any()),
        other_art_years=np.array(setting.years)[is_other].tolist(),
        bounds_note=date_note(setting),
    )
