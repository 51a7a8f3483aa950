"""The coefficients p, q and w, in the forms users give them."""

import math
from typing import Any

import numpy as np

from paulitrain._checks import Array, as_double, as_numbers, check_finite, is_scalar, qubits_of
from paulitrain.grid.grid import Grid, positions
from paulitrain.grid.sampling import sample
from paulitrain.problems.table import Table
from paulitrain.train import chain
from paulitrain.train.base import cores_of
from paulitrain.train.mps import MPS

_IF_NOT_POSITIVE = {
    "p": "the equation is -(p u')' + q u = lambda w u; p may vanish only at an end of the interval",
    "w": "w may vanish only at an end, so shorten the interval or change the sign of w and lambda",
}
# A real function held in a complex train has round-off in its imaginary part.
_IMAGINARY_ROUND_OFF = 1e-12
# For more than this share of a train's entries, it is faster to form them all.
_DENSE_SHARE = 1 / 8


class Coefficient:
    """A real number, function of x, array of samples or MPS of samples."""

    def __init__(self, name: str, given: Any, *, on_faces: bool = False) -> None:
        self.name = name
        self.given = given
        # Whether it is taken midway between nodes, as p is.
        self.on_faces = on_faces
        # Where it is known to have kinks or jumps.
        self.knots = given.x if isinstance(given, Table) else np.zeros(0)
        self.constant: float | None = None
        self.samples: Array | None = None
        self.train: MPS | None = None
        # The qubit count that samples fix.
        self.num_qubits: int | None = None
        if is_scalar(given):
            if not np.isfinite(complex(given)):
                raise ValueError(f"{name} is {given}; it must be finite")
            self.constant = float(self._checked(as_numbers(name, [given]), None)[0])
        elif isinstance(given, MPS):
            self.train, self.num_qubits = given, given.num_qubits
        elif not callable(given):
            samples = as_numbers(name, given)
            count = len(samples) if samples.ndim == 1 else 0
            self.num_qubits = qubits_of(count) or (qubits_of(count - 1) if on_faces else None)
            if self.num_qubits is None:
                faces = ", or 2**n + 1 between and beyond them" if on_faces else ""
                raise ValueError(
                    f"{name} has shape {samples.shape}, which fits no grid: give 2**n samples at "
                    f"the nodes{faces}, or a function such as lambda x: np.interp(x, xs, values)"
                )
            check_finite(name, samples)
            self.samples = self._checked(samples, None).copy()

    def _checked(self, values: Array, x: Array | None) -> Array:
        def place(at: int) -> str:
            if x is not None:
                return f" at x = {x[at]}"
            return f" at index {at}" if len(values) > 1 else ""

        if values.dtype.kind == "c":
            limit = _IMAGINARY_ROUND_OFF * np.abs(values).max() if self.train else 0.0
            for at in np.flatnonzero(np.abs(values.imag) > limit)[:1]:
                raise ValueError(
                    f"{self.name} is complex ({values[at]}{place(at)}); only real ones give "
                    "a self-adjoint problem, so pass the real part"
                )
        values = as_double(values.real)
        if self.name in _IF_NOT_POSITIVE and (wrong := values <= 0).any():
            first = int(np.argmax(wrong))
            raise ValueError(
                f"{self.name} is {values[first]}{place(first)}, but must be positive: "
                + _IF_NOT_POSITIVE[self.name]
            )
        return values

    def check_fits(self, num_qubits: int) -> None:
        if self.num_qubits not in (None, num_qubits):
            raise ValueError(
                f"{self.name} has samples for {self.num_qubits} qubits, but num_qubits is "
                f"{num_qubits}; use that grid, or give {self.name} as a function of x"
            )

    def at_nodes(self, grid: Grid, index: Array) -> Array:
        if self.constant is not None:
            return np.full(index.shape, self.constant)
        if self.samples is not None:
            return self.samples[index]
        x = positions(grid, index)
        if self.train is None:
            return self._checked(sample(self.name, self.given, x), x)
        if len(index) > len(grid) * _DENSE_SHARE:
            return self._checked(self.train.to_dense()[index], x)
        return self._checked(chain.evaluate(cores_of(self.train), index), x)

    def after_nodes(self, grid: Grid, index: Array) -> Array:
        """The values half a spacing past the nodes, which may be -1 and the last.

        Between two samples it is their harmonic mean, which is right for a jump midway.
        """
        if self.samples is not None and len(self.samples) > len(grid):
            faces: Array = self.samples[index + 1]
            return faces
        if self.constant is not None:
            return self.at_nodes(grid, index)
        if self.num_qubits is None:
            x = positions(grid, index, 0.5)
            return self._checked(sample(self.name, self.given, x), x)
        before, after = (self.at_nodes(grid, np.clip(index + i, 0, len(grid) - 1)) for i in (0, 1))
        mean: Array = before * (2 * after / (before + after))
        return mean

    def at_end(self, grid: Grid, side: int) -> float:
        """p on the face beyond the outermost node. If that is the end itself, it may be zero."""
        if grid.offsets[side] == 1 or self.constant is not None or self.num_qubits is not None:
            return float(self.after_nodes(grid, np.array([side * len(grid) - 1]))[0])
        inside = math.nextafter(grid.interval[side], grid.interval[1 - side])
        return max(0.0, float(sample(self.name, self.given, np.array([inside]))[0].real))
