"""`evolution_circuit`: its stated error against that of a simulation."""

from unittest import mock

import numpy as np
import pytest
import scipy.sparse.linalg
from hypothesis import given, settings
from hypothesis import strategies as st

import paulitrain as pt
from oracles import chain_terms, matrix_of, normal, random_terms, rngs
from paulitrain.algorithms import formula_errors
from simulators import ENDS, assert_exports, evolved, matrix_of_operator, run
from sums import basis_state

pytest.importorskip("qiskit")

WELL = pt.SturmLiouville(p=0.5, q=lambda x: x**4 - 3 * x**2, interval=(-4, 4))


def packet(x):
    return np.exp(-2 * (x - 1) ** 2)


def check(operator, time, tol, state=None, slack=1.0, exact=None):
    """The stated error is an upper bound, and over the true one by up to `slack` times `tol`."""
    circuit = pt.evolution_circuit(operator, time, tol=tol, state=state)
    start = np.eye(2**operator.num_qubits) if state is None else state
    start = start.to_dense() if isinstance(start, pt.MPS) else start
    start = start / np.linalg.norm(start, 2)
    difference = run(circuit, start)
    if exact is None:
        exact = evolved(matrix_of_operator(operator), time) @ start
    difference[: len(start)] -= exact
    actual, stated = np.linalg.norm(difference, 2), circuit.metadata["error"]
    assert actual - 1e-12 <= stated <= min(tol, actual + slack * tol)
    return circuit


@pytest.mark.parametrize(("n", "time", "tol"), [(5, 1, 1e-2), (8, 1, 1e-3), (10, -0.4, 1e-5)])
def test_a_packet_in_a_double_well(n, time, tol):
    circuit = check(WELL.discretize(n), time, tol, packet(np.asarray(WELL.grid(n))), 0.3)
    assert (circuit.num_qubits, circuit.metadata["method"]) == (n, "fourier")
    assert_exports(circuit)


def test_the_cost_does_not_grow_with_the_grid():
    for n in (8, 20, 40, 60):
        state = pt.MPS.from_function(packet, WELL.grid(n))
        circuit = pt.evolution_circuit(WELL.discretize(n), 1.0, state=state)
        assert circuit.count_ops()["cx"] < 5000


def test_idle_bits_on_a_fine_grid_against_the_equation():
    state = pt.MPS.from_function(packet, WELL.grid(16))
    exact = pt.evolve(WELL, packet, [0.2])[0](np.asarray(WELL.grid(16))) / state.norm()
    check(WELL.discretize(16), 0.2, 0.05, state.to_dense(), 0.3, exact)


@pytest.mark.parametrize("ends", ENDS)
def test_a_packet_that_keeps_off_the_walls(ends):
    line = pt.SturmLiouville(p=0.7, q=lambda x: x * x - x, w=2, interval=(-5, 6), boundary=ends)
    x = np.asarray(line.grid(8))
    assert check(line.discretize(8), 0.8, 1e-3, np.exp(1j * x - x * x), 0.3).num_qubits == 8


@pytest.mark.parametrize("ends", ENDS[:6])
def test_a_packet_that_meets_the_walls(ends):
    line = pt.SturmLiouville(
        p=0.5, q=lambda x: np.cos(np.pi * x / 4), interval=(-4, 4), boundary=ends
    )
    x = np.asarray(line.grid(10))
    circuit = check(line.discretize(10), 1.5, 0.05, np.exp(4j * x - x * x), 0.7)
    assert circuit.num_qubits == 10 + (ends not in ENDS[2:4])
    assert circuit.count_ops()["cx"] < 3000


@pytest.mark.parametrize("ratio", [-1.2, -0.9, 30, -200])
def test_the_error_includes_a_robin_end(ratio):
    x = np.linspace(-6, 6, 64)
    ends = np.where(abs(x) == 6, 20 * ratio, 0)
    state = np.exp(-x * x) + 1e-2 * np.exp(-((x + 6) ** 2))
    circuit = check(pt.Tridiagonal(40 + ends, -20.0), 0.05, 0.05, state, 0.5)
    assert circuit.metadata["method"] == "fourier"


@pytest.mark.parametrize(("height", "tol"), [(0.5, 1e-2), (20, 0.05)])
def test_the_error_includes_ripples_that_the_first_modes_cannot_see(height, tol):
    def q(x):
        return x * x / 2 + height * np.cos(16 * np.pi * x) * np.exp(-x * x)

    line = pt.SturmLiouville(p=0.5, q=q, interval=(-6, 6), boundary="periodic")
    check(line.discretize(10), 0.5, tol, np.exp(-(np.asarray(line.grid(10)) ** 2) / 2))


def test_a_square_barrier():
    line = pt.SturmLiouville(p=0.5, q=lambda x: 3.0 * (abs(x) < 0.52), interval=(-12, 12))
    x = np.asarray(line.grid(10))
    circuit = check(line.discretize(10), 1.5, 0.05, np.exp(2j * x - (x + 3) ** 2 / 2), 0.5)
    assert circuit.count_ops()["cx"] < 10**4


def test_walls_that_no_mirror_fits_take_pauli_terms():
    for ends in ("dirichlet", pt.Robin(3.0, 1)):
        line = pt.SturmLiouville(q=lambda x: x * x, interval=(-2, 2), boundary=ends)
        x = np.asarray(line.grid(4))
        circuit = check(line.discretize(4), 0.5, 1e-3, np.exp(-x * x), 0.1)
        assert circuit.metadata["method"] != "fourier"


@pytest.mark.parametrize(
    ("counts", "sides"), [((5, 6), ["dirichlet", "periodic"]), ((3, 4, 4), ["neumann"] * 3)]
)
def test_several_axes(counts, sides):
    def q(*x):
        return sum(along**2 for along in x) / 2 + 0.2 * np.sin(x[0] * x[-1])

    box = pt.EllipticProblem(p=0.5, q=q, box=[(-5, 5)] * len(counts), boundary=sides)
    x = np.ix_(*map(np.asarray, box.grid(counts)))
    state = np.exp(1j * x[-1] - sum((along - 0.3) ** 2 for along in x) / 2).ravel()
    matrix = pt.decompose(box.discretize(counts)).to_matrix(sparse=True)
    exact = scipy.sparse.linalg.expm_multiply(-0.7j * matrix, state / np.linalg.norm(state))
    assert (
        check(box.discretize(counts), 0.7, 1e-2, state, 0.3, exact).metadata["method"] == "fourier"
    )


def test_a_thin_barrier_is_not_stepped_over():
    barrier = pt.SturmLiouville(q=lambda x: 300.0 * (abs(x - 0.03) < 0.01), interval=(-8, 8))
    x = np.asarray(barrier.grid(9))
    check(barrier.discretize(9), 0.1, 0.1, np.exp(-x * x))


@pytest.mark.parametrize("ends", ["dirichlet", pt.Bloch(0.3)])
def test_the_operator_norm_on_a_grid(ends):
    line = pt.SturmLiouville(q=np.cos, interval=(0, 2 * np.pi), boundary=ends)
    circuit = check(line.discretize(4), 0.5, 1e-3, slack=0.1)
    assert (circuit.metadata["method"] == "fourier") == (ends != "dirichlet")
    check(pt.SturmLiouville(p=np.exp, interval=(0, 2)).discretize(3), -0.1, 1e-4, slack=0.1)


@settings(max_examples=settings().max_examples // 2 + 1)
@given(
    rngs, st.integers(1, 4), st.integers(1, 8), st.sampled_from([0.3, 1e-2, 1e-6]), st.booleans()
)
def test_random_pauli_sums(rng, n, count, tol, has_state):
    s, state = pt.PauliSum.from_list(random_terms(rng, n, count)), normal(rng, 2**n, True)
    check(s, rng.normal() / 2, tol, state if has_state else None, 0.1)


def test_the_order_suits_the_tolerance():
    s = pt.PauliSum.from_list(chain_terms(4, ["ZZ"], "X"))
    assert [check(s, 1, tol).metadata["order"] for tol in (0.3, 1e-6)] == [2, 4]
    commuting = pt.PauliSum.from_list({"X" * 40: 1e6, "Z" * 40: 1e6, "I" * 40: 1})
    assert pt.evolution_circuit(commuting, 9).metadata["steps"] == 1
    assert len(check(s, 0, 1e-3)) == len(check(0 * s, 1, 1e-3)) == 0


@pytest.mark.parametrize(
    ("limits", "has_state", "slack"),
    [
        ({"_MATRIX_QUBITS": 0, "_DIAGONALISED_QUBITS": 0}, False, 0.8),
        ({"_DIAGONALISED_QUBITS": 0}, True, 0.01),
        ({"_VECTOR_QUBITS": 0}, False, 1),
        ({"_VECTOR_QUBITS": 0, "_MOST_PAIRS": 0}, False, 1),
        ({"_VECTOR_QUBITS": 0}, True, 0.2),
    ],
)
def test_the_measures_for_more_qubits(limits, has_state, slack):
    terms = chain_terms(6, ["XX", "YY", "ZZ"], "Z")
    state = basis_state([0, 1, 0, 1, 1, 0]) if has_state else None
    start = state.to_dense() if has_state else np.eye(64)
    exact = evolved(matrix_of(terms, 6), 0.3) @ start
    with mock.patch.multiple(formula_errors, **limits):
        check(pt.PauliSum.from_list(terms), 0.3, 1e-2, state, slack, exact)


def test_what_is_refused():
    state = pt.MPS.from_function(packet, WELL.grid(30))
    varying = pt.SturmLiouville(p=np.cosh, interval=(-4, 4))
    lossy = pt.SturmLiouville(q=lambda x: 1j * x, interval=(-4, 4))
    for operator, options, error, message in [
        (WELL.discretize(30), {}, MemoryError, r"would have \d.*e\+\d\d gates.*needs state="),
        (WELL.discretize(30), {"state": state + 1}, MemoryError, "breaks a boundary condition"),
        (varying.discretize(30), {"state": state}, MemoryError, "a varying p or w"),
        (pt.decompose(pt.laplacian(30, h=1e-9)), {"state": state}, MemoryError, "what discretize"),
        (lossy.discretize(30), {"state": state}, ValueError, "not Hermitian"),
        (lossy.discretize(3), {}, ValueError, "not Hermitian"),
        (WELL.discretize(20), {"state": state}, ValueError, "20 qubits, and the state 30"),
        (WELL.discretize(30), {"state": 0 * state}, ValueError, "state is zero"),
        (WELL.discretize(1), {"state": [1, np.nan]}, ValueError, "finite"),
        (WELL.discretize(3), {"tol": 0}, ValueError, "tol is 0"),
        (pt.PauliSum.from_list({"Z": 1e15}), {}, ValueError, "round-off in the phases"),
        (pt.Tridiagonal(1e15, 1.0, num_qubits=2), {"state": np.ones(4)}, ValueError, "round-off"),
        (WELL.discretize(3), {"state": packet}, TypeError, "state must be an MPS or a vector"),
        (WELL, {}, TypeError, "pass its discretize"),
    ]:
        with pytest.raises(error, match=message):
            pt.evolution_circuit(operator, 1.0, **options)
