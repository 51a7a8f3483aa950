"""Finding the rectangle of numbers in a text, below any title or header and beside any labels."""

import cmath
import contextlib
import csv
import re
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from paulitrain._checks import Array, as_double, as_numbers, check_finite, real_if_possible
from paulitrain.io import cells
from paulitrain.io.cells import Row, is_not_finite, looks_numeric

_COMMENT = re.compile(r"\s*(#(?!\S*[!?]|N/A)|%|@|//|```)")
# A first cell such as O or l.5 is a mistyped number, and not a heading.
_MISTYPED = re.compile(r"[+-]?[OoIl][\d.,OoIl]*")
# A letter that no number has, or the times sign of a size.
_WORD = re.compile(rf"{cells.WORD_LETTER}|\u00d7")
# A word this short among numbers is a typo. A title has longer ones.
_TYPO_LENGTH = 4
# NumPy reads a long table, once this many of its rows have shown how it is laid out.
_LAYOUT_ROWS = 3
_LONG_FROM = 64
_PLAIN_LINE = re.compile(r"[-+.\deEj(),;| \t]*\d[-+.\deEj(),;| \t]*")

Line: TypeAlias = tuple[int, str]
Parsed: TypeAlias = list[list[complex | None]]


class TextTable(NamedTuple):
    values: Array
    lines: Sequence[int]  # of each row, from 1
    # Of each column, or empty.
    headings: list[str]
    # The file's own number for the first column of `values`, from 1.
    first_column: int
    # The lines above the numbers, comments included.
    preamble: str
    # The numbers as they were written.
    text: list[str]


class _Layout(NamedTuple):
    values: Array
    lines: list[int]
    columns: range
    width: int  # the cells of the first row, with any labels and notes
    delimiter: str
    header: list[str]  # the cells of the row above the numbers


def _content(text: str) -> list[Line]:
    lines = [(i, line) for i, line in enumerate(text.split("\n"), 1) if line and not line.isspace()]
    lines = [(i, line) for i, line in lines if not _COMMENT.match(line)]
    if "#" in text:
        lines = [(i, line.split(" #")[0]) for i, line in lines]
    if "[" in text:
        lines = [(i, part) for i, line in lines for part in re.split(r"(?<=\])[ ,;]*(?=\[)", line)]
    # Grace closes a data set with an ampersand.
    return lines[:-1] if lines and lines[-1][1].strip() == "&" else lines


def _notes_start(row: list[str]) -> int:
    return next((i + 1 for i in reversed(range(len(row))) if looks_numeric(row[i])), 1)


def _is_header(row: list[str], numbers: list[complex | None], has_header: bool) -> bool:
    """Whether a row with cells like numbers is a header all the same, as R 3P1 and x,300 are."""
    filled = [(cell, number) for cell, number in zip(row, numbers, strict=True) if cell]
    first, number = filled[0]
    if has_header or _MISTYPED.fullmatch(first) or is_not_finite(first):
        return False
    if number is not None:
        # i and j are numbers too, but not in i,j,value.
        is_name = (_WORD.search(c) and not _MISTYPED.fullmatch(c) for c in row)
        return not any(map(str.isdigit, "".join(row))) and any(is_name)
    return not looks_numeric(first) or all(_WORD.search(cell) for cell, _ in filled)


def _first_data_row(rows: list[Row], parsed: Parsed) -> int | None:
    """Skip titles and headers. A row of data with a fault is kept, so that it gets reported."""
    widths = sorted(filter(None, (len(numbers) - numbers.count(None) for numbers in parsed)))
    if not widths:
        return None
    usual = widths[len(widths) // 2]
    last = next(row for _, row in reversed(rows) if any(map(looks_numeric, row)))
    labelled = not looks_numeric(next(filter(None, last)))
    end, has_header = max(_notes_start(row) for _, row in rows), False
    for i, ((_, row), numbers) in enumerate(zip(rows, parsed, strict=True)):
        kinds = [looks_numeric(cell) for cell in row[:end] if cell][labelled:]
        # pandas heads its columns with numbers, and leaves the corner above the row labels empty.
        counting = any(numbers[1:] == list(range(j, j + len(row) - 1)) for j in (0, 1))
        if not kinds or (not row[0] and last[0] and counting and len(row) > 2):
            continue
        typos = any(kinds) and all(len(c) <= _TYPO_LENGTH or looks_numeric(c) for c in row[:end])
        is_full = len(kinds) == usual
        # A number with a word before it, beside plain numbers.
        last_words = [cell.split()[-1] for cell in row[:end] if cell]
        if is_full and any(kinds) and not all(kinds) and all(map(looks_numeric, last_words)):
            return i
        is_like_data = all(kinds) or (is_full and (kinds[0] or typos or 2 * sum(kinds) > usual))
        if is_like_data and (labelled or not _is_header(row, numbers, has_header)):
            return i
        has_header = is_full
    return None


def _data_columns(rows: list[Row], parsed: Parsed) -> range:
    """Outer columns with no number in any row are margins, labels or notes."""
    start = min(
        next(i for i, number in enumerate(numbers) if number is not None)
        for numbers in parsed
        if numbers.count(None) < len(numbers)
    )
    first = rows[0][1]
    stop = max(_notes_start(first), min(len(first), max(_notes_start(row) for _, row in rows)))
    return range(start, stop)


def _read_cells(name: str, lines: list[Line], delimiter: str) -> _Layout:
    try:
        rows = [(i, cells.split(line, delimiter)) for i, line in lines]
    except csv.Error as error:
        raise ValueError(f"{name} is not a table of numbers: {error}") from None
    rows = [(i, row) for i, row in rows if any(row)]
    decimal = cells.find_decimal_mark(name, rows, delimiter)
    parsed = [[cells.parse_number(cell, decimal) for cell in row] for _, row in rows]
    first = _first_data_row(rows, parsed)
    if first is None:
        raise ValueError(f"{name} has no rows of numbers")
    columns = _data_columns(rows[first:], parsed[first:])
    table = []
    for (line, row), numbers in zip(rows[first:], parsed[first:], strict=True):
        count = max(_notes_start(row), min(len(row), columns.stop))
        if count != columns.stop and all(numbers[i] is not None for i in columns if i < count):
            raise ValueError(
                f"{name}, line {line}: {count} cells, but line {rows[first][0]} has {columns.stop}"
            )
        for i in columns:
            number = numbers[i]
            if number is None or not cmath.isfinite(number):
                fault = f"{row[i]!r} is not a finite number" if row[i] else "the cell is empty"
                raise ValueError(f"{name}, line {line}, column {i + 1}: {fault}")
        table.append(numbers[columns.start : columns.stop])
    values = real_if_possible(np.array(table, complex))
    numbered = [line for line, _ in rows[first:]]
    header = rows[first - 1][1] if first else []
    return _Layout(values, numbered, columns, len(rows[first][1]), delimiter, header)


def _has_gaps(lines: list[Line]) -> bool:
    """Whether doubled tabs are a spreadsheet's empty cells, rather than a way to align columns."""
    rows = [line.split("\t") for _, line in lines if any(map(str.isdigit, line))]
    filled = {tuple(bool(cell.strip()) for cell in row) for row in rows}
    is_grid = len({len(row) for row in filled}) == 1
    return len(filled) > 1 and (is_grid or len({row[-1] for row in filled}) > 1)


def _read_any(name: str, lines: list[Line]) -> _Layout:
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0][1]) if lines else None
    delimiter = declared[1] if declared else cells.find_delimiter([line for _, line in lines])
    try:
        return _read_cells(name, lines, delimiter)
    except ValueError as error:
        if delimiter != "\t" or _has_gaps(lines):
            raise
        aligned = [(i, re.sub(r"\t[\t ]*", "\t", line.lstrip())) for i, line in lines]
        with contextlib.suppress(ValueError):
            layout = _read_cells(name, aligned, delimiter)
            if len(layout.header) <= layout.width:
                return layout
        raise error from None


def _read_long(name: str, lines: list[Line]) -> _Layout | None:
    """None unless every row is plain numbers, laid out as the first few are."""
    plain = next((i for i, (_, line) in enumerate(lines) if _PLAIN_LINE.fullmatch(line)), None)
    if plain is None or len(lines) < _LONG_FROM:
        return None
    try:
        head = _read_any(name, lines[: plain + _LAYOUT_ROWS])
        rest = [(i, line) for i, line in lines if i >= head.lines[0]]
        dtype = complex if "j" in rest[0][1] else float
        delimiter = None if head.delimiter == " " else head.delimiter
        values = np.loadtxt([line for _, line in rest], dtype, None, delimiter, ndmin=2)
    except ValueError:
        return None
    if not np.array_equal(values[: len(head.values)], head.values) or not np.isfinite(values).all():
        return None
    return head._replace(values=real_if_possible(values), lines=[i for i, _ in rest])


def _headings(layout: _Layout, comments: list[str]) -> list[str]:
    """One for each cell of a row, from the header or from the comment that stands for it."""
    candidates = [layout.header]
    candidates += [
        cells.split(line.lstrip("#% "), d)
        for line in comments[-1:]
        for d in (layout.delimiter, " ")
    ]
    for header in candidates:
        joined: list[str] = []
        for cell in header:
            # Between spaces, a unit is a cell of its own.
            is_unit = joined and re.fullmatch(r"\(.*\)", cell)
            joined += [f"{joined.pop()} {cell}" if is_unit else cell]
        # Between spaces, a heading of two words would shift the others.
        is_aligned = header is layout.header and layout.delimiter != " "
        if len(joined) == layout.width or (is_aligned and len(joined) >= layout.columns.stop):
            return joined
    return []


def _has_row_numbers(layout: _Layout, headings: list[str], first_line: str) -> bool:
    """pandas and R number the rows, in a first column that has no heading."""
    values, header = layout.values, layout.header
    counts = values[0, 0] in (0, 1) and np.all(np.diff(values[:, 0]) == 1)
    if not counts or layout.columns.start or values.shape[1] < 2:
        return False
    # In a table of two columns, the count is x unless its heading is blank.
    if values.shape[1] == 2 and len(values) > 1 and (headings or not header):
        return headings[:1] == [""]
    if headings:
        return headings[0].lower() in ("", "index")
    # R leaves that heading out, and quotes the numbers unless it is told not to.
    is_quoted = first_line.lstrip().startswith('"') and first_line.count('"') == 2
    is_short = len(header) == layout.width - 1
    return is_quoted or (is_short and (header[0] in ("x", "V1") or len(header) == len(values)))


def read_table(name: str, text: str) -> TextTable:
    lines = _content(text := cells.with_plain_complex_numbers(text))
    layout = _read_long(name, lines) or _read_any(name, lines)
    preamble = text.split("\n", layout.lines[0] - 1)[:-1] if layout.lines[0] > 1 else []
    written = [line for i, line in lines if i >= layout.lines[0]]
    headings = _headings(layout, [line for line in preamble if _COMMENT.match(line)])
    skipped = int(_has_row_numbers(layout, headings, written[0]))
    if skipped and not headings and len(layout.header) == layout.width - 1:
        headings = ["", *layout.header]
    first, stop = layout.columns.start + skipped, layout.columns.stop
    values = layout.values[:, skipped:]
    return TextTable(
        values, layout.lines, headings[first:stop], first + 1, "\n".join(preamble), written
    )


def table_of_array(name: str, array: Any) -> TextTable:
    """An array from a binary file, as if it had been read from a text with a row on each line."""
    values = as_double(as_numbers(name, array))
    if values.ndim != 2 or not values.size:
        raise ValueError(f"{name} has the shape {values.shape}, but must be a table")
    check_finite(name, values)
    return TextTable(values, range(1, len(values) + 1), [], 1, "", [])
