"""A Tridiagonal or a Stencil as Fourier series, one for each axis's couplings and the diagonal.

A stencil of -(p u')' keeps its flux form: its diagonal is made of the same series as its
couplings. An error in the series is then one in p, and is not magnified by 1 / h**2.
"""

import math
from collections.abc import Sequence

import numpy as np

from paulitrain._checks import Array
from paulitrain.algorithms.series import NodeFunction
from paulitrain.circuits.band_encoding import BandSeries, Coupling
from paulitrain.decomposition.entries import Entries, OnNodes
from paulitrain.decomposition.layers import Bands

_FORWARD, _BACKWARD = 0, 1
# Past an end, a coupling is the quartic through its last five values, on an axis of at least so
# many qubits. On a shorter one it is the last value.
_QUARTIC, _EXTRAPOLATED_QUBITS = (5, -10, 10, -5, 1), 5
# Bands are in flux form if their columns add up to under this share of a coupling.
_FLUX_LEAK = 0.5
# An end's excess is left to the diagonal if it is under this share of the tolerance, or over so
# many times its coupling.
_DIRICHLET_SHARE, _LARGEST_END = 1 / 32, 10
# Shares of the tolerance: for all couplings, whose errors come up to four times in a column; and
# for the diagonal, and again for what a flux form leaves of it.
_COUPLING_SHARE, _DIAGONAL_SHARE = 1 / 8, 1 / 4
# A series may have this many times the one-norm of its largest value. That of a small diagonal
# may also add this share to the scale, up to the last factor, which round-off sets.
_SLACK, _SCALE_SHARE, _MOST_SLACK = 1.3, 0.02, 30.0


class _Axis:
    """The entries of one axis, by column."""

    def __init__(self, bands: Bands, axis: int, tol: float) -> None:
        self._bands, self._axis, self._given = bands, axis, bands.axes[axis]
        self._last = (1 << self._given.num_qubits) - 1
        moving = {*self._given.upper.axes, *(self._given.lower or self._given.upper).axes}
        self.axes = sorted(moving | set(self._given.diagonal.axes))
        self.couplings = NodeFunction(
            self._given.upper.name, self._couplings, sorted(moving), bands
        )
        self.size = self.couplings.largest()
        leak = self._function(self._inner_column_sums).largest() if self._last > 1 else math.inf
        self.is_flux = leak < _FLUX_LEAK * self.size
        self.end_factors = np.array([self._end_factor(way, tol) for way in (_FORWARD, _BACKWARD)])

    def _function(self, at: OnNodes) -> NodeFunction:
        return NodeFunction(self._given.upper.name, lambda n: at(n)[None], self.axes, self._bands)

    def _moved(self, nodes: Sequence[Array], indices: Array) -> list[Array]:
        return [indices if axis == self._axis else along for axis, along in enumerate(nodes)]

    def _on_faces(self, entries: Entries, nodes: Sequence[Array], offset: int) -> Array:
        """Face i lies between the nodes i and i + 1."""
        faces, last_face = nodes[self._axis] + offset, self._last - 1
        values = entries.checked_at(self._moved(nodes, faces.clip(0, last_face)))
        if self._given.corner:
            outside = -np.abs(self._given.corner.checked_at(self._moved(nodes, 0 * faces)))
        elif self._axis in entries.axes and self._given.num_qubits >= _EXTRAPOLATED_QUBITS:
            places = range(len(_QUARTIC)) if offset else range(last_face, -1, -1)
            outside = entries.across(self._axis, dict(zip(places, _QUARTIC, strict=False))).at(
                nodes
            )
        else:
            return values
        return np.where((faces < 0) | (faces > last_face), outside, values)

    def _couplings(self, nodes: Sequence[Array]) -> Array:
        forward = self._on_faces(self._given.lower or self._given.upper, nodes, 0)
        backward = self._on_faces(self._given.upper, nodes, -1)
        return np.stack([forward if self._given.lower else forward.conj(), backward])

    def _column_sums(self, nodes: Sequence[Array]) -> Array:
        return np.asarray(self._given.diagonal.checked_at(nodes) + self._couplings(nodes).sum(0))

    def _inner_column_sums(self, nodes: Sequence[Array]) -> Array:
        return self._column_sums(self._moved(nodes, nodes[self._axis].clip(1, self._last - 1)))

    def _end(self, way: int) -> int:
        return self._last if way == _FORWARD else 0

    def _end_factor(self, way: int, tol: float) -> complex:
        """It is 0 at a Dirichlet end, 1 at a Neumann end, and the Bloch factor on a ring."""
        if corner := self._given.corner:
            phase = -corner.factor / abs(corner.factor)
            return phase if way == _FORWARD else phase.conjugate()
        middle = [np.array([1 << given.num_qubits - 1]) for given in self._bands.axes]
        end = self._moved(middle, np.array([self._end(way)]))
        coupling, excess = self._couplings(end)[way].item(), self._column_sums(end).item()
        if self.is_flux and _DIRICHLET_SHARE * tol * abs(coupling) < abs(
            excess
        ) < _LARGEST_END * abs(coupling):
            return complex(excess / coupling)
        return 0.0

    def left_over(self, nodes: Sequence[Array]) -> Array:
        """Return the part of the diagonal that the couplings do not make."""
        if not self.is_flux:
            return self._given.diagonal.checked_at(nodes)
        total = self._column_sums(nodes)
        for way, coupling in enumerate(() if self._given.corner else self._couplings(nodes)):
            total = total - (nodes[self._axis] == self._end(way)) * self.end_factors[way] * coupling
        return total


def _sum(name: str, parts: Sequence[tuple[OnNodes, Sequence[int]]], bands: Bands) -> NodeFunction:
    """Each part is a function with its axes."""

    def total(nodes: Sequence[Array]) -> Array:
        return np.asarray(sum((at(nodes) for at, _ in parts), np.zeros(nodes[0].shape)))[None]

    return NodeFunction(name, total, sorted({axis for _, axes in parts for axis in axes}), bands)


def band_series(bands: Bands, tol: float) -> tuple[BandSeries, float]:
    """Return them with a bound on their error, over a lower bound on the operator's norm."""
    lines = [_Axis(bands, axis, tol) for axis in range(len(bands.axes))]
    potentials = [(entries.checked_at, entries.axes) for entries in bands.potentials]
    diagonals = [(given.diagonal.checked_at, given.diagonal.axes) for given in bands.axes]
    norm = max(_sum("", potentials + diagonals, bands).largest(), *(line.size for line in lines))
    couplings, error = [], 0.0
    for axis, line in enumerate(lines):
        if line.size:
            stretch = max(1.0, np.abs(line.end_factors).max())
            allowed = _COUPLING_SHARE * tol * line.size / stretch / len(lines)
            (series,), misfit = line.couplings.series(allowed, _SLACK, may_split=False)
            wraps = bands.axes[axis].corner is not None
            couplings.append(Coupling(axis, series, line.is_flux, wraps, line.end_factors))
            error += 2 * (stretch + line.is_flux) * misfit

    left_overs = [(line.left_over, line.axes) for line in lines]
    leak = _sum("", left_overs, bands).largest()
    if all(line.is_flux for line in lines) and leak <= _DIAGONAL_SHARE * tol * norm:
        diagonal, error = _sum("q", potentials, bands), error + leak
        size = reference = diagonal.largest()
    else:
        diagonal = _sum("the diagonal", potentials + left_overs, bands)
        size, reference = diagonal.largest(), norm
    parts: list[Array] = []
    if size:
        slack = min(_SLACK + _SCALE_SHARE * norm / size, _MOST_SLACK)
        allowed = _DIAGONAL_SHARE * tol * min(reference, norm)
        parts, misfit = diagonal.series(allowed, slack, may_split=True)
        error += misfit
    counts = [given.num_qubits for given in bands.axes]
    found = [part[0] for part in parts if part.any()]
    return BandSeries(counts, couplings, found), error / (norm or 1)
