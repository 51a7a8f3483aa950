"""Exact operators on the index, read as automata from the highest bit down."""

import math

import numpy as np

from paulitrain._checks import Array

# Channels of `neighbours`: the column is the row, the next or the previous index; or the row and
# column are both the first index, or both the last.
CHANNELS = 5
SAME, NEXT, PREVIOUS, FIRST, LAST = range(CHANNELS)


def _close(step: Array, num_qubits: int, start: Array, end: Array) -> list[Array]:
    cores = [step] * num_qubits
    cores[0] = np.tensordot(start, cores[0], 1)[None]
    cores[-1] = cores[-1] @ end
    return cores


def neighbours(num_qubits: int, periodic: bool, weights: Array) -> list[Array]:
    """The sum over the five channels, times weights of shape (5, right bond)."""
    step = np.zeros((CHANNELS, 2, 2, CHANNELS))
    step[SAME, 0, 0, SAME] = step[SAME, 1, 1, SAME] = 1
    step[SAME, 0, 1, NEXT] = step[NEXT, 1, 0, NEXT] = 1
    step[SAME, 1, 0, PREVIOUS] = step[PREVIOUS, 0, 1, PREVIOUS] = 1
    step[FIRST, 0, 0, FIRST] = step[LAST, 1, 1, LAST] = 1
    start = np.array([1.0, periodic, periodic, 1.0, 1.0])
    cores = _close(step, num_qubits, start, weights)
    if weights[FIRST:].any() or num_qubits == 1:
        return cores
    return [
        cores[0][..., :FIRST],
        *(c[:FIRST, ..., :FIRST] for c in cores[1:-1]),
        cores[-1][:FIRST],
    ]


def running_sum(num_qubits: int, inclusive: bool) -> list[Array]:
    """The sum of the entries before i, or up to i."""
    step = np.zeros((2, 2, 2, 2))
    step[0, 0, 0, 0] = step[0, 1, 1, 0] = step[0, 1, 0, 1] = 1
    step[1, :, :, 1] = 1
    return _close(step, num_qubits, np.array([1.0, 0]), np.array([[float(inclusive)], [1]]))


def powers(num_qubits: int, unit: float, degree: int) -> list[Array]:
    """A state with an open right bond, whose channel d is (unit * i) ** d."""
    d = np.arange(degree + 1)
    binomials = np.array([[math.comb(top, below) for top in d] for below in d])
    cores = [
        np.stack([np.eye(len(d)), binomials * (unit * 2.0**bit) ** abs(d - d[:, None])], axis=1)
        for bit in reversed(range(num_qubits))
    ]
    return [core[:, :, None] for core in [cores[0][:1], *cores[1:]]]
