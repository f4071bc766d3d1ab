"""The diagram of a model's compartments and flows, drawn from the plain data that a fit's summary holds."""

import functools
import itertools
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch
from matplotlib.path import Path
from matplotlib.textpath import text_to_path

from hivjax import wording
from hivjax.pages import layers
from hivjax.pages.document import Document, drawing, png
from hivjax.pages.figures import BLUE, GOLD, GREEN, ORANGE, PURPLE

Outline = Mapping[str, Any]  # `compartments` and `flows`, as docs/files.md describes them
XY = tuple[float, float]  # in points, from the top left

TITLE = "Compartments and flows"
_INK, _FAINT = "#1d2329", "#55606b"
_BOXES = {
    "uninfected": ("Uninfected", BLUE),
    "infected": ("Infected", ORANGE),
    "diagnosed": ("Diagnosed", GOLD),
    "on_art": ("On ART", GREEN),
}
_ARROWS = {"infection": ("Infection", ORANGE), "hiv_death": ("Death from HIV", PURPLE), "other": ("", _FAINT)}
# Past any of these, a table is easier to read. The width is in points: a page shrinks it to about three quarters.
_MOST_BOXES, _MOST_ARROWS, _MOST_CROSSINGS, _WIDEST = 24, 70, 40, 1000
_WIDEST_SIDEWAYS, _NARROWEST, _MARGIN, _PADDING, _LEADING = 760, 440, 10, 7, 1.3
_MOST_ROWS = 100  # of a table that is drawn as a figure


class _Line(NamedTuple):
    text: str
    size: float = 8.5
    colour: str = _INK
    weight: str = "normal"
    style: str = "normal"


class _Arrow(NamedTuple):
    source: str | None
    target: str | None
    kind: str


class _Shown(Figure):
    """A figure that a notebook shows once, whether or not pyplot has been used."""

    def _repr_png_(self) -> bytes:
        with drawing():
            return png(self)


def figure(outline: Outline) -> Figure:
    """The diagram; or, for a model that is too large for one, a table of its flows as a figure."""
    with drawing():
        return _diagram(outline) or _table_as_figure(table_of_flows(outline))


def section(page: Document, outline: Outline, *, with_heading: bool = True) -> None:
    """Add the diagram to a page, and the table of flows. A model that was not declared has neither."""
    if not outline:
        return
    if with_heading:
        page.heading("The model")
    with drawing():
        if drawn := _diagram(outline):
            page.figure(drawn, TITLE, "Beneath each compartment's name are the dimensions by which it is divided.")
        else:
            page.paragraph("The model has too many compartments or flows for a diagram, so they are listed.")
            rows = ([x["name"], _BOXES[x["kind"]][0], ", ".join(x["dimensions"])] for x in outline["compartments"])
            page.table([["Compartment", "Kind", "Dimensions"], *rows], folded="Compartments")
    page.table(table_of_flows(outline), folded="Flows" if drawn or not with_heading else "")


def table_of_flows(outline: Outline) -> wording.Table:
    """A row for each flow and destination."""
    sources: dict[tuple[str, str], list[str]] = {}
    for flow in outline["flows"]:
        outside = "death from HIV" if flow["kind"] == "hiv_death" else "out of the model"
        target = "another stratum" if flow["target"] == flow["source"] else flow["target"] or outside
        sources.setdefault((flow["name"], target), []).append(flow["source"] or "outside the model")
    everyone = [x["name"] for x in outline["compartments"]]
    rows = (
        [name, "every compartment" if len(each) == len(everyone) > 1 else ", ".join(each), target]
        for (name, target), each in sources.items()
    )
    return [["Flow", "From", "To"], *rows]


def _sorted_out(outline: Outline) -> tuple[dict[_Arrow, list[str]], dict[str, list[str]], list[str]]:
    """The flows' names by arrow; those within each compartment; and notes on those that apply to all of them."""
    names = [x["name"] for x in outline["compartments"]]
    arrows: dict[_Arrow, list[str]] = {}
    for flow in outline["flows"]:
        arrows.setdefault(_Arrow(flow["source"], flow["target"], flow["kind"]), []).append(flow["name"])
    within, notes = {name: arrows.pop(_Arrow(name, name, "other"), []) for name in names}, []
    exits = [arrows.get(_Arrow(name, None, "other"), []) for name in names]
    for lists, words in ((list(within.values()), "Within every compartment"), (exits, "Out of every compartment")):
        if len(names) > 1 and (shared := [name for name in lists[0] if all(name in each for each in lists)]):
            notes.append(f"{words}: {', '.join(shared)}")
            for each in lists:
                each[:] = [name for name in each if name not in shared]

    def precedence(arrow: _Arrow) -> tuple[bool, bool]:
        """Infections point forwards, and then whatever follows the order in which compartments were declared."""
        goes_back = bool(arrow.source and arrow.target) and names.index(arrow.source) > names.index(arrow.target)
        return arrow.kind != "infection", goes_back

    return {arrow: arrows[arrow] for arrow in sorted(arrows, key=precedence) if arrows[arrow]}, within, notes


def _diagram(outline: Outline) -> Figure | None:
    """The diagram, from left to right if that fits a page, or else downwards. None if it could not be read."""
    compartments, (arrows, within, notes) = outline["compartments"], _sorted_out(outline)
    if len(compartments) > _MOST_BOXES or len(arrows) > _MOST_ARROWS:
        return None
    number = {x["name"]: i for i, x in enumerate(compartments)}
    for is_sideways, wrap, widest in (
        (True, 18, _WIDEST_SIDEWAYS),
        (False, 24, _WIDEST_SIDEWAYS),
        (False, 14, _WIDEST),
    ):
        boxes = [_lines_of_box(x, within[x["name"]], wrap) for x in compartments]
        labels = [_lines_of_label(names, _ARROWS[arrow.kind][1], wrap) for arrow, names in arrows.items()]
        turned = functools.partial(_turned, is_sideways)
        layout = layers.laid_out(
            [layers.Size(*turned([x + 2 * _PADDING for x in _extent(lines)])) for lines in boxes],
            [
                layers.Arrow(number.get(x.source), number.get(x.target), layers.Size(*turned(_extent(lines))))
                for x, lines in zip(arrows, labels, strict=True)
            ],
        )
        parts = [(turned(centre), turned(size)) for centre, size in layout.boxes]
        parts += [(turned(centre), _extent(lines)) for centre, lines in zip(layout.labels, labels, strict=True)]
        parts += [(turned(point), (0, 0)) for path in layout.paths for point in path]
        right, bottom = (max(centre[i] + size[i] / 2 for centre, size in parts) for i in (0, 1))
        if layout.crossings > _MOST_CROSSINGS or right > widest:
            continue
        width = max(right, _NARROWEST)
        notes += ["↻ marks a flow between the strata of one compartment"] * any(within.values())
        footer = [_Line(text, colour=_FAINT) for note in notes for text in _wrapped(note, int(width / 5.5))]
        width = max(width, _extent(footer)[0])
        left = (right - width) / 2
        axes = _canvas(left, width, bottom + 34 + _extent(footer)[1])
        for (centre, size), lines, compartment in zip(layout.boxes, boxes, compartments, strict=True):
            _draw_box(axes, turned(centre), turned(size), _BOXES[compartment["kind"]][1])
            _write(axes, turned(centre), lines)
        for path, centre, lines, arrow in zip(layout.paths, layout.labels, labels, arrows, strict=True):
            _draw_arrow(axes, [turned(point) for point in _curved(path)], _ARROWS[arrow.kind][1])
            _write(axes, turned(centre), lines)
        _draw_key(axes, (left, bottom + 22), {x["kind"] for x in compartments} | {x.kind for x in arrows})
        _write(axes, (left, bottom + 34 + _extent(footer)[1] / 2), footer, "left")
        return axes.get_figure()  # pyright: ignore[reportReturnType]
    return None


def _turned(is_sideways: bool, pair: Sequence[float]) -> XY:
    """From along and across to x and y, or back."""
    return (pair[0], pair[1]) if is_sideways else (pair[1], pair[0])


def _lines_of_box(compartment: Mapping[str, Any], within: Sequence[str], wrap: int) -> list[_Line]:
    lines = [_Line(text, 9.5, weight="bold") for text in _wrapped(compartment["name"], wrap)]
    lines += [_Line(text, 8, _FAINT) for text in _wrapped(", ".join(compartment["dimensions"]), wrap + 4)]
    return lines + [_Line(text, 8, style="italic") for name in within for text in _wrapped(f"↻\u00a0{name}", wrap + 4)]


def _lines_of_label(names: Sequence[str], colour: str, wrap: int) -> list[_Line]:
    listed = [f"{name}," for name in names[:-1]] + [names[-1]]
    return [_Line(text, colour=_INK if colour == _FAINT else colour) for x in listed for text in _wrapped(x, wrap)]


def _wrapped(text: str, width: int) -> list[str]:
    """Lines of at most `width` characters, broken after a space or an underscore wherever that can be done."""
    lines: list[str] = []
    for word in re.findall(rf"[^ _]{{1,{width}}}[ _]?|[ _]", re.sub(r"[\x00-\x1f]", " ", text)):
        if lines and len((lines[-1] + word).rstrip()) <= width:
            lines[-1] += word
        else:
            lines.append(word)
    return [line.rstrip() for line in lines]


def _extent(lines: Sequence[_Line]) -> XY:
    return max(map(_width, lines), default=0), sum(_LEADING * line.size for line in lines)


@functools.lru_cache(4096)
def _width(line: _Line) -> float:
    """A line's width, with a little to spare, since letters are fitted to whole pixels when they are drawn."""
    return 1.04 * text_to_path.get_text_width_height_descent(line.text, _font(line), ismath=False)[0] + 1


def _font(line: _Line) -> FontProperties:
    return FontProperties("DejaVu Sans", line.style, weight=line.weight, size=line.size)  # pyright: ignore[reportArgumentType]


def _canvas(left: float, width: float, height: float) -> Axes:
    """Axes that fill a new figure, and are measured in points from the top."""
    axes = _Shown(figsize=((width + 2 * _MARGIN) / 72, (height + 2 * _MARGIN) / 72)).add_axes((0, 0, 1, 1))
    axes.set(xlim=(left - _MARGIN, left + width + _MARGIN), ylim=(height + _MARGIN, -_MARGIN))
    axes.set_axis_off()
    return axes


def _write(axes: Axes, at: XY, lines: Sequence[_Line], align: str = "center") -> None:
    top = at[1] - _extent(lines)[1] / 2
    for line in lines:
        style = {"fontproperties": _font(line), "color": line.colour, "parse_math": False, "usetex": False}
        axes.text(at[0], top + 0.95 * line.size, line.text, ha=align, va="baseline", **style)
        top += _LEADING * line.size


def _draw_box(axes: Axes, centre: XY, size: XY, colour: str) -> None:
    corner, pale = (centre[0] - size[0] / 2, centre[1] - size[1] / 2), [0.84 + 0.16 * x for x in to_rgb(colour)]
    axes.add_patch(FancyBboxPatch(corner, *size, boxstyle="round,pad=0,rounding_size=3", fc=pale, ec=colour, lw=1.2))


def _curved(path: Sequence[layers.Point]) -> list[XY]:
    """The points of cubic curves along a path. It leaves each layer, and meets the next, squarely."""
    points: list[XY] = [path[0]]
    for a, b in itertools.pairwise(path):
        middle = (a.along + b.along) / 2
        points += [(middle, a.across), (middle, b.across), b]
    return points


def _draw_arrow(axes: Axes, points: Sequence[XY], colour: str) -> None:
    path = Path(points, [Path.MOVETO] + [Path.CURVE4] * (len(points) - 1))
    axes.add_patch(FancyArrowPatch(path=path, arrowstyle="-|>", mutation_scale=10, color=colour, lw=1.1))


def _draw_key(axes: Axes, at: XY, kinds: set[str]) -> None:
    x, y = at
    for kind, (text, colour) in (_BOXES | _ARROWS).items():
        if kind in kinds and text:
            if kind in _BOXES:
                _draw_box(axes, (x + 7, y), (12, 9), colour)
            else:
                _draw_arrow(axes, [(x, y), (x + 5, y), (x + 10, y), (x + 15, y)], colour)
            _write(axes, (x + 17, y), [line := _Line(text, 8, _FAINT)], "left")
            x += 26 + _width(line)


def _table_as_figure(table: wording.Table) -> Figure:
    header, *rows = table
    if len(rows) > _MOST_ROWS:
        rows = [*rows[:_MOST_ROWS], [f"and {len(rows) - _MOST_ROWS} more", "", ""]]
    cells = [[[_Line(text, weight="bold")] for text in header]]
    cells += [[[_Line(text) for text in _wrapped(cell, 40)] for cell in row] for row in rows]
    lefts = [0, *itertools.accumulate(max(_extent(x)[0] for x in column) + 16 for column in zip(*cells, strict=True))]
    tops = [0, *itertools.accumulate(max(_extent(x)[1] for x in row) + 5 for row in cells)]
    axes = _canvas(0, lefts[-1], tops[-1])
    for top, row in zip(tops, cells, strict=False):
        for left, lines in zip(lefts, row, strict=False):
            _write(axes, (left, top + 2.5 + _extent(lines)[1] / 2), lines, "left")
    axes.hlines(tops[1:], 0, lefts[-1], "#d8dde2", linewidth=0.6)
    return axes.get_figure()  # pyright: ignore[reportReturnType]
