"""The diagram of a declared model is judged by what is drawn: by the extents of its text, boxes and arrows."""

import itertools

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch
from outlines import SHAPES, grid, outline

from hivjax.pages import diagram
from hivjax.pages.document import Document


def tangle(seed, count=15, more=8):
    """A tree of compartments, with further flows in any direction."""
    rng = np.random.default_rng(seed)
    names = [f"c{i}" + "_name" * rng.integers(5) for i in range(count)]
    pairs = [(rng.integers(i), i) for i in range(1, count)] + [rng.choice(count, 2, replace=False) for _ in range(more)]
    flows = [f"flow{i}{'_word' * rng.integers(4)} {names[a]} {names[b]}" for i, (a, b) in enumerate(pairs)]
    flows += [f"aids {x} +" for x in rng.choice(names[1:], 4, replace=False)] + [f"entrants - {names[0]}"]
    return outline([f"{'SIDT'[(i + 2) // 5 + (i > 0) - (i > 12)]}:{x}" for i, x in enumerate(names)], flows, ["sex"])


ALL = SHAPES | {f"tangle{seed}": tangle(seed) for seed in range(3)}


def drawn(given):
    """In pixels: each text with its extent, each box's extent, and points along each arrow, from its tail."""
    figure = diagram.figure(given)
    FigureCanvasAgg(figure).draw()
    (axes,) = figure.axes
    t = np.linspace(0, 1, 40)[:, None]

    def along(arrow):
        points = axes.transData.transform(arrow._path_original.vertices)
        curves = (points[i : i + 4] for i in range(0, len(points) - 1, 3))
        return np.concatenate(
            [(1 - t) ** 3 * a + 3 * t * (1 - t) * ((1 - t) * b + t * c) + t**3 * d for a, b, c, d in curves]
        )

    texts = [(x.get_text(), x.get_window_extent()) for x in axes.texts]
    boxes = [x.get_window_extent() for x in axes.patches if isinstance(x, FancyBboxPatch)]
    return figure, texts, boxes, [along(x) for x in axes.patches if isinstance(x, FancyArrowPatch)]


def within(extent, points):
    return ((points > extent.min) & (points < extent.max)).all(axis=-1)


@pytest.mark.parametrize("name", ALL)
def test_nothing_overlaps_and_each_flow_joins_its_compartments(name):
    figure, texts, boxes, arrows = drawn(given := ALL[name])
    extents, points = [extent.padded(-0.5) for _, extent in texts], np.concatenate([np.empty((0, 2)), *arrows])
    assert not any(a.overlaps(b) for each in (extents, boxes) for a, b in itertools.combinations(each, 2))
    assert not any(within(x, points).any() for x in (*extents, *(box.padded(-1) for box in boxes)))
    assert all(within(box, x.get_points()).all() for box in boxes for x in extents if box.overlaps(x))
    assert all(within(figure.bbox, x.get_points()).all() for x in (*extents, *boxes))
    assert all(np.hypot(*(x[-1] - x[-40])) > 3 for x in arrows)  # or an arrow would have no direction for its head

    def compartment_at(point):
        inside = "".join(text for box in boxes if within(box.padded(1), point) for text, x in texts if box.overlaps(x))
        return max((x["name"] for x in given["compartments"] if inside.startswith(x["name"])), key=len, default=None)

    joined = {(compartment_at(x[0]), compartment_at(x[-1])) for x in arrows} - {(None, None)}
    flows = [x for x in given["flows"] if x["name"] != "other_deaths" and x["source"] != x["target"]]
    assert joined == {(x["source"], x["target"]) for x in flows}
    assert all(x["name"] in "".join(text for text, _ in texts) for x in given["flows"])


def test_a_flow_of_every_compartment_is_noted_once():
    texts = [text for text, _ in drawn(SHAPES["grid"])[1]]
    noted = [text for text in texts if "ageing" in text or "other_deaths" in text]
    assert noted == ["Within every compartment: ageing", "Out of every compartment: other_deaths"]


def test_users_names_stay_text():
    given = outline(["I:a"], ["aids a +", "<i>$x_$ a -"], [r"$\nonsense$"])  # as mathematics, neither could be drawn
    assert {r"$\nonsense$", "<i>$x_$"} <= {text for text, _ in drawn(given)[1]}
    diagram.section(page := Document(), given)
    assert "&lt;i&gt;$x_$" in page.html() and "<i>" not in page.html()


@pytest.mark.parametrize("given", [grid(9), tangle(0, more=50)], ids=["many compartments", "many crossings"])
def test_a_model_that_no_diagram_could_show_has_a_table(given):
    diagram.section(page := Document(), given)
    assert "<img" not in page.html() and all(f"<td>{x['name']}</td>" in page.html() for x in given["flows"])
    _, texts, boxes, _ = drawn(given)
    assert not boxes and {x["name"] for x in given["flows"]} <= {text for text, _ in texts}
