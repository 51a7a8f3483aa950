"""What a command prints."""

import json
from collections.abc import Sequence
from typing import Any, NamedTuple


class Report(NamedTuple):
    fields: dict[str, Any]
    text: str
    status: int = 0

    def json(self) -> str:
        return json.dumps(self.fields, indent=2)


def _show(cell: Any) -> str:
    if isinstance(cell, bool):
        return "yes" if cell else "no"
    if isinstance(cell, complex) and not cell.imag:
        cell = cell.real
    return f"{cell:.12g}" if isinstance(cell, float | complex) else str(cell)


def table(rows: Sequence[Sequence[Any]]) -> str:
    cells = [[_show(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)
