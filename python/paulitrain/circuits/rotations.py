"""Z rotations whose angle depends on other qubits, as Qiskit gates. Qiskit's qubit i is bit i.

Qiskit's transpiler and its multiplexer leave out small rotations, so neither is shown an angle.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from paulitrain import _core
from paulitrain._checks import Array, import_optional, set_bits
from paulitrain.circuits.formulas import Duration


def controlled_cnots(controls: int) -> int:
    """The CNOTs of a Z rotation with this many controls, to choose between methods."""
    few = [0, 2, 4, 14, 24, 40, 56, 80]
    return few[controls] if controls < len(few) else 16 * controls - 24


class Angles(NamedTuple):
    """The angle in the basis state j is the sum of ``values * (-1) ** parity(z & j)``."""

    z: Array
    values: Array

    @classmethod
    def of_table(cls, table: Array) -> "Angles":
        """Those with the angle ``table[j]`` in the basis state j."""
        values = np.array(table, float).ravel() / table.size
        _core.walsh(values, 1)
        return cls(np.arange(len(values), dtype=np.uint64), values).where(values != 0)

    def table(self, size: int) -> Array:
        table = np.zeros(size)
        table[self.z] = self.values
        _core.walsh(table, 1)
        return table

    def where(self, is_kept: Array) -> "Angles":
        return Angles(self.z[is_kept], self.values[is_kept])

    def times(self, factor: float) -> "Angles":
        return Angles(self.z, factor * self.values)

    @property
    def bits(self) -> int:
        return int(np.bitwise_or.reduce(self.z))

    def in_gray_order(self) -> "Angles":
        """The order in which a full table changes one bit of z at a time."""
        rank = _core.extract(self.z, self.bits)
        for shift in (1, 2, 4, 8, 16, 32):
            rank ^= rank >> np.uint64(shift)
        order = np.argsort(rank)
        return Angles(self.z[order], self.values[order])

    def changes(self) -> Array:
        """The bits that change before each value, and after the last."""
        ends = np.zeros(1, np.uint64)
        changes: Array = np.concatenate([ends, self.z]) ^ np.concatenate([self.z, ends])
        return changes

    def cnots(self) -> int:
        return int(_core.count_ones(self.changes()).sum())

    def where_all_are_one(self, controls: int) -> "Angles":
        """The same angles, but zero unless the control qubits are all 1."""
        count = 1 << controls.bit_count()
        subsets = _core.deposit(np.arange(count, dtype=np.uint64), controls)
        shares = (1 - 2 * (_core.count_ones(subsets) & 1)) / count
        z, values = np.ravel(self.z[:, None] | subsets), np.outer(self.values, shares).ravel()
        return Angles(z, values).in_gray_order()


def _toffoli(circuit: Any, controls: Sequence[int], spare: Sequence[int]) -> None:
    """X on qubit 0, if the controls are 1. It borrows spare qubits, in whatever state they are."""
    synthesis = import_optional("qiskit.synthesis", "qiskit")
    if len(controls) <= 2:
        circuit.mcx(list(controls), 0)
    elif hasattr(synthesis, "synth_mcx_n_dirty_i15"):  # from Qiskit 1.3 on
        gates = synthesis.synth_mcx_n_dirty_i15(len(controls))
        borrowed = spare[: gates.num_qubits - len(controls) - 1]
        circuit.compose(gates, [*controls, 0, *borrowed], inplace=True)
    else:
        circuit.mcx(list(controls), 0, list(spare), mode="v-chain-dirty")


@functools.lru_cache(64)
def _unbound_rz(controls: int) -> Any:
    """`_controlled_rz` with a parameter for its angle.

    Each half of the controls flips the target in turn, between turns back and forth by a quarter
    of the angle. Those cancel unless both halves flip. OpenQASM 2's qelib1.inc has u1 and u3, but
    not Qiskit's p and u.
    """
    qiskit = import_optional("qiskit", "qiskit")
    circuit, angle = qiskit.QuantumCircuit(controls + 1), qiskit.circuit.Parameter("angle")
    middle = (controls + 1) // 2
    first, second = range(1, middle + 1), range(middle + 1, controls + 1)
    if controls == 1:
        circuit.crz(angle, 1, 0)
    else:
        # A flip borrows two qubits fewer than it has controls. These leave the fewest gates.
        halves = [(first, second, -0.25), (second, first[2 - len(second) :], 0.25)]
        for own, spare, share in 2 * halves:
            _toffoli(circuit, own, spare)
            circuit.p(share * angle, 0)
    return qiskit.transpile(circuit, basis_gates=["u1", "u3", "cx"])


@functools.lru_cache(256)
def _controlled_rz(angle: float, controls: int) -> Any:
    """RZ on qubit 0, if all others are 1. Each run of one-qubit gates on it becomes one gate."""
    euler = import_optional("qiskit.synthesis", "qiskit").OneQubitEulerDecomposer("U3")
    library = import_optional("qiskit.circuit.library", "qiskit")
    bound = _unbound_rz(controls).assign_parameters([angle])
    circuit, target = bound.copy_empty_like(), bound.qubits[0]
    last = None  # the place of the latest gate on the target, unless that is a CNOT
    for step in bound.data:
        if step.qubits == (target,) and last is not None:
            matrix = step.operation.to_matrix() @ circuit.data[last].operation.to_matrix()
            *angles, phase = euler.angles_and_phase(matrix)
            circuit.data[last] = step.replace(operation=library.U3Gate(*angles))
            circuit.global_phase += phase
            continue
        if target in step.qubits:
            last = len(circuit) if len(step.qubits) == 1 else None
        circuit.append(step)
    return circuit


def _controlled(circuit: Any, angle: float, controls: int, target: int) -> None:
    if not controls:
        circuit.rz(angle, target)
        return
    gates = _controlled_rz(angle, controls.bit_count())
    circuit.compose(gates, [target, *set_bits(controls)], inplace=True)


def _value_by_value(circuit: Any, angles: Angles, controls: int, target: int) -> None:
    """CNOTs keep the parity of each z in turn on the target."""
    *changes, last = angles.changes().tolist()
    for change, angle in zip(changes, angles.values.tolist(), strict=True):
        for qubit in set_bits(change):
            circuit.cx(qubit, target)
        _controlled(circuit, angle, controls, target)
    for qubit in set_bits(last):
        circuit.cx(qubit, target)


def _value_by_value_with_sign(
    circuit: Any, angles: Angles, duration: Duration, target: int
) -> None:
    """The control joins the parity at one value and leaves it at the next, for one CNOT each."""
    *changes, last = angles.changes().tolist()
    control, (before, after) = circuit.num_qubits - 1, duration
    for change, angle in zip(changes, angles.values.tolist(), strict=True):
        for qubit in set_bits(change):
            circuit.cx(qubit, target)
        circuit.rz(before * angle, target)
        circuit.cx(control, target)
        circuit.rz(after * angle, target)
        before, after = after, before
    for qubit in set_bits(last) + [control] * (len(changes) % 2):
        circuit.cx(qubit, target)


@functools.lru_cache(64)
def _controlled_flip(controls: int) -> Any:
    """-i X on qubit 0, if all others are 1."""
    circuit = import_optional("qiskit", "qiskit").QuantumCircuit(controls + 1)
    circuit.h(0)
    circuit.compose(_controlled_rz(math.pi, controls), inplace=True)
    circuit.h(0)
    return circuit


def _between_flips(circuit: Any, angles: Angles, controls: int, target: int) -> None:
    """Half the rotation there and half back, which add up where the controls flip the target."""
    flip, qubits = _controlled_flip(controls.bit_count()), [target, *set_bits(controls)]
    for share, gates in [(0.5, flip), (-0.5, flip.inverse())]:
        _value_by_value(circuit, angles.times(share), 0, target)
        circuit.compose(gates, qubits, inplace=True)


class Multiplexer:
    """RZ on the target by these angles, where all control qubits are 1, with the fewest CNOTs."""

    def __init__(self, angles: Angles, controls: int, target: int) -> None:
        self._angles, self._controls, self._target = angles.in_gray_order(), controls, target
        walk, count = self._angles.cnots(), len(angles.z)
        controlled = controlled_cnots(controls.bit_count())
        self._costs = {"controlled": walk + count * controlled, "flips": 2 * (walk + controlled)}
        # As further selectors, the controls multiply the angles.
        if count << controls.bit_count() <= min(self._costs.values()) or not controls:
            self._angles, self._controls = self._angles.where_all_are_one(controls), 0
            self._costs = {"multiplexed": self._angles.cnots()}

    @property
    def cnots(self) -> int:
        return min(self._costs.values())

    @property
    def gates(self) -> int:
        """Roughly how many: a rotation goes with each CNOT."""
        return 2 * self.cnots + 1

    def _append(self, circuit: Any, factor: float) -> None:
        is_plain = not self._controls or self._costs["controlled"] == self.cnots
        append = _value_by_value if is_plain else _between_flips
        append(circuit, self._angles.times(factor), self._controls, self._target)

    def append_to(self, circuit: Any, duration: Duration) -> None:
        """With all angles times the duration, whose control is the circuit's last qubit."""
        if duration.plain and duration.signed and not self._controls:
            _value_by_value_with_sign(circuit, self._angles, duration, self._target)
            return
        if duration.plain:
            self._append(circuit, duration.plain)
        if duration.signed:
            circuit.cx(circuit.num_qubits - 1, self._target)
            self._append(circuit, duration.signed)
            circuit.cx(circuit.num_qubits - 1, self._target)


class Diagonal:
    """The phase exp(-i angle / 2) in each basis state where all control qubits are 1."""

    def __init__(self, angles: Angles, controls: int = 0) -> None:
        # Each string rotates the highest of its qubits.
        tops = _core.top_bit(angles.z)
        self._rotations, self._phase = [], 0.0
        for top in np.unique(tops[tops != 0]):
            others = Angles(angles.z[tops == top] ^ top, angles.values[tops == top])
            self._rotations.append(Multiplexer(others, controls, int(top).bit_length() - 1))
        if tops.all():
            return
        # A control is the projector (1 - Z) / 2: a rotation of that qubit, and half the phase.
        constant = angles.where(tops == 0)
        for qubit in set_bits(controls):
            controls, constant = controls ^ 1 << qubit, constant.times(0.5)
            self._rotations.append(Multiplexer(constant.times(-1), controls, qubit))
        self._phase = -constant.values.item() / 2

    @property
    def gates(self) -> int:
        return sum(rotation.gates for rotation in self._rotations)

    def append_to(self, circuit: Any, duration: Duration) -> None:
        circuit.global_phase += duration.plain * self._phase
        if duration.signed and self._phase:
            circuit.rz(-2 * duration.signed * self._phase, circuit.num_qubits - 1)
        for rotation in self._rotations:
            rotation.append_to(circuit, duration)


def append_y_rotation(circuit: Any, rotation: Multiplexer, target: int) -> None:
    """Append it with RY in place of RZ."""
    circuit.rx(math.pi / 2, target)
    rotation.append_to(circuit, Duration(1.0))
    circuit.rx(-math.pi / 2, target)
