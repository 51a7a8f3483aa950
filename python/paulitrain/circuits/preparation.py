"""The circuit that prepares a train, found backwards: each qubit in turn is taken to 0.

Cores are (left, bit, right) from the lowest bit up, and all but the first have orthonormal rows.
No gate touches a qubit once it is cleared, so the fidelity is exactly the product of the chances
that each qubit reads 0.
"""

import cmath
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from paulitrain._checks import Array
from paulitrain.circuits.disentangling import (
    EXACT_CNOTS,
    LEAST_LOSS,
    Disentangler,
    exact_disentangler,
    fitted_disentangler,
)
from paulitrain.circuits.gates import check_size, new_circuit
from paulitrain.linalg.tensors import adjoint, left_singular, schmidt_weights, squared

# The Schmidt vectors for which a qubit's neighbours have no room may take this share of its loss.
_OVERFLOW_SHARE = 0.95
# Those under this share of its loss are left out of its fit.
_NEGLIGIBLE_SHARE = 1e-3
# A fit that needs more angles than this takes seconds, and saves few CNOTs.
_MOST_ANGLES = 100


class Preparation(NamedTuple):
    circuit: Any
    infidelity: float
    cores: list[Array]  # of the state that the circuit makes, but for its phase


def _rank(weights: Array, allowed: float) -> int:
    """How many of the descending weights are needed, so that the rest add up to `allowed`."""
    return max(1, int(np.count_nonzero(np.cumsum(weights[::-1]) > allowed)))


def _qubits_for(rank: int) -> int:
    return (rank - 1).bit_length()


def _shares(cores: Sequence[Array], infidelity: float) -> Array:
    """Return each qubit's claim on the infidelity, which goes as a forecast of its CNOTs."""
    weights = schmidt_weights(cores)
    entangled = sum(_rank(bond, infidelity) > 1 for bond in weights)
    ranks = [_rank(bond, infidelity / (1 + entangled)) for bond in weights]
    shares = np.array([rank * 2.0 ** _qubits_for(rank) for rank in ranks])
    check_size(3 * shares.sum(), "allow a larger infidelity")
    return shares


class _Front:
    """What is left of the state: a dense block of its lowest qubits, and the cores after those."""

    def __init__(self, cores: Sequence[Array]) -> None:
        self._cores, self.block = list(cores), np.ones((1, 1), cores[0].dtype)

    def schmidt_vectors(self, count: int) -> tuple[Array, Array]:
        """Return those of the lowest `count` qubits, and their values."""
        while len(self.block) < 1 << count:
            joined = np.tensordot(self.block, self._cores.pop(0), 1)
            self.block = joined.swapaxes(0, 1).reshape(-1, joined.shape[2])
        rows = self.block.reshape(-1, 1 << count, self.block.shape[1]).swapaxes(0, 1)
        return left_singular(rows.reshape(1 << count, -1))

    def clear_lowest(self, matrix: Array) -> float:
        """Apply the matrix, keep the part in which the lowest qubit is 0, and return the loss."""
        bond = self.block.shape[1]
        moved = (matrix @ self.block.reshape(-1, len(matrix), bond)).reshape(-1, 2, bond)
        self.block = moved[:, 0] / np.linalg.norm(moved[:, 0])
        return float(squared(moved[:, 1]).sum())


def _disentangler(front: _Front, allowed: float) -> Disentangler:
    """Use the fewest neighbours that can carry the Schmidt vectors."""
    others = 0
    while True:
        vectors, values = front.schmidt_vectors(others + 1)
        if _rank(values**2, (_OVERFLOW_SHARE if others else 1) * allowed) <= 1 << others:
            break
        others += 1
    state = (vectors * values)[:, : _rank(values**2, _NEGLIGIBLE_SHARE * allowed)]
    angles = (_rank(values**2, allowed) << others) * (2 if state.dtype.kind == "c" else 1)
    is_fitted = others < len(EXACT_CNOTS) and angles <= _MOST_ANGLES
    return (is_fitted and fitted_disentangler(state, allowed)) or exact_disentangler(state)


def _prepared_cores(matrices: Sequence[Array]) -> list[Array]:
    """Undo the disentanglers from the highest qubit down, and split off each finished qubit."""
    reach = np.maximum.accumulate([k + len(m).bit_length() - 1 for k, m in enumerate(matrices)])
    cores, block, end = list[Array](), np.ones((1, 1)), len(matrices)
    for qubit in reversed(range(len(matrices))):
        isometry, bond = adjoint(matrices[qubit][::2]), block.shape[1]
        block = (isometry @ block.reshape(-1, isometry.shape[1], bond)).reshape(-1, bond)
        while end > (reach[qubit - 1] if qubit else 0):
            rows = block.reshape(2, -1, bond).swapaxes(0, 1).reshape(-1, 2 * bond)
            core, triangle = np.linalg.qr(rows.T)
            cores.append(core.T.reshape(-1, 2, bond))
            block, bond, end = triangle.T, len(triangle), end - 1
    return cores[::-1]


def prepare(cores: Sequence[Array], infidelity: float) -> Preparation:
    front, shares, parts = _Front(cores), _shares(cores, infidelity), []
    loss = 0.0
    for qubit, share in enumerate(shares):
        allowed = (infidelity - loss) / (1 - loss) * share / shares[qubit:].sum()
        parts.append(_disentangler(front, max(allowed, LEAST_LOSS)))
        loss += (1 - loss) * front.clear_lowest(parts[-1].matrix)
    circuit = new_circuit(len(cores))
    circuit.global_phase = cmath.phase(front.block.item())
    for qubit, part in reversed(list(enumerate(parts))):
        circuit.compose(part.inverse, range(qubit, qubit + part.inverse.num_qubits), inplace=True)
    reached = (math.sqrt(loss) + sum(part.error for part in parts)) ** 2
    return Preparation(circuit, reached, _prepared_cores([part.matrix for part in parts]))
