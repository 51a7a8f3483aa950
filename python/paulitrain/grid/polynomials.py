"""Polynomials on a run of consecutive nodes.

Node i of m lies at t = (2 i + 1) / m - 1, and a polynomial is TERMS Legendre coefficients in t.
"""

import numpy as np
from numpy.polynomial import legendre

from paulitrain import _core
from paulitrain._checks import Array

TERMS = _core.terms


def basis_at(t: Array) -> Array:
    """Shape (*t.shape, TERMS)."""
    return legendre.legvander(t, TERMS - 1)


def _halves() -> Array:
    # Each row comes from the three-term recurrence in (t -+ 1) / 2, so zeros stay exact.
    halves = np.zeros((TERMS, 2, TERMS))
    for bit in range(2):
        rows = halves[:, bit]
        rows[0, 0] = 1
        for k in range(TERMS - 1):
            product = (2 * bit - 1) * rows[k]
            raised = legendre.legmulx(rows[k])
            product[: len(raised)] += raised
            rows[k + 1] = ((2 * k + 1) * product / 2 - k * rows[k - 1]) / (k + 1)
    return halves


# coefficients @ HALVES[:, bit] are those on the lower or upper half of the run.
HALVES = _halves()
# coefficients @ DERIVATIVE are those of the derivative in t.
DERIVATIVE = np.pad(legendre.legder(np.eye(TERMS)).T, ((0, 0), (0, 1)))
# The basis at t = -1 and t = 1.
AT_ENDS = basis_at(np.array([-1.0, 1.0]))
