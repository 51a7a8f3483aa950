"""The functions of one axis of a box, whose products make up a solution."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from paulitrain._checks import Array
from paulitrain.cubature.gauss import MAX_QUBITS, Rule, Runs
from paulitrain.elements.box.forms import Basis
from paulitrain.elements.line.mesh import EXACT_SIZE
from paulitrain.functions.differentiation import (
    beyond_ends,
    nodal_derivative,
    piecewise_derivative,
    piecewise_derivative_error,
    slopes_at_ends,
)
from paulitrain.functions.line import LineAxis, LineFunction
from paulitrain.functions.product_fit import interpolating_factors
from paulitrain.grid.expression import separated
from paulitrain.grid.grid import interpolate, positions
from paulitrain.grid.pieces import PiecewisePolynomial, union
from paulitrain.grid.polynomials import DERIVATIVE, TERMS
from paulitrain.problems.box import BoxGrid, Line
from paulitrain.problems.coefficients import Box
from paulitrain.train.tucker import Factors


class TuckerAxis(NamedTuple):
    line: Line
    factors: Factors
    # u one spacing beyond each end, over u at the outermost node; unused on a ring.
    ghosts: tuple[float, float]
    # Of the Gauss points in each piece: those at which w is kept, and those that hold any product
    # of two of the functions.
    counts: Array
    exact_counts: Array
    # The functions one spacing beyond each end, as rows, where `ghosts` cannot give them.
    beyond: Array | None = None

    @property
    def is_nodal(self) -> bool:
        return bool(self.factors.runs.sizes.max() <= EXACT_SIZE + 1)

    def pieces_of(self, places: Array) -> Array:
        return np.asarray(
            np.searchsorted(self.factors.starts, places + 0.5, side="right").clip(1) - 1
        )

    @property
    def degrees(self) -> Array:
        return np.asarray(np.max(np.arange(TERMS) * self.factors.series.any(axis=2), axis=1))

    def highest_terms(self) -> Factors:
        """Return the two highest terms of each piece, but for a constant."""
        is_kept = np.arange(TERMS) >= np.maximum(self.degrees[:, None] - 1, 1)
        return self.factors._replace(series=self.factors.series * is_kept[:, :, None])

    def derivative(self, order: int) -> Factors:
        series, per_length = self.factors.series, 2 / (self.factors.runs.sizes * self.line.grid.h)
        for _ in range(order):
            series = DERIVATIVE.T @ series * per_length[:, None, None]
        return self.factors._replace(series=series)

    def _beyond(self, order: int, side: int) -> Array:
        """The column one spacing past an end."""
        last = self.line.size - 1
        nodes = np.array([last, last - 1, 0] if side else [0, 1, last])
        outer, inner, opposite = np.hsplit(self.at_nodes(order, nodes), 3)
        if self.line.is_ring:
            return np.asarray(opposite * self.line.bloch_factor ** (2 * side - 1))
        if self.beyond is not None and not order:
            return np.asarray(self.beyond[side, :, None])
        return np.asarray(2 * outer - inner if order else self.ghosts[side] * outer)

    def at_nodes(self, order: int, nodes: Array) -> Array:
        """A row for each function. Where every node is an unknown, derivatives are differences."""
        if not (order and self.is_nodal):
            pieces = np.searchsorted(self.factors.starts, nodes, side="right") - 1
            return self.derivative(order).at(pieces, nodes - self.factors.starts[pieces]).T
        every = self.at_nodes(0, np.arange(self.line.size))
        every = np.hstack([self._beyond(0, 0), every, self._beyond(0, 1)])
        before, middle, after, h = *(every[:, nodes + i] for i in range(3)), self.line.grid.h
        return np.asarray(
            (after - before) / (2 * h) if order == 1 else (after - 2 * middle + before) / h / h
        )

    def at(self, order: int, x: Array) -> Array:
        """A row for each x. It is linear between nodes."""
        at_nodes, beyond = (functools.partial(f, order) for f in (self.at_nodes, self._beyond))
        return interpolate(self.line.grid, at_nodes, beyond, x).T

    def extrapolated(self) -> "TuckerAxis":
        """Return it with its functions beyond each end on the line through the last two nodes."""
        last = self.line.size - 1
        outer, inner = np.split(self.at_nodes(0, np.array([0, last, 1, last - 1])).T, 2)
        return self._replace(beyond=2 * outer - inner)

    def combined(self, columns: Array) -> "TuckerAxis":
        """Return it with these combinations of its functions."""
        factors = self.factors._replace(series=self.factors.series @ columns)
        beyond = None if self.beyond is None else self.beyond @ columns
        return self._replace(factors=factors, beyond=beyond)

    def _with_functions(self, factors: Factors | Array, beyond: Array) -> "TuckerAxis":
        """Return it with other functions, as polynomials or as their values at every node."""
        if not isinstance(factors, Factors):
            factors = interpolating_factors(Rule(self.factors.runs, TERMS), factors)
        return self._replace(factors=factors, beyond=beyond)

    def standalone(self, order: int) -> "TuckerAxis":
        """Return the axis whose functions are what `at` gives for this order."""
        if not order:
            return self
        beyond = np.hstack([self._beyond(order, side) for side in (0, 1)]).T
        if self.is_nodal:
            return self._with_functions(self.at_nodes(order, np.arange(self.line.size)).T, beyond)
        return self._with_functions(self.derivative(order), beyond)

    def differentiated(self, mixing: Array, error: float) -> tuple["TuckerAxis", float]:
        """Return the axis of the slopes, and the error of a function's derivative from its own.

        The squares of the combinations in `mixing` add up to that function's mean square across
        the other axes.
        """
        grid, outermost = self.line.grid, np.array([0, self.line.size - 1])
        if self.is_nodal:
            values = self.at_nodes(0, np.arange(len(grid))).T
            slopes, beyond, error = nodal_derivative(values, grid, mixing, error)
            return self._with_functions(slopes, beyond), error
        factors = piecewise_derivative(self.factors, grid)
        at_nodes = self._replace(factors=factors).at_nodes(0, outermost).T
        axis = self._with_functions(
            factors, beyond_ends(grid, at_nodes, slopes_at_ends(factors, grid))
        )
        return axis, piecewise_derivative_error(self.combined(mixing).factors, grid, error)

    def as_line(self, column: Array, w: PiecewisePolynomial | None) -> LineFunction:
        """Return one combination of its functions."""
        axis, grid = self.combined(column[:, None]), self.line.grid
        series = np.ascontiguousarray(axis.factors.series[:, :, 0])
        nodal = PiecewisePolynomial(grid.num_qubits, axis.factors.starts, series)
        if self.is_nodal:
            nodal = PiecewisePolynomial.nodal(axis.at_nodes(0, np.arange(len(grid)))[0])
        beyond = np.array([axis._beyond(0, side).item() for side in (0, 1)])
        return LineFunction(LineAxis(grid, grid.interval, w), nodal, beyond)

    def end_terms(self, rule: Rule) -> tuple[Array, Array] | None:
        """Return what makes a sum over nodes the trapezoidal rule, if that is any different.

        They are rows for the two ends: from the weights of the rule's points to the end's own, and
        the functions there.
        """
        grid = self.line.grid
        if self.beyond is None or max(grid.offsets) < 1 or grid.num_qubits == MAX_QUBITS:
            return None
        at_outermost = rule.interpolation_at(np.array([0, len(grid) - 1])) / rule.weights
        return np.subtract(grid.offsets, 0.5)[:, None] * at_outermost, self.beyond


def interpolating_axis(line: Line, rule: Rule, values: Array) -> TuckerAxis:
    """Return the axis whose functions have these columns of values at a rule's points."""
    counts = np.minimum(rule.counts + 2, rule.runs.sizes)
    factors = interpolating_factors(rule, values)
    return TuckerAxis(line, factors, (1.0, 1.0), counts, 2 * rule.counts - 1).extrapolated()


def axis_of_line(function: LineFunction, interval: tuple[float, float]) -> TuckerAxis:
    """Return the axis with that one function, on an interval that holds its grid."""
    grid, polynomial = function.grid, function.polynomial
    left, right = ("dirichlet" if offset == 1 else "neumann" for offset in grid.offsets)
    line = Line.of(interval, min(grid.num_qubits, MAX_QUBITS), (left, right))
    if line.grid != grid:
        x = np.append(positions(grid, polynomial.starts), grid.interval)
        starts = np.append(0, np.ceil(line.place(x)).clip(0, line.size - 1).astype(np.int64))
        rule = Rule(Runs.between(np.append(separated(union(starts), line.size), line.size)), TERMS)
        return interpolating_axis(line, rule, function.at(line.x(rule.points))[:, None])
    if polynomial.is_nodal:
        rule = Rule(Runs.between(np.append(np.arange(0, line.size, EXACT_SIZE), line.size)), TERMS)
        values = polynomial.coefficients
    else:
        factors = Factors(grid.num_qubits, polynomial.starts, polynomial.coefficients[:, :, None])
        rule = Rule(factors.runs, TERMS)
        values = factors.at(rule.owners, rule.offsets)
    beyond = np.array([[function.past_end(0, side)] for side in (0, 1)])
    return interpolating_axis(line, rule, values)._replace(beyond=beyond)


def ghosts_of(grid: BoxGrid, axis: int) -> tuple[float, float]:
    """Return an axis's `ghosts`. Those of a Robin side are taken at its middle."""
    line, middle = grid.lines[axis], [np.array([other.size / 2 - 1]) for other in grid.lines]
    ghosts = [float(end != "dirichlet") for end in line.ends]
    for term in grid.form.of_kind("robin", axis):
        if p := grid.p_on_side(grid.definition.p[axis], axis, term.side, middle).item():
            ghosts[term.side] -= grid.coefficient(term, middle).item() * line.grid.h**2 / p
    return ghosts[0], ghosts[1]


def tucker_axis(grid: BoxGrid, axis: int, basis: Basis) -> TuckerAxis:
    space, columns = basis.space, basis.columns
    series = space.series() if columns is None else space.series() @ columns
    factors = Factors(space.line.grid.num_qubits, space.node_runs.starts, series)
    counts = space.nodes.counts, 2 * space.mesh.degrees + 1
    return TuckerAxis(space.line, factors, ghosts_of(grid, axis), *counts)


@dataclasses.dataclass(frozen=True, eq=False)
class TuckerData:
    """Functions on a box, each with a core over the products of the axes' functions."""

    axes: list[TuckerAxis]
    cores: Array  # as (function, x, y, ...)
    # At the Gauss points, with length 1 along the axes on which it does not depend. If it is rough,
    # these are the values of the polynomial that has its moments. See `no_weight` for None.
    w: Array | None
    is_w_rough: bool
    points: Array
    holes: tuple[Box, ...]
