"""Settings of Spectrum that change what a file's figures mean, and that hivjax does not follow. Each is refused."""

from hivjax.errors import InputError
from hivjax.inputs.formats.tagged import Projection

_ART_TABLES = {
    1: "as a percentage by CD4 count",
    2: "as a number by CD4 count",
    3: "as a number of new patients",
    4: "as a percentage by risk group",
    5: "as a rate of initiation",
}
# By tag: the value that leaves Spectrum's equations as EPP-ASM has them, and what any other value means.
_NOT_MODELLED = {
    "EnterCOVID19Deaths": (0, "adds deaths from COVID-19"),
    "HIVMigrantsByAgeSex": (0, "has its own numbers of migrants with HIV"),
    "RegionalAdjustPopCBState": (0, "rescales its population to a custom table"),
    "OffARTMortRateMultiplier": (1, "multiplies the mortality of adults who are not on ART"),
}
_ANY_LAYOUT = r"(?:[ _]MV\d*)?"


def require_art_by_sex(projection: Projection) -> None:
    """Refuses a file that does not give adults' ART by sex.

    Spectrum has several tables of adults' ART, and those that it is not using keep their old figures.
    """
    section = projection.find("ARTCoverageSelection" + _ANY_LAYOUT)
    if section and (chosen := section.number(2)):
        how = _ART_TABLES.get(round(chosen), "in a table that hivjax does not know")
        raise InputError(
            f"{section.place}: the selection is {chosen:g}, so the file gives adults' ART {how}. hivjax reads only the "
            "number or percentage on ART by sex, which Spectrum is not using here, and which may be out of date. In "
            "Spectrum, enter ART as a number or percentage, run the projection and save the file."
        )


def require_ages_15_to_49(projection: Projection) -> None:
    section = projection.find("EPPPopulationAges" + _ANY_LAYOUT)
    if section and section.number(2):
        raise InputError(
            f"{section.place}: EPP's adults in this file are those aged 15+, and hivjax reads EPP's surveys and "
            "populations as those of ages 15-49. Set EPP to ages 15-49 with surveys of those ages, and save the file."
        )


def require_modelled(projection: Projection) -> None:
    """Refuses a file with a setting that EPP-ASM would pass over."""
    require_art_by_sex(projection)
    require_ages_15_to_49(projection)
    for tag, (usual, meaning) in _NOT_MODELLED.items():
        section = projection.find(tag + _ANY_LAYOUT)
        if section and any(value != usual for value in section.numbers()):
            raise InputError(
                f"{section.place}: the file {meaning}, which EPP-ASM here does not model, so a fit would not be of the "
                "same epidemic. Switch that off in a copy of the file, run the projection in Spectrum and save it; or "
                "fit the file in EPP."
            )
