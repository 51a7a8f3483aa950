"""A user's function of x, as a function on a grid."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from paulitrain._checks import TINY
from paulitrain.functions.line import LineAxis, LineFunction, Nodal
from paulitrain.functions.line_calculus import with_ends
from paulitrain.grid.fitting import fit_pieces
from paulitrain.grid.grid import Grid
from paulitrain.grid.pieces import PiecewisePolynomial
from paulitrain.grid.user_function import UserFunction
from paulitrain.train.base import cores_of
from paulitrain.train.functions import SMALL_QUBITS, target_on_grid
from paulitrain.train.limits import Limits
from paulitrain.train.mps import MPS


def _nodal(
    f: Callable[..., Any], grid: Grid, tol: float | None, max_bond: int | None, points: ArrayLike
) -> tuple[Nodal, float]:
    """Polynomials keep their digits in a derivative, so a train is only the second choice."""
    if max_bond is None and grid.num_qubits > SMALL_QUBITS:
        target = target_on_grid(f, grid, Limits(tol, None, 0.0).tol, points)
        if (fit := fit_pieces(target, np.zeros(0, np.int64), quick=True)).resolved:
            return fit.polynomial, fit.error / (fit.polynomial.norm() + TINY)
    train = MPS.from_function(f, grid, tol=tol, max_bond=max_bond, points=points)
    return cores_of(train), train.truncation_error


def loaded_line(
    f: Callable[..., Any], grid: Grid, tol: float | None, max_bond: int | None, points: ArrayLike
) -> tuple[LineFunction, float]:
    """Return it with its relative error."""
    nodal, error = _nodal(f, grid, tol, max_bond, points)
    axis = LineAxis(grid, grid.interval, PiecewisePolynomial.constant(grid.num_qubits, 1.0))
    at_ends = UserFunction("f", f, (0,))([np.array(grid.interval)])
    return with_ends(LineFunction(axis, nodal), at_ends), error
