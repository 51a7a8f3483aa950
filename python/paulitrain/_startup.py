"""Ctrl-C while the command is still importing NumPy and SciPy, which takes about a second.

The package imports this first. It does nothing in any process but the command's.
"""

import os
import signal
import sys

INTERRUPTED = 128 + signal.SIGINT


def exit_quietly(*_: object) -> None:
    # An exception here could surface as a failed import of some extension module.
    os.write(2, b"paulitrain: error: interrupted\n")
    os._exit(INTERRUPTED)


def _is_the_command() -> bool:
    program = sys.argv[0] if getattr(sys, "argv", None) else ""
    if program == "-m":
        # While Python looks for the module to run, its name is the word before the arguments.
        return sys.orig_argv[-len(sys.argv)].removeprefix("-m") == "paulitrain"
    return os.path.basename(program) in ("paulitrain", "paulitrain.exe")


if _is_the_command() and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
    signal.signal(signal.SIGINT, exit_quietly)
