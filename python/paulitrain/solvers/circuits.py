"""The public calls that make circuits of an operator."""

from typing import Any, TypeAlias

from paulitrain._checks import check_choice, check_positive, check_real
from paulitrain._runtime import serial_blas, thread_count
from paulitrain.algorithms.encoding import BlockEncoding, encode
from paulitrain.algorithms.evolution import circuit_within
from paulitrain.algorithms.fourier_measurement import fourier_plan
from paulitrain.algorithms.separation import separated
from paulitrain.decomposition.expansion import decompose
from paulitrain.decomposition.stencil import Stencil
from paulitrain.decomposition.tridiagonal import Tridiagonal, bands_of
from paulitrain.pauli import states
from paulitrain.pauli.grouping import STRATEGIES
from paulitrain.pauli.measurement import MeasurementPlan
from paulitrain.pauli.pauli_sum import PauliSum
from paulitrain.train import chain
from paulitrain.train.base import cores_of
from paulitrain.train.mps import MPS

Operator: TypeAlias = PauliSum | Tridiagonal | Stencil

# The round-off of a circuit's angles adds up to about this.
_LEAST_TOL = 1e-12


def _check_operator(operator: Any) -> None:
    if not isinstance(operator, Operator):
        hint = "its discretize(num_qubits)" if hasattr(operator, "discretize") else "decompose(it)"
        raise TypeError(
            "operator must be a PauliSum, a Tridiagonal or a Stencil, not "
            f"{type(operator).__name__}; pass {hint}"
        )


def _checked_tol(tol: Any) -> float:
    if not _LEAST_TOL <= (number := check_positive("tol", tol)) < 1:
        raise ValueError(f"tol is {tol}; it must be under 1, and at least {_LEAST_TOL:g}")
    return number


def evolution_circuit(
    operator: Operator, time: float, *, tol: float = 1e-3, state: Any = None
) -> Any:
    """Return a Qiskit circuit for ``exp(-1j * time * operator)``, with few gates for a tolerance.

    It chooses the formula and the steps, and measures their error. With a constant p and w and a
    smooth `state`, it splits kinetic from potential energy, at a cost that hardly depends on the
    grid. Otherwise it splits the Pauli terms, which on a grid takes steps of about ``h**2``.

    Parameters
    ----------
    operator : PauliSum, Tridiagonal or Stencil
        A Hermitian operator. For an equation, pass what ``discretize`` returns.
    time : float
        The total time, which may be negative.
    tol : float, default 1e-3
        The largest error allowed, with the global phase.
    state : MPS or array_like, optional
        The state on which the circuit will act, which it does not prepare. The error is then the
        2-norm of that in the normalised state, and may be far larger for another state. By default
        it is the operator norm, which holds for all states and takes many more gates. If w varies,
        the operator acts on ``sqrt(w) * u``.

    Returns
    -------
    qiskit.QuantumCircuit
        Its ``metadata`` has the "error", the "steps", their "order" and the "method". If the state
        meets the walls of an axis, a helper qubit may follow the data. It starts and ends at 0.

    Raises
    ------
    MemoryError
        If no formula meets `tol` within ten million gates. The message has the count.

    Examples
    --------
    >>> import numpy as np
    >>> from paulitrain import SturmLiouville
    >>> trap = SturmLiouville(p=0.5, q=lambda x: x**2 / 2, interval=(-8, 8))
    >>> packet = MPS.from_function(lambda x: np.exp(-((x - 1) ** 2) / 2), trap.grid(30))
    >>> circuit = evolution_circuit(trap.discretize(30), 1.0, state=packet)
    >>> circuit.metadata["error"] < 1e-3, circuit.count_ops()["cx"] < 2000
    (True, True)
    """
    _check_operator(operator)
    time, tol, threads, cores = check_real("time", time), _checked_tol(tol), thread_count(), None
    with serial_blas(threads):
        if state is not None:
            state = states.unit_state(state, operator.num_qubits)
            cores = (
                cores_of(state)
                if isinstance(state, MPS)
                else chain.from_vector(state, chain.ROUND_OFF)[0]
            )
        return circuit_within(operator, time, tol, cores, threads)


def measurement_plan(operator: Operator, *, strategy: str = "xor") -> MeasurementPlan:
    """Plan how to estimate the expectation value of a Hermitian operator from shots.

    With a constant p and w, one circuit reads the kinetic energy in the Fourier basis, one corrects
    for the walls, and one reads the potential. The shots needed then do not grow with the grid,
    if the state is smooth and keeps away from the walls. Other operators are measured by their
    Pauli terms, as in `PauliSum.measurement_plan`.

    Parameters
    ----------
    operator : PauliSum, Tridiagonal or Stencil
        For an equation, pass what ``discretize`` returns.
    strategy : {"xor", "fewest", "qubitwise"}, default "xor"
        How Pauli terms are grouped, if they are used.

    Returns
    -------
    MeasurementPlan
        The circuits, the shots for each, and the estimator for their counts, which has no bias.

    Examples
    --------
    >>> from paulitrain import SturmLiouville
    >>> measurement_plan(SturmLiouville(q=lambda x: x**2, interval=(-6, 6)).discretize(40))
    <MeasurementPlan, 40 qubits, 3 circuits>
    """
    _check_operator(operator)
    check_choice("strategy", strategy, STRATEGIES)
    if not isinstance(operator, PauliSum) and (parts := separated(bands_of(operator))):
        return fourier_plan(parts)
    return decompose(operator).measurement_plan(strategy=strategy)


def block_encoding(operator: Operator, *, tol: float = 1e-6) -> BlockEncoding:
    """Return a Qiskit circuit whose top left block is the operator, over a scale.

    Smooth bands and potentials become short Fourier series, so the gates grow only in proportion
    to the qubits. A Pauli sum takes about ten CNOTs for each term, and one for each letter.

    Parameters
    ----------
    operator : PauliSum, Tridiagonal or Stencil
        It need not be Hermitian. For an equation, pass what ``discretize`` returns.
    tol : float, default 1e-6
        The error allowed, over the norm of the operator. The p and q of an equation are each
        fitted to this share of their own size, so the low levels of a fine grid survive.

    Returns
    -------
    BlockEncoding
        The named tuple ``(circuit, scale, error)``.

    Examples
    --------
    >>> from paulitrain import laplacian
    >>> circuit, scale, error = block_encoding(laplacian(28))
    >>> circuit.count_ops()["cx"], round(scale, 9), error < 1e-15
    (254, 4.0, True)
    """
    _check_operator(operator)
    with serial_blas():
        return encode(operator, _checked_tol(tol))
