"""Interpolation from a grid to a finer one, as an operator on the state."""

from collections.abc import Sequence

import numpy as np

from paulitrain._checks import Array, check_choice, check_int, check_type
from paulitrain._runtime import serial_blas
from paulitrain.train import chain, stencils
from paulitrain.train.chain import Cores
from paulitrain.train.mps import MPS
from paulitrain.train.stencils import FIRST, LAST, NEXT, PREVIOUS, SAME

SCHEMES = ("aligned", "paper")


def aligned_operator(
    num_qubits: int,
    offsets: tuple[float, float] = (1.0, 1.0),
    ghosts: tuple[float, float] = (0.0, 0.0),
    periodic: bool = False,
) -> Cores:
    """Linear interpolation at the true positions of twice as many nodes.

    Fine node 2 j lies between coarse nodes j - 1 and j, and node 2 j + 1 between j and j + 1, at
    distances that are linear in j. `offsets` and `ghosts` are those of Grid and Discrete.
    """
    small = 0.5**num_qubits
    margin = (sum(offsets) - 1) * small
    ratio = (1 + margin) / (2 + margin)
    # (channel, 1 or j / N, new bit)
    weights = np.zeros((5, 2, 2))
    for bit, side, end in [(0, PREVIOUS, FIRST), (1, NEXT, LAST)]:
        shift = np.array([(bit + offsets[0]) * ratio - offsets[0], (sum(offsets) - 1) / (2 + margin)])
        weights[side, :, bit] = (2 * bit - 1) * shift
        weights[SAME, :, bit] = [1, 0] - weights[side, :, bit]
        weights[end, :, bit] = 0 if periodic else ghosts[bit] * weights[side, :, bit]
    band = stencils.neighbours(num_qubits, periodic, np.eye(5)[:, weights.any(axis=(1, 2))])
    cores = [
        np.einsum("aijb,cixd->acijbd", hop, line).reshape(len(hop) * len(line), 2, 2, -1)
        for hop, line in zip(band, stencils.ramp(num_qubits, small), strict=True)
    ]
    return [*cores, weights[weights.any(axis=(1, 2))].reshape(-1, 2, 1, 1)]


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


def apply_refinement(operator: Cores, state: Sequence[Array]) -> Cores:
    padded = [*state] + [np.ones((1, 1, 1, 1))] * (len(operator) - len(state))
    return chain.compress(chain.multiply(operator, padded), chain.ROUND_OFF)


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
