"""A Tridiagonal or a Stencil as Fourier series: one for each axis's couplings, and the diagonal's.

In a stencil of -(p u')', each column adds up to zero: the diagonal loses what the neighbours gain.
That is its *flux form*, and the circuit keeps it, by making the diagonal of the couplings' series.
An error in the series is then one in p, and is not magnified by 1 / h**2.
"""

from collections.abc import Sequence

import numpy as np

from paulitrain._checks import Array
from paulitrain.algorithms.series import NodeFunction
from paulitrain.circuits.band_encoding import BandSeries, Coupling
from paulitrain.decomposition.entries import Entries, OnNodes
from paulitrain.decomposition.layers import Bands
from paulitrain.linalg.tensors import replaced

_FORWARD, _BACKWARD = 0, 1
# Past an end, a coupling is the quartic through its last five values, which has these weights.
_QUARTIC = (5, -10, 10, -5, 1)
# It is the last value on an axis of fewer qubits, or if that strays by this share of the largest.
_EXTRAPOLATED_QUBITS, _STRAY_SHARE = 5, 0.25
# Bands are in flux form if their columns add up to under this share of the largest coupling.
_FLUX_SHARE = 0.5
# An end factor under this share of the tolerance is the error of extrapolation, and is taken for 0.
_DIRICHLET_SHARE = 1 / 32
# One over this would stretch the scale as much, so that end is left to the diagonal.
_LARGEST_END_FACTOR = 10
# The share of the tolerance for the couplings. Their errors come up to four times in a column.
_COUPLING_SHARE = 1 / 8
# That for the diagonal, and again for what a flux form leaves of it.
_DIAGONAL_SHARE = 1 / 4
# The one-norm of a series may be this many times the function's largest value.
_SLACK = 1.3
# A small diagonal's may be more, so that it needs fewer waves, if it adds only this to the scale.
_SCALE_SHARE = 0.02
# With more slack than this, the terms of a series cancel and lose digits.
_MOST_SLACK = 30.0


def _phases(couplings: Array) -> Array:
    """One that a hole has made zero is taken for negative, as those around it are."""
    return np.where(couplings == 0, -1, couplings / np.where(couplings == 0, 1, np.abs(couplings)))


class _AxisEntries:
    """The entries that one axis adds to each column: two couplings, and a part of the diagonal."""

    def __init__(self, bands: Bands, axis: int, tol: float) -> None:
        self._bands, self._axis, self._entries = bands, axis, bands.axes[axis]
        upper, lower = self._entries.upper, self._entries.lower or self._entries.upper
        self._last = (1 << self._entries.num_qubits) - 1
        coupling_axes = sorted({*upper.axes, *lower.axes})
        self.axes = sorted({*coupling_axes, *self._entries.diagonal.axes})
        self.couplings = NodeFunction(upper.name, self._couplings, coupling_axes, bands)
        # While this is 0, nothing is extrapolated, so the largest is a true entry.
        self.largest_coupling = 0.0
        self.largest_coupling = self.couplings.largest()
        inner_sums = _sum_of("", [(self._inner_column_sums, self.axes)], bands)
        self.is_flux = self._last > 1 and inner_sums.largest() < _FLUX_SHARE * self.largest_coupling
        self.end_factors = np.array([self._end_factor(way, tol) for way in (_FORWARD, _BACKWARD)])

    def _coupling(self, band: Entries, nodes: Sequence[Array], direction: int) -> Array:
        """Return the band between each node and its neighbour, continued smoothly past the end."""
        places = nodes[self._axis] if direction == _FORWARD else nodes[self._axis] - 1
        values = band.checked_at(replaced(nodes, self._axis, places.clip(0, self._last - 1)))
        if corner := self._entries.corner:
            # It has the size of the corner, and the phase of the coupling beside it.
            size = np.abs(corner.checked_at(replaced(nodes, self._axis, 0 * places)))
            outside = size * _phases(values)
        elif self._axis in band.axes and self._entries.num_qubits >= _EXTRAPOLATED_QUBITS:
            first, step = (self._last - 1, -1) if direction == _FORWARD else (0, 1)
            weights = {first + step * k: weight for k, weight in enumerate(_QUARTIC)}
            quartic = band.across(self._axis, weights).at(nodes)
            is_near = np.abs(quartic - values) < _STRAY_SHARE * self.largest_coupling
            outside = np.where(is_near, quartic, values)
        else:
            return values
        return np.where(nodes[self._axis] == self._end(direction), outside, values)

    def _couplings(self, nodes: Sequence[Array]) -> Array:
        upper, lower = self._entries.upper, self._entries.lower
        forward = self._coupling(lower or upper, nodes, _FORWARD)
        backward = self._coupling(upper, nodes, _BACKWARD)
        return np.stack([forward if lower else forward.conj(), backward])

    def _column_sums(self, nodes: Sequence[Array]) -> Array:
        return np.asarray(self._entries.diagonal.checked_at(nodes) + self._couplings(nodes).sum(0))

    def _inner_column_sums(self, nodes: Sequence[Array]) -> Array:
        inner = nodes[self._axis].clip(1, self._last - 1)
        return self._column_sums(replaced(nodes, self._axis, inner))

    def _end(self, direction: int) -> int:
        return self._last if direction == _FORWARD else 0

    def _end_factor(self, direction: int, tol: float) -> complex:
        """Return the share that comes back of what crosses an end.

        It is 0 at a Dirichlet end, 1 at a Neumann end, another number at a Robin end, and the Bloch
        factor on a ring. It is read in the middle of the side, and `left_over` has what differs.
        """
        middle = [np.array([(1 << axis.num_qubits) // 2]) for axis in self._bands.axes]
        end = replaced(middle, self._axis, np.array([self._end(direction)]))
        coupling = self._couplings(end)[direction].item()
        if corner := self._entries.corner:
            wanted = corner.factor if direction == _FORWARD else corner.factor.conjugate()
            return complex(_phases(np.array(wanted)) / _phases(np.array(coupling)))
        if not (self.is_flux and coupling):
            return 0.0
        excess = self._column_sums(end) - self._inner_column_sums(end)
        factor = complex(excess.item() / coupling)
        return factor if _DIRICHLET_SHARE * tol < abs(factor) < _LARGEST_END_FACTOR else 0.0

    def left_over(self, nodes: Sequence[Array]) -> Array:
        """Return the part of the diagonal that the couplings and their end factors do not make."""
        if not self.is_flux:
            return self._entries.diagonal.checked_at(nodes)
        total = self._column_sums(nodes)
        if not self._entries.corner:
            for direction, coupling in enumerate(self._couplings(nodes)):
                is_end = nodes[self._axis] == self._end(direction)
                total = total - is_end * self.end_factors[direction] * coupling
        return total

    def fitted(self, share: float) -> tuple[Coupling, float]:
        """Return the couplings to that share of the largest, and a bound on the error's norm."""
        # The circuit must shrink all entries by this, to make room for an end factor over 1.
        stretch = max(1.0, np.abs(self.end_factors).max())
        allowed = share * self.largest_coupling / stretch
        (series,), misfit = self.couplings.series(allowed, _SLACK, by_axes=False)
        wraps = self._entries.corner is not None
        # Each direction has the misfit once in its band, and in flux form once on the diagonal.
        error = 2 * misfit * (stretch + 1 if self.is_flux else stretch)
        return Coupling(self._axis, series, self.is_flux, wraps, self.end_factors), error


def _sum_of(
    name: str, parts: Sequence[tuple[OnNodes, Sequence[int]]], bands: Bands
) -> NodeFunction:
    """Each part is a function with the axes that it depends on."""

    def total(nodes: Sequence[Array]) -> Array:
        return np.array([sum((at(nodes) for at, _ in parts), np.zeros(nodes[0].shape))])

    return NodeFunction(name, total, sorted({axis for _, axes in parts for axis in axes}), bands)


def band_series(bands: Bands, tol: float) -> tuple[BandSeries, float]:
    """Return the series, and a bound on the norm of their error over that of the operator."""
    axes = [_AxisEntries(bands, axis, tol) for axis in range(len(bands.axes))]
    potentials = [(entries.checked_at, entries.axes) for entries in bands.potentials]
    diagonals = [(axis.diagonal.checked_at, axis.diagonal.axes) for axis in bands.axes]
    # The largest entry is a lower bound on the norm.
    norm = _sum_of("", potentials + diagonals, bands).largest()
    norm = max(norm, *(axis.largest_coupling for axis in axes))
    fits = [
        axis.fitted(_COUPLING_SHARE * tol / len(axes)) for axis in axes if axis.largest_coupling
    ]
    error = sum(misfit for _, misfit in fits)

    left_overs = [(axis.left_over, axis.axes) for axis in axes]
    left_over, allowed = _sum_of("", left_overs, bands).largest(), _DIAGONAL_SHARE * tol * norm
    if all(axis.is_flux for axis in axes) and left_over <= allowed:
        # That is mostly round-off, which would swamp q. Without it, q is fitted to its own size.
        diagonal, error = _sum_of("q", potentials, bands), error + left_over
        allowed = min(allowed, _DIAGONAL_SHARE * tol * diagonal.largest())
    else:
        diagonal = _sum_of("the diagonal", potentials + left_overs, bands)
    diagonal_series = []
    if largest := diagonal.largest():
        slack = min(_SLACK + _SCALE_SHARE * norm / largest, _MOST_SLACK)
        parts, misfit = diagonal.series(allowed, slack, by_axes=True)
        diagonal_series = [series for (series,) in parts if series.any()]
        error += misfit
    couplings = [coupling for coupling, _ in fits]
    return BandSeries(bands.counts, couplings, diagonal_series), error / (norm or 1)
