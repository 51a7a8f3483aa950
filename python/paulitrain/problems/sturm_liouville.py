"""The SturmLiouville class."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

from numpy.typing import ArrayLike

from paulitrain._checks import Array, as_numbers, check_int, check_real
from paulitrain.decomposition.tridiagonal import Tridiagonal
from paulitrain.grid.grid import MAX_QUBITS, Grid, check_inside
from paulitrain.problems.boundaries import End, joins_ends, offset, parse_boundary
from paulitrain.problems.coefficients import Coefficient
from paulitrain.problems.discrete import Discrete
from paulitrain.problems.table import Table, check_covers
from paulitrain.train.mps import MPS

FunctionLike: TypeAlias = ArrayLike | Callable[[Any], Any] | MPS


def _parse_interval(interval: Any) -> tuple[float, float]:
    ends = as_numbers("interval", interval)
    if ends.shape != (2,):
        raise ValueError(f"interval is {interval!r}; it must be a pair (a, b)")
    a, b = (
        end if end in (-math.inf, math.inf) else check_real("interval", end)
        for end in ends.tolist()
    )
    if not a < b or (math.isinf(b - a) and math.isfinite(a) and math.isfinite(b)):
        raise ValueError(f"interval is {interval!r}; it must be (a, b) with a < b")
    return a, b


class Definition(NamedTuple):
    """The private fields of a SturmLiouville, which solving its equation needs."""

    coefficients: Sequence[Coefficient]  # p, q and w
    interval: tuple[float, float]
    boundary: tuple[End, End]
    points: Array

    @property
    def is_infinite(self) -> bool:
        return math.isinf(self.interval[1] - self.interval[0])

    @property
    def sampled_qubits(self) -> int | None:
        """The qubit count that samples fix, if a coefficient is given by them."""
        return next((c.num_qubits for c in self.coefficients if c.num_qubits is not None), None)


class SturmLiouville:
    """The eigenproblem ``-(p u')' + q u = lambda w u``.

    Parameters
    ----------
    p, q, w : number, callable, Table, array or MPS
        p is positive inside the interval, w is not negative, and q may be complex. A callable
        takes an array of x, or one number at a time. An array or MPS holds the ``2**n`` values at
        the nodes of `grid`; an array for p may instead hold the ``2**n + 1`` values midway between
        and beyond them.
    interval : (float, float)
        Either end may be infinite. Such a problem has bound states, and no grid of its own.
    boundary : str, Bloch or pair
        "dirichlet", "neumann", "periodic", `Bloch`, or (left, right) of the first two and `Robin`.
        An infinite end needs no condition, and ignores the one it is given.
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
        ends, conditions = _parse_interval(interval), parse_boundary(boundary)
        coefficients = [
            Coefficient("p", p, on_faces=True),
            Coefficient("q", q, may_be_complex=True),
            Coefficient("w", w),
        ]
        named = check_inside(ends, "points", points).flatten()
        self._definition = Definition(coefficients, ends, conditions, named)
        sampled = [c for c in coefficients if c.num_qubits is not None]
        for other in sampled[1:]:
            if other.num_qubits != sampled[0].num_qubits:
                raise ValueError(f"{sampled[0].name} and {other.name} have different lengths")
        if self._definition.is_infinite and sampled:
            raise ValueError(f"{sampled[0].name} has samples, which need a finite interval")
        if self._definition.is_infinite and joins_ends(conditions[0]):
            raise ValueError(f"boundary is {boundary!r}, which needs a finite interval: one period")
        if coefficients[2].constant == 0:
            raise ValueError("w is 0 everywhere, so the problem has no eigenvalues")
        for coefficient in coefficients:
            if isinstance(coefficient.given, Table):
                check_covers(coefficient.name, coefficient.given, *ends)

    @property
    def interval(self) -> tuple[float, float]:
        """The ends."""
        return self._definition.interval

    @property
    def boundary(self) -> tuple[End, End]:
        """The conditions at the left and right ends."""
        return self._definition.boundary

    def grid(self, num_qubits: int) -> Grid:
        """Return the ``2**num_qubits`` nodes, for up to 60 qubits. No node lies at an end."""
        num_qubits = check_int("num_qubits", num_qubits, 1, MAX_QUBITS)
        if self._definition.is_infinite:
            raise ValueError(
                f"interval {self.interval} is infinite, so no grid covers it; call solve without "
                "a qubit count, or cut the interval where the states you want have decayed"
            )
        left, right = map(offset, self.boundary)
        return Grid(self.interval, num_qubits, (left, right))

    def discretize(self, num_qubits: int) -> Tridiagonal:
        """Return the operator, for `decompose`, whose eigenvalues `solve` finds.

        Its eigenvectors are ``sqrt(w) * u``. The kinetic and potential parts are transformed
        apart, so q survives beside ``p / h**2`` in every coefficient but the identity's.
        A periodic or Bloch problem adds the two corner entries. It is Hermitian if q is real.

        Examples
        --------
        >>> from paulitrain import decompose
        >>> decompose(SturmLiouville(interval=(0, 3)).discretize(1)).to_matrix()
        array([[ 2., -1.],
               [-1.,  2.]])
        """
        return on_grid(self, num_qubits).operator()

    def __repr__(self) -> str:
        left, right = self.boundary
        return f"<SturmLiouville on {self.interval}, ends {left} and {right}>"


def definition_of(problem: SturmLiouville) -> Definition:
    return problem._definition


def on_grid(problem: SturmLiouville, num_qubits: int) -> Discrete:
    grid, (coefficients, _, boundary, points) = problem.grid(num_qubits), problem._definition
    return Discrete(grid, [one.on(grid) for one in coefficients], boundary, points)
