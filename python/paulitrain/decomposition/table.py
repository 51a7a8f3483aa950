"""All 4**n coefficients of dense matrices, as plain arrays."""

from typing import Any

import numpy as np
import scipy.sparse

from paulitrain import _core
from paulitrain._checks import Array, as_double, as_numbers, check_finite, check_type, qubits_of
from paulitrain._memory import require_memory
from paulitrain._runtime import thread_count
from paulitrain.decomposition.matrices import NATIVE_DTYPES

_ADVICE = "pass a complex128 array as both matrices and out"


def _matrices(matrices: Any) -> Array:
    if scipy.sparse.issparse(matrices):
        raise TypeError("matrices is sparse; use decompose, or pass matrices.toarray()")
    array = as_numbers("matrices", matrices)
    if array.ndim < 2 or array.shape[-2] != array.shape[-1] or qubits_of(array.shape[-1]) is None:
        raise ValueError(
            f"matrices has shape {array.shape}; its last two axes must have the same length, "
            "which is 2, 4, 8, ..."
        )
    return array


def _check_out(out: Array, shape: tuple[int, ...]) -> None:
    check_type("out", out, np.ndarray)
    if out.dtype != np.complex128:
        raise TypeError(
            f"out has dtype {out.dtype}; it must be complex128, since even a real matrix can have "
            "imaginary coefficients"
        )
    if out.shape != shape:
        raise ValueError(f"out has shape {out.shape}; it must be that of matrices, {shape}")
    if not out.flags.writeable:
        raise ValueError("out is read-only")


def _can_write(out: Array, array: Array) -> bool:
    """Whether the kernel can write straight to `out` while it reads `array`."""
    if not (out.flags.c_contiguous and out.flags.aligned):
        return False
    is_same = array.dtype == out.dtype and array.flags.c_contiguous
    return (is_same and array.ctypes.data == out.ctypes.data) or not np.may_share_memory(array, out)


def coefficient_table(
    matrices: Any, *, out: Array | None = None, threads: int | None = None
) -> Array:
    """Return all ``4**n`` Pauli coefficients of one matrix or of a batch, as an array.

    Nothing is dropped, not even round-off. A matrix costs ``n * 4**n`` additions.

    Parameters
    ----------
    matrices : array_like
        Of shape ``(..., 2**n, 2**n)``, and any numeric dtype.
    out : numpy.ndarray, optional
        A complex128 array of the same shape, to hold the result in place of a new one. It may be
        `matrices` itself, which then needs no further memory if it is in C order.
    threads : int, optional
        The number of threads. The default is all cores, or ``OMP_NUM_THREADS`` if that is set. The
        result is bitwise the same for any number.

    Returns
    -------
    numpy.ndarray
        A complex128 array of that shape. ``c[..., x, z]`` belongs to the string with the bit masks
        x and z, as in `PauliSum.x` and `PauliSum.z`.

    Examples
    --------
    >>> coefficient_table([[1, 2], [2, 4]]).real  # [[I, Z], [X, Y]]
    array([[ 2.5, -1.5],
           [ 2. ,  0. ]])
    """
    array, workers = _matrices(matrices), thread_count(threads)
    if out is not None:
        _check_out(out, array.shape)
    if array.dtype not in NATIVE_DTYPES:
        require_memory(16 * array.size, "a copy of the matrices", _ADVICE)
        array = as_double(array)
    if out is not None and _can_write(out, array):
        table = out
    else:
        require_memory(16 * array.size, "the table", _ADVICE)
        table = np.empty(array.shape, np.complex128)
    shape = -1, *array.shape[-2:]
    batch, rows = array.reshape(shape), np.asarray(table).reshape(shape)
    if array.size and not _core.coefficient_table(batch, rows, workers):
        check_finite("matrices", array)
        if not np.may_share_memory(array, table):
            raise OverflowError("a sum of entries is past the range of float64")
        # The kernel does not start in place where an overflow could cost the caller the input.
        table = coefficient_table(array, threads=threads)
    if out is not None and table is not out:
        out[...] = table
    return table if out is None else out
