"""New functions of one axis from old ones: derivatives, and functions of their values."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from paulitrain._checks import EPSILON, TINY, Array
from paulitrain.cubature.gauss import Runs
from paulitrain.functions.differentiation import (
    beyond_ends,
    nodal_derivative,
    piecewise_derivative,
    piecewise_derivative_error,
    slopes_at_ends,
    train_derivative,
)
from paulitrain.functions.line import LineAxis, LineFunction, fit_nodes, power_in_gap
from paulitrain.grid.expression import Expression, common_weight, is_coarse, separated
from paulitrain.grid.grid import (
    MAX_QUBITS,
    Grid,
    abscissa_rounding,
    first_nodes_from,
    have_same_nodes,
    positions,
)
from paulitrain.grid.pieces import PiecewisePolynomial, equal_starts, merged_at_end, union
from paulitrain.grid.target import scattered
from paulitrain.problems.gauge import Gauge
from paulitrain.train.functions import BEST_FIT, SMALL_QUBITS
from paulitrain.train.tucker import Factors

# Errors are sampled in 2**10 equal stretches, and at the middle of each piece.
_SAMPLE_BITS = 10
# The nodes of a coarser grid are kinks. Up to this many qubits, each begins a piece of a fit.
_MAX_KINK_QUBITS = 16
# The entries of a train are good to this share of its size, or to the second if it was cut.
_TRAIN_NOISE, _CUT_TRAIN_NOISE = 1e-13, 2e-12
# An end piece under 2**-20 of the grid belongs to a graded mesh, which a smooth u does not need.
_GRADED_BITS = 20
# The operands round as if their abscissa were off by this share of the grid.
_OPERAND_ROUNDING = 2 * EPSILON


def _root_mean_square(values: Array, shares: Array | float) -> float:
    largest = float(np.abs(values).max()) + TINY
    return largest * math.sqrt(np.sum(shares * np.abs(values / largest) ** 2))


def as_factors(polynomial: PiecewisePolynomial) -> Factors:
    return Factors(polynomial.num_qubits, polynomial.starts, polynomial.coefficients[:, :, None])


def _smooth_polynomial(function: LineFunction) -> PiecewisePolynomial | None:
    """Return polynomials on few pieces, unless only its nodes or its train can hold it."""
    nodal, n = function.nodal, function.grid.num_qubits
    if not isinstance(nodal, list) and not nodal.is_nodal:
        graded = [side for side in (0, 1) if nodal.sizes[-2 * side :][0] < 1 << n >> _GRADED_BITS]
        return functools.reduce(merged_at_end, graded, nodal)
    if n <= SMALL_QUBITS:
        return None
    noise = _TRAIN_NOISE * function.root_mean_square() * isinstance(nodal, list)
    fit = fit_nodes(n, function.at_nodes, noise=noise, quick=True)
    return fit.nodal if isinstance(fit.nodal, PiecewisePolynomial) and fit.is_resolved else None


def _rough_derivative(function: LineFunction, error: float) -> tuple[LineFunction, float]:
    axis, grid, nodal = function.axis, function.grid, function.nodal
    if isinstance(nodal, list) and grid.num_qubits > SMALL_QUBITS:
        size = function.root_mean_square()
        noise = min(max(error, _TRAIN_NOISE * size), _CUT_TRAIN_NOISE * size)
        cores, from_noise = train_derivative(nodal, grid, noise)
        slope = LineFunction(axis, cores).extrapolated()
        return slope, from_noise + error * slope.root_mean_square() / (size + TINY)
    values = function.polynomial.coefficients
    slopes, beyond, error = nodal_derivative(values, grid, np.ones((1, 1)), error)
    return LineFunction(axis, PiecewisePolynomial.nodal(slopes[:, 0]), beyond[:, 0]), error


def with_ends(function: LineFunction, at_ends: Array) -> LineFunction:
    """Return it with those values at the ends. One that is not finite is extrapolated."""
    outermost = function.at_nodes(np.array([0, len(function.grid) - 1]))
    beyond, straight = (
        beyond_ends(function.grid, outermost, at_ends),
        function.extrapolated().beyond,
    )
    assert straight is not None
    return LineFunction(
        function.axis, function.nodal, np.where(np.isfinite(beyond), beyond, straight)
    )


def derivative(function: LineFunction, error: float) -> tuple[LineFunction, float]:
    """Return the first derivative and its error. Errors are root mean squares."""
    axis, grid, polynomial = function.axis, function.grid, _smooth_polynomial(function)
    if polynomial is None:
        slope, error = _rough_derivative(function, error)
    else:
        if polynomial is not function.nodal:
            error += BEST_FIT * polynomial.norm()
        slopes = piecewise_derivative(as_factors(polynomial), grid)
        nodal = polynomial._replace(coefficients=np.ascontiguousarray(slopes.series[:, :, 0]))
        slope = with_ends(LineFunction(axis, nodal), slopes_at_ends(slopes, grid)[:, 0])
        error = piecewise_derivative_error(as_factors(polynomial), grid, error)
    left, right = (power_in_gap(exponent, 1) for exponent in axis.exponents)
    plain_axis = LineAxis(grid, axis.interval, axis.w, exponents=(left, right))
    return LineFunction(plain_axis, slope.nodal, slope.beyond), error


def _common_grid(functions: Sequence[LineFunction]) -> Grid:
    """Return the finest of their grids, or one that covers all their cuts of an infinite line."""
    grids = [function.grid for function in functions]
    starts, stops = zip(*(grid.interval for grid in grids), strict=True)
    if len(set(starts)) > 1 or len(set(stops)) > 1:
        return Grid((min(starts), max(stops)), MAX_QUBITS, (1.0, 1.0))
    # At a singular end, only a grid that stops short of it can hold the function.
    return max(grids, key=lambda grid: (grid.num_qubits, max(grid.offsets) > 1))


def _on_grid(function: LineFunction, grid: Grid, nodes: Array) -> Array:
    if have_same_nodes(function.grid, grid):
        return function.at_nodes(nodes)
    return function.at(positions(grid, nodes))


def _breaks(functions: Sequence[LineFunction], grid: Grid) -> Array:
    """Return the nodes at which any of them begins a piece."""
    breaks = [np.zeros(1, np.int64)]
    for function in functions:
        if not have_same_nodes(function.grid, grid):
            breaks.append(first_nodes_from(grid, knots(function)))
        elif not isinstance(function.nodal, list) and not function.nodal.is_nodal:
            breaks.append(function.nodal.starts)
    return separated(union(*breaks), len(grid))


def knots(function: LineFunction) -> Array:
    """Return the x at which it may have kinks or jumps."""
    grid, nodal = function.grid, function.nodal
    if grid.num_qubits <= _MAX_KINK_QUBITS:
        nodes = np.arange(len(grid))
    else:
        has_pieces = not isinstance(nodal, list) and not nodal.is_nodal
        nodes = separated(function.polynomial.starts, len(grid))[1:] if has_pieces else np.arange(0)
    return np.union1d(positions(grid, nodes), grid.interval)


def _kink_size(function: LineFunction, grid: Grid) -> float:
    """Return how far it is from smooth between its nodes, if a fit on that grid must miss those."""
    n = function.grid.num_qubits
    if have_same_nodes(function.grid, grid) or n <= _MAX_KINK_QUBITS:
        return 0.0
    nodes = scattered(n, _SAMPLE_BITS, 0).clip(1, len(function.grid) - 2)
    before, middle, after = (function.at_nodes(nodes + step) for step in (-1, 0, 1))
    return _root_mean_square(before - 2 * middle + after, 1 / len(nodes)) / 8


def _weight(functions: Sequence[LineFunction], grid: Grid) -> PiecewisePolynomial | None:
    """Return their w on that grid, if they have the same but for a factor."""
    known = [(function.grid, function.axis.w) for function in functions if function.axis.w]
    if len(known) < len(functions):
        return None
    weights = [LineFunction(LineAxis(own_grid, own_grid.interval), w) for own_grid, w in known]
    weights = [weight.extrapolated() for weight in weights]
    # All are known where their grids overlap.
    starts, stops = zip(*(weight.grid.interval for weight in weights), strict=True)
    x = np.random.default_rng(0).uniform(max(starts), min(stops), 1 << _SAMPLE_BITS)
    if not common_weight([weight.at(x) for weight in weights], [w.grid for w in weights]):
        return None
    for weight in weights:
        if have_same_nodes(weight.grid, grid):
            return weight.polynomial

    def sample(nodes: Array) -> Array:
        return weights[0].at(positions(grid, nodes).clip(*weights[0].grid.interval))

    fit = fit_nodes(grid.num_qubits, sample, _breaks(weights[:1], grid), quick=True)
    return fit.nodal if isinstance(fit.nodal, PiecewisePolynomial) else None


def _with_outside(
    function: LineFunction, expression: Expression, operands: Sequence[LineFunction]
) -> LineFunction:
    """Return it with what it does where its grid stops short of the interval."""
    axis, grid, exponents = function.axis, function.grid, [0.0, 0.0]
    limit = expression.limit([u.axis.at_infinity for u in operands])
    for side in (0, 1):
        gap, last = int(grid.offsets[side]), len(grid) - 1
        if math.isinf(axis.interval[side]):
            is_known = not any(math.isnan(u.axis.exponents[side]) for u in operands)
            exponents[side] = math.inf if is_known and np.isfinite(limit) else math.nan
        elif gap > 1:
            # The outermost node, and the one twice as far from the end.
            near, far = function.at_nodes(np.array([last, last - gap] if side else [0, gap]))
            exponents[side] = math.log2(abs(far / near)) if near and far else 0.0
    is_unbounded = math.inf in exponents
    axis = axis._replace(
        exponents=(exponents[0], exponents[1]), at_infinity=limit if is_unbounded else 0.0
    )
    return LineFunction(axis, function.nodal, function.beyond)


def in_gauge(u: LineFunction, gauge: Gauge) -> tuple[LineFunction, float]:
    """Return it times the gauge's factor, and the relative error of that fit."""
    grid, axis = u.grid, u.axis

    def sample(nodes: Array) -> Array:
        return np.asarray(u.at_nodes(nodes) * gauge.factor(positions(grid, nodes)))

    def rounding(nodes: Array) -> Array:
        return np.asarray(abscissa_rounding(grid, nodes) + _OPERAND_ROUNDING * len(grid))

    is_rough, size = isinstance(u.nodal, list) or u.nodal.is_nodal, u.root_mean_square()
    noise = size * (_TRAIN_NOISE if isinstance(u.nodal, list) else EPSILON) + _kink_size(u, grid)
    breaks = _breaks([u], grid)
    fit = fit_nodes(
        grid.num_qubits, sample, breaks, noise=noise, rounding=rounding, is_rough=is_rough
    )
    phase = axis.phase + float(gauge.angle(axis.interval[1])) if axis.periodic else 0.0
    beyond = u.beyond
    if beyond is not None:
        beyond = beyond * gauge.factor([grid[0] - grid.h, grid[-1] + grid.h])
    function = LineFunction(axis._replace(phase=phase, eigenproblem=None), fit.nodal, beyond)
    return function, fit.error / (size + TINY)


def compose(
    expression: Expression, operands: Sequence[LineFunction]
) -> tuple[LineFunction, float, float]:
    """Return the expression's function, the error that it inherits, and that of its fit."""
    grid = _common_grid(operands)
    n, breaks = grid.num_qubits, _breaks(operands, grid)
    sizes = [
        u.root_mean_square() * math.sqrt(len(u.grid) * u.grid.h / (len(grid) * grid.h))
        for u in operands
    ]

    def sample(nodes: Array) -> Array:
        values = [_on_grid(u, grid, nodes) for u in operands]
        return expression.checked(values, sizes, [positions(grid, nodes)])

    runs = Runs.between(np.append(union(breaks, equal_starts(n, _SAMPLE_BITS)), len(grid)))
    nodes = runs.starts + np.random.default_rng(0).integers(runs.sizes)
    values, shares = [_on_grid(u, grid, nodes) for u in operands], runs.sizes / len(grid)
    floors = [
        _TRAIN_NOISE * size * isinstance(u.nodal, list) + _kink_size(u, grid)
        for u, size in zip(operands, sizes, strict=True)
    ]
    inherited, noise = (
        _root_mean_square(change, shares) for change in expression.changes(values, sizes, floors)
    )

    def rounding(nodes: Array) -> Array:
        return np.asarray(abscissa_rounding(grid, nodes) * is_moved + _OPERAND_ROUNDING * len(grid))

    is_moved = not all(have_same_nodes(u.grid, grid) for u in operands)
    fit = fit_nodes(
        n,
        sample,
        breaks,
        noise=noise,
        rounding=rounding,
        is_rough=any(
            have_same_nodes(u.grid, grid) and (isinstance(u.nodal, list) or u.nodal.is_nodal)
            for u in operands
        ),
    )
    function = LineFunction(
        LineAxis(grid, operands[0].axis.interval, _weight(operands, grid)), fit.nodal
    )
    # On a fine grid the ends lie on the line through the last nodes, even where u / v is 0 / 0.
    at_ends = np.full(2, np.nan)
    if max(grid.offsets) <= 1 and is_coarse(grid):
        at_ends = expression.unchecked([u.at(np.array(grid.interval)) for u in operands])
    return _with_outside(with_ends(function, at_ends), expression, operands), inherited, fit.error
