"""The SturmLiouville class."""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from paulitrain._checks import as_numbers, check_int, check_real
from paulitrain.decomposition.tridiagonal import Tridiagonal
from paulitrain.grid.grid import MAX_QUBITS, Grid, check_inside
from paulitrain.problems.boundaries import End, offset, parse_boundary
from paulitrain.problems.coefficients import Coefficient
from paulitrain.problems.discrete import Discrete
from paulitrain.train.mps import MPS

FunctionLike: TypeAlias = ArrayLike | Callable[[Any], Any] | MPS


def _parse_interval(interval: Any) -> tuple[float, float]:
    ends = as_numbers("interval", interval)
    if ends.shape != (2,):
        raise ValueError(f"interval is {interval!r}; it must be a pair (a, b)")
    if np.isinf(ends).any():
        raise ValueError(
            f"interval {interval!r} is infinite; cut it where the states you want have decayed, "
            "use Dirichlet ends there, and check that a longer interval changes nothing"
        )
    a, b = (check_real("interval", end) for end in ends.tolist())
    if not a < b or math.isinf(b - a):
        raise ValueError(f"interval is {interval!r}; it must be (a, b) with a < b")
    return a, b


class SturmLiouville:
    """The eigenproblem ``-(p u')' + q u = lambda w u``.

    Parameters
    ----------
    p, q, w : number, callable, array or MPS
        Real, with p and w positive inside the interval. A callable takes an array of x, or one
        number at a time. An array or MPS holds the ``2**n`` values at the nodes of `grid`; an
        array for p may instead hold the ``2**n + 1`` values midway between and beyond them.
    interval : (float, float)
        Finite.
    boundary : str or pair
        "dirichlet", "neumann", "periodic", or (left, right) of the first two and `Robin`.
    points : array_like
        Where a coefficient has a feature narrower than 3e-5 of the interval.

    Examples
    --------
    >>> problem = SturmLiouville(q=lambda x: x**2, interval=(0, 5))
    >>> np.asarray(problem.grid(2))
    array([1., 2., 3., 4.])
    """

    def __init__(
        self,
        *,
        p: FunctionLike = 1.0,
        q: FunctionLike = 0.0,
        w: FunctionLike = 1.0,
        interval: Sequence[float],
        boundary: End | Sequence[End] = "dirichlet",
        points: ArrayLike = (),
    ) -> None:
        self._interval = _parse_interval(interval)
        self._ends = parse_boundary(boundary)
        self._p = Coefficient("p", p, on_faces=True)
        self._q = Coefficient("q", q)
        self._w = Coefficient("w", w)
        self._points = check_inside(self.grid(1), "points", points).flatten()
        sampled = [c for c in (self._p, self._q, self._w) if c.num_qubits is not None]
        for other in sampled[1:]:
            if other.num_qubits != sampled[0].num_qubits:
                raise ValueError(f"{sampled[0].name} and {other.name} have different lengths")

    @property
    def interval(self) -> tuple[float, float]:
        """The ends."""
        return self._interval

    @property
    def boundary(self) -> tuple[End, End]:
        """The conditions at the left and right ends."""
        return self._ends

    def grid(self, num_qubits: int) -> Grid:
        """Return the ``2**num_qubits`` nodes, for up to 60 qubits. No node lies at an end."""
        num_qubits = check_int("num_qubits", num_qubits, 1, MAX_QUBITS)
        return Grid(self._interval, num_qubits, (offset(self._ends[0]), offset(self._ends[1])))

    def discretize(self, num_qubits: int) -> Tridiagonal:
        """Return the symmetric operator, for `decompose`, whose eigenvalues `solve` finds.

        Its eigenvectors are ``sqrt(w) * u``. The kinetic and potential parts are transformed
        apart, so q survives beside ``p / h**2`` in every coefficient but the identity's.
        A periodic problem adds the two corner entries.

        Examples
        --------
        >>> from paulitrain import decompose
        >>> decompose(SturmLiouville(interval=(0, 3)).discretize(1)).to_matrix()
        array([[ 2., -1.],
               [-1.,  2.]])
        """
        return on_grid(self, num_qubits).operator()

    def __repr__(self) -> str:
        return f"<SturmLiouville on {self._interval}, ends {self._ends[0]} and {self._ends[1]}>"


def on_grid(problem: SturmLiouville, num_qubits: int) -> Discrete:
    grid = problem.grid(num_qubits)
    return Discrete(grid, problem._p, problem._q, problem._w, problem.boundary, problem._points)
