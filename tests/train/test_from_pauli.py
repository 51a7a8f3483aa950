import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import paulitrain as pt
from oracles import kron, matrix_of, normal, random_terms, relative, rngs, tridiagonal_matrix


def check(pauli_sum, matrix, **options):
    operator = pt.MPO.from_pauli(pauli_sum, **options)
    assert relative(operator.to_dense(), matrix) <= operator.truncation_error + 3e-14
    if "max_bond" in options:
        assert max(operator.bond_dims, default=1) <= options["max_bond"]
    else:
        assert operator.truncation_error <= options.get("tol", 1e-12)
    return operator


limits = st.sampled_from([{}, {"tol": 1e-2}, {"tol": 0.4}, {"max_bond": 3}])


@given(rngs, st.integers(1, 7), st.sampled_from([1, 5, 40, 200]), st.booleans(), limits)
def test_any_strings(rng, n, count, is_complex, options):
    terms = random_terms(rng, n, count, is_complex)
    check(pt.PauliSum.from_list(terms), matrix_of(terms, n), **options)


@given(rngs, st.integers(6, 9), st.booleans(), limits)
def test_tridiagonal(rng, n, is_complex, options):
    bands = [normal(rng, size, is_complex) for size in (2**n, 2**n - 1, 2**n - 1)]
    check(pt.decompose(pt.Tridiagonal(*bands)), tridiagonal_matrix(*bands), **options)


@given(rngs, st.booleans())
def test_scattered_entries(rng, is_complex):
    places = rng.integers(256, size=(2, 7))
    matrix = sp.coo_array((normal(rng, 7, is_complex), places), shape=(256, 256))
    operator = check(pt.decompose(matrix), matrix.toarray())
    assert operator.cores[0].dtype == matrix.dtype


@pytest.mark.parametrize("n", [10, 50])
def test_the_laplacian_has_bond_three(n):
    operator = pt.MPO.from_pauli(pt.decompose(pt.laplacian(n)))
    assert max(operator.bond_dims) == 3
    spike = pt.MPS([np.eye(2)[int(site == 0)].reshape(1, 2, 1) for site in range(n)])
    around = (operator @ spike).at(2 ** (n - 1) + np.arange(-2, 3))
    assert around == pytest.approx([0, 1, -2, 1, 0], abs=1e-7)


def test_a_long_spin_chain():
    n = 40
    words = [("ZZ", 1.0), ("X", 0.5)]
    terms = [(("I" * i + w).ljust(n, "I"), c) for w, c in words for i in range(n + 1 - len(w))]
    operator = pt.MPO.from_pauli(pt.PauliSum.from_list(terms))
    tilted = np.array([0.6, 0.8])
    state = pt.MPS([tilted.reshape(1, 2, 1)] * n)
    z, x = (tilted @ kron(letter) @ tilted for letter in "ZX")
    assert max(operator.bond_dims) == 3
    assert state.inner(operator @ state) == pytest.approx((n - 1) * z**2 + 0.5 * n * x)


def test_zero():
    assert pt.MPO.from_pauli(pt.decompose(np.zeros((4, 4)))).norm() == 0
