"""The Matrix Market format.

SciPy's reader stops silently at a character that it does not know, doubles an entry that a
symmetric file lists twice, and can end the process on a size of zero.
"""

import contextlib
import math
import re
import warnings
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from paulitrain._checks import SYMMETRY_ROUND_OFF, Array, real_if_possible
from paulitrain.io.cells import may_be_grouped, parse_number

_VALUES = {"real": 1, "double": 1, "integer": 1, "unsigned-integer": 1, "complex": 2, "pattern": 0}
_SYMMETRIES = ("general", "symmetric", "skew-symmetric", "hermitian")


class _Banner(NamedTuple):
    is_sparse: bool
    field: str
    symmetry: str


def _banner(number: int, line: str) -> _Banner:
    words = line.lower().split()
    if len(words) == 5 and words[1] == "matrix" and words[2] in ("coordinate", "array"):
        banner = _Banner(words[2] == "coordinate", *words[3:])
        has_values = banner.is_sparse or banner.field != "pattern"
        if banner.field in _VALUES and banner.symmetry in _SYMMETRIES and has_values:
            return banner
    raise ValueError(f"line {number} must be like '%%MatrixMarket matrix coordinate real general'")


def _numbers(number: int, line: str, integers: int, width: int) -> tuple[Any, ...]:
    cells = line.split()
    if len(cells) != width:
        raise ValueError(f"line {number} has {len(cells)} numbers, not {width}")
    values: list[Any] = []
    for i, cell in enumerate(cells):
        value = parse_number(cell, "." if "." in cell or may_be_grouped(cell) else ",")
        # Eighteen digits always fit in 64 bits, and some numbers of nineteen do.
        is_integer = re.fullmatch(r"[+-]?\d+", cell) and abs(int(cell)) < 2**63
        if (
            value is None
            or value.imag
            or not np.isfinite(value)
            or (i < integers and not is_integer)
        ):
            kind = "an integer" if i < integers else "a real number"
            raise ValueError(f"line {number}: {cell!r} is not {kind}")
        values.append(int(cell) if i < integers else value.real)
    return tuple(values)


def _entries(body: list[tuple[int, str]], banner: _Banner) -> tuple[list[Array], Array]:
    """The columns of indices, and the values."""
    indices = 2 * banner.is_sparse
    width = indices + _VALUES[banner.field]
    integers = width if banner.field.endswith("integer") else indices
    dtype = np.dtype([(str(i), np.int64 if i < integers else float) for i in range(width)])
    table = None
    with contextlib.suppress(ValueError), warnings.catch_warnings():
        # Older NumPy only warns that it reads 1.5 as an integer.
        warnings.simplefilter("error")
        with contextlib.suppress(Warning):
            table = np.loadtxt([line for _, line in body], dtype, comments=None, ndmin=1)
    if table is None or not all(np.isfinite(table[str(i)]).all() for i in range(width)):
        table = np.array([_numbers(*line, integers, width) for line in body], dtype)
    columns = [table[str(i)] for i in range(width)]
    parts = columns[indices:] or [np.ones(len(table))]
    values = parts[0] + 1j * parts[1] if len(parts) == 2 else parts[0].astype(float)
    return columns[:indices], real_if_possible(values)


def _mirrored(values: Array, symmetry: str) -> Array:
    if symmetry == "skew-symmetric":
        return -values
    return values.conj() if symmetry == "hermitian" else values


def _check_triangle(
    rows: Array, columns: Array, values: Array, lines: Array, symmetry: str
) -> None:
    allowed = SYMMETRY_ROUND_OFF * np.abs(values).max(initial=0)
    breaks_symmetry = np.abs(values / 2 - _mirrored(values, symmetry) / 2) > allowed
    for at in np.flatnonzero((rows == columns) & breaks_symmetry)[:1]:
        raise ValueError(
            f"line {lines[at]}: a {symmetry} matrix cannot have {values[at]} on its diagonal"
        )
    high, low, is_upper = np.maximum(rows, columns), np.minimum(rows, columns), rows < columns
    if is_upper.any():
        order = np.lexsort((is_upper, low, high))
        is_same_pair = (np.diff(high[order]) == 0) & (np.diff(low[order]) == 0)
        for at in np.flatnonzero(is_same_pair & np.diff(is_upper[order]))[:1]:
            first, second = sorted(lines[order[at : at + 2]])
            raise ValueError(
                f"lines {first} and {second} give an entry and its mirror image, but a {symmetry} "
                "file lists one triangle; if it lists both, change the banner to 'general'"
            )


def _array_indices(shape: tuple[int, int], symmetry: str, found: int) -> tuple[Array, Array]:
    """An array lists its entries by columns, and only the lower triangle if it has a symmetry."""
    # SciPy 1.11 also writes the zeros on the diagonal of a skew matrix.
    gap = int(symmetry == "skew-symmetric" and found != shape[0] * (shape[0] + 1) // 2)
    count = math.prod(shape) if symmetry == "general" else shape[0] * (shape[0] + 1 - 2 * gap) // 2
    if found != count:
        raise ValueError(f"it has {found} values, but its size needs {count}")
    if symmetry == "general":
        columns, rows = np.divmod(np.arange(count, dtype=np.int64), shape[0])
    else:
        columns, rows = np.triu_indices(shape[0], gap)
    return rows, columns


def read_matrix_market(text: str) -> Any:
    numbered = [(i, line) for i, line in enumerate(map(str.strip, text.split("\n")), 1) if line]
    banner = _banner(*numbered[0])
    content = [(i, line) for i, line in numbered if not line.startswith("%")]
    if not content:
        raise ValueError("it has no line with the size")
    (size_line, _), *body = content
    height, width, *count = _numbers(*content[0], 3, 2 + banner.is_sparse)
    if height != width or height < 1:
        raise ValueError(
            f"line {size_line} gives the size {height}x{width}, but the matrix must be square and "
            "not empty"
        )
    indices, values = _entries(body, banner)
    lines = np.array([i for i, _ in body], np.int64)
    if not banner.is_sparse:
        rows, columns = _array_indices((height, width), banner.symmetry, len(body))
    elif count != [len(body)]:
        raise ValueError(f"it has {len(body)} entries, but line {size_line} says {count[0]}")
    else:
        rows, columns = (index - 1 for index in indices)
        is_outside = (np.minimum(rows, columns) < 0) | (np.maximum(rows, columns) >= height)
        for at in np.flatnonzero(is_outside)[:1]:
            raise ValueError(f"line {lines[at]}: an index is outside 1 to {height}")
    if banner.symmetry != "general":
        _check_triangle(rows, columns, values, lines, banner.symmetry)
        off = rows != columns
        values = np.append(values, _mirrored(values[off], banner.symmetry))
        rows, columns = np.append(rows, columns[off]), np.append(columns, rows[off])
    matrix = scipy.sparse.coo_array((values, (rows, columns)), shape=(height, width))
    return matrix if banner.is_sparse else matrix.toarray()
