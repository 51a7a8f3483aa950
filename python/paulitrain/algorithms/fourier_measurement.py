"""Three circuits that measure an operator with constant couplings, on any grid.

The Fourier basis gives the kinetic energy of each axis as a ring. A walled axis differs from that
in a 2x2 matrix on its two outermost nodes, which the second circuit measures. The third reads the
potential from the nodes.
"""

import abc
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from paulitrain._checks import Array, warn
from paulitrain._runtime import serial_blas
from paulitrain.algorithms.separation import Kinetic, Separated
from paulitrain.circuits.gates import append_fourier, append_phases, append_unitary, axis_qubits
from paulitrain.decomposition.entries import Entries, Field
from paulitrain.decomposition.expansion import decompose
from paulitrain.decomposition.fitted_entries import checked_nodes
from paulitrain.decomposition.layers import AxisBands
from paulitrain.decomposition.stencil import stencil_of
from paulitrain.decomposition.tridiagonal import Tridiagonal
from paulitrain.linalg.tensors import adjoint
from paulitrain.pauli.measurement import MeasurementPlan, Readout, Results, plan_of
from paulitrain.pauli.pauli_sum import PauliSum
from paulitrain.train import chain
from paulitrain.train.base import cores_of
from paulitrain.train.chain import Cores
from paulitrain.train.fourier import reversed_transform
from paulitrain.train.leverage import draw_bits
from paulitrain.train.mps import MPS

# Up to so many qubits the potential's terms are exact, and a train is written out. Past them, the
# terms are fitted to this tolerance, and a train's spread is that of so many simulated shots.
_DENSE_QUBITS, _TERMS_TOL, _SIMULATED_SHOTS = 20, 1e-8, 1 << 14
# The relative error of the train from which those are drawn.
_DRAWN_TOL = 1e-10
# Outcomes are outliers if their kinetic energy is this many times the mean of the lowest share of
# all. A warning comes if they add this share to the mean. A particle in a box, whose slope jumps
# where the ends join, has 0.8% there.
_OUTLIER, _BULK, _OUTLIERS_SHARE = 1e4, 0.99, 0.01
# The energies have a heavy tail if one shot makes this share of their variance. That of a state
# with a slope at a wall falls as the power 3 / 2, and what lies past the largest energy seen then
# adds this many times that shot's part of the mean.
_HEAVY_SHARE, _UNSEEN_TAIL = 0.05, 3


class _GridReadout(Readout):
    def __init__(self, operator: Separated) -> None:
        self._operator = operator
        self._axes = list(zip(operator.kinetics, axis_qubits(operator.counts), strict=True))

    def _nodes(self, outcomes: Array) -> list[Array]:
        masks = [(np.uint64(qubits[0]), np.uint64(k.size - 1)) for k, qubits in self._axes]
        return [(outcomes >> low & mask).astype(np.int64) for low, mask in masks]

    def _over_axes(self, part: Callable[[Kinetic], PauliSum]) -> PauliSum:
        """Return the Kronecker sum."""
        ones = [PauliSum.from_list({"I" * count: 1}) for count in self._operator.counts]
        factors = [[*ones[:a], part(k), *ones[a + 1 :]] for a, (k, _) in enumerate(self._axes)]
        first, *others = (functools.reduce(PauliSum.kron, row) for row in factors)
        return sum(others, first)

    @abc.abstractmethod
    def _change_of_basis(self, kinetic: Kinetic) -> Cores:
        """Return the circuit on one axis as an MPO."""

    def deviation(self, state: Any) -> float:
        """On a fine grid, the group's terms would magnify a train's round-off by 1 / h**2."""
        if not isinstance(state, MPS) or state.num_qubits <= _DENSE_QUBITS:
            return super().deviation(state.to_dense() if isinstance(state, MPS) else state)
        operator = [core for kinetic, _ in self._axes for core in self._change_of_basis(kinetic)]
        with serial_blas():
            cores = chain.multiply_truncated(operator, cores_of(state), _DRAWN_TOL)
            bits = draw_bits(cores, _SIMULATED_SHOTS, np.random.default_rng(0))
        return float(self.values(chain.to_indices(bits).astype(np.uint64), 1).std())


def _on_ends(kinetic: Kinetic, matrix: Any) -> PauliSum:
    """Return the terms of a 2x2 matrix on the outermost nodes."""
    ends = np.array([0, kinetic.size - 1])
    entries = np.ravel(matrix), (ends.repeat(2), np.tile(ends, 2))
    return decompose(scipy.sparse.coo_array(entries, shape=(kinetic.size, kinetic.size)))


class _Potential(_GridReadout):
    def append_to(self, circuit: Any) -> None:
        """The nodes are the basis states."""

    def values(self, outcomes: Array, threads: int) -> Array:
        return self._operator.potential(self._nodes(outcomes))

    def group(self) -> PauliSum:
        counts, zero = self._operator.counts, Entries.of("0", Field(0.0))
        potential = Entries.of("q", Field(self._operator.potential, range(len(counts))))
        bands = self._operator.bands._replace(
            axes=[AxisBands(count, zero, zero) for count in counts], potentials=[potential]
        )
        return decompose(stencil_of(bands), tol=_TERMS_TOL if sum(counts) > _DENSE_QUBITS else None)

    def _change_of_basis(self, kinetic: Kinetic) -> Cores:
        return chain.diagonal(chain.constant(kinetic.num_qubits))


class _Waves(_GridReadout):
    def __init__(self, operator: Separated, constant: float) -> None:
        super().__init__(operator)
        self._constant = constant

    @staticmethod
    def _untwisting(kinetic: Kinetic) -> Array:
        """Return the phase of each bit, from the lowest."""
        return -kinetic.twist * 2.0 ** np.arange(-kinetic.num_qubits, 0)

    def append_to(self, circuit: Any) -> None:
        for kinetic, qubits in self._axes:
            append_phases(circuit, self._untwisting(kinetic), qubits)
            append_fourier(circuit, qubits)

    def values(self, outcomes: Array, threads: int) -> Array:
        total = np.full(len(outcomes), self._constant)
        for (kinetic, _), nodes in zip(self._axes, self._nodes(outcomes), strict=True):
            numbers = chain.to_indices(chain.to_bits(nodes, kinetic.num_qubits)[:, ::-1])
            numbers -= kinetic.size * (numbers >= kinetic.size // 2)
            total += kinetic.energies((2 * math.pi * numbers + kinetic.twist) / kinetic.size)
        return total

    def group(self) -> PauliSum:
        def ring(kinetic: Kinetic) -> PauliSum:
            line = Tridiagonal(2 * kinetic.hop, -kinetic.hop, num_qubits=kinetic.num_qubits)
            corner = kinetic.corner or -kinetic.hop
            return decompose(line) + _on_ends(kinetic, [0, corner, np.conj(corner), 0])

        return self._over_axes(ring) + self._constant

    def _change_of_basis(self, kinetic: Kinetic) -> Cores:
        phases = np.exp(1j * np.outer(self._untwisting(kinetic)[::-1], [0, 1]))
        cores = reversed_transform(kinetic.num_qubits, _DRAWN_TOL)
        return [core * pair[:, None] for core, pair in zip(cores, phases, strict=True)]

    def check(self, results: Sequence[Results]) -> float:
        """Return the error from outcomes too rare to have come. This circuit is the first."""
        self._warn_of_steps(results[0], results[1 : 1 + self._operator.has_walls])
        values, shares, shots = results[0]
        squares = (values - values @ shares) ** 2 * (shares != 0)
        is_heavy = shots >= 2 and squares.max() > _HEAVY_SHARE * shots * (squares @ np.abs(shares))
        return _UNSEEN_TAIL * math.sqrt(squares.max()) / shots if is_heavy else 0.0

    def _warn_of_steps(self, results: Results, ends: Sequence[Results]) -> None:
        values, shares, _ = results
        energies, sizes = np.abs(values - self._constant), np.abs(shares) / np.abs(shares).sum()
        order = np.argsort(energies)
        bulk = order[: np.searchsorted(np.cumsum(sizes[order]), _BULK) + 1]
        half_wave = max(abs(k.energies(np.array(math.pi / k.size))) for k, _ in self._axes)
        is_outlier = energies > _OUTLIER * max(sizes[bulk] @ energies[bulk], half_wave)
        # A step where the ends join is no fault, and the circuit of the ends takes it out again.
        at_seam = sum(2 * np.abs(end.values) @ np.abs(end.shares) for end in ends)
        added = sizes @ (energies * is_outlier)
        if added > _OUTLIERS_SHARE * max(sizes @ energies, half_wave) + at_seam:
            warn(
                f"{added:.3g} of the kinetic energy comes from a share of {sizes @ is_outlier:.0e} "
                "of the outcomes, with very short waves. If the state is from to_circuit, those "
                "are its small steps, so lower its infidelity or use fewer qubits. If it is large "
                "at a wall, the estimate needs many more shots"
            )


class _Ends(_GridReadout):
    @staticmethod
    def _matrix(kinetic: Kinetic) -> Array:
        return np.diag(kinetic.excess) + (0 if kinetic.corner else kinetic.hop) * (1 - np.eye(2))

    def _rotation(self, kinetic: Kinetic) -> Array:
        return adjoint(np.linalg.eigh(self._matrix(kinetic))[1])

    def _change_of_basis(self, kinetic: Kinetic) -> Cores:
        # The bond carries the highest bit, which flips the others.
        flips = np.einsum("lr,loi->loir", np.eye(2), [np.eye(2), 1 - np.eye(2)])
        cores = [(self._rotation(kinetic)[:, :, None] * np.eye(2))[None]]
        cores += [flips] * (kinetic.num_qubits - 1)
        return [*cores[:-1], cores[-1].sum(axis=3, keepdims=True)]

    def append_to(self, circuit: Any) -> None:
        for kinetic, (*others, top) in self._axes:
            for qubit in others:
                circuit.cx(top, qubit)
            append_unitary(circuit, self._rotation(kinetic), top)

    def values(self, outcomes: Array, threads: int) -> Array:
        total = np.zeros(len(outcomes))
        for (kinetic, _), nodes in zip(self._axes, self._nodes(outcomes), strict=True):
            top, others = np.divmod(nodes, kinetic.size // 2)
            total += np.linalg.eigvalsh(self._matrix(kinetic))[top] * (others == 0)
        return total

    def group(self) -> PauliSum:
        return self._over_axes(lambda kinetic: _on_ends(kinetic, self._matrix(kinetic)))


def fourier_plan(operator: Separated) -> MeasurementPlan:
    counts = operator.counts
    values = operator.potential(checked_nodes(counts, np.zeros((0, len(counts)), np.int64)))
    is_flat = operator.has_flat_potential
    waves = _Waves(operator, float(values[0]) if is_flat else 0.0)
    readouts: list[Readout] = [waves]
    if operator.has_walls:
        readouts.append(_Ends(operator))
    if not is_flat:
        readouts.append(_Potential(operator))
    return plan_of(readouts, sum(counts), None, waves.check)
