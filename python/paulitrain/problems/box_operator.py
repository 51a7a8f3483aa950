"""The stencil of a problem with several axes, as a matrix on sqrt(w) u."""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from paulitrain._checks import Array
from paulitrain.decomposition.entries import Field
from paulitrain.decomposition.layers import Bands
from paulitrain.decomposition.stencil import Stencil, stencil_of
from paulitrain.linalg.tensors import replaced
from paulitrain.problems.box import BoxGrid
from paulitrain.problems.three_point import (
    Stiffness,
    at_any_faces,
    axis_bands,
    field_of,
    potential_entries,
)
from paulitrain.problems.weak_form import SELF_ADJOINT_KINDS, Term


def _at_nodes(function: Callable[[Sequence[Array]], Array], nodes: Sequence[Array]) -> Array:
    return function([index.astype(float) for index in nodes])


def _field(
    grid: BoxGrid,
    function: Callable[[Sequence[Array]], Array],
    axes: Sequence[int],
    shared_sizes: Sequence[int] = (),
) -> Field:
    """`function` takes places, which are floats."""
    return field_of(functools.partial(_at_nodes, function), axes, len(grid.lines), shared_sizes)


def _w(grid: BoxGrid, places: Sequence[Array]) -> Array:
    w = grid.at(grid.definition.w, places)
    if not w.all():
        raise ValueError(
            "w is 0.0 at a node, and discretize divides by it; only solve takes a w that vanishes"
        )
    return w


def _p_at_end(grid: BoxGrid, term: Term, side: int, places: Sequence[Array]) -> Array:
    """Return what stands for p on the outermost faces."""
    line, shape = grid.lines[term.axis], [1] * places[0].ndim
    if line.is_ring or line.ends[side] == "dirichlet":
        face = np.full(shape, line.size - 1.0 if side or line.is_ring else -1.0)
        return grid.p_on_faces(term.coefficient, term.axis, replaced(places, term.axis, face))
    sides = (robin for robin in grid.form.of_kind("robin", term.axis) if robin.side == side)
    total = sum((grid.coefficient(robin, places) for robin in sides), np.zeros(shape))
    return total * line.grid.h * line.grid.h


def _p_before_nodes(grid: BoxGrid, term: Term, places: Sequence[Array]) -> Array:
    axis, line = term.axis, grid.lines[term.axis]

    def after(nodes: Array) -> Array:
        return grid.p_on_faces(term.coefficient, axis, replaced(places, axis, nodes))

    if axis not in term.coefficient.axes:
        return after(np.zeros_like(places[axis]))
    if line.ends == ("dirichlet", "dirichlet"):
        return after(places[axis] - 1)
    return at_any_faces(
        places[axis], line.size, after, lambda end: _p_at_end(grid, term, end, places)
    )


def _stiffness(grid: BoxGrid, term: Term) -> Stiffness:
    axis, axes, line = term.axis, term.coefficient.axes, grid.lines[term.axis]
    sizes = [other.size + (index == axis) for index, other in enumerate(grid.lines)]
    faces = _field(grid, functools.partial(_p_before_nodes, grid, term), axes, sizes)
    bloch_factor = line.bloch_factor if line.is_ring else 0.0
    if axis not in axes and (line.is_ring or line.ends == ("dirichlet", "dirichlet")):
        return Stiffness(line.grid.h, faces, None, bloch_factor)
    sides = (other for robin in grid.form.of_kind("robin", axis) for other in robin.axes)
    across, nodes = sorted({*axes, *sides} - {axis}), [other.size for other in grid.lines]
    left, right = (
        _field(grid, functools.partial(_p_at_end, grid, term, side), across, nodes)
        for side in (0, 1)
    )
    return Stiffness(line.grid.h, faces, (left, right), bloch_factor)


def operator_of(grid: BoxGrid) -> Stencil:
    grid.form.check_has_only("discretize", *SELF_ADJOINT_KINDS)
    lines, is_open = grid.lines, None
    sizes = [line.size for line in lines]
    w = _field(grid, functools.partial(_w, grid), grid.definition.w.axes, sizes)
    if grid.holes:
        is_open = _field(grid, grid.is_outside_holes, range(len(lines)), sizes)
    axes = [
        axis_bands(
            term.coefficient.name, axis, line.grid.num_qubits, _stiffness(grid, term), w, is_open
        )
        for axis, (line, term) in enumerate(zip(lines, grid.form.of_kind("diffusion"), strict=True))
    ]
    potentials = []
    for term in grid.form.of_kind("potential"):
        q = _field(grid, functools.partial(grid.coefficient, term), term.coefficient.axes)
        potentials.append(potential_entries(term.coefficient.name, q, w, is_open))
    points = [
        [int(line.nearest_nodes(line.place(x))) for line, x in zip(lines, point, strict=True)]
        for point in grid.definition.points
    ]
    points += [[first for first, _ in hole] for hole in grid.holes]
    return stencil_of(Bands(axes, potentials, points, bool(grid.definition.sampled_qubits)))
