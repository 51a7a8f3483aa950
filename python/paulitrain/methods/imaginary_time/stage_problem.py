"""The problem on the grid of one imaginary-time stage, and its propagator."""

import functools
import math
from typing import Any

import numpy as np
import scipy.sparse

from paulitrain._checks import Array
from paulitrain._runtime import cached
from paulitrain.decomposition.expansion import decompose
from paulitrain.decomposition.tridiagonal import Tridiagonal
from paulitrain.grid import stencils
from paulitrain.methods.imaginary_time.refinement import aligned_operator
from paulitrain.methods.imaginary_time.trotter import trotter
from paulitrain.pauli.pauli_sum import PauliSum
from paulitrain.problems.scaled import Field, Model
from paulitrain.train import chain
from paulitrain.train.chain import Cores

_WEIGHT_TOL = 1e-14


def _integrals(field: Field, edges: Array) -> Array:
    """Sums between fractional edges of a function that is field[i] on [i, i + 1)."""
    if field.constant is not None:
        return field.constant * np.diff(edges)
    values = np.append(field.dense, 0.0)
    edges = np.clip(edges, 0, len(values) - 1)
    whole = edges.astype(np.int64)
    sums: Array = np.add.reduceat(values, whole)[:-1] * (np.diff(whole) > 0)
    sums += np.diff(values[whole] * (edges - whole))
    return sums


def _in_series(spring: float, resistance: float) -> float:
    return spring / (1 + spring * resistance)


class StageProblem:
    """Masses and springs on 2**num_qubits nodes. Arrays of one item are constants.

    A coarse node takes the averages of q, w and 1 / p over the fine nodes it stands for.
    Subsampling would alias rough coefficients.
    """

    def __init__(self, model: Model, num_qubits: int, threads: int) -> None:
        self.model, self.num_qubits, self.threads = model, num_qubits, threads
        self.offsets = offsets = model.discrete.grid.offsets
        self.size = size = 1 << num_qubits
        self.h = h = 1 / (size - 1 + sum(offsets))
        ratio, last = h / model.h, (1 << model.num_qubits) - 1

        def averages(field: Field, count: int, shift: float) -> Array:
            if field.constant is not None:
                return np.array([field.constant])
            if ratio == 1:
                return field.dense[:count]
            edges = (np.arange(count + 1) + offsets[0] + shift) * ratio - offsets[0] - shift
            return _integrals(field, edges) / ratio

        self.masses, self.grounds = (h * averages(f, size, -0.5) for f in (model.w, model.q))
        self.springs = 1 / (h * averages(model.r, size - 1, 0.0))
        margins = [offset * (ratio - 1) for offset in offsets]
        before, after = (
            model.h * _integrals(model.r, np.array(edges))[0]
            if model.r.constant is None
            else model.h * model.r.constant * margin
            for edges, margin in zip(
                [[0, margins[0]], [last - margins[1], last]], margins, strict=True
            )
        )
        self.left, self.right = _in_series(model.left, before), _in_series(model.right, after)
        self.ring = _in_series(model.ring, before + after)
        rates = h * self.springs / np.minimum(*self._sides(self.masses)) * h
        # The unit of dt, h**2 / max(p / w), and how much slower the slow parts of the grid are.
        self.time_unit = h * h / np.max(rates)
        self.contrast = float(np.max(rates) / np.quantile(rates, 0.1))

    @staticmethod
    def _sides(values: Array) -> tuple[Array, Array]:
        return (values, values) if len(values) == 1 else (values[:-1], values[1:])

    @property
    def potential(self) -> Array:
        """q / w, less its minimum."""
        potential: Array = self.grounds / self.masses
        potential -= potential.min()
        return potential

    def _expand(self, diag: Array, upper: Array, lower: Array | None = None) -> PauliSum:
        bands: list[Any] = [b if b is None or len(b) > 1 else b[0] for b in (diag, upper, lower)]
        operator = Tridiagonal(*bands, num_qubits=self.num_qubits)
        return decompose(operator, threads=self.threads)

    def pauli_parts(self) -> tuple[PauliSum, PauliSum, PauliSum, PauliSum]:
        """Expand w**-1 (-(p u')' + q u): the potential, the even springs, the odd, and the ring.

        Each spring keeps its share of the diagonal, so that every factor of the propagator leaves
        a constant alone. Otherwise a Neumann end or a jump in p would act as a spike of dt**2 / h.
        """
        zero, size = np.zeros(1), self.size
        before, after = self._sides(self.masses)
        upper, lower = -self.springs / before, -self.springs / after
        hops = self._expand(zero, upper, None if len(self.masses) == 1 else lower)
        first, last = self.left + self.ring, self.right + self.ring
        if len(self.springs) == 1 and np.allclose([first, last], self.springs, 1e-14, 0):
            even = odd = self.springs
        else:
            faces = np.concatenate([[first], np.broadcast_to(self.springs, size - 1), [last]])
            even, odd = np.repeat(faces[1::2], 2), np.repeat(faces[::2], 2)[1:-1]
        halves = [self._expand(springs / self.masses, zero) for springs in (even, odd)]
        groups = hops.commuting_groups()
        for half, is_even in enumerate((True, False)):
            own = [s for g in groups for s in g._segments if (s.shapes[0, 0] == 1) == is_even]
            halves[half] += hops._with(own)
        corners = -self.ring / self.masses[[0, -1]], ([0, size - 1], [size - 1, 0])
        ring = decompose(scipy.sparse.coo_array(corners, shape=(size, size)))
        return self._expand(self.potential, zero), halves[0], halves[1], ring

    def propagator(self, dt: float, order: int, tol: float, max_bond: int) -> Cores:
        """One step. `dt` is in units of h**2 / max(p / w)."""
        potential, even, odd, ring = self.pauli_parts()
        before, after = self._sides(self.masses)
        # A spring's diagonal and hop commute if its two masses are equal. If not, shorter steps
        # make up for it.
        imbalance = float(np.max(np.abs(before - after) / (before + after)))
        if self.ring:
            imbalance = max(imbalance, abs(before[0] - after[-1]) / (before[0] + after[-1]))
        halvings = int(math.log2(1 + 64 * math.sqrt(imbalance)))

        def product(*factors: Cores) -> Cores:
            return functools.reduce(lambda a, b: compose(a, b, tol, max_bond), factors)

        def step(part: PauliSum, time: float, order: int) -> Cores:
            return trotter(part, time * self.time_unit, order=order, tol=tol)._chain

        def springs(part: PauliSum, time: float, closing: bool) -> Cores:
            time /= 2**halvings
            result = step(part, time, 2 if imbalance else 1)
            if closing and len(ring):
                outer = step(ring, time / 2, 2)
                result = product(outer, result, outer)
            for _ in range(halvings):
                result = product(result, result)
            return result

        result = springs(odd, dt, True)
        outer = [springs(even, dt / order, False)]
        if len(potential):
            outer.append(step(potential, dt / order, 1))
        for factor in outer:
            result = product(factor, result, *[factor] * (order - 1))
        return result

    def _state(self, values: Array) -> Cores:
        if len(values) == 1:
            return chain.constant(self.num_qubits, values[0])
        return chain.from_vector(values, _WEIGHT_TOL)[0]

    @cached
    def _forms(self) -> list[Cores]:
        springs = (
            self.springs if len(self.springs) == 1 else np.append(self.springs, self.springs[-1])
        )
        return [self._state(values) for values in (springs, self.grounds, self.masses)]

    def pencil(self, block: Cores) -> tuple[Array, Array, Array]:
        """Kinetic, potential and mass matrices. Differences come first, to keep the digits."""
        n = self.num_qubits
        # The last difference is left at zero, and the ends are added by themselves.
        weights = np.array([[-1.0], [1], [0], [0], [1]])
        rises = chain.orthogonalize(chain.multiply(stencils.neighbours(n, False, weights), block))
        kinetic, potential, mass = (
            chain.weighted_gram(form, state)
            for form, state in zip(self._forms, (rises, block, block), strict=True)
        )
        first, last = (
            functools.reduce(
                np.matmul, [block[0][0, bit], *(core[:, bit, 0] for core in block[1:])]
            )
            for bit in (0, 1)
        )
        for spring, ends in [(self.left, first), (self.right, last), (self.ring, first - last)]:
            kinetic += spring * ends @ ends.T
        return kinetic, potential, mass

    def refinement(self) -> Cores:
        """Quadratic interpolation to the grid with one more qubit."""
        left, right = (
            0.0 if offset == 1 else float(np.clip(1 - spring / inner, -1, 2))
            for offset, spring, inner in zip(
                self.offsets, (self.left, self.right), self.springs[[0, -1]], strict=True
            )
        )
        return aligned_operator(
            self.num_qubits, self.offsets, (left, right), self.model.periodic, 2
        )


def compose(a: Cores, b: Cores, tol: float, max_bond: int) -> Cores:
    """The truncated product of two propagators, scaled to the norm of the identity."""
    head, *rest = chain.multiply_truncated(a, b, tol, max_bond)
    return [head * (2 ** (len(a) / 2) / np.linalg.norm(head.ravel())), *rest]
