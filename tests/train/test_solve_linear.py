"""`solve_linear`, against dense and sparse solves."""

import numpy as np
import pytest
import scipy.sparse.linalg
from hypothesis import given, settings
from hypothesis import strategies as st

import paulitrain as pt
from oracles import chain_terms, contract, random_cores, random_terms, relative, rngs
from paulitrain.train.dmrg import linear_system
from sums import basis_state

UNIT = pt.SturmLiouville(interval=(0, 1))


def heisenberg(n):
    return pt.PauliSum.from_list(chain_terms(n, ["XX", "YY", "ZZ"]))


def check(operator, rhs, found, tol=1e-8):
    true = relative(operator @ found.state.to_dense(), rhs.to_dense())
    assert found.converged
    assert true <= 1.01 * found.residual <= 1.01 * tol


@given(rngs, st.integers(1, 7), st.booleans())
def test_any_small_operator(rng, n, is_complex):
    cores, rhs = random_cores(rng, n, 3, is_complex, (2, 2)), pt.MPS(random_cores(rng, n, 3))
    shift = pt.MPO.from_dense(np.eye(2**n) * 0.1 * np.abs(contract(cores)).max())
    operator = pt.MPO(cores) + shift
    check(operator.to_dense(), rhs, pt.solve_linear(operator, rhs))


@settings(max_examples=10)
@given(rngs, st.integers(11, 13), st.booleans(), st.sampled_from([1e-4, 1e-10]))
def test_sweeps_on_long_range_terms(rng, n, is_complex, tol):
    terms = pt.PauliSum.from_list(random_terms(rng, n, 4, is_complex))
    operator, rhs = terms + 1.5 * terms.one_norm(), pt.MPS(random_cores(rng, n, 2))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(linear_system, "_MOST_DENSE_QUBITS", 0)
        check(operator, rhs, pt.solve_linear(operator, rhs, tol=tol), tol)


def test_convection_on_a_huge_grid():
    """Away from the ends, an exponential is an eigenvector."""
    n, rate = 40, 3 / 2**40
    operator = pt.decompose(pt.Tridiagonal(2.5, -0.3, -1.7, num_qubits=n))
    rhs = pt.MPS([np.exp([[[0], [rate * 2**bit]]]) for bit in reversed(range(n))])
    found, nodes = pt.solve_linear(operator, rhs), np.arange(1, 8) * 2**37
    assert found.converged
    np.testing.assert_allclose(found.state.at(nodes), 2 * np.exp(rate * nodes), 1e-7)


def test_a_chain_and_a_start():
    operator, rhs = heisenberg(16) + 35, basis_state([0, 1] * 8)
    found = pt.solve_linear(1e-150 * operator, 1e120 * rhs)
    exact = scipy.sparse.linalg.cg(operator.to_matrix(sparse=True), rhs.to_dense(), atol=0)[0]
    assert relative(found.state.to_dense() / 1e270, exact) < 1e-4
    again = pt.solve_linear(operator, rhs, start=found.state / 1e270, tol=1e-11)
    check(operator, rhs, again, 1e-11)


def test_a_sketched_residual(monkeypatch):
    monkeypatch.setattr(linear_system, "_EXACT_BOND", 60)
    operator, rhs = heisenberg(14) + 30, basis_state([0, 1] * 7)
    found = pt.solve_linear(operator, rhs)
    true = relative(operator @ found.state.to_dense(), rhs.to_dense())
    assert max(found.state.bond_dims) > 12
    assert found.residual == pytest.approx(true, rel=0.5)


def test_a_permutation():
    found = pt.solve_linear(pt.PauliSum.from_list({"X" * 30: 2.0}), basis_state([0] * 30))
    assert found.converged
    assert found.state.at(-1) == pytest.approx(0.5)


def test_an_indefinite_operator_is_factored():
    operator, rhs = heisenberg(11) + 0.3, pt.MPS(random_cores(np.random.default_rng(0), 11, 2))
    check(operator, rhs, pt.solve_linear(operator, rhs))


@pytest.mark.parametrize("n", [4, 30])
def test_a_singular_system(n):
    projector = pt.PauliSum.from_list({"I" * n: 1, "Z".ljust(n, "I"): 1})
    neumann = pt.decompose(pt.SturmLiouville(interval=(0, 1), boundary="neumann").discretize(n))
    for operator in (projector, neumann):
        with pytest.warns(RuntimeWarning, match="singular"):
            assert not pt.solve_linear(operator, pt.MPS([np.ones((1, 2, 1))] * n)).converged


def test_round_off_on_a_fine_grid():
    def solved(n):
        grid = UNIT.grid(n)
        operator = pt.decompose(UNIT.discretize(n))
        return pt.solve_linear(operator, pt.MPS.from_function(np.ones_like, grid)), grid

    found, grid = solved(11)
    assert relative(found.state.to_dense(), grid[:] * (1 - grid[:]) / 2) < 1e-8
    for n in (20, 40):
        with pytest.warns(RuntimeWarning, match="round-off swamps.*steady_state"):
            assert not solved(n)[0].converged


@pytest.mark.parametrize("n", [8, 20])
def test_max_bond(n):
    with pytest.warns(RuntimeWarning, match="larger max_bond than 3"):
        found = pt.solve_linear(heisenberg(n) + 3 * n, basis_state([0, 1] * (n // 2)), max_bond=3)
    assert max(found.state.bond_dims) == 3
    assert 1e-8 < found.residual < 0.1
    assert "NOT converged" in repr(found)


def test_bad_input():
    operator, rhs = heisenberg(3) + 9, basis_state([0, 1, 0])
    assert pt.solve_linear(operator, 0 * rhs).state.norm() == 0
    with pytest.raises(ValueError, match="rhs has 2 qubits, but operator has 3"):
        pt.solve_linear(operator, basis_state([0, 1]))
    with pytest.raises(ValueError, match="singular"):
        pt.solve_linear(0 * operator, rhs)
    with pytest.raises(TypeError, match="from_dense"):
        pt.solve_linear(operator, np.ones(8))
    with pytest.raises(TypeError, match="decompose"):
        pt.solve_linear(np.eye(8), rhs)
