"""The first mesh of an axis, and its hp refinement. The figures here are tuned, except as noted."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from paulitrain._checks import Array
from paulitrain.cubature.gauss import Runs
from paulitrain.methods.elements.products.axis_space import EXACT_SIZE, MAX_DEGREE, AxisMesh
from paulitrain.methods.elements.products.landscape import Landscape
from paulitrain.methods.elements.products.layout import FINEST_BITS, Layout, Marks

# The error indicators need four terms.
_MIN_DEGREE = 4
# The first mesh has this degree, and an element spans up to so many radians of a wave for each.
# Levels then come out within about 1e-3 of their kinetic energy, wherever they live.
_FIRST_DEGREE, _RADIANS_PER_DEGREE = 9, 1.2
# Away from a narrow place, elements may widen by this much of their distance from it.
_WIDENING = 3
_EVENING_STEPS = 5
# Near a pole, a place sets no limit if it is under this many radians from it, or this many of the
# widths that the survey asks for.
_LEAST_PHASE, _OF_THE_POLE = 1.0, 2.0

# A geometric layer ends 4 times as far from the singular point as it begins. By Bernstein's
# ellipse, its energy then falls by 9 with each degree.
_LAYER_BITS, _GAIN_PER_DEGREE = 2, 9
_MAX_LAYERS, _MAX_GUESSED_LAYERS = 10, 3
# Terms that fall more slowly than this power of the degree come from a singularity. At a named
# point or a corner, the second figure is enough. Elsewhere, the signs must point to a vertex too.
_SINGULAR_ORDER, _MARKED_ORDER, _POINTING = 5, 9, 0.6
# Halving an element gains this factor for each degree if u is smooth, and in all if it has a kink
# in its slope.
_HALVING_GAIN, _ROUGH_GAIN = 3, 8
_MAX_PIECES = 4
# A rate that has been seen on two terms is trusted up to this factor for each degree.
_MAX_GAIN = 30


def _layers(start: int, stop: int, side: int, count: int) -> list[int]:
    """The inner vertices of layers that shrink towards one end, from the outermost on."""
    distances = [(stop - start) >> _LAYER_BITS * layer for layer in range(1, count + 1)]
    return [stop - distance if side else start + distance for distance in distances]


def _thinnest(mesh_span: int) -> int:
    return max(mesh_span >> FINEST_BITS, 2)


class _Limits(NamedTuple):
    """Places, and the widest element that may hold each, in nodes."""

    places: Array
    widths: Array

    def reach(self, start: float, share: float) -> float:
        """The width of the widest element from there on, under a share of these widths."""
        ahead, widths = self.places - start, share * self.widths
        towards = np.maximum(widths, (widths + _WIDENING * ahead) / (1 + _WIDENING))
        return max(
            float(np.where(ahead > 0, towards, widths - _WIDENING * ahead).min()), EXACT_SIZE
        )

    def _march(self, start: int, stop: int, share: float, most: float) -> list[int]:
        vertices = [start]
        while vertices[-1] < stop and len(vertices) <= most:
            vertices.append(vertices[-1] + int(self.reach(vertices[-1], share)))
        return vertices

    def vertices(self, start: int, stop: int) -> list[int]:
        """The fewest from start on, spread so that the last element is as full as the others."""
        found, low, high = self._march(start, stop, 1.0, math.inf), 0.0, 1.0
        for _ in range(_EVENING_STEPS * (len(found) > 2)):
            tried = self._march(start, stop, share := (low + high) / 2, len(found) - 1)
            found, low, high = (tried, low, share) if tried[-1] >= stop else (found, share, high)
        return found[:-1]


def _limits(layout: Layout, landscape: Landscape, axis: int, value: float, count: int) -> _Limits:
    size = layout.grid.lines[axis].size
    places, wavenumbers = landscape.wavenumbers(axis, value)
    # Across a thin layer, the energy goes into no waves along it. By Courant's theorem, a level
    # has no more half waves than its number.
    half_waves = np.gradient(places) @ wavenumbers / math.pi if len(places) > 1 else 0.0
    wavenumbers = wavenumbers * min(1.0, (2 * count + 8) / (half_waves + 1))
    poles = np.array([math.inf, *layout.marks[axis].poles]) / size
    is_wave = wavenumbers * np.abs(places[:, None] - poles).min(axis=1).clip(max=1) > _LEAST_PHASE
    waves = [places[is_wave], _FIRST_DEGREE * _RADIANS_PER_DEGREE / wavenumbers[is_wave]]
    centres, widths = layout.widths(axis)
    # Beside a pole, the rules are graded by themselves.
    is_own = np.abs(centres[:, None] - poles).min(axis=1) > _OF_THE_POLE * widths
    seen = [centres[is_own], widths[is_own] * _FIRST_DEGREE / MAX_DEGREE]
    return _Limits(*size * np.hstack([waves, seen, [[0.5], [0.6]]]))


def first_mesh(
    layout: Layout, landscape: Landscape, axis: int, value: float, count: int
) -> AxisMesh:
    """It follows the coefficients, and the waves of so many levels up to a value."""
    marks, thinnest = layout.marks[axis], _thinnest(layout.grid.lines[axis].size)
    if layout.is_nodal:
        runs = Runs.between(marks.vertices)
        runs = runs.split(-(-runs.sizes // EXACT_SIZE))
        return AxisMesh(runs.edges, runs.sizes)
    limits, edges = _limits(layout, landscape, axis, value, count), marks.vertices.tolist()
    edges = [*itertools.chain(*map(limits.vertices, edges, edges[1:])), edges[-1]]
    vertices, degrees = edges[:1], []
    for start, stop in itertools.pairwise(edges):
        fill = (stop - start) / limits.reach(start, 1.0)
        degree = min(max(math.ceil(_FIRST_DEGREE * fill) + 2, _MIN_DEGREE + 1), _FIRST_DEGREE)
        # Each singular vertex gets a layer of its own.
        sides = [side for side in (0, 1) if (start, stop)[side] in marks.gains]
        sides = sides if stop - start >= thinnest << 2 * _LAYER_BITS else []
        vertices += [*(_layers(start, stop, side, 1)[0] for side in sides), stop]
        degrees += [*[_MIN_DEGREE + 1] * (0 in sides), degree, *[_MIN_DEGREE + 1] * (1 in sides)]
    return AxisMesh.stable(np.array(vertices, np.int64), np.array(degrees, np.int64))


def merged(mesh: AxisMesh, other: AxisMesh) -> AxisMesh:
    """The first, with each element that the second has cut or raised cut and raised in turn."""
    owners = np.searchsorted(mesh.vertices, other.vertices[:-1], side="right") - 1
    narrowest, degrees = mesh.sizes, mesh.degrees.copy()
    np.minimum.at(narrowest, owners, other.sizes)
    np.maximum.at(degrees, owners, other.degrees)
    pieces = np.minimum(np.rint(mesh.sizes / narrowest).astype(np.int64), _MAX_PIECES)
    pieces = np.where(mesh.is_exact, 1, pieces)
    return AxisMesh.stable(Runs.between(mesh.vertices).split(pieces).edges, degrees.repeat(pieces))


class Element(NamedTuple):
    start: int
    stop: int
    degree: int
    excess: float  # its error over what is allowed
    order: float  # see Indicators
    side: float


class _Change(NamedTuple):
    vertices: list[int]  # the new ones, ascending
    degrees: list[int]
    gain: float  # by which the error should fall


def _graded(element: Element, side: int, gain: float, most: int, thinnest: int) -> _Change | None:
    start, stop, degree, excess, *_ = element
    room = ((stop - start) // thinnest).bit_length() - 1
    count = min(math.ceil(math.log(excess, gain)), most, room // _LAYER_BITS)
    if count < 1:
        return None
    # All of the singular part's energy is about degree**4 times that of the terms left out.
    outermost = math.log(min(excess, gain**count) * degree**4, _GAIN_PER_DEGREE) + 1
    falls = math.log(gain, _GAIN_PER_DEGREE)
    degrees = [
        min(max(math.ceil(outermost - falls * layer), _MIN_DEGREE), MAX_DEGREE)
        for layer in range(count + 1)
    ]
    degrees[0] = max(degrees[0], degree)
    way = 1 if side else -1
    return _Change(_layers(start, stop, side, count)[::way], degrees[::way], gain**count)


def _change(element: Element, marks: Marks, thinnest: int) -> _Change:
    start, stop, degree, excess, order, pointing = element
    for side in sorted((0, 1), key=lambda side: pointing * (1 - 2 * side)):
        vertex, change = (start, stop)[side], None
        if vertex in marks.gains and (order < _MARKED_ORDER or degree <= _MIN_DEGREE + 1):
            change = _graded(element, side, marks.gains[vertex], _MAX_LAYERS, thinnest)
        elif (
            vertex in marks.vertices
            and order < _SINGULAR_ORDER
            and pointing * (2 * side - 1) > _POINTING
        ):
            change = _graded(element, side, 1 << 2 * _LAYER_BITS, _MAX_GUESSED_LAYERS, thinnest)
        if change:
            return change

    most = min(_MAX_PIECES, (stop - start) // thinnest)
    if order < _SINGULAR_ORDER and degree > _MIN_DEGREE + 2 and most > 1:
        pieces = min(most, math.ceil(excess ** (1 / math.log2(_ROUGH_GAIN))))
        gain = pieces ** math.log2(_ROUGH_GAIN)
    else:
        rate = min(max(((degree - 1) / (degree - 3)) ** (order / 2), 2), _MAX_GAIN)
        for pieces in range(1, max(most, 1) + 1):
            shrinking = pieces ** math.log2(_HALVING_GAIN)
            needed = math.log(excess) + degree * math.log(rate)
            new = math.ceil(needed / math.log(rate * shrinking))
            if new <= MAX_DEGREE:
                break
        new = min(max(new, degree - pieces, _MIN_DEGREE), MAX_DEGREE)
        degree, gain = new, (rate * shrinking) ** new / rate**degree
    vertices = [start + (stop - start) * piece // pieces for piece in range(1, pieces)]
    return _Change(vertices, [degree] * pieces, gain)


def refined(
    mesh: AxisMesh, marks: Marks, excess: Array, orders: Array, sides: Array
) -> tuple[AxisMesh, Array]:
    """A mesh on which no excess should be over 1, and what each old element's should fall to."""
    vertices, degrees, left = mesh.vertices[:1].tolist(), [], excess.copy()
    thinnest = _thinnest(int(mesh.vertices[-1]))
    columns = mesh.vertices[:-1], mesh.vertices[1:], mesh.degrees, excess, orders, sides
    for index, element in enumerate(map(Element, *(column.tolist() for column in columns))):
        is_kept = element.excess <= 1 or element.degree == element.stop - element.start
        change = (
            _Change([], [element.degree], 1.0) if is_kept else _change(element, marks, thinnest)
        )
        vertices += [*change.vertices, element.stop]
        degrees += change.degrees
        left[index] /= change.gain
    return AxisMesh.stable(np.array(vertices, np.int64), np.array(degrees, np.int64)), left
