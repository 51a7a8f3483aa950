"""paulitrain solve"""

import argparse
import io
from collections.abc import Callable

import numpy as np

from paulitrain._checks import import_optional
from paulitrain._progress import progress_bar
from paulitrain.cli.expressions import parse_number
from paulitrain.cli.levels import levels_report
from paulitrain.cli.outputs import output_format, picture_format, pyplot_with_a_window
from paulitrain.cli.problem import parse_coefficient, parse_problem
from paulitrain.cli.report import Report
from paulitrain.io.archive import save
from paulitrain.io.atomic import check_writable, replacing
from paulitrain.io.sources import split_choice
from paulitrain.problems.sturm_liouville import SturmLiouville, definition_of
from paulitrain.solvers.equation import defeats_grids
from paulitrain.solvers.solving import solve
from paulitrain.solvers.spectrum import Spectrum

_DEFAULT_QUBITS = 30
_ROWS = 1001
# A table's format is its delimiter.
_OUTPUTS = {
    ".csv": ",",
    ".tsv": "\t",
    ".txt": " ",
    ".dat": " ",
    ".npy": "npy",
    ".json": "json",
    ".ptz": "ptz",
    ".zip": "ptz",
}


def _qubits(text: str) -> str:
    """It stays a word, to tell it from the default."""
    word = text.strip().lower()
    try:
        return "auto" if word in ("auto", "none") else str(int(word))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is neither an integer nor auto") from None


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    for name, default in [("p", "1"), ("q", "0"), ("w", "1")]:
        text = f"an expression in x, or a table as FILE or FILE:COLUMN (default {default})"
        add(f"--{name}", default=default, metavar="EXPR|FILE", help=text)
    add(
        "--interval",
        nargs=2,
        metavar=("A", "B"),
        help="such as: 0 2*pi, or 0 inf (default: what the tables cover)",
    )
    add(
        "--boundary",
        nargs="+",
        default=["dirichlet"],
        metavar="END",
        help="one for both ends, or one each: dirichlet (default), neumann, periodic, "
        "bloch:PHASE, or robin:ALPHA,BETA for alpha u + beta p u' = 0",
    )
    add(
        "--interpolation",
        choices=["linear", "cubic"],
        default="linear",
        help="between a table's rows",
    )
    add(
        "--qubits",
        type=_qubits,
        default=_DEFAULT_QUBITS,
        help="the grid has 2**QUBITS points; auto solves the differential equation itself "
        "(default: 30, or auto at an infinite end or one where grids converge slowly)",
    )
    add("--states", type=int, default=1, help="how many levels to find (default 1)")
    add("--first", type=int, default=0, help="the index of the first of them (default 0)")
    add("--near", metavar="VALUE", help="find the levels nearest to this value instead")
    add(
        "--derivative",
        type=int,
        choices=[0, 1, 2],
        default=0,
        help="of the eigenfunctions that --output gets, and in --matrix-elements",
    )
    add(
        "--matrix-elements",
        metavar="EXPR|FILE",
        help="also print the integrals of w conj(u_i) f u_j for this f",
    )
    add("--method", choices=["auto", "dmrg", "ite"], default="auto")
    add("--tol", type=float, help="the relative error allowed")
    add("--max-bond", type=int, help="the largest bond of a state")
    add("--points", nargs="+", default=[], metavar="X", help="where narrow features are")
    add("--plot", nargs="?", const="", metavar="FILE", help="draw to a file, or else a window")
    add(
        "--output",
        metavar="FILE",
        help=".csv, .tsv, .txt, .npy or -: eigenfunctions on 1001 points; .json: the report; "
        ".ptz: a file for load()",
    )


def _drawer(path: str) -> Callable[[Spectrum], None]:
    """It refuses at once what it could not draw."""
    if not path:
        pyplot = pyplot_with_a_window()
        return lambda spectrum: spectrum.plot() and pyplot.show()
    kind = picture_format(path)

    def draw(spectrum: Spectrum) -> None:
        figure = import_optional("matplotlib.figure", "matplotlib").Figure(layout="constrained")
        spectrum.plot(figure.subplots())
        with replacing(path) as stream:
            figure.savefig(stream, format=kind, dpi=150)

    return draw


def _write(spectrum: Spectrum, report: Report, path: str, kind: str, derivative: int) -> None:
    if kind == "ptz":
        save(path, spectrum)
        return
    content = io.BytesIO()
    if kind == "json":
        content.write(f"{report.json()}\n".encode())
    else:
        start, stop = spectrum.grid.interval
        columns = {"x": np.linspace(start, stop, _ROWS)}
        for i, (level,) in enumerate(spectrum.indices):
            u, name = spectrum.eigenfunction(i, derivative=derivative)(columns["x"]), f"u{level}"
            columns |= (
                {f"{name}_real": u.real, f"{name}_imag": u.imag}
                if np.iscomplexobj(u)
                else {name: u}
            )
        rows = np.transpose(list(columns.values()))
        if kind == "npy":
            np.save(content, rows)
        else:
            header = kind.join(columns)
            # Tools that read spaces take a header for a comment.
            np.savetxt(content, rows, "%.17g", kind, header=header, comments="# " * (kind == " "))
    with replacing(path) as stream:
        stream.write(content.getvalue())


def _chosen_qubits(arguments: argparse.Namespace, problem: SturmLiouville) -> int | None:
    if isinstance(arguments.qubits, str):
        return None if arguments.qubits == "auto" else int(arguments.qubits)
    is_auto = arguments.method == "auto" and defeats_grids(definition_of(problem))
    return None if is_auto else _DEFAULT_QUBITS


def run(arguments: argparse.Namespace) -> Report:
    texts = arguments.p, arguments.q, arguments.w, arguments.matrix_elements or "1"
    inputs = [split_choice(text.strip())[0] for text in texts]
    for path in filter(None, [arguments.plot, arguments.output]):
        check_writable(path, *inputs)
    kind = arguments.output and output_format(arguments.output, _OUTPUTS, "ptz")
    draw = None if arguments.plot is None else _drawer(arguments.plot)
    problem = parse_problem(arguments)
    options = {name: getattr(arguments, name) for name in ("method", "tol", "max_bond", "threads")}
    if arguments.near is not None:
        options["near"] = parse_number("--near", arguments.near.strip())
    f, qubits = arguments.matrix_elements, _chosen_qubits(arguments, problem)
    if f is not None:
        f = parse_coefficient("--matrix-elements", f.strip(), None, arguments.interpolation)
    spectrum = solve(problem, qubits, arguments.states, first=arguments.first, **options)
    matrix = None if f is None else spectrum.matrix_elements(f, derivative=arguments.derivative)
    report = levels_report(spectrum, problem.interval, qubits, matrix)
    if arguments.output:
        with progress_bar(f"writing {arguments.output}"):
            _write(spectrum, report, arguments.output, kind, arguments.derivative)
    if draw:
        draw(spectrum)
    return report
