"""Short Fourier series of small one-norm, for samples that cover only a part of the period.

Many series fit such samples, since they may do anything outside them. Iteratively reweighted least
squares finds about the one whose coefficients have the least sum of sizes.
"""

import bisect
import math
from typing import NamedTuple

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


def _damped_solution(matrix: Array, data: Array, allowed: float) -> Array:
    """Return the most damped solution that leaves a residual of that norm."""
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    data, dampings = adjoint(left) @ data, (values[0] * _DAMPINGS) ** 2
    sizes = np.linalg.norm(data, axis=1)

    def residual(damping: float) -> float:
        return float(np.linalg.norm(sizes * damping / (values**2 + damping)))

    damping = dampings[bisect.bisect_right(dampings, allowed, lo=1, key=residual) - 1]
    return np.asarray(adjoint(right) @ ((values / (values**2 + damping))[:, None] * data))


def _fit(waves: Array, columns: Array, allowed: float, enough: float) -> Array | None:
    """Return the coefficients of each column, or None if the waves are too few.

    The search ends early at a one-norm that is `enough`.
    """
    basis, triangle = np.linalg.qr(waves)
    data = adjoint(basis) @ columns
    spare = (_MEAN_SHARE * allowed) ** 2 * len(waves) - np.linalg.norm(columns - basis @ data) ** 2
    if spare < 0:
        return None
    roots = np.ones(waves.shape[1])
    for _ in range(_ITERATIONS):
        series = roots[:, None] * _damped_solution(triangle * roots, data, math.sqrt(spare))
        sizes = np.linalg.norm(series, axis=1)
        if sizes.sum() <= enough:
            break
        roots = np.sqrt(sizes / (sizes.max() + TINY) + _LEAST_WEIGHT)
    return np.asarray(series)


class Extension(NamedTuple):
    """A column of samples has the series ``series @ (projection @ column)``.

    The product of the two matrices has large entries, whose round-off would spoil the fit.
    """

    projection: Array
    series: Array


def fit_extension(
    cycles: Array, samples: Array, allowed: float, slack: float, most: int
) -> Extension | None:
    """Fit all columns of samples with the same waves. Return None if `most` are too few.

    `cycles` are the places of the rows, in periods. The number of waves is the least power of two
    that leaves about the `allowed` error, with a one-norm of up to `slack` times the largest value.
    """
    vectors, values = left_singular(samples)
    # A few columns stand for all. Their rows have the root mean squares of the samples' rows.
    is_kept = values >= EPSILON * values[0]
    vectors, sizes = vectors[:, is_kept], values[is_kept] / math.sqrt(samples.shape[1])
    largest, best, least = np.linalg.norm(vectors * sizes, axis=1).max(), None, math.inf
    for count in (1 << bits for bits in range(most.bit_length())):
        waves = np.exp(2j * math.pi * np.outer(cycles, wave_numbers(count)))
        enough = slack * largest if count > _CHEAP_WAVES else 0.0
        if (series := _fit(waves, vectors * sizes, allowed, enough)) is None:
            continue
        one_norm = np.linalg.norm(series, axis=1).sum()
        if one_norm > _WORTH_DOUBLING * least:
            break
        best, least = Extension(adjoint(vectors), series / sizes), one_norm
        if one_norm <= slack * largest:
            break
    return best
