"""The first mesh of a box for a source or an initial state, and the plan for a finer one."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from paulitrain._checks import TINY, Array
from paulitrain._memory import require_memory
from paulitrain.elements.box.axis_space import AxisMesh
from paulitrain.elements.box.constraints import MeshConstraints, RequiredVertices
from paulitrain.elements.box.forms import Basis
from paulitrain.elements.box.meshing import first_mesh
from paulitrain.elements.box.operator import BoxOperator
from paulitrain.elements.box.refinement import MARKED_ORDER, refined, tails
from paulitrain.elements.box.sampled_coefficients import SampledCoefficients
from paulitrain.elements.box.system import System
from paulitrain.linalg.tensors import on_axis, unfolded

# All of these are tuned. Terms that fall more slowly than this order, with signs this regular, come
# from a corner.
_CORNER_ORDER, _POINTING = 13, 0.8
# On the first mesh, p and w change by up to so many e-folds over an element. That is seen at the
# first count of places along its axis, and the second across.
_E_FOLDS, _STEEPNESS_PLACES = 4, (512, 7)
# An element in the layer of a drift counts as if it had this share of its axis.
_WIDTH_OF_A_LAYER = 0.01


def first_meshes(
    constraints: MeshConstraints, coefficients: SampledCoefficients, energy: float
) -> list[AxisMesh]:
    """Follow oscillations of that energy, and p or w where they change by many orders."""
    waves, lines = math.pi * math.sqrt(max(energy - coefficients.bottom, 0)), constraints.grid.lines
    require_memory(100 * waves**2, "a mesh for waves this short", "use a smaller box")
    meshes = []
    for axis in range(len(lines)):
        mesh = first_mesh(coefficients, axis, energy, math.inf)
        counts = np.where(np.arange(len(lines)) == axis, *_STEEPNESS_PLACES)
        places = [
            np.floor((np.arange(count) + 0.45) / count * line.size)
            for count, line in zip(counts, lines, strict=True)
        ]
        p, _, w = coefficients.at(places)
        changes = np.zeros(counts[axis] - 1)
        for values in (values for values in (*p, w) if values.shape[axis] > 1):
            steps = np.abs(np.diff(np.log(values + TINY), axis=axis))
            changes = np.maximum(changes, unfolded(steps, axis).max(axis=1))
        # A jump is one step, and gets no pieces.
        e_folds = np.cumsum(changes.clip(max=_E_FOLDS / 2))
        pieces = 1 + np.diff(np.interp(mesh.vertices, places[axis][1:], e_folds)) // _E_FOLDS
        meshes.append(mesh.split(np.where(mesh.is_exact, 1, pieces).astype(np.int64)))
    return meshes


class AxisIndicators(NamedTuple):
    """For the elements of one axis, relative to u."""

    local: Array  # the norm of the terms left out
    spreading: Array  # the error that their energy causes everywhere
    # The energy of a term falls as the degree to the minus this power.
    orders: Array
    # Near -1 if what slows that lies at the left end, and near 1 if at the right.
    sides: Array


def axis_indicators(
    operator: BoxOperator, bases: Sequence[Basis], cores: Array, weights: Array | float, axis: int
) -> AxisIndicators:
    """`weights` take the energy that each core leaves out to a relative error."""
    system, count = operator.system, len(bases)
    places = [on_axis(space.nodes.points, a, count) for a, space in enumerate(system.spaces)]
    mesh, space = system.meshes[axis], system.spaces[axis]
    volumes = operator.plain_weights() * system.constraints.grid.is_outside_holes(places)
    volumes = np.add.reduceat(volumes, space.nodes.firsts[:-1], axis)
    left_out = tails(system, bases, cores, volumes, np.ones(len(cores)), axis)
    degrees, widths = np.maximum(mesh.degrees, 2), mesh.sizes / space.line.size
    local = np.sqrt(left_out.errors.max(axis=0) / (4 * degrees**2 - 4 * degrees - 3))
    if axis in system.grid.definition.drift:
        # A thin layer adds little to a mean square, but it is what a drift is solved for.
        layer = 1 / max(np.abs(system.coefficients.drift_rates(axis)[1:]).max(), 1)
        local *= np.sqrt(np.maximum(_WIDTH_OF_A_LAYER / np.maximum(widths, layer), 1))
    spreading = np.max(left_out.errors.T * weights, axis=1) * 2 / widths**2
    return AxisIndicators(local, spreading, left_out.orders, left_out.sides)


def _with_corners(
    mesh: AxisMesh, required: RequiredVertices, axis: AxisIndicators
) -> tuple[RequiredVertices, Array]:
    """Mark as singular each fixed vertex that slowly falling terms point to, and cap their order.

    A plain corner is too mild to matter to an eigenvalue, but the error in u itself shows it.
    """
    vertices = np.where(axis.sides > 0, mesh.vertices[1:], mesh.vertices[:-1])
    is_slow = (axis.orders < _CORNER_ORDER) & (np.abs(axis.sides) > _POINTING)
    is_slow &= np.isin(vertices, required.vertices)
    # Where u goes as r**a, terms fall at the order 4 a + 1, and the local error as r**(a + 1).
    gains = 4 ** np.clip((axis.orders[is_slow] + 3) / 4, 1, 3)
    guessed = dict(zip(vertices[is_slow].tolist(), gains.tolist(), strict=True))
    orders = np.where(is_slow, np.minimum(axis.orders, MARKED_ORDER - 1), axis.orders)
    return required._replace(gains=guessed | required.gains), orders


def plan(
    system: System, indicators: Sequence[AxisIndicators], has_corners: bool, allowed: float
) -> tuple[list[AxisMesh], float]:
    """Return meshes on which no element should pass `allowed`, and their expected indicator."""
    meshes, squares = [], 0.0
    columns = system.meshes, system.constraints.required, indicators
    for mesh, required, axis in zip(*columns, strict=True):
        orders = axis.orders
        if has_corners:
            required, orders = _with_corners(mesh, required, axis)
        is_marked = np.isin(mesh.vertices, list(required.gains))
        # Towards a singular place, the local error falls at least as fast as the energy.
        powers = np.where(is_marked[:-1] | is_marked[1:], 1, 2)
        excess = np.maximum((axis.local / allowed) ** powers, axis.spreading / allowed)
        finer, left = refined(mesh, required, excess, orders, axis.sides)
        meshes.append(finer)
        squares += np.sum(axis.local**2 * (left / (excess + TINY)) ** (2 / powers))
    return meshes, math.sqrt(squares)
