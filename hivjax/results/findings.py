"""Checks of the model against its data and its solver. The sampler's own checks are imisjax's."""

import itertools
from collections import Counter
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy import stats

from hivjax import measures, wording
from hivjax.results.layout import PER_DRAW, Groups, main_sex
from hivjax.surveillance import LARGEST_ART_MISS, ArtHistory

_LARGEST_SOLVER_ERROR = 0.1  # in the log-likelihood, as a root mean square over the posterior
_CHANCE = 0.01  # a departure from the model is a misfit if it is less likely than this
_DEGREE, _FEWEST_YEARS = 3, 4  # of the polynomial that a trend is looked for in; and the years that takes
_MOST_NAMED = 3  # departures from one source's trend
_WHO = ("sex", "age_min", "age_max", "population")  # the columns that tell a source's series apart
_SEXES = {"female": "women", "male": "men", "both": "people"}
_SOURCES = {
    "anc": "antenatal observations",
    "anc_routine": "figures from routine antenatal testing",
    "survey": "survey estimates",
    "incidence": "estimates of incidence",
}


def solver_error(errors: np.ndarray) -> tuple[float, list[str]]:
    """The solver's error, and the problem if it is too large.

    The error is the root mean square of `errors`: each draw's change in the log-likelihood with shorter steps.
    """
    error = float(np.sqrt(np.mean(errors**2)))
    problem = (
        f"the solver's steps are too long for these parameters: shorter steps change the log-likelihood by {error:.2g}"
    )
    return error, [problem] if is_too_large(error) else []


def is_too_large(solver_error: float | None) -> bool:
    """Whether the solver's error fails a fit. A summary holds None for one that is not finite."""
    return solver_error is None or not solver_error <= _LARGEST_SOLVER_ERROR


def missed_art_target(art: ArtHistory | None, trends: xr.Dataset) -> list[str]:
    if art is None or "fraction_on_art" not in trends or (sex := main_sex(trends)) is None:
        return []
    reached = trends["fraction_on_art"].sel(sex=sex).mean(PER_DRAW).to_numpy()
    return art_shortfall(art, trends["date"].to_numpy(), reached)


def art_shortfall(art: ArtHistory, dates: np.ndarray, reached: np.ndarray) -> list[str]:
    """A warning if the model misses the ART target. `reached` is the mean fraction of adults on ART at each date."""
    target = np.interp(dates, art.dates, art.fractions)
    worst = np.abs(reached - target).argmax()
    if abs(reached[worst] - target[worst]) <= LARGEST_ART_MISS * target.max():
        return []
    cure = "Too few are eligible or stay on ART: widen `eligibility` under [programme], or lower --dropout"
    if reached[worst] > target[worst]:
        cure = "The numbers fall faster than people leave ART: check them, or raise --dropout"
    if not art.eligibility:  # the model is the user's own
        cure = "Check who can start ART in the model and how many leave it, and how it follows art_target"
    return [
        f"the model misses the ART target: at {dates[worst]:g} it treats {reached[worst]:.2%} of adults, "
        f"against {target[worst]:.2%} in the data. {cure}"
    ]


def predictive_checks(groups: Groups) -> tuple[dict[str, Any], list[str]]:
    """How many observations of each source lie outside their 95% posterior predictive interval; and any misfit."""
    observed, sources = groups["observed_data"]["value"].to_numpy(), groups["constant_data"]["source"].to_numpy()
    lower, upper = np.quantile(groups["posterior_predictive"]["value"].to_numpy()[0], [0.025, 0.975], axis=0)
    outside = (observed < lower) | (observed > upper)
    counts = {
        str(source): {"outside": int(outside[sources == source].sum()), "of": int((sources == source).sum())}
        for source in dict.fromkeys(sources)
    }
    misfits = [
        f"the model does not describe the data within their errors: {count['outside']} of {count['of']} "
        f"{_in_words(source)} lie outside their 95% predictive interval, so its intervals are too narrow"
        for source, count in counts.items()
        if stats.binom.sf(count["outside"] - 1, count["of"], 0.05) < _CHANCE
    ]
    return counts, misfits


def share_below(groups: Groups) -> np.ndarray:
    """The share of each observation's replicates that lie below it.

    Those that tie with it, as counts can, go half each way.
    """
    observed = groups["observed_data"]["value"].to_numpy()
    replicates = groups["posterior_predictive"]["value"].to_numpy()[0]
    return ((replicates < observed).sum(axis=0) + (replicates <= observed).sum(axis=0) + 1) / (2 * len(replicates) + 2)


def trend_checks(groups: Groups, dispersed: Collection[str] = ()) -> tuple[dict[str, float], list[str]]:
    """The chance of residuals that follow the date as closely as these do; and any misfit.

    Each source is tested as a whole. Opposite trends cancel there, so one that has several series is also tested
    series by series, and for a difference between their slopes. The tests of curves share `_CHANCE` among them, and
    so do those of slopes. The estimated dispersion of the `dispersed` sources soaks up misfit.
    """
    about, scores = groups["constant_data"], stats.norm.ppf(share_below(groups))
    sources, dates, names = about["source"].to_numpy(), about["date"].to_numpy(), _series_names(about)

    def spans_enough(rows: np.ndarray) -> bool:
        return len(set(np.floor(dates[rows]))) >= _FEWEST_YEARS

    tested = [str(source) for source in dict.fromkeys(sources) if spans_enough(sources == source)]
    series = {}
    for source in tested:
        each = {str(name): (sources == source) & (names == name) for name in dict.fromkeys(names[sources == source])}
        series[source] = {name: rows for name, rows in each.items() if len(each) > 1 and spans_enough(rows)}
    compared = [source for source in tested if len(series[source]) > 1]

    chances, misfits = {}, []
    for source in tested:
        mine, own, is_dispersed = sources == source, series[source], source in dispersed
        level, found = _CHANCE / len(tested) / (2 if own else 1), []
        chances[source] = _chance_of_curve(dates[mine], scores[mine], is_dispersed)
        if chances[source] < level:
            found.append(f"they lie {_worst_stretch(dates[mine], scores[mine])}")
        for name, rows in own.items():
            chances[f"{source}: {name}"] = chance = _chance_of_curve(dates[rows], scores[rows], is_dispersed)
            if chance < level / len(own):
                found.append(f"those for {name} lie {_worst_stretch(dates[rows], scores[rows])}")
        if source in compared:
            chance, drifts = _chance_of_slopes([(dates[rows], scores[rows]) for rows in own.values()], is_dispersed)
            chances[f"{source}: between series"] = chance
            if chance < _CHANCE / len(compared):
                falling, rising = (list(own)[index] for index in (drifts.argmin(), drifts.argmax()))
                found.append(f"relative to them, it rises faster over time for {falling} than for {rising}")
        if found:
            misfits.append(
                f"the model's trend is not that of the {_in_words(source)}: {'; '.join(found[:_MOST_NAMED])}. Their "
                "intervals may still cover the model, but its timing, and what it projects, are in doubt"
            )
    return chances, misfits


def _series_names(about: xr.Dataset) -> np.ndarray:
    """Whom each row is of, in words. Sites are samples of one curve, so they are not told apart."""
    people = []
    for sex, youngest, oldest, population in zip(*(about[key].to_numpy() for key in _WHO), strict=True):
        ages = f"{youngest:g}+" if np.isnan(oldest) else f"{youngest:g}-{oldest:g}"
        people.append((population, sex, ages))
    series = Counter(population for population, *_ in set(people))
    names = []
    for population, sex, ages in people:
        in_full = wording.subpopulation(population, sex, ages) if population else f"{_SEXES[sex]} aged {ages}"
        names.append(population if population and series[population] == 1 else in_full)
    return np.array(names)


def _chance_of_curve(dates: np.ndarray, scores: np.ndarray, is_dispersed: bool) -> float:
    """The chance of Normal scores that follow a cubic in the date as closely as these do.

    This smooth test is conservative, as the data were fitted.
    """
    smooth = np.polynomial.Polynomial.fit(dates, scores, _DEGREE)(dates)
    terms = _DEGREE + 1
    return _chance((smooth**2).sum(), terms, ((scores - smooth) ** 2).sum(), len(scores) - terms, is_dispersed)


def _chance_of_slopes(series: Sequence[tuple[np.ndarray, np.ndarray]], is_dispersed: bool) -> tuple[float, np.ndarray]:
    """The chance of slopes that differ as much as those of these (dates, scores) do.

    Each slope's drift from their mean, in standard errors, is returned too.
    """
    centred = [(dates - dates.mean(), scores - scores.mean()) for dates, scores in series]
    precisions = np.array([dates @ dates for dates, _ in centred])
    slopes = np.array([dates @ scores for dates, scores in centred]) / precisions
    drifts = (slopes - np.average(slopes, weights=precisions)) * np.sqrt(precisions)
    left = sum(scores @ scores for _, scores in centred) - slopes**2 @ precisions
    spare = sum(len(scores) - 2 for _, scores in centred)
    return _chance(float(drifts @ drifts), len(series) - 1, float(left), spare, is_dispersed), drifts


def _chance(followed: float, terms: int, left: float, spare: int, is_dispersed: bool) -> float:
    """The chance of a sum of squares as large as `followed`.

    It is χ² if the scores are independent, allowing for any wide scatter in the sum of squares that is `left`. Where
    the dispersion was estimated, it is an F test against that scatter.
    """
    scatter = left / max(spare, 1)
    if is_dispersed and spare >= terms and scatter > 0:
        return float(stats.f.sf(followed / terms / scatter, terms, spare))
    return float(stats.chi2.sf(followed / max(scatter, 1.0), terms))


def _worst_stretch(dates: np.ndarray, scores: np.ndarray) -> str:
    """The run of years whose scores are furthest from zero together."""
    years = np.floor(dates)

    def together(span: tuple[float, float]) -> float:
        inside = (span[0] <= years) & (years <= span[1])
        return scores[inside].sum() / np.sqrt(inside.sum())

    span = max(itertools.combinations(np.unique(years), 2), key=lambda span: abs(together(span)))
    return f"{'above' if together(span) > 0 else 'below'} it from {span[0]:.0f} to {span[1]:.0f}"


def _in_words(source: str) -> str:
    return _SOURCES.get(source) or f"figures for {measures.formula(source).meaning}"
