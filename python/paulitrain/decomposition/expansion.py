"""All coefficients of an operator."""

from typing import Any

import numpy as np
import scipy.sparse

from paulitrain import _core
from paulitrain._checks import Array, check_finite, check_nonnegative, check_scalar
from paulitrain._runtime import require_memory, thread_count
from paulitrain.decomposition import banded
from paulitrain.decomposition.matrices import Sparse, dense_operator, sparse_operator
from paulitrain.decomposition.tridiagonal import Tridiagonal
from paulitrain.pauli.pauli_sum import PauliSum, from_segments, segments_of
from paulitrain.pauli.segment import Segment

_SHARD = (
    "stream it in pieces with paulitrain.shards(operator), or get single terms from coefficient()"
)


def _tridiagonal(operator: Tridiagonal, denoise: bool, threads: int) -> list[Segment]:
    widths = range(operator.num_qubits + 1)
    if operator.num_qubits > 20:
        sizes = [banded.plane_bytes(operator, width) for width in widths]
        # At the peak, one x is held both as planes and packed.
        peak = max(sum(sizes[: width + 1]) + sizes[width] for width in widths)
        require_memory(peak, f"decomposing this {operator.num_qubits}-qubit operator", _SHARD)
    return [s for w in widths for s in banded.decompose_width(operator, w, denoise, threads)]


def sparse_segment(matrix: Sparse, diagonals: Array, denoise: bool, threads: int) -> Segment:
    require_memory(2 * matrix.plane_bytes(diagonals).sum(), "decomposing this matrix", _SHARD)
    try:
        return Segment(
            *_core.decompose_sparse(*matrix, diagonals, denoise, threads), matrix.num_qubits
        )
    except ValueError:
        matrix.check_finite()
        raise


def _dense(matrix: Array, num_qubits: int, denoise: bool, threads: int) -> Segment:
    if num_qubits > 11:
        edge = matrix[0, :64], matrix[:64, 0].conj()
        size = (8 if matrix.dtype.kind == "c" else 4) * matrix.size
        if not np.allclose(*edge, rtol=1e-10, atol=0, equal_nan=True):
            size = 16 * matrix.size
        require_memory(
            size,
            f"decomposing a dense {num_qubits}-qubit matrix",
            "pass a SciPy sparse matrix, or get single terms from coefficient()",
        )
    try:
        return Segment(*_core.decompose_dense(matrix, denoise, threads), num_qubits)
    except ValueError:
        check_finite("operator", matrix)
        raise


def _is_array_like(operator: Any) -> bool:
    if isinstance(operator, Tridiagonal | PauliSum) or scipy.sparse.issparse(operator):
        return False
    return hasattr(operator, "__array__") or not callable(operator)


def decompose(
    operator: Any,
    *,
    atol: float = 0.0,
    rtol: float | None = None,
    pad: complex | None = None,
    threads: int | None = None,
) -> PauliSum:
    """Expand an operator in Pauli strings, so that ``sum(c * P)`` is the operator.

    Each occupied XOR diagonal costs one Walsh-Hadamard transform of at most ``2**n`` numbers.

    Parameters
    ----------
    operator : array_like, SciPy sparse matrix or Tridiagonal
        Of size ``2**n`` by ``2**n``. It is never changed, and never densified.
    atol : float
        Drop terms with ``abs(c) <= atol``.
    rtol : float, optional
        Drop terms with ``abs(c) <= rtol * max(abs(c))``. By default, only what cannot be told
        from the round-off of its own transform is dropped; 0 keeps that too.
    pad : number, optional
        Extend a matrix of another size to the next power of two, with this value on the diagonal.
    threads : int, optional
        The default is all cores. The result is bitwise the same for any number.

    Returns
    -------
    PauliSum
        With float64 coefficients if the operator is Hermitian.

    Examples
    --------
    >>> dict(decompose([[0, 1], [0, 0]]))
    {'X': (0.5+0j), 'Y': 0.5j}
    """
    cut = check_nonnegative("atol", atol)
    if rtol is not None:
        rtol = check_nonnegative("rtol", rtol)
    if pad is not None:
        pad = check_scalar("pad", pad)
    workers = thread_count(threads)
    denoise = rtol is None
    if type(operator) is np.ndarray or _is_array_like(operator):
        matrix, num_qubits = dense_operator(operator, pad)
        segments = [_dense(matrix, num_qubits, denoise, workers)]
    elif isinstance(operator, Tridiagonal):
        num_qubits = operator.num_qubits
        segments = _tridiagonal(operator, denoise, workers)
    elif scipy.sparse.issparse(operator):
        sparse = sparse_operator(operator, pad)
        num_qubits = sparse.num_qubits
        diagonals = _core.find_diagonals(*sparse, workers)
        segments = [sparse_segment(sparse, diagonals, denoise, workers)]
    else:
        raise TypeError(
            f"operator is a {type(operator).__name__}; decompose needs an array, a SciPy sparse "
            "matrix or a Tridiagonal (coefficient also takes a function of rows and columns)"
        )
    result = from_segments(segments, num_qubits, threads)
    if rtol:
        cut = max([cut] + [rtol * float(np.abs(s.values).max()) for s in segments_of(result)])
    return result.truncate(atol=cut) if cut else result
