"""The result of a solve."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from paulitrain._checks import Array, check_int
from paulitrain.methods.levels import Stage
from paulitrain.plot.sampling import Subject, draw
from paulitrain.solvers.axis import Axis
from paulitrain.train import chain
from paulitrain.train.base import cores_of
from paulitrain.train.mps import MPS


def when_read(build: Callable[[], list[MPS]]) -> list[MPS]:
    """Give this to a Spectrum as its states, to put off building them. `build` must pickle."""
    return cast(list[MPS], build)


class _BuiltWhenRead:
    """The field `states`, which holds what `when_read` gave until it is first read."""

    def __set__(self, spectrum: "Spectrum", states: list[MPS]) -> None:
        vars(spectrum)["states"] = states

    def __get__(self, spectrum: "Spectrum | None", owner: type) -> list[MPS]:
        if spectrum is None:
            return self  # type: ignore[return-value]
        given = vars(spectrum)["states"]
        states: list[MPS] = given() if callable(given) else given
        vars(spectrum)["states"] = states
        return states


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Spectrum:
    """Eigenvalues and eigenstates, from `solve` or `solve_separable`.

    Attributes
    ----------
    values : ndarray
        Ascending.
    states : list of MPS
        Node values with unit norm, orthogonal under the weight w. The first lobe is positive.
        The default method builds these trains when they are first read.
    errors : ndarray
        Estimated absolute errors of `values` on this grid. The grid's own error is not included.
    converged : bool
        Whether every level met the tolerance.
    history : list of Stage
        A record of each mesh or grid that the solve passed through.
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

    def _at_nodes(self, i: int, dimension: int) -> Callable[[Array], Array]:
        """One axis's factor of state i."""
        if polynomials := self._axes[dimension].polynomials:
            return polynomials[int(self.indices[i, dimension])].at
        # A product state has bonds of 1 between its axes.
        bounds = np.cumsum([0] + [axis.grid.num_qubits for axis in self._axes])
        cores = cores_of(self.states[i])[bounds[dimension] : bounds[dimension + 1]]
        return functools.partial(chain.evaluate, cores)

    def _factors(self, i: int) -> list[Callable[[ArrayLike], Array]]:
        """Eigenfunction i is the product of these functions of one coordinate."""
        return [
            functools.partial(axis.interpolate, self._at_nodes(i, d), 1.0 if d else self._scales[i])
            for d, axis in enumerate(self._axes)
        ]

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
            result = math.prod(factor(x) for factor, x in zip(factors, positions, strict=True))
            return result if np.ndim(result) else float(result)

        return u

    def plot(self, ax: Any = None, *, kind: str = "states", levels: Any = None) -> Any:
        """Draw with matplotlib. Returns the axes.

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
        subject = Subject(
            self.values,
            self.errors,
            self.indices,
            self.history,
            intervals=[axis.grid.interval for axis in self._axes],
            supports=[axis.supports for axis in self._axes],
            potential=self._axes[0].potential,
            factors=self._factors,
        )
        return draw(subject, ax, kind, levels)

    def __repr__(self) -> str:
        qubits = " + ".join(str(axis.grid.num_qubits) for axis in self._axes)
        values = np.array2string(self.values, precision=10, threshold=6, separator=", ")
        state = "converged" if self.converged else "NOT converged"
        return (
            f"<Spectrum, {qubits} qubits, {state}, errors up to {self.errors.max():.1g}: {values}>"
        )


# In the class's body, dataclasses would take it for a default.
Spectrum.states = _BuiltWhenRead()  # type: ignore[assignment]


class Geometry(NamedTuple):
    """The private fields of a Spectrum, which take its states to eigenfunctions."""

    axes: list[Axis]
    scales: Array


def geometry_of(spectrum: Spectrum) -> Geometry:
    return Geometry(spectrum._axes, spectrum._scales)
