"""The result of a solve."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from paulitrain._checks import Array, check_int
from paulitrain._levels import Stage
from paulitrain._runtime import cached, serial_blas
from paulitrain.equations.eigen.result import EigenResult
from paulitrain.functions.interface import Functions
from paulitrain.functions.line import LineFunction
from paulitrain.functions.products import ProductFunctions
from paulitrain.plot.sampling import Results, draw
from paulitrain.results.convergence import levels_converged
from paulitrain.results.grid_function import GridFunction, check_orders, eigenfunction
from paulitrain.train.base import place_on
from paulitrain.train.mps import MPS

_MAX_DERIVATIVE = 2


def summary(values: Array, errors: Array, converged: bool) -> str:
    """For the repr of a result."""
    shown = np.array2string(values, precision=10, threshold=6, separator=", ")
    state = "converged" if converged else "NOT converged"
    return f"{state}, errors up to {errors.max():.1g}: {shown}"


# The field `states`, which may hold a function that builds them until it is first read. Its
# docstring is what help() shows for that field.
class _BuiltWhenRead:
    """For each value, u at the nodes of `grid`, as an `MPS` of unit norm."""

    def __set__(self, spectrum: "Spectrum", states: list[MPS]) -> None:
        vars(spectrum)["states"] = states

    def __get__(self, spectrum: "Spectrum | None", owner: type) -> list[MPS]:
        if spectrum is None:
            return self  # type: ignore[return-value]
        given = vars(spectrum)["states"]
        states: list[MPS] = given() if callable(given) else given
        vars(spectrum)["states"] = states
        # The solver chose where to cut an infinite interval. Another solve's nodes lie elsewhere.
        grids = spectrum._functions.grids
        if spectrum._functions.domain != tuple(grid.interval for grid in grids):
            for state in states:
                place_on(state, grids)
        return states


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Spectrum:  # numpydoc ignore=PR01
    """Eigenvalues and eigenstates, as `solve` and `solve_separable` return them.

    Attributes
    ----------
    values : ndarray
        The k eigenvalues, ascending; by real part if they are complex.
    states : list of MPS
        For each value, u at the nodes of `grid`, as a vector of unit norm. They are orthogonal
        under the weight w if q is real and there is no drift. The sign makes the first lobe
        positive: however small on one axis, and the first to reach 30% of the peak on two or three
        or with a drift. On more, one of the largest lobes is positive. The default method builds
        them when they are first read.
    errors : ndarray
        The estimated absolute error of each value: against the grid's own eigenvalue if a qubit
        count was given, and otherwise against the differential equation's.
    grid_errors : ndarray
        The estimated distance of each value from the differential equation's. It is infinite if
        the values have no limit as the grid is refined.
    state_errors : ndarray
        The estimated distance of each unit state from the true one, in the norm weighted by w. It
        nears 1.4 where levels are so close that any mix of their states would do.
    converged : bool
        Whether every level met the tolerance. If not, there was a RuntimeWarning.
    history : list of Stage
        A record of each mesh or grid that the solve passed through. `solve_separable` lists one
        axis after another.
    indices : ndarray
        The number of each level, from zero for the lowest, in an array of shape (k, 1). That of
        `solve_separable` has a column for each axis. With ``near`` and a complex q, levels have no
        numbers, and these count from zero.
    """

    values: Array
    states: list[MPS]
    errors: Array
    converged: bool
    history: list[Stage]
    indices: Array
    # The factors and scales of ProductFunctions, or else empty and ones.
    _axes: list[list[LineFunction]]
    _scales: Array
    grid_errors: Array = dataclasses.field(default_factory=lambda: np.zeros(0))
    state_errors: Array = dataclasses.field(default_factory=lambda: np.zeros(0))
    # The eigenfunctions of an EllipticProblem, which are not products over `_axes`.
    _on_box: Functions | None = None

    @cached
    def _functions(self) -> Functions:
        if self._on_box:
            return self._on_box
        firsts = [factors[0].diagram.first for factors in self._axes]
        return ProductFunctions(self._axes, self.indices - firsts, self._scales)

    @property
    def grid(self) -> Any:
        """The `Grid` of the states, or on several axes a tuple with one for each."""
        grids = self._functions.grids
        return tuple(grids) if len(grids) > 1 else grids[0]

    def _orders(self, derivative: Any) -> list[int]:
        return check_orders("derivative", derivative, len(self._functions.grids), _MAX_DERIVATIVE)

    def eigenfunction(self, i: int, *, derivative: int | Sequence[int] = 0) -> GridFunction:
        """Return state i as a function of x, scaled so that the integral of ``w abs(u)**2`` is 1.

        Parameters
        ----------
        i : int
            The state's place in `values`. A negative one counts from the end.
        derivative : {0, 1, 2}, or one for each axis, default 0
            The order of the derivative to return. 0 is the function itself. On a small grid these
            are the stencil's central differences, as in `matrix_elements`.

        Returns
        -------
        GridFunction
            Call it with a number or an array for each axis. Its `error` is from `state_errors`.

        Examples
        --------
        >>> from paulitrain import SturmLiouville, solve
        >>> spectrum = solve(SturmLiouville(interval=(0, 2)))
        >>> spectrum.eigenfunction(0)([0.5, 1.0]).round(9)
        array([0.70710678, 1.        ])
        >>> round(spectrum.eigenfunction(0, derivative=1)(0.0), 9)  # pi / 2
        1.570796327
        """
        i = check_int("i, the place in values,", i, -len(self.values), len(self.values) - 1)
        error = float(self.state_errors[i]) if len(self.state_errors) else math.nan
        place, orders = i % len(self.values), self._orders(derivative)
        return eigenfunction(self._functions, place, orders, error, self.converged)

    def matrix_elements(self, f: Any = 1, *, derivative: int | Sequence[int] = 0) -> Array:
        """Return the integrals of ``w conj(u_i) f (d/dx)**derivative u_j``, as a matrix in i and j.

        The u are those of `eigenfunction`. On a given grid, the integrals are sums over its nodes.

        Parameters
        ----------
        f : number, callable, Table, array or MPS, default 1
            A real or complex function, in any form that a coefficient may have. On several axes it
            may be a list with a factor for each. After `solve_separable` it must be such a list or
            a number, and on four axes or more it cannot be samples.
        derivative : {0, 1, 2}, or one for each axis, default 0
            The order of the derivative of ``u_j``.

        Returns
        -------
        ndarray
            The matrix, of shape (k, k).

        Examples
        --------
        >>> from paulitrain import SturmLiouville, solve
        >>> spectrum = solve(SturmLiouville(q=np.square, interval=(-np.inf, np.inf)), k=2)
        >>> spectrum.matrix_elements(np.square).diagonal().round(12)
        array([0.5, 1.5])
        """
        with serial_blas():
            return self._functions.matrix_elements(f, self._orders(derivative))

    def plot(self, ax: Any = None, *, kind: str = "states", levels: Any = None) -> Any:
        """Draw the states, or how their values converged, with matplotlib.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. The default is a new figure.
        kind : {"states", "convergence"}, default "states"
            On one axis, "states" shows the eigenfunctions at their levels, over the potential
            q / w. On two it shows signed maps, on three slices, and on more the density along
            each axis. After `solve_separable` it shows densities over the first two axes.
            "convergence" shows how far the values of each stage in `history` were from the final
            ones. It is not for `solve_separable`.
        levels : int or sequence of int, optional
            Which to draw, by their places in `values`; a negative one counts from the end. The
            default is the first eight on one axis, the first three as slices, and otherwise the
            first four.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        results = Results(self.values, self.errors, self.indices, self.history)
        functions = self._functions
        return draw(results, functions.outlines(), len(functions.grids), ax, kind, levels)

    def __repr__(self) -> str:
        qubits = " + ".join(str(grid.num_qubits) for grid in self._functions.grids)
        text = summary(self.values, self.errors, self.converged)
        # On a coarse grid, `errors` alone would flatter the values.
        if (grid_error := self.grid_errors.max(initial=0)) > self.errors.max():
            text += f", grid errors up to {grid_error:.1g}"
        return f"<Spectrum, {qubits} qubits, {text}>"


# In the class's body, dataclasses would take it for a default.
Spectrum.states = _BuiltWhenRead()  # type: ignore[assignment]


def spectrum_of(functions: Functions, **fields: Any) -> Spectrum:
    """Return the Spectrum that has these eigenfunctions and public fields."""
    if isinstance(functions, ProductFunctions):
        return Spectrum(**fields, _axes=functions.factors, _scales=functions.scales)
    return Spectrum(**fields, _axes=[], _scales=np.ones(len(fields["values"])), _on_box=functions)


def functions_of(spectrum: Spectrum) -> Functions:
    return spectrum._functions


def judged_spectrum(result: EigenResult) -> Spectrum:
    return spectrum_of(
        result.functions,
        values=result.values,
        states=result.states,
        errors=result.errors,
        converged=levels_converged(result),
        history=result.history,
        indices=result.first + np.arange(len(result.values), dtype=np.int64)[:, None],
        grid_errors=result.grid_errors.copy(),
        state_errors=result.state_errors,
    )
