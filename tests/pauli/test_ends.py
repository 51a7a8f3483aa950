"""Constant coefficients with every kind of end, whose blocks have a mirror bit."""

import pickle
import threading
from unittest import mock

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit.quantum_info import Operator, Statevector

import paulitrain as pt
from oracles import (
    assert_close,
    assert_expands,
    matrix_of,
    normal,
    random_terms,
    rngs,
    some_entries,
)
from paulitrain.decomposition import layers
from paulitrain.pauli import algebra, grouping, reversal
from paulitrain.pauli.pauli_sum import segments_of

SL, PS = pt.SturmLiouville, pt.PauliSum
ENDS = [
    "neumann",
    "periodic",
    pt.Bloch(0.7),
    ("dirichlet", "neumann"),
    (pt.Robin(3, -1), pt.Robin(1, 3)),
]


def compactly():
    """Treat small sums as large ones are treated."""
    return mock.patch.multiple(algebra, _CARVE_FROM_TERMS=0, _CARVE_FROM_COPIES=0)


def mirrored(boundary, n):
    """A small Laplacian in the form of a large one, and its matrix."""
    operator = SL(interval=(0, 2**n), boundary=boundary).discretize(n)
    with compactly(), mock.patch.object(layers, "_SHORT_AXIS", 0):
        terms = pt.decompose(operator)
    assert any(segment.mirror_bits.any() for segment in segments_of(terms)) or boundary == ENDS[3]
    matrix = 2 * np.eye(2**n, dtype=complex) - np.eye(2**n, k=1) - np.eye(2**n, k=-1)
    if boundary == "neumann":
        matrix[0, 0] = matrix[-1, -1] = 1
    elif boundary in ("periodic", ENDS[2]):
        matrix[-1, 0] = -np.exp(1j * getattr(boundary, "phase", 0))
        matrix[0, -1] = matrix[-1, 0].conjugate()
    else:
        matrix = pt.decompose(operator).to_matrix()
    return terms, matrix


@pytest.mark.parametrize("boundary", ENDS)
def test_all_that_a_sum_can_do(boundary, tmp_path):
    (terms, matrix), rng = mirrored(boundary, 5), np.random.default_rng(0)
    assert_expands(terms, matrix)
    assert all(terms[label] == coefficient for label, coefficient in terms)
    assert [term for chunk in terms.chunks(3) for term in chunk] == list(terms)
    assert terms.one_norm() == pytest.approx(np.abs(terms.coeffs).sum())
    vector = normal(rng, (32,), True)
    assert_close(terms @ vector, matrix @ vector, 1e-13)
    for state in (vector, pt.MPS.from_dense(vector)):
        assert terms.expectation(state) == pytest.approx(np.vdot(vector, matrix @ vector))
    for found in (terms.to_matrix(sparse=True).toarray(), pt.MPO.from_pauli(terms).to_dense()):
        assert_close(found, matrix, 1e-11)
    assert_close((terms**3).to_matrix(), matrix @ matrix @ matrix, 1e-13)
    assert_close(terms.kron(terms).to_matrix(), np.kron(matrix, matrix), 1e-13)
    pt.save(tmp_path / "x", terms)
    assert list(pt.load(tmp_path / "x")) == list(terms)


@pytest.mark.parametrize("boundary", ENDS)
def test_circuits(boundary):
    terms, matrix = mirrored(boundary, 5)
    exact = scipy.linalg.expm(-0.01j * matrix)
    assert_close(Operator(terms.evolution_circuit(0.01)).data, exact, 1e-5)
    assert_close(pt.trotter(terms, 0.01j).to_dense(), exact, 1e-5)
    state = Statevector(scipy.linalg.qr(normal(np.random.default_rng(0), (32, 1), True))[0][:, 0])
    for strategy in ("xor", "fewest"):
        with mock.patch.multiple(grouping, _SMALL_BLOCK=0, _LARGE_BLOCK=0):
            plan = terms.measurement_plan(strategy=strategy)
        circuits = [c.remove_final_measurements(inplace=False) for c in plan.circuits]
        counts = [dict(enumerate(1e9 * state.evolve(c).probabilities())) for c in circuits]
        assert plan.estimate(counts).mean == pytest.approx(state.expectation_value(matrix).real)


@settings(max_examples=8)
@given(rngs, st.lists(st.sampled_from(ENDS), min_size=1, max_size=3))
def test_sums_of_them(rng, boundaries):
    parts = [rng.normal() * mirrored(boundary, 6)[0] for boundary in boundaries]
    parts += [pt.decompose(some_entries(rng, 6)), PS.from_list(random_terms(rng, 6, 9))]
    parts += [pt.decompose(np.diag(np.arange(64) == corner)) for corner in (0, 63, 21, 42)]
    with compactly(), mock.patch.object(reversal, "_FEW_COPIES", rng.choice([0, 16])):
        total = sum(parts[i] for i in rng.permutation(len(parts)))
        assert len(total - total) == 0
        reversed_terms = total.reverse_qubits()
    assert_expands(total, sum(matrix_of(part, 6) for part in parts))
    assert_close(
        matrix_of(reversed_terms, 6), matrix_of([(s[::-1], c) for s, c in total], 6), 1e-13
    )


@pytest.mark.parametrize("n", [17, 40, 60])
def test_at_any_size(n):
    def laplacian(boundary):
        return pt.decompose(SL(interval=(0, 2**n), boundary=boundary).discretize(n))

    neumann, ring, rest = laplacian("neumann"), laplacian("periodic"), "I" * (n - 2)
    assert (len(neumann), len(ring)) == (2**n + 2 ** (n - 1) - 1, 2**n - 2 ** (n - 2))
    assert [neumann[start + rest] for start in ("ZZ", "ZI")] == [-(2.0 ** (1 - n)), 0]
    assert [ring[start + "X" * (n - 2)] for start in ("XX", "YY")] == [-(2.0 ** (2 - n)), 0]
    assert max(pt.MPO.from_pauli(neumann).bond_dims) <= 5
    assert neumann.reverse_qubits()[rest + "ZZ"] == pytest.approx(neumann["ZZ" + rest])


@pytest.mark.parametrize("boundary", ENDS)
def test_on_several_axes(boundary):
    def stencil(counts):
        box = [(0, 2**n) for n in counts]
        return pt.decompose(pt.EllipticProblem(box=box, boundary=[boundary] * 2).discretize(counts))

    line = pt.decompose(SL(interval=(0, 2**30), boundary=boundary).discretize(30))
    identity = PS.from_list({"I" * 30: 1})
    assert stencil((30, 30)).isclose(line.kron(identity) + identity.kron(line))


@given(rngs, st.integers(1, 6))
def test_reversed_qubits(rng, n):
    compact = pt.decompose(some_entries(rng, n)) + pt.decompose(
        pt.Tridiagonal(1, 2j, 3, num_qubits=n)
    )
    for terms in (
        compact,
        pt.decompose(some_entries(rng, n)),
        PS.from_list(random_terms(rng, n, 9)),
    ):
        assert dict(terms.reverse_qubits()) == {label[::-1]: c for label, c in terms}


def test_powers():
    terms = PS.from_list({"XZ": 1.0, "YI": 0.5j, "ZZ": -2.0})
    for k in (0, 1, 2, 7):
        assert_close((terms**k).to_matrix(), np.linalg.matrix_power(terms.to_matrix(), k), 1e-14)
    with pytest.raises(ValueError, match="exponent"):
        terms**-1
    with pytest.raises(MemoryError, match=r"MPO\.from_pauli"):
        pt.decompose(pt.laplacian(40)) ** 2


@pytest.mark.parametrize("counts", [(19,), (10, 9)])
def test_each_function_is_called_once_for_each_place_by_the_caller(counts):
    calls = {name: [] for name in "pqw"}

    def coefficient(name):
        def f(*x):
            calls[name].append((np.broadcast(*x).size, threading.get_ident()))
            return 2 + sum(x)

        return f

    given = {name: coefficient(name) for name in calls}
    box = {"interval": (0, 1)} if len(counts) == 1 else {"box": [(0, 1)] * 2}
    problem = (SL if len(counts) == 1 else pt.EllipticProblem)(**given, **box)
    operator = problem.discretize(counts[0] if len(counts) == 1 else counts)
    expected = pt.decompose(operator, threads=1)
    for made in calls.values():
        made.clear()
    assert pt.decompose(operator, threads=4) == expected
    for name, made in calls.items():
        places = 2**19 * (len(counts) if name == "p" else 1)
        assert places <= sum(size for size, _ in made) <= 1.01 * places
        assert {thread for _, thread in made} == {threading.get_ident()}


@pytest.mark.parametrize("is_view", [False, True])
def test_a_function_may_reuse_its_array(is_view):
    buffers = {}

    def root(i):
        out = buffers.setdefault(len(i), np.empty(len(i)))
        return np.sqrt(i, out=out[:] if is_view else out)

    expected = pt.decompose(pt.Tridiagonal(np.sqrt(range(2**20)), 0))
    assert pt.decompose(pt.Tridiagonal(root, 0, num_qubits=20), threads=4) == expected


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
def test_an_error_in_a_function_stops_the_workers(error):
    def diagonal(i):
        if i[-1] > 2**18:
            raise error
        return i

    before = threading.active_count()
    with pytest.raises(error):
        pt.decompose(pt.Tridiagonal(diagonal, 1, num_qubits=20), threads=4)
    assert threading.active_count() == before


def test_a_coefficient_starts_to_read_a_huge_band_at_once():
    def diagonal(i):
        if len(i) > 1000 and i[0] == 2**15:
            raise ZeroDivisionError
        return i

    with pytest.raises(ZeroDivisionError):
        pt.coefficient(pt.Tridiagonal(diagonal, 1, num_qubits=60), "Z" * 60)


@pytest.mark.parametrize("boundary", ["dirichlet", "neumann", "periodic"])
def test_an_operator_of_functions_can_be_sent_to_another_process(boundary):
    problems = (
        pt.SturmLiouville(p=np.exp, q=np.sin, w=np.cosh, interval=(0, 1), boundary=boundary),
        pt.SturmLiouville(q=np.sin, interval=(0, 1), boundary=boundary),
        pt.EllipticProblem(p=np.logaddexp, q=np.hypot, box=[(0, 1)] * 2, boundary=boundary),
    )
    for operator in (problem.discretize(4) for problem in problems):
        assert pt.decompose(pickle.loads(pickle.dumps(operator))) == pt.decompose(operator)


def test_an_overflow_does_not_blame_the_function():
    problem = pt.SturmLiouville(p=lambda x: 1e307 + 0 * x, interval=(0, 1))
    with pytest.raises(OverflowError, match="entries from p are past the range"):
        pt.decompose(problem.discretize(3))
