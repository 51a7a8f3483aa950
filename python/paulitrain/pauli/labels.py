"""Between labels such as "XIZ" and bit masks. The leftmost letter is the highest bit."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np

from paulitrain._checks import Array

MAX_QUBITS = 64
LETTERS = "IXZY"  # indexed by x + 2 z

_X_DIGITS = str.maketrans(LETTERS, "0101")
_Z_DIGITS = str.maketrans(LETTERS, "0011")


def parse_label(label: Any, num_qubits: int | None = None) -> tuple[int, int]:
    """Return the masks x and z."""
    if not isinstance(label, str):
        raise TypeError(f"label must be a string such as 'XIZ', not {label!r}")
    if not label or label.strip(LETTERS):
        raise ValueError(f"label {label!r} must be made of the capital letters I, X, Y and Z")
    if num_qubits is not None and len(label) != num_qubits:
        raise ValueError(f"label {label!r} has {len(label)} letters for {num_qubits} qubits")
    if len(label) > MAX_QUBITS:
        raise ValueError(f"label has {len(label)} letters; the limit is {MAX_QUBITS} qubits")
    return int(label.translate(_X_DIGITS), 2), int(label.translate(_Z_DIGITS), 2)


def parse_labels(labels: Sequence[Any], num_qubits: int) -> tuple[Array, Array]:
    masks = np.array([parse_label(label, num_qubits) for label in labels], np.uint64)
    masks = masks.reshape(-1, 2)
    return masks[:, 0], masks[:, 1]


def as_masks(name: str, masks: Any, num_qubits: int) -> Array:
    """A caller's masks, as uint64."""
    if np.ma.is_masked(masks):
        raise ValueError(f"{name} has masked entries; give them values with .filled()")
    # NumPy would make floats of a list that spans int64 and uint64.
    array = np.asarray(masks, None if isinstance(masks, np.ndarray) else object)
    if array.ndim != 1:
        raise ValueError(f"{name} has shape {array.shape}; it must have one integer mask per term")
    is_objects = array.dtype.kind == "O" and all(isinstance(item, Integral) for item in array)
    if len(array) and array.dtype.kind not in "iu" and not is_objects:
        raise TypeError(f"{name} must hold integers, whose bits stand for the qubits")
    for mask in (int(array.min()), int(array.max())) if len(array) else ():
        if not 0 <= mask < 1 << num_qubits:
            raise ValueError(f"{name} has {mask}; masks must be from 0 to 2**{num_qubits} - 1")
    return array.astype(np.uint64, copy=False)


def to_bits(masks: Array, count: int) -> Array:
    """Return uint8 of shape (len(masks), count), lowest bit first."""
    octets = np.ascontiguousarray(masks, "<u8").view(np.uint8).reshape(-1, 8)
    return np.unpackbits(octets, axis=1, count=count, bitorder="little")


def from_bits(bits: Array) -> Array:
    """The inverse of `to_bits`."""
    packed = np.packbits(bits, axis=1, bitorder="little")
    octets = np.zeros((len(bits), 8), np.uint8)
    octets[:, : packed.shape[1]] = packed
    return octets.view("<u8").ravel().astype(np.uint64, copy=False)


def letter_codes(x: Array, z: Array, num_qubits: int) -> Array:
    """Return indices into LETTERS, one row per string, leftmost letter first."""
    codes: Array = to_bits(x, num_qubits) + 2 * to_bits(z, num_qubits)
    return codes[:, ::-1]


def format_labels(x: Array, z: Array, num_qubits: int) -> list[str]:
    letters = np.frombuffer(LETTERS.encode(), np.uint8)[letter_codes(x, z, num_qubits)]
    text = letters.tobytes().decode()
    return [text[i : i + num_qubits] for i in range(0, len(text), num_qubits)]
