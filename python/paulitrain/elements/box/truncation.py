"""A box's operator in the lowest modes of each axis, and how many of those a state needs."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse.linalg

from paulitrain._checks import EPSILON, Array
from paulitrain.elements.box.capacitance import Capacitance
from paulitrain.elements.box.forms import Basis
from paulitrain.elements.box.separable import SeparablePart
from paulitrain.elements.box.system import System
from paulitrain.linalg.operators import LinearMap, norm, to_tolerance
from paulitrain.linalg.tensors import adjoint, along_each, as_products, outer_sum, squared

# All of these are tuned. The modes that a state needs are joined by this share more, and some. The
# highest of all, by the same measure, must stay negligible, or the count grows by the third.
_SPARE_SHARE, _SPARE, _GROWTH = 0.12, 3, 1.35
# The rest of q is applied as a sum of up to so many products, if it is one but for round-off.
_MOST_PRODUCTS, _PRODUCTS_TOL = 12, 20 * EPSILON
# Conjugate gradients go to this residual, in up to so many steps.
_RESIDUAL, _MAX_STEPS = 1e-14, 1000


def _tails_by_mode(core: Array, axis: int) -> Array:
    """Return the norm of all the modes of an axis from each one on."""
    weights = squared(core).sum(axis=tuple(a for a in range(core.ndim) if a != axis))
    return np.asarray(np.sqrt(np.cumsum(weights[::-1])[::-1]))


def _spare(count: int) -> int:
    return _SPARE + int(_SPARE_SHARE * count)


class AxisModes(NamedTuple):
    """The modes of each axis, and the fast paths that work in them.

    SeparablePart names the terms that it knows. With any other it is not exact, and lacks more than
    q, so that every fast path is declined.
    """

    system: System
    separable: SeparablePart
    dtype: np.dtype

    @property
    def values(self) -> list[Array]:
        return [modes.values for modes in self.separable.modes()]

    def amplitudes(self, load: Array, counts: Sequence[int] | None = None) -> Array:
        """Return a load as a core over all the modes, or over so many of each axis."""
        pairs = zip(self.separable.modes(), counts or self.system.shape, strict=True)
        rows = [adjoint(modes.columns[:, :count]) for modes, count in pairs]
        return along_each(rows, load.reshape(self.system.shape))

    def vector(self, amplitudes: Array) -> Array:
        """Return the unknowns of a core over all the modes."""
        columns = [modes.columns for modes in self.separable.modes()]
        return self.system.zero_holes(along_each(columns, amplitudes)).ravel()

    def capacitance(self) -> Capacitance | None:
        return Capacitance.of(self.system, self.separable)

    def truncated(
        self, core: Array, allowed: float, cuts: Sequence[float], is_check: bool
    ) -> "Truncated":
        """Keep all but `allowed` of a core, and the modes up to any cuts. A check keeps fewer."""
        counts = [max(1, int(np.sum(_tails_by_mode(core, a) > allowed))) for a in range(core.ndim)]
        if self.separable.is_exact:
            return Truncated(self, counts)
        counts = [count + _spare(count) for count in counts]
        for axis, (values, cut) in enumerate(zip(self.values, cuts, strict=False)):
            earlier = max(1, int(np.sum(values <= cut)))
            if not is_check:
                counts[axis] = max(counts[axis], earlier)
            elif earlier == len(values) and self.system.meshes[axis].is_exact.all():
                # All the modes of an axis whose nodes are all unknowns leave out nothing to check.
                counts[axis] = earlier
            else:
                counts[axis] = max(1, earlier - _spare(earlier) // 2)
        return Truncated(self, counts)


def _multiplication(values: Array, bases: list[Basis]) -> LinearMap:
    """Return the multiplication of a core by a function with these values at the points."""
    tables = [basis.table("value") for basis in bases]
    tests = [adjoint(basis.table("value")) * basis.space.weights("value") for basis in bases]
    # Up to this many products of a function of each axis are cheaper than going to the points.
    most = min(int(values.size / math.prod(basis.dimension for basis in bases)), _MOST_PRODUCTS)
    if products := as_products(values, most, _PRODUCTS_TOL):
        terms = [
            [test * f @ table for test, f, table in zip(tests, product, tables, strict=True)]
            for product in products
        ]
        return lambda core: functools.reduce(np.add, (along_each(term, core) for term in terms))
    return lambda core: along_each(tests, values * along_each(tables, core))


class Truncated:
    """An Operator whose vectors and loads are both amplitudes of modes."""

    def __init__(self, modes: AxisModes, counts: Sequence[int]) -> None:
        self._modes, kept = modes, list(zip(modes.separable.modes(), counts, strict=True))
        self.values = [axis_modes.values[:count] for axis_modes, count in kept]
        columns = (axis_modes.columns[:, :count] for axis_modes, count in kept)
        self.bases = list(map(Basis, modes.system.spaces, columns))
        self.shape = list(map(len, self.values))
        self.cuts = tuple(float(values[-1]) for values in self.values)
        self.lowest = sum(float(values[0]) for values in self.values)
        self.span = sum(self.cuts) - self.lowest

    def part_of(self, core: Array) -> tuple[Array, float]:
        """Split a core in all the modes into the vector that is kept, and the norm of the rest."""
        tails = (np.append(_tails_by_mode(core, a), 0)[n] for a, n in enumerate(self.shape))
        return core[tuple(map(slice, self.shape))].ravel(), math.hypot(*tails)

    def grown(self, vector: Array, allowed: float) -> "Truncated | None":
        """Add modes on each axis whose highest hold too much of the vector. None if none do."""
        core, counts = vector.reshape(self.shape), list(self.shape)
        for axis, (count, most) in enumerate(zip(counts, self._modes.system.shape, strict=True)):
            if _tails_by_mode(core, axis)[-min(_spare(count), count)] > allowed:
                counts[axis] = min(math.ceil(_GROWTH * count), most)
        return Truncated(self._modes, counts) if counts != self.shape else None

    def shifted(self, shift: float) -> LinearMap:
        """Return the product with the stiffness less the shift."""
        remainder, diagonal = self._modes.separable.remainder, outer_sum(self.values) - shift
        assert remainder is not None
        multiply = _multiplication(remainder, self.bases)

        def apply(vector: Array) -> Array:
            core = vector.reshape(self.shape)
            return np.ravel(multiply(core) + diagonal * core)

        return apply

    def mass(self, vector: Array) -> Array:
        return vector

    def norm(self, vector: Array) -> float:
        return norm(vector)

    def solver(self, shift: float) -> LinearMap:
        shape, dtype = (math.prod(self.shape),) * 2, self._modes.dtype
        heights = outer_sum(self.values).ravel() - self.lowest + abs(self.lowest - shift)
        matrix: Any = scipy.sparse.linalg.LinearOperator(shape, self.shifted(shift), dtype=dtype)
        inverse = scipy.sparse.linalg.LinearOperator(shape, lambda r: r / heights, dtype=dtype)

        def solve(load: Array) -> Array:
            size = norm(load) or 1.0
            options = to_tolerance(_RESIDUAL, maxiter=_MAX_STEPS, M=inverse)
            solution, failure = scipy.sparse.linalg.cg(matrix, load / size, **options)
            if failure:
                raise np.linalg.LinAlgError("the shift is too near to a level")
            return np.asarray(size * solution)

        return solve
