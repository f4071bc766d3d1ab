"""The outcomes of one budget in several regions. Each is solved by its own program, and they are added draw by draw."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from hivjax.analyses.regional import gathered
from hivjax.inputs.reading.text import Source
from hivjax.policy.outcomes import Bought, Cases, Outcomes
from hivjax.policy.programmes import Programmes


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class RegionalCases:
    """Each region's cases, whose nth draws together are one draw of the whole."""

    each: tuple[Cases, ...]
    files: tuple[Programmes, ...] = field(metadata={"static": True})
    populations: tuple[Sequence[str], ...] = field(metadata={"static": True})

    @property
    def size(self) -> int:
        return self.each[0].size

    @property
    def burden(self) -> np.ndarray:
        return np.sum([np.asarray(cases.burden) for cases in self.each], axis=0)

    def bought(self, file: Programmes, index: int, populations: Sequence[str], money: np.ndarray) -> Bought:
        region, own = [(region, own) for region, x in enumerate(self.files) for own in range(len(x.each))][index]
        return self.each[region].bought(self.files[region], own, self.populations[region], money)


class RegionalOutcomes(Outcomes):
    """The total's outcomes. Its programmes are those of every region, end to end, each named for its region."""

    def __init__(self, regions: Mapping[str, Outcomes], whole: str, source: Source) -> None:
        """Join the outcomes of the `regions`, whose sum is named `whole`, and whose programmes `source` gave."""
        self.regions, self.whole, first = regions, whole, next(iter(regions.values()))
        each, self._columns = [], {}
        for name, own in regions.items():
            file = own.programmes
            own.programmes = file._replace(each=tuple(x._replace(region=name) for x in file.each))
            self._columns[name] = slice(len(each), len(each) + len(file.each))
            each += [x._replace(name=f"{name}: {x.name}", meaning=f"{name}: {x.meaning}") for x in own.programmes.each]
        self.programmes = first.programmes._replace(source=source, each=tuple(each))
        self.populations = list(dict.fromkeys(x for own in regions.values() for x in own.populations))
        self.names = [name for name in first.names if all(name in own.names for own in regions.values())]
        self.notes = gathered({name: own.notes for name, own in regions.items()})
        self.counts_art, self.buys_art = any(own.counts_art for own in regions.values()), first.buys_art

    def apart(self, cases: Any, spending: Any) -> Iterator[tuple[str, Outcomes, Cases, Any]]:
        """Yield each region's name, outcomes and cases, and its part of `spending`, which has the programmes last."""
        for (name, own), its in zip(self.regions.items(), cases.each, strict=True):
            yield name, own, its, spending[..., self._columns[name]]

    def cases(self, values: Mapping[str, Any], rng: np.random.Generator | None) -> RegionalCases:
        """The cases of the whole, from `values` by region. A curve's range is drawn alike wherever it is the same."""
        seed, each = rng and int(rng.integers(2**31)), self.regions.values()
        found = (own.cases(values[name], rng and np.random.default_rng(seed)) for name, own in self.regions.items())
        return RegionalCases(tuple(found), tuple(x.programmes for x in each), tuple(x.populations for x in each))

    def future(self, cases: Any, spending: Array) -> Array:
        apart = self.apart(cases, spending.swapaxes(1, 2))
        return jax.numpy.stack([own.future(its, money.swapaxes(1, 2)) for _, own, its, money in apart]).sum(axis=0)

    def totals(self, cases: Cases, spending: np.ndarray) -> np.ndarray:
        return np.sum([own.totals(its, money) for _, own, its, money in self.apart(cases, spending)], axis=0)

    def art_years(self, cases: Cases, spending: np.ndarray) -> np.ndarray:
        return np.sum([own.art_years(its, money) for _, own, its, money in self.apart(cases, spending)], axis=0)

    def _weighted(self, cases: Cases, spending: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found = [own._weighted(its, money, weights) for _, own, its, money in self.apart(cases, spending)]
        return np.sum([totals for totals, _ in found], axis=0), np.concatenate([x for _, x in found], axis=1)

    def bills(self, cases: Any) -> dict[int, np.ndarray]:
        return {
            self._columns[name].start + index: bill
            for (name, own), its in zip(self.regions.items(), cases.each, strict=True)
            for index, bill in own.bills(its).items()
        }

    def notes_on_current(self, cases: Any) -> list[str]:
        each = zip(self.regions.items(), cases.each, strict=True)
        return gathered({name: own.notes_on_current(its) for (name, own), its in each})

    def check_people(self, cases: Cases, spending: np.ndarray, name: str) -> None:
        for region, own, its, money in self.apart(cases, spending):
            own.check_people(its, money, f"{name} in {region}")

    def check_steps(self, cases: Cases, spending: np.ndarray) -> None:
        for _, own, its, money in self.apart(cases, spending):
            own.check_steps(its, np.unique(money, axis=0))
