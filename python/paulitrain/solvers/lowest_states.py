"""The `lowest_states` function: block DMRG on any Hermitian operator of qubits."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from paulitrain._checks import Array, check_int, check_positive, check_seed, warn
from paulitrain._progress import progress_bar
from paulitrain._runtime import serial_blas, thread_count
from paulitrain.pauli.pauli_sum import PauliSum
from paulitrain.results.convergence import is_within_max_bond, warn_of_a_miss
from paulitrain.results.spectrum import summary
from paulitrain.train import chain
from paulitrain.train.base import log2_norm
from paulitrain.train.dmrg.operators import check_operator, check_state
from paulitrain.train.dmrg.qubit_operator import QubitEigenproblem
from paulitrain.train.limits import check_max_bond
from paulitrain.train.mpo import MPO
from paulitrain.train.mps import MPS

_DEFAULT_TOL = 1e-10


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class LowestStates:  # numpydoc ignore=PR01
    """Eigenvalues and eigenstates, as `lowest_states` returns them.

    Attributes
    ----------
    values : ndarray
        The k eigenvalues, ascending, with each degenerate one as often as it occurs.
    states : list of MPS
        The eigenstate of each value. They are orthonormal.
    errors : ndarray
        The estimated absolute error of each value, from the residuals. It is usually far too large.
    converged : bool
        Whether every level met the tolerance.
    """

    values: Array
    states: list[MPS]
    errors: Array
    converged: bool

    def __repr__(self) -> str:
        return f"<LowestStates, {summary(self.values, self.errors, self.converged)}>"


def _starts(start: MPS | Sequence[MPS] | None, operator: MPO | PauliSum, k: int) -> list[MPS]:
    states = [] if start is None else list(start) if isinstance(start, Sequence) else [start]
    for state in states:
        check_state("start", state, operator)
        if log2_norm(state) == -math.inf:
            raise ValueError("start is zero; leave it out for a random start")
    if len(states) > k:
        raise ValueError(f"start has {len(states)} states, which is more than k={k}")
    return states


def lowest_states(
    operator: MPO | PauliSum,
    k: int = 1,
    *,
    tol: float | None = None,
    max_bond: int | None = None,
    start: MPS | Sequence[MPS] | None = None,
    seed: int | None = 0,
    progress: bool | None = None,
    threads: int | None = None,
) -> LowestStates:
    """Find the k lowest eigenpairs of a Hermitian operator, by block DMRG.

    The errors come from the residuals, so a stalled sweep is not called converged. Up to 22 qubits,
    a check with whole vectors finds the levels that the sweeps missed. Past that, low product
    states are tried, but ``converged`` does not prove that no lower level exists.

    Parameters
    ----------
    operator : MPO or PauliSum
        A Hermitian operator, real or complex.
    k : int, default 1
        How many levels to find, degenerate ones counted.
    tol : float, optional
        The error allowed in each value, relative to its size or to the span of the lowest levels,
        whichever is larger. The default is 1e-10. A miss gives a RuntimeWarning and
        ``converged=False``.
    max_bond : int, optional
        The largest bond dimension of the states. The default is 512. On n qubits, a sweep takes a
        time of order ``n * k * bond**3``.
    start : MPS or sequence of MPS, optional
        Guesses for up to k states. The rest, and by default all, start at random.
    seed : int or None, default 0
        For the random starting states, and the check. None takes a fresh seed each time.
    progress : bool, optional
        Whether to show a progress bar. The default is to show it on a terminal.
    threads : int, optional
        How many threads to use. The default is all cores, or ``OMP_NUM_THREADS`` if that is set.

    Returns
    -------
    LowestStates
        The eigenvalues, their states and their estimated errors.

    Examples
    --------
    >>> chain = PauliSum.from_list({"XXI": 1, "YYI": 1, "ZZI": 1, "IXX": 1, "IYY": 1, "IZZ": 1})
    >>> found = lowest_states(chain, 2)
    >>> found.values.round(9), found.converged
    (array([-4., -4.]), True)
    """
    check_operator(operator)
    n = operator.num_qubits
    k = check_int("k", k, 1, 1 << n)
    tol = _DEFAULT_TOL if tol is None else check_positive("tol", tol)
    bond = None if max_bond is None else check_max_bond(max_bond)
    seed, starts, count = check_seed(seed), _starts(start, operator, k), thread_count(threads)
    with serial_blas(count), progress_bar("lowest_states", unit="sweeps", shown=progress) as bar:
        problem = QubitEigenproblem(operator, k, tol, bond, seed, bar.update)
        is_complete = problem.solve(starts, count)
        result, states = problem.result, [problem.state(level) for level in range(k)]

    errors = result.errors[:k] + problem.conversion_error
    limits = problem.allowed(result.values, result.next_level)[:k]
    worst = int(np.argmax(errors - limits))
    if not (converged := bool(errors[worst] <= limits[worst])):
        ratio = tol * errors[worst] / max(limits[worst], tol * errors[worst])
        warn_of_a_miss(f"level {worst}", ratio, tol, problem.advice(limits[worst]))
    if not is_complete:
        warn(
            "a level was missed: there is a lower state than one of these, and the sweeps could "
            "not hold it; raise max_bond or k"
        )
    converged &= (
        is_within_max_bond(max(state.truncation_error for state in states), tol) and is_complete
    )
    values = chain.shifted(result.values[:k], problem.power)
    return LowestStates(values, states, chain.shifted(errors, problem.power), converged)
