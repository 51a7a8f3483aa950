"""Polynomials on a cell of the grid.

A cell at level l has 2**(n - l) consecutive points. Its point i of m lies at t = (2 i + 1) / m - 1,
and a polynomial on it is TERMS Legendre coefficients in t.
"""

import functools

import numpy as np
from numpy.polynomial import legendre

from paulitrain._checks import Array

TERMS = 16
GAUSS_POINTS = 20


def basis_at(t: Array) -> Array:
    """Shape (*t.shape, TERMS)."""
    return legendre.legvander(t, TERMS - 1)


def position(offset: Array, size: Array | int) -> Array:
    t: Array = (2.0 * offset + 1) / size - 1
    return t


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


# coefficients @ HALVES[:, bit] are those on the lower or upper half of the cell.
HALVES = _halves()


def recurrence(size: int, count: int) -> Array:
    """Off-diagonal entries of the Jacobi matrix of the mean over a cell's points."""
    k = np.arange(1.0, count)
    entries: Array = k * np.sqrt((1 - (k / size) ** 2) / (4 * k**2 - 1))
    return entries


@functools.cache
def gauss_rule(size: int) -> tuple[Array, Array]:
    """Nodes and weights that give the mean over a cell's points, exactly up to degree 39."""
    if size <= GAUSS_POINTS:
        return position(np.arange(size), size), np.full(size, 1 / size)
    steps = recurrence(size, GAUSS_POINTS + 1)
    nodes = np.linalg.eigvalsh(np.diag(steps[:-1], -1))
    # Eigenvectors would give the weights to 1e-14 only; the Christoffel sum is exact to round-off.
    for _ in range(2):
        values, slopes = [np.zeros_like(nodes), np.ones_like(nodes)], [np.zeros_like(nodes)] * 2
        for before, step in zip(np.append(0.0, steps[:-1]), steps, strict=True):
            slopes.append((values[-1] + nodes * slopes[-1] - before * slopes[-2]) / step)
            values.append((nodes * values[-1] - before * values[-2]) / step)
        nodes = nodes - values[-1] / slopes[-1]
    weights = 1 / np.sum(np.square(values[:-1]), axis=0)
    return nodes, weights / weights.sum()
