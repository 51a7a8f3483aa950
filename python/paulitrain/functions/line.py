"""A function of one axis, and its derivatives, at nodes and at any x."""

import cmath
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from paulitrain._checks import TINY, Array, warn
from paulitrain._runtime import cached, thread_count
from paulitrain.elements.line.states import STATE_TOL
from paulitrain.grid.fitting import fit_pieces
from paulitrain.grid.grid import Grid, check_inside, interpolate, positions
from paulitrain.grid.pieces import PiecewisePolynomial, merged_at_end, union
from paulitrain.grid.target import PROBE_BITS, Target, no_rounding, scattered, typical_size
from paulitrain.plot.functions import Curve
from paulitrain.train import chain, piecewise
from paulitrain.train.chain import Cores
from paulitrain.train.functions import BEST_FIT, SMALL_QUBITS, fit_state

# The values at the nodes.
Nodal: TypeAlias = PiecewisePolynomial | Cores

# Differences of a train's entries lose a bit with each qubit. Past this many, it is fitted instead,
# to a little above the noise that sweeps leave in it.
_DENSE_QUBITS = 20
_TRAIN_FIT = 1e-10
# A measured exponent this close to a whole number is that number.
_WHOLE = 1e-6
# p vanishes at an end if it is this much smaller there than 1 / 64 of the interval away.
_VANISHING = 1e3
# A curve is drawn through this many even points, and as many that crowd where its pieces do.
_CURVE_POINTS = 1500
# Up to here, a function that no polynomials follow is kept at every node.
_MAX_NODAL_QUBITS = 22
_NO_NODES = np.zeros(0, np.int64)


def power_in_gap(exponent: float, order: int) -> float:
    """Return the power in a derivative of r**exponent. If that vanishes, the next term gives 0."""
    if math.isfinite(exponent) and abs(exponent - round(exponent)) < _WHOLE and exponent > -_WHOLE:
        return max(0, round(exponent) - order)
    return exponent - order


class Eigenproblem(NamedTuple):
    """In the user's units. q and the values may both lack the same constant."""

    inverse_p: PiecewisePolynomial  # midway between nodes
    q: PiecewisePolynomial
    values: Array


class LevelDiagram(NamedTuple):
    """What a plot needs to know of an axis's levels."""

    first: int  # the index of the first
    potential: Array  # rows x and q / w
    supports: Array  # for each level, the stretch of x that holds it


class LineAxis(NamedTuple):
    """What the functions of one solve share."""

    grid: Grid
    # The problem's own. The grid's is shorter if this is infinite.
    interval: tuple[float, float]
    # It is None if it is unknown. See `no_weight`.
    w: PiecewisePolynomial | None = None
    # u one spacing beyond each end, over u at the outermost node; unused on a ring.
    ghosts: tuple[float, float] = (0.0, 0.0)
    periodic: bool = False
    phase: float = 0.0
    # Where the grid stops short of an end, u is this power of the distance from it. Infinity means
    # that u is constant there, and NaN that it is unknown.
    exponents: tuple[float, float] = (0.0, 0.0)
    eigenproblem: Eigenproblem | None = None
    diagram: LevelDiagram | None = None
    at_infinity: complex = 0.0  # u beyond the cuts of an infinite interval


def not_in_file(purpose: str) -> ValueError:
    return ValueError(
        f"{purpose} needs p, q and w, which a file of format version 1 does not hold; solve the "
        "problem again"
    )


class NodalFit(NamedTuple):
    nodal: Nodal
    error: float  # a root mean square
    is_resolved: bool


def fit_nodes(
    num_qubits: int,
    sample: Callable[[Array], Array],
    breaks: Array = _NO_NODES,
    *,
    noise: float = 0.0,
    rounding: Callable[[Array], Array] = no_rounding,
    quick: bool = False,
    is_rough: bool = False,
) -> NodalFit:
    """Fit a function of the nodes by polynomials, down to the noise in its values.

    If that fails, it takes every node or makes a train, unless it is `quick`. If the function
    `is_rough`, it tries polynomials only briefly.
    """
    n = num_qubits
    if n > (_MAX_NODAL_QUBITS if is_rough else SMALL_QUBITS):
        floor = max(typical_size(n, sample), noise / BEST_FIT, TINY)
        target = Target(n, sample, rounding, BEST_FIT, floor, _NO_NODES, thread_count())
        fit = fit_pieces(target, breaks, quick=quick or is_rough)
        if fit.resolved or quick:
            return NodalFit(fit.polynomial, fit.error, fit.resolved)
        if n > _MAX_NODAL_QUBITS:
            cells = fit_state(target)
            cores, some = piecewise.state_of_fit(cells), scattered(n, PROBE_BITS // 2, 1)
            misfit = float(np.abs(chain.evaluate(cores, some) - sample(some)).mean())
            if (error := max(cells.error, misfit)) < fit.error:
                return NodalFit(chain.compress(cores, BEST_FIT), error, cells.resolved)
            return NodalFit(fit.polynomial, fit.error, False)
    every = Target(n, sample, rounding, 0.0, 0.0, _NO_NODES, 1).values(np.arange(1 << n))
    return NodalFit(PiecewisePolynomial.nodal(every), 0.0, True)


class LineFunction:
    def __init__(
        self, axis: LineAxis, nodal: Nodal, beyond: Array | None = None, level: int = 0
    ) -> None:
        """`beyond` is u one spacing past each end, if the axis's ghosts do not give that.

        An eigenfunction's `level` counts from the axis's first.
        """
        self.axis, self.nodal, self.beyond, self._level = axis, nodal, beyond, level
        self.grid = axis.grid

    @property
    def dtype(self) -> np.dtype:
        nodal = self.nodal
        return (nodal[0] if isinstance(nodal, list) else nodal.coefficients).dtype

    @property
    def diagram(self) -> LevelDiagram:
        """That of an eigenfunction."""
        assert self.axis.diagram is not None
        return self.axis.diagram

    @cached
    def polynomial(self) -> PiecewisePolynomial:
        if not isinstance(self.nodal, list):
            return self.nodal
        n = self.grid.num_qubits
        if n <= _DENSE_QUBITS:
            return PiecewisePolynomial.nodal(chain.to_dense(self.nodal))
        floor = typical_size(n, self.at_nodes)
        target = Target(n, self.at_nodes, no_rounding, _TRAIN_FIT, floor, _NO_NODES, thread_count())
        fit = fit_pieces(target, _NO_NODES)
        if not fit.resolved:
            warn("this state's train is too rough for its derivatives and integrals to be accurate")
        return fit.polynomial

    @cached
    def _vanishing_ends(self) -> list[int]:
        """The sides at which p vanishes."""
        if self.axis.eigenproblem is None or self.polynomial.is_nodal:
            return []
        size = len(self.grid)
        nodes = np.array([[0, size // 64], [size - 2, size - size // 64]])
        outer, inner = self.axis.eigenproblem.inverse_p.at(nodes.ravel()).reshape(2, 2).T
        return [side for side in (0, 1) if outer[side] > _VANISHING * inner[side]]

    @cached
    def slope(self) -> PiecewisePolynomial:
        """The first derivative of a polynomial that is not nodal."""
        # Where p vanishes, the mesh is graded for 1 / p. A smooth u is better in one piece.
        merged = functools.reduce(merged_at_end, self._vanishing_ends, self.polynomial)
        slope = merged.derivative().times(1 / self.grid.h)
        # The last node is an element alone, with no neighbour to give it a slope.
        if slope.sizes[-1] == 1:
            slope.coefficients[-1, 0] = slope.at(slope.starts[-1] - np.array([1, 2])) @ [2, -1]
        return slope

    def past_end(self, order: int, side: int) -> Any:
        """Return a derivative one spacing past an end."""
        if self.beyond is not None and not order:
            return self.beyond[side]
        axis, last = self.axis, len(self.grid) - 1
        nodes = np.array([last, last - 1, 0] if side else [0, 1, last])
        outer, inner, opposite = self.at_nodes(nodes, order)
        if axis.periodic:
            bloch_factor = cmath.exp((1j if side else -1j) * axis.phase) if axis.phase else 1
            return opposite * bloch_factor
        return 2 * outer - inner if order else axis.ghosts[side] * outer

    def _first_derivative(self, nodes: Array) -> Array:
        if not self.polynomial.is_nodal:
            return self.slope.at(nodes)
        at, last = self.polynomial.at, len(self.grid) - 1
        before = np.where(nodes > 0, at(np.maximum(nodes - 1, 0)), self.past_end(0, 0))
        after = np.where(nodes < last, at(np.minimum(nodes + 1, last)), self.past_end(0, 1))
        return np.asarray((after - before) / (2 * self.grid.h))

    def _second_derivative(self, nodes: Array) -> Array:
        """From the equation, since differentiating twice would cost two more digits."""
        if self.axis.w is None:
            raise not_in_file("the second derivative")
        if self.axis.eigenproblem is None:
            return self.standalone(1, 1.0).at_nodes(nodes, 1)
        (inverse_p, q, values), w, h = self.axis.eigenproblem, self.axis.w, self.grid.h
        faces = np.clip(nodes, 1, max(1, len(self.grid) - 2))
        after, before = inverse_p.at(faces), inverse_p.at(faces - 1)
        change = after - before
        if not inverse_p.is_nodal:
            # On a fine grid that difference is round-off.
            slope = inverse_p.derivative()
            change = (slope.at(faces) + slope.at(faces - 1)) / 2
        mean = (before + after) / 2 + (nodes - faces) * change
        force = (q.at(nodes) - values[self._level] * w.at(nodes)) * self.at_nodes(nodes)
        drag = 2 * change / (before + after) / h
        result = np.asarray(mean * force + drag * self._first_derivative(nodes))
        # Where p vanishes, those two terms cancel.
        for side in self._vanishing_ends:
            if self.slope.sizes[-side] > self.polynomial.sizes[-side]:
                at_end = self.slope.owners(nodes) == side * (len(self.slope.starts) - 1)
                result[at_end] = self.slope.derivative().at(nodes[at_end]) / h
        return result

    def at_nodes(self, nodes: Array, order: int = 0) -> Array:
        if order:
            return self._first_derivative(nodes) if order == 1 else self._second_derivative(nodes)
        nodal = self.nodal
        return chain.evaluate(nodal, nodes) if isinstance(nodal, list) else nodal.at(nodes)

    def at(self, x: ArrayLike, order: int = 0) -> Array:
        """It is linear between nodes."""
        axis, grid = self.axis, self.grid
        points = check_inside(axis.interval, "x", x)
        flat, at_nodes = points.ravel(), functools.partial(self.at_nodes, order=order)
        on_grid = flat if axis.interval == grid.interval else np.clip(flat, *grid.interval)
        values = interpolate(grid, at_nodes, functools.partial(self.past_end, order), on_grid)
        for side, (end, exponent) in enumerate(zip(grid.interval, axis.exponents, strict=True)):
            if end != axis.interval[side]:
                outside = flat > end if side else flat < end
                if math.isnan(exponent) and outside.any():
                    raise ValueError(
                        f"x lies beyond {end:g}, where the interval was cut. The function has not "
                        "died away there, as a state need not under a small w, so it is not known"
                    )
                values[outside] = 0 if order else axis.at_infinity
            elif grid.offsets[side] > 1:
                shares = np.abs(flat - end) / ((grid.offsets[side] - 1) * grid.h)
                with np.errstate(divide="ignore", invalid="ignore"):
                    values[shares < 1] *= shares[shares < 1] ** power_in_gap(exponent, order)
        return values.reshape(points.shape)

    def standalone(self, order: int, factor: complex) -> "LineFunction":
        """Return a multiple of a derivative, as `at` gives it, that needs no equation."""
        nodal, axis = self.nodal, self.axis
        if order == 1 and not self.polynomial.is_nodal:
            nodal = self.slope
        elif order:
            sample, is_nodal = (
                functools.partial(self.at_nodes, order=order),
                self.polynomial.is_nodal,
            )
            breaks = _NO_NODES if is_nodal else self.polynomial.starts
            nodal = fit_nodes(self.grid.num_qubits, sample, breaks, is_rough=is_nodal).nodal
        nodal = chain.scale(nodal, factor) if isinstance(nodal, list) else nodal.times(factor)
        left, right = (power_in_gap(e, order) if order else e for e in axis.exponents)
        limit = 0.0 if order else factor * axis.at_infinity
        plain = LineAxis(
            self.grid, axis.interval, axis.w, exponents=(left, right), at_infinity=limit
        )
        return LineFunction(
            plain, nodal, factor * np.array([self.past_end(order, s) for s in (0, 1)])
        )

    def root_mean_square(self) -> float:
        if not isinstance(self.nodal, list):
            return self.nodal.norm()
        mantissa, exponent = chain.norm_parts(self.nodal)
        return chain.exp2(chain.log2(mantissa) + exponent - self.grid.num_qubits / 2)

    def extrapolated(self) -> "LineFunction":
        """Return it with u beyond each end on the line through the last two nodes."""
        last = len(self.grid) - 1
        outer, inner = self.at_nodes(np.array([0, last, 1, last - 1])).reshape(2, 2)
        return LineFunction(self.axis, self.nodal, 2 * outer - inner)

    def train(self) -> Cores:
        if isinstance(self.nodal, list):
            return self.nodal
        if not self.nodal.coefficients.any():
            return chain.constant(self.grid.num_qubits, self.dtype.type(0))
        return piecewise.factor([self.nodal], STATE_TOL)[0][0]

    def picture(self) -> Curve:
        last = len(self.grid) - 1
        edges = np.append([0] if isinstance(self.nodal, list) else self.nodal.starts, last)
        crowded = np.interp(np.linspace(0, len(edges) - 1, _CURVE_POINTS), range(len(edges)), edges)
        nodes = union(np.append(crowded, np.linspace(0, last, _CURVE_POINTS)).astype(np.int64))
        x = np.union1d(positions(self.grid, nodes.clip(0, last)), self.grid.interval)
        return Curve(x, self.at, self.axis.interval != self.grid.interval)
