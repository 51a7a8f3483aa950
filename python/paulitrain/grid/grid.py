"""Uniform grids that are never stored."""

import dataclasses
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from paulitrain._checks import Array, as_double, as_numbers, check_finite
from paulitrain._runtime import require_memory

MAX_QUBITS = 60


@dataclasses.dataclass(frozen=True)
class Grid:
    """The ``2**num_qubits`` nodes of a problem, `h` apart.

    ``grid[indices]`` gives positions, and ``numpy.asarray(grid)`` all of them.

    Attributes
    ----------
    interval : (float, float)
    num_qubits : int
    offsets : (float, float)
        How far each end lies beyond the outermost node, in units of h: 1 for a Dirichlet end,
        and 0.5 for any other.
    """

    interval: tuple[float, float]
    num_qubits: int
    offsets: tuple[float, float]

    @property
    def h(self) -> float:
        """The spacing."""
        return (self.interval[1] - self.interval[0]) / (len(self) - 1 + sum(self.offsets))

    def __len__(self) -> int:
        return 1 << self.num_qubits

    def __getitem__(self, indices: Any) -> Any:
        if isinstance(indices, slice):
            chosen = range(len(self))[indices]
            require_memory(40 * len(chosen), "listing these nodes", "index the grid for fewer")
            return self._position(chosen.start + chosen.step * np.arange(len(chosen)))
        array = np.asarray(indices)
        if array.dtype.kind not in "iu" or np.any((array < -len(self)) | (array >= len(self))):
            raise IndexError(f"indices must be integers within the 2**{self.num_qubits} nodes")
        return self._position(array.astype(np.int64) % len(self))[()]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self[:], dtype)

    def _position(self, index: Array, shift: float = 0.0) -> Array:
        """Positions `shift` spacings past these nodes, measured from the nearer end."""
        (a, b), (left, right) = self.interval, self.offsets
        rest = len(self) - 1 - index
        x = np.where(
            index <= rest,
            a + (index + (left + shift)) * self.h,
            b - (rest + (right - shift)) * self.h,
        )
        return np.clip(x, math.nextafter(a, b), math.nextafter(b, a))

    def _blur(self, index: Array) -> Array:
        """By how many spacings rounding may move these positions."""
        blur: Array = np.abs(self._position(index)) / self.h + np.minimum(index, len(self) - index)
        return 2.0**-53 * blur

    def _checked(self, name: str, points: ArrayLike) -> Array:
        x = as_double(as_numbers(name, points))
        check_finite(name, x)
        a, b = self.interval
        margin = 1e-12 * (b - a)
        if x.dtype.kind == "c" or np.any((x < a - margin) | (x > b + margin)):
            raise ValueError(f"{name} must lie in the interval ({a}, {b})")
        return np.clip(x, a, b)

    def _coordinate(self, x: Array) -> Array:
        """The fractional index."""
        return (x - self.interval[0]) / self.h - self.offsets[0]

    def _nearest(self, points: ArrayLike) -> Array:
        index = np.rint(self._coordinate(self._checked("points", points).ravel()))
        return np.clip(index.astype(np.int64), 0, len(self) - 1)
