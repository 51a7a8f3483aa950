"""The coefficients of a problem with several axes, in the forms users give them."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from paulitrain._checks import (
    EPSILON,
    Array,
    as_double,
    as_numbers,
    check_finite,
    check_scalar,
    is_scalar,
    qubits_of,
    real_if_possible,
)
from paulitrain.grid.multivariate import Multivariate, multivariate

Box: TypeAlias = tuple[tuple[float, float], ...]

_RANGES = {"p": "positive; it may vanish only on a side of the box", "w": "zero or positive"}

# Whether a function is complex is seen at this many random points.
_COMPLEX_PROBES = 4096


class Field:
    """A number, a function of a coordinate for each axis, or an array of node samples."""

    def __init__(self, name: str, given: Any, box: Box, holes: Sequence[Box] = ()) -> None:
        self.name, self._box, self._holes = name, box, holes
        self.constant: complex | None = None
        self.samples: Array | None = None
        self.function: Multivariate | None = None
        # The axes on which it may depend, and the qubit counts that samples fix.
        self.axes: tuple[int, ...] = ()
        self.num_qubits: tuple[int, ...] | None = None
        if is_scalar(given):
            self.constant = check_scalar(name, given)
        elif callable(given):
            self.function = multivariate(name, given, box)
            self.axes = self.function.axes
            if not self.axes:
                self.constant = self.at([np.array([a / 2 + b / 2]) for a, b in box]).item(0)
        else:
            self._adopt(as_numbers(name, given))
        if self.constant is not None and self._is_wrong(np.array(self.constant)):
            raise ValueError(f"{name} is {self.constant}; it must be {self._allowed}")

    def _adopt(self, samples: Array) -> None:
        counts = [qubits_of(size) or 0 for size in samples.shape]
        if len(counts) != len(self._box) or not all(counts):
            raise ValueError(
                f"{self.name} has shape {samples.shape}, which fits no grid: give 2**n samples "
                f"along each of the {len(self._box)} axes, or a function"
            )
        check_finite(self.name, samples)
        self.samples = real_if_possible(as_double(samples)).copy()
        for index in np.argwhere(self._is_wrong(self.samples))[:1].tolist():
            raise ValueError(
                f"{self.name} is {samples[tuple(index)]} at index {tuple(index)}; it must be "
                f"{self._allowed}"
            )
        self.axes, self.num_qubits = tuple(range(len(counts))), tuple(counts)

    @property
    def _allowed(self) -> str:
        return "real, finite and " + _RANGES[self.name[0]] if self.name[0] in _RANGES else "finite"

    def _is_wrong(self, values: Array) -> Array:
        wrong: Array = ~np.isfinite(values)
        if self.name[0] in _RANGES:
            wrong |= (values.imag != 0) | (
                values.real <= 0 if self.name[0] == "p" else values.real < 0
            )
        return wrong

    def derived(
        self, values: Callable[[Sequence[Array]], Array], axes: tuple[int, ...] | None = None
    ) -> "Field":
        """A function of the coordinates that has this one's name, and by default its axes."""
        other = copy.copy(self)
        other.axes = self.axes if axes is None else axes
        other.function = Multivariate(self.name, values, lambda f, x: f(x), other.axes)
        return other

    def _part(self, take: Callable[[Any], Any]) -> "Field":
        if self.constant is None and self.function:
            return self.derived(lambda x: take(self.anywhere(x)))
        given = self.constant if self.samples is None else self.samples
        return Field(self.name, take(given), self._box, self._holes)

    def parts(self) -> list["Field"]:
        """The real part, and the imaginary part if it has one."""
        values: Any = self.constant if self.samples is None else self.samples
        if values is None and self.function:
            rng = np.random.default_rng(0)
            values = self.function([rng.uniform(a, b, _COMPLEX_PROBES) for a, b in self._box])
        return [self._part(np.real), self._part(np.imag)] if np.iscomplexobj(values) else [self]

    def anywhere(self, coordinates: Sequence[Array]) -> Array:
        """The values of a function, unchecked."""
        assert self.function is not None
        return real_if_possible(self.function(coordinates))

    def at(self, coordinates: Sequence[Array], *, may_step_aside: bool = False) -> Array:
        """The values of a function, which broadcast against the coordinates.

        If it `may_step_aside`, a point that is exactly singular is replaced by one beside it. In a
        hole, where the function has no effect, a value that it may not have becomes 1.
        """
        values = self.anywhere(coordinates)
        if not (wrong := self._is_wrong(values)).any():
            return values
        values, wrong, *whole = np.broadcast_arrays(values, wrong, *coordinates)
        values, points = values.copy(), [x[wrong] for x in whole]
        again = values[wrong]
        if may_step_aside:
            again = np.broadcast_to(self.anywhere(self._beside(points)), again.shape)
        is_wrong = self._is_wrong(again)
        for at in np.flatnonzero(is_wrong & ~self._in_holes(points))[:1]:
            place = ", ".join(f"{x[at]:.15g}" for x in points)
            raise ValueError(f"{self.name} is {again[at]} at ({place}); it must be {self._allowed}")
        values[wrong] = np.where(is_wrong, 1.0, again)
        return real_if_possible(values)

    def _beside(self, points: Sequence[Array]) -> list[Array]:
        """A few roundings towards the middle, and by another amount on each axis."""
        return [
            x + np.where(x < a / 2 + b / 2, 2, -2) * (1 + axis) * EPSILON * max(-a, b)
            for axis, (x, (a, b)) in enumerate(zip(points, self._box, strict=True))
        ]

    def _in_holes(self, points: Sequence[Array]) -> Array:
        inside = np.zeros(len(points[0]), bool)
        for hole in self._holes:
            inside |= np.all(
                [(a <= x) & (x <= b) for x, (a, b) in zip(points, hole, strict=True)], 0
            )
        return inside
