"""The entry point: arguments in; a report, or one line of error, out."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

import paulitrain
from paulitrain import _core
from paulitrain.cli import decompose, solve
from paulitrain.cli.report import Report, table


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        _say("error", f"{message}; see {self.prog} --help")
        sys.exit(2)


def _say(kind: str, message: Any) -> None:
    print(f"paulitrain: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


def _info(arguments: argparse.Namespace) -> Report:
    fields = {
        "version": paulitrain.__version__,
        "simd": _core.simd_level,
        "threads": _core.default_threads(),
        "openmp": _core.has_openmp,
    }
    return Report(fields, table(list(fields.items())))


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="paulitrain", description=(paulitrain.__doc__ or "").split("\n")[0])
    parser.add_argument("--version", action="version", version=paulitrain.__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, module, summary in [
        ("solve", solve, "find the lowest eigenvalues of -(p u')' + q u = lambda w u"),
        ("decompose", decompose, "expand a matrix in Pauli strings"),
        ("info", None, "show the version, SIMD level and threads"),
    ]:
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        command.set_defaults(run=module.run if module else _info)
        if module:
            module.add_arguments(command)
            command.add_argument("--threads", type=int, help="the default is all cores")
        command.add_argument("--json", action="store_true", help="print JSON, not a table")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Return 0; or 1 for an error, 2 for bad usage, 3 if not converged, 130 if interrupted."""
    # A leading space keeps values such as -pi and -1/x from being taken for options.
    words = [
        f" {word}" if word.startswith("-") and not word.startswith("--") and word != "-h" else word
        for word in (sys.argv[1:] if argv is None else argv)
    ]
    arguments = _parser().parse_args(words)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", RuntimeWarning)
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            report: Report = arguments.run(arguments)
        print(report.json() if arguments.json else report.text, flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (ValueError, TypeError, ArithmeticError, MemoryError, OSError, ImportError) as error:
        if isinstance(error, OSError) and error.filename:
            _say("error", f"{error.filename}: {error.strerror}")
        else:
            _say("error", error)
        return 1
    except KeyboardInterrupt:
        _say("error", "interrupted")
        return 130
    return report.status
