"""An operator with constant couplings, as a kinetic part for each axis and a potential."""

import cmath
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from paulitrain._checks import SYMMETRY_ROUND_OFF, Array
from paulitrain.decomposition.entries import Entries
from paulitrain.decomposition.layers import AxisBands, Bands
from paulitrain.linalg.tensors import replaced

# A coupling that is an array or a function is read at every node of up to so many qubits, to see
# whether it is constant.
_READ_QUBITS = 22
# An end of the diagonal that differs from its neighbour by this share of the coupling is a
# boundary condition, and not a slope of the potential.
_END_JUMP = 0.25


class Kinetic(NamedTuple):
    """``hop * (-1, 2, -1)`` on one axis, with other entries at its ends."""

    num_qubits: int
    hop: float
    excess: tuple[float, float]  # of the outermost diagonal entries: -hop at a Neumann end
    corner: complex  # the entry from the first node to the last, on a ring

    @property
    def size(self) -> int:
        return 1 << self.num_qubits

    @property
    def twist(self) -> float:
        """The phase that a wave gains around a ring."""
        return -cmath.phase(-self.corner / self.hop) if self.corner else 0.0

    def energies(self, frequencies: Array) -> Array:
        """Of waves with so many radians from node to node."""
        return np.asarray(4 * self.hop * np.sin(frequencies / 2) ** 2)


class Separated(NamedTuple):
    kinetics: Sequence[Kinetic]
    bands: Bands

    @property
    def counts(self) -> list[int]:
        return self.bands.counts

    @property
    def has_walls(self) -> bool:
        return any(kinetic.hop and not kinetic.corner for kinetic in self.kinetics)

    @property
    def has_flat_potential(self) -> bool:
        diagonals = [given.diagonal for given in self.bands.axes if not given.varies_only_at_ends]
        return not any(entries.axes for entries in (*self.bands.potentials, *diagonals))

    def potential(self, nodes: Sequence[Array]) -> Array:
        """Return it at nodes that broadcast. Each part is read apart, and so keeps its digits."""
        total = sum(entries.checked_at(nodes) for entries in self.bands.potentials)
        for axis, (given, kinetic) in enumerate(zip(self.bands.axes, self.kinetics, strict=True)):
            if not given.varies_only_at_ends:
                left, right = map(bool, kinetic.excess)
                inside = replaced(nodes, axis, nodes[axis].clip(left, kinetic.size - 1 - right))
                total = total + (given.diagonal.checked_at(inside) - 2 * kinetic.hop)
        values = total + np.zeros(np.broadcast_shapes(*(along.shape for along in nodes)))
        if np.abs(values.imag).max() > SYMMETRY_ROUND_OFF * np.abs(values.real).max():
            raise ValueError("operator is not Hermitian, since its diagonal is complex")
        return np.asarray(values.real)


def _along(entries: Entries, axis: int, count: int, indices: Array) -> Array:
    nodes = [indices if other == axis else np.zeros_like(indices) for other in range(count)]
    return entries.checked_at(nodes)


def _constant(entries: Entries, axis: int, count: int, num_qubits: int) -> complex | None:
    """Return the value of a coupling, or None if it may vary."""
    if set(entries.axes) - {axis} or (entries.axes and num_qubits > _READ_QUBITS):
        return None
    values = _along(entries, axis, count, np.arange((1 << num_qubits) - 1 if entries.axes else 1))
    return complex(values[0]) if (values == values[0]).all() else None


def _kinetic(given: AxisBands, axis: int, count: int) -> Kinetic | None:
    n = given.num_qubits
    upper = _constant(given.upper, axis, count, n)
    lower = _constant(given.lower, axis, count, n) if given.lower else upper
    if upper is None or upper.imag or lower != upper or set(given.diagonal.axes) - {axis}:
        return None
    hop, last, excess = -upper.real, (1 << n) - 1, np.zeros(2)
    ends, beside = _along(given.diagonal, axis, count, np.array([[0, last], [1, last - 1]])).real
    if given.varies_only_at_ends:
        excess = ends - 2 * hop
    elif hop and n > 1:
        excess = np.where(np.abs(ends - beside) > _END_JUMP * abs(hop), ends - beside, 0.0)
    corner = complex(_along(given.corner, axis, count, np.array([0]))[0]) if given.corner else 0j
    if corner and (excess.any() or not math.isclose(abs(corner), abs(hop), rel_tol=1e-14)):
        return None
    return Kinetic(n, hop, (float(excess[0]), float(excess[1])), corner)


def separated(bands: Bands) -> Separated | None:
    """Return None unless each axis has one real coupling."""
    kinetics = [_kinetic(given, axis, len(bands.axes)) for axis, given in enumerate(bands.axes)]
    found = [kinetic for kinetic in kinetics if kinetic]
    return Separated(found, bands) if len(found) == len(kinetics) else None
