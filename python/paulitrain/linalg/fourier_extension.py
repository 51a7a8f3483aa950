"""Short Fourier series of small one-norm, for samples that cover only a part of the period.

Many series fit such samples, since they may do anything outside them. Iteratively reweighted least
squares finds about the one whose coefficients have the least sum of sizes.
"""

import bisect
import math

import numpy as np

from paulitrain._checks import EPSILON, TINY, Array
from paulitrain.linalg.tensors import adjoint, left_singular

_ITERATIONS = 20
# With up to so many waves all iterations are run, since they take only milliseconds.
_CHEAP_WAVES = 64
# The root mean square of the residual may be this share of the largest error allowed.
_MEAN_SHARE = 0.25
# Tikhonov's parameter is one of these times the largest singular value.
_DAMPINGS = np.logspace(-16, 0, 161)
# No weight falls under this share of the largest, so that a wave can come back.
_LEAST_WEIGHT = 1e-9
# Twice the waves must take the one-norm under this share of what it was.
_WORTH_DOUBLING = 0.85


def wave_numbers(count: int) -> Array:
    """Return them in NumPy's order, which is two's complement."""
    return np.fft.fftfreq(count, 1 / count)


def _damped_inverse(matrix: Array, data: Array, allowed: float) -> Array:
    """Return the most damped inverse that leaves a residual of that norm."""
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    sizes = np.linalg.norm(adjoint(left) @ data, axis=1)
    dampings = (values[0] * _DAMPINGS) ** 2
    place = bisect.bisect_right(
        dampings, allowed, lo=1, key=lambda d: float(np.linalg.norm(sizes * d / (values**2 + d)))
    )
    return np.asarray(adjoint(right) * (values / (values**2 + dampings[place - 1])) @ adjoint(left))


def _fit(waves: Array, columns: Array, allowed: float, enough: float) -> Array | None:
    """Return the matrix from samples to coefficients, or None if the waves are too few.

    The search ends early at a one-norm that is `enough`.
    """
    basis, triangle = np.linalg.qr(waves)
    data = adjoint(basis) @ columns
    spare = (_MEAN_SHARE * allowed) ** 2 * len(waves) - np.linalg.norm(columns - basis @ data) ** 2
    if spare < 0:
        return None
    roots = np.ones(waves.shape[1])
    for _ in range(_ITERATIONS):
        inverse = roots[:, None] * _damped_inverse(triangle * roots, data, math.sqrt(spare))
        sizes = np.linalg.norm(inverse @ data, axis=1)
        if sizes.sum() <= enough:
            break
        roots = np.sqrt(sizes / (sizes.max() + TINY) + _LEAST_WEIGHT)
    return np.asarray(inverse @ adjoint(basis))


def extension_matrix(
    cycles: Array, samples: Array, allowed: float, slack: float, most: int
) -> Array | None:
    """Return the matrix that takes each column of samples to its series, of up to `most` waves.

    `cycles` are the places of the rows, in periods. The number of waves is the least power of two
    that leaves about the `allowed` error, with a one-norm of up to `slack` times the largest value.
    """
    vectors, values = left_singular(samples)
    # These few columns stand for all. Their rows have the root mean squares of the samples' rows.
    columns = (vectors * values)[:, values >= EPSILON * values[0]] / math.sqrt(samples.shape[1])
    largest, best, least = np.linalg.norm(columns, axis=1).max(), None, math.inf
    for count in (1 << bits for bits in range(most.bit_length())):
        waves = np.exp(2j * math.pi * np.outer(cycles, wave_numbers(count)))
        enough = slack * largest if count > _CHEAP_WAVES else 0.0
        if (matrix := _fit(waves, columns, allowed, enough)) is None:
            continue
        one_norm = np.linalg.norm(matrix @ columns, axis=1).sum()
        if one_norm > _WORTH_DOUBLING * least:
            break
        best, least = matrix, one_norm
        if one_norm <= slack * largest:
            break
    return best
