"""The `solve` function: options in, one of the methods, and a judged Spectrum out."""

import math
from collections.abc import Sequence

import numpy as np

from paulitrain._checks import EPSILON, check_int, check_positive, check_seed
from paulitrain._progress import progress_bar
from paulitrain._runtime import serial_blas, thread_count
from paulitrain._workers import workers_for
from paulitrain.grid.grid import MAX_QUBITS
from paulitrain.methods.elements.adaptivity import FIRST_DEPTH
from paulitrain.problems.elliptic import EllipticProblem, box_definition_of, on_box_grid
from paulitrain.problems.scaled import ScaledProblem
from paulitrain.problems.sturm_liouville import SturmLiouville, definition_of, on_grid
from paulitrain.solvers.axis import axis_of
from paulitrain.solvers.box_runs import Runner
from paulitrain.solvers.elliptic import solve_elliptic
from paulitrain.solvers.grid_errors import grid_errors
from paulitrain.solvers.levels import Elements, by_elements, by_imaginary_time, by_sweeps
from paulitrain.solvers.many_axes import solve_many_axes
from paulitrain.solvers.options import (
    MAX_PRODUCT_AXES,
    check_box_request,
    check_method_can_take,
    check_problem,
    check_stages,
    check_wanted,
    chosen_method,
    imaginary_time_plan,
)
from paulitrain.solvers.plane import solve_plane
from paulitrain.solvers.plane_options import check_plane_request
from paulitrain.solvers.spectrum import Spectrum
from paulitrain.solvers.unit_states import unit_states
from paulitrain.solvers.verdict import ITE_ADVICE, Verdict
from paulitrain.train.limits import check_max_bond

_DEFAULT_TOL = {"auto": 1e-10, "dmrg": 1e-10, "ite": 1e-5}
# `stages` may ask for a first mesh of up to 2**12 elements. More would only cost time.
_MAX_FIRST_DEPTH = 12
_SAMPLES_ADVICE = "samples fix the grid, whose error counts here; give num_qubits, or use a Table"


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
        With 4 to 32 axes, p and w must be numbers, and q a smooth real function.
    num_qubits : int, or one for each axis, optional
        Solve on ``2**num_qubits`` points, for up to 60 qubits, or 50 on each of several axes;
        imaginary time is meant for up to about 24. Without it, the differential equation itself is
        solved: the solver picks the grid and cuts an infinite interval, and `errors` covers both.
    k : int
        How many levels. They are the lowest, by real part if q is complex.
    first : int
        Find the levels from this index on. On one axis with a real q, those below are not
        computed.
    near : float or complex, optional
        Find the k levels nearest to this value instead.
    method : {"auto", "dmrg", "ite"}
        "auto" is hp finite elements, followed by DMRG sweeps only if a coefficient varies faster
        than any mesh can follow. "dmrg" always sweeps, starting from the element solution; on a
        smooth problem that only confirms it. "ite" is the multistage imaginary time evolution of
        Gholap, Dhar and Santra, and giving one of its four options selects it. It starts at random,
        but the element solution supplies its `errors`, and decides on a second run. Those two
        need a qubit count, a real q, a positive w and no Bloch ends. "dmrg" takes one axis; "ite"
        also takes two, if p and w are constant and there are no holes.
    tol : float, optional
        The error allowed in each value, relative to the size of its kinetic and potential energy.
        The default is 1e-10, or 1e-5 for "ite". For "auto" on several axes it is 1e-8, and the
        solver then goes further where that is cheap. A miss gives a RuntimeWarning and
        ``converged=False``.
    max_bond : int, optional
        Bounds the bonds of the states, and from 20 up those of the propagator. Each state's
        `truncation_error` gives the cost.
    stages : sequence of int, optional
        Increasing qubit counts to pass through; `num_qubits` is always the last. For the other
        methods than "ite", only the first counts: it sets the first mesh. For "ite" on two axes,
        each count is for both, until the shorter has all its qubits.
    seed : int, optional
        For the random starting states.
    progress : bool, optional
        Whether to show a bar. The default is to show it on a terminal.
    threads : int, optional
    dt : float or one per stage, optional
        The step of "ite", in units of ``h**2 / max(p / w)``. Unless `steps` is given, nodes where
        p / w is much less take longer steps.
    order : {2, 1}, optional
        Of the Trotter product.
    steps : int or one per stage, optional
        Take this many steps, rather than choosing the time. A stage still ends early once its
        values stop changing, and `history` has the steps that were taken.
    scheme : {"aligned", "paper"}, optional
        See `refine`.

    Examples
    --------
    >>> oscillator = SturmLiouville(q=lambda x: x**2, interval=(-np.inf, np.inf))
    >>> solve(oscillator, k=3).values.round(12)
    array([1., 3., 5.])
    >>> solve(oscillator, near=100.5).indices
    array([[50]])
    """
    check_problem(problem)
    options = {"dt": dt, "order": order, "steps": steps, "scheme": scheme}
    method, workers = chosen_method(method, _DEFAULT_TOL, options), thread_count(threads)
    tol, bond = None if tol is None else check_positive("tol", tol), check_max_bond(max_bond)
    seed = check_seed(seed)
    title = f"solve ({method})"
    if isinstance(problem, EllipticProblem):
        box = box_definition_of(problem)
        grid = None if num_qubits is None else on_box_grid(box, num_qubits)
        with (
            serial_blas(workers),
            workers_for(workers) as pool,
            progress_bar(title, unit="stages", shown=progress) as bar,
        ):
            if method == "ite":
                request = check_plane_request(
                    box, grid, (k, first, near), stages, bond, workers, options
                )
                return solve_plane(*request, tol or _DEFAULT_TOL[method], seed, pool, bar)
            wanted = check_box_request(box, grid, method, stages, k, first, near)
            run = solve_many_axes if len(box.box) > MAX_PRODUCT_AXES else solve_elliptic
            return run(box, grid, wanted, tol, bond, Runner(seed, pool, bar.update))

    definition, tol = definition_of(problem), tol or _DEFAULT_TOL[method]
    n = (
        definition.sampled_qubits
        if num_qubits is None
        else check_int("num_qubits", num_qubits, 1, MAX_QUBITS)
    )
    wanted = check_wanted(k, first, near, n or MAX_QUBITS)
    k = wanted.k
    counts = None if stages is None else check_stages(stages, n or MAX_QUBITS)
    depth = min(counts[0], _MAX_FIRST_DEPTH) if counts and method != "ite" else FIRST_DEPTH

    with serial_blas(workers), progress_bar(title, unit="stages", shown=progress) as bar:
        given, plan = ScaledProblem(on_grid(problem, n), workers) if n else None, None
        check_method_can_take(method, given, wanted)
        if given and method == "ite":
            plan = imaginary_time_plan(given, k, counts, bond, **options)
        elements = Elements(workers, seed, depth, bar.update)
        outcome = elements.solve(definition, given, wanted)
        solution, singularities, from_grid, from_cuts = outcome
        scaled = solution.space.problem
        if plan is not None:
            levels = by_imaginary_time(solution, k, tol, plan, seed, bar)
        elif method == "dmrg" or (scaled.has_subgrid and not scaled.beyond_real_and_definite()):
            levels = by_sweeps(solution, k, tol, bond, bar)
        else:
            levels = by_elements(solution, k)
        states = unit_states(outcome, levels, bond)
        values = scaled.eigenvalues(levels.values)
        errors = (levels.errors + from_grid[:k] + from_cuts[:k]) * scaled.value_unit
        distances = errors = errors + EPSILON * abs(scaled.constant)
        if given:
            distances, singularities = grid_errors(
                definition, solution, values, errors, wanted, elements.run
            )

    verdict = Verdict(solution, problem.interval, tol)
    if num_qubits is not None:
        verdict.check_grid(distances, singularities)
        converged = verdict.values_converged(errors, ITE_ADVICE if plan else None)
    else:
        errors, advice = distances, _SAMPLES_ADVICE if given else verdict.advice(distances, outcome)
        converged = verdict.has_limit(singularities) and verdict.values_converged(errors, advice)
    converged &= verdict.states_converged(states)
    axis = axis_of(solution, problem.interval, levels.values, states.polynomials)
    # The methods give states of unit mass on the unit interval.
    scales = states.norms / math.sqrt(scaled.length) / math.sqrt(scaled.w_unit)
    indices = axis.first + np.arange(k, dtype=np.int64)[:, None]
    found = values, states.trains, errors, converged, levels.history, indices
    return Spectrum(
        *found, [axis], scales, grid_errors=distances.copy(), state_errors=states.errors
    )
