"""A vector potential on one axis, where it is only a change of gauge.

With theta the integral of A, ``u = exp(i theta) v`` turns ``-i u' - A u`` into
``exp(i theta) (-i v')``. So every solver finds v, whose problem has no A. On a ring, SturmLiouville
takes the whole integral off v's Bloch phase.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.special

from paulitrain._checks import TINY, Array
from paulitrain._runtime import thread_count
from paulitrain.decomposition.entries import Field, Input
from paulitrain.decomposition.layers import AxisBands
from paulitrain.grid.fitting import fit_pieces
from paulitrain.grid.grid import Grid, abscissa_rounding, first_nodes_from, nearest_nodes, positions
from paulitrain.grid.pieces import PiecewisePolynomial, union
from paulitrain.grid.polynomials import TERMS
from paulitrain.grid.target import Target, typical_size
from paulitrain.problems.coefficients import Coefficient, check_number_or_function
from paulitrain.train.functions import BEST_FIT
from paulitrain.train.mps import MPS

# A is fitted on a grid of so many qubits, whose nodes floats can still count exactly.
_FIT_QUBITS = 52
# A peak of this many times the mean has 2e-11 of the integral in one cell, and may be a pole.
_HIGHEST_PEAK = 1e5
# These integrate the polynomial of a piece exactly.
_GAUSS_POINTS, _GAUSS_WEIGHTS = scipy.special.roots_sh_legendre(TERMS // 2 + 1)


class _Integral:
    """The integral of a fitted function, from the left end of its grid."""

    def __init__(self, grid: Grid, polynomial: PiecewisePolynomial) -> None:
        self._grid, self._polynomial = grid, polynomial
        of_pieces = self._from_starts(polynomial.starts, polynomial.sizes)
        self._before_pieces = np.append(0.0, np.cumsum(of_pieces))

    def _from_starts(self, starts: Array, lengths: Array) -> Array:
        nodes = (starts[:, None] + lengths[:, None] * _GAUSS_POINTS).astype(np.int64)
        values = self._polynomial.at(nodes.ravel().clip(0, len(self._grid) - 1))
        return np.asarray(values.reshape(nodes.shape) @ _GAUSS_WEIGHTS * lengths * self._grid.h)

    def __call__(self, x: Array) -> Array:
        places = (x.ravel() - self._grid.interval[0]) / self._grid.h
        pieces = self._polynomial.owners(places).clip(0)
        starts = self._polynomial.starts[pieces]
        within = self._from_starts(starts, places - starts)
        return np.reshape(self._before_pieces[pieces] + within, x.shape)


def _integral(given: Coefficient, interval: tuple[float, float], points: Array) -> _Integral:
    grid = Grid(interval, _FIT_QUBITS, offsets=(0.5, 0.5))  # each node is amid its cell
    sample = functools.partial(given.on(grid).at_nodes, grid)
    target = Target(
        _FIT_QUBITS,
        sample,
        rounding=functools.partial(abscissa_rounding, grid),
        tol=BEST_FIT,
        floor=max(typical_size(_FIT_QUBITS, sample), TINY),
        hints=nearest_nodes(grid, points) if len(points) else np.zeros(0, np.int64),
        threads=thread_count(),
    )
    fit = fit_pieces(target, breaks=union(first_nodes_from(grid, given.knots)))
    peak = np.abs(fit.polynomial.coefficients[:, 0]).max()
    if not fit.resolved or peak > _HIGHEST_PEAK * fit.polynomial.mean_size():
        raise ValueError(
            "vector_potential is too rough, noisy or singular to integrate; smooth it. On a ring, "
            "the levels depend only on its mean"
        )
    return _Integral(grid, fit.polynomial)


class Gauge:
    """The phase exp(i theta) that a vector potential gives u."""

    def __init__(self, given: Coefficient, interval: tuple[float, float], points: Array) -> None:
        self.vector_potential, self._constant = given, given.constant
        self._origin = next(filter(math.isfinite, interval), 0.0)
        if given.constant is None:
            self._integral = _integral(given, interval, points)
        self.knots = given.knots

    def angle(self, x: Any) -> Array:
        """Return theta."""
        x = np.asarray(x, float)
        return self._integral(x) if self._constant is None else self._constant * (x - self._origin)

    def factor(self, x: Any) -> Array:
        """Return u over v."""
        return np.asarray(np.exp(1j * self.angle(x)))

    def train(self, grid: Grid) -> MPS:
        """Return the factor at the nodes."""
        return MPS.from_function(self.factor, grid)

    def _of_v(self, field: Coefficient, x: Array) -> Array:
        return np.asarray(field.anywhere([x]) * self.factor(x).conj())

    def removed(self, field: Coefficient, grid: Grid) -> Coefficient:
        """Return a source or an initial state without the factor, which makes it that of v."""
        if field.constant == 0:
            return field
        field = field.on(grid)
        if field.train is not None:
            return Coefficient(field.name, field.train * self.train(grid).conj())
        if field.samples is not None:
            return Coefficient(field.name, field.samples * self.factor(grid).conj())
        of_v = Coefficient(field.name, functools.partial(self._of_v, field))
        of_v.knots = np.union1d(field.knots, self.knots)
        return of_v

    def _links(self, grid: Grid, nodes: Sequence[Array]) -> Array:
        here, ahead = (positions(grid, nodes[0].ravel(), shift) for shift in (0.0, 1.0))
        return np.reshape(self.factor(here) / self.factor(ahead), nodes[0].shape)

    def with_peierls_phases(self, bands: AxisBands, grid: Grid) -> AxisBands:
        """Take the stencil of v to that of u: entry (j, k) gets the factor at j over that at k."""
        upper, corner = bands.upper, bands.corner
        if self._constant is None:
            links = Input(Field(functools.partial(self._links, grid), [0]))
            upper = upper._replace(products=[[links, *inputs] for inputs in upper.products])
        else:
            upper = upper._replace(factor=upper.factor * np.exp(-1j * self._constant * grid.h))
        if corner:
            first, last = self.factor([grid[0], grid[-1]])
            corner = corner._replace(factor=corner.factor * first / last)
        return bands._replace(upper=upper, corner=corner)


def gauge_of(given: Any, interval: tuple[float, float], points: Array) -> Gauge | None:
    check_number_or_function("vector_potential", given)
    field = Coefficient("vector_potential", given, may_be_complex=False)
    if field.constant is None and math.isinf(interval[1] - interval[0]):
        raise ValueError(
            "on an infinite interval, vector_potential must be a number. It only multiplies u by "
            "exp(i times its integral), so solve without it"
        )
    return None if field.constant == 0 else Gauge(field, interval, points)
