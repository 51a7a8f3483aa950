"""The levels of one mesh under a drift, by ARPACK on the resolvent.

That finds the levels nearest to a shift. But a drift that circulates gives a low level a large
imaginary part. So a random state is left to decay, and the rate of what the known modes leave of it
shows whether a lower level remains.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse.linalg

from paulitrain._checks import Array
from paulitrain._memory import require_memory
from paulitrain.elements.box.dissection import Dissection
from paulitrain.elements.box.operator import BoxOperator
from paulitrain.equations.eigen.line.selection import Wanted
from paulitrain.linalg.krylov_decay import decay_by_krylov
from paulitrain.linalg.operators import LinearMap, norm
from paulitrain.linalg.tensors import outer_sum

# All of these are tuned. So many levels are found beyond the wanted ones, and up to so many in all.
GUARDS, _MAX_LEVELS = 4, 400
# The random state decays until the highest wanted level has fallen by so many e-folds. It is
# followed to the second figure, and is noise under the third.
_E_FOLDS, _DECAY_TOL, _NOISE = 12, 1e-9, 1e-8
# What is left must decay faster than that level, by this share of its height.
_MARGIN = 0.1
_RITZ_TOL = 1e-13


class Pairs(NamedTuple):
    values: Array  # in natural units, ascending by real part and then by imaginary part
    vectors: Array  # as rows
    is_complete: bool = True  # whether no lower level can be missing


def balancing_exponents(operator: BoxOperator, axis: int) -> tuple[Array, Array]:
    """Return places in units of an axis, and at each the integral of b / 2 p up to there.

    It is zero unless the drift has one sign. Such a drift puts a level's left and right
    eigenfunctions at opposite sides, so that round-off ruins it unless u is divided by the
    exponential of this. On one axis that makes the operator symmetric.
    """
    places, least, largest = operator.system.coefficients.drift_rates(axis)
    rates = least if least.min() >= 0 else largest if largest.max() <= 0 else 0 * least
    if operator.system.grid.lines[axis].is_ring:
        rates = 0 * rates
    places, rates = np.pad(places, 1, constant_values=(0, 1)), np.pad(rates, 1, mode="edge")
    exponents = np.append(0, np.cumsum(np.diff(places) * (rates[1:] + rates[:-1]) / 4))
    return places, exponents - exponents[-1] / 2


class _Balanced:
    """The Operator whose stiffness is mass**-1 stiffness - origin, for u over its scales."""

    norm = staticmethod(norm)

    def __init__(self, operator: BoxOperator, origin: complex) -> None:
        self._operator, self.origin, exponents = operator, origin, []
        for axis, space in enumerate(operator.system.spaces):
            places = space.interpolation()[0] / space.line.size
            exponents.append(np.interp(places, *balancing_exponents(operator, axis)))
        self.scales = np.exp(outer_sum(exponents).ravel() * operator.can_factor)

    def mass(self, vector: Array) -> Array:
        return vector

    def solver(self, shift: float) -> LinearMap:
        operator, scales, whole_shift = self._operator, self.scales, self.origin + shift
        solve: LinearMap
        if operator.can_factor:
            operator.costs.require_factors(operator.system.meshes, 1)
            solve = Dissection(operator.system, whole_shift, False, scales=scales).solve
        else:
            solve = operator.solver(whole_shift.real)
        return lambda vector: solve(operator.mass(vector * scales) / scales)


def _nearest(balanced: _Balanced, solve: LinearMap, start: Array, count: int) -> Pairs:
    """Return so many levels around the origin, with their balanced vectors."""
    require_memory(48 * count * start.nbytes, f"{count} states", "ask for a smaller k")
    inverse: Any = scipy.sparse.linalg.LinearOperator((len(start),) * 2, solve, dtype=start.dtype)
    try:
        weights, columns = scipy.sparse.linalg.eigs(inverse, count, v0=start, tol=_RITZ_TOL)
    except scipy.sparse.linalg.ArpackError:
        raise ArithmeticError(
            "Arnoldi's method cannot separate the eigenvalues under this drift; ask for fewer, or "
            "for those near another value"
        ) from None
    values = balanced.origin + 1 / weights
    order = np.lexsort([values.imag, values.real])
    return Pairs(values[order], columns.T[order])


def _hides_a_lower_level(operator: BoxOperator, pairs: Pairs, top: int, start: Array) -> bool:
    """Whether what is outside the span of the modes decays as slowly as the level `top` does."""
    rates = pairs.values.real
    height = max(rates[top] - rates[0], np.median(rates - rates[0]) / 2, abs(rates[0]) / 1e6)
    times = np.array([0.5, 1.0]) * _E_FOLDS / height
    frames = decay_by_krylov(
        _Balanced(operator, rates[0]), start, 0 * start, times, _DECAY_TOL, False
    )
    basis = np.linalg.qr(pairs.vectors.T)[0]
    early, late = (norm(u - basis @ (u @ basis.conj())) for u in frames.vectors)
    if late <= _NOISE * norm(frames.vectors[-1]):
        return False
    return bool(math.log(early / late) / times[0] < rates[top] - rates[0] + _MARGIN * height)


def drift_pairs(
    operator: BoxOperator, wanted: Wanted, origin: complex, count: int, seed: int, is_search: bool
) -> Pairs:
    """Return the `count` levels nearest to the origin, or in a search as many as it takes."""
    balanced, rng = _Balanced(operator, origin), np.random.default_rng(seed)
    start = operator.system.zero_holes(rng.standard_normal(operator.system.shape)).ravel()
    start = start.astype(np.result_type(operator.dtype, origin))
    nearest = functools.partial(_nearest, balanced, balanced.solver(0.0), start)
    most, top = (
        min(max(_MAX_LEVELS, count), operator.system.capacity - 2),
        wanted.first + wanted.k - 1,
    )
    pairs = nearest(min(count, most))
    while is_search and wanted.near is None and _hides_a_lower_level(operator, pairs, top, start):
        if len(pairs.values) >= most:
            pairs = pairs._replace(is_complete=False)
            break
        pairs = nearest(min(2 * len(pairs.values), most))
    return pairs._replace(vectors=pairs.vectors * balanced.scales)
