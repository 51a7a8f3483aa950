"""The entry point: arguments in; a report, or one line of error, out."""

import argparse
import contextlib
import os
import re
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from typing import NoReturn

import paulitrain
from paulitrain import _core
from paulitrain._startup import INTERRUPTED, exit_quietly
from paulitrain.cli import decompose, solve
from paulitrain.cli.messages import say
from paulitrain.cli.report import Report, table
from paulitrain.io.atomic import STANDARD_STREAM


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        say("error", f"{message}; see {self.prog} --help")
        sys.exit(2)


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
        (
            "solve",
            solve,
            "find eigenvalues of -(p u')' + q u = lambda w u, in one to three dimensions",
        ),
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


def _parse(words: Sequence[str]) -> argparse.Namespace:
    # A leading space keeps values such as -pi and -1/x from being taken for options.
    is_value = re.compile(r"-(?!-|h$).+", re.DOTALL).fullmatch
    spaced = {f" {word}": word for word in words if is_value(word)}
    arguments = _parser().parse_args([f" {word}" if is_value(word) else word for word in words])
    for name, value in vars(arguments).items():
        if isinstance(value, str):
            setattr(arguments, name, spaced.get(value, value))
    return arguments


class _Terminated(BaseException):
    """Raised by a signal, so that a partial file is removed on the way out."""


def _terminate(number: int, _: object) -> None:
    raise _Terminated(number)


@contextlib.contextmanager
def _signals_as_exceptions() -> Iterator[None]:
    before = {}
    if threading.current_thread() is threading.main_thread():
        for number in (getattr(signal, name, signal.SIGTERM) for name in ("SIGTERM", "SIGHUP")):
            if signal.getsignal(number) == signal.SIG_DFL:
                before[number] = signal.signal(number, _terminate)
        if signal.getsignal(signal.SIGINT) is exit_quietly:
            before[signal.SIGINT] = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _run(arguments: argparse.Namespace) -> int:
    with warnings.catch_warnings():
        warnings.simplefilter("always", RuntimeWarning)
        warnings.showwarning = lambda message, *_, **__: say("warning", message)
        report: Report = arguments.run(arguments)
    # What is piped on must be the output alone.
    is_piped = STANDARD_STREAM in (getattr(arguments, name, None) for name in ("output", "plot"))
    text = report.json() if arguments.json else report.text
    print(text, file=sys.stderr if is_piped else sys.stdout, flush=True)
    return report.status


def main(argv: Sequence[str] | None = None) -> int:
    """Return 0; or 1 for an error, 2 for bad usage, 3 if not converged, 128 plus a signal."""
    try:
        with _signals_as_exceptions():
            return _run(_parse(sys.argv[1:] if argv is None else argv))
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except argparse.ArgumentError as error:
        say("error", error)
        return 2
    except (ValueError, TypeError, ArithmeticError, MemoryError, OSError, ImportError) as error:
        if isinstance(error, OSError) and error.filename:
            say("error", f"{error.filename}: {error.strerror}")
        else:
            say("error", error)
        return 1
    except KeyboardInterrupt:
        say("error", "interrupted")
        return INTERRUPTED
    except _Terminated as stop:
        say("error", "terminated")
        return 128 + int(stop.args[0])
