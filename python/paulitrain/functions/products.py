"""Functions that are products of one factor for each axis, as all those of a single axis are."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from paulitrain._checks import TINY, Array, is_scalar, warn
from paulitrain.cubature.gauss import Rule
from paulitrain.functions import line_calculus
from paulitrain.functions.box_axis import axis_of_line
from paulitrain.functions.box_integrals import integrand_field
from paulitrain.functions.interface import ratio_of_integrals
from paulitrain.functions.line import LineAxis, LineFunction
from paulitrain.functions.line_integrals import line_integral, line_matrix_elements
from paulitrain.functions.many_axes import TrainFunctions, from_train
from paulitrain.functions.tucker import MAX_PRODUCT_AXES, TuckerFunctions
from paulitrain.grid.grid import Grid
from paulitrain.linalg.tensors import on_axis, replaced
from paulitrain.plot.functions import Curve, Map
from paulitrain.plot.sampling import Products
from paulitrain.problems.coefficients import Box
from paulitrain.train.chain import Cores

# A w that varies by under this share is a constant.
_CONSTANT = 1e-12
# At the cut of an infinite axis u is noise of this relative size, and f times that should be under
# the second share of f where u lives. That is where u has the third share of its peak.
_NOISE, _DOUBTFUL, _LIVING = 1e-14, 1e-6, 0.01
_TRIED_POINTS = 1024


class ProductFunctions(NamedTuple):
    """See `Functions`."""

    factors: list[list[LineFunction]]  # for each axis
    places: Array  # (function, axis): which of those it has
    scales: Array  # for each function

    @classmethod
    def of(cls, *factors: LineFunction) -> "ProductFunctions":
        """Return the single product of these."""
        return cls([[factor] for factor in factors], np.zeros((1, len(factors)), int), np.ones(1))

    @property
    def grids(self) -> list[Grid]:
        return [factors[0].grid for factors in self.factors]

    @property
    def domain(self) -> Box:
        return tuple(factors[0].axis.interval for factors in self.factors)

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(self.scales, *(factor.dtype for factor in self.factors_of(0)))

    def factors_of(self, index: int) -> list[LineFunction]:
        return [factors[at] for factors, at in zip(self.factors, self.places[index], strict=True)]

    def at(self, index: int, orders: Sequence[int], coordinates: Sequence[ArrayLike]) -> Array:
        values = map(LineFunction.at, self.factors_of(index), coordinates, orders)
        return np.asarray(math.prod(values, start=self.scales[index]))

    def _split(self, f: Any) -> Sequence[Any] | None:
        """Return a factor of f for each axis, if it was given so."""
        count = len(self.factors)
        if count == 1 or is_scalar(f):
            return [f, *[1] * (count - 1)]
        is_split = isinstance(f, list | tuple) and len(f) == count
        return f if is_split else None

    def matrix_elements(self, f: Any, orders: Sequence[int]) -> Array:
        if (parts := self._split(f)) is None:
            raise TypeError(
                f"f must be a number, or a list of {len(orders)} factors, one for each axis"
            )
        matrix = np.outer(self.scales.conj(), self.scales)
        for factors, places, part, order in zip(
            self.factors, self.places.T, parts, orders, strict=True
        ):
            used, where = np.unique(places, return_inverse=True)
            along_axis = line_matrix_elements([factors[at] for at in used], part, order)
            matrix = matrix * along_axis[np.ix_(where, where)]
        return matrix

    def outlines(self) -> Products:
        def factor(index: int, axis: int, x: Array) -> Array:
            return np.asarray(
                self.factors_of(index)[axis].at(x) * (1 if axis else self.scales[index])
            )

        diagrams = [factors[0].diagram for factors in self.factors]
        supports = [d.supports[places] for d, places in zip(diagrams, self.places.T, strict=True)]
        intervals = [grid.interval for grid in self.grids]
        return Products(intervals, supports, diagrams[0].potential, factor)

    def standalone(
        self, index: int, orders: Sequence[int], factor: complex = 1.0
    ) -> "ProductFunctions":
        scales = [factor * self.scales[index], *[1.0] * (len(orders) - 1)]
        return self.of(*map(LineFunction.standalone, self.factors_of(index), orders, scales))

    # A single function has the scale 1.

    def derivative(self, axis: int, error: float) -> tuple["ProductFunctions", float]:
        factors = self.factors_of(0)
        others = math.prod(u.root_mean_square() for a, u in enumerate(factors) if a != axis)
        factors[axis], error = line_calculus.derivative(factors[axis], error / (others + TINY))
        return self.of(*factors), error * others

    def section(self, fixed: dict[int, float]) -> "ProductFunctions":
        """Return the function of the other axes, where some have these coordinates."""
        factors = self.factors_of(0)
        rest = self.of(*(u for axis, u in enumerate(factors) if axis not in fixed))
        scale = math.prod(factors[axis].at(x).item() for axis, x in fixed.items())
        return rest.standalone(0, [0] * len(rest.factors), scale)

    def on_box(self, box: Box | None = None) -> TuckerFunctions | TrainFunctions:
        """Return a function of several axes in the general form, on a box that holds its grids."""
        factors = self.factors_of(0)
        axes = list(map(axis_of_line, factors, box or [grid.interval for grid in self.grids]))
        function = from_train(axes, [np.ones((1, 1, 1))] * len(axes), 1.0)
        assert not isinstance(function, LineFunction)
        w: Array | None = np.ones([1] * len(axes))
        for index, (axis, u) in enumerate(zip(axes, factors, strict=True)):
            if u.axis.w is None or w is None:
                w = None
                continue
            x = axis.line.x(Rule(axis.factors.runs, axis.counts).points).clip(*u.grid.interval)
            values = LineFunction(LineAxis(u.grid, u.grid.interval), u.axis.w).extrapolated().at(x)
            if np.ptp(values) > _CONSTANT * values.max():
                w = w * on_axis(values, index, len(axes)) if len(axes) <= MAX_PRODUCT_AXES else None
        if isinstance(function, TrainFunctions):
            return function._replace(w=None if w is None else 1.0)
        return dataclasses.replace(function, w=w)

    def _check_at_cuts(self, f: Any, power: int) -> None:
        """Warn if f is so large where an infinite axis was cut that it outweighs u**power."""
        grids, rng = self.grids, np.random.default_rng(0)
        x = [rng.uniform(*grid.interval, _TRIED_POINTS) for grid in grids]
        field = integrand_field(f, tuple(grid.interval for grid in grids))
        if field.function is None:
            return
        sizes = np.abs(self.at(0, [0] * len(x), x))
        weights = (sizes >= _LIVING * sizes.max()) * 1.0
        typical = np.average(np.abs(np.broadcast_to(field.at(x), sizes.shape)), weights=weights)
        for axis, (grid, ends) in enumerate(zip(grids, self.domain, strict=True)):
            for cut in (cut for cut, end in zip(grid.interval, ends, strict=True) if cut != end):
                at_cut = field.anywhere(replaced(x, axis, np.full(_TRIED_POINTS, cut)))
                if typical and not np.abs(at_cut).max() * _NOISE**power <= _DOUBTFUL * typical:
                    warn(
                        "f is large where u has died away, so this integral may be wrong or diverge"
                    )
                    return

    def integral(self, f: Any) -> Any:
        if (parts := self._split(f)) is None:
            self._check_at_cuts(f, 1)
            return self.on_box().integral(f)
        return math.prod(map(line_integral, self.factors_of(0), parts))

    def mean(self, f: Any) -> Any:
        if self._split(f) is None:
            self._check_at_cuts(f, 2)
            return self.on_box().mean(f)
        orders = [0] * len(self.factors)
        return ratio_of_integrals(*(self.matrix_elements(g, orders).item() for g in (f, 1)))

    def root_mean_square(self) -> float:
        return math.prod(factor.root_mean_square() for factor in self.factors_of(0))

    def knots(self) -> list[Array]:
        return [line_calculus.knots(self.factors[0][0])] if len(self.factors) == 1 else []

    def train(self, tol: float) -> Cores:
        """The factors' trains are exact but for round-off, whatever `tol` is."""
        return [core for factor in self.factors_of(0) for core in factor.train()]

    def picture(self) -> Curve | Map:
        return self.on_box().picture() if len(self.factors) > 1 else self.factors[0][0].picture()
