"""Dense and sparse matrices as users give them, brought to the forms the kernels read."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from paulitrain import _core
from paulitrain._checks import Array, as_double, as_numbers, check_scalar
from paulitrain._memory import require_memory
from paulitrain.decomposition.tridiagonal import MAX_QUBITS

NATIVE_DTYPES = {np.dtype(code) for code in "?bBhHiIlLqQfdFD"}


def _padded_qubits(shape: tuple[int, ...], pad: complex | None) -> int:
    if len(shape) != 2 or shape[0] != shape[1]:
        raise ValueError(f"operator has shape {shape}; it must be a square matrix")
    size = int(shape[0])
    if size == 0:
        raise ValueError("operator is empty; it must be at least 2x2")
    num_qubits = (size - 1).bit_length() or 1
    if pad is None and size != 1 << num_qubits:
        full = 1 << num_qubits
        fault = "less than one qubit" if size == 1 else "not a power of two"
        raise ValueError(
            f"operator is {size}x{size}, which is {fault}; pass pad=0.0 to decompose to fill it "
            f"to {full}x{full} (the value becomes an extra eigenvalue)"
        )
    if num_qubits > MAX_QUBITS:
        raise ValueError(f"operator has {num_qubits} qubits; the limit is {MAX_QUBITS}")
    return num_qubits


def dense_operator(operator: Any, pad: complex | None) -> tuple[Array, int]:
    """Return a square array of a dtype the kernels read, and its qubit count."""
    is_native = type(operator) is np.ndarray and operator.dtype in NATIVE_DTYPES
    if not is_native and hasattr(operator, "discretize"):
        raise TypeError("operator is a problem, with no grid yet; pass its discretize(num_qubits)")
    matrix = operator if is_native else as_numbers("operator", operator)
    num_qubits = _padded_qubits(matrix.shape, pad)
    size, full = len(matrix), 1 << num_qubits
    if size == full and (is_native or matrix.dtype in NATIVE_DTYPES):
        return matrix, num_qubits
    fill = 0.0 if size == full else check_scalar("pad", pad)
    dtype = np.dtype(complex if matrix.dtype.kind == "c" or isinstance(fill, complex) else float)
    require_memory(
        dtype.itemsize * full * full,
        f"a {dtype} copy of the operator",
        "pass a SciPy sparse matrix, or get single terms from coefficient()",
    )
    copy = np.zeros((full, full), dtype)
    copy[:size, :size] = matrix
    np.fill_diagonal(copy[size:, size:], fill)
    return copy, num_qubits


class Sparse(NamedTuple):
    """Entries without duplicates; see SparseMatrix in cpp/pauli/sparse.h."""

    rows: Array
    columns: Array
    values: Array
    num_qubits: int
    compressed: bool
    transposed: bool

    def coordinates(self) -> tuple[Array, Array]:
        rows = self.rows
        if self.compressed:
            rows = np.repeat(np.arange(len(rows) - 1, dtype=np.int64), np.diff(rows))
        return (self.columns, rows) if self.transposed else (rows, self.columns)

    def check_finite(self) -> None:
        for at in np.flatnonzero(~np.isfinite(self.values))[:1]:
            where = tuple(int(axis[at]) for axis in self.coordinates())
            cause = "NaN" if np.isnan(self.values[at]) else "infinity"
            raise ValueError(f"operator contains {cause} at index {where}; it must be finite")

    def plane_bytes(self, diagonals: Array) -> Array:
        """The working memory for each row of `find_diagonals`. The result takes no more."""
        bits = _core.count_ones(diagonals[:, 1]) + (diagonals[:, 0] != 0)
        sizes: Array = self.values.itemsize * 2.0**bits
        return sizes


def _summed(matrix: Any) -> Any:
    """A CSR or COO copy without duplicates."""
    entries = matrix.tocoo()
    # Small integers would wrap round as they are summed. SciPy's astype sums first.
    values = entries.data if matrix.dtype.kind == "b" else as_double(entries.data)
    # A new matrix, since SciPy would believe the old one's flag that it has no duplicates.
    matrix = scipy.sparse.coo_array((values, (entries.row, entries.col)), shape=matrix.shape)
    matrix = matrix.tocsr() if matrix.shape[0] <= 16 * matrix.nnz else matrix.copy()
    matrix.sum_duplicates()
    return matrix


def sparse_operator(operator: Any, pad: complex | None, threads: int) -> Sparse:
    """The caller's matrix is not touched. Its flags are not trusted, since they can be stale."""
    num_qubits, matrix = _padded_qubits(operator.shape, pad), operator
    if matrix.format not in ("csr", "csc", "coo"):
        matrix = matrix.tocoo() if matrix.format == "dok" else matrix.tocsr()
    view = _view(matrix, num_qubits, pad)
    return view if _core.is_ordered(*view, threads) else _view(_summed(matrix), num_qubits, pad)


def _view(matrix: Any, num_qubits: int, pad: complex | None) -> Sparse:
    size, full = matrix.shape[0], 1 << num_qubits
    if size != full:
        matrix = matrix.tocoo()
    compressed = matrix.format != "coo"
    count = matrix.nnz
    rows = matrix.indptr if compressed else matrix.row
    columns = matrix.indices[:count] if compressed else matrix.col
    values = as_double(as_numbers("operator", matrix.data[:count]))
    if size != full and (fill := check_scalar("pad", pad)):
        require_memory(64 * (full - size), "padding the operator", "pass pad=0.0")
        extra = np.arange(size, full, dtype=np.int64)
        rows, columns = np.append(rows, extra), np.append(columns, extra)
        values = np.append(values, np.full(len(extra), fill))
    index = np.int32 if rows.dtype == columns.dtype == np.int32 else np.int64
    return Sparse(
        np.ascontiguousarray(rows, index),
        np.ascontiguousarray(columns, index),
        np.require(values, requirements=["C", "A"]),
        num_qubits,
        compressed,
        matrix.format == "csc",
    )
