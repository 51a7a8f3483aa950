"""The error of a product formula over groups of Pauli terms: measured if it can be, or bounded.

Each group has one x and commutes within itself. Every measure takes the steps and the order, and
returns None if it would cost too much.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse.linalg

from paulitrain import _core
from paulitrain._checks import Array
from paulitrain._runtime import cached
from paulitrain.circuits.formulas import schedule, sweeps
from paulitrain.linalg.lanczos import exponential
from paulitrain.pauli.entries import BlockMatrix, disjoint_layers
from paulitrain.pauli.pauli_sum import PauliSum, blocks_of, segments_of
from paulitrain.pauli.segment import X

# Vectors are simulated on up to so many qubits, if all groups together have so many entries.
_VECTOR_QUBITS, _MOST_ENTRIES = 20, 1 << 24
# A sum on up to so many qubits is diagonalised. The operator norm takes matrices up to the second.
_DIAGONALISED_QUBITS, _MATRIX_QUBITS = 10, 8
# One measure may pass over so many entries, in about ten seconds. A pass costs at least the second.
_MOST_WORK, _LEAST_PASS = 3e9, 1000
# The share of the tolerance that the true evolution may be off by.
_REFERENCE_SHARE = 1e-3
# ARPACK finds a squared norm to this share, with so many vectors, in about so many products.
_NORM_TOL, _NORM_VECTORS, _NORM_PRODUCTS = 0.1, 10, 30
# A commutator is worked out if its factors' stored values make up to so many pairs.
_MOST_PAIRS = 1 << 18


class _Group(NamedTuple):
    """The matrix with the entries ``sizes * phases`` at (j, j ^ x)."""

    x: int
    sizes: Array  # of length 1 if all are alike
    phases: Array

    @classmethod
    def of(cls, group: PauliSum) -> "_Group":
        entries = group @ np.ones(1 << group.num_qubits)
        sizes, x = np.abs(entries), int(segments_of(group)[0].shapes[0, X])
        phases = entries.astype(complex) / np.where(sizes, sizes, 1)
        return cls(x, sizes[:1] if (sizes == sizes[0]).all() else sizes, phases)


class Vectors:
    """Measures on dense vectors, which are the rows of an array."""

    def __init__(
        self, total: PauliSum, groups: Sequence[PauliSum], time: float, tol: float
    ) -> None:
        self._total, self._time, self._tol = total, time, _REFERENCE_SHARE * tol
        self._groups, self._size = list(map(_Group.of, groups)), 1 << total.num_qubits
        self._spread = sum(float(group.sizes.max()) for group in self._groups)

    @staticmethod
    def can_hold(num_qubits: int, groups: int) -> bool:
        return num_qubits <= _VECTOR_QUBITS and groups << num_qubits <= _MOST_ENTRIES

    @cached
    def _eigenpairs(self) -> tuple[Array, Array]:
        return np.linalg.eigh(self._total.to_matrix())

    def _exact(self, rows: Array, time: float) -> Array:
        if self._total.num_qubits > _DIAGONALISED_QUBITS:
            return exponential(
                self._total.__matmul__, rows, time, self._tol * abs(time / self._time)
            )
        levels, vectors = self._eigenpairs
        return np.asarray((rows @ vectors.conj() * np.exp(-1j * time * levels)) @ vectors.T)

    def _formula(self, rows: Array, time: float, factors: Sequence[tuple[int, float]]) -> Array:
        @functools.cache
        def cosines_and_sines(group: int, length: float) -> tuple[Array, Array]:
            angles = time * length * self._groups[group].sizes
            return np.cos(angles), np.sin(angles)

        rows = np.array(rows, complex, order="C")
        for group, length in factors:
            x, _, phases = self._groups[group]
            _core.rotate_pairs(rows, x, *cosines_and_sines(group, length), phases)
        return rows

    def _work(self, steps: int, order: int, time: float) -> float:
        """Of one vector through some steps, and through the true evolution for that time."""
        is_lanczos = self._total.num_qubits > _DIAGONALISED_QUBITS
        passes = sweeps(steps, order) + is_lanczos * abs(time) * self._spread / 4
        return passes * len(self._groups) * (self._size + _LEAST_PASS)

    def state_error(self, state: Array) -> Callable[[int, int], float | None]:
        exact = functools.cache(lambda: self._exact(state, self._time))

        def error(steps: int, order: int) -> float | None:
            if self._work(steps, order, self._time) > _MOST_WORK:
                return None
            factors = list(schedule(len(self._groups), steps, order))
            moved = self._formula(state, self._time / steps, factors)
            return float(np.linalg.norm(moved - exact())) + self._tol

        return error

    def operator_error(self, steps: int, order: int) -> float | None:
        """On over a few qubits, this is the steps times the error of one, which bounds it."""
        time, factors = self._time / steps, list(schedule(len(self._groups), 1, order))
        if self._total.num_qubits <= _MATRIX_QUBITS:
            identity = np.eye(self._size, dtype=complex)
            power = np.linalg.matrix_power(self._formula(identity, time, factors), steps)
            return float(np.linalg.norm(power - self._exact(identity, self._time), 2))
        if _NORM_PRODUCTS * self._work(1, order, time) > _MOST_WORK:
            return None

        def squared_error(vector: Array) -> Array:
            image = self._formula(vector, time, factors) - self._exact(vector, time)
            return self._formula(image, -time, factors[::-1]) - self._exact(image, -time)

        start = np.exp(2j * math.pi * np.random.default_rng(0).random(self._size))
        # ARPACK's tolerance is relative only to values that are not tiny.
        if not (scale := np.linalg.norm(start := squared_error(start)) / math.sqrt(self._size)):
            return 0.0
        matrix = scipy.sparse.linalg.LinearOperator(
            (self._size,) * 2, lambda vector: squared_error(vector) / scale, dtype=complex
        )
        (largest,) = scipy.sparse.linalg.eigs(
            matrix, 1, v0=start, ncv=_NORM_VECTORS, tol=_NORM_TOL, return_eigenvectors=False
        )
        return steps * math.sqrt((1 + _NORM_TOL) * abs(largest) * scale) + self._tol


def _commutator(first: PauliSum, second: PauliSum) -> PauliSum | None:
    """Return it over i, or None if it has too many terms to work out."""
    sizes = (sum(len(segment.values) for segment in segments_of(s)) for s in (first, second))
    if math.prod(sizes) <= _MOST_PAIRS:
        with contextlib.suppress(MemoryError):
            product: PauliSum = first @ second
            return 2 * product.imag
    return None


class CommutatorBound:
    """The bounds in the operator norm of Childs et al. (2021), for orders 1 and 2."""

    def __init__(self, groups: Sequence[PauliSum], time: float) -> None:
        self._groups, self._time = groups, abs(time)

    def _from_terms(self) -> Array:
        """Return the two errors of one step, with a one-norm for the norm of each commutator."""
        errors, later = np.zeros(2), 0 * self._groups[0]
        for whole in reversed(self._groups):
            group = self._time * (whole - whole["I" * whole.num_qubits])
            inner = _commutator(later, group)
            norm = 2 * later.one_norm() * group.one_norm() if inner is None else inner.one_norm()
            errors[0] += norm / 2
            for outer, divisor in ((later, 12), (group, 24)):
                nested = None if inner is None else _commutator(outer, inner)
                size = 2 * outer.one_norm() * norm if nested is None else nested.one_norm()
                errors[1] += size / divisor
            later = later + group
        return errors

    def _from_layers(self) -> Array:
        """Groups in a row that act on different states, as most of a band's do, count as one."""
        blocks = (BlockMatrix.of(block) for group in self._groups for block in blocks_of(group))
        layers = disjoint_layers(blocks)
        norms = np.array([max(np.abs(part.weights).sum() for part in layer) for layer in layers])
        norms = self._time * norms[::-1]
        later = np.cumsum(norms) - norms
        return np.array([later @ norms, (later * norms) @ (later / 3 + norms / 6)])

    @cached
    def _errors(self) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):
            return np.fmin(self._from_terms(), self._from_layers())

    def __call__(self, steps: int, order: int) -> float:
        # The five stages of order 4 have less error than one step of order 2, even at worst.
        power = min(order, 2)
        return float(self._errors[power - 1]) / float(steps) ** power
