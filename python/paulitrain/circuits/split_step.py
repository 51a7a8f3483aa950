"""The split-step Fourier method as a circuit, on a coarse grid inside a fine one.

Each setting of an axis's low bits is a shifted copy of the coarse grid of its high bits. For a
smooth state, phases between the wave number and the low bits undo those shifts. All copies are
then alike, and the steps need only the high bits. The same phases put the shifts back at the end.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from paulitrain._checks import Array
from paulitrain.circuits.formulas import Duration, schedule, total_cost
from paulitrain.circuits.gates import (
    append_fourier,
    append_pair_phases,
    append_phases,
    axis_qubits,
    new_circuit,
    wave_phases,
)
from paulitrain.circuits.rotations import Angles, Diagonal
from paulitrain.linalg.fourier_extension import wave_numbers
from paulitrain.linalg.tensors import outer_sum

_KINETIC, _POTENTIAL = 0, 1


class Ring(NamedTuple):
    """An axis as the Fourier transform sees it, with its ends joined.

    If `mirror` is 1 or -1, a helper qubit doubles the axis, with an even or odd mirror image.
    """

    data_bits: int
    mirror: int
    twist: float  # the phase that a wave gains around the ring
    coarse_bits: int = 1
    idle_bits: int = 0  # the lowest, whose shifts are too small to undo

    @property
    def bits(self) -> int:
        return self.data_bits + bool(self.mirror)

    @property
    def spacing(self) -> int:
        """Of the coarse grid, in nodes."""
        return 1 << self.bits - self.coarse_bits

    def frequencies(self) -> Array:
        """Of the coarse grid's waves, in radians from node to node, and in NumPy's order."""
        numbers = wave_numbers(1 << self.coarse_bits)
        return np.asarray((2 * math.pi * numbers + self.twist) / 2.0**self.bits)

    def coarse_nodes(self) -> Array:
        """The nodes of the axis, one amid each cell, that the coarse grid stands for."""
        nodes = self.spacing * np.arange(1 << self.coarse_bits) + self.spacing // 2
        return np.minimum(nodes, (2 << self.data_bits) - 1 - nodes)

    def append_coarsening(self, circuit: Any, qubits: Sequence[int]) -> None:
        """Leave the coarse grid's Fourier coefficients on the high qubits, in reverse order."""
        if self.mirror:
            circuit.ry(self.mirror * math.pi / 2, qubits[-1])
            circuit.cx(qubits[-1], qubits[:-1])
        append_phases(circuit, -self.twist * 2.0 ** (np.arange(self.bits) - self.bits), qubits)
        low = self.bits - self.coarse_bits
        append_fourier(circuit, qubits[low:])
        waves, angles = qubits[low:][::-1], wave_phases(self.coarse_bits, self.bits, self.bits)
        shifted = slice(self.idle_bits, low)
        append_pair_phases(circuit, -angles[:, shifted], waves, qubits[shifted])
        # The idle bits count with their mean.
        offset = self.spacing // 2 - (2.0**self.idle_bits - 1) / 2
        append_phases(circuit, offset * angles[:, 0], waves)


class SplitStep:
    """Product formulas of a kinetic energy for each axis, by wave number, and a potential."""

    def __init__(
        self, rings: Sequence[Ring], kinetics: Sequence[Angles], potential: Angles
    ) -> None:
        self._rings, sizes = rings, [1 << ring.coarse_bits for ring in rings]
        # RZ(a) is exp(-i a Z / 2).
        self._kinetics = [Diagonal(energies.times(2)) for energies in kinetics]
        self._potential = Diagonal(potential.times(2))
        self._tables = {
            _KINETIC: outer_sum(map(Angles.table, kinetics, sizes)),
            _POTENTIAL: potential.table(math.prod(sizes)).reshape(sizes),
        }
        # A constant potential commutes with the kinetic energy, and needs no transform.
        self._groups = 2 if potential.bits else 1

    def gates(self, steps: int, order: int) -> int:
        """Those of the steps alone, counted as by `Diagonal`."""
        transforms = sum(4 * ring.coarse_bits * (ring.coarse_bits - 1) for ring in self._rings)
        costs = [sum(part.gates for part in self._kinetics), transforms + self._potential.gates]
        return total_cost(costs[: self._groups], steps, order)

    def apply(self, coefficients: Array, time: float, steps: int, order: int) -> Array:
        """Simulate it on Fourier coefficients, which have the rings as their last axes."""
        axes, phases = range(-len(self._rings), 0), dict[tuple[int, float], Array]()
        for group, length in schedule(self._groups, steps, order):
            if (group, length) not in phases:
                phases[group, length] = np.exp(-1j * time * (length / steps) * self._tables[group])
            if group == _KINETIC:
                coefficients = phases[group, length] * coefficients
            else:
                values = phases[group, length] * np.fft.ifftn(coefficients, axes=axes)
                coefficients = np.fft.fftn(values, axes=axes)
        if self._groups == 1:
            return np.asarray(np.exp(-1j * time * self._tables[_POTENTIAL]) * coefficients)
        return coefficients

    def _factor(self, group: int, time: float) -> Any:
        """Return its circuit on the coarse bits alone."""
        registers = axis_qubits([ring.coarse_bits for ring in self._rings])
        factor = new_circuit(sum(map(len, registers)))
        if group == _KINETIC:
            for kinetic, qubits in zip(self._kinetics, registers, strict=True):
                kinetic.append_to(part := new_circuit(len(qubits)), Duration(time))
                factor.compose(part, qubits[::-1], inplace=True)
            return factor
        transform = new_circuit(factor.num_qubits)
        for qubits in registers:
            append_fourier(transform, qubits)
        self._potential.append_to(factor, Duration(time))
        return transform.inverse().compose(factor).compose(transform)

    def circuit(self, time: float, steps: int, order: int) -> Any:
        registers = axis_qubits([ring.data_bits for ring in self._rings])
        coarsening = new_circuit(sum(ring.bits for ring in self._rings))
        helper, coarse = sum(map(len, registers)), list[int]()
        for ring, qubits in zip(self._rings, registers, strict=True):
            if ring.mirror:
                qubits.append(helper)
                helper += 1
            ring.append_coarsening(coarsening, qubits)
            coarse = qubits[-ring.coarse_bits :] + coarse
        circuit, factors = coarsening.copy(), dict[tuple[int, float], Any]()
        for group, length in schedule(self._groups, steps, order):
            if (group, length) not in factors:
                factors[group, length] = self._factor(group, time * (length / steps))
            circuit.compose(factors[group, length], coarse, inplace=True)
        if self._groups == 1:
            self._potential.append_to(circuit, Duration(time))
        circuit.compose(coarsening.inverse(), inplace=True)
        return circuit
