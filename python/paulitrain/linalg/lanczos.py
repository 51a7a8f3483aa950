"""exp(-i t H) v for a Hermitian H, by Lanczos steps that stop as soon as they are accurate."""

import math

import numpy as np
import scipy.linalg

from paulitrain._checks import EPSILON, Array
from paulitrain.linalg.operators import LinearMap

# A space has at most this many vectors. Longer times are crossed in several steps.
MOST_VECTORS = 30
# A step that is too long for its space shrinks by this factor until it is not.
_SHRINK = 0.9


class _Projection:
    """The operator on a Krylov space, from the entries on and below the diagonal."""

    def __init__(self, diagonal: list[float], below: list[float]) -> None:
        size, self._coupling = len(diagonal), below[-1]
        matrix = np.diag(diagonal)
        matrix.flat[size :: size + 1] = below[:-1]
        self._values, self._vectors = np.linalg.eigh(matrix)

    def coefficients(self, time: float) -> Array:
        return np.asarray(self._vectors @ (np.exp(-1j * time * self._values) * self._vectors[0]))

    def error(self, time: float) -> float:
        """The residual's integral by Simpson's rule, which overstates it where it grows fast."""
        middle, end = (abs(self.coefficients(share * time)[-1]) for share in (0.5, 1.0))
        # The last coefficient is only known to round-off.
        mean = max((4 * middle + end) / 6 - EPSILON * len(self._values), 0.0)
        return float(self._coupling * abs(time) * mean)


def lanczos_step(
    apply: LinearMap, vector: Array, time: float, error_rate: float
) -> tuple[Array, float, float]:
    """Go up to that time, with a relative error of at most `error_rate` for each unit of time.

    Return the vector, the time that was covered, and the error. The vector is complex and flat.
    """
    add_multiple, norm = scipy.linalg.blas.zaxpy, scipy.linalg.blas.dznrm2
    basis, length = np.empty((MOST_VECTORS, len(vector)), complex), norm(vector)
    np.multiply(vector, 1 / length, out=basis[0])
    diagonal: list[float] = []
    below: list[float] = []
    # The leading term of the error's Taylor series, which also bounds it.
    leading = 1.0
    for size in range(1, MOST_VECTORS + 1):
        image = apply(basis[size - 1])
        if below:
            image = add_multiple(basis[size - 2], image, a=-below[-1])
        diagonal.append(np.vdot(basis[size - 1], image).real)
        image = add_multiple(basis[size - 1], image, a=-diagonal[-1])
        below.append(math.sqrt(np.vdot(image, image).real))
        leading *= below[-1] * abs(time) / size
        is_exhausted = below[-1] <= 10 * EPSILON * max(abs(diagonal[-1]), *below)
        if leading <= error_rate * abs(time) or is_exhausted or size == MOST_VECTORS:
            break
        np.multiply(image, 1 / below[-1], out=basis[size])
    projection, error = _Projection(diagonal, below), min(leading, below[-1] * abs(time))
    if error > error_rate * abs(time) and not is_exhausted:
        while (error := projection.error(time)) > error_rate * abs(time):
            time *= _SHRINK
    return length * projection.coefficients(time) @ basis[:size], time, error


def exponential(apply: LinearMap, vector: Array, time: float, tol: float) -> Array:
    """Return exp(-i time H) vector, to that relative error."""
    error_rate = tol / abs(time) if time else 0.0
    while time:
        vector, covered, _ = lanczos_step(apply, vector, time, error_rate)
        time -= covered
    return vector
