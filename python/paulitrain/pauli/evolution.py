"""Circuits for ``exp(-i time H)``: a product formula whose factors, the blocks of H, are exact.

A block is a set of 2x2 matrices on the pairs j and j ^ x. CNOTs from the pivot to the other qubits
of x make each pair differ in the pivot alone, which then turns by an angle that depends on j.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from paulitrain import _core
from paulitrain._checks import Array, import_optional
from paulitrain.pauli.clifford import Rotation
from paulitrain.pauli.entries import BlockMatrix
from paulitrain.pauli.grouping import xor_groups
from paulitrain.pauli.labels import set_bits
from paulitrain.pauli.rotations import Angles, Multiplexer
from paulitrain.pauli.segment import ODD, Segment, X, run_starts

# Qiskit takes minutes and gigabytes to build this many gates.
MAX_GATES = 10**7


def _check_size(gates: float) -> None:
    if gates > MAX_GATES:
        raise MemoryError(
            f"the circuit would have {gates:.2g} gates or more, and the limit is {MAX_GATES:.0e}; "
            "truncate() the sum first, or take fewer steps"
        )


def _check_steps(group_gates: Sequence[int], steps: int, order: int) -> None:
    gates = sum(group_gates)
    if order == 2:
        # All groups but the outermost and the innermost come twice in a step.
        gates += sum(group_gates[1:-1])
    _check_size(gates * steps if len(group_gates) > 1 else gates)


def _least_gates(segments: Sequence[Segment]) -> list[int]:
    """For each group, a lower bound on `_Exponential.gates` that needs no loop over the blocks."""

    def of_blocks(segment: Segment) -> Array:
        bounds, x = segment.value_bounds(), segment.shapes[:, X]
        active = np.bitwise_or.reduceat(segment.indices(), bounds[:-1])
        # The walk over the values sets and clears each active bit, and moves between any two.
        moves = np.diff(bounds) - 1
        cnots = np.maximum(2 * _core.count_ones(active), moves)
        return np.where(x != 0, 2 * (_core.count_ones(x) + cnots) + 1, moves)

    shapes = np.concatenate([segment.shapes for segment in segments])
    starts = np.flatnonzero(run_starts(shapes[:, X], shapes[:, ODD]))
    gates: list[int] = np.add.reduceat(np.concatenate([*map(of_blocks, segments)]), starts).tolist()
    return gates


class _Exponential:
    """``exp(-i t B)`` of one block B, for any t."""

    def __init__(self, segment: Segment) -> None:
        block, controls = BlockMatrix.of(segment), segment.fixed_bits()
        self._basis = Rotation(block.x, block.odd) if block.x else None
        self._zeros = set_bits(controls & ~block.anchor)
        # RZ(a) is exp(-i a Z / 2).
        angles = Angles(block.z, 2 * (block.weights.imag if block.odd else block.weights))
        self._phase = 0.0
        if block.x:
            self._rotations = [Multiplexer(angles, controls, block.x.bit_length() - 1)]
        else:
            self._rotations = list(self._diagonal(angles, controls))

    def _diagonal(self, angles: Angles, controls: int) -> Iterator[Multiplexer]:
        """Each string turns the highest of its qubits. The constant one is a controlled phase."""
        tops = _core.top_bit(angles.z)
        for top in np.unique(tops[tops != 0]):
            own = Angles(angles.z[tops == top] ^ top, angles.values[tops == top])
            yield Multiplexer(own, controls, int(top).bit_length() - 1)
        if tops[0]:
            return
        # A control is the projector (1 - Z) / 2: a rotation of that qubit, and half the phase.
        constant = angles.values[:1]
        for qubit in set_bits(controls):
            controls, constant = controls ^ 1 << qubit, constant / 2
            yield Multiplexer(Angles(angles.z[:1], -constant), controls, qubit)
        self._phase = -constant.item() / 2

    @property
    def gates(self) -> int:
        """Roughly how many: a rotation goes with each CNOT."""
        basis = 2 * self._basis.x.bit_count() if self._basis else 0
        return basis + sum(2 * rotation.cnots + 1 for rotation in self._rotations)

    def append_to(self, circuit: Any, time: float) -> None:
        circuit.global_phase += time * self._phase
        if self._basis:
            self._basis.append_to(circuit)
        for qubit in self._zeros:
            circuit.x(qubit)
        for rotation in self._rotations:
            rotation.append_to(circuit, time)
        for qubit in self._zeros:
            circuit.x(qubit)
        if self._basis:
            self._basis.append_inverse_to(circuit)


def _schedule(groups: int, steps: int, order: int) -> Iterator[tuple[int, float]]:
    """Each factor's group and its length in steps, as they act. Neighbours of one group merge."""
    if groups == 1:
        yield 0, steps
        return
    back = [(group, 1 / order) for group in reversed(range(groups))]
    step = back if order == 1 else back[::-1] + back
    factors = itertools.chain.from_iterable(itertools.repeat(step, steps))
    for group, run in itertools.groupby(factors, lambda factor: factor[0]):
        yield group, sum(length for _, length in run)


def evolution_circuit(
    segments: Sequence[Segment], num_qubits: int, time: float, steps: int, order: int
) -> Any:
    """The segments must be real."""
    circuit = import_optional("qiskit", "qiskit").QuantumCircuit(num_qubits)
    if not segments or not time:
        return circuit
    # Each value takes a rotation and a CNOT at least.
    _check_size(2 * sum(len(segment.values) for segment in segments))
    largest = max(float(np.abs(s.values).max()) * float(s.copies().max()) for s in segments)
    if not math.isfinite(2 * MAX_GATES * largest * max(1.0, abs(time))):
        raise OverflowError("time times the sum is past the range of float64")
    _check_steps(_least_gates(segments), steps, order)
    groups: list[list[_Exponential]] = []
    gates = 0
    for blocks in xor_groups(segments):
        groups.append([_Exponential(block) for block in blocks])
        gates += sum(block.gates for block in groups[-1])
        _check_size(gates * steps if len(groups) > 1 else gates)
    _check_steps([sum(block.gates for block in group) for group in groups], steps, order)

    factors: dict[tuple[int, float], Any] = {}
    for group, length in _schedule(len(groups), steps, order):
        if (group, length) not in factors:
            factor = factors[group, length] = type(circuit)(num_qubits)
            for exponential in groups[group]:
                exponential.append_to(factor, time * (length / steps))
        circuit.compose(factors[group, length], inplace=True)
    return circuit
