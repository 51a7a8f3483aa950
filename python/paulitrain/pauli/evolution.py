"""Circuits for ``exp(-i time H)``: a product formula whose factors, the blocks of H, are exact.

A block is a set of 2x2 matrices on the pairs j and j ^ x. CNOTs from the pivot to the other qubits
of x make each pair differ in the pivot alone, which then turns by an angle that depends on j.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from paulitrain import _core
from paulitrain._checks import Array, set_bits
from paulitrain.circuits.formulas import Duration, durations, total_cost
from paulitrain.circuits.gates import MAX_GATES, check_size, new_circuit
from paulitrain.circuits.networks import PauliNetwork
from paulitrain.circuits.rotations import Angles, Diagonal, Multiplexer
from paulitrain.pauli.clifford import Rotation
from paulitrain.pauli.entries import BlockMatrix
from paulitrain.pauli.grouping import xor_groups
from paulitrain.pauli.labels import format_labels
from paulitrain.pauli.segment import ODD, Segment, X, run_starts

STRATEGIES = ("xor", "shallow")
# The search for a network takes a time of the order of the square of its terms: a minute for these.
MOST_NETWORK_TERMS = 1 << 15

_ADVICE = "truncate() the sum first, or take fewer steps"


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


def least_gates(segments: Sequence[Segment], steps: int, order: int) -> int:
    """A lower bound for `BlockFormula`, which is quick to find."""
    # Each value takes a rotation and a CNOT at least.
    if (gates := 2 * sum(len(segment.values) for segment in segments)) > MAX_GATES:
        return gates
    return total_cost(_least_gates(segments), steps, order)


class _Exponential:
    """``exp(-i t B)`` of one block B, for any t."""

    def __init__(self, segment: Segment) -> None:
        block, controls = BlockMatrix.of(segment), segment.fixed_bits()
        self._basis = Rotation(block.x, block.odd) if block.x else None
        self._zeros = set_bits(controls & ~block.anchor)
        # RZ(a) is exp(-i a Z / 2).
        angles = Angles(block.z, 2 * (block.weights.imag if block.odd else block.weights))
        pivot = block.x.bit_length() - 1
        self._rotation = (
            Multiplexer(angles, controls, pivot) if block.x else Diagonal(angles, controls)
        )
        self.gates = 2 * block.x.bit_count() + self._rotation.gates

    def append_to(self, circuit: Any, duration: Duration) -> None:
        if self._basis:
            self._basis.append_to(circuit)
        for qubit in self._zeros:
            circuit.x(qubit)
        self._rotation.append_to(circuit, duration)
        for qubit in self._zeros:
            circuit.x(qubit)
        if self._basis:
            self._basis.append_inverse_to(circuit)


class BlockFormula:
    """The product formulas over the "xor" groups of some real segments."""

    def __init__(self, segments: Sequence[Segment]) -> None:
        self._num_qubits = segments[0].num_qubits
        self._groups: list[list[_Exponential]] = []
        gates = 0
        for blocks in xor_groups(segments):
            self._groups.append([_Exponential(block) for block in blocks])
            gates += sum(block.gates for block in self._groups[-1])
            check_size(gates, _ADVICE)

    def gates(self, steps: int, order: int) -> int:
        costs = [sum(block.gates for block in group) for group in self._groups]
        return total_cost(costs, steps, order)

    def circuit(self, time: float, steps: int, order: int, controlled: bool = False) -> Any:
        circuit = new_circuit(self._num_qubits + controlled)
        factors: dict[tuple[int, Duration], Any] = {}
        for group, duration in durations(len(self._groups), time, steps, order, controlled):
            if (group, duration) not in factors:
                factors[group, duration] = new_circuit(circuit.num_qubits)
                for exponential in self._groups[group]:
                    exponential.append_to(factors[group, duration], duration)
            circuit.compose(factors[group, duration], inplace=True)
        return circuit


def network_of(segments: Sequence[Segment]) -> PauliNetwork:
    if (count := sum(segment.num_terms for segment in segments)) > MOST_NETWORK_TERMS:
        raise MemoryError(
            f"strategy='shallow' would have to arrange {count} terms one by one, and the limit is "
            f"{MOST_NETWORK_TERMS}; use strategy='xor', or truncate() first"
        )
    x, z, coeffs = map(np.concatenate, zip(*(s.terms(1) for s in segments), strict=True))
    n, is_constant = segments[0].num_qubits, (x | z) == 0
    constant = float(coeffs[is_constant].sum())
    x, z, coeffs = x[~is_constant], z[~is_constant], coeffs[~is_constant]
    return PauliNetwork(format_labels(x, z, n), coeffs, constant)


def check_range(segments: Sequence[Segment], time: float) -> None:
    largest = max(float(np.abs(s.values).max()) * float(s.copies().max()) for s in segments)
    if not math.isfinite(2 * MAX_GATES * largest * max(1.0, abs(time))):
        raise OverflowError("time times the sum is past the range of float64")


def evolution_circuit(
    segments: Sequence[Segment],
    num_qubits: int,
    time: float,
    steps: int,
    order: int,
    strategy: str,
    controlled: bool,
) -> Any:
    """The segments must be real."""
    if not segments or not time:
        return new_circuit(num_qubits + controlled)
    check_range(segments, time)
    formula: BlockFormula | PauliNetwork
    if strategy == "shallow" and sum(segment.num_terms for segment in segments) > 1:
        formula = network_of(segments)
    else:
        check_size(least_gates(segments, steps, order), _ADVICE)
        formula = BlockFormula(segments)
    check_size(formula.gates(steps, order), _ADVICE)
    return formula.circuit(time, steps, order, controlled)
