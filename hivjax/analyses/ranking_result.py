"""Whether the best of several scenarios changes with the priors: the verdict, its table and its figure."""

import itertools
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import pandas as pd
from matplotlib.ticker import MaxNLocator

from hivjax import wording
from hivjax.analyses import doubt
from hivjax.analyses.ranking import TIE, Criterion, Standing
from hivjax.inputs.reading.notes import listed
from hivjax.pages.document import Document, drawing, png
from hivjax.pages.figures import COLOURS, GREY, literal, panels, tick_labels

CSV, FIGURE = "ranking.csv", "ranking.png"
HOW_TO_READ = (
    "The chance is the share of draws in which a scenario does best. Scenarios are tied if their means are within "
    f"{TIE} Monte Carlo errors of the best."
)
_MOST_DRAWN = 12  # scenarios


@dataclass(frozen=True, repr=False)
class Ranking:
    """Several scenarios, ranked under each set of priors."""

    criterion: Criterion
    standings: Mapping[str, Mapping[str, Sequence[Standing]]]
    """By area, with any total first, and then by the name of the priors. A single fit's area is named ""."""
    cautions: Mapping[str, str]
    """For each set of priors, why its results cannot be trusted; or "", if they can."""
    failed: tuple[str, ...]
    """The priors whose refits did not converge. The verdict leaves them out."""
    whole: str = ""
    """The name of the regions' total, if they have one."""

    def __repr__(self) -> str:
        return f"<Ranking: {self.verdict}>"

    @property
    def table(self) -> pd.DataFrame:
        """What ranking.csv holds: a row for each region, set of priors and scenario."""
        rows = [
            (area, priors, self.criterion.headline.name, *standing, self.cautions[priors])
            for area, by_priors in self.standings.items()
            for priors, each in by_priors.items()
            for standing in each
        ]
        return pd.DataFrame(rows, columns=pd.Index(["region", "priors", "criterion", *Standing._fields, doubt.CAUTION]))

    @property
    def changes(self) -> bool | None:
        """Whether the best scenario changes with the priors, beyond Monte Carlo error; or None if that is not known.

        With several regions this is of their total; or, if they have none, of any region.
        """
        if any(not _always_leading(self._leaders(area)) for area in self.main_areas):
            return True
        return None if self.failed or len(self.cautions) == 1 else False

    @property
    def verdict(self) -> str:
        """The same in words."""
        found = " ".join(map(self.verdict_in, self.main_areas))
        if self.failed:
            found += f" The best is not known under {listed(self.failed)}, where the refit did not converge."
        of_the_fit = next(iter(self.cautions.values()))
        return f"CAUTION: {of_the_fit}. {found}" if of_the_fit else found

    @property
    def main_areas(self) -> list[str]:
        return [self.whole] if self.whole in self.standings else list(self.standings)

    def verdict_in(self, area: str) -> str:
        leaders, where = self._leaders(area), f"{area}: " if area else ""
        by_leaders: dict[tuple[str, ...], list[str]] = {}
        for priors, names in leaders.items():
            by_leaders.setdefault(tuple(names), []).append(priors)
        each = "; ".join(f"{_leading(names)} under {listed(priors)}" for names, priors in by_leaders.items())
        if len(leaders) == 1:
            return f"{where}{each} priors. There are no others to compare."
        if len(by_leaders) == 1:
            alike = f"{_leading(next(iter(by_leaders)))} under each of {listed(leaders)}"
            return f"{where}The best scenario does not change with the priors: {alike}."
        if _always_leading(leaders):
            return f"{where}The best scenario does not clearly change with the priors: {each}."
        return f"{where}The best scenario CHANGES with the priors: {each}."

    def _leaders(self, area: str) -> dict[str, list[str]]:
        sound = {priors: each for priors, each in self.standings[area].items() if priors not in self.failed}
        return {priors: [x.scenario for x in each if x.verdict] for priors, each in sound.items()}

    @cached_property
    def figure(self) -> bytes:
        """The criterion and the chance of being best, for the first of the areas."""
        area, by_priors = next(iter(self.standings.items()))
        nearest = sorted(next(iter(by_priors.values())), key=lambda x: x.behind_best)[:_MOST_DRAWN]
        names = [x.scenario for x in next(iter(by_priors.values())) if x in nearest]
        colours = dict(zip(by_priors, itertools.cycle(COLOURS))) | dict.fromkeys(self.failed, GREY)
        height = 0.7 / len(by_priors)
        with drawing():
            figure, (left, right) = panels(2, 2, (4.0, 1.2 + 0.16 * len(names) * (1 + len(by_priors))))
            for index, (priors, each) in enumerate(by_priors.items()):
                shown = [x for x in each if x.scenario in names]
                rows = [row + height * (index + 0.5) - 0.35 for row in range(len(shown))]
                left.hlines(rows, [x.lower for x in shown], [x.upper for x in shown], color=colours[priors])
                left.plot([x.mean for x in shown], rows, "o", color=colours[priors], markersize=4)
                right.barh(rows, [x.chance_best for x in shown], height, color=colours[priors], label=literal(priors))
            left.set_yticks(range(len(names)), [literal(textwrap.fill(name, 22)) for name in names])
            left.set_title(literal(textwrap.fill(f"{area}{': ' if area else ''}{self.criterion.meaning}", 44)))
            left.xaxis.set_major_locator(MaxNLocator(4))
            left.xaxis.set_major_formatter(tick_labels(self.criterion.unit == "proportion"))
            right.set(title="Chance of being the best", yticks=[], xlim=(0, 1))
            right.xaxis.set_major_formatter(tick_labels(percent=True))
            for axes in (left, right):
                axes.set_ylim(len(names) - 0.5, -0.5)
                doubt.mark_figure(axes, doubt.joined(self.cautions.values()))
            figure.legend(*right.get_legend_handles_labels(), loc="outside upper right", ncols=4)
            return png(figure)


def _always_leading(leaders: Mapping[str, Sequence[str]]) -> set[str]:
    """The scenarios that are best, or tied for best, under every set of priors."""
    return set.intersection(*map(set, leaders.values()))


def _leading(names: Sequence[str]) -> str:
    quoted = [f"'{name}'" for name in names]
    return f"{quoted[0]} is best" if len(names) == 1 else f"{', '.join(quoted[:-1])} and {quoted[-1]} are tied"


def standings_table(ranking: Ranking, area: str) -> wording.Table:
    rows = [["Priors", "Scenario", "Mean (95% interval)", "Chance of being best", ""]]
    for priors, each in ranking.standings[area].items():
        name = f"{priors} (NOT CONVERGED)" if priors in ranking.failed else priors
        for index, x in enumerate(each):
            figures = wording.interval(x.mean, x.lower, x.upper, ranking.criterion.unit)
            rows.append(["" if index else name, x.scenario, figures, f"{x.chance_best:.0%}", x.verdict])
    return rows


def add_to(page: Document, ranking: Ranking, *, in_full: bool) -> None:
    """Add the verdict and its tables to a page; and, `in_full`, the figure and each region's own ranking."""
    state = "bad" if any(ranking.cautions.values()) else "good" if ranking.changes is False else "partial"
    page.box(state, "Which scenario is best", [ranking.verdict, ranking.criterion.in_words])
    for area in ranking.main_areas:
        page.table(standings_table(ranking, area), folded=area if len(ranking.main_areas) > 1 else "")
    page.paragraph(HOW_TO_READ, quiet=True)
    if in_full:
        page.figure(ranking.figure, "The scenarios under each set of priors", "Left: means and 95% intervals.")
        for area in (area for area in ranking.standings if area not in ranking.main_areas):
            page.table(standings_table(ranking, area), folded=ranking.verdict_in(area))
