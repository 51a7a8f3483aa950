"""`steady_state`, `diffuse` and `evolve`: options in, the elements, and judged functions out."""

from collections.abc import Sequence
from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike

from paulitrain._checks import Array, are_zero, as_numbers, check_finite, check_int, check_positive
from paulitrain._progress import progress_bar
from paulitrain._runtime import serial_blas, thread_count
from paulitrain._workers import Workers, workers_for
from paulitrain.equations.box_driver import solve_on_box
from paulitrain.equations.diffusion import Diffusion
from paulitrain.equations.equation import Equation, Result, Task
from paulitrain.equations.line_driver import solve_on_line
from paulitrain.equations.steady import Steady
from paulitrain.equations.waves import Waves
from paulitrain.functions.tucker import MAX_PRODUCT_AXES
from paulitrain.grid.grid import MAX_QUBITS
from paulitrain.pauli.pauli_sum import PauliSum
from paulitrain.problems.box import BoxDefinition
from paulitrain.problems.coefficients import Coefficient, describe_function
from paulitrain.problems.elliptic import (
    EllipticProblem,
    box_definition_of,
    on_box_grid,
    qubit_counts,
)
from paulitrain.problems.sturm_liouville import Definition, SturmLiouville, definition_of
from paulitrain.problems.time_dependent import check_is_static, split_at_zero
from paulitrain.results.grid_function import GridFunction, judged_functions
from paulitrain.solvers.options import check_problem, timed_parts_of
from paulitrain.solvers.qubit_evolution import evolve_state
from paulitrain.train.limits import check_max_bond
from paulitrain.train.mpo import MPO
from paulitrain.train.mps import MPS

# On a given grid of a box, a GridFunction is taken node by node up to this many qubits. A plain MPS
# always is, and past the second count would not fit in memory.
_DENSE_QUBITS, _MOST_MPS_QUBITS = 20, 30


def _checked_times(times: ArrayLike) -> Array:
    moments = np.atleast_1d(as_numbers("times", times))
    check_finite("times", moments)
    if moments.ndim != 1 or moments.dtype.kind == "c":
        raise ValueError("times must be a real number, or a list of them")
    return moments.astype(float)


def _line_qubits(task: Task, definition: Definition, num_qubits: Any) -> int | None:
    """Return the qubit count that was given, or that samples fix."""
    if num_qubits is not None:
        return check_int("num_qubits", num_qubits, 1, MAX_QUBITS)
    counts = [definition.sampled_qubits]
    source, _ = split_at_zero("source", task.source, 1)
    for datum in (Coefficient("u0", task.initial), Coefficient("source", source)):
        counts.append(datum.num_qubits)
        if datum.known and datum.known.grids and not definition.is_infinite:
            counts.append(datum.known.grids[0].num_qubits)
    count = next(filter(None, counts), None)
    if count and definition.is_infinite:
        raise ValueError(
            "an array or an MPS holds values at nodes, but no grid covers an infinite interval; "
            "pass a function of x, such as spectrum.eigenfunction(0)"
        )
    return count


def _box_qubits(task: Task, definition: BoxDefinition, num_qubits: Any) -> tuple[int, ...] | None:
    """Return the qubit counts that were given, or that a GridFunction's own grid fixes."""
    if num_qubits is not None:
        return qubit_counts(definition, num_qubits)
    for known in map(describe_function, (task.initial, task.source)):
        if known and known.grids and len(known.grids) == len(definition.box):
            return definition.sampled_qubits or tuple(grid.num_qubits for grid in known.grids)
    return definition.sampled_qubits


def _box_datum(
    name: str, given: Any, definition: BoxDefinition, counts: tuple[int, ...] | None
) -> Any:
    """Take an MPS, or a GridFunction on a small grid, as an array of values at the nodes."""
    if known := describe_function(given):
        known.check_covers(name, definition.box)
        if known.grids and counts and sum(counts) <= _DENSE_QUBITS:
            lines = on_box_grid(definition, counts).lines
            return given(*np.ix_(*(np.asarray(line.grid) for line in lines)))
    elif isinstance(given, MPS):
        if counts is None or sum(counts) != given.num_qubits or sum(counts) > _MOST_MPS_QUBITS:
            raise ValueError(
                f"{name} is an MPS of {given.num_qubits} qubits; pass a function, such as "
                f"spectrum.eigenfunction(0), or for up to {_MOST_MPS_QUBITS} qubits give a "
                "num_qubits that adds up to that over the axes"
            )
        return given.to_dense().reshape([1 << n for n in counts])
    return given


def _dispatch(
    problem: SturmLiouville | EllipticProblem, task: Task, num_qubits: Any, workers: Workers
) -> list[Result]:
    if isinstance(problem, SturmLiouville):
        count = _line_qubits(task, line := definition_of(problem), num_qubits)
        return solve_on_line(line, count, task, workers)
    definition = box_definition_of(problem)
    if len(definition.box) > MAX_PRODUCT_AXES:
        raise task.equation.refusal(f"{len(definition.box)} axes, only up to {MAX_PRODUCT_AXES}")
    counts = _box_qubits(task, definition, num_qubits)
    initial = _box_datum("u0", task.initial, definition, counts)
    source = _box_datum("source", task.source, definition, counts)
    on_box = task._replace(initial=initial, source=source)
    return solve_on_box(definition, counts, on_box, workers)[0]


def _run(
    problem: SturmLiouville | EllipticProblem,
    equation: Equation,
    data: tuple[Any, Any, Any],
    times: Array,
    num_qubits: Any,
    tol: float,
    max_bond: int | None,
    progress: bool | None,
    threads: int | None,
) -> list[GridFunction]:
    """`data` are u0, the source and the boundary values."""
    check_problem(problem)
    tol, bond, count = check_positive("tol", tol), check_max_bond(max_bond), thread_count(threads)
    distinct, places = np.unique(times, return_inverse=True)
    with (
        serial_blas(count),
        workers_for(count) as workers,
        progress_bar(equation.name, unit=equation.progress_unit, shown=progress) as bar,
    ):
        task = Task(equation, *data, distinct, tol, bar)
        results = _dispatch(problem, task, num_qubits, workers)
    functions = judged_functions(results, task, bond)
    return [functions[place] for place in places]


def steady_state(
    problem: SturmLiouville | EllipticProblem,
    source: Any = 0.0,
    *,
    boundary_values: Any = 0.0,
    num_qubits: int | Sequence[int] | None = None,
    tol: float = 1e-8,
    max_bond: int | None = None,
    progress: bool | None = None,
    threads: int | None = None,
) -> GridFunction:
    """Solve ``-div(p grad u) + q u = source``, on one to three axes.

    With q = 0 and only closed or periodic sides, the source and any `Flux` must add up to
    zero, and the solution of zero mean is returned. Any other problem that has the eigenvalue 0 is
    refused.

    Parameters
    ----------
    problem : SturmLiouville or EllipticProblem
        Its q may be negative or complex, and its w plays no part. A drift b adds ``div(b u)``.
    source : number, callable, array, MPS or GridFunction
        Real or complex. An array or an MPS holds the values at the nodes, and so fixes the grid.
    boundary_values : number or callable
        u on the Dirichlet sides and on the holes. At a Robin side it is the value outside: the
        condition holds for u less this. On one axis it may be a pair (left, right). A side
        that is a `Dirichlet` or a `Convection` keeps its own value.
    num_qubits : int, or one for each axis, optional
        Solve the stencil on that grid. Without it, the differential equation itself is solved.
    tol : float
        The error allowed, as a root mean square over that of u. A miss gives a RuntimeWarning and
        ``converged=False``.
    max_bond : int, optional
        Bounds the bonds of the result's train. Its `error` then includes the cost.
    progress : bool, optional
        Whether to show a bar. The default is to show it on a terminal.
    threads : int, optional
        The default is all cores.

    Examples
    --------
    >>> square = EllipticProblem(box=[(0, 1), (0, 1)])
    >>> round(steady_state(square, 1.0)(0.5, 0.5), 10)
    0.0736713533
    """
    check_problem(problem)
    data = {"source": source, "boundary_values": boundary_values}
    check_is_static("steady_state", timed_parts_of(problem) | data)
    options = num_qubits, tol, max_bond, progress, threads
    return _run(problem, Steady(), (0.0, source, boundary_values), np.ones(1), *options)[0]


def diffuse(
    problem: SturmLiouville | EllipticProblem,
    u0: Any,
    times: ArrayLike,
    *,
    num_qubits: int | Sequence[int] | None = None,
    source: Any = 0.0,
    boundary_values: Any = 0.0,
    k: int = 32,
    tol: float = 1e-8,
    max_bond: int | None = None,
    progress: bool | None = None,
    threads: int | None = None,
) -> list[GridFunction]:
    """Solve ``w u_t = div(p grad u) - q u + source``, on one to three axes, for u at each time.

    Parameters
    ----------
    problem : SturmLiouville or EllipticProblem
        Its q must be real, and its w positive. A drift b adds ``-div(b u)`` to the right side.
    u0 : number, callable, array, MPS or GridFunction
        The state at time 0. It may have jumps, and need not fit the boundary.
    times : float or sequence of float
        Not negative, in any order. Each costs far less than a solve of its own.
    num_qubits : int, or one for each axis, optional
        Solve the stencil on that grid. Without it, the differential equation itself is solved.
    source, boundary_values : number, callable or TimeDependent
        As in `steady_state`.
    k : int
        It has no effect, since the solver finds what it needs by itself.
    tol : float
        The error allowed at each time, as a root mean square over that of u. A miss gives a
        RuntimeWarning and ``converged=False``. Once u is under 1e-3 of u0, it is relative to that.
    max_bond : int, optional
        Bounds the bonds of the results' trains. Their `error` then includes the cost.
    progress : bool, optional
        Whether to show a bar. The default is to show it on a terminal.
    threads : int, optional
        The default is all cores.

    Examples
    --------
    >>> rod = SturmLiouville(interval=(0, np.pi))
    >>> (u,) = diffuse(rod, np.sin, [1.0])
    >>> round(u(np.pi / 2), 9)  # exp(-1)
    0.367879441
    """
    moments = _checked_times(times)
    if np.any(moments < 0):
        raise ValueError(
            f"times has {moments.min():g}, but none may be negative: diffusion is one-way"
        )
    check_int("k", k, 1)
    options = num_qubits, tol, max_bond, progress, threads
    return _run(problem, Diffusion(), (u0, source, boundary_values), moments, *options)


@overload
def evolve(
    problem: SturmLiouville | EllipticProblem,
    u0: Any,
    times: ArrayLike,
    *,
    num_qubits: int | Sequence[int] | None = None,
    source: Any = 0.0,
    boundary_values: Any = 0.0,
    tol: float = 1e-8,
    max_bond: int | None = None,
    progress: bool | None = None,
    threads: int | None = None,
) -> list[GridFunction]: ...


@overload
def evolve(
    problem: PauliSum | MPO,
    u0: MPS,
    times: ArrayLike,
    *,
    tol: float = 1e-8,
    max_bond: int | None = None,
    progress: bool | None = None,
    threads: int | None = None,
) -> list[MPS]: ...


def evolve(
    problem: SturmLiouville | EllipticProblem | PauliSum | MPO,
    u0: Any,
    times: ArrayLike,
    *,
    num_qubits: int | Sequence[int] | None = None,
    source: Any = 0.0,
    boundary_values: Any = 0.0,
    tol: float = 1e-8,
    max_bond: int | None = None,
    progress: bool | None = None,
    threads: int | None = None,
) -> Sequence[MPS]:
    """Solve ``i w u_t = -div(p grad u) + q u + source``, or ``i u_t = H u``, for u at each time.

    For a problem on one to three axes it returns a list of `GridFunction`. For a real q that
    is constant in time, and nothing to drive u, the integral of ``w abs(u)**2`` is kept to
    round-off, whatever `tol` is.

    For an operator H of qubits it returns a list of `MPS`, with ``exp(-i t H) u0`` for each time.
    Those have no `error` or `converged`: `truncation_error` estimates the whole error of each, from
    the steps and from the bonds, and a miss of `tol` gives a RuntimeWarning.

    Parameters
    ----------
    problem : SturmLiouville, EllipticProblem, PauliSum or MPO
        A problem's w must be positive. Where q has a negative imaginary part, it absorbs the wave.
        An operator must be Hermitian, and may have terms of any range.
    u0 : number, callable, array, MPS or GridFunction
        The state at time 0, which is not normalised. It should be smooth, and vanish at walls and
        holes; if it does not, expect few digits. For an operator it is an MPS.
    times : float or sequence of float
        In any order, and of either sign. Many cost little more than the farthest alone.
    num_qubits : int, or one for each axis, optional
        Solve the stencil on that grid. Without it, the differential equation itself is solved.
    source, boundary_values : number, callable or TimeDependent
        As in `steady_state`. They are for a problem, and not for an operator.
    tol : float
        The error allowed at each time, as a root mean square over that of u. A miss gives a
        RuntimeWarning and ``converged=False``. Once u is under 1e-3 of u0, it is relative to that.
    max_bond : int, optional
        Bounds the bonds of the results' trains. Their `error` then includes the cost. For an
        operator it also bounds the work, and sweeps stop at 256 by default.
    progress : bool, optional
        Whether to show a bar, which fills once for each mesh. By default a terminal gets one.
    threads : int, optional
        The default is all cores.

    Examples
    --------
    >>> well = SturmLiouville(p=0.5, q=lambda x: x**2 / 2, interval=(-10, 10))
    >>> (u,) = evolve(well, lambda x: np.exp(-((x - 2) ** 2) / 2), [np.pi])
    >>> round(abs(u(-2.0)), 7)  # half a period later
    1.0
    >>> (flipped,) = evolve(PauliSum.from_list({"XI": 1}), MPS.from_dense([1, 0, 0, 0]), np.pi / 2)
    >>> abs(flipped.to_dense()).round(9)
    array([0., 0., 1., 0.])
    """
    if isinstance(problem, PauliSum | MPO):
        if num_qubits not in (None, problem.num_qubits):
            raise ValueError(f"num_qubits is {num_qubits}, but operator has {problem.num_qubits}")
        if not are_zero(source, boundary_values):
            raise ValueError("an operator of qubits takes no source and no boundary_values")
        return evolve_state(problem, u0, _checked_times(times), tol, max_bond, progress, threads)
    options = num_qubits, tol, max_bond, progress, threads
    return _run(problem, Waves(), (u0, source, boundary_values), _checked_times(times), *options)
