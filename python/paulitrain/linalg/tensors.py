"""Matrices applied along one axis of an array (mode products)."""

import functools
import math
from collections.abc import Iterable, Sequence
from typing import TypeAlias

import numpy as np
import scipy.linalg

from paulitrain import _core
from paulitrain._checks import Array

# Tuned: blocks of this many rows keep BLAS efficient, and a matrix is cut into them only if that
# saves this share of its work.
_BLOCK_ROWS = 24
_WORTH_BANDING = 0.4
# A random sketch has this many more columns than the rank that it looks for.
_OVERSAMPLING = 4


class Banded:
    """A matrix as dense blocks of rows, each over the columns that it needs."""

    def __init__(self, matrix: Array) -> None:
        self.shape, self.dtype = matrix.shape, matrix.dtype
        self.blocks: list[tuple[slice, slice, Array]] = []
        for first in range(0, len(matrix), _BLOCK_ROWS):
            rows = slice(first, first + _BLOCK_ROWS)
            used = np.flatnonzero(matrix[rows].any(axis=0))
            columns = slice(used[0], used[-1] + 1) if len(used) else slice(0, 1)
            self.blocks.append((rows, columns, matrix[rows, columns].copy()))


Matrix: TypeAlias = Array | Banded


def banded_if_faster(matrix: Array) -> Matrix:
    if len(matrix) <= 3 * _BLOCK_ROWS:
        return matrix
    banded = Banded(matrix)
    work = sum(block.size for *_, block in banded.blocks)
    return banded if work < _WORTH_BANDING * matrix.size else matrix


def along(matrix: Matrix, array: Array, axis: int) -> Array:
    """Apply the matrix to each line of the array along an axis."""
    before, after = array.shape[:axis], array.shape[axis:][1:]
    shape, inner = (*before, matrix.shape[0], *after), math.prod(after)
    lines = array.reshape(math.prod(before), array.shape[axis], inner)
    is_mixed = array.dtype.kind == "c" and matrix.dtype.kind == "f"
    if inner == 1 and is_mixed and isinstance(matrix, Banded):
        # NumPy would convert each block to complex numbers.
        pairs = np.ascontiguousarray(lines[:, :, 0].T).view(float)
        return np.ascontiguousarray(along(matrix, pairs, 0).view(complex).T).reshape(shape)
    if inner > 1 and is_mixed:
        # As pairs of real numbers, it takes half the work.
        pairs = along(matrix, np.ascontiguousarray(lines).view(float), 1)
        return pairs.view(complex).reshape(shape)
    if not isinstance(matrix, Banded):
        product = lines[:, :, 0] @ matrix.T if inner == 1 else matrix @ lines
        return np.reshape(product, shape)
    result = np.empty((len(lines), matrix.shape[0], inner), np.result_type(matrix.dtype, array))
    for rows, columns, block in matrix.blocks:
        if inner == 1:
            np.matmul(lines[:, columns, 0], block.T, out=result[:, rows, 0])
        else:
            np.matmul(block, lines[:, columns], out=result[:, rows])
    return result.reshape(shape)


def banded_product(matrix: Array, columns: Array) -> Array:
    """Return matrix @ columns, skipping the zeros of a banded matrix."""
    return along(banded_if_faster(matrix), columns, 0)


def along_each(matrices: Sequence[Matrix | None], array: Array) -> Array:
    """Apply a matrix, or None, along each of the last axes. Those that shrink most go first."""
    steps = [(m, axis - len(matrices)) for axis, m in enumerate(matrices) if m is not None]
    for matrix, axis in sorted(steps, key=lambda step: step[0].shape[0] / step[0].shape[1]):
        array = along(matrix, array, axis)
    return array


def on_axis(values: Array, axis: int, count: int) -> Array:
    """Reshape a vector to broadcast along one of `count` axes."""
    return values.reshape([-1 if other == axis else 1 for other in range(count)])


def replaced(places: Sequence[Array], axis: int, new: Array) -> list[Array]:
    return [*places[:axis], new, *places[axis + 1 :]]


def other_axes(array: Array, axis: int) -> tuple[int, ...]:
    return tuple(other for other in range(array.ndim) if other != axis)


def outer_sum(vectors: Iterable[Array]) -> Array:
    total: Array = functools.reduce(np.add.outer, vectors)
    return total


def unfolded(array: Array, axis: int) -> Array:
    """Return the array as a matrix whose rows are indexed by that axis."""
    return np.moveaxis(array, axis, 0).reshape(array.shape[axis], -1)


def adjoint(matrix: Array) -> Array:
    return matrix.conj().T


def squared(array: Array) -> Array:
    """Return the squared absolute values."""
    squares: Array = array.real**2 + array.imag**2 if array.dtype.kind == "c" else array * array
    return squares


def left_singular(matrix: Array) -> tuple[Array, Array]:
    """Return the left vectors and the descending values. NumPy's SVD can fail to converge."""
    return _core.left_singular(np.ascontiguousarray(matrix))


def schmidt_weights(cores: Sequence[Array]) -> list[Array]:
    """Return the squared singular values of the bond after each core of a train.

    All cores but the first must have orthonormal rows.
    """
    weights, carried = [], np.ones((1, 1))
    for core in cores:
        matrix = np.tensordot(carried, core, 1).reshape(-1, core.shape[-1])
        vectors, values = left_singular(matrix)
        weights.append(values**2)
        carried = adjoint(vectors) @ matrix
    return weights


def inverse_cholesky(matrix: Array) -> Array:
    """Return the lower triangle L with L @ matrix @ adjoint(L) = 1, or raise LinAlgError."""
    factor = np.linalg.cholesky(matrix)
    invert = scipy.linalg.lapack.ztrtri if factor.dtype.kind == "c" else scipy.linalg.lapack.dtrtri
    return np.asarray(invert(factor.T)[0].T)


def as_products(array: Array, most: int, tol: float) -> list[list[Array]] | None:
    """Write the array as a sum of up to `most` outer products of vectors, or return None.

    It may miss by `tol` times its norm.
    """
    if array.ndim == 1:
        return [[array]]
    matrix = array.reshape(len(array), -1)
    # Random combinations of its columns span them all, if their rank is that low.
    mixer = np.random.default_rng(0).standard_normal((matrix.shape[1], most + _OVERSAMPLING))
    span = np.linalg.qr(matrix @ mixer)[0]
    rotation, sizes = left_singular(adjoint(span) @ matrix)
    allowed = tol * np.linalg.norm(sizes)
    columns = span @ rotation[:, sizes > allowed][:, :most]
    rows = adjoint(columns) @ matrix
    products: list[list[Array]] = []
    if np.linalg.norm(matrix - columns @ rows) > 2 * allowed:
        return None
    for column, row in zip(columns.T, rows, strict=True):
        share = allowed / np.linalg.norm(row)
        later = as_products(row.reshape(array.shape[1:]), most - len(products), share)
        if later is None or len(products) + len(later) > most:
            return None
        products += [[column, *factors] for factors in later]
    return products
