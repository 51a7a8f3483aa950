"""The Clifford circuit that turns commuting Pauli strings into strings of I and Z."""

from typing import Any, NamedTuple

import numpy as np

from paulitrain import _core
from paulitrain._checks import Array, set_bits


class Rotation(NamedTuple):
    """CNOTs from the pivot to the other qubits of `x`, then S^H on it if `is_y`, and then H."""

    x: int
    is_y: bool

    def append_to(self, circuit: Any) -> None:
        """Qiskit's qubit i is bit i."""
        *others, pivot = set_bits(self.x)
        for qubit in others:
            circuit.cx(pivot, qubit)
        if self.is_y:
            circuit.sdg(pivot)
        circuit.h(pivot)

    def append_inverse_to(self, circuit: Any) -> None:
        *others, pivot = set_bits(self.x)
        circuit.h(pivot)
        if self.is_y:
            circuit.s(pivot)
        for qubit in reversed(others):
            circuit.cx(pivot, qubit)


class Diagonalised(NamedTuple):
    """After the rotations, string k is ``signs[k]`` times the Z on the qubits of ``z[k]``."""

    rotations: list[Rotation]
    z: Array
    signs: Array


class _Strings:
    """Each is ``i**turns X^x Z^z``, a form in which a CNOT changes no phase."""

    def __init__(self, x: Array, z: Array) -> None:
        self.x, self.z, self.turns = x.copy(), z.copy(), _core.count_ones(x & z)

    def conjugate(self, rotation: Rotation) -> None:
        pivot = np.uint64(_core.top_bit(rotation.x))
        others = np.uint64(rotation.x) ^ pivot
        has_x = (self.x & pivot) != 0
        has_z = (_core.count_ones(self.z & np.uint64(rotation.x)) & 1) != 0
        if rotation.is_y:
            self.turns = self.turns + 3 * has_x
            has_z = has_z ^ has_x
        self.turns = self.turns + 2 * (has_x & has_z)
        self.x = (self.x & ~pivot) ^ (others * has_x) | (pivot * has_z)
        self.z = (self.z & ~pivot) | (pivot * has_x)


def diagonalise(x: Array, z: Array) -> Diagonalised:
    """Strings that agree on every qubit need no CNOT, and those of one x need one rotation.

    A string that is diagonal already commutes with the next, so that one's rotation leaves it so.
    """
    strings = _Strings(x, z)
    with_x, with_y, with_z = (int(np.bitwise_or.reduce(m)) for m in (x & ~z, x & z, ~x & z))
    one_letter = (with_x ^ with_y) & ~with_z
    rotations = [Rotation(1 << i, bool(with_y >> i & 1)) for i in set_bits(one_letter)]
    for rotation in rotations:
        strings.conjugate(rotation)
    while len(left := np.flatnonzero(strings.x)):
        lightest = left[np.argmin(_core.count_ones(strings.x[left]))]
        own_x, own_z = int(strings.x[lightest]), int(strings.z[lightest])
        rotations.append(Rotation(own_x, (own_x & own_z).bit_count() % 2 == 1))
        strings.conjugate(rotations[-1])
    return Diagonalised(rotations, strings.z, 1.0 - (strings.turns & 2))
