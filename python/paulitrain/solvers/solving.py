"""The `solve` function: options in, one of the methods, and a judged Spectrum out."""

import math
import secrets
from collections.abc import Sequence

import numpy as np

from paulitrain._checks import check_choice, check_int, check_positive, check_type, warn
from paulitrain._progress import progress_bar
from paulitrain._runtime import serial_blas, thread_count
from paulitrain.methods.elements.adaptivity import FIRST_DEPTH, Solution, solve_elements
from paulitrain.problems.scaled import ScaledProblem
from paulitrain.problems.sturm_liouville import SturmLiouville, on_grid
from paulitrain.solvers.axis import axis_of
from paulitrain.solvers.levels import Levels, by_elements, by_imaginary_time, by_sweeps
from paulitrain.solvers.options import check_stages, imaginary_time_plan
from paulitrain.solvers.spectrum import Spectrum
from paulitrain.solvers.unit_states import UnitStates, unit_states
from paulitrain.train.limits import check_max_bond

_DEFAULT_TOL = {"auto": 1e-10, "dmrg": 1e-10, "ite": 1e-5}
# `stages` may ask for a first mesh of up to 2**12 elements. More would only cost time.
_MAX_FIRST_DEPTH = 12
# A level belongs to the grid if this share of its mass has under four nodes per wavelength. Less is
# usual beside a singular end.
_UNDER_RESOLVED_SHARE = 0.05
# A smaller infidelity is the states' round-off. If `tol` is below it, the values' warning says so.
_LEAST_INFIDELITY = 1e-20


def _judge(solution: Solution, levels: Levels, states: UnitStates, tol: float, method: str) -> bool:
    """Warn of each way in which the result falls short, and return whether it met `tol`."""
    k, pairs = len(levels.values), solution.pairs
    shares = pairs.integrals.under_resolved[:k].sum(axis=1)
    for level in np.flatnonzero(shares > _UNDER_RESOLVED_SHARE)[:1]:
        warn(
            f"level {level} is too high for {solution.space.problem.num_qubits} qubits: it has "
            "under four nodes per wavelength, so it belongs to the grid and not to the "
            "differential equation; use more qubits"
        )
    errors = levels.errors / pairs.scales[:k]
    worst = int(np.argmax(errors))
    if not errors[worst] <= tol:
        advice = "a coefficient may be noisy or too rough, or tol may be below round-off"
        if method == "ite":
            advice = "give it more steps, a smaller dt or a larger max_bond, or use method='auto'"
        warn(
            f"level {worst} has not converged: its relative error is about {errors[worst]:.1e}, "
            f"over tol={tol:g}; {advice}"
        )
    from_weight, from_bond = states.weight_error**2, min(1.0, states.bond_error) ** 2
    if from_weight > max(tol, _LEAST_INFIDELITY):
        warn("w spans too many orders of magnitude for a train to hold u; shorten the interval")
    if from_bond > max(tol, _LEAST_INFIDELITY):
        warn(f"max_bond costs the states an infidelity of up to {from_bond:.1e}, over tol={tol:g}")
    return bool(errors[worst] <= tol and max(from_weight, from_bond) <= tol)


def solve(
    problem: SturmLiouville,
    num_qubits: int,
    k: int = 1,
    *,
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
    """Find the lowest k eigenpairs of a problem on ``2**num_qubits`` points.

    Parameters
    ----------
    problem : SturmLiouville
    num_qubits : int
        Up to 60. Imaginary time is meant for up to about 24.
    k : int
    method : {"auto", "dmrg", "ite"}
        "auto" is hp finite elements, followed by DMRG sweeps only if a coefficient varies faster
        than any mesh can follow. "dmrg" always sweeps, starting from the element solution; on a
        smooth problem that only confirms it. "ite" is the multistage imaginary time evolution of
        Gholap, Dhar and Santra, and giving one of its four options selects it. It starts at random,
        but the element solution supplies its `errors`, and decides on a second run.
    tol : float, optional
        The error allowed in each value, relative to the size of its kinetic and potential energy.
        The default is 1e-10, or 1e-5 for "ite". A miss gives a RuntimeWarning and
        ``converged=False``.
    max_bond : int, optional
        Bounds the bonds of the states, and from 20 up those of the propagator. Each state's
        `truncation_error` gives the cost.
    stages : sequence of int, optional
        Increasing qubit counts to pass through; `num_qubits` is always the last. For the other
        methods than "ite", only the first counts: it sets the first mesh.
    seed : int, optional
        For the random starting states.
    progress : bool, optional
        Whether to show a bar. The default is to show it on a terminal.
    threads : int, optional
    dt : float or one per stage, optional
        The step of "ite", in units of ``h**2 / max(p / w)``.
    order : {2, 1}, optional
        Of the Trotter product.
    steps : int or one per stage, optional
        Take this many steps, rather than choosing the time. A stage still ends early once its
        values stop changing, and `history` has the steps that were taken.
    scheme : {"aligned", "paper"}, optional
        See `refine`.

    Examples
    --------
    >>> oscillator = SturmLiouville(q=lambda x: x**2, interval=(-8, 8))
    >>> solve(oscillator, 40, k=3).values.round(12)
    array([1., 3., 5.])
    """
    check_type("problem", problem, SturmLiouville)
    scaled = ScaledProblem(on_grid(problem, num_qubits), thread_count(threads))
    k = check_int("k", k, 1, 1 << scaled.num_qubits)
    check_choice("method", method, _DEFAULT_TOL)
    options = {"dt": dt, "order": order, "steps": steps, "scheme": scheme}
    for name in (name for name, value in options.items() if value is not None):
        if method == "dmrg":
            raise ValueError(f"{name} is an option of method='ite', not of method='dmrg'")
        method = "ite"
    tol = check_positive("tol", _DEFAULT_TOL[method] if tol is None else tol)
    bond = check_max_bond(max_bond)
    counts = None if stages is None else check_stages(stages, scaled.num_qubits)
    seed = secrets.randbits(64) if seed is None else check_int("seed", seed, 0)
    plan = imaginary_time_plan(scaled, k, counts, bond, **options) if method == "ite" else None
    depth = min(counts[0], _MAX_FIRST_DEPTH) if counts and plan is None else FIRST_DEPTH

    with serial_blas(), progress_bar(f"solve ({method})", unit="stages", shown=progress) as bar:
        solution = solve_elements(scaled, k, seed, first_depth=depth, tick=bar.update)
        if plan is not None:
            levels = by_imaginary_time(solution, k, tol, plan, seed, bar)
        elif method == "dmrg" or scaled.has_subgrid:
            levels = by_sweeps(solution, k, tol, bond, bar)
        else:
            levels = by_elements(solution, k)
        states = unit_states(solution, k, levels.trains, bond)

    converged = _judge(solution, levels, states, tol, method)
    values, errors = levels.values * scaled.value_unit, levels.errors * scaled.value_unit
    axis = axis_of(solution, k, states.polynomials)
    # The methods give states of unit mass on the unit interval.
    scales = states.norms / math.sqrt(scaled.length) / math.sqrt(scaled.w_unit)
    indices = np.arange(k, dtype=np.int64)[:, None]
    return Spectrum(
        values, states.trains, errors, converged, levels.history, indices, [axis], scales
    )
