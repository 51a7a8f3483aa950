"""Pointwise expressions in some functions, and how those functions' errors pass through them.

An expression is fitted as a whole, so `abs(u)**2` is smooth even where `abs(u)` has a kink.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from paulitrain._checks import EPSILON, TINY, Array, as_double
from paulitrain.grid.grid import Grid
from paulitrain.grid.user_function import describe_point

# Evaluating a polynomial rounds by about this share of the function's size.
_EVALUATION_NOISE = 2 * EPSILON
# A larger relative error says only that the function is all error, as this one does.
_ALL_ERROR = 1e3
# An operand that dies away is tried at this size, whose square does not underflow.
_NEARLY_ZERO = 1e-100
# Past this many qubits, h**2 is round-off, and a function is smooth between its nodes too.
_COARSE_QUBITS = 26
# The grids of different problems place one x a few nodes apart. Breaks within 2**-46 are one.
_SEPARATE_BITS = 46
# Two weights are the same if their shapes agree to this, beside what their grids can show.
_SAME_WEIGHT = 1e-6


def is_coarse(grid: Grid) -> bool:
    return grid.num_qubits <= _COARSE_QUBITS


def separated(starts: Array, size: int) -> Array:
    """Return these ascending nodes, without those that would begin a piece too short for floats."""
    least = max(size >> _SEPARATE_BITS, 1)
    is_kept = (np.diff(starts, prepend=-least) >= least) & (starts <= size - least)
    return np.asarray(starts[is_kept])


def common_weight(samples: Sequence[Array], grids: Sequence[Grid]) -> bool:
    """Return whether some weights, sampled at the same places, differ only by factors."""
    first, *others = (values / (np.abs(values).mean() + TINY) for values in samples)
    allowed = _SAME_WEIGHT + 1 / min(map(len, grids))
    return all(np.abs(values - first).mean() <= allowed for values in others)


class Operand(NamedTuple):
    place: int  # among an expression's functions


class Operation(NamedTuple):
    function: Any  # a ufunc, or another function of arrays
    arguments: Sequence["Operation | Operand | complex"]


def _evaluated(
    node: Operation | Operand | complex, values: Sequence[Array], slip: float = 0
) -> Any:
    """Each operation's result is off by `slip`, whose sign alternates between arguments."""
    if not isinstance(node, Operation):
        return values[node.place] if isinstance(node, Operand) else node
    arguments = (_evaluated(a, values, slip * (-1) ** i) for i, a in enumerate(node.arguments))
    result = as_double(np.asarray(node.function(*arguments)))
    return result * (1 + slip) if slip else result


def _degree(node: Operation | Operand | complex) -> int:
    """Return 0 for a number, 1 for a linear expression, and more for any other."""
    if not isinstance(node, Operation):
        return int(isinstance(node, Operand))
    degrees = list(map(_degree, node.arguments))
    if node.function in (np.add, np.subtract, np.negative, np.conjugate, np.real, np.imag):
        return max(degrees)
    is_scaling = node.function is np.multiply or (node.function is np.divide and not degrees[1])
    return sum(degrees) if is_scaling else 2


class Expression(NamedTuple):
    """Its methods take an array of values for each operand, and each one's root mean square."""

    root: Operation
    errors: Sequence[float]  # of the operands, relative

    @property
    def is_linear(self) -> bool:
        return _degree(self.root) <= 1

    def unchecked(self, values: Sequence[Array]) -> Array:
        with np.errstate(all="ignore"):
            return np.asarray(_evaluated(self.root, values))

    def limit(self, limits: Sequence[complex]) -> Any:
        """Return its value where the operands tend to these, or NaN. That of u log(u) is zero."""
        value = self.unchecked([np.array([limit]) for limit in limits]).item()
        nearby = self.unchecked([np.array([limit or _NEARLY_ZERO]) for limit in limits]).item()
        return 0.0 if np.isnan(value) and abs(nearby) < _NEARLY_ZERO**0.5 else value

    def _moved(self, values: Sequence[Array], place: int, step: Array) -> list[Array]:
        """Return the results with one operand moved each way."""
        ways = (1, -1, 1j, -1j) if np.iscomplexobj(values[place]) else (1, -1)
        before, after = values[:place], values[place + 1 :]
        return [self.unchecked([*before, values[place] + way * step, *after]) for way in ways]

    def _step(self, values: Array, size: float, error: float) -> Array:
        """Return an error of that relative size, half of it even and half like the function."""
        return np.asarray(min(error, _ALL_ERROR) * np.hypot(size, np.abs(values)) / np.sqrt(2))

    def checked(
        self,
        values: Sequence[Array],
        sizes: Sequence[float],
        points: Sequence[Array] = (),
        is_needed: Array | bool = True,
    ) -> Array:
        """Return its values at some points, and refuse any that is needed and not finite.

        An operand may move by its error, since `sqrt(u)` must not fail where u is -1e-17.
        """
        result = self.unchecked(values)
        if (is_finite := np.isfinite(result)).all():
            return result
        failed = [np.broadcast_to(operand, result.shape)[~is_finite] for operand in values]
        mended = np.where(
            np.broadcast_to(is_needed, result.shape)[~is_finite], result[~is_finite], 0
        )
        # Errors are root mean squares, and larger in some places.
        for margin in (0.01, 1, 100):
            for place, (size, error) in enumerate(zip(sizes, self.errors, strict=True)):
                step = self._step(failed[place], size, min(margin * (error + EPSILON), 0.1))
                for moved in self._moved(failed, place, step):
                    mended = np.where(np.isfinite(mended), mended, moved)
            if np.isfinite(mended).all():
                result[~is_finite] = mended
                return result
        at = int(np.argmin(np.isfinite(mended)))
        if points:
            point = [np.broadcast_to(x, result.shape)[~is_finite][at] for x in points]
            where = f"at {describe_point(point)}"
        else:
            where = "for the entry " + " and ".join(f"{operand[at]:.6g}" for operand in failed)
        raise ValueError(
            f"{getattr(self.root.function, '__name__', 'the function')} gives "
            f"{result[~is_finite][at]} {where}, but must be finite"
        )

    def changes(
        self, values: Sequence[Array], sizes: Sequence[float], floors: Sequence[float]
    ) -> tuple[Array, Array]:
        """Return by how much the operands' errors may change it, and by how much their noise may.

        Noise is round-off, and for each operand its `floors`. No fit should try to follow it.
        """
        result = self.unchecked(values)
        with np.errstate(all="ignore"):
            round_off = np.abs(_evaluated(self.root, values, EPSILON) - result)

        def change(errors: Sequence[float]) -> Array:
            total = np.nan_to_num(round_off, posinf=0)
            for place, (size, error) in enumerate(zip(sizes, errors, strict=True)):
                step = self._step(values[place], size, error + _EVALUATION_NOISE) + floors[place]
                with np.errstate(all="ignore"):
                    moves = np.abs(np.array(self._moved(values, place, step)) - result)
                total = total + np.nan_to_num(moves, posinf=0).max(axis=0)
            return np.asarray(total)

        return change(self.errors), change([0.0] * len(sizes))
