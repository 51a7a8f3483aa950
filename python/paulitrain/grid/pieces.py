"""Piecewise polynomials of the node index."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from paulitrain import _core
from paulitrain._checks import Array
from paulitrain._runtime import thread_count
from paulitrain.grid.polynomials import AT_ENDS, DERIVATIVE, TERMS, basis_at

# A merged piece spans at least 2**-12 of the grid, since on a shorter one anything looks smooth.
_MERGED_DEPTH = 12
_MERGED_MISFIT = 1e-13


class PiecewisePolynomial(NamedTuple):
    """A function whose pieces may end at any node. See Pieces in cpp/grid/pieces.h."""

    num_qubits: int
    starts: Array  # ascending from 0
    # (piece, TERMS); or (node, 1), where every node is a piece.
    coefficients: Array

    @classmethod
    def constant(cls, num_qubits: int, value: float) -> "PiecewisePolynomial":
        return cls(num_qubits, np.zeros(1, np.int64), value * np.eye(1, TERMS))

    @classmethod
    def nodal(cls, values: Array) -> "PiecewisePolynomial":
        starts = np.arange(len(values), dtype=np.int64)
        return cls(len(values).bit_length() - 1, starts, values[:, None])

    @property
    def is_nodal(self) -> bool:
        return bool(self.coefficients.shape[1] == 1)

    @property
    def sizes(self) -> Array:
        return sizes_of(self.starts, self.num_qubits)

    def owners(self, nodes: Array) -> Array:
        return np.searchsorted(self.starts, nodes, side="right") - 1

    def at(self, nodes: Array) -> Array:
        if self.is_nodal:
            values: Array = self.coefficients[nodes, 0]
            return values
        if self.coefficients.dtype.kind == "c":
            return self.real.at(nodes) + 1j * self.imag.at(nodes)
        return _core.evaluate_pieces(self, nodes, thread_count())

    @property
    def real(self) -> "PiecewisePolynomial":
        return self._replace(coefficients=np.ascontiguousarray(self.coefficients.real))

    @property
    def imag(self) -> "PiecewisePolynomial":
        return self._replace(coefficients=np.ascontiguousarray(self.coefficients.imag))

    def times(self, factor: complex) -> "PiecewisePolynomial":
        return self._replace(coefficients=factor * self.coefficients)

    def derivative(self) -> "PiecewisePolynomial":
        """With respect to the node index, within each piece."""
        return self._replace(
            coefficients=self.coefficients @ DERIVATIVE * (2 / self.sizes[:, None])
        )

    def jumps(self) -> Array:
        """Between each piece and the next, where they meet half a node before the next begins."""
        steps: Array = self.coefficients[1:] @ AT_ENDS[0] - self.coefficients[:-1] @ AT_ENDS[1]
        return steps

    def mean(self) -> Any:
        return (self.coefficients[:, 0] @ self.sizes).item() / 2.0**self.num_qubits

    def mean_size(self) -> float:
        """Roughly, the mean of its absolute value."""
        terms = np.arange(self.coefficients.shape[1])
        sizes = np.abs(self.coefficients / np.sqrt(2 * terms + 1)).max(axis=1)
        return float(sizes @ self.sizes) / 2.0**self.num_qubits

    def root_mean_square(self, figures: Array) -> float:
        """Over the nodes, of figures that have a row for each piece."""
        shares = np.sqrt(self.sizes / 2.0**self.num_qubits)
        return float(scipy.linalg.norm((figures.T * shares).ravel(), check_finite=False))

    def norm(self) -> float:
        """Its root mean square as a function of x, which on short pieces is not the nodes' own."""
        terms = np.arange(self.coefficients.shape[1])
        return self.root_mean_square(self.coefficients / np.sqrt(2 * terms + 1))

    def broken_cells(self) -> Iterator[tuple[int, Array]]:
        """For each size, the starts of the dyadic cells that have the end of a piece inside."""
        for bits in range(1, self.num_qubits + 1):
            cells = self.starts >> bits << bits
            yield 1 << bits, union(cells[cells != self.starts])

    def on_dyadic_cells(self) -> "PiecewisePolynomial":
        """The same function, with each piece cut into the fewest dyadic cells."""
        middles = [cells + size // 2 for size, cells in self.broken_cells()]
        starts = np.sort(np.concatenate([self.starts[:1], *middles]))
        return self.subdivided(starts)

    def subdivided(self, starts: Array) -> "PiecewisePolynomial":
        """The same function, on pieces whose starts include its own."""
        series = _core.subdivide(self.real, starts)
        if self.coefficients.dtype.kind == "c":
            series = series + 1j * _core.subdivide(self.imag, starts)
        return PiecewisePolynomial(self.num_qubits, starts, series)


def combined(real: PiecewisePolynomial, imag: PiecewisePolynomial) -> PiecewisePolynomial:
    """real + i imag, on the pieces of both."""
    if real.is_nodal:
        return real._replace(coefficients=real.coefficients + 1j * imag.coefficients)
    starts = union(real.starts, imag.starts)
    series = _core.subdivide(real, starts) + 1j * _core.subdivide(imag, starts)
    return PiecewisePolynomial(real.num_qubits, starts, series)


def merged_at_end(function: PiecewisePolynomial, side: int) -> PiecewisePolynomial:
    """With as many pieces at the left (0) or right (1) end made one as round-off allows."""
    size, starts, sizes = 1 << function.num_qubits, function.starts, function.sizes
    lengths = size - starts[1:] if side else starts[:0:-1]
    t = np.cos(np.pi * (np.arange(2 * TERMS) + 0.5) / (2 * TERMS))
    shortest = max(size >> _MERGED_DEPTH, TERMS**2)
    for length in lengths[(shortest <= lengths) & (lengths <= size // 2)].tolist():
        first = side * (size - length)
        inside = (first <= starts) & (starts < first + length)
        nodes = first + (length * (t + 1) / 2).astype(np.int64)
        # The middles of the old pieces only check the fit.
        nodes = np.append(nodes, (starts + sizes // 2)[inside])
        basis, values = basis_at((2 * (nodes - first) + 1) / length - 1), function.at(nodes)
        series = np.linalg.lstsq(basis[: len(t)], values[: len(t)], rcond=None)[0]
        if np.abs(basis @ series - values).max() <= _MERGED_MISFIT * np.abs(values).max():
            kept = ~inside | (starts == first)
            coefficients = np.where(inside[:, None], series, function.coefficients)
            return PiecewisePolynomial(function.num_qubits, starts[kept], coefficients[kept])
    return function


def equal_starts(num_qubits: int, depth: int) -> Array:
    """Those of 2**depth equal runs, or of every node if there are fewer."""
    depth = min(depth, num_qubits)
    return np.arange(1 << depth, dtype=np.int64) << (num_qubits - depth)


def union(*nodes: ArrayLike) -> Array:
    """The distinct nodes, ascending. On sorted parts it is many times faster than numpy.unique."""
    merged: Array = np.concatenate(nodes)
    merged.sort(kind="stable")
    is_new = np.ones(len(merged), bool)
    is_new[1:] = merged[1:] != merged[:-1]
    return merged[is_new]


def sizes_of(starts: Array, num_qubits: int) -> Array:
    sizes: Array = np.concatenate([starts[1:], [1 << num_qubits]]) - starts
    return sizes


def midpoints(starts: Array, sizes: Array) -> Array:
    """Where to halve runs of two nodes or more.

    It is the node of the middle third with the most trailing zeros. So dyadic cells stay dyadic,
    and other runs become so, which keeps the bonds of their trains small.
    """
    third = sizes // 3
    before, last = starts + third, starts + sizes - 1 - third
    last = np.maximum(last, before + 1)
    nodes: Array = last & -_core.top_bit((before ^ last).view(np.uint64)).astype(np.int64)
    return nodes
