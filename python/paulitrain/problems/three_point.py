"""The bands of -(p u')' + q u on sqrt(w) u, from its coefficients as functions of the nodes."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from paulitrain._checks import Array
from paulitrain.decomposition.entries import Entries, Field, Input, OnNodes, OnRanges
from paulitrain.decomposition.layers import AxisBands


def field_of(
    function: OnNodes,
    axes: Sequence[int],
    count: int,
    shared_sizes: Sequence[int] = (),
    shortcut: OnRanges | None = None,
) -> Field:
    """Return a function on `count` axes, which is a number if it depends on none of them.

    Give the number of its places on each axis if several entries read it at the same place.
    """
    if not axes:
        return Field(function([np.zeros([1] * count, np.int64)] * count).item())
    shape = [size if axis in axes else 1 for axis, size in enumerate(shared_sizes)]
    return Field(function, axes, shape or None, shortcut)


class Stiffness(NamedTuple):
    """p along one axis."""

    h: float

    # Face i lies before node i. If they vary along the axis, they include the two ends.
    faces: Field
    # What stands for the outermost faces, or None if all faces are alike.
    ends: tuple[Field, Field] | None
    # On a ring, the ends are one face, and u past the last node is this times u at the first.
    bloch_factor: complex = 0.0


def at_any_faces(
    faces: Array,
    size: int,
    after_nodes: Callable[[Array], Array],
    at_end: Callable[[int], Array | float],
) -> Array:
    """Return the stiffness at some faces. `after_nodes` gives it only between two nodes."""
    if faces.min(initial=1) > 0 and faces.max(initial=0) < size:
        return after_nodes(faces - 1)
    values = after_nodes((faces - 1).clip(0, size - 2))
    for side, face in enumerate((0, size)):
        if (is_end := faces == face).any():
            values = np.where(is_end, at_end(side), values)
    return values


class _AlmostConstant(NamedTuple):
    """A function along an axis that has one value, but for a few nodes."""

    axis: int
    values: Mapping[int, float]
    elsewhere: float

    def at(self, nodes: Sequence[Array]) -> Array:
        places = [nodes[self.axis] == node for node in self.values]
        return np.select(places, list(self.values.values()), self.elsewhere)

    def on(self, ranges: Sequence[range]) -> Array | None:
        is_plain = not any(node in ranges[self.axis] for node in self.values)
        return np.full([1] * len(ranges), self.elsewhere) if is_plain else None

    def as_input(self) -> Input:
        return Input(Field(self.at, [self.axis], shortcut=self.on))


def _over_w(name: str, products: Sequence[Sequence[Input]], factor: complex, w: Field) -> Entries:
    if not w.axes:
        return Entries(name, products, factor / w.constant)
    return Entries(name, [[*inputs, Input(w, power=-1)] for inputs in products], factor)


def potential_entries(name: str, q: Field, w: Field, is_open: Field | None = None) -> Entries:
    """`is_open` is zero in the holes."""
    return _over_w(name, [[Input(q), Input(is_open)] if is_open else [Input(q)]], 1.0, w)


def axis_bands(
    name: str,
    axis: int,
    num_qubits: int,
    stiffness: Stiffness,
    w: Field,
    is_open: Field | None = None,
) -> AxisBands:
    faces, last, corner = stiffness.faces, (1 << num_qubits) - 1, None
    scale = 1 / stiffness.h / stiffness.h

    def coupling(face: Input, distance: int, phase: complex) -> Entries:
        inputs = [face]
        if is_open:
            inputs += [Input(is_open), Input(is_open, axis, distance)]
        if not w.axes:
            return Entries(name, [inputs], -phase * scale / w.constant)
        inputs += [Input(w, power=-0.5), Input(w, axis, distance, power=-0.5)]
        return Entries(name, [inputs], -phase * scale)

    beside = [[Input(faces)], [Input(faces, axis, 1)]]
    if stiffness.ends and axis not in faces.axes:
        left, right = stiffness.ends
        beside = [
            [Input(faces), _AlmostConstant(axis, {0: 1.0, last: 1.0}, elsewhere=2.0).as_input()],
            [Input(left), _AlmostConstant(axis, {0: 1.0}, elsewhere=0.0).as_input()],
            [Input(right), _AlmostConstant(axis, {last: 1.0}, elsewhere=0.0).as_input()],
        ]
    seam = stiffness.ends[0] if stiffness.ends else faces
    if stiffness.bloch_factor:
        corner = coupling(Input(seam), last, stiffness.bloch_factor.conjugate())
    varies_only_at_ends = stiffness.ends is not None and axis not in (*faces.axes, *w.axes)
    diagonal, upper = _over_w(name, beside, scale, w), coupling(Input(faces, axis, 1), 1, 1.0)
    return AxisBands(num_qubits, diagonal, upper, None, corner, varies_only_at_ends)
