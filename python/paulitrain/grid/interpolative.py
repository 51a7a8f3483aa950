"""Writing most cells of one depth as combinations of a few, for functions that oscillate fast."""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from paulitrain import _core
from paulitrain._checks import TINY, Array
from paulitrain.grid.target import Target

# Cells are compared at their Chebyshev nodes, at this many offsets drawn evenly, and at this many
# drawn at every scale. A rank of over a third of all those may be chance, and is not trusted.
_EVEN_OFFSETS = 160
_GRADED_OFFSETS = 64
_OVERSAMPLING = 3
# Unresolved cells hide their slopes from the coarse nodes, so this many are measured.
_SLOPES = 32
# A pivot counts if it is this many times what noise of the size of the tolerance would give.
_PIVOT_MARGIN = 3


class Interpolative(NamedTuple):
    """The cells at `starts` are ``matrix @`` those at `skeleton`."""

    starts: Array
    skeleton: Array
    matrix: Array


def _truncated_qr(rows: Array, least_pivot: float, most: int) -> tuple[Array, Array]:
    """Return R and the order of a pivoted QR of the transpose, up to the first small pivot.

    LAPACK cannot stop there, and at a low rank would take ten times as long. `rows` are used up.
    """
    subtract_outer = scipy.linalg.blas.zgeru if rows.dtype.kind == "c" else scipy.linalg.blas.dger
    pivots: list[int] = []
    triangle = []
    while len(pivots) < most:
        parts = rows.view(float)
        norms = np.sqrt(np.einsum("ij,ij->i", parts, parts))
        pivot = int(norms.argmax())
        if pivots and norms[pivot] <= least_pivot:
            break
        direction = rows[pivot] / norms[pivot] if norms[pivot] else np.eye(1, rows.shape[1])[0]
        triangle.append(rows @ direction.conj())
        rows = subtract_outer(-1.0, direction, triangle[-1], a=rows.T, overwrite_a=True).T
        rows[pivot] = 0
        pivots.append(pivot)
    order = np.append(pivots, np.setdiff1d(np.arange(len(rows)), pivots))
    return np.array(triangle)[:, order], order


def _pivoted(target: Target, starts: Array, offsets: Array, tolerances: Array) -> tuple[Array, ...]:
    """Return the significant rows of R, the order of the cells, and the tolerances used."""

    def sample(nodes: Array) -> Array:
        return target.sample(nodes.ravel()).reshape(nodes.shape)

    nodes = starts[:, None] + offsets
    values, before = sample(nodes), np.maximum(nodes[:, :_SLOPES] - 1, starts[:, None])
    noise = np.abs(values[:, :_SLOPES] - sample(before)) * target.rounding(before)
    tolerances = np.maximum(tolerances + np.median(noise, axis=1), TINY)
    least_pivot, most = _PIVOT_MARGIN * math.sqrt(len(offsets)), len(offsets) // _OVERSAMPLING + 1
    return *_truncated_qr(values / tolerances[:, None], least_pivot, most), tolerances


def decompose_cells(
    target: Target, starts: Array, size: int, tolerances: Array, guarded: Array
) -> Interpolative | None:
    """An interpolative decomposition of equal cells, or None if their rank is high."""
    rng = np.random.default_rng(size)
    graded = rng.integers(size, size=_GRADED_OFFSETS)
    graded >>= rng.integers(size.bit_length(), size=_GRADED_OFFSETS)
    chebyshev = _core.sample_nodes(np.zeros(1, np.int64), np.array([size], np.int64))
    offsets = np.concatenate([rng.integers(size, size=_EVEN_OFFSETS), graded, chebyshev])
    # A high rank shows in a few of the cells already, at a fraction of the cost.
    for chosen in (slice(None, None, 1 + len(starts) // len(offsets)), slice(None)):
        rows, order, used = _pivoted(target, starts[chosen], offsets, tolerances[chosen])
        rank = len(rows)
        if rank > len(offsets) // _OVERSAMPLING:
            return None
    skeleton, rest = order[:rank], order[rank:]
    matrix = scipy.linalg.solve_triangular(rows[:, :rank], rows[:, rank:]).T
    matrix = matrix * used[rest, None] / used[skeleton]
    free = ~np.isin(starts[rest], guarded // size * size)
    return Interpolative(starts[rest[free]], starts[skeleton], matrix[free])
