"""Environments: the operator between two states, contracted over the sites on one side of a bond.

One is shaped (bra, operator bond, ket), on either side. A *sketched* one has more bra rows than
kets. The extra rows are random combinations of all the states of those sites that the bond leaves
out, scaled to keep a norm on average. Through them, a sweep sees the whole residual.
"""

import math

import numpy as np

from paulitrain import _core
from paulitrain._checks import Array
from paulitrain.linalg.tensors import adjoint

EDGE = np.ones((1, 1, 1))
# So many rows give a norm to about a quarter.
_LEAST_SKETCH_ROWS = 32


def mirrored(core: Array) -> Array:
    """The core as a sweep from the other end sees it."""
    return core.swapaxes(0, -1)


def square_part(environment: Array) -> Array:
    return environment[: environment.shape[2]]


def sketch_part(environment: Array) -> Array:
    return environment[environment.shape[2] :]


def sketch_rows(num_sites: int, bond: int) -> int:
    """Each site blurs a sketch, so a long train needs more rows."""
    return max(_LEAST_SKETCH_ROWS + num_sites // 4, bond // 2)


def sketched_bra(environment: Array, core: Array, rows: int, rng: np.random.Generator) -> Array:
    """Return the bra that moves a sketched environment past a core with orthonormal columns."""
    left, size, right = core.shape
    basis = core.reshape(-1, right)
    bra = np.zeros((len(environment) * size, right + rows), core.dtype)
    bra[: len(basis), :right] = basis
    half_width = math.sqrt(3 / rows)
    bra[:, right:] = rng.uniform(-half_width, half_width, (len(bra), rows))
    sketch = bra[: left * size, right:]
    sketch -= basis @ (adjoint(basis) @ sketch)
    return bra.reshape(len(environment), size, -1)


def extended(
    environment: Array, operator: Array, core: Array, rows: int, rng: np.random.Generator
) -> Array:
    """Move a sketched environment past a core with orthonormal columns."""
    bra = sketched_bra(environment, core, rows, rng)
    return _core.extend_environment(environment, bra, operator, core)


def mean_field(environment: Array, density: Array) -> Array:
    """The mean of each operator channel, for a density matrix (bra, ket) of the bond."""
    return np.tensordot(square_part(environment), density, ((0, 2), (0, 1)))
