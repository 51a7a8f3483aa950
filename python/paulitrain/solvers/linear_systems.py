"""The `solve_linear` function: a linear system of any operator of qubits."""

import dataclasses
import math

from paulitrain._checks import check_positive, warn
from paulitrain._progress import progress_bar
from paulitrain._runtime import serial_blas, thread_count
from paulitrain.pauli.pauli_sum import PauliSum
from paulitrain.train import chain
from paulitrain.train.base import approximating, cores_of, log2_norm
from paulitrain.train.dmrg.linear_system import LinearSystem, Solution
from paulitrain.train.dmrg.operators import (
    DEFAULT_MAX_BOND,
    as_mpo,
    check_operator,
    check_state,
    scaled_cores,
)
from paulitrain.train.limits import check_max_bond
from paulitrain.train.mpo import MPO
from paulitrain.train.mps import MPS

# Even a well-conditioned system may keep this residual.
_ROUND_OFF = 1e-13


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class LinearSolution:  # numpydoc ignore=PR01
    """The solution of a linear system, as `solve_linear` returns it.

    Attributes
    ----------
    state : MPS
        The solution x. Its `truncation_error` is the residual, and its true error may be larger by
        the operator's condition number.
    residual : float
        The norm of ``operator @ state - rhs``, over that of `rhs`. It includes round-off.
    converged : bool
        Whether the residual met the tolerance.
    """

    state: MPS
    residual: float
    converged: bool

    def __repr__(self) -> str:
        verdict = "converged" if self.converged else "NOT converged"
        return f"<LinearSolution, {verdict}, residual {self.residual:.1e}, {self.state!r}>"


def _advice(found: Solution, max_bond: int) -> str:
    if found.total() < _ROUND_OFF:
        return "round-off allows no less"
    if found.is_round_off:
        return (
            "the operator is singular, or so nearly singular that round-off swamps the residual. "
            "For a differential operator on a fine grid, use steady_state, which keeps these digits"
        )
    if found.is_limited:
        return f"the solution needs a larger max_bond than {max_bond}"
    return (
        "the operator may be singular, with rhs outside its range, or have eigenvalues close to "
        "zero on both sides, where sweeps stall. For a differential operator, use steady_state"
    )


def solve_linear(
    operator: MPO | PauliSum,
    rhs: MPS,
    *,
    tol: float = 1e-8,
    max_bond: int | None = None,
    start: MPS | None = None,
    progress: bool | None = None,
    threads: int | None = None,
) -> LinearSolution:
    """Solve ``operator @ x = rhs``, by sweeps whose bonds adapt.

    Parameters
    ----------
    operator : MPO or PauliSum
        Real or complex, and Hermitian or not. For a differential equation use `steady_state`.
    rhs : MPS
        The right-hand side.
    tol : float, default 1e-8
        The residual allowed, over the norm of `rhs`. A miss gives a RuntimeWarning that names the
        cause, and ``converged=False``.
    max_bond : int, optional
        The largest bond of the solution. The default is 256.
    start : MPS, optional
        A guess at the solution. The default is `rhs`.
    progress : bool, optional
        Whether to show a progress bar. The default is to show it on a terminal.
    threads : int, optional
        The default is all cores.

    Returns
    -------
    LinearSolution
        The state, its residual, and whether that met `tol`.

    Examples
    --------
    >>> operator = PauliSum.from_list({"II": 2, "XI": 1})
    >>> solve_linear(operator, MPS.from_dense([3, 0, 0, 0])).state.to_dense().round(9) + 0.0
    array([ 2.,  0., -1.,  0.])
    """
    check_operator(operator)
    check_state("rhs", rhs, operator)
    if start is not None:
        check_state("start", start, operator)
    tol = check_positive("tol", tol)
    bond, count = (
        check_max_bond(DEFAULT_MAX_BOND if max_bond is None else max_bond),
        thread_count(threads),
    )
    if log2_norm(rhs) == -math.inf:
        return LinearSolution(MPS.compress(rhs), 0.0, True)

    with serial_blas(count), progress_bar("solve_linear", unit="sweeps", shown=progress) as bar:
        mpo, conversion_error = as_mpo(operator)
        if log2_norm(mpo) == -math.inf:
            raise ValueError("operator is zero, so the system is singular")
        cores, power = scaled_cores(mpo)
        log2_unit = log2_norm(rhs) - power
        guess = None if start is None else chain.times_exp2(cores_of(start), -log2_unit)
        unit_rhs = chain.normalized(cores_of(rhs))
        found = LinearSystem(cores, unit_rhs, conversion_error, tol, bond, bar.update).solve(guess)
    residual = found.total()
    if residual > tol:
        warn(
            f"solve_linear has not converged: its relative residual is {residual:.1e}, over "
            f"tol={tol:g}; {_advice(found, bond)}"
        )
    state = approximating(MPS, chain.times_exp2(found.cores, log2_unit), residual)
    return LinearSolution(state, residual, residual <= tol)
