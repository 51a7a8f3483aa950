"""The result of a solve."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from paulitrain._checks import Array, check_int
from paulitrain.grid.grid import Grid
from paulitrain.plot.sampling import draw
from paulitrain.train import chain
from paulitrain.train.chain import Cores
from paulitrain.train.mps import MPS


class Stage(NamedTuple):
    """One entry of `Spectrum.history`."""

    method: str  # "ite", "cells" or "dmrg"
    num_qubits: int  # of the stage's grid; for "cells", of its longest cell
    steps: int  # Trotter steps, or the most sweeps that a level took
    dt: float | None
    size: int  # states evolved, cells of the mesh, or levels whose sweeps were kept
    values: Array
    seconds: float


class Axis(NamedTuple):
    """What evaluating and drawing need to know of one dimension."""

    grid: Grid
    # u one spacing beyond each end, over u at the outermost node; unused on a ring.
    ghosts: tuple[float, float]
    periodic: bool
    # Rows x and q / w, and then for each level the stretch of x that holds it.
    potential: Array
    supports: Array

    def interpolate(self, state: Cores, x: ArrayLike) -> Array:
        place, size = self.grid._coordinate(self.grid._checked("x", x)), len(self.grid)
        low = np.clip(np.floor(place).astype(np.int64), -1, size - 1)
        share = np.clip(place - low, 0, 1)
        nodes, weights = np.array([low, low + 1]), np.array([1 - share, share])
        if not self.periodic:
            weights *= np.select([nodes < 0, nodes == size], self.ghosts, 1.0)
            nodes = np.clip(nodes, 0, size - 1)
        values = chain.evaluate(state, nodes.ravel() % size).reshape(nodes.shape)
        interpolated: Array = np.sum(weights * values, axis=0)
        return interpolated


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Spectrum:
    """Eigenvalues and eigenstates, from `solve` or `solve_separable`.

    Attributes
    ----------
    values : ndarray
        Ascending.
    states : list of MPS
        Node values with unit norm, orthogonal under the weight w. The first lobe is positive.
    errors : ndarray
        Estimated absolute errors of `values` on this grid. The grid's own error is not included.
    converged : bool
        Whether every level met the tolerance.
    history : list
        A record per stage, with the fields method, num_qubits, steps, dt, size, values, seconds.
    indices : ndarray
        Of shape (k, dimensions): the level of each axis in each state.
    """

    values: Array
    states: list[MPS]
    errors: Array
    converged: bool
    history: list[Stage]
    indices: Array
    _axes: list[Axis]
    # What takes each state to an eigenfunction.
    _scales: Array

    @property
    def grid(self) -> Any:
        """The Grid, or a tuple of them for a separable problem."""
        grids = tuple(axis.grid for axis in self._axes)
        return grids if len(grids) > 1 else grids[0]

    def _factors(self, i: int) -> list[Cores]:
        """State i, axis by axis. A product state has bonds of 1 between them."""
        bounds = np.cumsum([0] + [axis.grid.num_qubits for axis in self._axes])
        return [self.states[i]._chain[start:stop] for start, stop in itertools.pairwise(bounds)]

    def eigenfunction(self, i: int) -> Callable[..., Any]:
        """Return state i as a function of x, scaled so that the integral of ``w * u**2`` is 1.

        It takes one number or array per dimension, interpolates linearly between nodes, and
        never forms the dense state.

        Examples
        --------
        >>> from paulitrain import SturmLiouville, solve
        >>> u = solve(SturmLiouville(interval=(0, 2)), 30).eigenfunction(0)
        >>> u([0.5, 1.0]).round(9)
        array([0.70710678, 1.        ])
        """
        i = check_int("i", i, -len(self.values), len(self.values) - 1)
        factors = self._factors(i)

        def u(*positions: ArrayLike) -> Any:
            if len(positions) != len(factors):
                raise TypeError(f"give {len(factors)} coordinates, not {len(positions)}")
            result = self._scales[i]
            for axis, factor, x in zip(self._axes, factors, positions, strict=True):
                result = result * axis.interpolate(factor, x)
            return result if np.ndim(result) else float(result)

        return u

    def plot(self, ax: Any = None, *, kind: str = "states", levels: Any = None) -> Any:
        """Draw with matplotlib, by sampling the trains. Returns the axes.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw. The default is a new figure.
        kind : {"states", "convergence"}
            "states" shows eigenfunctions at their levels over the potential q / w. In two
            dimensions it shows densities, and in more, their cut through the densest plane.
            "convergence" shows how far each stage's values were from the final ones.
        levels : int or sequence of int, optional
            Which to draw. The default is the first eight, or the first four densities.
        """
        return draw(self, ax, kind, levels)

    def __repr__(self) -> str:
        qubits = " + ".join(str(axis.grid.num_qubits) for axis in self._axes)
        values = np.array2string(self.values, precision=10, threshold=6, separator=", ")
        state = "converged" if self.converged else "NOT converged"
        return (
            f"<Spectrum, {qubits} qubits, {state}, errors up to {self.errors.max():.1g}: {values}>"
        )
