"""Place the boxes and labelled arrows of a graph in layers, so that nothing overlaps (Sugiyama and others 1981).

Boxes are in the odd layers, and labels in the even ones. An arrow has a place of its own in each layer that it passes,
and bends only in the empty gaps between layers. `along` is the way in which layers follow each other, and `across` is
the other. Sizes are in points.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse

_BETWEEN_PLACES, _BETWEEN_ARROWS, _BESIDE_THE_LINE = 12.0, 13.0, 3.0
_LEAST_GAP, _MOST_GAP, _GAP_FOR_A_SHIFT = 18.0, 50.0, 0.4  # a gap is wider where arrows shift far across it
_STRAIGHT = 4.0  # at each side of a gap, so that an arrow's head is not on its bend
_SWEEPS = 8


class Size(NamedTuple):
    along: float
    across: float


class Point(NamedTuple):
    along: float
    across: float


class Arrow(NamedTuple):
    source: int | None  # the number of a box, or None for the outside
    target: int | None
    label: Size


class Layout(NamedTuple):
    boxes: list[tuple[Point, Size]]  # each one's centre and size
    paths: list[list[Point]]  # from source to target: the two ends of a bend, then those of the next bend
    labels: list[Point]  # each one's centre
    crossings: int


@dataclass(eq=False)
class _Place:
    """A box, or an arrow's room in one layer."""

    layer: int
    length: float  # along
    before: float  # its reach across, on each side of `across`
    after: float
    is_box: bool = False
    earlier: list["_Place"] = field(default_factory=list)  # its neighbours in the layer before, and in the next
    later: list["_Place"] = field(default_factory=list)
    order: int = 0
    across: float = 0.0

    def port(self, neighbour: "_Place") -> float:
        """How far from its middle the arrow to that neighbour meets it."""
        side = sorted(self.later if neighbour.layer > self.layer else self.earlier, key=lambda x: x.order)
        return (self.before + self.after) * ((side.index(neighbour) + 0.5) / len(side) - 0.5) * self.is_box


def laid_out(boxes: Sequence[Size], arrows: Sequence[Arrow]) -> Layout:
    """The layout. Where arrows make a circle, it is the last of them that points backwards."""
    places = [
        _Place(2 * rank + 1, size.along, size.across / 2, size.across / 2, is_box=True)
        for size, rank in zip(boxes, _ranks(len(boxes), arrows), strict=True)
    ]
    chains, labelled = zip(*(_chain(arrow, places) for arrow in arrows), strict=True) if arrows else ((), ())
    for box in places:
        box.before = box.after = max(box.before, _BETWEEN_ARROWS * max(len(box.earlier), len(box.later)) / 2)
    # Entries and exits come last, and so stay at the side unless that makes arrows cross.
    everything = list(dict.fromkeys([*places, *itertools.chain(*sorted(chains, key=lambda x: len(x) == 2))]))
    layers = [[x for x in everything if x.layer == layer] for layer in sorted({x.layer for x in everything})]
    crossings = _order(layers)
    _spread(layers)
    spans = _spans(layers)

    def middle(place: _Place) -> float:
        return sum(spans[place.layer]) / 2

    def path(chain: list[_Place]) -> list[Point]:
        def end(place: _Place, towards: _Place) -> list[Point]:
            way, across = np.sign(towards.layer - place.layer), place.across + place.port(towards)
            edge = Point(spans[place.layer][int(way > 0)] + way * _STRAIGHT, across)
            return [Point(middle(place) + way * place.length / 2, across), edge]

        bends = [x for a, b in itertools.pairwise(chain) for x in (end(a, b)[1], end(b, a)[1])]
        return [end(chain[0], chain[1])[0], *bends, end(chain[-1], chain[-2])[0]]

    return Layout(
        boxes=[(Point(middle(x), x.across), Size(x.length, 2 * x.before)) for x in places],
        paths=[path(chain) for chain in chains],
        labels=[
            Point(middle(x), x.across + x.after - a.label.across / 2) for x, a in zip(labelled, arrows, strict=True)
        ],
        crossings=crossings,
    )


def _ranks(count: int, arrows: Sequence[Arrow]) -> list[int]:
    """How many boxes come before each. No arrow joins two of the same rank."""
    leads, forward = np.eye(count, dtype=bool), []
    for source, target, _ in arrows:
        if source is not None and target is not None:
            first, second = (target, source) if leads[target, source] else (source, target)
            leads |= np.outer(leads[:, first], leads[second])
            forward.append((first, second))
    ranks, in_order = [0] * count, np.argsort(leads.sum(axis=0), kind="stable")
    for box in in_order:
        ranks[box] = max((ranks[a] + 1 for a, b in forward if b == box), default=0)
    for box in in_order[::-1]:  # one that nothing leads to is put just before what it leads to
        if not any(b == box for _, b in forward):
            ranks[box] = min((ranks[b] - 1 for a, b in forward if a == box), default=0)
    return ranks


def _chain(arrow: Arrow, boxes: Sequence[_Place]) -> tuple[list[_Place], _Place]:
    """The places through which an arrow runs, from its source; and that of its label."""
    source, target = (None if x is None else boxes[x] for x in arrow[:2])
    length, width = arrow.label
    if source and target:
        way = 1 if target.layer > source.layer else -1
        between = [_Place(layer, 0, 0, 0) for layer in range(source.layer + way, target.layer, way)]
        label = between[len(between) // 4 * 2]
        label.length, label.after, chain = length, width + _BESIDE_THE_LINE, [source, *between, target]
    else:
        box = source or target
        assert box
        label = _Place(box.layer + (1 if source else -1), length + 2 * _BESIDE_THE_LINE, width / 2, width / 2)
        chain = [box, label] if source else [label, box]
    for pair in itertools.pairwise(chain):
        first, second = sorted(pair, key=lambda x: x.layer)
        first.later.append(second)
        second.earlier.append(first)
    return chain, label


def _order(layers: list[list[_Place]]) -> int:
    """Order each layer so that few arrows cross, and return how many do."""

    def numbered(layer: list[_Place]) -> None:
        for order, place in enumerate(layer):
            place.order = order

    def crossed(a: _Place, b: _Place) -> int:
        """The crossings of these two places' arrows, if `a` comes first."""
        sides = (itertools.product(a.earlier, b.earlier), itertools.product(a.later, b.later))
        return sum(x.order > y.order for x, y in itertools.chain(*sides))

    def sort(layer: list[_Place], is_by_later: bool) -> None:
        """Sort by the mean order of the neighbours on one side. A place that has none stays by the one before it."""
        keys = [-1.0]
        for neighbours in (x.later if is_by_later else x.earlier for x in layer):
            keys.append(sum(x.order for x in neighbours) / len(neighbours) if neighbours else keys[-1])
        layer.sort(key=lambda x: keys[x.order + 1])
        numbered(layer)

    for layer in layers:
        numbered(layer)
    fewest, best = np.inf, layers
    for sweep in range(_SWEEPS):
        for layer in layers[:: -1 if sweep % 2 else 1]:
            sort(layer, is_by_later=sweep % 2 == 1)
        for layer in layers * 3:
            for i in [*range(len(layer) - 1), *range(len(layer) - 2, -1, -1)]:
                # A swap that gains nothing may let the next layer gain, so every other pair of sweeps makes those too.
                if (now := crossed(layer[i], layer[i + 1])) and crossed(layer[i + 1], layer[i]) < now + sweep // 2 % 2:
                    layer[i], layer[i + 1] = layer[i + 1], layer[i]
                    numbered(layer)
        crossings = sum(crossed(a, b) for layer in layers for a, b in itertools.combinations(layer, 2)) // 2
        if crossings < fewest:
            fewest, best = crossings, [list(layer) for layer in layers]
    layers[:] = best
    for layer in layers:
        numbered(layer)
    return int(fewest)


def _spread(layers: list[list[_Place]]) -> None:
    """Set each place `across`, so that arrows are as straight as they can be without any overlap."""
    number = {place: i for i, place in enumerate(itertools.chain(*layers))}
    links = [(a, b) for a in number for b in a.later]
    limits: list[tuple[dict[int, int], float]] = []  # each says that a weighted sum is no more than a bound
    for a, b in (pair for layer in layers for pair in itertools.pairwise(layer)):
        limits.append(({number[a]: 1, number[b]: -1}, -(a.after + _BETWEEN_PLACES + b.before)))
    for shift, (a, b) in enumerate(links, start=len(number)):
        limits += [({number[a]: x, number[b]: -x, shift: -1}, x * (b.port(a) - a.port(b))) for x in (1, -1)]
    width = len(number) + len(links)
    limits += [({number[layer[-1]]: 1, width: -1}, -layer[-1].after) for layer in layers]
    matrix = sparse.lil_array((len(limits), width + 1))
    for row, (weights, _) in enumerate(limits):
        matrix[row, list(weights)] = list(weights.values())
    # An entry or an exit gives way to an arrow between boxes, and a narrow figure is worth a few bends.
    costs = [1.0 if all(x.is_box or (x.earlier and x.later) for x in link) else 0.6 for link in links]
    bounds = [(place.before, None) for place in number] + [(0, None)] * (len(links) + 1)
    found = optimize.linprog([0] * len(number) + [*costs, 1.5], matrix, [x for _, x in limits], bounds=bounds)
    for place, across in zip(number, found.x, strict=False):
        place.across = across


def _spans(layers: list[list[_Place]]) -> dict[int, tuple[float, float]]:
    """Where each layer begins and ends."""
    spans, begin = {}, 0.0
    for layer in layers:
        spans[layer[0].layer] = begin, (end := begin + max(x.length for x in layer))
        shift = max((abs(a.across + a.port(b) - b.across - b.port(a)) for a in layer for b in a.later), default=0)
        begin = end + min(_LEAST_GAP + _GAP_FOR_A_SHIFT * shift, _MOST_GAP)
    return spans
