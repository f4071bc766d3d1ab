"""A study's own numbers on ART, put in place of a PJNZ's as if they had been typed into Spectrum."""

from collections.abc import Sequence

import numpy as np

from hivjax.errors import InputError
from hivjax.inputs.formats.spectrum import EnteredArt, OnArt
from hivjax.models.epp_asm.table import Figures

_SEXES = ("men", "women")
# A figure of 100 or less that is below this part of the file's own is taken for a percentage without its sign, or
# for a proportion with one.
_LEAST_OF_THE_FILES = 0.05
_MOST_OF_THOSE_WITH_HIV = 2.0  # as Spectrum counts them. No revision of an estimate would make room for more on ART


def with_art(
    years: range, figures: Figures, own: EnteredArt, edits: Sequence[OnArt], place: str
) -> tuple[Figures, list[str], list[str]]:
    """The figures with these edits, a clause for each edit, and warnings. The file's own ART is kept too."""
    new, clauses = own._replace(figures=own.figures.copy(), is_percent=own.is_percent.copy()), []
    with_hiv, is_edited = figures["spectrum_with_hiv"].sum(axis=1), np.zeros(own.figures.shape, bool)
    for edit in edits:
        if edit.year not in years[1:]:
            raise InputError(
                f"{place}: the year is {edit.year}, but the file's ART runs from {years[1]} to {years[-1]}. Correct "
                "the year, or extend the projection in Spectrum."
            )
        at, sexes = years.index(edit.year), [0, 1] if edit.who == "both" else [_SEXES.index(edit.who)]
        shares, how = _split(edit, own, years, place)
        new.figures[at, sexes], new.is_percent[at, sexes], is_edited[at, sexes] = (
            edit.figure * shares,
            edit.is_percent,
            True,
        )
        ours, theirs = (_people(x, with_hiv)[at, sexes] for x in (new, own))
        _require_plausible(edit, ours, theirs, with_hiv[at, sexes], place)
        now, before = (" and ".join(_worded(x.figures, x, at, sex) for sex in sexes) for x in (new, own))
        clause = f"Replaced: ART at the end of {edit.year} is {now}{how}, where the file has {before}"
        if (new.adjusted[at, sexes] != new.figures[at, sexes]).any():
            used = " and ".join(_worded(new.adjusted, new, at, sex) for sex in sexes)
            clause += f". The file's own adjustments of reported numbers make that {used}"
        clauses.append(clause)

    after, before = _people(new, with_hiv), _people(own, with_hiv)
    warnings = [
        f"with the study's edits, ART falls from {_worded(new.figures, new, at, sex)} in {years[at]} to "
        f"{_worded(new.figures, new, at + 1, sex)} in {years[at + 1]}. The years that are not edited stay the file's, "
        "so replace those too if they are out of date"
        for at, sex in np.argwhere((after[1:] < after[:-1]) & (before[1:] >= before[:-1]))
    ]
    changed = {
        "on_art": new.adjusted,
        "on_art_is_percent": new.is_percent.astype(float),
        "on_art_is_edited": is_edited.astype(float),
        "unedited_on_art": figures["on_art"],
        "unedited_on_art_is_percent": figures["on_art_is_percent"],
    }
    return {**figures, **changed}, clauses, warnings


def unedited(figures: Figures) -> Figures:
    """The figures with the file's own ART, which is what Spectrum's stored results follow from."""
    if not np.any(figures.get("on_art_is_edited", 0)):
        return figures
    own = {name: figures[f"unedited_{name}"] for name in ("on_art", "on_art_is_percent")}
    marks = ("on_art_is_edited", "unedited_on_art", "unedited_on_art_is_percent")
    return {**figures, **own, **{name: np.zeros_like(figures[name]) for name in marks}}


def _split(edit: OnArt, own: EnteredArt, years: range, place: str) -> tuple[np.ndarray | float, str]:
    """What part of the figure each of its sexes gets, and words for that. A percentage holds for each."""
    if edit.who != "both" or edit.is_percent:
        return 1.0, ""
    counted = [year for year, x, unit in zip(years, own.figures, own.is_percent, strict=True) if x.any() > unit.any()]
    if not counted:
        raise InputError(
            f"{place}: the file has no numbers on ART by which to split {edit.year}'s. Give men and women."
        )
    nearest = min(counted, key=lambda year: abs(year - edit.year))
    by_sex = own.figures[years.index(nearest)]
    return by_sex / by_sex.sum(), f" ({edit.figure:,.0f}, split as the file's are in {nearest})"


def _people(art: EnteredArt, with_hiv: np.ndarray) -> np.ndarray:
    """The numbers on ART by year and sex, roughly: a percentage is taken to be of all whom Spectrum has with HIV."""
    return np.where(art.is_percent, art.figures / 100 * with_hiv, art.adjusted)


def _require_plausible(edit: OnArt, new: np.ndarray, own: np.ndarray, with_hiv: np.ndarray, place: str) -> None:
    what = f"{place}: {edit.who} in {edit.year} is {edit.figure:,.10g}{'%' if edit.is_percent else ' people'}"
    if edit.figure > 0 and not edit.is_percent and new.min() <= 0:
        raise InputError(f"{what}, but the file's adjustments for that year leave nobody. Correct those in Spectrum.")
    if 0 < edit.figure <= (1 if edit.is_percent else 100) and new.sum() < _LEAST_OF_THE_FILES * own.sum():
        percent = edit.figure * (100 if edit.figure <= 1 else 1)
        raise InputError(f'{what}, where the file has about {own.sum():,.0f}. For a percentage, write "{percent:g}%".')
    if not edit.is_percent and 0 < new.sum() < _LEAST_OF_THE_FILES * own.sum():
        raise InputError(f"{what}, where the file has about {own.sum():,.0f}. Give people, not thousands, with no dot.")
    if new.sum() > _MOST_OF_THOSE_WITH_HIV * with_hiv.sum() > 0:
        raise InputError(f"{what}, but Spectrum has only {with_hiv.sum():,.0f} such adults with HIV. Correct it.")


def _worded(figures: np.ndarray, art: EnteredArt, at: int, sex: int) -> str:
    if art.is_percent[at, sex]:
        return f"{figures[at, sex]:.4g}% of eligible {_SEXES[sex]}"
    return f"{figures[at, sex]:,.0f} {_SEXES[sex]}"
