"""The errors of Ritz values, from the Gram matrix of their residuals."""

import math

import numpy as np

from paulitrain._checks import TINY, Array

# An estimate that did not fall in a sweep is taken to have fallen by this share.
_LEAST_FALL = 0.1


def lehmann_errors(values: Array, gram: Array, next_level: float, reach: float = 0.0) -> Array:
    """How far Ritz values may lie above the eigenvalues, if no other one is below `next_level`.

    With a `reach`, each residual is taken to lie at least that far above its value. The result is
    then no longer a bound.
    """
    first_order = np.full(len(values), math.sqrt(max(np.linalg.eigvalsh(gram)[-1], 0.0)))
    if next_level <= values[-1] and not reach:
        return first_order
    roots, shifted = np.sqrt(np.maximum(next_level - values, reach)), values - values[0]
    lower = np.linalg.eigvalsh(np.diag(shifted) - gram / np.outer(roots, roots))
    return np.asarray(np.clip(shifted - lower, 0, first_order))


def extrapolated(estimates: Array, earlier_estimates: Array, gains: Array) -> Array:
    """What the values have still to gain, if they go on falling in step with their estimates."""
    falls = np.maximum(earlier_estimates - estimates, _LEAST_FALL * estimates) + TINY
    return np.asarray(gains * (estimates / falls))
