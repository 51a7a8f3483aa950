"""Matrices and tabulated functions from users' files."""

import io
import re
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from paulitrain.io.atomic import PathLike
from paulitrain.io.tables import may_be_grouped, parse_number, read_table, read_text
from paulitrain.problems.table import Table


def _read_npz(path: PathLike) -> Any:
    with np.load(path, allow_pickle=False) as arrays:
        names = list(arrays)
        if len(names) == 1:
            return arrays[names[0]]
    if "format" not in names:
        raise ValueError("it holds neither one array nor a SciPy sparse matrix")
    matrix = scipy.sparse.load_npz(path)
    if hasattr(matrix, "check_format"):
        matrix.check_format()
    return matrix


def _read_market(text: str) -> Any:
    """SciPy's reader stops silently at a character it does not know, so check each number first."""
    banner, *rest = (line.strip() for line in text.split("\n"))
    words = banner.lower().split()
    if len(words) != 5:
        raise ValueError("line 1 must be like '%%MatrixMarket matrix coordinate real general'")
    indices = 2 * (words[2] == "coordinate")
    width = indices + {"complex": 2, "pattern": 0}.get(words[3], 1)
    lines: list[str] = []
    for number, line in enumerate(rest, 2):
        cells = line.split()
        if not cells or line.startswith("%"):
            continue
        if lines and len(cells) != width:
            raise ValueError(f"line {number} has {len(cells)} numbers, not {width}")
        for i, cell in enumerate(cells):
            whole = not lines or i < indices or words[3] == "integer"
            value = parse_number(cell, "." if "." in cell or may_be_grouped(cell) else ",")
            if value is None or value.imag or (whole and not re.fullmatch(r"[+-]?\d+", cell)):
                kind = "an integer" if whole else "a real number"
                raise ValueError(f"line {number}: {cell!r} is not {kind}")
            cells[i] = str(int(cell)) if whole else repr(value.real)
        lines.append(" ".join(cells))
    if lines and words[2] == "array" and words[4] != "general":
        size = int(lines[0].split()[0])
        count = size * (size + (-1 if words[4] == "skew-symmetric" else 1)) // 2
        if len(lines) - 1 != count:
            raise ValueError(f"it has {len(lines) - 1} values, but its size needs {count}")
    clean = "\n".join(["%%MatrixMarket " + " ".join(words[1:]), *lines, ""])
    return scipy.io.mmread(io.BytesIO(clean.encode()))


def read_matrix(path: PathLike) -> Any:
    """Read .npy, .npz, Matrix Market or a text table, going by the content and not the name."""
    with Path(path).open("rb") as stream:
        start = stream.read(400)
    is_market = b"%matrixmarket" in start.replace(b"\0", b"").lower()
    text = read_text(path).lstrip() if is_market else ""
    try:
        if start.startswith(b"\x93NUMPY"):
            return np.load(path, mmap_mode="r", allow_pickle=False)
        if start.startswith(b"PK") and (b".npy" in start or Path(path).suffix == ".npz"):
            return _read_npz(path)
        if is_market:
            return _read_market(text)
    except (ValueError, EOFError, KeyError, OverflowError, zipfile.BadZipFile) as error:
        raise ValueError(f"{path} cannot be read: {error}") from None
    if Path(path).suffix == ".mtx":
        raise ValueError(f"{path}, line 1: the %%MatrixMarket banner is missing")
    matrix, lines, _ = read_table(path)
    if matrix.shape[0] != matrix.shape[1]:
        raise ValueError(
            f"{path}, lines {lines[0]} to {lines[-1]}: {matrix.shape[0]} rows of "
            f"{matrix.shape[1]} numbers are not a square matrix"
        )
    return matrix


def read_function(path: PathLike, interval: tuple[float, float]) -> Table:
    """Read a file of x and value columns that covers the interval."""
    rows, lines, heading = read_table(path)
    if rows.shape[1] != 2 or len(rows) < 2:
        raise ValueError(
            f"{path}, line {lines[0]}: need two or more rows of two columns, x and value, but "
            f"found {len(rows)} of {rows.shape[1]}"
        )
    for row in np.flatnonzero(rows.imag.any(axis=1))[:1]:
        raise ValueError(f"{path}, line {lines[row]}: a coefficient must be real")
    if re.fullmatch(r"x(\s*[(\[/].*|\s+\S+)?", heading, re.IGNORECASE):
        rows = rows[:, ::-1]
    if rows[0, 0] > rows[-1, 0]:
        rows, lines = rows[::-1], lines[::-1]
    x, values = np.ascontiguousarray(rows.T)
    for row in np.flatnonzero(np.diff(x) < 0)[:1]:
        raise ValueError(f"{path}, line {lines[row + 1]}: x = {x[row + 1]:g} is out of order")
    a, b = interval
    # Ends such as pi are rounded when they are written down.
    margin = 1e-6 * (b - a)
    if x[0] > a + margin or x[-1] < b - margin:
        raise ValueError(f"{path} covers x from {x[0]:g} to {x[-1]:g}, not all of ({a:g}, {b:g})")
    return Table(x, values)
