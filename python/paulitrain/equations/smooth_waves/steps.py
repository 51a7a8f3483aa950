"""Steps that take turns with the kinetic and the potential energy, on one trigonometric grid."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.fft

from paulitrain._checks import Array
from paulitrain._runtime import cached
from paulitrain.elements.box.trigonometric import TrigonometricGrid
from paulitrain.linalg.tensors import on_axis, outer_sum
from paulitrain.problems.coefficients import Coefficient
from paulitrain.problems.time_dependent import TimedField


def _symmetric(first: Sequence[float], middles: int) -> Array:
    """Complete the first shares of a palindrome that adds up to 1."""
    return np.array([*first, *[(1 - 2 * sum(first)) / middles] * middles, *first[::-1]])


# The shares of a step for which q and the kinetic energy act in turn, in the sixth-order method
# SRKN11b of Blanes and Moan, J. Comput. Appl. Math. 142 (2002) 313.
ORDER = 6
_POTENTIAL_SHARES = _symmetric(
    [
        0.0414649985182624,
        0.198128671918067,
        -0.0400061921041533,
        0.0752539843015807,
        -0.0115113874206879,
    ],
    2,
)
_KINETIC_SHARES = _symmetric(
    [
        0.123229775946271,
        0.290553797799558,
        -0.127049212625417,
        -0.246331761062075,
        0.357208872795928,
    ],
    1,
)
# Time passes with the kinetic energy. q is read just inside the step, whose ends may be its jumps.
_POTENTIAL_TIMES = np.append(0, np.cumsum(_KINETIC_SHARES))


class SmoothWave(NamedTuple):
    """i u_t = -div(p grad u) + q u, in the user's units of time, for numbers p and w."""

    stiffnesses: Sequence[float]  # for each axis, p / w over the square of its length
    w: float
    q: Coefficient
    timed_q: TimedField | None
    time_margin: float  # times within this of a jump may lie on either side of it
    # For each of q's shapes, its cosine series from a lattice that is fine enough to see all of it.
    q_series: Sequence[Array] = ()

    @property
    def is_free(self) -> bool:
        return self.q.constant is not None and not self.timed_q

    def potential(self, x: Sequence[Array], time: float) -> Array:
        if self.timed_q:
            return self.timed_q.values(x, time) / self.w
        values = self.q.at(x, may_step_aside=True) if self.q.axes else self.q.constant
        return np.asarray(values / self.w + np.zeros([1] * len(x)))

    def cosine_series(self, grid: TrigonometricGrid) -> list[Array]:
        times = self.timed_q.typical_times if self.timed_q else [0.0]
        return [
            np.asarray(scipy.fft.dctn(self.potential(grid.x, t), norm="forward")) for t in times
        ]


class Splitting:
    def __init__(self, wave: SmoothWave, grid: TrigonometricGrid) -> None:
        self.wave, self.grid, self._x = wave, grid, grid.x
        pairs = zip(wave.stiffnesses, grid.axes, strict=True)
        self.energies = [stiffness * axis.wavenumbers**2 for stiffness, axis in pairs]
        self.potential = wave.potential(self._x, 0.0)
        self._length = math.nan
        self._kinetic_factors: list[Array] = []
        self._potential_factors: list[Array] = []

    @cached
    def aliasing(self) -> Array:
        """At each point, by how much this grid's samples of q misjudge its local mean."""
        largest = np.zeros([1] * len(self._x))
        for fine, series in zip(
            self.wave.q_series, self.wave.cosine_series(self.grid), strict=False
        ):
            shared = tuple(slice(min(pair)) for pair in zip(fine.shape, series.shape, strict=True))
            change = np.zeros(series.shape, np.result_type(fine, series))
            change[shared] = fine[shared] - series[shared]
            for axis, size in enumerate(map(min, fine.shape, series.shape)):
                # A smooth filter keeps the result local. It falls to round-off at the last mode.
                taper = np.exp(-36 * (np.arange(series.shape[axis]) / size) ** 4)
                change *= on_axis(taper, axis, series.ndim)
            largest = np.maximum(largest, np.abs(scipy.fft.idctn(change, norm="forward")))
        return largest

    def _kinetic_factor(self, time: float) -> Array:
        count = len(self.energies)
        phases = (on_axis(np.exp(-1j * time * e), a, count) for a, e in enumerate(self.energies))
        return np.asarray(math.prod(phases))

    def _prepare(self, length: float) -> None:
        if length == self._length:
            return
        self._length = length
        half = [self._kinetic_factor(length * share) for share in _KINETIC_SHARES[:6]]
        self._kinetic_factors = half + half[-2::-1]
        if not self.wave.timed_q:
            half = [
                np.exp(-1j * length * share * self.potential) for share in _POTENTIAL_SHARES[:6]
            ]
            self._potential_factors = half + half[::-1]

    def _potential_factor(self, stage: int, start: float, length: float) -> Array:
        if not self.wave.timed_q:
            return self._potential_factors[stage]
        margin = min(self.wave.time_margin / abs(length), 0.01)
        time = start + length * min(max(_POTENTIAL_TIMES[stage], margin), 1 - margin)
        return np.exp(-1j * length * _POTENTIAL_SHARES[stage] * self.wave.potential(self._x, time))

    def step(self, values: Array, start: float, length: float) -> Array:
        """Return the values after a step. It is exact if the wave `is_free`."""
        transform = self.grid.transform
        if self.wave.is_free:
            factor = self._kinetic_factor(length) * np.exp(-1j * length * self.potential)
            return transform(transform(values.copy()) * factor, is_inverse=True)
        self._prepare(length)
        values = values * self._potential_factor(0, start, length)
        for stage, factor in enumerate(self._kinetic_factors, 1):
            amplitudes = transform(values)
            amplitudes *= factor
            values = transform(amplitudes, is_inverse=True)
            values *= self._potential_factor(stage, start, length)
        return values

    def kinetic_energy(self, weights: Array) -> tuple[float, float]:
        """Return its mean and its standard deviation, under weights of the modes."""
        energies = outer_sum(self.energies)
        mean = float(np.average(energies, weights=weights))
        return mean, math.sqrt(np.average((energies - mean) ** 2, weights=weights))
