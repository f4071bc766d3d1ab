"""A back-test's result: its tables, its figure and its page."""

import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from hivjax import wording
from hivjax.analyses import doubt
from hivjax.analyses.backtests.scoring import LAST
from hivjax.errors import InputError, suggest
from hivjax.folders import write_analysis
from hivjax.inputs.reading.notes import counted, spans
from hivjax.pages.document import Document, Flag, Reported, drawing
from hivjax.pages.figures import BLUE, GREY, ORANGE, literal, panels, tick_labels
from hivjax.results.nation.estimates import Estimates
from hivjax.results.result import Result
from hivjax.spreadsheet import frame_text

REPORT, TABLE, ROWS = "backtest.html", "backtest.csv", "backtest-rows.csv"
HINDSIGHT = "What still comes from after the cut"
HOW_TO_READ = (
    "Figures in brackets are for carrying the last value forward, and are of the same rows. Inside counts the rows "
    "within their 95% predictive interval. The other figures are means over the rows. A higher log score is better, "
    "and a lower CRPS or miss. The miss is the distance from the median, and the error is the figure less the median, "
    "so a positive error is a forecast that was too low. For shares, those three are in percentage points. Rows of "
    "one year share the model's error, so many rows may be little evidence."
)
_ROUGH = (
    "A star marks a log score that rests on fewer than {} effective draws in some row, as for a figure far outside "
    "its interval. It is probably too low."
)
_OF_THE_LAST_VALUE = (
    "The last value is the latest up to the cut of the same source, people and site. It is given the spread of a "
    "random walk, on the logit scale for a share and otherwise the log: both rows' sampling variances, and for each "
    "year between them what that source's latest changes showed beyond sampling. A source with no earlier change gives "
    "no such spread, so its last value has only a miss and an error. A log score is of the density of the "
    "figure as it was read (a proportion, a count or a ratio), whatever the link or the family."
)
_FEWEST_DRAWS = 10  # effective ones, with which a log score's Monte Carlo error is about 0.3
_GROUPS = ("until", "region", "source", "site", "subpopulation", "sex", "years_ahead")
_MOST_LABELS = 6


@dataclass(frozen=True, repr=False)
class Backtest(Reported):
    """How well fits up to earlier years foresee the later data, as made by `backtest`."""

    title: str
    rows: pd.DataFrame
    """What backtest-rows.csv holds: each later row's forecast and scores at each cut, or why it is `not_scored`."""
    fits: Mapping[int, Result | Estimates]
    """The fit up to each year. One that failed is absent."""
    hindsight: Mapping[int, Sequence[str]]
    """For each cut, the inputs that still come from after it."""
    notes: list[str]
    caveats: list[str]
    converged: bool
    """Whether every cut's fit converged."""

    def __repr__(self) -> str:
        return f"<Backtest of '{self.title}', cut at {', '.join(map(str, self.hindsight))}>"

    @property
    def table(self) -> pd.DataFrame:
        """What backtest.csv holds: the scores for each cut, source and number of years ahead."""
        return self.scores(["until", "source", "years_ahead"])

    def scores(self, by: str | Sequence[str] = ("until", "source")) -> pd.DataFrame:
        """The mean scores of groups of rows.

        Sources are never mixed. Rows that have a last value are kept apart from those that have none, so that the two
        forecasts are always compared on the same rows.

        Args:
            by: The columns of `rows` that make the groups: any of `until`, `region`, `source`, `site`,
                `subpopulation`, `sex` and `years_ahead`.
        """
        keys = list(dict.fromkeys([*([by] if isinstance(by, str) else by), "source"]))
        for key in (key for key in keys if key not in _GROUPS):
            raise InputError(f"by has '{key}', which does not make groups of rows. {suggest(key, _GROUPS)}")
        rows: Any = self.rows[self.rows["not_scored"] == ""]
        rows = rows.assign(has_last_value=rows["last_value"].notna())
        keys += ["unit", "has_last_value"]
        lines = [dict(zip(keys, key, strict=True)) | _means(group) for key, group in rows.groupby(keys)]
        return pd.DataFrame(lines, columns=pd.Index([*keys, *_means(rows.head(0))]))

    def brief(self) -> Document:
        page = Document()
        page.cautions(self.notes, fatal=not self.converged)
        page.table(scores_table(self, by_years=False))
        page.paragraph(how_to_read(self), quiet=True)
        page.section(HINDSIGHT, hindsight_clauses(self), folded=True)
        return page

    def page(self) -> Document:
        page = Document("Does the model foresee later data?", self.title)
        page.cautions(self.notes, fatal=not self.converged)
        page.heading("By source")
        page.table(scores_table(self, by_years=False))
        page.paragraph(how_to_read(self), quiet=True)
        with drawing():
            for until in dict.fromkeys(self.table["until"]):
                caption = "Each bar is one later row. Within a year, the rows are in the order of their forecasts."
                page.figure(figure(self, until), f"Fitted to {until}", caption)
        page.heading("By years ahead")
        page.table(scores_table(self, by_years=True))
        page.paragraph(_OF_THE_LAST_VALUE, quiet=True)
        if len(set(self.rows["region"])) > 1:
            page.heading("By region")
            page.table(scores_table(self, by_years=False, by_region=True))
        page.section("Later rows that are not scored", unscored_clauses(self))
        page.section(HINDSIGHT, hindsight_clauses(self))
        page.caveats(self.caveats)
        return page


def _means(rows: Any) -> dict[str, Any]:
    found: dict[str, Any] = {"rows": len(rows)}
    for whose in ("", LAST):
        columns = {"coverage": rows[f"{whose}inside"], **{x: rows[whose + x] for x in ("log_score", "crps", "error")}}
        columns["absolute_error"] = columns["error"].abs()
        found |= {whose + name: x.astype(float).mean(skipna=False) for name, x in columns.items()}
    is_rough = bool((rows["log_score_ess"] < _FEWEST_DRAWS).any())
    return found | {"log_score_is_rough": is_rough, doubt.CAUTION: doubt.joined(rows[doubt.CAUTION])}


def how_to_read(found: Backtest) -> str:
    is_rough = any(found.rows["log_score_ess"] < _FEWEST_DRAWS)
    return f"{HOW_TO_READ} {_ROUGH.format(_FEWEST_DRAWS)}" if is_rough else HOW_TO_READ


def scores_table(found: Backtest, by_years: bool, by_region: bool = False) -> wording.Table:
    names = {"until": "Cut"} | ({"region": "Region"} if by_region else {}) | {"source": "Source"}
    names |= {"years_ahead": "Years ahead"} if by_years else {}
    scores = found.scores(list(names))
    has_caution = any(scores[doubt.CAUTION])
    table = [[*names.values(), "Rows", "Inside", "Log score", "CRPS", "Miss", "Error", *["Caution"] * has_caution]]
    for x in scores.to_dict("records"):
        scale = 100 if x["unit"] == "proportion" else 1
        places = wording.decimals(scale * x["crps"] if np.isfinite(x["crps"]) else None)
        cells = [
            _with_last_value(x, "coverage", x["rows"], ".0f"),
            _with_last_value(x, "log_score", 1, ".2f") + (" *" if x["log_score_is_rough"] else ""),
            _with_last_value(x, "crps", scale, f",.{places}f"),
            _with_last_value(x, "absolute_error", scale, f",.{places}f"),
            _with_last_value(x, "error", scale, f"+,.{places}f"),
        ]
        if has_caution:
            caution = x[doubt.CAUTION]
            cells.append(Flag("NOT CONVERGED" if wording.NOT_CONVERGED in caution else caution and "APPROXIMATE"))
        table.append([*(str(x[key]) for key in names), str(x["rows"]), *cells])
    return table


def _with_last_value(line: Mapping[str, Any], name: str, scale: float, pattern: str) -> str:
    ours, other = (wording.number(None if np.isnan(line[x]) else scale * line[x], pattern) for x in (name, LAST + name))
    return f"{ours} ({other})" if line["has_last_value"] else ours


def unscored_clauses(found: Backtest) -> list[str]:
    rows: Any = found.rows[found.rows["not_scored"] != ""]
    return [
        f"cut at {until}: {counted(len(x), 'row')} of {source} ({spans(x['date'])}), because {why}"
        for (until, source, why), x in rows.groupby(["until", "source", "not_scored"])
    ]


def hindsight_clauses(found: Backtest) -> list[str]:
    """Each input from after a cut, once. It names its cuts, unless it holds at all of them."""
    cuts: dict[str, list[str]] = {}
    for until, clauses in found.hindsight.items():
        for clause in clauses:
            cuts.setdefault(clause, []).append(str(until))
    return [x if len(at) == len(found.hindsight) else f"cut at {', '.join(at)}: {x}" for x, at in cuts.items()]


def figure(found: Backtest, until: int) -> Figure:
    """Each later row of one cut beside its forecast, with a panel for each source."""
    rows: Any = found.rows[(found.rows["until"] == until) & (found.rows["not_scored"] == "")]
    sources = list(rows.groupby("source"))
    drawn, all_axes = panels(len(sources), 3, (6.0 if len(sources) == 1 else 7.6 / min(len(sources), 2.3), 2.9))
    for axes, (source, x) in zip(all_axes, sources, strict=True):
        x = x.sort_values(["years_ahead", "median"])
        slot, ahead = pd.factorize(x["years_ahead"])
        by_year = x.groupby("years_ahead")["median"]
        at = slot + 0.8 * ((by_year.cumcount() + 0.5) / by_year.transform("size") - 0.5).to_numpy()
        width = float(np.clip(120 / (len(ahead) * by_year.size().max()), 0.8, 5))
        axes.vlines(at, x["lower"], x["upper"], color=BLUE, alpha=0.4, linewidth=width)
        axes.plot(at, x["last_value"], "_", color=GREY, markersize=width + 2)
        colours = np.where(x["inside"] == 1, "black", ORANGE)
        axes.scatter(at, x["observed"], s=3 * width + 2, c=colours, linewidths=0, zorder=3)
        labelled = range(0, len(ahead), -(-len(ahead) // _MOST_LABELS))
        axes.set_xticks(labelled, [f"{until + ahead[i]}\n+{ahead[i]}" for i in labelled])
        axes.set(xlim=(-0.6, len(ahead) - 0.4), title=literal(textwrap.fill(source, 30)))
        axes.yaxis.set_major_formatter(tick_labels(x["unit"].iloc[0] == "proportion"))
        doubt.mark_figure(axes, doubt.joined(x[doubt.CAUTION]))
    marks = {
        "95% predictive interval": Line2D([], [], color=BLUE, alpha=0.4, linewidth=4),
        "Observed": Line2D([], [], color="black", marker=".", linestyle=""),
        "Observed, outside it": Line2D([], [], color=ORANGE, marker=".", linestyle=""),
        "Last value": Line2D([], [], color=GREY, marker="_", linestyle=""),
    }
    drawn.legend(list(marks.values()), list(marks), loc="outside upper center", ncols=4)
    return drawn


def write_backtest(found: Backtest, folder: Path) -> None:
    write_analysis(folder, {REPORT: found.page().html(), TABLE: frame_text(found.table), ROWS: frame_text(found.rows)})
