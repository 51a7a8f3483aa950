"""Arrays in the binary files of NumPy, SciPy and MATLAB."""

import io
import zipfile
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from paulitrain.io.sources import HEAD, NPY_MAGIC, Source

# MATLAB's oldest format has no mark, but its first number is small, and so has zero bytes.
_OLD_MATLAB_HEAD = 4


def _choose(arrays: Mapping[str, Any], choice: str | None) -> Any:
    """The array of that name, or the only one that is more than a number or a list."""
    if choice is not None:
        if choice not in arrays:
            raise ValueError(f"it has no array {choice!r}, only {', '.join(arrays)}")
        return arrays[choice]
    found = {name: own for name in arrays if hasattr(own := arrays[name], "dtype")}
    numeric = {k: a for k, a in found.items() if a.dtype.kind in "biufc" and len(a.shape) == 2}
    tables = [name for name, array in numeric.items() if min(array.shape) > 1] or list(found)
    if len(tables) != 1:
        raise ValueError(
            f"it holds the arrays {', '.join(tables)}; choose one, as in FILE:NAME"
            if tables
            else "it holds no array"
        )
    return found[tables[0]]


def _read_npz(data: bytes, choice: str | None) -> Any:
    with np.load(io.BytesIO(data), allow_pickle=False) as arrays:
        if "paulitrain.json" in arrays:
            raise ValueError("it is a saved result, for paulitrain.load, and not an array")
        if "format" not in arrays or "data" not in arrays:
            return _choose(arrays, choice)
    matrix = scipy.sparse.load_npz(io.BytesIO(data))
    if hasattr(matrix, "check_format"):
        matrix.check_format()
    return matrix


def _read_matlab(data: bytes, choice: str | None) -> Any:
    if data.startswith(b"MATLAB 7.3"):
        raise ValueError("it is in MATLAB's HDF5 format; save it with the option '-v7'")
    stream: Any = io.BytesIO(data)  # SciPy takes a stream, though its stubs say only a path.
    variables = scipy.io.loadmat(stream)
    return _choose({k: v for k, v in variables.items() if not k.startswith("__")}, choice)


def read_array(source: Source, choice: str | None) -> Any:
    """An array or a sparse matrix; or None, if the content is in none of these formats."""
    head = source.data[:HEAD]
    is_old_matlab = source.suffix == ".mat" and head[:_OLD_MATLAB_HEAD].count(0) >= 2
    try:
        if head.startswith(NPY_MAGIC):
            return np.load(io.BytesIO(source.data), allow_pickle=False)
        if head.startswith(b"PK") and (b".npy" in head or source.suffix == ".npz"):
            return _read_npz(source.data, choice)
        if (head.startswith(b"MATLAB ") and b"MAT-file" in head) or is_old_matlab:
            return _read_matlab(source.data, choice)
    except (
        ValueError,
        EOFError,
        LookupError,
        OSError,
        OverflowError,
        TypeError,
        scipy.io.matlab.MatReadError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise ValueError(f"{source.name} cannot be read: {error}") from None
    return None
