"""A Pauli sum acting on an MPS. Importing this module teaches `PauliSum` to take one."""

import math
from collections.abc import Sequence

import numpy as np

from paulitrain import _core
from paulitrain._runtime import serial_blas
from paulitrain.pauli import states
from paulitrain.pauli.pauli_sum import from_segments
from paulitrain.pauli.segment import Segment
from paulitrain.train import chain
from paulitrain.train.base import cores_of, from_cores, in_range, log2_norm, product
from paulitrain.train.mpo import MPO
from paulitrain.train.mps import MPS

# Up to this many qubits, a pass over the whole vector costs less than contracting one string.
_DENSE_QUBITS = 14


def _check_qubits(state: MPS, num_qubits: int) -> None:
    if state.num_qubits != num_qubits:
        raise ValueError(f"the sum has {num_qubits} qubits, and the state {state.num_qubits}")


@states.apply.register
def _apply(state: MPS, segments: Sequence[Segment], num_qubits: int, threads: int) -> MPS:
    _check_qubits(state, num_qubits)
    return MPO.from_pauli(from_segments(segments, num_qubits, threads)).apply(state)


@states.expectation.register
def _expectation(state: MPS, segments: Sequence[Segment], num_qubits: int, threads: int) -> complex:
    _check_qubits(state, num_qubits)
    with serial_blas(threads):
        cores, exponent, _ = _core.orthogonalize(cores_of(state))
        if num_qubits <= _DENSE_QUBITS:
            value = states.expectation(chain.to_dense(cores), segments, num_qubits, threads)
        else:
            value = _core.train_expectation(segments, cores, threads)
    scaled = chain.shifted(np.array([value]), 2 * exponent)
    return complex(in_range("the expectation value", scaled)[0])


@states.unit_state.register
def _unit_state(state: MPS, num_qubits: int) -> MPS:
    _check_qubits(state, num_qubits)
    if log2_norm(state) == -math.inf:
        raise ValueError("state is zero")
    return from_cores(MPS, chain.normalized(cores_of(state)))


@states.image_norm.register
def _image_norm(state: MPS, segments: Sequence[Segment], num_qubits: int, threads: int) -> float:
    operator = MPO.from_pauli(from_segments(segments, num_qubits, threads))
    return product(operator, state).norm()


states.norm.register(MPS, MPS.norm)
