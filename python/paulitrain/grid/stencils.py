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


def _powers(num_qubits: int, unit: float, degree: int) -> list[Array]:
    """A state with an open right bond, whose channel d is (unit * i) ** d."""
    d = np.arange(degree + 1)
    binomials = np.array([[math.comb(top, below) for top in d] for below in d])
    cores = [
        np.stack([np.eye(len(d)), binomials * (unit * 2.0**bit) ** abs(d - d[:, None])], axis=1)
        for bit in reversed(range(num_qubits))
    ]
    return [core[:, :, None] for core in [cores[0][:1], *cores[1:]]]


def aligned_operator(
    num_qubits: int,
    offsets: tuple[float, float] = (1.0, 1.0),
    ghosts: tuple[float, float] = (0.0, 0.0),
    periodic: bool = False,
    degree: int = 1,
) -> list[Array]:
    """Linear or quadratic interpolation at the true positions of twice as many nodes.

    Fine node 2 j lies between coarse nodes j - 1 and j, and node 2 j + 1 between j and j + 1, at
    distances that are linear in j. `offsets` and `ghosts` are those of Grid and Discrete.
    """
    small = 0.5**num_qubits
    margin = (sum(offsets) - 1) * small
    ratio = (1 + margin) / (2 + margin)
    # (channel, power of j / N, new bit)
    weights = np.zeros((CHANNELS, degree + 1, 2))
    for bit in range(2):
        # From coarse node j to the fine node, in coarse spacings.
        a, b = (bit + offsets[0]) * ratio - offsets[0], (sum(offsets) - 1) / (2 + margin)
        if degree == 1:
            weights[NEXT if bit else PREVIOUS, :, bit] = (2 * bit - 1) * np.array([a, b])
        else:
            line, square = np.array([a, b, 0]), np.array([a * a, 2 * a * b, b * b])
            weights[[PREVIOUS, NEXT], :, bit] = (square - line) / 2, (square + line) / 2
    weights[SAME, 0] = 1
    weights[SAME] -= weights[PREVIOUS] + weights[NEXT]
    if not periodic:
        weights[FIRST], weights[LAST] = ghosts[0] * weights[PREVIOUS], ghosts[1] * weights[NEXT]
    used = weights.any(axis=(1, 2))
    band = neighbours(num_qubits, periodic, np.eye(CHANNELS)[:, used])
    cores = [
        np.einsum("aijb,cixd->acijbd", hop, power).reshape(len(hop) * len(power), 2, 2, -1)
        for hop, power in zip(band, _powers(num_qubits, small, degree), strict=True)
    ]
    return [*cores, weights[used].reshape(-1, 2, 1, 1)]


def forward_difference(num_qubits: int) -> list[Array]:
    """u[i + 1] - u[i], and zero at the last node. Channels that it does not use are left out."""
    used = [SAME, NEXT, LAST]
    channels = np.zeros((CHANNELS, 1))
    channels[used, 0] = -1, 1, 1
    cores = neighbours(num_qubits, False, channels)
    for site in range(1, num_qubits):
        cores[site - 1], cores[site] = cores[site - 1][..., used], cores[site][used]
    return cores
