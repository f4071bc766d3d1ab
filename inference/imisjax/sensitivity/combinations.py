"""Which combinations of parameters the data fix, and which they leave free, from prior and posterior draws alone.

The direction that the data narrow most, among some parameters, is a generalised eigenvector of their two covariances.
Those of all the parameters at once have many terms, and are arbitrary where two are narrowed alike. So a few
parameters are named together only if every one of them is needed: without it, the rest are fixed much less well.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import linalg
from scipy.sparse.csgraph import connected_components

from imisjax.sensitivity import shapes

Scale = Literal["plain", "log", "log of complement"]  # x, log(x) or log(1 - x)
Verdict = Literal["fixed", "narrowed", "on a ridge", "moved", "free", "several peaks"]
Column = tuple[int, Scale]  # a parameter's position, and a scale for it
Vector = Float[np.ndarray, " draw"]

FIXED, FREE = 0.5, 0.8  # the most of the prior's spread that is left to what is fixed, and the least to what is free
MOST_TERMS = 5
FEWEST_DRAWS = 200  # effective ones
_MOST_DRAWS = 5000  # more would only take longer
_DRAWS_A_PARAMETER = 20  # without which the directions of all the parameters together are too noisy to count
_SURELY_FIXED = 0.4  # the most that is left to such a direction: noise spreads their eigenvalues
_GAIN = 2 / 3  # each term must cut the spread that is left to this share of what it is without that term
_CANCELLING = 0.7  # a ridge's sd, over what it would be if its terms were independent, is at most this
_AS_STRAIGHT = 1.15  # two scales suit a ridge alike if that figure differs by less than this factor
_ROUNDING = 1.02  # simpler weights may change the spread that is left by this factor
_NEW = 0.3  # the sine of the least angle between a ridge and those that are named already
_MOVED = 0.125  # of the prior's 95% interval, which is half a Normal's sd
_FAR = 3.0  # interquartile ranges from the median, beyond which a draw is left out of covariances
_SURE = 4.0  # Monte Carlo errors, by which a spread or a median must change to count
_TAIL = 0.025


class Term(NamedTuple):
    name: str
    scale: Scale
    weight: float


class Combination(NamedTuple):
    """A weighted sum of parameters, each on its own scale. If all are logs, it stands for a product of powers."""

    terms: tuple[Term, ...]
    verdict: Verdict
    left: float  # the width of its 95% interval in the posterior, over that in the prior. For a product, of its log
    prior: tuple[float, ...]  # the median, and the ends of the 95% interval
    posterior: tuple[float, ...]
    is_curved: bool = False  # its ridge bends, so that the formula is only a straight line along it

    @property
    def is_product(self) -> bool:
        return all(term.scale != "plain" for term in self.terms)

    @property
    def formula(self) -> str:
        if self.is_product:
            powers = {_base(x) + ("" if abs(x.weight) == 1 else f"^{abs(x.weight):g}"): x.weight for x in self.terms}
            return " / ".join([" × ".join(x for x in powers if powers[x] > 0), *(x for x in powers if powers[x] < 0)])
        return " ".join(map(_summand, sorted(self.terms, key=lambda x: x.weight < 0))).removeprefix("+ ")


def _base(term: Term) -> str:
    return f"(1 − {term.name})" if term.scale == "log of complement" else term.name


def _summand(term: Term) -> str:
    text = {"plain": "{}", "log": "log({})", "log of complement": "log(1 − {})"}[term.scale].format(term.name)
    return ("+ " if term.weight > 0 else "− ") + ("" if abs(term.weight) == 1 else f"{abs(term.weight):g} × ") + text


class Unnamed(NamedTuple):
    """Directions that have no short formula, or none that is better than another."""

    directions: int
    names: list[str]  # the parameters that they chiefly involve


class Combinations(NamedTuple):
    singles: list[Combination]  # each parameter by itself
    ridges: list[Combination]  # of several parameters: those that are fixed, the tightest first, and then what is not
    curved: list[tuple[str, str]]  # pairs that are tied together, but not along any line that could be named
    loose: list[Unnamed]  # for each set of parameters that ridges join, if it has several directions that are not fixed
    also_fixed: Unnamed | None  # beyond those that are named. None if the draws are too few to count them


def combinations(prior: Mapping[str, Vector], posterior: Mapping[str, Vector], ess: float) -> Combinations | None:
    """What the data fix and leave free; or None, if the draws are too few to tell.

    Args:
        prior: Independent draws of each parameter from the joint prior.
        posterior: Equally weighted draws of the same parameters. Any that is constant is passed over.
        ess: What the posterior's draws are worth, at most. Copies that lie side by side are allowed for here.
    """
    names = [name for name, x in posterior.items() if _width(x) > 0 and _width(prior[name]) > 0]
    if not names:
        return None
    before, after = (np.column_stack([x[name] for name in names]) for x in (prior, posterior))
    before, after = (x[:: -(-len(x) // _MOST_DRAWS)] for x in (before, after))
    copies = np.bincount(np.cumsum((after != np.roll(after, 1, axis=0)).any(axis=1)))
    ess = min(ess, len(after) ** 2 / (copies**2).sum())
    if min(ess, len(before)) < FEWEST_DRAWS:
        return None
    with np.errstate(all="ignore"):
        return _Search(names, np.clip(before, -1e100, 1e100), np.clip(after, -1e100, 1e100), ess).run()


def _width(draws: Vector) -> float:
    return float(np.ptp(np.quantile(np.clip(draws, -1e100, 1e100), [_TAIL, 1 - _TAIL])))


class _Scaled(NamedTuple):
    """A parameter's draws on one scale."""

    values: Vector
    is_near: np.ndarray
    tamed: Vector  # standardised, with the far tails pulled in
    sd: float  # of the draws when they are so pulled in
    skew: float

    @classmethod
    def of(cls, draws: Vector, scale: Scale) -> "_Scaled":
        x = draws if scale == "plain" else np.log(np.maximum(draws if scale == "log" else 1 - draws, 1e-300))
        least, low, first, median, third, high, most = np.quantile(x, [0.005, _TAIL, 0.25, 0.5, 0.75, 1 - _TAIL, 0.995])
        tamed, reach = np.clip(x, least, most), _FAR * (third - first) or np.inf
        sd, skew = tamed.std() or 1.0, abs(high + low - 2 * median) / (high - low)
        return cls(x, np.abs(x - median) <= reach, (tamed - tamed.mean()) / sd, sd, skew)


class _Line(NamedTuple):
    """Some columns, their covariances in the prior and in the posterior, and a weight for each."""

    columns: tuple[Column, ...]
    before: np.ndarray
    after: np.ndarray
    weights: np.ndarray

    @property
    def left(self) -> float:
        w = self.weights
        return float(np.sqrt(abs(w @ self.after @ w) / abs(w @ self.before @ w)))

    @property
    def parts(self) -> np.ndarray:
        """The direction as a unit vector in the posterior's sds, which is much the same on any scale."""
        signs = [-1 if scale == "log of complement" else 1 for _, scale in self.columns]
        parts = self.weights * np.sqrt(np.diag(self.after)) * signs
        return parts / np.linalg.norm(parts)

    @property
    def cancelling(self) -> float:
        return float(np.sqrt(abs(self.weights @ self.after @ self.weights) / (self.weights**2 @ np.diag(self.after))))

    def tightest(self) -> "_Line":
        return self._replace(weights=_directions(self.before, self.after)[1][:, 0])

    def without(self, term: int) -> "_Line":
        kept = [i for i in range(len(self.columns)) if i != term]
        at = np.ix_(kept, kept)
        return _Line(tuple(self.columns[i] for i in kept), self.before[at], self.after[at], self.weights[kept])

    def rounded(self) -> tuple[int, "_Line"]:
        """The same line with the simplest weights that do as well, and how many digits they have."""
        by_size = np.argsort(-np.abs(self.parts))
        trials = [(0, np.sign(self.weights))] + [
            (digits, np.array([float(f"{x:.{digits}g}") for x in self.weights / self.weights[unit]]))
            for digits in range(1, 8)
            for unit in by_size
        ]
        lines = ((digits, self._replace(weights=w * np.sign(np.sign(w).sum() or w[0]))) for digits, w in trials)
        return next((x for x in lines if self.left / _ROUNDING < x[1].left < self.left * _ROUNDING), (8, self))


def _directions(before: np.ndarray, after: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The share of the prior's sd that is left in each principal direction, the least first; and their weights."""
    unit = np.sqrt(np.maximum(np.diag(before + after), 1e-300))
    before, after = (x / np.outer(unit, unit) + 1e-13 * np.eye(len(unit)) for x in (before, after))
    shares, weights = linalg.eigh(after, before + after)
    shares = np.clip(shares, 0, 1)
    return np.sqrt(shares / (1 - shares)), weights / unit[:, None]


class _Search:
    def __init__(self, names: list[str], before: shapes.Columns, after: shapes.Columns, ess: float) -> None:
        self.names, self.ess, self.count = names, ess, len(names)
        self.scales = [_scales_for(*pair) for pair in zip(before.T, after.T, strict=True)]
        columns: list[Column] = [(i, scale) for i, each in enumerate(self.scales) for scale in each]
        self.before, self.after = ({c: _Scaled.of(x[:, c[0]], c[1]) for c in columns} for x in (before, after))
        self.plain: list[Column] = [(i, "plain") for i in range(self.count)]
        self.logged: list[Column] = [(i, "log" if "log" in each else "plain") for i, each in enumerate(self.scales)]
        self.natural = [  # the log, where that makes the prior clearly more symmetric, or its skew is extreme
            log if min(self.before[log].skew + 0.15, 0.95) < self.before[plain].skew else plain
            for plain, log in zip(self.plain, self.logged, strict=True)
        ]

    def run(self) -> Combinations:
        peaked = {
            i
            for i, column in enumerate(self.natural)
            if shapes.has_peaks(self.after[column].values, self.ess)
            and not shapes.has_peaks(self.before[column].values, len(self.before[column].values))
        }
        lines = self._ridges()
        sets = [{i for i, _ in line.columns} for line in lines]
        groups = self._joined(sets)
        curved = [x for x in self._curved_pairs() if not any(set(x) <= group for group in groups)]
        fixed = [self._described(x.columns, x.weights)._replace(is_curved=self._bends(x)) for x in lines]
        fixed = [x._replace(verdict="several peaks") if own & peaked else x for x, own in zip(fixed, sets, strict=True)]

        along, loose = [], []
        for group in (x for x in groups if not x & peaked):
            named, count = self._along(group, lines)
            along += named
            loose += [Unnamed(count, [self.names[i] for i in sorted(group)])] if count and not named else []
        singles = [self._described([column], np.ones(1)) for column in self.natural]
        are_fixed = [i for i, x in enumerate(singles) if x.verdict == "fixed"]
        also_fixed = self._also_fixed(lines, are_fixed)
        tied = {i for each in (*sets, *curved) for i in each}
        tied |= {self.names.index(name) for name in (also_fixed.names if also_fixed else ())}
        for i in tied - set(are_fixed):
            singles[i] = singles[i]._replace(verdict="on a ridge")
        for i in peaked:
            singles[i] = singles[i]._replace(verdict="several peaks")
        pairs = [(self.names[i], self.names[j]) for i, j in curved]
        return Combinations(singles, [*sorted(fixed, key=lambda x: x.left), *along], pairs, loose, also_fixed)

    def _ridges(self) -> list[_Line]:
        """The combinations that are fixed, none of which follows from those before it. The shortest come first."""
        sets = {x for columns in (self.plain, self.logged) for x in self._candidates(columns)}
        needed = {self._needed(each) for each in sets if not self._is_constrained(each)}
        lines = [line for each in sorted(needed) if len(each) > 1 and (line := self._ridge(each))]
        found, span = [], np.empty((self.count, 0))
        for line in sorted(lines, key=lambda x: (len(x.columns), x.left)):
            direction = self._embedded(line.columns, line.parts)
            if (size := np.linalg.norm(new := direction - span @ (span.T @ direction))) > _NEW:
                found.append(line)
                span = np.column_stack([span, new / size])
        return found

    def _embedded(self, columns: Sequence[Column], parts: np.ndarray) -> np.ndarray:
        return np.bincount([i for i, _ in columns], parts, self.count)

    def _candidates(self, columns: Sequence[Column]) -> Iterator[tuple[int, ...]]:
        """Each parameter with those that best predict it in the posterior, as forward selection adds them."""
        correlation = _correlation(self.after, columns)
        for first in range(self.count):
            chosen, factors, own, unexplained = [first], [], correlation[first].copy(), np.ones(self.count)
            while len(chosen) < min(MOST_TERMS, self.count) and unexplained[first] > 1e-12:
                gains = np.where(unexplained > 1e-12, own**2 / unexplained, 0)
                gains[chosen] = 0
                if not (share := gains[best := int(gains.argmax())] / unexplained[first]) > 0:
                    break
                factor = (correlation[best] - sum(x * x[best] for x in factors)) / np.sqrt(unexplained[best])
                own, unexplained = own - factor * factor[first], unexplained - factor**2
                factors.append(factor)
                chosen.append(best)
                if share > 0.25 and unexplained[first] < 0.75:  # which spares the work on most that are no ridge
                    yield tuple(sorted(chosen))

    def _is_constrained(self, some: Sequence[int]) -> bool:
        """Whether the prior itself holds a sum of these parameters constant, as a Dirichlet does."""
        draws = _near(self.before, [self.plain[i] for i in some])
        return not np.linalg.eigvalsh(np.nan_to_num(np.corrcoef(draws.T)))[0] > 1e-10

    def _line(self, columns: Sequence[Column]) -> _Line:
        before, after = (np.atleast_2d(np.cov(_near(x, columns).T)) for x in (self.before, self.after))
        return _Line(tuple(columns), before, after, np.ones(len(columns))).tightest()

    def _straightest(self, some: Sequence[int]) -> _Line:
        """The tightest direction among these parameters, on the scales on which its ridge is straightest.

        Of a sum and a product that are as straight, it is the one with the simpler weights.
        """
        lines = [self._line(x) for x in dict.fromkeys(tuple(x[i] for i in some) for x in (self.plain, self.logged))]
        least = min(line.cancelling for line in lines)
        alike = [line for line in lines if not line.cancelling > _AS_STRAIGHT * least]
        best = min(alike, key=lambda line: (line.rounded()[0], line.cancelling))
        for start in lines:
            for _ in some:
                others = [
                    self._line([*start.columns[:place], (i, scale), *start.columns[place + 1 :]])
                    for place, (i, own) in enumerate(start.columns)
                    for scale in self.scales[i]
                    if scale != own
                ]
                other = min(others, key=lambda line: line.cancelling, default=start)
                if not other.cancelling * _AS_STRAIGHT < start.cancelling:
                    break
                start = other
            best = start if start.cancelling * _AS_STRAIGHT < best.cancelling else best
        return best

    def _needed(self, some: Sequence[int]) -> tuple[int, ...]:
        """Those of the parameters that are each needed for their tightest direction."""
        while len(some) > 1:
            line = self._straightest(some)
            shorter = min((line.without(i).tightest() for i in range(len(some))), key=lambda x: x.left)
            if line.left < _GAIN * shorter.left:
                break
            some = [i for i, _ in shorter.columns]
        return tuple(some)

    def _ridge(self, some: Sequence[int]) -> _Line | None:
        """The tightest direction among these parameters, if it is fixed, and the data and not the prior made it so."""
        line = self._straightest(some).rounded()[1]
        if not line.cancelling < _CANCELLING or self._described(line.columns, line.weights).verdict != "fixed":
            return None
        for columns in (self.plain, self.logged):
            variances, directions = np.linalg.eigh(_correlation(self.before, [columns[i] for i in some]))
            is_the_priors = variances[0] < _CANCELLING**2 and abs(directions[:, 0] @ line.parts) > 0.7
            if is_the_priors and line.cancelling**2 > _GAIN**2 * variances[0]:
                return None
        return line

    def _bends(self, line: _Line) -> bool:
        return shapes.bends(_near(self.after, line.columns) * line.weights)

    def _joined(self, sets: Sequence[set[int]]) -> list[set[int]]:
        """The sets of parameters that these ridges join together."""
        links = np.zeros((self.count, self.count), bool)
        for each in sets:
            links[min(each), list(each)] = True
        labels = connected_components(links, directed=False)[1]
        return [set(np.flatnonzero(labels == x).tolist()) for x in dict.fromkeys(labels[min(each)] for each in sets)]

    def _along(self, group: set[int], lines: Sequence[_Line]) -> tuple[list[Combination], int]:
        """The direction along a group's ridges, if there is just one; and how many directions are not fixed there."""
        scales: dict[int, Scale] = dict(column for line in reversed(lines) for column in line.columns)
        line = self._line([(i, scales[i]) for i in sorted(group)])
        left, weights = _directions(line.before, line.after)
        if (count := int((left > FIXED).sum())) != 1 or self._is_constrained(sorted(group)):
            return [], count * (count > 1)
        line, loosest = line._replace(weights=weights[:, -1]), left[-1]
        while len(line.columns) > 1:
            shorter = max(map(line.without, range(len(line.columns))), key=lambda x: x.left)
            if shorter.left * _AS_STRAIGHT < loosest:
                break
            line = shorter
        if len(line.columns) == 1:  # which has a row of its own
            return [], 0
        ridges = {column for each in lines for column in each.columns}
        if len(line.columns) > MOST_TERMS or sum(i in group for i, _ in ridges) > len(group):  # or its scales differ
            return [], 1
        found = self._described(line.columns, line.rounded()[1].weights)
        return ([], 0) if found.verdict == "fixed" else ([found], 1)

    def _also_fixed(self, lines: Sequence[_Line], singles: Sequence[int]) -> Unnamed | None:
        """The directions of all the parameters together that are fixed, beyond these."""
        if min(self.ess, len(self.before[self.plain[0]].values)) < _DRAWS_A_PARAMETER * self.count:
            return None
        scales: dict[int, Scale] = dict([*self.natural, *(x for line in reversed(lines) for x in line.columns)])
        plain = np.column_stack([self.before[x].values - self.before[x].values.mean() for x in self.plain])
        is_own = np.abs(np.diag(np.linalg.qr(plain / np.linalg.norm(plain, axis=0), "r"))) > 1e-7
        columns: list[Column] = [(i, scales[i]) for i in range(self.count) if is_own[i]]  # not a Dirichlet's last
        shrunk = np.array([self.after[x].sd / self.before[x].sd for x in columns])
        after = _correlation(self.after, columns) * np.outer(shrunk, shrunk)
        left, weights = _directions(_correlation(self.before, columns), after)
        named = [self._embedded(x.columns, x.parts) for x in lines] + [np.eye(self.count)[i] for i in singles]
        span = linalg.orth(np.reshape(named, (-1, self.count)).T, 1e-3) if named else np.empty((self.count, 0))
        if (count := int((left < _SURELY_FIXED).sum()) - span.shape[1]) <= 0:
            return Unnamed(0, [])
        signs = np.array([-1 if scale == "log of complement" else 1 for _, scale in columns])
        tight = np.column_stack([self._embedded(columns, w * shrunk * signs) for w in weights.T[left < _SURELY_FIXED]])
        tight = linalg.orth(tight)
        shares = (np.linalg.svd(tight - span @ (span.T @ tight), full_matrices=False)[0][:, :count] ** 2).sum(axis=1)
        least = min(shares.max() / 10, np.sort(shares)[-2:][0])
        return Unnamed(count, [self.names[i] for i in np.flatnonzero(shares >= least)])

    def _curved_pairs(self) -> list[tuple[int, int]]:
        if self.count < 2:
            return []

        def best_correlations(scaled: Mapping[Column, _Scaled]) -> np.ndarray:
            starts = np.cumsum([0, *map(len, self.scales)])[:-1]
            every = np.abs(_correlation(scaled, list(scaled)))
            return np.maximum.reduceat(np.maximum.reduceat(every, starts), starts, axis=1)

        before, after = (np.column_stack([x[c].values for c in self.plain]) for x in (self.before, self.after))
        straight = best_correlations(self.before), best_correlations(self.after)
        return shapes.curved_pairs(before, after, straight, self.ess)

    def _described(self, columns: Sequence[Column], weights: np.ndarray) -> Combination:
        """The figures of exactly this combination, from all the draws."""
        before, after = (np.column_stack([x[c].values for c in columns]) @ weights for x in (self.before, self.after))
        (prior, prior_errors), (posterior, errors) = _interval(before, len(before)), _interval(after, self.ess)
        left, (of_shift, of_log) = float(np.ptp(posterior) / np.ptp(prior)), _SURE * np.hypot(prior_errors, errors)
        is_narrower, has_moved = (
            np.log(left) < -of_log,
            abs(posterior[0] - prior[0]) > max(_MOVED * np.ptp(prior), of_shift),
        )
        verdict: Verdict = "moved" if has_moved else "free"
        if is_narrower and left < FREE:
            verdict = "fixed" if left <= FIXED else "narrowed"
        if all(scale != "plain" for _, scale in columns):
            prior, posterior = np.exp(prior), np.exp(posterior)
        terms = tuple(Term(self.names[i], scale, float(w)) for (i, scale), w in zip(columns, weights, strict=True))
        return Combination(terms, verdict, left, tuple(prior.tolist()), tuple(posterior.tolist()))


def _scales_for(before: Vector, after: Vector) -> list[Scale]:
    """The scales that a parameter can have. The log of one that varies as little as a date does adds nothing."""

    def has_log(x: Vector, y: Vector) -> bool:
        low, high = np.quantile(x, [_TAIL, 1 - _TAIL])
        return min(x.min(), y.min()) >= 0 and high > 1.05 * low and _width(np.log(np.maximum(y, 1e-300))) > 0

    found: list[Scale] = ["plain"]
    if has_log(before, after):
        found.append("log")
    if min(before.min(), after.min()) >= 0 and has_log(1 - before, 1 - after):
        found.append("log of complement")
    return found


def _near(scaled: Mapping[Column, _Scaled], columns: Sequence[Column]) -> shapes.Columns:
    """The draws of these columns, without those that are far out in any; or all, if that would leave too few."""
    is_near = np.logical_and.reduce([scaled[x].is_near for x in columns])
    draws = np.array([scaled[x].values for x in columns])
    return (draws.compress(is_near, axis=1) if is_near.mean() > 0.25 else draws).T


def _correlation(scaled: Mapping[Column, _Scaled], columns: Sequence[Column]) -> np.ndarray:
    tamed = np.array([scaled[x].tamed for x in columns])
    return tamed @ tamed.T / tamed.shape[1]


def _interval(draws: Vector, ess: float) -> tuple[np.ndarray, np.ndarray]:
    """The median and the ends of the 95% interval; and the Monte Carlo errors of that median and of the width's log."""
    levels = np.array([0.5, _TAIL, 1 - _TAIL])
    steps = np.sqrt(levels * (1 - levels) / ess)
    below, found, above = np.quantile(draws, [levels - steps, levels, levels + steps])
    median, *ends = (above - below) / 2
    return found, np.array([median, np.hypot(*ends) / np.ptp(found)])
