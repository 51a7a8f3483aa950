"""Circuits run gate by gate, and the operators that they should match."""

import numpy as np
import pytest

import paulitrain as pt

ENDS = [
    "dirichlet",
    "neumann",
    "periodic",
    pt.Bloch(0.7),
    ("dirichlet", "neumann"),
    ("neumann", "dirichlet"),
    pt.Robin(1.5, 1),
    (pt.Robin(-0.8, 1), "dirichlet"),
]


def matrix_of_operator(operator):
    return pt.decompose(operator).to_matrix()


def evolved(matrix, time):
    levels, vectors = np.linalg.eigh(matrix)
    return vectors * np.exp(-1j * time * levels) @ vectors.conj().T


def run(circuit, states):
    """Return what becomes of a vector, or of each column. Helper qubits start at 0."""
    size, n = 2**circuit.num_qubits, circuit.num_qubits
    array = np.zeros((size, np.size(states) // len(states)), complex)
    array[: len(states)] = np.reshape(states, (len(states), -1))
    index = np.arange(size)
    for step in circuit.data:
        qubits = [circuit.find_bit(qubit).index for qubit in step.qubits]
        if step.name == "cx":
            array = array[index ^ (index >> qubits[0] & 1) << qubits[1]]
        elif step.name != "measure":
            halves = array.reshape(2 ** (n - 1 - qubits[0]), 2, -1)
            array = (step.matrix @ halves).reshape(size, -1)
    return np.exp(1j * circuit.global_phase) * array.reshape(size, *np.shape(states)[1:])


def block_columns(circuit, num_qubits, columns):
    """Return the rows, places in `columns` and values of the top left block's entries.

    Only the basis states that have an amplitude are kept, so helpers that are clean cost nothing.
    """
    width = circuit.num_qubits
    assert width + len(columns).bit_length() < 64
    states = np.asarray(columns) + (np.arange(len(columns)) << width)
    values = np.full(len(states), np.exp(1j * circuit.global_phase))
    for step in circuit.data:
        qubits = [circuit.find_bit(qubit).index for qubit in step.qubits]
        bits = states >> qubits[0] & 1
        if step.name == "cx":
            states = states ^ bits << qubits[1]
        elif step.name == "rz":
            values = values * np.diag(step.matrix)[bits]
        else:
            lows, pairs = np.unique(states & ~(1 << qubits[0]), return_inverse=True)
            both = np.zeros((2, len(lows)), complex)
            both[bits, pairs] = values
            states, values = np.append(lows, lows | 1 << qubits[0]), (step.matrix @ both).ravel()
            states, values = states[abs(values) > 1e-15], values[abs(values) > 1e-15]
    inside = states % 2**width < 2**num_qubits
    return states[inside] % 2**width, states[inside] >> width, values[inside]


def top_left_block(circuit, num_qubits):
    block = np.zeros((2**num_qubits,) * 2, complex)
    rows, columns, values = block_columns(circuit, num_qubits, range(len(block)))
    block[rows, columns] = values
    return block


def assert_exports(circuit):
    """OpenQASM 2 has all its gates, and gives the same circuit back."""
    qasm2 = pytest.importorskip("qiskit.qasm2")
    back = qasm2.loads(qasm2.dumps(circuit))
    assert back.count_ops() == circuit.count_ops()
    assert all(step.name in ("cx", "measure") or len(step.qubits) == 1 for step in back.data)
