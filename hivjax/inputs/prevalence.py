"""Survey and antenatal prevalence, with each estimate's standard error on the logit scale."""

from collections.abc import Callable
from typing import NamedTuple

from scipy.special import logit, ndtri

from hivjax.errors import InputError
from hivjax.inputs.table import Row, rows
from hivjax.inputs.text import Source
from hivjax.models.protocol import Stratum

_SOURCES = {"survey": "survey", "anc": "anc", "antenatal": "anc"}
_SEXES = {
    **dict.fromkeys(("male", "males", "men", "man", "m"), "male"),
    **dict.fromkeys(("female", "females", "women", "woman", "f"), "female"),
    **dict.fromkeys(("both", "all", "both sexes", "total"), "both"),
}
_INTERVAL_WIDTH = 2 * ndtri(0.975)  # of a 95% interval, in standard errors


class Observation(NamedTuple):
    source: str  # "survey" or "anc"
    stratum: Stratum
    prevalence: float
    logit_se: float


def read_prevalence(source: Source, cannot_predict: Callable[[Stratum], str | None]) -> list[Observation]:
    table = rows(source, ("source", "year", "sex", "age_min", "age_max", "prevalence"))
    observations = [_observation(row) for row in table]
    for index, (row, observation) in enumerate(zip(table, observations, strict=True)):
        if reason := cannot_predict(observation.stratum):
            raise InputError(f"{row.place}: {reason}. Remove the row.")
        if row.text("site"):
            raise InputError(
                f"{row.place}: this row is for one site, and sites are not modelled. Give one pooled estimate a year."
            )
        if row.text("region").lower() != table[0].text("region").lower():
            raise InputError(f"{row.place}: the region differs from the first row's. Fit one region at a time.")
        for earlier, other in zip(table[:index], observations, strict=False):
            if _overlap(observation, other):
                raise InputError(
                    f"{row.place}: it covers the same people as {earlier.place.rpartition(', ')[2]}, "
                    "so they would count twice. Remove one of the two."
                )
    return observations


def _overlap(one: Observation, other: Observation) -> bool:
    a, b = one.stratum, other.stratum
    same_sex = a.sex == b.sex or "both" in (a.sex, b.sex)
    return (
        one.source == other.source
        and a.date == b.date
        and same_sex
        and a.age_min <= b.age_max
        and b.age_min <= a.age_max
    )


def _observation(row: Row) -> Observation:
    source, sex = row.choice("source", _SOURCES), row.choice("sex", _SEXES)
    if source == "anc" and sex != "female":
        raise InputError(
            f"{row.place}: antenatal prevalence is of women, but sex is '{row.text('sex')}'. Write female."
        )
    stratum = Stratum(sex, round(row.number("age_min")), round(row.number("age_max")), row.date(whole_year_means=0.5))
    row.number("prevalence")
    return Observation(source, stratum, *_estimate(row, source, row.proportion("prevalence") or 0.0))


def _estimate(row: Row, source: str, prevalence: float) -> tuple[float, float]:
    """Prevalence, and its standard error on the logit scale (Eaton & Hallett 2014, Eqs. S20 and S23-S24)."""
    lower, upper, se = map(row.proportion, ("lower", "upper", "se"))
    tested = row.optional("n", count=True)
    if (lower is None) != (upper is None):
        raise InputError(f"{row.place}: the interval has only one end. Give both lower and upper, or neither.")
    if se == 0 or (tested is not None and tested < 1):
        raise InputError(f"{row.place}: se and n must be above zero. Correct them, or leave them blank.")
    if lower is not None and upper is not None and not (lower <= prevalence <= upper and lower < upper):
        raise InputError(
            f"{row.place}: the interval {lower:g} to {upper:g} does not surround the prevalence, {prevalence:g}. "
            "Check the order of the columns, and that all three are in the same units."
        )

    if 0 < prevalence < 1:
        if lower is not None and upper is not None:
            if source == "survey" and lower > 0 and upper < 1:  # household surveys' intervals are built on the logit
                return prevalence, float(logit(upper) - logit(lower)) / _INTERVAL_WIDTH
            se = se or (upper - lower) / _INTERVAL_WIDTH
        if se is not None:
            return prevalence, se / (prevalence * (1 - prevalence))
    if tested is not None:
        prevalence = (prevalence * tested + 0.5) / (tested + 1)  # so that no positives at all has a logit
        return prevalence, (tested * prevalence * (1 - prevalence)) ** -0.5
    needs = (
        "lower and upper (a 95% interval), se, or n"
        if 0 < prevalence < 1
        else f"n, since a prevalence of {prevalence:g} has no logit"
    )
    raise InputError(f"{row.place}: its uncertainty is not known. Give {needs}.")
