"""Fitting a formula in some functions of several axes.

The errors that come back are absolute root mean squares. A place is a node's index, as a float.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from paulitrain._checks import EPSILON, TINY, Array
from paulitrain._memory import require_memory
from paulitrain.cubature.gauss import Rule, Runs
from paulitrain.elements.line.mesh import EXACT_SIZE
from paulitrain.functions.box_axis import TuckerAxis, interpolating_axis
from paulitrain.functions.differentiation import beyond_ends
from paulitrain.functions.many_axes import TrainFunctions
from paulitrain.functions.product_fit import fit_on_product
from paulitrain.functions.tucker import TuckerFunctions
from paulitrain.grid.expression import Expression, common_weight, is_coarse, separated
from paulitrain.grid.pieces import union
from paulitrain.grid.polynomials import TERMS
from paulitrain.linalg.tensors import adjoint, along, along_each, left_singular, on_axis, unfolded
from paulitrain.problems.box import Line
from paulitrain.problems.coefficients import Box
from paulitrain.train import chain
from paulitrain.train.fit_under_states import AxisRule, FitUnderStates
from paulitrain.train.functions import BEST_FIT
from paulitrain.train.sampling import SharedTrain, entries

# A fit goes to this share of the error that it inherits, but at least to the second figure.
_FIT_SHARE, _LOOSEST_FIT = 0.1, 1e-7
# Compression takes this share of that. It is small, since a derivative magnifies what is cut.
_COMPRESSION_SHARE = 1e-3
# Asked for less than this, cross interpolation raises its ranks to follow its own round-off.
_BEST_CROSS = 1e-10
# It is refined up to so many points, which take a few seconds, and holds so many arrays of them.
_MAX_POINTS, _POINT_ARRAYS = 1 << 24, 5
# Errors are sampled at this many points in each element, or on many axes at the second count.
_ERROR_POINTS, _DRAWN_POINTS = 3, 2000
# The nodes of a coarser grid are kinks. Up to this many qubits, each begins an element.
_MAX_KINK_QUBITS = {2: 7, 3: 4}
# Singular values under this share of the largest are round-off.
_LEAST_SINGULAR_VALUE = 2 * EPSILON
# A product has up to twice the degree of its factors. On many axes, each element is cut in so many.
_PIECES_FOR_PRODUCTS = 2

Operand = TuckerFunctions | TrainFunctions


def _is_on(axis: TuckerAxis, line: Line) -> bool:
    return axis.line.grid == line.grid


def _first_rule(
    axes: Sequence[TuckerAxis], kink_qubits: int, more_points: int
) -> tuple[Line, Rule]:
    """Return the finest of their grids, and a rule on it that holds all their polynomials."""
    line = max((axis.line for axis in axes), key=lambda line: line.size)
    # A function of a Bloch wave has another phase, so the result is not on a ring.
    line = line._replace(ends=("neumann", "neumann")) if line.is_ring else line
    starts = []
    for axis in axes:
        if _is_on(axis, line):
            starts.append(axis.factors.starts)
            continue
        has_few = axis.line.grid.num_qubits <= kink_qubits
        # Pieces meet half a spacing before their first nodes.
        edges = np.arange(axis.line.size) if has_few else axis.factors.starts[1:] - 0.5
        places = np.ceil(line.place(axis.line.x(edges))).clip(0, line.size - 1)
        starts.append(np.append(0, places.astype(np.int64)))
    runs = Runs.between(np.append(separated(union(*starts), line.size), line.size))
    middles, degrees = line.x(runs.starts + (runs.sizes - 1) / 2), np.zeros(len(runs.sizes), int)
    for axis in axes:
        degrees = np.maximum(degrees, axis.degrees[axis.pieces_of(axis.line.place(middles))])
    # A short run gets a point at each of its nodes.
    counts = np.where(runs.sizes <= EXACT_SIZE + 1, runs.sizes, degrees + 1 + more_points)
    return line, Rule(runs, counts.clip(max=TERMS))


def _table(axis: TuckerAxis, line: Line, rule: Rule, has_ends: bool) -> Array:
    """Return an axis's functions at a rule's points, and then at the two ends if it `has_ends`."""
    if _is_on(axis, line):
        pieces = axis.pieces_of(rule.points)
        offsets = (rule.runs.starts[rule.owners] - axis.factors.starts[pieces]) + rule.offsets
        table = axis.factors.at(pieces, offsets)
    else:
        table = axis.at(0, line.x(rule.points))
    return np.vstack([table, axis.at(0, np.array(line.grid.interval))]) if has_ends else table


def _kink_size(operand: Operand, lines: Sequence[Line], kink_qubits: int) -> float:
    """Return how far it is from smooth between its nodes, where a fit must miss those."""
    total = 0.0
    for index, (axis, line) in enumerate(zip(operand.axes, lines, strict=True)):
        grid = axis.line.grid
        if not _is_on(axis, line) and is_coarse(grid) and grid.num_qubits > kink_qubits:
            slope, _ = operand.derivative(index, error=0.0)
            curvature, _ = slope.derivative(index, error=0.0)
            total += curvature.root_mean_square() * grid.h**2 / 8
    return total


def _tolerance(inherited: float, noise: float, size: float) -> float:
    wanted = np.clip(_FIT_SHARE * inherited / (size + TINY), BEST_FIT, _LOOSEST_FIT)
    return max(float(wanted), noise / (size + TINY))


def _norm(values: Array) -> float:
    largest = float(np.abs(values).max()) + TINY
    return largest * float(np.linalg.norm(values.ravel() / largest))


class _OnMesh(NamedTuple):
    """An expression in some functions of two or three axes, on products of rules."""

    expression: Expression
    operands: Sequence[TuckerFunctions]
    sizes: Sequence[float]
    lines: Sequence[Line]
    holes: tuple[Box, ...]

    def _coordinates(self, rules: Sequence[Rule], has_ends: bool = False) -> list[Array]:
        coordinates = []
        for axis, (line, rule) in enumerate(zip(self.lines, rules, strict=True)):
            x = np.append(line.x(rule.points), line.grid.interval if has_ends else ())
            coordinates.append(on_axis(x, axis, len(rules)))
        return coordinates

    def _is_outside_holes(self, coordinates: Sequence[Array]) -> Array:
        is_outside = np.ones([1] * len(coordinates), bool)
        for hole in self.holes:
            is_inside = ((a <= x) & (x <= b) for x, (a, b) in zip(coordinates, hole, strict=True))
            is_outside = is_outside & ~np.asarray(math.prod(is_inside), bool)
        return is_outside

    def _operand_values(self, rules: Sequence[Rule], has_ends: bool = False) -> list[Array]:
        size = 16 * (_POINT_ARRAYS + len(self.operands)) * math.prod(map(len, rules))
        require_memory(size, "this function of a GridFunction", "take a section first")
        ends = [has_ends] * len(rules)
        return [
            along_each(list(map(_table, u.axes, self.lines, rules, ends)), u.cores[0])
            for u in self.operands
        ]

    def at_points(self, rules: Sequence[Rule]) -> Array:
        x = self._coordinates(rules)
        values = self._operand_values(rules)
        return self.expression.checked(values, self.sizes, x, self._is_outside_holes(x))

    def with_ends(self, rules: Sequence[Rule], at_points: Array) -> Array:
        """Return the values with those at the two ends appended, along each axis.

        Where those are not finite, as where u / v is 0 / 0, the nearest point stands in.
        """
        values = self.expression.unchecked(self._operand_values(rules, has_ends=True))
        nearest = np.ix_(*(np.append(np.arange(len(rule)), [0, -1]) for rule in rules))
        return np.where(np.isfinite(values), values, at_points[nearest])

    def errors(self, rules: Sequence[Rule], kink_sizes: Sequence[float]) -> list[float]:
        """Return the root mean squares of the inherited error, of the noise and of the function."""
        rules = [Rule(rule.runs, _ERROR_POINTS) for rule in rules]
        shares = [on_axis(r.weights / r.weights.sum(), a, len(rules)) for a, r in enumerate(rules)]
        roots = np.sqrt(math.prod(shares)) * self._is_outside_holes(self._coordinates(rules))
        changes = self.expression.changes(self._operand_values(rules), self.sizes, kink_sizes)
        return [_norm(roots * values) for values in (*changes, self.at_points(rules))]


def _compressed(values: Array, tol: float) -> tuple[Array, list[Array]]:
    """Return a core and columns for each axis, by the higher-order SVD.

    All points count alike, since a derivative needs the thin elements as much as the wide ones.
    """
    columns = []
    for axis in range(values.ndim):
        vectors, sizes = left_singular(unfolded(values, axis))
        kept = max(1, int(np.sum(sizes > max(tol, _LEAST_SINGULAR_VALUE) * sizes[0])))
        columns.append(vectors[:, :kept])
        values = along(adjoint(columns[-1]), values, axis)
    return values, columns


def _common_w(operands: Sequence[TuckerFunctions], axes: Sequence[TuckerAxis]) -> Array | None:
    """Return their w at the points of new axes, if they have the same but for a factor."""
    samples = []
    for u in operands:
        if u.w is None:
            return None
        matrices: list[Array | None] = [None] * len(axes)
        for index in (index for index, length in enumerate(u.w.shape) if length > 1):
            old, new = u.axes[index], axes[index]
            places = Rule(new.factors.runs, new.counts).points
            if not _is_on(old, new.line):
                places = old.line.place(new.line.x(places)).clip(0, old.line.size - 1)
            nodes = np.rint(places).astype(np.int64)
            matrices[index] = Rule(old.factors.runs, old.counts).interpolation_at(
                nodes, places - nodes
            )
        samples.append(along_each(matrices, u.w))
    grids = [grid for u in operands for grid in u.grids]
    return samples[0] if common_weight(samples, grids) else None


def compose_on_box(
    expression: Expression, operands: Sequence[TuckerFunctions]
) -> tuple[TuckerFunctions, float, float]:
    """Return the expression's function, the error that it inherits, and that of its fit."""
    count, is_linear = len(operands[0].axes), expression.is_linear
    kink_qubits, more_points = _MAX_KINK_QUBITS[count], 0 if is_linear else 2
    by_axis = zip(*(u.axes for u in operands), strict=True)
    lines, rules = zip(
        *(_first_rule(axes, kink_qubits, more_points) for axes in by_axis), strict=True
    )
    holes = tuple(dict.fromkeys(hole for u in operands for hole in u.holes))
    mesh = _OnMesh(expression, operands, [u.root_mean_square() for u in operands], lines, holes)
    inherited, noise, size = mesh.errors(
        rules, [_kink_size(u, lines, kink_qubits) for u in operands]
    )
    tol = _tolerance(inherited, noise, size)
    if is_linear:
        # The rules hold every operand, and so their sum.
        values, misfit = mesh.at_points(rules), 0.0
    else:
        fit = fit_on_product(mesh.at_points, rules, tol, _MAX_POINTS)
        rules, values, misfit = tuple(fit.rules), fit.values, fit.misfit
    has_ends = any(is_coarse(line.grid) for line in lines)
    cut = 0.0 if is_linear else _COMPRESSION_SHARE * tol
    core, columns = _compressed(mesh.with_ends(rules, values) if has_ends else values, cut)
    axes = []
    for line, rule, functions in zip(lines, rules, columns, strict=True):
        axis = interpolating_axis(line, rule, functions[: len(rule)])
        if has_ends:
            outermost = axis.at_nodes(0, np.array([0, line.size - 1])).T
            axis = axis._replace(beyond=beyond_ends(line.grid, outermost, functions[-2:]))
        axes.append(axis)
    points = np.unique(np.vstack([u.points for u in operands]), axis=0)
    is_rough = any(u.is_w_rough for u in operands)
    function = TuckerFunctions(axes, core[None], _common_w(operands, axes), is_rough, points, holes)
    return function, inherited, (misfit + cut) * size


def _where_they_live(
    cores: Sequence[Sequence[Array]],
    tables: Sequence[Sequence[Array]],
    rules: Sequence[Rule],
    sizes: Sequence[float],
) -> tuple[SharedTrain, list[AxisRule]]:
    """Return the operands as unit states over the rules' points, and rules that number those.

    A fit draws its probes from the squares of these states.
    """
    roots, states = [np.sqrt(rule.weights / rule.weights.sum()) for rule in rules], []
    for train, at_points, size in zip(cores, tables, sizes, strict=True):
        by_axis = zip(roots, at_points, train, strict=True)
        weighted = [(root[:, None] * table @ core)[:, :, None] for root, table, core in by_axis]
        states.append(chain.scale(weighted, 1 / (size or 1)))
    point_rules = [AxisRule(np.arange(len(root)), root**2, np.diag(1 / root)) for root in roots]
    return SharedTrain.of(chain.stack(states)), point_rules


def compose_on_many_axes(
    expression: Expression, operands: Sequence[TrainFunctions]
) -> tuple[TrainFunctions, float, float]:
    """The same by cross interpolation, which follows the function best where its operands live."""
    lines, rules = [], []
    for alike in zip(*(u.axes for u in operands), strict=True):
        line, rule = _first_rule(alike, 0, TERMS)
        is_cut = (rule.runs.sizes > _PIECES_FOR_PRODUCTS * 2 * TERMS) & (not expression.is_linear)
        lines.append(line)
        rules.append(Rule(rule.runs.split(np.where(is_cut, _PIECES_FOR_PRODUCTS, 1)), TERMS))
    sizes, rng = [u.root_mean_square() for u in operands], np.random.default_rng(0)
    cores = [u.cores() for u in operands]
    tables = [list(map(_table, u.axes, lines, rules, [False] * len(lines))) for u in operands]

    def at_points(numbers: Sequence[Array]) -> Array:
        """Take the numbers of the rules' points."""
        digits = [at.ravel() for at in np.broadcast_arrays(*numbers)]
        values = [
            entries(u, map(np.ndarray.__getitem__, t, digits))
            for u, t in zip(cores, tables, strict=True)
        ]
        x = [line.x(rule.points[at]) for line, rule, at in zip(lines, rules, digits, strict=True)]
        return expression.checked(values, sizes, x).reshape(np.broadcast(*numbers).shape)

    densities, point_rules = _where_they_live(cores, tables, rules, sizes)

    # Errors are measured between the rules' points: where the operands live, and anywhere.
    digits = densities.draw([rule.unit_columns for rule in point_rules], _DRAWN_POINTS, rng)
    drawn, anywhere = [], []
    for line, rule, at in zip(lines, rules, digits.T, strict=True):
        places = rule.points[at] + rng.uniform(-0.5, 0.5, len(at)) * rule.weights[at]
        drawn.append(line.x(np.rint(places).clip(0, line.size - 1)))
        anywhere.append(line.x(rng.integers(line.size, size=_DRAWN_POINTS) + 0.0))
    x, orders = list(map(np.append, drawn, anywhere)), [0] * len(lines)
    values = [u.at(0, orders, x) for u in operands]
    exact = expression.checked(values, sizes, x)
    kink_sizes = [_kink_size(u, lines, 0) for u in operands]
    changes, noises = expression.changes(values, sizes, kink_sizes)

    tol = max(_tolerance(_norm(changes), _norm(noises), _norm(exact)), _BEST_CROSS)
    fit = FitUnderStates(at_points, densities, point_rules, rng, rtol=tol).fit
    axes = list(map(interpolating_axis, lines, rules, fit.tables))
    has_constant_w = all(u.w is not None for u in operands)
    function = TrainFunctions.of(axes, fit.cores, 1.0 if has_constant_w else None)
    size = function.root_mean_square()

    def typical(errors: Array) -> float:
        """Return the larger of the root mean squares that the two sets of points suggest."""
        near, far = np.split(errors, 2)
        return max(
            size * _norm(near) / (_norm(exact[: len(near)]) + TINY),
            _norm(far) / math.sqrt(len(far)),
        )

    return function, typical(changes), typical(function.at(0, orders, x) - exact)
