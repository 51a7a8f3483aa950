"""The lowest eigenvectors of a kinetic part, and their exact sums with trains on any grid.

Sums over the nodes of an axis are means, and a mode has a mean square of 1.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from paulitrain._checks import Array
from paulitrain.algorithms.separation import Kinetic
from paulitrain.linalg.tensors import along

# The sign with which a wall reflects a wave.
DIRICHLET, NEUMANN = -1, 1
Walls = tuple[int, int]
# How far a wall lies outside the outermost node.
_WALL_DISTANCE = {DIRICHLET: 1.0, NEUMANN: 0.5}
# An end is Dirichlet's if its excess is under this share of the coupling, which is round-off.
_NO_EXCESS = 1e-14


def walls_of(kinetic: Kinetic) -> Walls | None:
    """Return None for a ring. A Robin end is a Neumann wall with a potential at its node."""
    left, right = (
        DIRICHLET if abs(excess) <= _NO_EXCESS * abs(kinetic.hop) else NEUMANN
        for excess in kinetic.excess
    )
    return None if kinetic.corner else (left, right)


def length_between(walls: Walls, size: int) -> float:
    return size - 1 + sum(map(_WALL_DISTANCE.__getitem__, walls))


class WaveSums(NamedTuple):
    """The functions ``matrix @ exp(1j * frequencies * node)``."""

    frequencies: Array
    matrix: Array


def _axis_core(cores: Sequence[Array], sums: WaveSums) -> Array:
    """Contract the cores of one axis to (left, function, right)."""
    product = np.eye(len(cores[0]))[None]
    for bit, core in zip(reversed(range(len(cores))), cores, strict=True):
        phases = np.exp(1j * 2.0**bit * sums.frequencies)[:, None, None]
        zero, one = core[:, :, 0].swapaxes(0, 1)  # a state has one column
        product = (product @ zero + phases * (product @ one)) / 2
    return along(sums.matrix, product, 0).swapaxes(0, 1)


def means_with(
    cores: Sequence[Array], axis_qubits: Sequence[int], functions: Sequence[WaveSums], is_real: bool
) -> Array:
    """Return the mean of a train times each product of one function for each axis.

    With `is_real`, the train is real, and the functions are the real parts of those given.
    """
    means, first = np.ones(1), 0
    for count, sums in zip(axis_qubits, functions, strict=True):
        core = _axis_core(cores[first : first + count], sums)
        means, first = np.tensordot(means, core.real if is_real else core, 1), first + count
    return means[..., 0]


class Modes:
    """The lowest sines or cosines between two walls, or waves of a ring.

    A mode is ``sum(amplitudes * exp(1j * frequencies * node))`` over one column of those arrays: a
    single wave on a ring, and a wave with its reflection between walls.

    A product of two modes is a short Fourier series, so it is fixed by its values at a few evenly
    spaced *points*, which need not be nodes. Its mean with a potential is then a weighted sum over
    the points, and each weight is the potential's mean with that point's interpolating function.
    """

    def __init__(self, kinetic: Kinetic, count: int) -> None:
        walls, count = walls_of(kinetic), min(count, kinetic.size)
        self._size, self._is_ring, index = kinetic.size, walls is None, np.arange(count)
        self.is_complete = count == kinetic.size  # so that they span every state
        # The modes live on an interval, from wall to wall or once around, in units of nodes.
        if walls is None:
            self._start, self._length = 0.0, float(self._size)
            numbers = np.where(index % 2, -(index + 1) // 2, index // 2)  # 0, -1, 1, -2, ...
            frequencies = (2 * math.pi * numbers + kinetic.twist) / self._length
            self._frequencies, self._amplitudes = frequencies[None], np.ones((1, count), complex)
        else:
            self._start, self._length = -_WALL_DISTANCE[walls[0]], length_between(walls, self._size)
            # A Dirichlet wall adds a quarter of a wave.
            frequencies = math.pi * (index + walls.count(DIRICHLET) / 2) / self._length
            # A constant has twice the mean square of a cosine with its amplitude.
            sizes = np.sqrt(self._size / self._length / np.where(frequencies, 2, 4))
            phases = np.exp(-1j * frequencies * self._start) / (1j if walls[0] == DIRICHLET else 1)
            self._frequencies = np.stack([frequencies, -frequencies])
            self._amplitudes = sizes * np.stack([phases, phases.conj()])
        self._points = (np.arange(2 * count + 1) + 0.5) / (2 * count + 1)  # as shares of the length

        energies = kinetic.energies(frequencies)
        self.kinetic_matrix, self.highest_energy = np.diag(energies), float(np.abs(energies).max())
        for side, node in enumerate((0, self._size - 1)):
            if walls and walls[side] == NEUMANN:
                robin_potential = kinetic.excess[side] + kinetic.hop
                (values,) = self.at(np.array([float(node)]))
                self.kinetic_matrix += robin_potential / self._size * np.outer(values, values)

    def conjugates(self) -> WaveSums:
        """A state's means with these are its coefficients."""
        matrix = np.hstack([np.diag(row) for row in self._amplitudes.conj()])
        return WaveSums(-self._frequencies.ravel(), matrix)

    def at(self, places: Array) -> Array:
        """Return a row for each place, which is in units of nodes."""
        values = (self._amplitudes * np.exp(1j * places[:, None, None] * self._frequencies)).sum(1)
        return np.asarray(values if self._is_ring else values.real.copy())

    def at_points(self) -> Array:
        """Return a row for each of the points."""
        return self.at(self._start + self._length * self._points)

    def interpolants(self) -> WaveSums:
        """Return a function for each point, whose real part is 1 there and 0 at the others."""
        count = len(self._points)
        # Between walls, products are series of cosines. On a ring, they have whole waves.
        half_waves = 2 * np.arange(count // 2 + 1) if self._is_ring else np.arange(count)
        angles = math.pi * np.outer(self._points, half_waves)
        frequencies = math.pi * half_waves / self._length
        factors = np.where(half_waves, 2, 1) / count * np.exp(-1j * frequencies * self._start)
        kernel = np.exp(-1j * angles) if self._is_ring else np.cos(angles)
        return WaveSums(frequencies, kernel * factors)

    def spectra(self, frequencies: Array) -> Array:
        """Return the mean of ``exp(-1j * frequency * node)`` times each mode, a row a frequency."""
        cycles = (self._frequencies - frequencies[:, None, None]) / (2 * math.pi)
        cycles -= np.round(cycles)
        # The mean over the nodes is a geometric series.
        means = np.sinc(float(self._size) * cycles) / np.sinc(cycles)
        phases = np.exp(1j * math.pi * (self._size - 1.0) * cycles)
        return np.asarray((self._amplitudes * means * phases).sum(1))
