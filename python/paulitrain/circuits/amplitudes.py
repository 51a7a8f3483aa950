"""Given amplitudes on a few qubits, by a tree of multiplexed rotations (Möttönen, 2005)."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from paulitrain import _core
from paulitrain._checks import Array
from paulitrain.circuits.formulas import Duration
from paulitrain.circuits.rotations import Angles, Diagonal, Multiplexer, append_y_rotation

# Angles that differ by no more than this are the same but for round-off.
_SAME_ANGLE = 1e-14


def selected_angles(table: Array, matters: Array, qubits: Sequence[int]) -> Angles:
    """Return the angles of a table with an axis for each qubit, through as few as can tell them."""
    selectors = list(qubits)
    for axis in reversed(range(len(qubits))):
        (zero, one), (has_zero, has_one) = (
            np.moveaxis(table, axis, 0),
            np.moveaxis(matters, axis, 0),
        )
        if not np.any(has_zero & has_one & (np.abs(zero - one) > _SAME_ANGLE)):
            table, matters = np.where(has_zero, zero, one), has_zero | has_one
            del selectors[axis]
    places, values = Angles.of_table(np.where(matters, table, 0.0))
    z = np.zeros_like(places)
    for bit, qubit in enumerate(reversed(selectors)):
        z |= _core.extract(places, 1 << bit) << np.uint64(qubit)
    return Angles(z, values).where(np.abs(values) > _SAME_ANGLE * np.abs(values).max(initial=0))


def append_amplitudes(
    circuit: Any, amplitudes: Array, qubits: Sequence[int], controls: int = 0
) -> None:
    """Take the qubits from 0 to that state, normalised, where the controls are 1.

    The first of the qubits has the highest bit of the flat index.
    """
    level, rotations = amplitudes.astype(complex).reshape((2,) * len(qubits)), []
    while level.ndim:
        zero, one, above = level[..., 0], level[..., 1], qubits[: level.ndim - 1]
        # RY gives either sign, so a real state needs no RZ.
        phases = np.angle(one * zero.conj())
        phases -= math.pi * np.round(phases / math.pi)
        zero, one = zero * np.exp(0.5j * phases), one * np.exp(-0.5j * phases)
        common = np.exp(1j * np.angle(np.where(zero, zero, one)))
        tilts = 2 * np.arctan2((one / common).real, np.abs(zero))
        level = np.asarray(np.hypot(np.abs(zero), np.abs(one)) * common)
        phases = np.where(np.abs(phases) > _SAME_ANGLE, phases, 0.0)
        rotations.append([selected_angles(table, level != 0, above) for table in (tilts, phases)])
    for target, (about_y, about_z) in zip(qubits, reversed(rotations), strict=True):
        if len(about_y.z):
            append_y_rotation(circuit, Multiplexer(about_y, controls, target), target)
        if len(about_z.z):
            Multiplexer(about_z, controls, target).append_to(circuit, Duration(1.0))
    if phase := np.angle(level):
        Diagonal(Angles.of_table(-2 * phase), controls).append_to(circuit, Duration(1.0))
