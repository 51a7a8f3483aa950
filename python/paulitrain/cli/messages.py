"""Errors and warnings as the command prints them: on one line, and with its own flags."""

import re
import sys

# The Python functions' names for the command's options.
_FLAGS = {"k": "--states", "num_qubits": "--qubits"} | {
    name: "--" + name.replace("_", "-")
    for name in (
        *("p", "q", "w", "interval", "box", "holes", "boundary", "points", "method", "tol"),
        *("max_bond", "threads", "atol", "rtol", "pad", "first", "near"),
    )
}
_NAMES = "|".join(_FLAGS)
# Phrases that name an option in the middle of a sentence, or that have no counterpart here.
_PHRASES = {
    "pad=0.0 to decompose": "--pad 0",
    "a smaller k": "fewer --states",
    "give it more steps, a smaller dt or a larger max_bond": "give it a larger --max-bond or --tol",
    "or tol may be": "or --tol may be",
    "use more qubits": "use more --qubits",
    "Solve without a qubit count": "Use --qubits auto",
    "call solve without a qubit count": "use --qubits auto",
    "give num_qubits and": "give --qubits and",
    "give num_qubits or": "give --qubits or",
    "first and near each": "--first and --near each",
    "take first or near": "take --first or --near",
    "lower k, first or near": "lower --states, --first or --near",
    "raise tol,": "raise --tol,",
    "place in points": "place in --points",
    "with Bloch ends": "with --boundary bloch:PHASE",
}


def with_flags(message: str) -> str:
    for phrase, replacement in _PHRASES.items():
        message = message.replace(phrase, replacement)
    message = re.sub(
        rf"(?<![\w'-])({_NAMES})='?([\w.+-]+)'?", lambda m: f"{_FLAGS[m[1]]} {m[2]}", message
    )
    return re.sub(
        rf"^({_NAMES})(?= (is|must|has|cover|failed|costs|\())", lambda m: _FLAGS[m[1]], message
    )


def say(kind: str, message: object) -> None:
    print(f"paulitrain: {kind}: {with_flags(' '.join(str(message).split()))}", file=sys.stderr)
