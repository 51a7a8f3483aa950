"""Coefficients, sources and initial states on any number of axes, in the forms users give them."""

import copy
import enum
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from paulitrain import _core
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
from paulitrain.grid.grid import END_MARGIN, Grid, have_same_nodes, positions
from paulitrain.grid.target import spread
from paulitrain.grid.user_function import UserFunction, describe_point, probe, probe_on_box
from paulitrain.linalg.tensors import replaced
from paulitrain.problems.table import knots_of
from paulitrain.train import chain
from paulitrain.train.base import cores_of
from paulitrain.train.functions import SMALL_QUBITS
from paulitrain.train.mps import MPS

Box: TypeAlias = tuple[tuple[float, float], ...]

# A real function in a complex train has an imaginary part of up to this share of its size.
_IMAGINARY_NOISE = 1e-12
# For more than this share of a train's entries, it is faster to form them all.
_DENSE_SHARE = 1 / 8
# Whether a function is complex, or equals another, is seen at this many random points. Two formulas
# for one function may differ by this share of its size.
_RANDOM_PROBES, _SAME_FUNCTION = 4096, 1e-10


class Sign(enum.Enum):
    """What the real part of a coefficient may be. The value is what an error says of it."""

    ANY = "may have any sign"
    POSITIVE = (
        "must be positive: the equation has -(p u')' along each axis, and p may vanish only on the "
        "boundary. If it only rounds to zero near there, as 1 - cos(x) does, write it without the "
        "cancellation"
    )
    NONNEGATIVE = (
        "must not be negative, only zero or positive. If it is negative throughout, change the "
        "signs of w and lambda. If it dips under zero by noise, clip it at zero. A w of both signs "
        "has eigenvalues of both signs without end, and is not supported"
    )
    # As NONNEGATIVE, for the h of a Convection.
    RATE = "must not be negative; for a side that gains in proportion to u, use Robin"

    def allows(self, values: Array) -> Array:
        if self is Sign.ANY:
            return np.ones(values.shape, bool)
        return values > 0 if self is Sign.POSITIVE else values >= 0

    def allows_least(self, least: float) -> bool:
        """No sign allows NaN."""
        if self is Sign.ANY:
            return not math.isnan(least)
        return least > 0 if self is Sign.POSITIVE else least >= 0


class KnownFunction(NamedTuple):
    """What an earlier result can tell of itself."""

    domain: Box
    grids: Sequence[Grid] | None  # if it solves the stencil on those
    knots: Sequence[Array]  # see `Functions.knots`
    error: float  # relative

    def check_covers(self, name: str, box: Box) -> None:
        if len(self.domain) != len(box):
            axes = ["one axis" if len(b) == 1 else f"{len(b)} axes" for b in (self.domain, box)]
            raise ValueError(f"{name} has {axes[0]}, but the problem has {axes[1]}")
        for (start, stop), (a, b) in zip(self.domain, box, strict=True):
            margin = END_MARGIN * (stop - start) if math.isfinite(stop - start) else 0.0
            if a < start - margin or b > stop + margin:
                raise ValueError(
                    f"{name} is known only on {(start, stop)}, but the problem spans {(a, b)}; "
                    "pass a function that also gives its values outside"
                )

    def is_on(self, grid: Grid) -> bool:
        return self.grids is not None and have_same_nodes(self.grids[0], grid)


@functools.singledispatch
def describe_function(given: object) -> KnownFunction | None:
    """Return None for anything but a GridFunction, which registers itself."""
    return None


class NotInSpace:
    """The base of TimeDependent, by which a Coefficient knows to refuse one."""


class Coefficient:
    """A number, a function of the coordinates, or samples at the nodes as an array or an MPS.

    On several axes it needs its `box`, and a function is probed at once. On one axis the interval
    may be infinite or still unknown, so the probe waits for `on`. In `holes` a function has no
    effect, and may take any value. `on_faces` says that on one axis it is read midway between
    nodes, as p is.
    """

    def __init__(
        self,
        name: str,
        given: Any,
        box: Box = ((-math.inf, math.inf),),
        holes: Sequence[Box] = (),
        *,
        sign: Sign = Sign.ANY,
        may_be_complex: bool = True,
        on_faces: bool = False,
    ) -> None:
        self.name, self.given, self.on_faces = name, given, on_faces
        self._box, self._holes, self._sign, self._may_be_complex = box, holes, sign, may_be_complex
        self.constant: Any = None
        self.function: UserFunction | None = None
        self.samples: Array | None = None
        self.train: MPS | None = None
        # The axes on which it may depend.
        self.axes = tuple(range(len(self._box)))
        # What samples fix: a count on one axis, and a tuple of counts on several.
        self.num_qubits: Any = None
        # Where on one axis it is known to have kinks or jumps.
        self.knots = np.zeros(0)
        self.known = describe_function(given)
        is_one_axis = len(self._box) == 1
        if isinstance(given, NotInSpace):
            raise TypeError(
                f"{name} cannot be TimeDependent; only q, a source and boundary data can"
            )
        if is_scalar(given):
            self.constant = self.checked(np.array(check_scalar(self.name, given))).item()
            self.axes = ()
        elif self.known:
            self.function = UserFunction(self.name, given, self.axes, takes="broadcast arrays")
            if not is_one_axis:
                self.check_covers(self._box)
            elif self.known.knots:
                self.knots = self.known.knots[0]
        elif isinstance(given, MPS) and is_one_axis:
            self.train, self.num_qubits = given, given.num_qubits
        elif callable(given) and is_one_axis:
            self.function, self.knots = UserFunction(self.name, given, self.axes), knots_of(given)
        elif callable(given):
            self.function = probe_on_box(self.name, given, self._box)
            self.axes = self.function.axes
            if not self.axes:
                self.constant = self.at([np.array([a / 2 + b / 2]) for a, b in self._box]).item(0)
        else:
            samples = as_numbers(self.name, given)
            self.num_qubits = self._qubits_of_samples(samples.shape)
            check_finite(self.name, samples)
            self.samples = self.checked(as_double(samples)).copy()

    def _qubits_of_samples(self, shape: tuple[int, ...]) -> Any:
        counts = [qubits_of(size) or (self.on_faces and qubits_of(size - 1)) for size in shape]
        if len(counts) == len(self._box) and all(counts):
            return counts[0] if len(counts) == 1 else tuple(counts)
        faces = ", or 2**n + 1 between and beyond them" if self.on_faces else ""
        wanted = f"at the nodes{faces}, or Table(x, values)"
        if len(self._box) > 1:
            wanted = f"along each of the {len(self._box)} axes, or a function"
        raise ValueError(
            f"{self.name} has shape {shape}, which fits no grid: give 2**n samples {wanted}"
        )

    def on_box(self, given: Any, box: Box) -> "Coefficient":
        """Return another form of it, with the same name and rules."""
        return Coefficient(
            self.name, given, box, sign=self._sign, may_be_complex=self._may_be_complex
        )

    def check_covers(self, box: Box) -> None:
        if self.known:
            self.known.check_covers(self.name, box)

    def check_qubits(self, num_qubits: int | tuple[int, ...]) -> None:
        if self.num_qubits and not np.array_equal(np.ravel(self.num_qubits), np.ravel(num_qubits)):
            raise ValueError(
                f"{self.name} has samples for {self.num_qubits} qubits, but num_qubits is "
                f"{num_qubits}; use that grid, or give {self.name} as a function"
            )

    def _allows(self, values: Array) -> Array:
        allowed: Array = np.isfinite(values)
        if self._sign is not Sign.ANY:
            allowed &= self._sign.allows(values.real)
        if values.dtype.kind == "c" and not self._may_be_complex:
            allowed &= values.imag == 0
        return allowed

    def checked(self, values: Array, points: Sequence[Array] = ()) -> Array:
        """Return the values, as real if they are, or refuse the first that it may not have.

        The error names the point if `points` are given, and otherwise the index.
        """
        allowed = self._allows(values)
        if allowed.all():
            return real_if_possible(values)
        index = tuple(np.argwhere(~allowed)[0].tolist())
        value, place = values[index], ""
        if points:
            place = f" at {describe_point([x[index] for x in points])}"
        elif index:
            place = f" at index {index[0] if len(index) == 1 else index}"
        if not np.isfinite(value):
            fault = f"{value}{place}, but must be finite"
        elif value.imag and not self._may_be_complex:
            fault = f"complex ({value}{place}), but must be real"
            fault += "; of p, q and w, only q may be complex" * (self.name[0] in "pw")
        else:
            fault = f"{value.real}{place}, but {self._sign.value}"
        raise ValueError(f"{self.name} is {fault}")

    def derived(
        self, values: Callable[[Sequence[Array]], Array], axes: tuple[int, ...] | None = None
    ) -> "Coefficient":
        """Return another function of the coordinates, with this name and by default these axes."""
        other = copy.copy(self)
        other.axes = self.axes if axes is None else axes
        other.function = UserFunction(
            self.name, functools.partial(_of_all, values), other.axes, takes="broadcast arrays"
        )
        return other

    def _random_points(self) -> list[Array]:
        rng = np.random.default_rng(0)
        return [rng.uniform(a, b, _RANDOM_PROBES) for a, b in self._box]

    def agrees_with(self, other: "Coefficient") -> bool:
        """Whether two numbers or functions on a box are the same, at some random points."""
        points = self._random_points()
        values = self.anywhere(points)
        return _are_same(values, other.anywhere(points), values)

    def is_same_at(self, axis: int, first: float, second: float) -> bool:
        """Whether a number or a function is the same where one axis has those two coordinates."""
        points = self._random_points()
        sides = (replaced(points, axis, np.full(_RANDOM_PROBES, x)) for x in (first, second))
        left, right = map(self.anywhere, sides)
        return _are_same(left, right, self.anywhere(points))

    def real_and_imaginary(self) -> list["Coefficient"]:
        """Return both parts of a function."""
        real = self.derived(lambda x: self.anywhere(x).real)
        return [real, self.derived(lambda x: self.anywhere(x).imag)]

    def parts(self) -> list["Coefficient"]:
        """Return the real part, and the imaginary part if there is one.

        A function needs a finite box, which on one axis `on` gives it.
        """
        if self.function and self.constant is None:
            is_complex = np.iscomplexobj(self.function(self._random_points()))
            return self.real_and_imaginary() if is_complex else [self]
        if self.train is not None:
            is_complex = any(map(np.iscomplexobj, cores_of(self.train)))
            conjugate = self.train.conj()
            parts = [0.5 * (self.train + conjugate), 0.5j * (conjugate - self.train)]
        else:
            values: Any = self.constant if self.samples is None else self.samples
            is_complex, parts = np.iscomplexobj(values), [values.real, values.imag]
        if not is_complex:
            return [self]
        return [Coefficient(self.name, part, self._box, self._holes) for part in parts]

    # Reading a number or a function at coordinates, which are an array for each axis.

    def anywhere(self, coordinates: Sequence[Array]) -> Array:
        """Return the values unchecked, with NaN where the function fails."""
        if self.function is None:
            return np.full(coordinates[0].shape, self.constant)
        return real_if_possible(self.function(coordinates))

    def at(self, coordinates: Sequence[Array], *, may_step_aside: bool = False) -> Array:
        """Return the checked values of a function, which broadcast against the coordinates.

        If it `may_step_aside`, a point that is exactly singular is replaced by one beside it. In a
        hole, a value that it may not have becomes 1.
        """
        assert self.function is not None
        has_holes = bool(self._holes)
        values = self.function(coordinates, nan_on_failure=may_step_aside or has_holes)
        if values.dtype.kind != "c" and self._sign.allows_least(_core.least_if_finite(values)):
            return values
        allowed = self._allows(values)
        if allowed.all():
            return real_if_possible(values)
        values, wrong, *whole = np.broadcast_arrays(values, ~allowed, *coordinates)
        points, mended = [x[wrong] for x in whole], values[wrong]
        if may_step_aside:
            beside = self.function(_beside(points, self._box), nan_on_failure=has_holes)
            mended = np.broadcast_to(beside, mended.shape)
        mended = np.where(~self._allows(mended) & _in_holes(points, self._holes), 1.0, mended)
        values = values.astype(np.result_type(values, mended))
        values[wrong] = self.checked(mended, points)
        return real_if_possible(values)

    # Reading any form at the nodes and faces of a grid on one axis, once it is `on` that grid.

    def on(self, grid: Grid) -> "Coefficient":
        """Check it against a grid, and return it in a form that may be sampled there."""
        self.check_qubits(grid.num_qubits)
        if self.function is None:
            return self
        other = copy.copy(self)
        other._box = (grid.interval,)
        self.check_covers(other._box)
        if self.known and self.known.is_on(grid):
            other.function, other.train, other.knots = None, self.given, np.zeros(0)
        # An earlier result, a table or a spline is known to be a plain function of x.
        elif not (self.known or len(self.knots)):
            is_whole = grid.num_qubits <= SMALL_QUBITS and not self.on_faces
            points = [spread(grid.interval)]
            other.function = probe(self.name, self.function.f, points, is_sampled_whole=is_whole)
        return other

    def _at_positions(self, grid: Grid, x: Array) -> Array:
        # Where many nodes round to one x, that may be a singular point which no node is meant for.
        is_finer_than_floats = grid.h <= EPSILON * max(-grid.interval[0], grid.interval[1])
        return self.at([x], may_step_aside=is_finer_than_floats)

    def at_nodes(self, grid: Grid, index: Array) -> Array:
        if self.constant is not None:
            return np.full(index.shape, self.constant)
        if self.samples is not None:
            return self.samples[index]
        x = positions(grid, index)
        if self.train is None:
            return self._at_positions(grid, x)
        if len(index) > len(grid) * _DENSE_SHARE:
            values = self.train.to_dense()[index]
        else:
            values = chain.evaluate(cores_of(self.train), index)
        if values.dtype.kind == "c":
            noise = _IMAGINARY_NOISE * np.abs(values).max()
            values = values.real if np.abs(values.imag).max() <= noise else values
        return self.checked(values, [x])

    def on_range(self, grid: Grid, nodes: range, shift: float = 0.0) -> Array | None:
        """Return a function so many spacings past these nodes, and None for any other form."""
        return self._at_positions(grid, positions(grid, nodes, shift)) if self.function else None

    def extended_at_nodes(self, grid: Grid, index: Array) -> Array:
        """Return long doubles if it is a function that computes in those, and otherwise doubles."""
        values = self.function.extended(positions(grid, index)) if self.function else None
        return self.at_nodes(grid, index) if values is None else values

    def after_nodes(self, grid: Grid, index: Array) -> Array:
        """Return the values half a spacing past the nodes, which may be -1 and the last.

        Between two samples it is their harmonic mean, which is right for a jump midway.
        """
        if self.samples is not None and len(self.samples) > len(grid):
            faces: Array = self.samples[index + 1]
            return faces
        if self.constant is not None:
            return self.at_nodes(grid, index)
        if self.function is not None:
            return self._at_positions(grid, positions(grid, index, 0.5))
        before, after = (self.at_nodes(grid, np.clip(index + i, 0, len(grid) - 1)) for i in (0, 1))
        mean: Array = before * (2 * after / (before + after))
        return mean

    def at_end(self, grid: Grid, side: int) -> float:
        """Return p on the face beyond the outermost node. If that is the end, it may be zero."""
        if grid.offsets[side] >= 1 or self.function is None:
            return float(self.after_nodes(grid, np.array([side * len(grid) - 1]))[0])
        inside = math.nextafter(grid.interval[side], grid.interval[1 - side])
        value = float(self.anywhere([np.array([inside])])[0].real)
        # The formula may fail at the end itself, as sin(x) / x would.
        if not math.isfinite(value):
            return float(self.at_nodes(grid, np.array([side * (len(grid) - 1)]))[0])
        return max(0.0, value)


def _are_same(first: Array, second: Array, typical: Array) -> bool:
    size = np.abs(typical[np.isfinite(typical)]).max(initial=0)
    return np.allclose(first, second, rtol=0, atol=_SAME_FUNCTION * size, equal_nan=True)


def _of_all(function: Callable[[Sequence[Array]], Array], *coordinates: Array) -> Array:
    """Unlike a lambda, this lets a problem be sent to another process."""
    return function(coordinates)


def check_number_or_function(name: str, given: Any) -> None:
    if not (is_scalar(given) or callable(given)):
        raise TypeError(f"{name} must be a number or a function, not {type(given).__name__}")


def check_together(coefficients: Sequence[Coefficient], w: Coefficient) -> None:
    """Refuse the coefficients of a problem if their samples fit no one grid, or w is zero."""
    sampled = [coefficient for coefficient in coefficients if coefficient.num_qubits]
    for other in sampled[1:]:
        if other.num_qubits != sampled[0].num_qubits:
            sizes = "lengths" if len(other.axes) == 1 else "shapes"
            raise ValueError(f"{sampled[0].name} and {other.name} have different {sizes}")
    if w.constant == 0:
        raise ValueError("w is 0 everywhere, so the problem has no eigenvalues")


def _beside(points: Sequence[Array], box: Box) -> list[Array]:
    """Move points towards the middle of the box, by a few roundings of their coordinates."""
    # The amounts differ between axes, so that a point leaves a singular diagonal too.
    roundings = [1] if len(box) == 1 else range(2, 2 * len(box) + 1, 2)
    return [
        x + np.where(x < a / 2 + b / 2, count, -count) * EPSILON * max(-a, b)
        for x, (a, b), count in zip(points, box, roundings, strict=True)
    ]


def _in_holes(points: Sequence[Array], holes: Sequence[Box]) -> Array:
    inside = np.zeros(len(points[0]), bool)
    for hole in holes:
        inside |= np.all([(a <= x) & (x <= b) for x, (a, b) in zip(points, hole, strict=True)], 0)
    return inside
