"""Steps that take turns with the kinetic and the potential energy, on one trigonometric grid."""

import functools
import math
from collections.abc import Sequence, Set
from typing import NamedTuple

import numpy as np
import scipy.fft
from numpy.polynomial import chebyshev

from paulitrain._checks import EPSILON, TINY, Array
from paulitrain._runtime import cached
from paulitrain.elements.box.trigonometric import TrigonometricGrid
from paulitrain.equations.smooth_waves.states import State
from paulitrain.linalg.tensors import along, on_axis, outer_sum, squared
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
# Time passes with the kinetic energy.
_POTENTIAL_TIMES = np.append(0, np.cumsum(_KINETIC_SHARES))
# A stretch uses one length of step and its double, and so may the next.
_KEPT_LENGTHS = 2
# Over a stretch of steps, q is interpolated from these times, if that is right to this share of it.
_NODES, _SERIES_ROUND_OFF = chebyshev.chebpts1(16), 20 * EPSILON
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))


def _phase_factor(time: Array | float, energies: Array) -> Array:
    """Return exp(-i time energies). NumPy's tangent is far faster than its complex exponential."""
    tangents = np.tan(-0.5 * time * energies.real)
    squares = tangents * tangents
    scales = (np.exp(time * energies.imag) if energies.dtype.kind == "c" else 1) / (1 + squares)
    factors = np.empty(tangents.shape, complex)
    np.multiply(1 - squares, scales, out=factors.real)
    np.multiply(2 * tangents, scales, out=factors.imag)
    return factors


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
    def __init__(
        self, wave: SmoothWave, grid: TrigonometricGrid, joined: Set[int] = frozenset()
    ) -> None:
        """The axes in `joined` are taken for rings, which have a faster transform."""
        self.wave, self.grid, self.joined, self._x = wave, grid, set(joined), grid.x
        axes = [axis.as_ring() if index in joined else axis for index, axis in enumerate(grid.axes)]
        self._transform, pairs = (
            TrigonometricGrid(axes).transform,
            zip(wave.stiffnesses, axes, strict=True),
        )
        self.energies = [stiffness * axis.wavenumbers**2 for stiffness, axis in pairs]
        self.potential = wave.potential(self._x, 0.0)
        # The middle and half the length of a stretch of time, and q's Chebyshev series there.
        self._q_in_time: tuple[float, float, Array] | None = None
        self._factors = functools.lru_cache(_KEPT_LENGTHS)(self._new_factors)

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

    def _new_factors(self, length: float) -> tuple[list[Array], list[Array]]:
        """Return a step's kinetic factors, and those of q unless it depends on time."""
        kinetic = [self._kinetic_factor(length * share) for share in _KINETIC_SHARES[:6]]
        shares = _POTENTIAL_SHARES[: 0 if self.wave.timed_q else 6]
        potential = [_phase_factor(length * share, self.potential) for share in shares]
        return kinetic + kinetic[-2::-1], potential + potential[::-1]

    def prepare(self, start: float, stop: float) -> None:
        """Sample q for steps between these times. If a polynomial holds it, they need no more."""
        self._q_in_time = None
        if self.wave.timed_q:
            middle, half = (start + stop) / 2, (stop - start) / 2
            series = along(_TO_SERIES, self._potentials(middle + half * _NODES), 0)
            sizes = np.abs(series).reshape(len(series), -1).max(axis=1)
            if sizes[-2:].max() <= _SERIES_ROUND_OFF * sizes.max():
                self._q_in_time = middle, half, series

    def _potentials(self, times: Array) -> Array:
        return np.array(
            np.broadcast_arrays(*(self.wave.potential(self._x, t) for t in times.tolist()))
        )

    def _timed_factors(self, start: float, length: float) -> Array:
        if self._q_in_time:
            middle, half, series = self._q_in_time
            angles = np.arccos(np.clip((start - middle + length * _POTENTIAL_TIMES) / half, -1, 1))
            potentials = along(np.cos(np.outer(angles, range(len(series)))), series, 0)
        else:
            # q is read just inside the step, whose ends may be its jumps.
            margin = min(self.wave.time_margin / abs(length), _POTENTIAL_TIMES[1] / 10)
            potentials = self._potentials(
                start + length * _POTENTIAL_TIMES.clip(margin, 1 - margin)
            )
        return _phase_factor(length * on_axis(_POTENTIAL_SHARES, 0, potentials.ndim), potentials)

    def step(self, values: Array, start: float, length: float) -> Array:
        """Return the values after a step. It is exact if the wave `is_free`."""
        transform = self._transform
        if self.wave.is_free or not length:
            factor = self._kinetic_factor(length) * _phase_factor(length, self.potential)
            return transform(transform(values.copy()) * factor, is_inverse=True)
        kinetic, static = self._factors(length)
        first, *later = static or self._timed_factors(start, length)
        values = values * first
        for kinetic_factor, potential_factor in zip(kinetic, later, strict=True):
            amplitudes = transform(values)
            amplitudes *= kinetic_factor
            values = transform(amplitudes, is_inverse=True)
            values *= potential_factor
        return values

    def kinetic_energy(self, state: State) -> tuple[float, float]:
        """Return its mean and its standard deviation. No axis may be joined."""
        energies, weights = outer_sum(self.energies), squared(state.amplitudes()) + TINY
        mean = float(np.average(energies, weights=weights))
        return mean, math.sqrt(np.average((energies - mean) ** 2, weights=weights))
