"""The first mesh of an axis. The figures here are tuned."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from paulitrain._checks import Array
from paulitrain.cubature.gauss import Runs
from paulitrain.elements.box.axis_space import AxisMesh
from paulitrain.elements.box.refinement import (
    LAYER_BITS,
    MAX_PIECES,
    MIN_DEGREE,
    layers,
    thinnest_of,
)
from paulitrain.elements.box.sampled_coefficients import SampledCoefficients
from paulitrain.elements.line.mesh import EXACT_SIZE

# The first mesh has this degree, and an element spans up to so many radians of a wave for each.
# Levels then come out within about 1e-3 of their kinetic energy, wherever they live.
_FIRST_DEGREE, _RADIANS_PER_DEGREE = 9, 1.2
# The first element in a layer of a drift spans so many of its e-folds.
_E_FOLDS_IN_A_LAYER = 4
# Away from a narrow place, elements may widen by this much of their distance from it.
_WIDENING = 3
# Bisection evens out the elements to 1 / 32 of their width.
_EVENING_STEPS = 5
# A limit at the middle, which gives an axis two elements or more.
_AT_LEAST_TWO = [[0.5], [0.6]]
# Near a pole, a place sets no limit if it is under this many radians from it, or this many of the
# widths that feature detection asks for. By the number of axes, a round well that holds a level has
# 0.6 or 0.9 radians at some place of the lattice.
_LEAST_PHASE, _OF_THE_POLE = {1: 0.5, 2: 0.5, 3: 0.85}, 2.0


class _Limits(NamedTuple):
    """Places, and the widest element that may hold each, in nodes."""

    places: Array
    widths: Array

    def widest(self, start: float, share: float) -> float:
        """Return the width of the widest element from there on, under a share of these widths."""
        ahead, widths = self.places - start, share * self.widths
        towards = np.maximum(widths, (widths + _WIDENING * ahead) / (1 + _WIDENING))
        away = widths - _WIDENING * ahead
        return max(float(np.where(ahead > 0, towards, away).min()), EXACT_SIZE)

    def _march(self, start: int, stop: int, share: float, most: float) -> list[int]:
        vertices = [start]
        while vertices[-1] < stop and len(vertices) <= most:
            vertices.append(vertices[-1] + int(self.widest(vertices[-1], share)))
        return vertices

    def vertices(self, start: int, stop: int) -> list[int]:
        """Return the fewest, spread so that the last element is as full as the others."""
        found, low, high = self._march(start, stop, 1.0, math.inf), 0.0, 1.0
        for _ in range(_EVENING_STEPS * (len(found) > 2)):
            tried = self._march(start, stop, share := (low + high) / 2, len(found) - 1)
            if tried[-1] >= stop:
                found, high = tried, share
            else:
                low = share
        return found[:-1]


def _drift_limits(coefficients: SampledCoefficients, axis: int) -> Array:
    """Return rows of places and widths for the layers of a drift, in units of the axis.

    Galerkin's method is unstable on a mesh that misses one, and its indicators are then no guide.
    """
    constraints = coefficients.constraints
    if axis not in constraints.grid.definition.drift:
        return np.zeros((2, 0))
    line, (places, least, largest) = constraints.grid.lines[axis], coefficients.drift_rates(axis)
    # A layer forms where the drift meets a side, a hole or a jump.
    walls = constraints.required[axis].vertices / line.size
    rightwards, leftwards = np.interp(walls, places, largest), -np.interp(walls, places, least)
    rightwards[0] = leftwards[-1] = 0
    rates = np.maximum(rightwards, leftwards)
    if line.is_ring:
        rates[[0, -1]] = 0
    # Where it converges, u piles up in a Gaussian.
    steepest = -np.minimum(np.diff(least), np.diff(largest)) / np.diff(places)
    has_turn = (least[1:] <= 0) & (largest[:-1] >= 0)
    rates = np.append(rates, np.sqrt(steepest.clip(0)) * has_turn)
    widths = np.maximum(_E_FOLDS_IN_A_LAYER / rates.clip(1), thinnest_of(line.size) / line.size)
    return np.array([np.append(walls, places[1:]), widths])


def _limits(coefficients: SampledCoefficients, axis: int, value: float, count: float) -> _Limits:
    constraints = coefficients.constraints
    size = constraints.grid.lines[axis].size
    places, wavenumbers = coefficients.wavenumbers(axis, value)
    # Across a thin layer, the energy goes into no waves along it. By Courant's theorem, a level
    # has no more half waves than its number.
    half_waves = np.gradient(places) @ wavenumbers / math.pi if len(places) > 1 else 0.0
    wavenumbers = wavenumbers * min(1.0, (2 * count + 8) / (half_waves + 1))
    wavenumbers = wavenumbers + coefficients.gauge_wavenumbers(axis, value)
    poles = np.array([math.inf, *constraints.required[axis].poles]) / size
    phases = wavenumbers * np.abs(places[:, None] - poles).min(axis=1).clip(max=1)
    is_wave = phases > _LEAST_PHASE[len(constraints.required)]
    waves = [places[is_wave], _FIRST_DEGREE * _RADIANS_PER_DEGREE / wavenumbers[is_wave]]
    sides, rates = coefficients.binding_sides(axis)
    bound = [sides, _FIRST_DEGREE * _RADIANS_PER_DEGREE / rates / 2]
    centres, widths = constraints.widths(axis)
    # Beside a pole, the rules are graded by themselves.
    is_away = np.abs(centres[:, None] - poles).min(axis=1) > _OF_THE_POLE * widths
    seen = [centres[is_away], widths[is_away]]
    return _Limits(
        *size * np.hstack([waves, seen, bound, _drift_limits(coefficients, axis), _AT_LEAST_TWO])
    )


def first_mesh(
    coefficients: SampledCoefficients, axis: int, value: float, count: float
) -> AxisMesh:
    """Return a mesh that follows the coefficients, and the waves of so many levels to a value."""
    constraints = coefficients.constraints
    required, thinnest = constraints.required[axis], thinnest_of(constraints.grid.lines[axis].size)
    if constraints.is_nodal:
        runs = Runs.between(required.vertices)
        runs = runs.split(-(-runs.sizes // EXACT_SIZE))
        return AxisMesh(runs.edges, runs.sizes)
    limits, edges = _limits(coefficients, axis, value, count), required.vertices.tolist()
    edges = [*itertools.chain(*map(limits.vertices, edges, edges[1:])), edges[-1]]
    vertices, degrees = edges[:1], []
    for start, stop in itertools.pairwise(edges):
        fill = (stop - start) / limits.widest(start, 1.0)
        degree = min(max(math.ceil(_FIRST_DEGREE * fill) + 2, MIN_DEGREE + 1), _FIRST_DEGREE)
        # Each singular vertex gets a layer of its own.
        sides = [side for side in (0, 1) if (start, stop)[side] in required.gains]
        sides = sides if stop - start >= thinnest << 2 * LAYER_BITS else []
        vertices += [*(layers(start, stop, side, 1)[0] for side in sides), stop]
        degrees += [*[MIN_DEGREE + 1] * (0 in sides), degree, *[MIN_DEGREE + 1] * (1 in sides)]
    return AxisMesh.stable(np.array(vertices, np.int64), np.array(degrees, np.int64))


def merged(mesh: AxisMesh, other: AxisMesh) -> AxisMesh:
    """Return the first mesh, with its elements cut and raised as far as the second has them."""
    owners = np.searchsorted(mesh.vertices, other.vertices[:-1], side="right") - 1
    narrowest, degrees = mesh.sizes, mesh.degrees.copy()
    np.minimum.at(narrowest, owners, other.sizes)
    np.maximum.at(degrees, owners, other.degrees)
    pieces = np.minimum(np.rint(mesh.sizes / narrowest).astype(np.int64), MAX_PIECES)
    return mesh._replace(degrees=degrees).split(np.where(mesh.is_exact, 1, pieces))
