"""The values of a function of several variables on a product of grids, as a state."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from paulitrain._checks import EPSILON, TINY, Array, as_numbers, warn
from paulitrain._runtime import serial_blas
from paulitrain.grid.grid import Grid, nearest_nodes, positions
from paulitrain.grid.user_function import probe_on_box
from paulitrain.train import chain
from paulitrain.train.cross import Accuracy, Oracle, cross
from paulitrain.train.feature_search import FeatureSearch, Missed, OnNodes
from paulitrain.train.functions import DENSE_QUBITS, DENSE_SHARE, NOISE, Loaded
from paulitrain.train.probes import Fit, GridPoints, to_bits, to_nodes

# A pass takes seconds at this bond, unless the caller asks for a larger one.
MAX_BOND = 200
# The fit's share of the tolerance. Compression gets the rest.
_FIT_SHARE = 0.4
# Enough points to tell the round-off of f to within a few tenths.
_NOISE_POINTS = 256
# Each fit takes in all the features that were missed, so later ones only mend their edges.
_MOST_FITS = 6


def _anchors(grids: Sequence[Grid], points: ArrayLike) -> Array:
    """Return the nodes at those points, and at the middle."""
    rows = as_numbers("points", points)
    rows = rows.reshape(-1, len(grids)) if rows.size == 0 or rows.shape == (len(grids),) else rows
    if rows.shape[1:] != (len(grids),):
        raise ValueError(f"points is {points!r}; each must have {len(grids)} coordinates")
    pairs = zip(grids, rows.T, strict=True)
    return np.transpose([np.append(nearest_nodes(grid, x), len(grid) // 2) for grid, x in pairs])


class _OnGrids:
    def __init__(self, f: Callable[..., Any], grids: Sequence[Grid]) -> None:
        self._function = probe_on_box("f", f, [grid.interval for grid in grids])
        self._grids, self.counts = grids, [grid.num_qubits for grid in grids]

    def _coordinates(self, nodes: Sequence[Array]) -> list[Array]:
        pairs = zip(self._grids, nodes, strict=True)
        return [positions(grid, index.ravel()).reshape(index.shape) for grid, index in pairs]

    def at(self, nodes: Sequence[Array]) -> Array:
        coordinates = self._coordinates(nodes)
        values: Array = np.broadcast_arrays(self._function.finite(coordinates), *coordinates)[0]
        return values

    def noise(self, rng: np.random.Generator) -> float:
        """Return the share by which the rounding of the coordinates changes a typical value."""
        nodes = [rng.integers(len(grid), size=_NOISE_POINTS) for grid in self._grids]
        coordinates, values = self._coordinates(nodes), self.at(nodes)
        neighbours = [np.nextafter(x, rng.choice((-np.inf, np.inf), len(x))) for x in coordinates]
        moved = self._function(neighbours)
        changes = np.abs(np.nan_to_num(moved) - values).mean() / (np.abs(values).mean() + TINY)
        return float(np.clip(changes, 2 * EPSILON, NOISE / 1000))


def fit_oracle(
    oracle: Oracle,
    counts: Sequence[int],
    anchors: Array,
    accuracy: Accuracy,
    rng: np.random.Generator,
    missed_by: Callable[[Fit, float], Missed | None],
) -> tuple[chain.Cores, float, float]:
    """Return the state, and the root mean squares of its entries and of its error.

    It fits again, with more anchors and hints, while `missed_by` finds a larger error in a fit than
    the one that is known.
    """
    hints = anchors
    for _ in range(_MOST_FITS):
        points = GridPoints(counts, anchors, rng)
        fit, error = cross(oracle, points, to_bits(hints, counts), accuracy)
        known = accuracy.attainable(fit.size, sum(counts))
        # More hints cannot mend an error that comes from noise, or from the limit on the bonds.
        if error < NOISE * fit.size or max(map(len, fit.cores)) > accuracy.max_bond / 2:
            known = max(known, error)
        if (missed := missed_by(fit, known)) is None:
            break
        error = max(error, missed.error)
        anchors, hints = np.vstack([anchors, missed.features]), np.vstack([hints, missed.hints])
    return [math.sqrt(2) * core[:, :, None] for core in fit.cores], fit.size, error


def fit_on_nodes(
    f: OnNodes, counts: Sequence[int], anchors: Array, accuracy: Accuracy, rng: np.random.Generator
) -> tuple[chain.Cores, float, float]:
    """As `fit_oracle`, with a search of the grids for what a fit has missed."""

    def oracle(rows: Array, columns: Array, marks: Array) -> Array:
        high, low = to_nodes(rows * marks, counts), to_nodes(columns * ~marks, counts)
        # A variable that only the rows or only the columns change is passed as one row or column.
        nodes = [
            (a if a.any() else a[:1])[:, None] + (b if b.any() else b[:1])
            for a, b in zip(high.T, low.T, strict=True)
        ]
        return np.broadcast_to(f(nodes), (len(rows), len(columns)))

    search = FeatureSearch(f, counts, rng)
    return fit_oracle(oracle, counts, anchors, accuracy, rng, search.missed_by)


def load_several(
    f: Callable[..., Any],
    grids: Sequence[Grid],
    tol: float,
    max_bond: int | None,
    points: ArrayLike,
) -> Loaded:
    if not callable(f):
        raise TypeError(f"f must be a function of {len(grids)} variables, not {type(f).__name__}")
    function, anchors = _OnGrids(f, grids), _anchors(grids, points)
    with serial_blas():
        if sum(function.counts) <= DENSE_QUBITS:
            whole = function.at(np.ix_(*(np.arange(len(grid)) for grid in grids)))
            return Loaded(*chain.from_vector(whole.ravel(), DENSE_SHARE * tol))
        rng, most = np.random.default_rng(0), max(MAX_BOND, max_bond or 0)
        accuracy = Accuracy(most, rtol=_FIT_SHARE * tol, noise=function.noise(rng))
        cores, size, error = fit_on_nodes(function.at, function.counts, anchors, accuracy, rng)
    error /= max(size, error, TINY)
    if error > max(tol, NOISE):
        warn(
            f"f is not resolved on this grid: the relative error is about {error:.1g}. It may be "
            f"rough or singular, or need bonds over {most}; raise tol or max_bond"
        )
    return Loaded(cores, error)
