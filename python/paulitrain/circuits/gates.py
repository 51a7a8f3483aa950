"""Small parts that all circuits share. They have only CNOTs and OpenQASM 2's one-qubit gates."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from paulitrain._checks import Array, import_optional

# Qiskit takes minutes and gigabytes to build this many gates.
MAX_GATES = 10**7


def check_size(gates: float, advice: str) -> None:
    if gates > MAX_GATES:
        raise MemoryError(
            f"the circuit would have {gates:.2g} gates or more, and the limit is {MAX_GATES:.0e}; "
            f"{advice}"
        )


def new_circuit(num_qubits: int) -> Any:
    return import_optional("qiskit", "qiskit").QuantumCircuit(num_qubits)


def axis_qubits(counts: Sequence[int]) -> list[list[int]]:
    """Return the qubits of each axis, from its lowest bit up. The first axis has the highest."""
    return [list(range(sum(counts[a + 1 :]), sum(counts[a:]))) for a in range(len(counts))]


def count_cnots(circuit: Any) -> int:
    return int(circuit.count_ops().get("cx", 0))


def append_unitary(circuit: Any, matrix: Array, qubit: int) -> None:
    """Append a 2x2 unitary matrix as one gate, with its phase."""
    euler = import_optional("qiskit.synthesis", "qiskit").OneQubitEulerDecomposer("U3")
    *angles, phase = euler.angles_and_phase(np.asarray(matrix, complex))
    circuit.append(import_optional("qiskit.circuit.library", "qiskit").U3Gate(*angles), [qubit])
    circuit.global_phase += phase


def append_and(circuit: Any, first: int, second: int, helper: int) -> None:
    """Set a helper that is 0 to the AND of two qubits, or clear it again: Margolus's 3 CNOTs."""
    quarter = math.pi / 4
    for angle, control in [(quarter, second), (quarter, first), (-quarter, second)]:
        circuit.ry(angle, helper)
        circuit.cx(control, helper)
    circuit.ry(-quarter, helper)


def append_phases(circuit: Any, angles: Sequence[float] | Array, qubits: Sequence[int]) -> None:
    """Multiply by exp(i angles[k]) where qubits[k] is 1."""
    for angle, qubit in zip(angles, qubits, strict=True):
        if angle:
            circuit.rz(angle, qubit)
            circuit.global_phase += angle / 2


def append_pair_phases(
    circuit: Any, angles: Array, rows: Sequence[int], columns: Sequence[int]
) -> None:
    """Multiply by exp(i angles[k, l]) where the qubits rows[k] and columns[l] are both 1."""
    # The product of two bits is half their sum, less half their XOR.
    append_phases(circuit, angles.sum(axis=1) / 2, rows)
    append_phases(circuit, angles.sum(axis=0) / 2, columns)
    for row, column in np.argwhere(angles):
        circuit.cx(rows[row], columns[column])
        append_phases(circuit, [-angles[row, column] / 2], [columns[column]])
        circuit.cx(rows[row], columns[column])


def append_fourier(circuit: Any, qubits: Sequence[int]) -> None:
    """Append ``numpy.fft.fft(norm="ortho")``, which leaves its bits in reverse order."""
    for top in reversed(range(len(qubits))):
        circuit.h(qubits[top])
        angles = -math.pi * 2.0 ** (np.arange(top) - top)
        append_pair_phases(circuit, angles[:, None], qubits[:top], [qubits[top]])


def wave_phases(wave_bits: int, index_bits: int, log2_period: int) -> Array:
    """Return the angles of exp(2 pi i k j / period), with a row for each bit of k.

    The wave number k is in two's complement, so its highest bit counts negative.
    """
    powers = np.add.outer(np.arange(wave_bits), np.arange(index_bits)) - log2_period
    angles: Array = np.where(powers < 0, 2 * math.pi * 2.0**powers, 0.0)
    angles[-1:] *= -1
    return angles
