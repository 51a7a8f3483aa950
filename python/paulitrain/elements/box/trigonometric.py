"""The modes of -u'' on an axis in closed form, with fast transforms: sines, cosines or plane waves.

A function is held by its values at the middles of equal cells, or by as many amplitudes. Either
way, its mean square is the mean of their squares.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.fft
import scipy.sparse
import scipy.special

from paulitrain._checks import Array
from paulitrain.grid.polynomials import TERMS
from paulitrain.linalg.tensors import on_axis
from paulitrain.problems.boundaries import Bloch
from paulitrain.problems.box import Line
from paulitrain.train.tucker import Factors

# By the two ends: whether the modes are sines, the type of their transform, and the half waves of
# the first.
_WALLS = {
    ("dirichlet", "dirichlet"): (True, 2, 1.0),
    ("neumann", "neumann"): (False, 2, 0.0),
    ("dirichlet", "neumann"): (True, 4, 0.5),
    ("neumann", "dirichlet"): (False, 4, 0.5),
}
# On (-1, 1), polynomials leave out of exp(i k x) at most this factor times k**TERMS.
_LEFT_OUT = math.sqrt(2 * TERMS + 1) / float(scipy.special.factorial2(2 * TERMS + 1))


def has_modes(line: Line) -> bool:
    return line.is_ring or line.ends in _WALLS


def fast_size(least: float) -> int:
    """It is even, so that no point lies in the middle of the axis, where a pole is likely."""
    return 2 * int(scipy.fft.next_fast_len(math.ceil(least / 2), real=True) or 1)


class TrigonometricAxis(NamedTuple):
    """Lengths are in units of the axis. On a Bloch ring, values lack the factor exp(i phase x)."""

    line: Line
    size: int

    @property
    def shares(self) -> Array:
        return np.asarray((np.arange(self.size) + 0.5) / self.size)

    @property
    def x(self) -> Array:
        a, b = self.line.grid.interval
        return np.asarray(a + (b - a) * self.shares)

    @property
    def phase(self) -> float:
        end = self.line.ends[0]
        return math.remainder(end.phase, 2 * math.pi) if isinstance(end, Bloch) else 0.0

    @property
    def _wall(self) -> tuple[bool, Any, float]:
        return _WALLS[str(self.line.ends[0]), str(self.line.ends[1])]

    @property
    def _turns(self) -> Array:
        """On a ring, each mode's whole waves."""
        return np.asarray((np.arange(self.size) + self.size // 2) % self.size - self.size // 2)

    @property
    def ranks(self) -> Array:
        """For each mode, its place in the order of wavenumbers."""
        if not self.line.is_ring:
            return np.arange(self.size)
        return np.asarray(np.abs(2 * self._turns + 0.5).astype(np.int64))

    @property
    def wavenumbers(self) -> Array:
        if self.line.is_ring:
            return np.asarray(2 * np.pi * self._turns + self.phase)
        return np.asarray(np.pi * (np.arange(self.size) + self._wall[2]))

    def as_ring(self) -> "TrigonometricAxis":
        return self._replace(line=self.line._replace(ends=("periodic", "periodic")))

    def transform(self, array: Array, axis: int, is_inverse: bool) -> Array:
        """Take complex values to amplitudes along an axis, or back. It may overwrite the array."""
        if self.line.is_ring:
            on_ring = scipy.fft.ifft if is_inverse else scipy.fft.fft
            return np.asarray(on_ring(array, None, axis, "ortho", overwrite_x=True))
        is_sine, kind, _ = self._wall
        forward, inverse = (
            (scipy.fft.dst, scipy.fft.idst) if is_sine else (scipy.fft.dct, scipy.fft.idct)
        )
        # As pairs of real numbers, both parts go through the vector registers together.
        pairs = array[..., None].view(float)
        result = (inverse if is_inverse else forward)(
            pairs, kind, None, axis, "ortho", overwrite_x=True
        )
        return np.asarray(result.view(complex)[..., 0])

    def resized(self, amplitudes: Array, axis: int, other: "TrigonometricAxis") -> Array:
        """Return the amplitudes on another size of this axis, with modes added or dropped."""
        kept = min(self.size, other.size)
        old, new = (np.argsort(one.ranks)[:kept] for one in (self, other))
        factors = np.full(kept, math.sqrt(other.size / self.size), complex)
        if self.line.is_ring:  # its plane waves start from the first point
            factors *= np.exp(1j * np.pi * self._turns[old] * (1 / other.size - 1 / self.size))
        lines = np.moveaxis(amplitudes, axis, -1)
        result = np.zeros((*lines.shape[:-1], other.size), complex)
        result[..., new] = lines[..., old] * factors
        return np.ascontiguousarray(np.moveaxis(result, -1, axis))

    def pieces_for(self, weights: Array, tol: float) -> int:
        """Return how many polynomials hold, to `tol`, a function with these squared amplitudes."""
        largest = np.abs(self.wavenumbers).max()
        moment = weights @ (self.wavenumbers / largest) ** (2 * TERMS)
        return fast_size(max(largest / 2 * (_LEFT_OUT * math.sqrt(moment) / tol) ** (1 / TERMS), 2))

    def _plane_waves(self) -> tuple[Array, Array, Array]:
        """Return the modes as sums of exp(i k x): each one's k, its factor, and its mode."""
        k, modes = self.wavenumbers, np.arange(self.size)
        if self.line.is_ring:
            return k, np.exp(-1j * np.pi * self._turns / self.size), modes
        halves = np.where(k == 0, 0.5, math.sqrt(0.5))
        factors = np.append(-1j * halves, 1j * halves) if self._wall[0] else np.tile(halves, 2)
        return np.append(k, -k), factors, np.tile(modes, 2)

    def polynomials(self, columns: Array, pieces: int) -> Factors:
        """Project the functions with these columns of amplitudes on polynomials, on equal pieces.

        A plane wave's Legendre coefficients are spherical Bessel functions. From piece to piece it
        only gains a phase, so the sum over the modes is a Fourier transform.
        """
        k, factors, modes = self._plane_waves()
        period = pieces if self.line.is_ring else 2 * pieces
        waves = k * period / pieces / (2 * np.pi)  # in a period; all differ by whole numbers
        rows = np.rint(waves - waves[0]).astype(np.int64) % period
        advances = np.exp(1j * k[0] * np.arange(pieces) / pieces)[:, None] / math.sqrt(self.size)
        series, radians = np.empty((pieces, TERMS, columns.shape[1]), complex), k / pieces / 2
        for degree in range(TERMS):
            legendre = scipy.special.spherical_jn(degree, np.abs(radians)) * (2 * degree + 1)
            entries = (
                factors * legendre * (1j * np.where(k < 0, -1, 1)) ** degree * np.exp(1j * radians)
            )
            fold = scipy.sparse.csr_array((entries, (rows, modes)), shape=(period, self.size))
            series[:, degree] = (
                advances * scipy.fft.ifft(fold @ columns, axis=0, norm="forward")[:pieces]
            )
        starts = np.array([piece * self.line.size // pieces for piece in range(pieces)])
        is_real = not (self.line.is_ring or np.iscomplexobj(columns))
        return Factors(self.line.grid.num_qubits, starts, series.real.copy() if is_real else series)


class TrigonometricGrid(NamedTuple):
    axes: Sequence[TrigonometricAxis]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.size for axis in self.axes)

    @property
    def x(self) -> Sequence[Array]:
        return np.ix_(*(axis.x for axis in self.axes))

    def with_shape(self, shape: Sequence[int]) -> "TrigonometricGrid":
        pairs = zip(self.axes, shape, strict=True)
        return self._replace(axes=[axis._replace(size=size) for axis, size in pairs])

    def transform(self, array: Array, is_inverse: bool = False) -> Array:
        """It may overwrite the array, which is complex and contiguous."""
        for index, axis in enumerate(self.axes):
            array = axis.transform(array, index, is_inverse)
        return array

    def resized(self, amplitudes: Array, other: "TrigonometricGrid") -> Array:
        for index, (old, new) in enumerate(zip(self.axes, other.axes, strict=True)):
            if old.size != new.size:
                amplitudes = old.resized(amplitudes, index, new)
        return amplitudes

    def without_bloch_phases(self, values: Array) -> Array:
        count, array = (
            len(self.axes),
            np.array(np.broadcast_to(values, self.shape), complex, order="C"),
        )
        for index, axis in enumerate(self.axes):
            if axis.phase:
                array *= on_axis(np.exp(-1j * axis.phase * axis.shares), index, count)
        return array
