"""The style of figures, and the pieces that they share."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

BLUE, ORANGE, GREEN, GREY = "#0072b2", "#d55e00", "#009e73", "#8a8a8a"  # told apart with any colour vision
PURPLE, GOLD = "#7b3294", "#e69f00"
COLOURS = (BLUE, ORANGE, GREEN, PURPLE, GOLD, "#56b4e9", "#cc79a7", "black")
SEX_STYLE = {"female": ("Women", ORANGE), "male": ("Men", BLUE), "both": ("Both sexes", GREEN)}


def panels(
    count: int, columns: int, size: tuple[float, float], new: Callable[..., Figure] = Figure
) -> tuple[Figure, list[Axes]]:
    """A figure and its grid of `count` axes, each of `size` inches."""
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure = new(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def band(axes: Axes, dates: Any, draws: Any, colour: str, label: str | None = None, centre: Any = np.median) -> None:
    """Draw the `centre` and the central 95% of `draws`, whose last axis is the date."""
    if not len(dates):  # as for a ratio whose denominator is always zero
        return
    draws = np.reshape(np.asarray(draws), (-1, len(dates)))
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=0)
    axes.fill_between(dates, lower, upper, color=colour, alpha=0.22, linewidth=0)
    axes.plot(dates, centre(draws, axis=0), color=colour, label=label and literal(label))


def part_name(labels: Mapping[str, Any]) -> str:
    """Some strata in words, such as "female, age 15-24, risk high"."""
    each = {dim: " or ".join(map(str, x)) if isinstance(x, list | tuple) else str(x) for dim, x in labels.items()}
    return ", ".join(x if dim in ("sex", "group") else f"{dim} {x}" for dim, x in each.items())


def literal(text: str) -> str:
    """Escape a user's text, lest matplotlib read it as mathematics, or hide it for a leading underscore."""
    return ("\u200a" if text.startswith("_") else "") + text.replace("$", r"\$")


def over_time(axes: Axes, title: str, percent: bool = True) -> None:
    axes.set_title(literal(title))
    axes.set_ylim(bottom=min(axes.dataLim.ymin, 0))
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))
    axes.yaxis.set_major_formatter(tick_labels(percent))


def tick_labels(percent: bool) -> FuncFormatter:
    return FuncFormatter(lambda x, _: f"{round(100 * x, 8):g}%" if percent else f"{round(x, 10):,.10g}")
