"""`evolve` under a Pauli sum or an MPO, against matrix exponentials and free fermions."""

import itertools

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse.linalg
from hypothesis import given, settings
from hypothesis import strategies as st

import paulitrain as pt
from oracles import (
    assert_close,
    chain_terms,
    matrix_of,
    random_cores,
    random_terms,
    relative,
    rngs,
)
from paulitrain.train.dmrg import hamiltonian, time_steps
from sums import basis_state, hubbard


def long_range(n):
    pairs = itertools.combinations(range(n), 2)
    terms = [("".join("IX"[k in pair] for k in range(n)), 1 / np.ptp(pair)) for pair in pairs]
    return pt.PauliSum.from_list(terms + chain_terms(n, [], "Z"))


MODELS = {
    "Heisenberg": (pt.PauliSum.from_list(chain_terms(12, ["XX", "YY", "ZZ"])), [0, 1] * 6),
    "Hubbard": (hubbard(2, 3), [1, 0, 0, 1] * 3),
    "long range": (long_range(10), [0] * 10),
    "two ends": (pt.PauliSum.from_list({"XIIIIIIY": 1, "ZIIIIIII": 1}), [0] * 8),
}


def exact(operator, state, time):
    matrix = -1j * time * operator.to_matrix(sparse=True)
    return scipy.sparse.linalg.expm_multiply(matrix, state.to_dense() + 0j)


def use_sweeps(patch, share=np.inf):
    patch.setattr(hamiltonian, "_ALWAYS_VECTOR_QUBITS", 1)
    patch.setattr(time_steps, "_SWEEPS_SHARE", share)


@given(rngs, st.integers(1, 6), st.booleans(), st.sampled_from([1.0, 1e4]))
def test_vectors(rng, n, as_mpo, span):
    terms, times = random_terms(rng, n, 6), span * np.append(rng.uniform(-2, 2, 3), 0)
    operator, state = pt.PauliSum.from_list(terms), pt.MPS(random_cores(rng, n, 3, True))
    frames = pt.evolve(pt.MPO.from_pauli(operator) if as_mpo else operator, state, times)
    for time, frame in zip(times, frames, strict=True):
        expected = scipy.linalg.expm(-1j * time * matrix_of(terms, n)) @ state.to_dense()
        assert relative(frame.to_dense(), expected) <= frame.truncation_error + 1e-14 * span
        assert frame.truncation_error <= 1e-8


@settings(max_examples=10)
@given(rngs, st.integers(2, 8))
def test_sweeps_on_random_strings(rng, n):
    operator, state = pt.PauliSum.from_list(random_terms(rng, n, 5)), basis_state([0] * n)
    with pytest.MonkeyPatch.context() as patch:
        use_sweeps(patch)
        frames = pt.evolve(operator, state, [0.6, -0.3], tol=1e-5)
    for time, frame in zip([0.6, -0.3], frames, strict=True):
        error = relative(frame.to_dense(), exact(operator, state, time))
        assert error <= 1.5 * frame.truncation_error + 1e-7 <= 1.51e-5


@pytest.mark.parametrize("tol", [1e-2, 1e-5])
@pytest.mark.parametrize("name", MODELS)
def test_sweeps_from_a_product_state(monkeypatch, name, tol):
    use_sweeps(monkeypatch)
    operator, state = MODELS[name][0], 3 * basis_state(MODELS[name][1])
    (frame,) = pt.evolve(operator, state, 0.4, tol=tol)
    error = relative(frame.to_dense(), exact(operator, state, 0.4))
    assert error <= 1.2 * frame.truncation_error + 1e-3 * tol
    assert frame.truncation_error <= tol
    assert frame.norm() == pytest.approx(3, rel=1e-13)


def test_sweeps_give_way_to_a_vector(monkeypatch):
    use_sweeps(monkeypatch, share=30)
    operator, state = MODELS["Heisenberg"][0], basis_state([0, 1] * 6)
    times = np.linspace(0, 2, 9)
    for time, frame in zip(times, pt.evolve(operator, state, times), strict=True):
        assert relative(frame.to_dense(), exact(operator, state, time)) < 1e-8


def test_a_long_chain_of_free_fermions():
    n, times = 70, np.linspace(0.1, 0.8, 8)
    chain = pt.MPO.from_terms([(a, (i, i + 1), 0.5) for a in ("XX", "YY") for i in range(n - 1)], n)
    filled = np.arange(n) >= n // 2
    hops = np.eye(n, k=1) + np.eye(n, k=-1)
    spin = pt.MPO.from_terms([("Z", (34,), 1)], n)
    frames = pt.evolve(chain, basis_state(filled * 1), times, tol=1e-6)
    densities = [np.abs(scipy.linalg.expm(-1j * t * hops)[34]) ** 2 @ filled for t in times]
    assert_close([u.inner(spin @ u) for u in frames], 1 - 2 * np.array(densities), 2e-6)


@pytest.mark.parametrize("by_sweeps", [False, True])
def test_max_bond(monkeypatch, by_sweeps):
    if by_sweeps:
        use_sweeps(monkeypatch)
    operator, state = MODELS["Heisenberg"][0], basis_state([0, 1] * 6)
    with pytest.warns(RuntimeWarning, match="at t=0.5.*larger max_bond than 8"):
        (frame,) = pt.evolve(operator, state, 0.5, max_bond=8)
    expected = exact(operator, state, 0.5)
    error = relative(frame.to_dense(), expected)
    assert max(frame.bond_dims) == 8
    assert error <= frame.truncation_error < 4 * error
    assert error < 3 * pt.MPS.from_dense(expected, max_bond=8).truncation_error
    (frame,) = pt.evolve(operator, state, 0.1, max_bond=40, tol=1e-6)
    assert relative(frame.to_dense(), exact(operator, state, 0.1)) < 1e-6


def test_the_error_of_the_state_is_carried():
    state = pt.MPS(random_cores(np.random.default_rng(0), 12, 6)).compress(tol=0.1)
    (frame,) = pt.evolve(MODELS["Hubbard"][0], state, 1.0)
    assert frame.truncation_error == pytest.approx(state.truncation_error, abs=1e-8)


@pytest.mark.parametrize("as_mpo", [False, True])
def test_a_large_constant_is_only_a_phase(as_mpo):
    n, shift, bits = 28, 2.0**17 if as_mpo else 2.0**23, [0, 1, 0, 1]
    terms = chain_terms(4, ["XX", "YY", "ZZ"])
    operator = pt.PauliSum.from_list([(label.ljust(n, "I"), c) for label, c in terms]) + shift
    state = basis_state(bits + [0] * (n - 4))
    (frame,) = pt.evolve(pt.MPO.from_pauli(operator, tol=0) if as_mpo else operator, state, 1.0)
    expected = exact(pt.PauliSum.from_list(terms), basis_state(bits), 1) * np.exp(-1j * shift)
    assert relative(frame.at(np.arange(16) << n - 4), expected) < 1e-8


def test_a_stencil():
    rod = pt.SturmLiouville(interval=(0, np.pi))
    mode = pt.MPS.from_function(np.sin, rod.grid(8))
    (frame,) = pt.evolve(pt.decompose(rod.discretize(8)), mode, 2.0)
    level = (2 * np.sin(rod.grid(8).h / 2) / rod.grid(8).h) ** 2
    assert relative(frame.to_dense(), np.exp(-2j * level) * mode.to_dense()) < 1e-8
    with pytest.raises(ValueError, match="pass its problem"):
        pt.evolve(pt.decompose(rod.discretize(30)), pt.MPS.from_function(np.sin, rod.grid(30)), 1)
    with pytest.warns(RuntimeWarning, match="round-off"):
        pt.evolve(pt.decompose(rod.discretize(8)), mode, 1e9)


@pytest.mark.parametrize("n", [2, 30])
def test_edge_cases(n):
    state, identity = basis_state([1] * n), pt.PauliSum.from_list({"I" * n: 2.0})
    assert pt.evolve(identity, state, 1.5)[0].at(-1) == pytest.approx(np.exp(-3j))
    assert pt.evolve(0 * identity, state, 1.5)[0].at(-1) == pytest.approx(1)
    assert pt.evolve(identity, 0 * state, 1.5)[0].norm() == 0
    assert pt.evolve(identity, state, []) == []


def test_bad_input(capsys):
    operator, state = pt.PauliSum.from_list({"XY": 1.0}), basis_state([0, 0])
    for skew in (1j * operator, pt.MPO.from_pauli(operator + 0.01j)):
        with pytest.raises(ValueError, match="not Hermitian"):
            pt.evolve(skew, state, 1)
    with pytest.raises(ValueError, match="has 3 qubits, but operator has 2"):
        pt.evolve(operator, basis_state([0, 0, 0]), 1)
    with pytest.raises(TypeError, match="from_dense"):
        pt.evolve(operator, np.ones(4), 1)
    with pytest.raises(ValueError, match="real number"):
        pt.evolve(operator, state, 1j)
    pt.evolve(operator, state, 1, progress=True)
    assert "evolve" in capsys.readouterr().err
