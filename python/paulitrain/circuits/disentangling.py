"""A short circuit on a few qubits that takes the lowest of them, the target, to 0.

The state is a matrix, with a row for each basis state of those qubits and a column for each Schmidt
vector of the rest. The *loss* is the squared norm of the rows in which the target is still 1. It
does not matter what becomes of the other qubits, which saves about half the gates of an isometry.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from paulitrain._checks import Array, import_optional
from paulitrain.circuits.formulas import Duration
from paulitrain.circuits.gates import append_unitary, new_circuit
from paulitrain.circuits.rotations import Angles, Multiplexer, append_y_rotation
from paulitrain.linalg.tensors import adjoint, left_singular, squared

_PAULIS = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
_HADAMARD = np.array([[1, 1], [1, -1]]) / math.sqrt(2)
# The CNOTs of `exact_disentangler` with so many other qubits. A fit gives up there.
EXACT_CNOTS = [0, 4, 14, 54]
# Round-off leaves about this loss.
LEAST_LOSS = 1e-26
# Tuned on eigenstates, packets and random states. A fit of the angles ends after so many
# iterations, or when one leaves over that share of the loss.
_ITERATIONS, _STALLED = 40, 0.997
# The damping of Levenberg and Marquardt's method, relative to the loss: its start, its factor, and
# the value at which no step is left to try.
_FIRST_DAMPING, _DAMPING_FACTOR, _LAST_DAMPING = 0.1, 4.0, 1e6
# A new gate is rotated at random by about this times the error, since a symmetric state starts on a
# saddle point.
_KICK = 0.3


class Disentangler(NamedTuple):
    matrix: Array
    inverse: Any  # the circuit, for a target that starts at 0
    error: float = 0.0  # by which that circuit misses the matrix


def _rotated(gates: Array, angles: Array) -> Array:
    """Rotate each gate by a row of angles: about Y alone, or about Y and X."""
    y, size = angles[:, 0], np.sqrt((angles**2).sum(axis=1))
    below = y if angles.shape[1] == 1 else y - 1j * angles[:, 1]
    cosine, below = np.cos(size), below * np.sinc(size / math.pi)
    rotations = np.stack([cosine, -below.conj(), below, cosine], axis=1).reshape(-1, 2, 2)
    return np.asarray(rotations @ gates)


class _Ansatz:
    """A gate on the target, and then for each control: a gate on it, a CZ, a gate on the target."""

    def __init__(self, controls: list[int], size: int, is_complex: bool) -> None:
        self.qubits = np.zeros(2 * len(controls) + 1, int)
        self.qubits[1::2] = controls
        index, qubits = np.arange(size), self.qubits[:, None]
        bits, others = index >> qubits & 1, index & ~(1 << qubits)
        self._places = 4 * np.arange(len(bits))[:, None, None] + 2 * bits[..., None] + bits[:, None]
        mask = (others[:, :, None] == others[:, None]).astype(float)
        # A rotation about Z would pass through the next CZ, and so gives nothing new.
        axes = -1j * _PAULIS[[1, 0]] if is_complex else (-1j * _PAULIS[1:2]).real
        self._generators = np.stack([a[bits[..., None], bits[:, None]] * mask for a in axes], 1)
        mask[2::2] *= 1 - 2 * (bits[1::2] & index & 1)[:, None]
        self._mask = mask

    def products(self, gates: Array) -> Array:
        """Return the matrix of the circuit up to each gate."""
        products: Array = gates.ravel()[self._places] * self._mask
        for k in range(1, len(products)):
            products[k] = products[k] @ products[k - 1]
        return products

    def _jacobian(self, products: Array, state: Array) -> Array:
        later = products[-1, 1::2] @ products.conj().swapaxes(1, 2)
        slopes = later[:, None] @ (self._generators @ (products @ state)[:, None])
        return np.reshape(slopes, (math.prod(slopes.shape[:2]), -1)).view(float)

    def fit(self, gates: Array, state: Array) -> tuple[Array, Array]:
        """Return the gates of a local minimum of the loss, and the matrix of their circuit."""
        products, damping = self.products(gates), _FIRST_DAMPING
        residual = (products[-1, 1::2] @ state).ravel().view(float)
        for _ in range(_ITERATIONS):
            if (loss := residual @ residual) <= LEAST_LOSS:
                break
            jacobian = self._jacobian(products, state)
            # The normal equations would lose the directions of the small Schmidt values.
            vectors, values = left_singular(jacobian)
            gradient = jacobian @ residual @ vectors
            while damping < _LAST_DAMPING:
                step = -vectors @ (gradient / (values**2 + damping * loss))
                new_gates = _rotated(gates, step.reshape(len(gates), -1))
                new_products = self.products(new_gates)
                new_residual = (new_products[-1, 1::2] @ state).ravel().view(float)
                if new_residual @ new_residual < loss:
                    gates, products, residual = new_gates, new_products, new_residual
                    damping /= _DAMPING_FACTOR
                    break
                damping *= _DAMPING_FACTOR
            if residual @ residual > _STALLED * loss:
                break
        return gates, products[-1]

    def inverse_circuit(self, gates: Array, num_qubits: int) -> Any:
        circuit = new_circuit(num_qubits)
        for k in reversed(range(len(gates))):
            gate, qubit = adjoint(gates[k]), int(self.qubits[k])
            if qubit:
                circuit.cx(qubit, 0)
            else:
                # A CZ is a CNOT between two H.
                gate = gate @ _HADAMARD if k < len(gates) - 1 else gate
                gate = _HADAMARD @ gate if k else gate
            append_unitary(circuit, gate, qubit)
        return circuit


def _steepest_control(state: Array) -> tuple[int, Array]:
    """Return the qubit on which one more CZ lowers the loss fastest, and the gate before it."""
    zeros, ones, slopes = state[::2], state[1::2], []
    for bit in range(len(zeros).bit_length() - 1):
        pair = (half.reshape(-1, 2, 1 << bit, state.shape[1]) for half in (zeros, ones.conj()))
        along_axes = np.einsum("pba,ab->p", _PAULIS, np.einsum("xayc,xbyc->ab", *pair))
        slopes.append(left_singular(np.stack([along_axes.real, along_axes.imag], 1)))
    bit = int(np.argmax([values[0] for _, values in slopes]))
    axis = np.tensordot(slopes[bit][0][:, 0], _PAULIS, 1)
    if state.dtype.kind == "f":
        axis = axis.real
    return bit + 1, adjoint(np.linalg.eigh(axis)[1])


def fitted_disentangler(state: Array, allowed: float) -> Disentangler | None:
    """Add one CNOT after another until the loss is allowed. Return None if that takes too many."""
    others, is_complex = len(state).bit_length() - 2, state.dtype.kind == "c"
    rng, controls = np.random.default_rng(0), list[int]()
    target = state.reshape(-1, 2, state.shape[1]).swapaxes(0, 1).reshape(2, -1)
    gates = adjoint(np.linalg.eigh(target @ adjoint(target))[1][:, ::-1])[None]
    while len(controls) <= EXACT_CNOTS[others]:
        ansatz = _Ansatz(controls, len(state), is_complex)
        gates, matrix = ansatz.fit(gates, state)
        moved = matrix @ state
        if (loss := squared(moved[1::2]).sum()) <= allowed or not others:
            return Disentangler(matrix, ansatz.inverse_circuit(gates, others + 1))
        control, gate = _steepest_control(moved)
        controls.append(control)
        gates = np.concatenate([gates, [gate, np.eye(2)]])
        kicks = _KICK * math.sqrt(loss) * rng.normal(size=(len(gates), 1 + is_complex))
        gates = _rotated(gates, kicks)
    return None


def _append_matrix(circuit: Any, matrix: Array) -> float:
    """Append it on all qubits but the target, and return the error that Qiskit's rounding makes."""
    if len(matrix) == 2:
        append_unitary(circuit, matrix, 1)
        return 0.0
    qiskit = import_optional("qiskit", "qiskit")
    gates = import_optional("qiskit.synthesis", "qiskit").qs_decomposition(matrix)
    gates = qiskit.transpile(gates, basis_gates=["u3", "cx"], optimization_level=0)
    circuit.compose(gates, range(1, circuit.num_qubits), inplace=True)
    probe = np.exp(2j * math.pi * np.random.default_rng(0).random(len(matrix)))
    image = import_optional("qiskit.quantum_info", "qiskit").Statevector(probe).evolve(gates).data
    return math.sqrt(squared(image - matrix @ probe).mean())


def exact_disentangler(state: Array) -> Disentangler:
    """Clear the target in the largest Schmidt vectors, as many as the other qubits can carry.

    The cosine-sine decomposition gives a rotation of the target, and then a matrix on the others
    for each of its values. Those two are one rotation between two matrices (Shende et al., 2006).
    """
    half = len(state) // 2
    vectors = scipy.linalg.svd(state, lapack_driver="gesvd")[0]
    by_target = np.concatenate([vectors[::2], vectors[1::2]])
    (upper, lower), angles, _ = scipy.linalg.cossin(by_target, half, half, separate=True)
    triangle, last = scipy.linalg.schur(upper @ adjoint(lower), "complex")
    phases = np.angle(np.diag(triangle))
    first = np.exp(0.5j * phases)[:, None] * adjoint(last) @ lower

    def on_others(table: Array) -> Multiplexer:
        z, values = Angles.of_table(table)
        return Multiplexer(Angles(z << np.uint64(1), values), 0, 0)

    circuit = new_circuit(half.bit_length())
    append_y_rotation(circuit, on_others(2 * angles), 0)
    error = _append_matrix(circuit, first)
    on_others(-phases).append_to(circuit, Duration(1.0))
    error += _append_matrix(circuit, last)

    inverse = np.empty(vectors.shape, vectors.dtype)
    inverse[::2, ::2], inverse[::2, 1::2] = upper * np.cos(angles), -upper * np.sin(angles)
    inverse[1::2, ::2], inverse[1::2, 1::2] = lower * np.sin(angles), lower * np.cos(angles)
    return Disentangler(adjoint(inverse), circuit, error)
