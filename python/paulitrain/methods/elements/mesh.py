"""Meshes, whose elements may begin at any node, and their hp refinement."""

from typing import NamedTuple

import numpy as np

from paulitrain._checks import Array
from paulitrain.grid.pieces import equal_starts, midpoints, sizes_of, union
from paulitrain.grid.polynomials import TERMS
from paulitrain.problems.scaled import ScaledProblem

_HIGH_DEGREE = TERMS - 1
# Where every coefficient is a cubic, as between the rows of a table, an element under 2**-11 of the
# interval starts at the low degree. That is usually enough, and costs a third as much.
_LOW_DEGREE = 7
_SHORT_DEPTH = 11
_CUBIC_TERMS = 4
# Higher terms under this share of the first four are the fit's noise. It only steers the start.
_NOISE = 1e-8
# Up to this size an element has an unknown for each node, and is exact. On more equally spaced
# nodes such a polynomial is ill-conditioned, so the degree is held to half the size.
_EXACT_SIZE = 8


def _degrees(sizes: Array, is_high: Array | bool) -> Array:
    stable = np.minimum(sizes, np.maximum(_EXACT_SIZE, sizes // 2))
    degrees: Array = np.minimum(stable, np.where(is_high, _HIGH_DEGREE, _LOW_DEGREE))
    return degrees


class Mesh(NamedTuple):
    """The last element is the last node alone, which carries the right end's condition."""

    num_qubits: int
    starts: Array
    is_high: Array

    @property
    def sizes(self) -> Array:
        return sizes_of(self.starts, self.num_qubits)

    @property
    def degrees(self) -> Array:
        return _degrees(self.sizes, self.is_high)

    def halved(self, times: Array) -> "Mesh":
        """Halve each element so many times."""
        mesh = self
        while (marked := (times > 0) & (mesh.sizes > 1)).any():
            added = midpoints(mesh.starts[marked], mesh.sizes[marked])
            starts = np.sort(np.concatenate([mesh.starts, added]))
            mesh = Mesh(self.num_qubits, starts, np.repeat(mesh.is_high, 1 + marked))
            times = np.repeat(times - 1, 1 + marked)
        return mesh

    def refined(self, times: Array) -> "Mesh":
        """Raise the degree of each marked element if it can be raised, and otherwise halve it."""
        can_rise = self.degrees < _degrees(self.sizes, True)
        return self._replace(is_high=self.is_high | (times > 0)).halved(times * ~can_rise)


def first_mesh(problem: ScaledProblem, depth: int) -> Mesh:
    """2**depth equal elements, cut again wherever a piece of a coefficient begins."""
    n = problem.num_qubits
    equal = equal_starts(n, depth)
    polynomials = [coefficient.approximation.polynomial for coefficient in problem.coefficients]
    starts = union(equal, [(1 << n) - 1], *(polynomial.starts for polynomial in polynomials))
    is_high = sizes_of(starts, n) >= (1 << n) >> max(depth, _SHORT_DEPTH)
    for polynomial in polynomials:
        if not is_high.all():
            terms = np.abs(polynomial.coefficients)
            cubic, rest = terms[:, :_CUBIC_TERMS].sum(axis=1), terms[:, _CUBIC_TERMS:].sum(axis=1)
            is_high |= (rest > _NOISE * cubic)[polynomial.owners(starts)]
    return Mesh(n, starts, is_high)
