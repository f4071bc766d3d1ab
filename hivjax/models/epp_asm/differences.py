"""What differs between the inputs of two fits, such as those of one country's files in two rounds."""

import numpy as np

from hivjax.inputs.reading.notes import spans
from hivjax.inputs.reading.text import Source
from hivjax.models.epp_asm import table

_ROUNDING = 1e-6  # of the larger figure
_NEGLIGIBLE = 1e-3  # of an input's largest figure. A smaller one's relative change says nothing
_MOST_YEARS = 4  # of ART, whose figures are given
_IN_WORDS = {
    "spectrum_version": "Spectrum's version",
    "art_averts_untreated_deaths": "whether those at most risk are treated first",
    "seed_year": "the year of the seed",
    "regions": "the number of regions",
    "population_share": "the region's share of the population",
    "population_share_by_age": "the region's share of the population by age",
    "art_share": "the region's share of ART",
    "survival": "survival without AIDS",
    "infectiousness_on_art": "infectiousness on ART",
    "incidence_sex_ratio": "the sex ratio of incidence",
    "relative_incidence": "the pattern of incidence by age",
    "stage_at_infection": "CD4 counts at infection",
    "progression": "CD4 progression",
    "mortality": "HIV mortality without ART",
    "mortality_on_art": "HIV mortality on ART",
    "mortality_on_art_trend": "the trend in mortality on ART",
    "excess_mortality": "excess other mortality without ART",
    "excess_mortality_on_art": "excess other mortality on ART",
    "cd4_threshold": "the CD4 threshold for ART",
    "pregnant_eligible": "the eligibility of pregnant women for ART",
    "others_eligible": "the eligibility of other groups for ART",
    "leaving_art": "dropout from ART",
    "median_cd4_at_start": "the median CD4 count at the start of ART",
    "allocation_method": "the method of allocating ART",
    "allocation_by_mortality": "the weight of mortality in allocating ART",
    "fertility_with_hiv": "fertility with HIV",
    "fertility_by_stage": "fertility by CD4 count",
    "fertility_on_art": "fertility on ART",
    "children_turning_15": "children with HIV who turn 15",
    "child_survival_with_hiv": "the survival of children with HIV",
}
_FOLLOWED = [  # by the model, unlike the file's own results, which are only shown
    name
    for name in table.INPUTS
    if name in _IN_WORDS or name in ("population", "fertility", "boys_per_100_girls", "net_migrants")
]


def differences(earlier: Source, later: Source) -> list[str]:
    """A clause for each input that differs between two tables, in the years that both have."""
    (old_years, old), (new_years, new) = table.from_text(earlier), table.from_text(later)
    years = np.intersect1d(old_years, new_years)
    old, new = (
        {name: x[years - own[0]] if table.INPUTS[name].yearly else x for name, x in figures.items()}
        for own, figures in ((old_years, old), (new_years, new))
    )
    found = [f"the file's years: {spans(old_years)}, and now {spans(new_years)}"] if old_years != new_years else []
    found += _of_art(years, old, new)
    for name in _FOLLOWED:
        a, b, words = old[name], new[name], _IN_WORDS.get(name, name.replace("_", " "))
        if not (differs := _differs(a, b)).any():
            continue
        if a.ndim == 0:
            found.append(f"{words}: {a:.6g}, and now {b:.6g}")
            continue
        when = f" in {spans(years[differs.reshape(len(years), -1).any(axis=1)])}" if table.INPUTS[name].yearly else ""
        matters = differs & (np.abs(a) > _NEGLIGIBLE * np.abs(a).max())
        largest = max(b[matters] / a[matters] - 1, key=abs, default=None)
        found.append(f"{words}: changed{when}" + ("" if largest is None else f", by up to {100 * largest:+.3g}%"))
    return found


def _differs(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.abs(a - b) > _ROUNDING * np.maximum(np.abs(a), np.abs(b))


def _of_art(years: np.ndarray, old: table.Figures, new: table.Figures) -> list[str]:
    """The nation's ART is told apart, since a year's figure may be a number in one file and a percentage in another."""

    def figure(x: table.Figures, at: np.intp) -> str:
        each = zip(x["on_art"][at], x["on_art_is_percent"][at], ("men", "women"), strict=True)
        return " and ".join(
            f"{n:.3g}% of eligible {who}" if is_percent else f"{n:,.0f} {who}" for n, is_percent, who in each
        )

    kind_differs = (old["on_art_is_percent"] != new["on_art_is_percent"]) & (new["on_art"] > 0)
    if not len(places := np.flatnonzero((_differs(old["on_art"], new["on_art"]) | kind_differs).any(axis=1))):
        return []
    counted = [at for at in places if not new["on_art_is_percent"][at].any()] or places
    shown = (f"In {years[at]}, {figure(old, at)} became {figure(new, at)}" for at in counted[-_MOST_YEARS:])
    return [f"the nation's adults on ART: changed in {spans(years[places])}. {'. '.join(shown)}"]
