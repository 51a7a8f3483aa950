"""Tables of numbers in text files, as people and spreadsheets save them."""

import codecs
import csv
import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

import numpy as np

from paulitrain._checks import Array, real_if_possible
from paulitrain._runtime import require_memory
from paulitrain.io.atomic import PathLike

_REAL = r"(?:\d+\.?\d*|\.\d+)(?:[eEdD][+-]?\d+)?"
_NUMBER = re.compile(rf"[+-]?{_REAL}(?:\*?[ijIJ]|[+-](?:{_REAL}\*?)?[ijIJ])?|[+-]?[ij]", re.ASCII)
_LETTERS = str.maketrans({"d": "e", "D": "e", "i": "j", "I": "j", "*": None})
# 1,234 is a thousand and more in some countries.
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_NOT_FINITE = re.compile(r"[+-]?(nan|inf|infinity|n/?a|null|none)|#.*[!?]|#n/a", re.IGNORECASE)


class Table(NamedTuple):
    values: Array
    lines: list[int]  # of each row, from 1
    last_heading: str  # of the last column, if it has one


def read_text(path: PathLike) -> str:
    require_memory(30 * Path(path).stat().st_size, f"reading {path}", "save it as .npy instead")
    data = Path(path).read_bytes()
    marks = [
        (codecs.BOM_UTF32_LE, "utf-32"),
        (codecs.BOM_UTF32_BE, "utf-32"),
        (codecs.BOM_UTF16_LE, "utf-16"),
        (codecs.BOM_UTF16_BE, "utf-16"),
    ]
    encoding = next((name for mark, name in marks if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and 4 * data[:400].count(0) > len(data[:400]):
        encoding = "utf-16-le" if data[1:400:2].count(0) > data[:400:2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8-sig":
            raise ValueError(f"{path} is not valid {encoding} text") from None
        # Digits are the same in every legacy code page, and titles are not used.
        text = data.decode("cp1252", errors="replace")
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")) or "\0" in text.rstrip("\0"):
        raise ValueError(
            f"{path} is not a text file; export a spreadsheet as CSV, and load() a .ptz"
        )
    text = text.translate(
        {0x2212: "-", 0x2013: "-", 0xFEFF: None, 0x200B: None, 0x1A: None, 0: None}
    )
    text = (
        "".join(" " if unicodedata.category(c) == "Zs" else c for c in text)
        if not text.isascii()
        else text
    )
    return re.sub(r"\r+\n|\r", "\n", text)


def may_be_grouped(cell: str) -> bool:
    return bool(_GROUPED.fullmatch(cell))


def parse_number(cell: str, decimal: str) -> complex | None:
    # NumPy puts complex numbers in brackets. Around a real one they may mean a minus sign.
    cell = cell.strip("()'" if cell.endswith(("j)", "i)")) else "'")
    if " " in cell:
        cell = re.sub(r" *([+-]) *", r"\1", cell.strip())
    if decimal == ",":
        cell = "" if "." in cell else cell.replace(",", ".")
    if not _NUMBER.fullmatch(cell):
        return None
    return complex(cell.translate(_LETTERS))


def _split(line: str, delimiter: str) -> list[str]:
    line = line.replace("[", " ").replace("]", " ").strip(" ")
    if delimiter == " ":
        # "1 + 2i" is one number, and "1 +2i" is two.
        line = re.sub(r" ([+-]) +(?=\S*[ij]\b)", r"\1", line.replace("\t", " ").strip())
    reader = csv.reader([line], delimiter=delimiter, skipinitialspace=True)
    return [cell.strip() for cell in next(reader, [])]


def _delimiter(lines: list[str]) -> str:
    """Judge by the rows of numbers alone, since a title may hold any punctuation."""
    numeric = [line for line in lines if re.search(r"\d", line)]
    numeric = [line for line in numeric if not re.search(r"[^\W\deEdDijIJ]", line)] or numeric
    sample = [re.sub(r'"[^"]*"', "0", line).strip().rstrip(",;") for line in numeric[-200:]]
    for delimiter in ";\t|":
        if 2 * sum(delimiter in line for line in sample) > len(sample):
            return "," if delimiter == "\t" and all(",\t" in line for line in sample) else delimiter
    spaced = sum(bool(re.search(r"\d +[+-]?\d", line)) for line in sample)
    return "," if not spaced and any("," in line for line in numeric) else " "


def _decimal_mark(path: PathLike, rows: list[tuple[int, list[str]]], delimiter: str) -> str:
    def marked(mark: str) -> list[tuple[int, str]]:
        cells = ((line, cell) for line, row in rows for cell in row if mark in cell)
        return [(line, cell) for line, cell in cells if parse_number(cell, mark) is not None]

    commas = marked(",")
    if not commas:
        return "."
    if points := marked("."):
        raise ValueError(
            f"{path} mixes decimal marks: {commas[0][1]!r} on line {commas[0][0]}, and "
            f"{points[0][1]!r} on line {points[0][0]}; remove any thousands separators"
        )
    if delimiter != ";" and all(may_be_grouped(cell) for _, cell in commas):
        raise ValueError(
            f"{path}, line {commas[0][0]}: the comma in {commas[0][1]!r} may mark decimals or "
            "thousands; save the file with decimal points and no thousands separators"
        )
    return ","


def read_table(path: PathLike) -> Table:
    """Read the rectangle of numbers in a file, below any title or header and beside any labels."""
    lines = [(i, line) for i, line in enumerate(read_text(path).split("\n"), 1) if line.strip()]
    lines = [
        (i, line) for i, line in lines if not re.match(r"\s*(#(?!\S*[!?]|N/A)|%|//|```)", line)
    ]
    lines = [
        (i, part)
        for i, line in lines
        for part in re.split(r"(?<=\])[ ,;]*(?=\[)", line.split(" #")[0])
    ]
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0][1]) if lines else None
    delimiter = declared[1] if declared else _delimiter([line for _, line in lines])
    try:
        rows = [(i, _split(line, delimiter)) for i, line in lines]
    except csv.Error as error:
        raise ValueError(f"{path} is not a table of numbers: {error}") from None
    rows = [(i, row) for i, row in rows if any(row)]
    decimal = _decimal_mark(path, rows, delimiter)
    parsed = [[parse_number(cell, decimal) for cell in row] for _, row in rows]
    first = _first_data_row(rows, parsed)
    if first is None:
        raise ValueError(f"{path} has no rows of numbers")
    columns = _data_columns(rows[first:], parsed[first:])
    table = []
    for (line, row), numbers in zip(rows[first:], parsed[first:], strict=True):
        count = max(_notes_start(row), min(len(row), columns.stop))
        if count != columns.stop and all(numbers[i] is not None for i in columns if i < count):
            raise ValueError(
                f"{path}, line {line}: {count} cells, but line {rows[first][0]} has {columns.stop}"
            )
        for i in columns:
            number = numbers[i]
            if number is None or not np.isfinite(number):
                fault = f"{row[i]!r} is not a finite number" if row[i] else "the cell is empty"
                raise ValueError(f"{path}, line {line}, column {i + 1}: {fault}")
        table.append(numbers[columns.start : columns.stop])
    values = real_if_possible(np.array(table, complex))
    # pandas and R number the rows, in a first column that has no heading.
    unheaded = first and not columns.start and rows[first - 1][1][0].lower() in ("", "index")
    if unheaded and values[0, 0] in (0, 1) and np.all(np.diff(values[:, 0]) == 1):
        values = values[:, 1:]
    heading = "".join(rows[first - 1][1][columns.stop - 1 : columns.stop]) if first else ""
    return Table(values, [line for line, _ in rows[first:]], heading)


def _first_data_row(
    rows: list[tuple[int, list[str]]], parsed: list[list[complex | None]]
) -> int | None:
    """Skip titles and headers. A row of data with a fault is kept, so that it gets reported."""
    widths = sorted(filter(None, (sum(n is not None for n in numbers) for numbers in parsed)))
    if not widths:
        return None
    usual = widths[len(widths) // 2]
    last = next(row for _, row in reversed(rows) if any(map(_looks_numeric, row)))
    labelled = not _looks_numeric(next(filter(None, last)))
    end = max(_notes_start(row) for _, row in rows)
    for i, ((_, row), numbers) in enumerate(zip(rows, parsed, strict=True)):
        kinds = [_looks_numeric(cell) for cell in row[:end] if cell][labelled:]
        # pandas heads its columns with numbers, and leaves the corner above the row labels empty.
        counting = any(numbers[1:] == list(range(j, j + len(row) - 1)) for j in (0, 1))
        if not kinds or (not row[0] and last[0] and counting and len(row) > 2):
            continue
        # A short word among numbers is a typo, such as O for 0. A title has longer ones.
        typos = any(kinds) and all(len(cell) <= 4 or _looks_numeric(cell) for cell in row[:end])
        if all(kinds) or (len(kinds) == usual and (kinds[0] or typos or 2 * sum(kinds) > usual)):
            return i
    return None


def _notes_start(row: list[str]) -> int:
    return 1 + max((i for i, cell in enumerate(row) if _looks_numeric(cell)), default=0)


def _looks_numeric(cell: str) -> bool:
    return bool(re.match(r"[('+-]*[.,]?\d|[+-]?[ij]$", cell) or _NOT_FINITE.fullmatch(cell))


def _data_columns(rows: list[tuple[int, list[str]]], parsed: list[list[complex | None]]) -> range:
    """Outer columns with no number in any row are margins, labels or notes."""
    start = min(
        next((i for i, number in enumerate(numbers) if number is not None), len(numbers))
        for numbers in parsed
        if any(number is not None for number in numbers)
    )
    first = rows[0][1]
    stop = max(_notes_start(first), min(len(first), max(_notes_start(row) for _, row in rows)))
    return range(start, stop)
