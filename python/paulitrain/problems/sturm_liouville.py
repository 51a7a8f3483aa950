"""The SturmLiouville class."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

from numpy.typing import ArrayLike

from paulitrain._checks import Array, as_numbers, check_int, check_real
from paulitrain.decomposition.tridiagonal import Tridiagonal, bands_of, tridiagonal_of
from paulitrain.grid.grid import MAX_QUBITS, Grid, check_inside
from paulitrain.problems.boundaries import Bloch, Condition, End, joins_ends, offset, parse_boundary
from paulitrain.problems.coefficients import (
    Coefficient,
    Sign,
    check_number_or_function,
    check_together,
)
from paulitrain.problems.discrete import Discrete, no_stencil_for
from paulitrain.problems.gauge import Gauge, gauge_of
from paulitrain.problems.sides import Side, check_infinite_ends, check_no_data, side_of
from paulitrain.problems.table import Table, check_covers
from paulitrain.problems.time_dependent import TimeDependent, check_is_static, split_at_zero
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
    sides: Sequence[Side]  # the two conditions as they were stated, with their data
    # With a vector potential, all else here is the problem of v, which has none.
    gauge: Gauge | None = None
    # The flux form has no room for these two, so the problem is then solved as a box of one axis.
    drift: Coefficient | None = None
    timed_q: TimeDependent | None = None  # if there is one, the coefficient q is this at time 0

    @property
    def is_infinite(self) -> bool:
        return math.isinf(self.interval[1] - self.interval[0])

    @property
    def infinite_sides(self) -> list[int]:
        return [side for side in (0, 1) if math.isinf(self.interval[side])]

    def grid(self, num_qubits: int) -> Grid:
        num_qubits = check_int("num_qubits", num_qubits, 1, MAX_QUBITS)
        if self.is_infinite:
            raise ValueError(
                f"interval {self.interval} is infinite, so no grid covers it; call solve without "
                "a qubit count, or cut the interval where the states you want have decayed"
            )
        left, right = map(offset, self.boundary)
        return Grid(self.interval, num_qubits, (left, right))

    @property
    def sampled_qubits(self) -> int | None:
        """The qubit count that samples fix, or else that of an earlier result on these nodes."""
        counts = [c.num_qubits for c in self.coefficients]
        left, right = map(offset, self.boundary)
        for known in (c.known for c in self.coefficients if c.known and c.known.grids):
            n = known.grids[0].num_qubits if known.grids else 0
            counts.append(n if known.is_on(Grid(self.interval, n, (left, right))) else None)
        return next(filter(None, counts), None)


def _in_gauge(definition: Definition, gauge: Gauge) -> Definition:
    left, right = definition.boundary
    if joins_ends(left):
        phase = left.phase if isinstance(left, Bloch) else 0.0
        left = right = Bloch(phase - float(gauge.angle(definition.interval[1])))
    return definition._replace(boundary=(left, right), gauge=gauge)


class SturmLiouville:
    """The eigenproblem ``-(p u')' + q u = lambda w u`` on an interval.

    Pass it to `solve`, `steady_state`, `diffuse` or `evolve`. A coefficient that is a callable
    takes an array of x, or one number at a time. One that is an array or an `MPS` holds the
    ``2**n`` values at the nodes of `grid`, and so fixes the qubit count n.

    Parameters
    ----------
    p : number, callable, Table, array or MPS, default 1
        The diffusivity. It is positive inside the interval, and may vanish at an end. An array may
        instead hold the ``2**n + 1`` values midway between the nodes and beyond them.
    q : number, callable, Table, array, MPS or TimeDependent, default 0
        The potential, which may be complex.
    w : number, callable, Table, array or MPS, default 1
        The weight, which must not be negative.
    interval : (float, float)
        The ends (a, b), with a < b. Either may be infinite; such a problem has no grid of its own,
        and `solve` finds its bound states.
    boundary : str, condition or pair, default "dirichlet"
        The condition at both ends: "dirichlet" for ``u = 0``, "neumann" for ``p u' = 0``, a
        `Dirichlet`, `Flux`, `Convection` or `Robin`; or else "periodic" or a `Bloch`. All but the
        last two may also form a (left, right) pair. An infinite end needs no condition.
    points : array_like, optional
        The x at which a coefficient has a feature narrower than 3e-5 of the interval, which could
        otherwise be missed. The default is none.
    vector_potential : number or callable, default 0
        A real A, which makes the operator ``(-i d/dx - A) p (-i d/dx - A) + q``. Its integral
        around a ring is the magnetic flux. The stencil has it as Peierls phases.
    drift : number or callable, default 0
        A real b, which adds ``(b u)'`` and so carries u along at the velocity b / w. A `Flux` or
        `Convection` then states all that crosses its end, and "neumann" lets the drift through. It
        takes no qubit count.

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
        q: FunctionLike | TimeDependent = 0.0,
        w: FunctionLike = 1.0,
        interval: Sequence[float],
        boundary: Condition | Sequence[Condition] = "dirichlet",
        points: ArrayLike = (),
        vector_potential: Any = 0.0,
        drift: Any = 0.0,
    ) -> None:
        ends, conditions = _parse_interval(interval), parse_boundary(boundary)
        q_at_zero, timed_q = split_at_zero("q", q, 1)
        check_number_or_function("drift", drift)
        b = Coefficient("drift", drift, may_be_complex=False)
        coefficients = [
            Coefficient("p", p, sign=Sign.POSITIVE, may_be_complex=False, on_faces=True),
            Coefficient("q", q_at_zero),
            Coefficient("w", w, sign=Sign.NONNEGATIVE, may_be_complex=False),
        ]
        named = check_inside(ends, "points", points).flatten()
        check_infinite_ends(conditions, ends)
        sides = [side_of(conditions, (ends,), 0, index) for index in (0, 1)]
        self._definition = Definition(
            coefficients,
            ends,
            (sides[0].end, sides[1].end),
            named,
            sides,
            drift=None if b.constant == 0 else b,
            timed_q=timed_q,
        )
        check_together(coefficients, w=coefficients[2])
        if self._definition.is_infinite and joins_ends(conditions[0]):
            raise ValueError(f"boundary is {boundary!r}, which needs a finite interval: one period")
        if gauge := gauge_of(vector_potential, ends, named):
            self._definition = _in_gauge(self._definition, gauge)
        for coefficient in (*coefficients, b):
            if coefficient.num_qubits and self._definition.is_infinite:
                raise ValueError(f"{coefficient.name} has samples, which need a finite interval")
            if isinstance(coefficient.given, Table):
                check_covers(coefficient.name, coefficient.given, *ends)
            coefficient.check_covers((ends,))

    @property
    def interval(self) -> tuple[float, float]:
        """The ends (a, b)."""
        return self._definition.interval

    @property
    def boundary(self) -> tuple[Condition, Condition]:
        """The conditions at the two ends, as a (left, right) pair."""
        left, right = self._definition.sides
        return left.stated, right.stated

    def grid(self, num_qubits: int) -> Grid:
        """Return the evenly spaced nodes of a finite interval. No node lies at an end.

        Parameters
        ----------
        num_qubits : int
            From 1 to 60. There are ``2**num_qubits`` nodes.

        Returns
        -------
        Grid
            The nodes, which are computed only when they are indexed.
        """
        return self._definition.grid(num_qubits)

    def discretize(self, num_qubits: int) -> Tridiagonal:
        """Return the three-point stencil whose eigenvalues `solve` finds on this many qubits.

        Its eigenvectors are ``sqrt(w) * u``, and it is Hermitian if q is real. Periodic and Bloch
        ends add the two corner entries. `decompose` transforms the kinetic and potential parts
        apart, so q keeps its digits beside ``p / h**2`` in every coefficient but the identity's.

        Parameters
        ----------
        num_qubits : int
            From 1 to 60. The matrix has a row for each of the ``2**num_qubits`` nodes of `grid`.

        Returns
        -------
        Tridiagonal
            The operator, for `decompose` or `coefficient`. On a large grid, give `decompose` a tol.

        Examples
        --------
        >>> from paulitrain import decompose
        >>> decompose(SturmLiouville(interval=(0, 3)).discretize(1)).to_matrix()
        array([[ 2., -1.],
               [-1.,  2.]])
        """
        check_is_static("discretize", {"q": self._definition.timed_q})
        check_no_data("discretize", self._definition.sides)
        discrete = on_grid(self, num_qubits)
        if (gauge := self._definition.gauge) is None:
            return discrete.operator()
        bands = bands_of(discrete.operator())
        return tridiagonal_of(
            bands._replace(axes=[gauge.with_peierls_phases(bands.axes[0], discrete.grid)])
        )

    def __repr__(self) -> str:
        left, right = self.boundary
        return f"<SturmLiouville on {self.interval}, ends {left} and {right}>"


def definition_of(problem: SturmLiouville) -> Definition:
    return problem._definition


def discrete_of(definition: Definition, num_qubits: int) -> Discrete:
    if definition.drift:
        raise no_stencil_for("a drift")
    grid = definition.grid(num_qubits)
    coefficients = [coefficient.on(grid) for coefficient in definition.coefficients]
    return Discrete(grid, coefficients, definition.boundary, definition.points)


def on_grid(problem: SturmLiouville, num_qubits: int) -> Discrete:
    return discrete_of(problem._definition, num_qubits)
