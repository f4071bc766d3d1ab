"""Spectrum's direct input of incidence: writing it into a copy of a PJNZ, and reading it back."""

from collections.abc import Sequence
from typing import NamedTuple

from hivjax.errors import InputError
from hivjax.inputs.formats import pjnz
from hivjax.inputs.formats.archive import Archive
from hivjax.inputs.formats.tagged import Projection, rewritten

DECIMALS = 5  # of a percentage, as Spectrum stores it

_SOURCE, _BY_SOURCE = "IncidenceOptions MV", "IncidenceByFit MV[34]"
_ADJUSTS, _FACTOR = "EPPPrevAdj MV", "IncidenceAdjustmentFactor MV"
_DIRECT = 0
_ROW = 2  # of each section's figures. In that of incidence by source, it is the direct input


class Incidence(NamedTuple):
    """What a file tells Spectrum of adults' incidence."""

    is_direct: bool  # whether the direct input is the source in use
    percent: list[float]  # that input, for each year
    is_adjusted: bool


def with_direct_incidence(archive: Archive, percent: Sequence[float]) -> bytes:
    """A copy of a PJNZ that takes this incidence, at ages 15-49 in each of its years, as it stands.

    With EPP as its source, Spectrum multiplies incidence by a factor, to come nearer to EPP's prevalence. It may well
    not do so to a direct input, but that is not known. So the switch is turned off, and the stored factor is set to 1.
    """
    projection = pjnz.projection(archive)
    _require_sections(projection)
    figures = [f"{x:.{DECIMALS}f}".rstrip("0").rstrip(".") for x in percent]
    rows = {
        _SOURCE: [str(_DIRECT)],
        _BY_SOURCE: figures,
        "IncidenceInput MV": figures,  # the copy of the source in use that older versions keep
        "EPPPopulationAges MV": ["0"],  # 15-49
        _ADJUSTS: ["0"],
        _FACTOR: ["1"] * len(figures),
        "ProjectionValid MV2": ["0"],  # the stored results are of the earlier incidence
    }
    present = {tag: cells for tag, cells in rows.items() if projection.find(tag)}
    members = {
        name: rewritten(projection.place, archive.read(name), _ROW, present)
        for name in pjnz.projection_members(archive)
    }
    return archive.with_members(members)


def read_incidence(projection: Projection) -> Incidence:
    return Incidence(
        is_direct=projection.section(_SOURCE).number(_ROW) == _DIRECT,
        percent=list(projection.section(_BY_SOURCE).by_year(_ROW, projection.years()).values()),
        is_adjusted=is_adjusted(projection),
    )


def is_adjusted(projection: Projection) -> bool:
    """Whether incidence is set to follow EPP's prevalence, or the file holds a factor from having done so."""
    adjusts, factor = projection.find(_ADJUSTS), projection.find(_FACTOR)
    return bool(adjusts and any(adjusts.numbers())) or bool(factor and set(factor.numbers()) - {1})


def _require_sections(projection: Projection) -> None:
    for tag in (_SOURCE, _BY_SOURCE):
        if projection.find(tag) is None:
            name = tag.partition(" ")[0]
            why = "is in a layout that is not known" if projection.find(rf"{name}[^>\n]*") else "is absent"
            raise InputError(
                f"{projection.place}: its section <{name}> {why}, so incidence cannot be written into it. In Spectrum, "
                "choose direct incidence input, and enter the medians for both sexes aged 15-49 from estimates.csv."
            )
