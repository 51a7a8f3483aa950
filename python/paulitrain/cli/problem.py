"""The problem that the flags of `paulitrain solve` describe."""

import argparse
import re
from typing import Any

from paulitrain._progress import progress_bar
from paulitrain.cli.expressions import parse_constant, parse_expression
from paulitrain.io.functions import read_function
from paulitrain.io.sources import is_readable, split_choice
from paulitrain.problems.boundaries import Bloch, End, Robin
from paulitrain.problems.sturm_liouville import SturmLiouville
from paulitrain.problems.table import Table

_LOOKS_LIKE_A_FILE = re.compile(r"\.(csv|tsv|txt|dat|npy|npz|mat|gz|bz2|xz)(:.*)?$", re.IGNORECASE)


def _ends(words: list[str]) -> tuple[End, End]:
    text = " ".join(words).lower().replace(", ", ",")
    text = re.sub(r"robin\(([^,]+,[^,\s]+)\)", r"robin:\1", text)
    if bloch := re.fullmatch(r"\s*bloch(?::(.+)|(\(.+\)))", text):
        return (Bloch(parse_constant("--boundary", bloch[1] or bloch[2])),) * 2
    ends = [
        name or Robin(parse_constant("--boundary", alpha), parse_constant("--boundary", beta))
        for alpha, beta, name in re.findall(r"robin:([^,]+),([^,\s]+)|([^,\s]+)", text)
    ]
    known = all(isinstance(e, Robin) or e in ("dirichlet", "neumann", "periodic") for e in ends)
    if len(ends) not in (1, 2) or not known:
        raise ValueError(
            f"--boundary {' '.join(word.strip() for word in words)}: give one or two of dirichlet, "
            "neumann, periodic and robin:ALPHA,BETA, or else bloch:PHASE"
        )
    return ends[0], ends[-1]


def parse_coefficient(flag: str, text: str, interval: tuple[float, float] | None, kind: str) -> Any:
    try:
        return parse_expression(flag, text)
    except ValueError:
        if not is_readable(split_choice(text)[0]):
            if _LOOKS_LIKE_A_FILE.search(text):
                raise ValueError(f"{flag} {text}: no such file") from None
            raise
    with progress_bar(f"reading {text}"):
        return read_function(text, interval, kind)


def parse_problem(arguments: argparse.Namespace) -> SturmLiouville:
    interval = None
    if arguments.interval:
        ends = [parse_constant("--interval", text) for text in arguments.interval]
        interval = SturmLiouville(interval=ends).interval
    points = [parse_constant("--points", text) for text in arguments.points]
    boundary = _ends(arguments.boundary)
    given = {
        name: parse_coefficient(
            f"--{name}", getattr(arguments, name).strip(), interval, arguments.interpolation
        )
        for name in "pqw"
    }
    if interval is None:
        tables = [one for one in given.values() if isinstance(one, Table)]
        if not tables:
            raise argparse.ArgumentError(None, "--interval is required, unless a table supplies it")
        interval = max(float(one.x[0]) for one in tables), min(float(one.x[-1]) for one in tables)
        if interval[0] >= interval[1]:
            raise ValueError("the tables have no stretch of x in common")
    return SturmLiouville(**given, interval=interval, boundary=boundary, points=points)
