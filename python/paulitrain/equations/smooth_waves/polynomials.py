"""From a trigonometric grid to the piecewise polynomials that every result is made of."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from paulitrain._checks import TINY, Array
from paulitrain.equations.smooth_waves.states import State
from paulitrain.functions.box_axis import TuckerAxis
from paulitrain.functions.tucker import TuckerFunctions
from paulitrain.grid.polynomials import TERMS
from paulitrain.linalg.operators import norm, room_for_frames
from paulitrain.linalg.tensors import other_axes, squared
from paulitrain.problems.box import Line
from paulitrain.train.tucker import Factors

# They hold the result to this share of the tolerance, within these bounds. They lose the square of
# that from its norm, which the upper bound keeps at round-off.
_SHARE, _ERRORS = 0.01, (1e-15, 1e-7)


def polynomial_error(tol: float) -> float:
    return float(np.clip(_SHARE * tol, *_ERRORS))


def _axis(line: Line, factors: Factors) -> TuckerAxis:
    left, right = (float(end != "dirichlet") for end in line.ends)
    counts = np.full(len(factors.starts), TERMS)
    return TuckerAxis(line, factors, (left, right), counts + 2, 2 * counts - 1)


def as_polynomials(frames: Sequence[State], w: float, tol: float) -> list[TuckerFunctions]:
    shape = np.max([frame.grid.shape for frame in frames], axis=0).tolist()
    grid, count = frames[0].grid.with_shape(shape), len(shape)
    room_for_frames(len(frames), math.prod(shape), frames[0].values.itemsize)
    cores = [frame.amplitudes(grid) for frame in frames]
    # The largest share that each mode has of any frame.
    weights = functools.reduce(np.maximum, (squared(core / (norm(core) + TINY)) for core in cores))
    pieces = [
        axis.pieces_for(
            weights.sum(axis=other_axes(weights, index)), polynomial_error(tol) / (2 * count)
        )
        for index, axis in enumerate(grid.axes)
    ]

    def function(axes: list[TuckerAxis], core: Array) -> TuckerFunctions:
        no_points = np.zeros((0, count))
        return TuckerFunctions(axes, core[None], np.full([1] * count, w), False, no_points, ())

    if count > 1:
        pairs = zip(grid.axes, pieces, strict=True)
        axes = [_axis(axis.line, axis.polynomials(np.eye(axis.size), n)) for axis, n in pairs]
        return [function(axes, core) for core in cores]
    # One axis may have far too many modes to hold each as a polynomial.
    (axis,) = grid.axes
    factors = axis.polynomials(np.transpose(cores), pieces[0])
    columns = (factors._replace(series=factors.series[..., [i]]) for i in range(len(cores)))
    return [function([_axis(axis.line, column)], np.ones(1)) for column in columns]
