"""The problem that the flags of `paulitrain solve --box` describe."""

import argparse
from typing import Any

import numpy as np

from paulitrain._checks import Array
from paulitrain.cli.expressions import parse_constant
from paulitrain.cli.problem import expression_or_file, parse_ends
from paulitrain.io.images import at_nodes, read_image
from paulitrain.problems.boundaries import End
from paulitrain.problems.elliptic import EllipticProblem


def _rows(flag: str, words: list[str], width: int, what: str) -> Array:
    """Numbers may be parted by commas too."""
    numbers = [
        parse_constant(flag, text) for word in words for text in word.split(",") if text.strip()
    ]
    if len(numbers) % width:
        raise ValueError(f"{flag} has {len(numbers)} numbers; give {width} for each {what}")
    return np.reshape(numbers, (-1, width))


def _boundary(words: list[str], count: int) -> list[Any]:
    ends: list[End] = parse_ends(words)
    if len(ends) not in (1, count, 2 * count):
        raise ValueError(
            f"--boundary has {len(ends)} conditions; give one for all sides, one for each of the "
            f"{count} axes, or one for each of the {2 * count} sides"
        )
    return (
        list(zip(ends[::2], ends[1::2], strict=True))
        if len(ends) > count
        else ends * (count // len(ends))
    )


def parse_field(flag: str, text: str, count: int) -> Any:
    """A number, a function, or the pixels of an image."""
    return expression_or_file(flag, text.strip(), count, lambda path: read_image(path, count))


def parse_box_problem(arguments: argparse.Namespace) -> tuple[EllipticProblem, Any]:
    """It comes with its qubit counts, or None. Images are brought to that grid."""
    if arguments.interval:
        raise argparse.ArgumentError(None, "give --interval for one axis or --box for several")
    box = _rows("--box", arguments.box, 2, "axis").tolist()
    count = len(box)
    if count not in (2, 3):
        raise ValueError(f"--box has {2 * count} numbers; give two for each of two or three axes")
    shape: dict[str, Any] = {
        "box": box,
        "boundary": _boundary(arguments.boundary, count),
        "points": _rows("--points", arguments.points, count, "point").tolist(),
        "holes": _rows("--holes", arguments.holes, 2 * count, "hole").reshape(-1, count, 2),
    }
    fields = [parse_field("--p", text, count) for text in arguments.p.split(";")]
    fields += [parse_field(f"--{name}", getattr(arguments, name), count) for name in "qw"]
    images = [field for field in fields if isinstance(field, np.ndarray)]
    is_given = isinstance(arguments.qubits, str) and arguments.qubits != "auto"
    qubits: Any = list(map(int, arguments.qubits.split(","))) if is_given else None
    qubits = qubits[0] if qubits and len(qubits) == 1 else qubits
    if images:
        pixels = np.max([image.shape for image in images], axis=0).tolist()
        counts = [(size - 1).bit_length() for size in pixels] if qubits is None else qubits
        grids = EllipticProblem(**shape).grid(counts)
        qubits = None if arguments.qubits == "auto" else counts
        fields = [
            at_nodes(f, grids, arguments.interpolation) if isinstance(f, np.ndarray) else f
            for f in fields
        ]
    *p, q, w = fields
    return EllipticProblem(p=tuple(p) if len(p) > 1 else p[0], q=q, w=w, **shape), qubits
