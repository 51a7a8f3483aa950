"""paulitrain solve"""

import argparse
import io
import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from paulitrain._checks import import_optional
from paulitrain.cli.expressions import parse_constant, parse_expression
from paulitrain.cli.report import Report, table
from paulitrain.io.archive import save
from paulitrain.io.atomic import check_writable, replacing
from paulitrain.io.inputs import read_function
from paulitrain.problems.boundaries import End, Robin
from paulitrain.problems.sturm_liouville import SturmLiouville
from paulitrain.solvers.solving import solve
from paulitrain.solvers.spectrum import Spectrum

_CSV_ROWS = 1001


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    for name, default in [("p", "1"), ("q", "0"), ("w", "1")]:
        text = f"an expression in x, or a file of x and value columns (default {default})"
        add(f"--{name}", default=default, metavar="EXPR|FILE", help=text)
    add("--interval", nargs=2, required=True, metavar=("A", "B"), help="such as: 0 2*pi")
    add(
        "--boundary",
        nargs="+",
        default=["dirichlet"],
        metavar="END",
        help="one for both ends, or one each: dirichlet (default), neumann, periodic, or "
        "robin:ALPHA,BETA for alpha u + beta p u' = 0",
    )
    add("--qubits", type=int, default=30, help="the grid has 2**QUBITS points (default 30)")
    add("--states", type=int, default=1, help="how many of the lowest to find (default 1)")
    add("--method", choices=["auto", "dmrg", "ite"], default="auto")
    add("--tol", type=float, help="the relative error allowed")
    add("--max-bond", type=int, help="the largest bond of a state")
    add("--points", nargs="+", default=[], metavar="X", help="where narrow features are")
    add("--plot", nargs="?", const="", metavar="FILE", help="draw to a file, or else a window")
    add(
        "--output",
        metavar="FILE",
        help=".csv: eigenfunctions on 1001 points; .json: the report; else a file for load()",
    )


def _ends(words: list[str]) -> tuple[End, End]:
    text = " ".join(words).lower().replace(", ", ",")
    text = re.sub(r"robin\(([^,]+,[^,\s]+)\)", r"robin:\1", text)
    ends = [
        name or Robin(parse_constant("--boundary", alpha), parse_constant("--boundary", beta))
        for alpha, beta, name in re.findall(r"robin:([^,]+),([^,\s]+)|([^,\s]+)", text)
    ]
    known = all(isinstance(e, Robin) or e in ("dirichlet", "neumann", "periodic") for e in ends)
    if len(ends) not in (1, 2) or not known:
        raise ValueError(
            f"--boundary {' '.join(word.strip() for word in words)}: give one or two of dirichlet, "
            "neumann, periodic and robin:ALPHA,BETA"
        )
    return ends[0], ends[-1]


def _problem(arguments: argparse.Namespace) -> SturmLiouville:
    a, b = (parse_constant("--interval", text) for text in arguments.interval)
    interval = SturmLiouville(interval=(a, b)).interval
    points = [parse_constant("--points", text) for text in arguments.points]
    coefficients: dict[str, Any] = {}
    for name in "pqw":
        text = getattr(arguments, name).strip()
        try:
            coefficients[name] = parse_expression(f"--{name}", text)
        except ValueError:
            if not os.path.isfile(text):
                if re.search(r"\.(csv|tsv|txt|dat)$", text, re.IGNORECASE):
                    raise ValueError(f"--{name} {text}: no such file") from None
                raise
            coefficients[name] = read_function(text, interval)
    ends = _ends(arguments.boundary)
    return SturmLiouville(**coefficients, interval=interval, boundary=ends, points=points)


def _draw(spectrum: Spectrum, path: str) -> None:
    if not path:
        spectrum.plot()
        import_optional("matplotlib.pyplot", "matplotlib").show()
        return
    figure = import_optional("matplotlib.figure", "matplotlib").Figure(layout="constrained")
    spectrum.plot(figure.subplots())
    with replacing(path) as stream:
        figure.savefig(stream, format=Path(path).suffix[1:] or "png", dpi=150)


def _write(spectrum: Spectrum, report: Report, path: str) -> None:
    suffix = Path(path).suffix.lower()
    if suffix not in (".csv", ".json"):
        save(path, spectrum)
        return
    text = io.StringIO(report.json() + "\n" if suffix == ".json" else "")
    if suffix == ".csv":
        a, b = spectrum.grid.interval
        x, levels = np.linspace(a, b, _CSV_ROWS), range(len(spectrum.values))
        columns = np.transpose([x, *(spectrum.eigenfunction(i)(x) for i in levels)])
        header = ",".join(["x", *(f"u{i}" for i in levels)])
        np.savetxt(text, columns, "%.17g", ",", header=header, comments="")
    with replacing(path) as stream:
        stream.write(text.getvalue().encode())


def run(arguments: argparse.Namespace) -> Report:
    problem = _problem(arguments)
    for path in filter(None, [arguments.plot, arguments.output]):
        check_writable(path, arguments.p, arguments.q, arguments.w)
    if arguments.plot is not None:
        import_optional("matplotlib", "matplotlib")
    options = {name: getattr(arguments, name) for name in ("method", "tol", "max_bond", "threads")}
    spectrum = solve(problem, arguments.qubits, arguments.states, **options)
    values, errors = spectrum.values.tolist(), spectrum.errors.tolist()
    rows = [(str(i), f"{values[i]:.15g}", f"{errors[i]:.1e}") for i in range(len(values))]
    report = Report(
        {
            "num_qubits": arguments.qubits,
            "interval": problem.interval,
            "converged": spectrum.converged,
            "values": values,
            "errors": errors,
        },
        table([("level", "eigenvalue", "error"), *rows]),
        0 if spectrum.converged else 3,
    )
    if arguments.output:
        _write(spectrum, report, arguments.output)
    if arguments.plot is not None:
        _draw(spectrum, arguments.plot)
    return report
