"""Interpolation from a grid to a finer one, as an operator on the state."""

from collections.abc import Sequence

import numpy as np

from paulitrain._checks import Array, check_choice, check_int, check_type
from paulitrain._runtime import serial_blas
from paulitrain.grid import stencils
from paulitrain.grid.stencils import FIRST, LAST, NEXT, PREVIOUS, SAME
from paulitrain.train import chain
from paulitrain.train.chain import Cores
from paulitrain.train.mps import MPS

SCHEMES = ("aligned", "paper")


def aligned_operator(
    num_qubits: int,
    offsets: tuple[float, float] = (1.0, 1.0),
    ghosts: tuple[float, float] = (0.0, 0.0),
    periodic: bool = False,
    degree: int = 1,
) -> Cores:
    """Linear or quadratic interpolation at the true positions of twice as many nodes.

    Fine node 2 j lies between coarse nodes j - 1 and j, and node 2 j + 1 between j and j + 1, at
    distances that are linear in j. `offsets` and `ghosts` are those of Grid and Discrete.
    """
    small = 0.5**num_qubits
    margin = (sum(offsets) - 1) * small
    ratio = (1 + margin) / (2 + margin)
    # (channel, power of j / N, new bit)
    weights = np.zeros((5, degree + 1, 2))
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
    band = stencils.neighbours(num_qubits, periodic, np.eye(5)[:, used])
    cores = [
        np.einsum("aijb,cixd->acijbd", hop, power).reshape(len(hop) * len(power), 2, 2, -1)
        for hop, power in zip(band, stencils.powers(num_qubits, small, degree), strict=True)
    ]
    return [*cores, weights[used].reshape(-1, 2, 1, 1)]


def paper_operator(num_qubits: int, extra_qubits: int) -> Cores:
    """Each value runs linearly to the next, both included, and the last runs to zero."""
    # The channels are u[j] and u[j + 1] - u[j].
    weights = np.zeros((5, 2))
    weights[SAME], weights[NEXT] = [1, -1], [0, 1]
    tail = []
    for bit in reversed(range(extra_qubits)):
        core = np.tile(np.eye(2)[:, None, None, :], (1, 2, 1, 1))
        core[1, 1, 0, 0] = 2.0**bit / (2.0**extra_qubits - 1)
        tail.append(core)
    tail[-1] = tail[-1][..., :1]
    return stencils.neighbours(num_qubits, False, weights) + tail


def apply_refinement(
    operator: Cores, state: Sequence[Array], tol: float = chain.ROUND_OFF
) -> Cores:
    padded = [*state] + [np.ones((1, 1, 1, 1))] * (len(operator) - len(state))
    return chain.compress(chain.multiply(operator, padded), tol)


def refine(state: MPS, extra_qubits: int, *, scheme: str = "aligned") -> MPS:
    """Interpolate a state onto a finer grid. The new bits are the least significant.

    Values are kept, so the norm grows by about ``2**(extra_qubits / 2)``.

    Parameters
    ----------
    state : MPS
        Values at the nodes of a grid with Dirichlet ends.
    extra_qubits : int
    scheme : {"aligned", "paper"}
        "aligned" interpolates linearly at the true node positions, one qubit at a time. "paper"
        is the map of Gholap, Dhar and Santra, which repeats each node and so shifts the function.

    Examples
    --------
    >>> refine(MPS.from_dense([5.0, 5.0]), 1).to_dense().round(9)
    array([3., 5., 5., 3.])
    """
    check_type("state", state, MPS)
    extra_qubits = check_int("extra_qubits", extra_qubits, 0, 1000)
    check_choice("scheme", scheme, SCHEMES)
    cores, n = state._chain, state.num_qubits
    with serial_blas():
        if scheme == "paper" and extra_qubits:
            cores = apply_refinement(paper_operator(n, extra_qubits), cores)
        while len(cores) < n + extra_qubits:
            cores = apply_refinement(aligned_operator(len(cores)), cores)
    # Rows of the map sum to at most 1, and its columns to at most 2**extra_qubits.
    return MPS._of(cores, state._lost + extra_qubits / 2)
