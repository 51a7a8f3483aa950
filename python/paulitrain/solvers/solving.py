"""The `solve` function: options in, one of the methods, and a judged Spectrum out."""

from collections.abc import Sequence
from typing import Any

from paulitrain._checks import check_int, check_positive, check_seed
from paulitrain._memory import require_memory
from paulitrain._progress import Bar, progress_bar
from paulitrain._runtime import serial_blas, thread_count
from paulitrain._workers import workers_for
from paulitrain.elements.line.mesh import FIRST_DEPTH
from paulitrain.equations.eigen.box.eigenproblem import Runner
from paulitrain.equations.eigen.box.imaginary_time import solve_plane
from paulitrain.equations.eigen.box.result import DEFAULT_TOL, solve_box
from paulitrain.equations.eigen.drift.result import solve_box_with_drift, solve_line_with_drift
from paulitrain.equations.eigen.line.methods import Elements, LineRequest
from paulitrain.equations.eigen.line.result import solve_line
from paulitrain.equations.eigen.line.selection import check_level_count
from paulitrain.equations.eigen.many_axes.result import solve_many_axes
from paulitrain.equations.eigen.result import EigenResult
from paulitrain.functions.tucker import MAX_PRODUCT_AXES
from paulitrain.grid.grid import MAX_QUBITS
from paulitrain.imaginary_time.plane_from_box import modes_along_an_axis, plane_of
from paulitrain.imaginary_time.stages import with_guards
from paulitrain.problems.discrete import no_stencil_for
from paulitrain.problems.elliptic import EllipticProblem, box_definition_of, on_box_grid
from paulitrain.problems.scaled import ScaledProblem
from paulitrain.problems.sides import check_no_data
from paulitrain.problems.sturm_liouville import SturmLiouville, definition_of, on_grid
from paulitrain.problems.time_dependent import check_is_static
from paulitrain.results.spectrum import Spectrum, judged_spectrum
from paulitrain.solvers.options import (
    Options,
    any_definition_of,
    check_box,
    check_plane,
    check_problem,
    chosen_method,
    refusal,
    sides_of,
    timed_parts_of,
)
from paulitrain.train.limits import check_max_bond

_DEFAULT_TOL = {"auto": 1e-10, "dmrg": 1e-10, "ite": 1e-5}
# `stages` may ask for a first mesh of up to 2**12 elements. More would only cost time.
_MAX_FIRST_DEPTH = 12
# The measured peak for each node, of expanding and exponentiating an operator that is not constant
# on one axis, and the potential on two.
_LINE_BYTES, _PLANE_BYTES = 200, 64
_MEMORY_ADVICE = "use method='auto', which never visits the whole grid"


def _on_line(problem: SturmLiouville, num_qubits: Any, options: Options, bar: Bar) -> EigenResult:
    definition, method = definition_of(problem), options.method
    n = definition.sampled_qubits
    if num_qubits is not None:
        n = check_int("num_qubits", num_qubits, 1, MAX_QUBITS)
    wanted, stages = options.wanted(n or MAX_QUBITS), options.checked_stages(n or MAX_QUBITS)
    depth = min(stages[0], _MAX_FIRST_DEPTH) if stages and method != "ite" else FIRST_DEPTH
    grid = ScaledProblem(on_grid(problem, n), options.threads) if n else None
    if method != "auto":
        if grid is None:
            raise ValueError(
                f"method={method!r} works on a given grid; give num_qubits and a finite interval, "
                "or use method='auto'"
            )
        if feature := grid.beyond_real_and_definite():
            raise refusal(method, feature)
    plan = None
    if grid and method == "ite":
        plan = options.plan(stages, [grid.num_qubits], with_guards(wanted.k))
        is_constant = all(coefficient.constant is not None for coefficient in grid.coefficients)
        if not (is_constant and grid.discrete.has_uniform_ends):
            what = f"the Pauli expansion for method='ite' on {n} qubits"
            require_memory(_LINE_BYTES << grid.num_qubits, what, _MEMORY_ADVICE)
    request = LineRequest(
        definition,
        grid,
        wants_stencil=num_qubits is not None,
        wanted=wanted,
        tol=options.tol or _DEFAULT_TOL[method],
        max_bond=options.max_bond,
        elements=Elements(options.threads, options.seed, depth, bar.update),
        always_sweeps=method == "dmrg",
        plan=plan,
        bar=bar,
    )
    return solve_line(request)


def _on_plane(problem: EllipticProblem, num_qubits: Any, options: Options, bar: Bar) -> EigenResult:
    """By imaginary time."""
    check_plane(definition := box_definition_of(problem))
    if num_qubits is None:
        raise ValueError("method='ite' works on a given grid; give num_qubits or use method='auto'")
    grid = on_box_grid(definition, num_qubits)
    counts = [line.grid.num_qubits for line in grid.lines]
    k = options.wanted(sum(counts)).k
    check_level_count(k)
    stages = options.checked_stages(max(counts))
    what = f"method='ite' on {counts[0]} + {counts[1]} qubits"
    require_memory(_PLANE_BYTES << sum(counts), what, _MEMORY_ADVICE)
    plane, tol = plane_of(grid, options.threads), options.tol or _DEFAULT_TOL["ite"]
    plan = options.plan(stages, counts, modes_along_an_axis(plane, with_guards(k)))
    with workers_for(options.threads) as workers:
        return solve_plane(grid, plane, k, plan, tol, options.seed, workers, bar)


def _on_box(problem: EllipticProblem, num_qubits: Any, options: Options, bar: Bar) -> EigenResult:
    check_box(definition := box_definition_of(problem), options)
    grid = None if num_qubits is None else on_box_grid(definition, num_qubits)
    counts = [line.grid.num_qubits for line in grid.lines] if grid else definition.sampled_qubits
    wanted = options.wanted(sum(counts or [MAX_QUBITS]))
    check_level_count(wanted.first + wanted.k)
    run = solve_many_axes if len(definition.box) > MAX_PRODUCT_AXES else solve_box
    with workers_for(options.threads) as workers:
        runner = Runner(options.seed, workers, bar.update)
        return run(definition, grid, wanted, options.tol, options.max_bond, runner)


def _with_drift(
    problem: SturmLiouville | EllipticProblem, num_qubits: Any, options: Options, bar: Bar
) -> EigenResult:
    if options.method != "auto":
        raise refusal(options.method, "a drift")
    if num_qubits is not None or options.stages is not None:
        raise no_stencil_for("a drift")
    wanted = options.wanted(MAX_QUBITS)
    check_level_count(wanted.first + wanted.k)
    with workers_for(options.threads) as workers:
        rest = options.max_bond, Runner(options.seed, workers, bar.update), bar
        if isinstance(problem, SturmLiouville):
            tol = options.tol or _DEFAULT_TOL["auto"]
            return solve_line_with_drift(definition_of(problem), wanted, tol, *rest)
        check_box(definition := box_definition_of(problem), options)
        return solve_box_with_drift(definition, wanted, options.tol or DEFAULT_TOL, *rest)


def solve(
    problem: SturmLiouville | EllipticProblem,
    num_qubits: int | Sequence[int] | None = None,
    k: int = 1,
    *,
    first: int = 0,
    near: complex | None = None,
    method: str = "auto",
    tol: float | None = None,
    max_bond: int | None = None,
    stages: Sequence[int] | None = None,
    seed: int | None = 0,
    progress: bool | None = None,
    threads: int | None = None,
    dt: float | Sequence[float] | None = None,
    order: int | None = None,
    steps: int | Sequence[int] | None = None,
    scheme: str | None = None,
) -> Spectrum:
    """Find k eigenpairs of a differential equation, or of its stencil on a grid.

    Parameters
    ----------
    problem : SturmLiouville or EllipticProblem
        q may be complex only on one axis, or with a drift. A drift takes no qubit count.
        With 4 to 32 axes, p and w must be numbers, q a smooth
        function, and there can be no holes.
    num_qubits : int, or one for each axis, optional
        Solve the finite-difference stencil on ``2**num_qubits`` points, for up to 60 qubits, or 50
        on each of several axes. The default is to solve the differential equation itself: the
        solver picks the grid and cuts an infinite interval, and `Spectrum.errors` covers both. A
        coefficient that is given as samples fixes the grid.
    k : int, default 1
        How many levels to find. They are the lowest, by real part if they are complex.
    first : int, default 0
        Skip this many of the lowest levels. On one axis with a real q, they are not computed.
    near : float or complex, optional
        Find the k levels nearest to this value instead. It takes up to three axes, and cannot be
        given with `first`.
    method : {"auto", "dmrg", "ite"}, default "auto"
        "auto" is hp finite elements, followed by DMRG sweeps only if a coefficient varies faster
        than any mesh can follow. "dmrg" always sweeps, starting from the element solution; on a
        smooth problem that only confirms it. "ite" is the multistage imaginary time evolution of
        Gholap, Dhar and Santra, and giving `dt`, `order`, `steps` or `scheme` selects it. See the
        notes for what these two can take.
    tol : float, optional
        The error allowed in each value, relative to the sizes of its kinetic and potential
        energy, added. The default is 1e-10, or 1e-5 for "ite". For "auto" on several axes it is
        1e-8, and on two or three the solver then goes further where that is cheap. A miss gives a
        RuntimeWarning and ``converged=False``.
    max_bond : int, optional
        The largest bond dimension of the returned states, whose `MPS.truncation_error` gives the
        cost. Under "ite" it also limits the states as they evolve, and the propagator, though
        never below 20. The default is no limit, but for 256 between axes if there are four or more.
    stages : sequence of int, optional
        Increasing qubit counts for "ite" to pass through; `num_qubits` is always the last. On two
        axes each count is for both, until the shorter has all its qubits. The default starts at 5
        qubits, or more for a large k, and adds one to three at a time. The other methods take it
        on one axis only, and use only the first count, which sets how fine the first mesh is.
    seed : int or None, default 0
        For the random starting states. None takes a fresh seed each time.
    progress : bool, optional
        Whether to show a progress bar. The default is to show it on a terminal.
    threads : int, optional
        How many threads to use. The default is all cores, or ``OMP_NUM_THREADS`` if that is set.
    dt : float, or one for each stage, optional
        The time step of "ite", in units of ``h**2 / max(p / w)`` for the spacing h. The default
        is 0.01, or 1e-4 in first order, and less in the last stage under a steep potential. Unless
        `steps` is given, nodes where p / w is much less take longer steps.
    order : {1, 2}, optional
        The order of the Trotter product of "ite". The default is 2.
    steps : int, or one for each stage, optional
        The most steps that a stage of "ite" takes. It still ends once its values stop changing, and
        `Spectrum.history` has the steps that were taken. The default is to double the time until
        the values settle.
    scheme : {"aligned", "paper"}, optional
        How "ite" interpolates from one stage to the next; see `refine`. The default is "aligned".

    Returns
    -------
    Spectrum
        The eigenvalues, their states and their estimated errors.

    Notes
    -----
    "dmrg" and "ite" need a qubit count, a real q, a positive w and no Bloch ends. "dmrg" takes one
    axis. "ite" also takes two, if p and w are constant and there are no holes. It finds only the
    lowest levels, and is meant for up to about 24 qubits in all. It starts at random, but the
    element solution supplies its errors, and decides whether a near miss is run again.

    Examples
    --------
    >>> oscillator = SturmLiouville(q=lambda x: x**2, interval=(-np.inf, np.inf))
    >>> solve(oscillator, k=3).values.round(12)
    array([1., 3., 5.])
    >>> solve(oscillator, near=100.5).indices
    array([[50]])
    """
    check_problem(problem)
    check_is_static("solve", timed_parts_of(problem))
    check_no_data("solve", sides_of(problem))
    evolution = {"dt": dt, "order": order, "steps": steps, "scheme": scheme}
    method, count = chosen_method(method, evolution), thread_count(threads)
    tol, bond = None if tol is None else check_positive("tol", tol), check_max_bond(max_bond)
    options = Options(method, tol, bond, check_seed(seed), count, k, first, near, stages, evolution)
    with (
        serial_blas(count),
        progress_bar(f"solve ({method})", unit="stages", shown=progress) as bar,
    ):
        if any_definition_of(problem).drift:
            result = _with_drift(problem, num_qubits, options, bar)
        elif isinstance(problem, SturmLiouville):
            result = _on_line(problem, num_qubits, options, bar)
        else:
            run = _on_plane if method == "ite" else _on_box
            result = run(problem, num_qubits, options, bar)
    return judged_spectrum(result)
