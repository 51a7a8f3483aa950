"""The problem that the flags of `paulitrain solve` describe."""

import argparse
import re
from collections.abc import Callable
from typing import Any

from paulitrain._progress import progress_bar
from paulitrain.cli.expressions import parse_constant, parse_expression
from paulitrain.io.functions import read_function
from paulitrain.io.sources import is_readable, split_choice
from paulitrain.problems.boundaries import Bloch, End, Robin
from paulitrain.problems.sturm_liouville import SturmLiouville
from paulitrain.problems.table import Table

_KINDS = "dirichlet|neumann|periodic|robin|bloch"
_LOOKS_LIKE_A_FILE = re.compile(r"\.(csv|tsv|txt|dat|npy|npz|mat|gz|bz2|xz)(:.*)?$", re.IGNORECASE)


def parse_ends(words: list[str]) -> list[End]:
    text = " ".join(words).lower().replace(", ", ",")
    text = re.sub(r"robin\(([^,]+,[^,\s]+)\)", r"robin:\1", text)
    # A phase may have spaces in it, and reaches to the next condition.
    pattern = rf"robin:([^,]+),([^,\s]+)|bloch(?::|(?=\())(.+?)(?=[,\s]+(?:{_KINDS})|$)|([^,\s]+)"
    ends: list[End] = []
    for alpha, beta, phase, name in re.findall(pattern, text):
        if name and name not in ("dirichlet", "neumann", "periodic"):
            raise _wrong_boundary(words)
        numbers = [parse_constant("--boundary", one) for one in (alpha, beta, phase) if one]
        ends.append(name or (Bloch if phase else Robin)(*numbers))
    return ends


def _wrong_boundary(words: list[str]) -> ValueError:
    return ValueError(
        f"--boundary {' '.join(word.strip() for word in words)}: give one or two of dirichlet, "
        "neumann, periodic and robin:ALPHA,BETA, or else bloch:PHASE"
    )


def expression_or_file(flag: str, text: str, count: int, read: Callable[[str], Any]) -> Any:
    """`count` is that of the variables."""
    try:
        return parse_expression(flag, text, count)
    except ValueError:
        if not is_readable(split_choice(text)[0]):
            if _LOOKS_LIKE_A_FILE.search(text):
                raise ValueError(f"{flag} {text}: no such file") from None
            raise
    with progress_bar(f"reading {text}"):
        return read(text)


def parse_coefficient(flag: str, text: str, interval: tuple[float, float] | None, kind: str) -> Any:
    return expression_or_file(flag, text, 1, lambda path: read_function(path, interval, kind))


def parse_problem(arguments: argparse.Namespace) -> SturmLiouville:
    if arguments.holes:
        raise argparse.ArgumentError(None, "--holes needs --box")
    interval = None
    if arguments.interval:
        ends = [parse_constant("--interval", text) for text in arguments.interval]
        interval = SturmLiouville(interval=ends).interval
    points = [parse_constant("--points", text) for text in arguments.points]
    if len(conditions := parse_ends(arguments.boundary)) not in (1, 2):
        raise _wrong_boundary(arguments.boundary)
    boundary = conditions[0], conditions[-1]
    given = {
        name: parse_coefficient(
            f"--{name}", getattr(arguments, name).strip(), interval, arguments.interpolation
        )
        for name in "pqw"
    }
    if interval is None:
        tables = [one for one in given.values() if isinstance(one, Table)]
        if not tables:
            raise argparse.ArgumentError(
                None, "--interval is required, unless a table supplies it or --box is given"
            )
        interval = max(float(one.x[0]) for one in tables), min(float(one.x[-1]) for one in tables)
        if interval[0] >= interval[1]:
            raise ValueError("the tables have no stretch of x in common")
    return SturmLiouville(**given, interval=interval, boundary=boundary, points=points)
