"""Products and sums of a block of states that never form a train of the full bond."""

import numpy as np

from paulitrain import _core
from paulitrain._checks import Array
from paulitrain._runtime import serial_blas
from paulitrain.train import chain
from paulitrain.train.chain import Cores

# A sketch keeps a bond of up to half its size, and a product's is seldom far above its factors'.
_OVERSAMPLING, _SPARE_ROWS = 2.5, 16
# A sketch's own round-off is about this, and hides any smaller error.
_LEAST_SKETCHED_TOL = 1e-13
# With fewer entries in a sketch, a product takes milliseconds, and waking threads can cost more.
_LEAST_SHARED_SKETCH = 30_000


def embedded(operator: Cores, before: int, after: int) -> Cores:
    """With identities on so many sites to each side."""
    identity = np.eye(2)[None, :, :, None]
    return [identity] * before + operator + [identity] * after


def product(operator: Cores, block: Cores, tol: float, max_bond: int = chain.UNBOUNDED) -> Cores:
    """The truncated product. All cores but the first have orthonormal rows."""
    full = max(len(a) * len(b) for a, b in zip(operator, block, strict=True))
    bond = min(max_bond, max(map(len, [*operator, *block])))
    size = int(_OVERSAMPLING * bond) + _SPARE_ROWS
    while size < full and tol >= _LEAST_SKETCHED_TOL:
        with serial_blas(1 if size * full < _LEAST_SHARED_SKETCH else None):
            found = _core.multiply_sketched(operator, block, tol, max_bond, size)
        if found:
            return chain.orthogonalize(chain.spread(*found[:2]))
        size *= 2
    return chain.multiply_truncated(operator, block, tol, max_bond)


def weighted_gram(weight: Cores, block: Cores) -> Array:
    """As `chain.weighted_gram`, but the product is never formed. The cores must be well scaled."""
    # From the last site on, with the states' own index as the bond that is left open.
    states = [block[0].swapaxes(0, 2), *block[1:]]
    environment = np.ones((1, 1, 1))
    for state, operator in zip(states[::-1], chain.diagonal(weight)[::-1], strict=True):
        mirrored = state[:, :, 0].swapaxes(0, 2)
        environment = _core.extend_environment(
            environment, mirrored, operator.swapaxes(0, 3), mirrored
        )
    return environment[:, 0]
