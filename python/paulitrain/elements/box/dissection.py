"""A factorisation of stiffness - shift * mass, by nested dissection of a product mesh.

Each front is a dense matrix, so the work is in BLAS. No global sparse matrix is formed.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from paulitrain import _core
from paulitrain._checks import Array
from paulitrain.elements.box.axis_space import AxisSpace, Quantity
from paulitrain.elements.box.forms import Weighted
from paulitrain.elements.box.system import System
from paulitrain.linalg.tensors import adjoint, along_each, inverse_cholesky

# Elements are joined into patches of up to this many unknowns on each axis, by the number of axes.
# Tuned: smaller ones cost more in Python, and larger ones in arithmetic.
_PATCH = {1: 45, 2: 14, 3: 6}
# Tuned: with fewer unknowns, a solve is not worth sharing between threads.
_LEAST_SHARED = 2000


class _Patch:
    """Neighbouring elements of one axis."""

    def __init__(self, space: AxisSpace, elements: slice) -> None:
        self._space, self._elements = space, elements
        self.unknowns = space.unknowns_in(elements)
        self._pairs: dict[tuple[Quantity, Quantity, bool], tuple[slice, Array]] = {}

    def _tables(self, test: Quantity, trial: Quantity) -> tuple[slice, Array, Array]:
        """Return its Gauss points, and there a row for each test and each trial function."""
        space, bounds = self._space, (self._elements.start, self._elements.stop)
        points = slice(*np.searchsorted(space.owners(test), bounds))
        left, right = (space.table(kind)[points, self.unknowns].T for kind in (test, trial))
        return points, left.conj(), right

    def matrix(self, term: Weighted) -> Array:
        """Return that of a term on a box of one axis, for which `pairs` would be a detour."""
        points, left, right = self._tables(*term.test, *term.trial)
        weights = term.weights if term.axes else term.weights * self._space.weights(*term.test)
        return np.asarray(left * weights[points] @ right.T)

    def pairs(self, test: Quantity, trial: Quantity, is_summed: bool) -> tuple[slice, Array]:
        """Return its Gauss points, and the products of two basis functions at each, or summed."""
        if (key := (test, trial, is_summed)) not in self._pairs:
            points, left, right = self._tables(test, trial)
            pairs = (left[:, None] * right).reshape(len(left) ** 2, left.shape[1])
            if is_summed:
                points, pairs = slice(None), pairs @ self._space.weights(test)[points, None]
            self._pairs[key] = points, pairs
        return self._pairs[key]


def _patches(space: AxisSpace, most: int) -> list[_Patch]:
    bounds, size = [0], 0
    for element, degree in enumerate(space.mesh.degrees.tolist()):
        if size and size + degree > most:
            bounds.append(element)
            size = 0
        size += degree
    bounds.append(len(space.mesh.degrees))
    return [_Patch(space, slice(*pair)) for pair in itertools.pairwise(bounds)]


class _Front(NamedTuple):
    """See cpp/elements/fronts.h."""

    unknowns: Array
    down: Array
    up: Array | None


class _Substructure(NamedTuple):
    """A box of patches, with its inner unknowns eliminated."""

    fronts: list[list[_Front]]  # those of each half, and then the one between them
    surface: Array  # the unknowns that remain
    complement: Array  # the Schur complement on those


def _eliminated(
    inner: Array, right: Array, left: Array | None
) -> tuple[Array, Array | None, Array]:
    """Return a front's matrices, and what the Schur complement loses. Definite if no `left`."""
    if left is None:
        inverse = inverse_cholesky(inner)
        coupling = inverse @ right
        down = np.hstack([inverse.T, -inverse.T @ coupling.conj()])
        return down, None, adjoint(coupling) @ coupling
    # Unknowns differ widely in size, which would mislead the pivoting.
    scales = 1 / np.sqrt(np.abs(inner).max(axis=1))
    inverse = np.linalg.inv(scales[:, None] * inner * scales) * scales[:, None] * scales
    coupling = inverse @ right
    down = np.hstack([inverse.T, -inverse.T @ left.T])
    return down, np.hstack([np.eye(len(inner)), -coupling]), left @ coupling


class Dissection:
    """If it `is_definite`, it raises LinAlgError when there is an eigenvalue below the shift.

    Otherwise it pivots only within each front.
    """

    def __init__(
        self,
        system: System,
        shift: complex,
        is_definite: bool = True,
        extra: Sequence[Weighted] = (),
        scales: Array | None = None,
    ) -> None:
        """Any `extra` terms are added to the stiffness.

        With `scales`, the unknowns and the loads are both over those, and it cannot be definite.
        """
        self._scales = scales
        self._system, self._is_definite = system, is_definite
        self._terms = [
            *((term, 1.0) for term in (*system.stiffness, *extra)),
            (system.mass, -shift),
        ]
        self._dtype = np.result_type(system.dtype, shift, *(term.weights for term in extra))
        self._patches = [_patches(space, _PATCH[len(system.shape)]) for space in system.spaces]
        # For each axis and unknown, the first and the last patch that has it.
        self._ranges = [np.zeros((2, size), np.int64) for size in system.shape]
        for (firsts, lasts), patches in zip(self._ranges, self._patches, strict=True):
            for index, patch in enumerate(patches):
                lasts[patch.unknowns] = index
            for index, patch in reversed(list(enumerate(patches))):
                firsts[patch.unknowns] = index
        box = [range(len(patches)) for patches in self._patches]
        kind = _core.ComplexFronts if self._dtype.kind == "c" else _core.RealFronts
        size = math.prod(system.shape)
        self._fronts = kind(self._eliminate(box, work=1000 * size).fronts, size)
        self._threads = system.workers.count if size > _LEAST_SHARED else 1

    def _leaf(self, patches: list[_Patch]) -> tuple[Array, Array]:
        """Return the free unknowns of a product of patches, and its dense matrix on them."""
        system, count = self._system, len(patches)
        grids = np.ix_(*(patch.unknowns for patch in patches))
        unknowns = np.ravel_multi_index(grids, system.shape).ravel()
        is_free = np.ones(len(unknowns), bool) if system.is_free is None else system.is_free[grids]
        if not is_free.any():
            return unknowns[:0], np.zeros((0, 0), self._dtype)
        total = np.zeros([len(patch.unknowns) ** 2 for patch in patches], self._dtype)
        for term, factor in self._terms:
            if count == 1:
                total += factor * patches[0].matrix(term).ravel()
                continue
            is_summed = [axis not in term.axes for axis in range(count)]
            parts = map(_Patch.pairs, patches, term.test, term.trial, is_summed)
            points, pairs = zip(*parts, strict=True)
            total += along_each(pairs, factor * term.weights[points])
        sides = [len(patch.unknowns) for patch in patches for _ in range(2)]
        order = [*range(0, 2 * count, 2), *range(1, 2 * count, 2)]
        matrix = total.reshape(sides).transpose(order).reshape(len(unknowns), -1)
        if self._scales is not None:
            matrix = matrix * (self._scales[unknowns] / self._scales[unknowns, None])
        kept = np.flatnonzero(is_free)
        return (unknowns, matrix) if is_free.all() else (unknowns[kept], matrix[kept][:, kept])

    def _is_inner(self, unknowns: Array, box: list[range]) -> Array:
        inner = np.ones(len(unknowns), bool)
        indices = np.unravel_index(unknowns, self._system.shape)
        for (firsts, lasts), span, index in zip(self._ranges, box, indices, strict=True):
            inner &= ((span.start <= firsts) & (lasts < span.stop))[index]
        return inner

    def _eliminate(self, box: list[range], work: int = 0) -> _Substructure:
        """Factor a box of patches. With enough `work`, its halves are shared between threads."""
        axis = int(np.argmax([len(span) for span in box]))
        fronts: list[list[_Front]] = [[], [], []]
        if len(box[axis]) == 1:
            unknowns, matrix = self._leaf([self._patches[a][span[0]] for a, span in enumerate(box)])
        else:
            middle = len(box[axis]) // 2
            spans = box[axis][:middle], box[axis][middle:]
            boxes = [[*box[:axis], span, *box[axis + 1 :]] for span in spans]
            halves = self._system.workers.map(self._eliminate, boxes, work)
            unknowns = np.union1d(halves[0].surface, halves[1].surface)
            matrix = np.zeros((len(unknowns),) * 2, self._dtype)
            for i, half in enumerate(halves):
                fronts[i] = list(itertools.chain(*half.fronts))
                places = np.searchsorted(unknowns, half.surface)
                entries = places[:, None] * len(unknowns) + places
                matrix.ravel()[entries.ravel()] += half.complement.ravel()
        is_inner = self._is_inner(unknowns, box)
        if not is_inner.any():
            return _Substructure(fronts, unknowns, matrix)
        inner, outer = np.flatnonzero(is_inner), np.flatnonzero(~is_inner)
        rows, others = matrix[inner], matrix[outer]
        left = None if self._is_definite else others.take(inner, 1)
        down, up, lost = _eliminated(rows.take(inner, 1), rows.take(outer, 1), left)
        fronts[2].append(_Front(np.append(unknowns[inner], unknowns[outer]), down, up))
        return _Substructure(fronts, unknowns[outer], others.take(outer, 1) - lost)

    def solve(self, load: Array) -> Array:
        if load.dtype.kind == "c" and self._dtype.kind != "c":
            real, imaginary = self._fronts.solve(np.array([load.real, load.imag]), self._threads)
            return np.asarray(real + 1j * imaginary)
        return np.asarray(self._fronts.solve(load[None], self._threads)[0])

    def precondition(self, loads: Array, values: Array, all_values: Array) -> Array:
        """Solve for rows of loads, as LOBPCG's Preconditioner."""
        return self._fronts.solve(loads, self._threads)
