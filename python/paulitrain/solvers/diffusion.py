"""The `diffuse` function: options in, the eigenfunction expansion, and checked states out."""

import numpy as np
from numpy.typing import ArrayLike

from paulitrain._checks import as_numbers, check_finite, check_int, check_positive, check_type, warn
from paulitrain._runtime import serial_blas, thread_count
from paulitrain.methods.elements.expansion import Snapshot, expand
from paulitrain.problems.coefficients import Coefficient
from paulitrain.problems.discrete import Discrete
from paulitrain.problems.scaled import ScaledProblem
from paulitrain.problems.sturm_liouville import FunctionLike, SturmLiouville, on_grid
from paulitrain.train import chain
from paulitrain.train.base import approximating, cores_of, from_cores
from paulitrain.train.functions import load_function
from paulitrain.train.limits import check_max_bond
from paulitrain.train.mps import MPS

# u0 is loaded to ten times the best that a fit can do.
_INITIAL_TOL = 1e-13


def _initial_state(u0: FunctionLike, discrete: Discrete) -> MPS:
    grid = discrete.grid
    given = Coefficient("u0", u0).on(grid)
    if given.train is not None:
        if given.train.cores[0].dtype.kind == "c":
            raise ValueError("u0 is complex; diffuse its real and imaginary parts apart")
        return given.train
    if given.constant is not None:
        return from_cores(MPS, chain.constant(grid.num_qubits, given.constant))
    if given.samples is not None:
        return MPS.from_dense(given.samples)
    cores, error, _ = load_function("u0", given.given, grid, _INITIAL_TOL, discrete.points)
    return _initial_state(approximating(MPS, cores, error).compress(tol=_INITIAL_TOL), discrete)


def _warn_of_misses(snapshots: dict[float, Snapshot], k: int, tol: float) -> None:
    """Each cause is reported once, at the time when it is worst."""
    times, found = list(snapshots), snapshots.values()
    causes = {
        "k={k} is too small for t={t:g}": [one.from_modes_left_out for one in found],
        "round-off in u0 or the source has grown by t={t:g}": [one.from_round_off for one in found],
        "a coefficient varies too fast or too widely to follow": [
            one.from_coefficients for one in found
        ],
    }
    for message, errors in causes.items():
        if max(errors, default=0) > tol:
            cause = message.format(k=k, t=times[np.argmax(errors)])
            warn(f"{cause}: the relative error may reach {max(errors):.1g}")


def diffuse(
    problem: SturmLiouville,
    u0: FunctionLike,
    times: ArrayLike,
    *,
    num_qubits: int,
    source: FunctionLike = 0.0,
    k: int = 32,
    tol: float = 1e-8,
    max_bond: int | None = None,
    threads: int | None = None,
) -> list[MPS]:
    """Solve ``w u_t = (p u')' - q u + source``, and return u at the nodes at each time.

    The first k eigenfunctions evolve exactly. The others are taken at their steady state, which
    is solved for directly, so they matter only at early times. A RuntimeWarning says when they do.

    Parameters
    ----------
    problem : SturmLiouville
    u0, source : number, callable, array or MPS
        The state at time 0, and a source that is constant in time. Both are real.
    times : float or sequence of float
        Not negative, in any order.
    num_qubits : int
    k : int
        Capped at ``2**num_qubits``.
    tol : float
        The relative error, in the norm of w, above which to warn. Each result's
        `truncation_error` has the estimate. Round-off is judged against u0 once u is smaller.
    max_bond, threads : int, optional

    Examples
    --------
    >>> rod = SturmLiouville(interval=(0, np.pi))
    >>> (u,) = diffuse(rod, np.sin, [1.0], num_qubits=30, k=4)
    >>> round(u.at(2**29), 9)  # exp(-1)
    0.367879441
    """
    check_type("problem", problem, SturmLiouville)
    discrete = on_grid(problem, num_qubits)
    size = len(discrete.grid)
    moments = np.atleast_1d(as_numbers("times", times))
    check_finite("times", moments)
    if moments.ndim != 1 or moments.dtype.kind == "c" or np.any(moments < 0):
        raise ValueError("times must be a list of numbers, none negative: diffusion is one-way")
    k, tol = min(check_int("k", k, 1), size), check_positive("tol", tol)
    bond, workers = check_max_bond(max_bond), thread_count(threads)
    with serial_blas(workers):
        scaled = ScaledProblem(discrete, workers, Coefficient("source", source).on(discrete.grid))
        if feature := scaled.beyond_real_and_definite():
            raise ValueError(f"diffuse cannot take {feature}")
        initial = _initial_state(u0, discrete)
        expansion = expand(scaled, cores_of(initial), k)
        snapshots = {t: expansion.at(t) for t in moments.tolist() if t}
        later = {t: approximating(MPS, one.cores, one.error) for t, one in snapshots.items()}
    _warn_of_misses(snapshots, k, tol)
    states = [later[t] if t else initial for t in moments.tolist()]
    if bond < chain.UNBOUNDED:
        states = [state.compress(max_bond=bond) for state in states]
        if (lost := max((state.truncation_error for state in states), default=0)) > tol:
            warn(f"with max_bond={bond} the relative error may reach {lost:.1g}")
    return states
