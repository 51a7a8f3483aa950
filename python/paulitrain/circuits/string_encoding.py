"""The block encoding of a sum of Pauli strings, as a linear combination of unitaries."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from paulitrain._checks import Array
from paulitrain.circuits.amplitudes import append_amplitudes
from paulitrain.circuits.gates import append_and, new_circuit

# The gates before and after a CNOT that make it a controlled letter.
_AROUND_CNOT = {"X": ([], []), "Y": (["sdg"], ["s"]), "Z": (["h"], ["h"])}


def _append_string(circuit: Any, label: str, control: int | None) -> None:
    for qubit, letter in enumerate(reversed(label)):
        if letter != "I" and control is None:
            getattr(circuit, letter.lower())(qubit)
        elif letter != "I":
            before, after = _AROUND_CNOT[letter]
            for gate in before:
                getattr(circuit, gate)(qubit)
            circuit.cx(control, qubit)
            for gate in after:
                getattr(circuit, gate)(qubit)


def _append_selection(
    circuit: Any, labels: Sequence[str], index: range, helpers: range, control: int | None
) -> None:
    """Apply the string that the index numbers, by unary iteration (Babbush et al., 2018)."""
    if len(labels) == 1:
        _append_string(circuit, labels[0], control)
        return
    top = (len(labels) - 1).bit_length() - 1
    bit, low, high = index[top], labels[: 1 << top], labels[1 << top :]
    branch, spare = (bit, helpers) if control is None else (helpers[0], helpers[1:])
    circuit.x(bit)
    if control is not None:
        append_and(circuit, control, bit, branch)
    _append_selection(circuit, low, index, spare, branch)
    circuit.x(bit)
    if control is not None:
        circuit.cx(control, branch)
    _append_selection(circuit, high, index, spare, branch)
    if control is not None:
        append_and(circuit, control, bit, branch)


def encode_strings(labels: Sequence[str], coeffs: Array) -> Any:
    """Return the circuit whose top left block is the sum, over the one-norm of its coefficients."""
    n, bits = len(labels[0]), (len(labels) - 1).bit_length()
    index, helpers = range(n, n + bits), range(n + bits, n + 2 * bits - 1)
    circuit, roots = new_circuit(n + bits + len(helpers)), np.sqrt(np.abs(coeffs))
    before, after = new_circuit(bits), new_circuit(bits)
    for half, amplitudes in ((before, coeffs / roots), (after, roots)):
        padded = np.pad(amplitudes / roots.max(), (0, (1 << bits) - len(labels)))
        append_amplitudes(half, padded, range(bits)[::-1])
    circuit.compose(before, index, inplace=True)
    _append_selection(circuit, labels, index, helpers, None)
    circuit.compose(after.inverse(), index, inplace=True)
    return circuit
