"""Z rotations whose angle depends on other qubits, as Qiskit gates. Qiskit's qubit i is bit i."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from paulitrain import _core
from paulitrain._checks import Array, import_optional
from paulitrain.pauli.labels import set_bits

# Qiskit's multiplexer leaves out its angles under 1e-10, and its controlled rotation those within
# about 1e-7 of a whole turn. Neither is given any within ten times that.
_LEAST_MULTIPLEXED = 1e-9
_LEAST_CONTROLLED = 1e-6


def controlled_cnots(controls: int) -> int:
    """The CNOTs of Qiskit's Z rotation with this many controls, to choose between methods."""
    few = [0, 2, 4, 14, 24, 40, 56, 80]
    return few[controls] if controls < len(few) else 16 * controls - 24


class Angles(NamedTuple):
    """The angle in the basis state j is the sum of ``values * (-1) ** parity(z & j)``."""

    z: Array
    values: Array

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


@functools.lru_cache(256)
def _controlled_rz(angle: float, controls: int) -> Any:
    """RZ on qubit 0, if all others are 1.

    Qiskit's gates p and u are not in OpenQASM 2's qelib1.inc, which calls them u1 and u3.
    """
    circuit = import_optional("qiskit", "qiskit").QuantumCircuit(controls + 1)
    circuit.mcrz(angle, list(range(1, controls + 1)), 0, use_basis_gates=True)
    library = import_optional("qiskit.circuit.library", "qiskit")
    renamed, gates = circuit.copy_empty_like(), {"p": library.U1Gate, "u": library.U3Gate}
    for step in circuit.data:
        gate = gates.get(step.name)
        renamed.append(step.replace(operation=gate(*step.params)) if gate else step)
    return renamed


def _controlled(circuit: Any, angle: float, controls: int, target: int) -> None:
    if not controls:
        circuit.rz(angle, target)
        return
    # Qiskit loses a digit for each tenfold of the angle, unless whole turns are taken out first.
    angle = 2 * math.atan2(math.sin(angle / 2), math.cos(angle / 2))
    is_lost = abs(math.remainder(angle, 2 * math.pi)) < _LEAST_CONTROLLED
    qubits = [target, *set_bits(controls)]
    for part in (angle + 1, -1.0) if is_lost else (angle,):
        circuit.compose(_controlled_rz(part, len(qubits) - 1), qubits, inplace=True)


def _value_by_value(circuit: Any, angles: Angles, controls: int, target: int) -> None:
    """CNOTs keep the parity of each z in turn on the target."""
    *changes, last = angles.changes().tolist()
    for change, angle in zip(changes, angles.values.tolist(), strict=True):
        for qubit in set_bits(change):
            circuit.cx(qubit, target)
        _controlled(circuit, angle, controls, target)
    for qubit in set_bits(last):
        circuit.cx(qubit, target)


def _multiplexed(circuit: Any, angles: Angles, target: int) -> None:
    selectors = set_bits(angles.bits)
    is_full = len(angles.z) == 1 << len(selectors) > 1
    sizes = np.abs(angles.values)
    # The table's round-off comes back in the angles, and must not hide one.
    if not is_full or sizes.min() < _LEAST_MULTIPLEXED * max(1.0, sizes.max()):
        _value_by_value(circuit, angles, 0, target)
        return
    table = np.zeros(len(angles.z))
    table[_core.extract(angles.z, angles.bits)] = angles.values
    _core.walsh(table, 1)
    gate = import_optional("qiskit.circuit.library", "qiskit").UCRZGate(table.tolist())
    # Its definition is one more wrapper around the CNOTs and rotations.
    circuit.compose(gate.definition.decompose(), [target, *selectors], inplace=True)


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
        _multiplexed(circuit, angles._replace(values=share * angles.values), target)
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

    def append_to(self, circuit: Any, factor: float) -> None:
        """With all angles times `factor`."""
        angles = self._angles._replace(values=factor * self._angles.values)
        if not self._controls:
            _multiplexed(circuit, angles, self._target)
        elif self._costs["controlled"] == self.cnots:
            _value_by_value(circuit, angles, self._controls, self._target)
        else:
            _between_flips(circuit, angles, self._controls, self._target)
