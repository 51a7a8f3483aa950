import functools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm

import paulitrain as pt
from oracles import matrix_of, normal, random_terms, relative, rngs
from sums import hubbard

steps = st.sampled_from([0.3, -0.1, 0.2j])


def example(rng, n, kind):
    is_complex = rng.random() < 0.5
    if kind == "strings":
        return pt.PauliSum.from_list(random_terms(rng, n, 8, is_complex))
    if kind == "laplacian":
        return pt.decompose(pt.laplacian(n))
    bands = [normal(rng, size, is_complex) for size in (2**n, 2**n - 1, 2**n - 1)]
    return pt.decompose(pt.Tridiagonal(*bands[: 2 if kind == "hermitian" else 3]))


kinds = st.sampled_from(["strings", "laplacian", "hermitian", "general"])


def product(terms, dt, order):
    n = terms.num_qubits
    parts = [expm(-dt / order * matrix_of(group, n)) for group in terms.commuting_groups()]
    return functools.reduce(np.matmul, parts + parts[::-1] * (order - 1))


@given(rngs, st.integers(1, 5), kinds, steps, st.sampled_from([1, 2]))
def test_each_group_is_exact(rng, n, kind, dt, order):
    terms = example(rng, n, kind)
    assert (
        relative(pt.trotter(terms, dt, order=order).to_dense(), product(terms, dt, order)) < 2e-12
    )


@pytest.mark.parametrize("order", [1, 2])
def test_order(order):
    terms = example(np.random.default_rng(0), 5, "hermitian")
    errors = [
        relative(pt.trotter(terms, dt, order=order).to_dense(), expm(-dt * matrix_of(terms, 5)))
        for dt in (0.01, 0.005)
    ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order + 1, abs=0.02)


@given(rngs, kinds, st.sampled_from([{"tol": 1e-2}, {"max_bond": 4}]))
def test_the_bound_holds(rng, kind, options):
    terms = example(rng, 5, kind)
    step = pt.trotter(terms, 0.1, **options)
    assert relative(step.to_dense(), product(terms, 0.1, 2)) <= step.truncation_error + 1e-13
    assert step.truncation_error <= options.get("tol", np.inf)
    assert max(step.bond_dims) <= options.get("max_bond", 99)


def test_wide_bonds():
    rng = np.random.default_rng(1)
    terms = pt.decompose(pt.Tridiagonal(normal(rng, 512), normal(rng, 511)))
    halves = [expm(-0.05 * group.to_matrix()) for group in terms.commuting_groups()[:2]]
    rest = expm(-0.1 * sum(terms.commuting_groups()[2:]).to_matrix())
    expected = halves[0] @ halves[1] @ rest @ halves[1] @ halves[0]
    assert relative(pt.trotter(terms, 0.1).to_dense(), expected) < 2e-12


def test_few_terms_on_many_qubits():
    n = 30
    labels = [("I" * i + "ZZ").ljust(n, "I") for i in range(n - 1)]
    step = pt.trotter(pt.PauliSum.from_list((label, 1.0) for label in labels), 0.2)
    plus = pt.MPS([np.full((1, 2, 1), 0.5**0.5)] * n)
    assert plus.inner(step @ plus) == pytest.approx(np.cosh(0.2) ** (n - 1))
    assert max(step.bond_dims) == 2


def test_factors_past_the_range_of_a_double():
    terms = pt.PauliSum.from_list([("III", 1000.0), ("XIX", 1000.0)])
    assert relative(pt.trotter(terms, 1.0).to_dense(), expm(-matrix_of(terms, 3))) < 1e-12


def test_factors_that_cancel_give_a_warning():
    terms = pt.decompose(pt.Tridiagonal([0, 0, 1, 1], [0, 0, 1]))
    for dt in (20, 40):
        with pytest.warns(RuntimeWarning, match="cancel"):
            step = pt.trotter(terms, dt)
        assert relative(step.to_dense(), expm(-dt * terms.to_matrix())) <= step.truncation_error


def test_a_long_step_of_a_long_chain_gives_none():
    n = 24
    labels = [("I" * i + w).ljust(n, "I") for w in ("ZZ", "X") for i in range(n + 1 - len(w))]
    step = pt.trotter(pt.PauliSum.from_list((label, -1.0) for label in labels), 1.0, order=1)
    plus = pt.MPS([np.full((1, 2, 1), 0.5**0.5)] * n)
    assert plus.inner(step @ plus) == pytest.approx(np.cosh(1) ** (n - 1) * np.exp(n), rel=1e-12)


def test_the_bound_stays_useful_over_many_steps():
    step = pt.trotter(-pt.decompose(pt.laplacian(16)), 0.1)
    state = pt.MPS.from_function(np.sin, pt.SturmLiouville(interval=(0, np.pi)).grid(16))
    for _ in range(20):
        state = (step @ state).compress(tol=1e-10)
    assert state.truncation_error < 1e-8


def test_nothing_to_do_and_bad_input():
    terms = pt.decompose(pt.laplacian(2))
    for step in (pt.trotter(terms, 0), pt.trotter(0 * terms, 1)):
        assert np.array_equal(step.to_dense(), np.eye(4))
    with pytest.raises(ValueError, match="order is 3"):
        pt.trotter(terms, 0.1, order=3)
    with pytest.raises(ValueError, match="dt is nan"):
        pt.trotter(terms, np.nan)
    with pytest.raises(TypeError, match="PauliSum"):
        pt.trotter(pt.laplacian(2), 0.1)


def test_the_papers_diagnostics():
    rng = np.random.default_rng(2)
    terms = pt.decompose(pt.Tridiagonal(2 + normal(rng, 128), -1))
    whole = pt.summation_error(terms, max_bond=5, batch=len(terms))
    best = pt.MPO.from_dense(terms.to_matrix()).compress(max_bond=5)
    assert whole.true_error == pytest.approx(relative(best.to_dense(), terms.to_matrix()), rel=0.03)
    assert whole.norm_change == pytest.approx(1 - np.sqrt(1 - whole.true_error**2))
    assert max(pt.summation_error(terms)) < 1e-12
    probed = pt.propagator_error(terms, 0.1, max_bond=5, samples=10)
    actual = relative(pt.trotter(terms, 0.1, max_bond=5).to_dense(), product(terms, 0.1, 2))
    assert probed.norm_change < probed.true_error
    assert actual / 2 < probed.true_error < 3 * actual
    assert max(pt.propagator_error(terms, 0.1, samples=3)) < 1e-11


def test_a_step_whose_bonds_would_not_fit_is_refused(capsys):
    operator = hubbard(2, 3)
    with pytest.raises(MemoryError, match=r"bond of 256 .* evolve"):
        pt.trotter(operator, 0.1j)
    assert max(pt.trotter(operator, 0.1j, max_bond=8, progress=True).bond_dims) == 8
    assert "trotter" in capsys.readouterr().err
