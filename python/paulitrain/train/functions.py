"""Users' functions of x, and their values on a grid as a state."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from paulitrain._checks import Array, as_double, as_numbers, check_finite, qubits_of, warn
from paulitrain._runtime import serial_blas, thread_count
from paulitrain.grid.fitting import Fit, fit_cells
from paulitrain.grid.grid import Grid, abscissa_rounding, check_inside, nearest_nodes, positions
from paulitrain.grid.target import Target, scattered, spread, typical_size
from paulitrain.grid.user_function import probe
from paulitrain.train import chain
from paulitrain.train.piecewise import MAX_BOND, state_of_fit

# Grids this small are sampled whole; so are those up to the second size, if no fit is found.
SMALL_QUBITS = 10
DENSE_QUBITS = 20
# The tightest fit that the round-off of a least-squares polynomial allows.
BEST_FIT = 1e-14
# The shares of the tolerance that a fit, which is judged node by node, and a whole sampling may
# use.
_FIT_SHARE = 1 / 50
DENSE_SHARE = 1 / 4
# A function's own round-off reaches this under fast oscillation, and is no cause for a warning.
NOISE = 1e-9
# A state whose bonds hit their limit is compared with the function at 2**9 more nodes.
_CHECK_BITS = 9
# Of an array of positions, so many are used to see how a function treats batches.
_TRIED_POINTS = 256
# One node with this share of the norm suggests a singularity.
_DOMINANT = 0.01


def fit_state(target: Target) -> Fit:
    return fit_cells(target, state_of_fit, chain.evaluate)


class Loaded(NamedTuple):
    cores: chain.Cores  # not yet compressed
    error: float  # relative, and an estimate
    # How far a singularity lifts the norm above the typical value.
    peak: float = 1.0


def _fitted(target: Target, tol: float) -> Loaded | None:
    """Return the fit, or None if it is poor and the grid is small enough to sample whole."""
    n, found = target.num_qubits, fit_state(target)
    if not found.resolved and n <= DENSE_QUBITS:
        return None
    cores, error = state_of_fit(found), found.error
    if max(map(len, cores)) >= MAX_BOND:
        if n <= DENSE_QUBITS:
            return None
        some = scattered(n, _CHECK_BITS, 0)
        error = max(error, np.abs(chain.evaluate(cores, some) - target.sample(some)).max())
    norm = chain.norm(cores)
    size = norm / math.sqrt(2**n)
    error = error and error / max(size, error)
    if error > max(tol, NOISE) or not found.resolved:
        warn(
            f"f is not resolved on this grid: the relative error is about {error:.1g}. It may "
            "be noisy, or too rough to sample in part; name its narrow features in points, or "
            "pass samples"
        )
    is_singular = target.floor and found.pieces.scales.max() > _DOMINANT * norm
    return Loaded(cores, error, size / target.floor if is_singular else 1.0)


def _check_function(f: Any) -> None:
    if not callable(f):
        raise TypeError(f"f must be a function of x, not {type(f).__name__}")


def target_on_grid(f: Callable[[Any], Any], grid: Grid, tol: float, points: ArrayLike) -> Target:
    """The grid has more than SMALL_QUBITS."""
    _check_function(f)
    function, n = probe("f", f, [spread(grid.interval)]), grid.num_qubits

    def values(nodes: Array) -> Array:
        return function.finite([positions(grid, nodes)])

    hints, rounding = nearest_nodes(grid, points), functools.partial(abscissa_rounding, grid)
    fit_tol, floor = max(_FIT_SHARE * tol, BEST_FIT), typical_size(n, values)
    return Target(n, values, rounding, fit_tol, floor, hints, thread_count())


def load_function(f: Callable[[Any], Any], grid: Any, tol: float, points: ArrayLike) -> Loaded:
    _check_function(f)
    with serial_blas():
        if isinstance(grid, Grid) and grid.num_qubits > SMALL_QUBITS:
            target = target_on_grid(f, grid, tol, points)
            if loaded := _fitted(target, tol):
                return loaded
            values = target.sample(np.arange(len(grid), dtype=np.int64))
            return Loaded(*chain.from_vector(values, DENSE_SHARE * tol))
        if isinstance(grid, Grid):
            check_inside(grid.interval, "points", points)
        x = as_double(as_numbers("grid", grid))
        if x.ndim != 1 or qubits_of(len(x)) is None:
            raise ValueError("grid must come from SturmLiouville.grid, or be 2**n positions")
        check_finite("grid", x)
        tried = (
            spread(grid.interval) if isinstance(grid, Grid) else x[:: 1 + len(x) // _TRIED_POINTS]
        )
        function = probe("f", f, [tried], is_sampled_whole=True)
        return Loaded(*chain.from_vector(function.finite([x]), DENSE_SHARE * tol))
