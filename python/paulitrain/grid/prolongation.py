"""Interpolation onto a grid with one more qubit, as the cores of an operator."""

import numpy as np

from paulitrain._checks import Array
from paulitrain.grid import stencils
from paulitrain.grid.stencils import CHANNELS, FIRST, LAST, NEXT, PREVIOUS, SAME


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
    band = stencils.neighbours(num_qubits, periodic, np.eye(CHANNELS)[:, used])
    cores = [
        np.einsum("aijb,cixd->acijbd", hop, power).reshape(len(hop) * len(power), 2, 2, -1)
        for hop, power in zip(band, stencils.powers(num_qubits, small, degree), strict=True)
    ]
    return [*cores, weights[used].reshape(-1, 2, 1, 1)]
