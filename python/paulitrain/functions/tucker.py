"""Functions of two or three variables: a small core for each, over a few functions on each axis."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import opt_einsum
from numpy.typing import ArrayLike

from paulitrain._checks import TINY, Array
from paulitrain._memory import require_memory
from paulitrain._workers import Workers
from paulitrain.cubature.gauss import MAX_QUBITS, Rule
from paulitrain.elements.box.system import System
from paulitrain.functions.box_axis import TuckerAxis, TuckerData
from paulitrain.functions.box_integrals import box_integrals
from paulitrain.functions.interface import no_weight, ratio_of_integrals
from paulitrain.functions.line import LineFunction
from paulitrain.functions.product_fit import interpolating_factors
from paulitrain.grid.expression import is_coarse
from paulitrain.grid.grid import MAX_QUBITS as LINE_QUBITS
from paulitrain.grid.grid import Grid, check_inside
from paulitrain.grid.pieces import PiecewisePolynomial
from paulitrain.grid.polynomials import TERMS
from paulitrain.linalg.operators import norm
from paulitrain.linalg.tensors import (
    along,
    along_each,
    banded_if_faster,
    on_axis,
    squared,
    unfolded,
)
from paulitrain.plot.functions import Map
from paulitrain.plot.maps import Maps
from paulitrain.problems.box import Line
from paulitrain.problems.coefficients import Box
from paulitrain.train import chain
from paulitrain.train.chain import Cores
from paulitrain.train.tucker import gram_triangle, root_mean_square, tucker_trains, weighted_rows

# Up to this many axes, a core is dense. On more it is a train.
MAX_PRODUCT_AXES = 3
# Points are taken as a product of their distinct coordinates if that has no more than this many
# times as many. Otherwise they go in batches whose partial sums have this many numbers.
_PRODUCT_EXCESS = 8
_BATCH = 1 << 22
# A state's outline is taken at this many places in each element, and leaves out this share of its
# squares on each side.
_OUTLINE_POINTS = 5
_OUTSIDE_SUPPORT = 1e-4
# A state is made positive where it first reaches this share of its largest size.
_FIRST_LOBE = 0.3
# A derivative jumps at the edge of a hole. On the finest grid, an x within so many roundings of an
# edge is taken that far outside it.
_BESIDE_A_HOLE = 4
# The faces of a slit are compared this share of the axis from it. They may differ by the second.
_BESIDE_A_SLIT, _JUMP = 1e-9, 0.1


def w_at_points(system: System) -> Array:
    """Return the `w` of functions on this mesh."""
    w = system.mass.weights * system.coefficients.w_unit
    for axis in system.mass.axes:
        w = w / on_axis(system.spaces[axis].weights("value"), axis, w.ndim)
    return w


def _triangle(matrix: Array) -> Array:
    """Return a square matrix that has the same Gram matrix."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def _w_on_line(axis: TuckerAxis, w: Array) -> PiecewisePolynomial:
    n, runs = axis.factors.num_qubits, axis.factors.runs
    if len(w) == 1:
        return PiecewisePolynomial.constant(n, w.item())
    rule = Rule(runs, np.minimum(axis.counts, TERMS))
    values = Rule(runs, axis.counts).interpolation(rule) @ w
    series = interpolating_factors(rule, values[:, None]).series[:, :, 0]
    return PiecewisePolynomial(n, runs.starts, np.ascontiguousarray(series))


class TuckerFunctions(TuckerData):
    """See `Functions`."""

    @property
    def grids(self) -> list[Grid]:
        return [axis.line.grid for axis in self.axes]

    @property
    def domain(self) -> Box:
        return tuple(grid.interval for grid in self.grids)

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(self.cores, *(axis.factors.series for axis in self.axes))

    def _rows(self, axis: int, order: int, x: Array) -> Array:
        """Return an axis's functions, with a row for each x."""
        line = self.axes[axis].line
        if line.grid.num_qubits == MAX_QUBITS:
            margin = _BESIDE_A_HOLE * (1 + line.rounding) * line.grid.h
            for low, high in (hole[axis] for hole in self.holes if hole[axis][0] < hole[axis][1]):
                for edge, beside in ((low, low - margin), (high, high + margin)):
                    if line.grid.interval[0] < beside < line.grid.interval[1]:
                        x = np.where(np.abs(x - edge) < margin, beside, x)
        return self.axes[axis].at(order, x)

    def on_product(self, level: int, orders: Sequence[int], coordinates: Sequence[Array]) -> Array:
        rows = map(self._rows, range(len(orders)), orders, coordinates)
        return along_each(list(rows), self.cores[level])

    def at(self, level: int, orders: Sequence[int], positions: Sequence[ArrayLike]) -> Array:
        names = "xyz"[: len(self.axes)]
        checked = list(map(check_inside, self.domain, names, positions))
        shape = np.broadcast_shapes(*(x.shape for x in checked))
        require_memory(64 * math.prod(shape), "evaluating at these points", "ask for fewer at once")
        distinct, places = zip(
            *(np.unique(x.ravel(), return_inverse=True) for x in checked), strict=True
        )
        places = tuple(
            np.broadcast_to(index.reshape(x.shape), shape)
            for index, x in zip(places, checked, strict=True)
        )
        if not math.prod(shape):
            return np.zeros(shape, self.cores.dtype)
        if math.prod(map(len, distinct)) <= _PRODUCT_EXCESS * math.prod(shape):
            return np.asarray(self.on_product(level, orders, distinct)[places])
        core, flat = self.cores[level], [np.broadcast_to(x, shape).ravel() for x in checked]
        network = f"{names},{','.join('i' + name for name in names)}->i"
        step, batches = max(1, _BATCH // max(core[0].size, 8 * max(core.shape))), []
        for first in range(0, len(flat[0]), step):
            rows = map(
                self._rows, range(len(flat)), orders, (x[first : first + step] for x in flat)
            )
            batches.append(opt_einsum.contract(network, core, *rows))
        return np.concatenate(batches).reshape(shape)

    def matrix_elements(self, f: Any, orders: Sequence[int]) -> Array:
        assert self.w is not None
        return box_integrals(self, self.w, f, orders)

    def _outline(self, level: int) -> tuple[list[Rule], Array]:
        """A state at a few places in each element."""
        rules = [Rule(axis.factors.runs, _OUTLINE_POINTS) for axis in self.axes]
        rows = [
            axis.factors.at(rule.owners, rule.offsets)
            for axis, rule in zip(self.axes, rules, strict=True)
        ]
        return rules, along_each(rows, self.cores[level])

    def first_lobe_factor(self, level: int) -> Any:
        values = self._outline(level)[1].ravel()
        first = values[np.argmax(np.abs(values) >= _FIRST_LOBE * np.abs(values).max())]
        return abs(first) / first

    def _extent(self, level: int) -> tuple[Array, Array]:
        """For each axis: the stretch of x that holds a state, and the x at which it is largest."""
        rules, values = self._outline(level)
        squares, stretches, peaks = squared(values), [], []
        peak = np.unravel_index(squares.argmax(), squares.shape)
        for index, (axis, rule) in enumerate(zip(self.axes, rules, strict=True)):
            weights = [None if a == index else other.weights[None] for a, other in enumerate(rules)]
            running = np.cumsum(along_each(weights, squares).ravel() * rule.weights)
            ends = np.searchsorted(running / running[-1], [_OUTSIDE_SUPPORT, 1 - _OUTSIDE_SUPPORT])
            a, b = axis.line.grid.interval
            x = np.concatenate([[a], axis.line.x(rule.points), [b]])
            stretches.append(x[ends + np.array([0, 2])])
            peaks.append(x[1 + peak[index]])
        return np.array(stretches), np.array(peaks)

    def outlines(self) -> Maps:
        orders = [0] * len(self.axes)
        return Maps(lambda level, x: self.on_product(level, orders, x), self._extent, self.holes)

    def standalone(
        self, index: int, orders: Sequence[int], factor: complex = 1.0
    ) -> "TuckerFunctions":
        axes = list(map(TuckerAxis.standalone, self.axes, orders))
        return dataclasses.replace(self, axes=axes, cores=factor * self.cores[index][None])

    def mixing(self, axis: int) -> Array:
        """Return combinations of an axis's functions, whose squares add up to u's mean square.

        That mean is across the other axes.
        """
        triangles = [gram_triangle(other.factors) for other in self.axes]
        across = along_each([*triangles[:axis], None, *triangles[axis + 1 :]], self.cores[0])
        return _triangle(unfolded(across, axis).T).T

    def derivative(self, axis: int, error: float) -> tuple["TuckerFunctions", float]:
        axes = list(self.axes)
        axes[axis], error = axes[axis].differentiated(self.mixing(axis), error)
        return dataclasses.replace(self, axes=axes), error

    def error_share(self, fixed: dict[int, float]) -> float:
        """Return the size of the elements' highest terms on a section, over that on the whole."""
        of_all = [banded_if_faster(gram_triangle(axis.factors)) for axis in self.axes]
        on_section = {axis: self._rows(axis, 0, np.array([x])) for axis, x in fixed.items()}
        whole = local = TINY
        for index in set(range(len(self.axes))) - set(fixed):
            matrices = of_all.copy()
            matrices[index] = banded_if_faster(gram_triangle(self.axes[index].highest_terms()))
            whole += norm(along_each(matrices, self.cores[0]))
            matrices = [on_section.get(axis, matrix) for axis, matrix in enumerate(matrices)]
            local += norm(along_each(matrices, self.cores[0]))
        return local / whole

    def _check_is_single_valued(self, axis: int, x: float) -> None:
        """On a slit, a derivative has one value on each face."""
        (a, b), grid = self.domain[axis], self.grids[axis]
        if a < x < b and any(hole[axis] == (x, x) for hole in self.holes):
            step = max(2 * grid.h, _BESIDE_A_SLIT * (b - a))
            faces = along(self._rows(axis, 0, np.array([x - step, x + step])), self.cores[0], axis)
            others = [
                None if i == axis else weighted_rows(other.factors)
                for i, other in enumerate(self.axes)
            ]
            before, after = np.moveaxis(along_each(others, faces), axis, 0)
            if norm(after - before) > _JUMP * norm(after):
                raise ValueError(
                    f"this function jumps across the slit at {'xyz'[axis]} = {x:g}; take the "
                    f"section {step:.0e} or more to one side of it"
                )

    def section(self, fixed: dict[int, float]) -> "TuckerFunctions | LineFunction":
        """Return the function of the other axes, where some have these coordinates."""
        free = [axis for axis in range(len(self.axes)) if axis not in fixed]
        core, w = self.cores[0], self.w
        for axis, x in sorted(fixed.items(), reverse=True):
            self._check_is_single_valued(axis, x)
            core = along(self._rows(axis, 0, np.array([x])), core, axis).squeeze(axis)
            if w is not None and w.shape[axis] > 1:
                line, runs, counts = (
                    self.axes[axis].line,
                    self.axes[axis].factors.runs,
                    self.axes[axis].counts,
                )
                node = np.rint(line.place(np.array([x]))).clip(0, line.size - 1).astype(np.int64)
                w = along(Rule(runs, counts).interpolation_at(node), w, axis)
            w = None if w is None else w.squeeze(axis)
        if len(free) == 1:
            return self.axes[free[0]].as_line(
                core, None if w is None else _w_on_line(self.axes[free[0]], w)
            )
        met = [
            h
            for h in self.holes
            if all(h[a][0] < x < h[a][1] or self._is_end(h, a, x) for a, x in fixed.items())
        ]
        holes = tuple(tuple(hole[axis] for axis in free) for hole in met)
        axes = [self.axes[axis] for axis in free]
        return TuckerFunctions(axes, core[None], w, self.is_w_rough, self.points[:, free], holes)

    def on_finest_line(self) -> "TuckerFunctions":
        """Return those of one axis on the grid by which a line stands for its equation."""
        (axis,) = self.axes
        starts = axis.factors.starts << (LINE_QUBITS - axis.factors.num_qubits)
        line = Line.of(self.domain[0], LINE_QUBITS, axis.line.ends)
        factors = axis.factors._replace(num_qubits=LINE_QUBITS, starts=starts)
        return dataclasses.replace(self, axes=[axis._replace(line=line, factors=factors)])

    def as_line(self, index: int) -> LineFunction:
        """Return one of its functions, if it has one axis."""
        (axis,) = self.axes
        return axis.as_line(self.cores[index], None if self.w is None else _w_on_line(axis, self.w))

    def _is_end(self, hole: Box, axis: int, x: float) -> bool:
        return x in hole[axis] and x in self.domain[axis]

    def _outside_holes(self) -> Array:
        """Return 1 or 0 at each of the points of w, by where its element lies."""
        outside = np.ones([1] * len(self.axes))
        for hole in self.holes:
            inside = []
            for index, (axis, (low, high)) in enumerate(zip(self.axes, hole, strict=True)):
                starts, sizes = axis.factors.runs
                middles = axis.line.x(starts + sizes / 2)
                is_inside = ((low < middles) & (middles < high)).repeat(
                    np.minimum(axis.counts, sizes)
                )
                inside.append(on_axis(is_inside, index, len(self.axes)))
            outside = outside * (1 - math.prod(inside))
        return outside

    def integral(self, f: Any) -> Any:
        return box_integrals(self, self._outside_holes(), f, None).item()

    def mean(self, f: Any) -> Any:
        if self.w is None:
            raise no_weight()
        w, orders = self.w * self._outside_holes(), [0] * len(self.axes)
        return ratio_of_integrals(*(box_integrals(self, w, g, orders).item() for g in (f, 1)))

    def root_mean_square(self) -> float:
        return root_mean_square([axis.factors for axis in self.axes], self.cores[0])

    def knots(self) -> list[Array]:
        if any(map(is_coarse, self.grids)):
            return []
        return [axis.line.x(axis.factors.starts - 0.5) for axis in self.axes]

    def train(self, tol: float) -> Cores:
        factors, size = [axis.factors for axis in self.axes], self.root_mean_square()
        count = sum(grid.num_qubits for grid in self.grids)
        if not size:
            return chain.constant(count, self.dtype.type(0))
        tols, workers = np.array([tol]), Workers(None, 1)
        ((cores, _),) = tucker_trains(factors, self.cores / size, tols, chain.UNBOUNDED, workers)
        return chain.spread(chain.scale(cores, size * 2 ** (count % 2 / 2)), count // 2)

    def picture(self) -> Map:
        on_product = functools.partial(self.on_product, 0, [0] * len(self.axes))
        return Map(self.domain, on_product, self.holes)
