"""Users' functions of x, and their values on a grid as a state."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from paulitrain._checks import Array, as_double, as_numbers, check_finite, qubits_of, warn
from paulitrain._runtime import serial_blas
from paulitrain.grid.fitting import Target, fit, typical_size
from paulitrain.grid.pieces import MAX_BOND
from paulitrain.train import chain

# Grids this small are sampled whole; so are those up to the second size, if no fit is found.
SMALL_QUBITS = 10
DENSE_QUBITS = 20
# A function's own round-off reaches this under fast oscillation, and is no cause for a warning.
_NOISE = 1e-9


@runtime_checkable
class Nodes(Protocol):
    """What is needed of a grid."""

    @property
    def num_qubits(self) -> int: ...
    def _position(self, index: Array) -> Array: ...
    def _blur(self, index: Array) -> Array: ...
    def _nearest(self, points: ArrayLike) -> Array: ...


def sample(name: str, f: Callable[[Any], Any], x: Array) -> Array:
    """Return f at a flat array of x, whether f takes arrays or only numbers."""

    def one_by_one(points: Array) -> Array:
        results = []
        for point in points.tolist():
            try:
                results.append(f(point))
            except (ArithmeticError, ValueError) as error:
                raise ValueError(f"{name} failed at x = {point}: {error}") from error
        return as_numbers(f"the result of {name}", results)

    # Branches of np.where may overflow harmlessly. What is returned is checked below.
    with np.errstate(all="ignore"):
        try:
            result = f(x.copy()) if len(x) > 1 else None
        except (TypeError, ValueError, AttributeError):
            result = None
        values = one_by_one(x) if result is None else as_numbers(f"the result of {name}", result)
        if values.ndim == 0:
            is_constant = np.all(one_by_one(x[:: 1 + len(x) // 16]) == values)
            values = np.full(x.shape, values) if is_constant else one_by_one(x)
    if values.shape != x.shape:
        raise ValueError(f"{name} returned shape {values.shape} for x of shape {x.shape}")
    for at in np.flatnonzero(~np.isfinite(values))[:1]:
        raise ValueError(f"{name} is {values[at]} at x = {x[at]}; it must be finite on the grid")
    return as_double(values)


class Loaded(NamedTuple):
    cores: chain.Cores  # not yet compressed
    error: float  # relative, and an estimate
    # How far a singularity lifts the norm above the typical value.
    peak: float = 1.0


def _fitted(name: str, target: Target, tol: float) -> Loaded | None:
    """None if the fit is poor, and the grid is small enough to sample whole."""
    n, found = target.num_qubits, fit(target)
    if not found.resolved and n <= DENSE_QUBITS:
        return None
    cores, error = found.state(), found.error
    if max(map(len, cores)) >= MAX_BOND:
        if n <= DENSE_QUBITS:
            return None
        some = np.random.default_rng(2).integers(1 << n, size=512)
        error = max(error, np.abs(chain.evaluate(cores, some) - target.sample(some)).max())
    norm = chain.norm(cores)
    size = norm / math.sqrt(2**n)
    error = error and error / max(size, error)
    if error > max(tol, _NOISE) or not found.resolved:
        warn(
            f"{name} is not resolved on this grid: the relative error is about {error:.1g}. It may "
            "be noisy, or too rough to sample in part; name its narrow features in points, or "
            "pass samples"
        )
    one_node_dominates = np.abs(found.pieces.coefficients[:, 0]).max() > 0.01 * norm
    typical = typical_size(n, target.sample) if one_node_dominates else 0.0
    return Loaded(cores, error, size / typical if typical else 1.0)


def load_function(
    name: str, f: Callable[[Any], Any], grid: Any, tol: float, points: ArrayLike
) -> Loaded:
    if not callable(f):
        raise TypeError(f"{name} must be a function of x, not {type(f).__name__}")
    with serial_blas():
        if isinstance(grid, Nodes):

            def values(indices: Array) -> Array:
                return sample(name, f, grid._position(indices))

            n, hints = grid.num_qubits, grid._nearest(points)
            target = Target(n, values, grid._blur, max(tol / 50, 1e-14), None, hints)
            if n > SMALL_QUBITS and (loaded := _fitted(name, target, tol)):
                return loaded
        x = as_double(as_numbers("grid", grid))
        if x.ndim != 1 or qubits_of(len(x)) is None:
            raise ValueError("grid must come from SturmLiouville.grid, or be 2**n positions")
        check_finite("grid", x)
        return Loaded(*chain.from_vector(sample(name, f, x), tol / 4))
