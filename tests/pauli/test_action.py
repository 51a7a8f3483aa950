"""Pauli sums acting on vectors and trains."""

from unittest import mock

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import paulitrain as pt
from oracles import (
    PAULI,
    assert_close,
    chain_terms,
    contract,
    normal,
    random_cores,
    random_terms,
    rngs,
    some_entries,
)
from paulitrain.train import pauli_states
from sums import kinds, random_sum

PS = pt.PauliSum
many = settings(max_examples=4 * settings().max_examples)


@many
@given(rngs, st.integers(1, 6), kinds, st.booleans(), st.booleans())
def test_arrays(rng, n, kind, hermitian, is_complex):
    s, matrix = random_sum(rng, n, kind, hermitian)
    columns = normal(rng, (2**n, 3), is_complex)
    columns.flags.writeable = False
    vector = columns[:, 1]
    assert_close(s @ vector, matrix @ vector, 1e-12)
    assert_close(s @ columns, matrix @ columns, 1e-12)
    assert_close(columns.T @ s, columns.T @ matrix, 1e-12)
    assert np.iscomplexobj(s @ vector) == (is_complex or np.iscomplexobj(s.to_matrix()))
    value = s.expectation(vector)
    assert_close(value, np.vdot(vector, matrix @ vector), 1e-11)
    assert isinstance(value, float if s.coeffs.dtype == float else complex)


def apply_terms(terms, vector):
    total = 0
    for label, c in terms:
        image = vector
        for site, letter in enumerate(label):
            if letter != "I":
                image = PAULI[letter] @ image.reshape(2**site, 2, -1)
        total = total + c * image.ravel()
    return total


def long_operator(rng, n, kind):
    """A sum, and a function that applies it."""
    if kind == "sparse":
        offsets = [-70, -1, 0, 1, 2**n - 3]
        matrix = sp.diags([normal(rng, 2**n - abs(k), True) for k in offsets], offsets)
        matrix = (matrix + some_entries(rng, n)).tocsr()
        return pt.decompose(matrix), matrix.dot
    terms = chain_terms(n, ["XX", "YY", "ZZ"]) if kind == "chain" else random_terms(rng, n, 9, True)
    return PS.from_list(terms), lambda vector: apply_terms(terms, vector)


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize(("n", "kind"), [(13, "chain"), (14, "strings"), (17, "sparse")])
def test_vectors_of_many_chunks(n, kind, is_complex):
    rng = np.random.default_rng(n)
    (s, apply), vector = long_operator(rng, n, kind), normal(rng, 2**n, is_complex)
    image = apply(vector)
    assert_close(s @ vector, image, 1e-12)
    assert_close(s.expectation(vector), np.vdot(vector, image), 1e-9)
    one, other = (pt.decompose(s, threads=threads) for threads in (1, 3))
    assert (one @ vector).tobytes() == (other @ vector).tobytes()
    assert one.expectation(vector) == other.expectation(vector)
    matrix = s.to_matrix(sparse=True)
    assert_close(matrix @ vector, image, 1e-12)
    plain = sp.csr_array((matrix.data, matrix.indices, matrix.indptr), shape=matrix.shape)
    assert plain.has_canonical_format
    assert matrix.data.all()


@many
@given(rngs, st.integers(1, 6), kinds, st.booleans())
def test_trains(rng, n, kind, is_complex):
    s, matrix = random_sum(rng, n, kind)
    cores = random_cores(rng, n, 3, is_complex)
    state, vector = pt.MPS(cores), contract(cores)
    tol = 1e-12 * s.one_norm() * np.linalg.norm(vector)
    assert_close((s @ state).to_dense(), matrix @ vector, tol)
    assert_close((state @ s).to_dense(), vector @ matrix, tol)
    for dense_qubits in (0, 14):
        with mock.patch.object(pauli_states, "_DENSE_QUBITS", dense_qubits):
            value = s.expectation(state)
        assert_close(value, np.vdot(vector, matrix @ vector), tol * np.linalg.norm(vector))


def test_a_plane_wave_on_a_huge_grid():
    n, angle = 50, 0.75
    wave = pt.MPS(
        [np.exp(1j * angle * 2**bit * np.arange(2))[None, :, None] for bit in range(n)][::-1]
    )
    line = pt.decompose(pt.laplacian(n))
    exact = -2 * 2**n + 2 * np.cos(angle) * (2**n - 1)
    assert line.expectation(wave) == pytest.approx(exact, rel=1e-13)
    assert (line @ wave).at(12345) == pytest.approx((2 * np.cos(angle) - 2) * wave.at(12345))


def test_a_term_too_small_for_an_mpo_counts_where_the_state_is():
    point = pt.decompose(sp.coo_array(([1e-7], ([0], [0])), shape=(2**60, 2**60)))
    state = pt.MPS([np.array([1.0, 0.0])[None, :, None]] * 60)
    assert (point + PS.from_list({"X" * 60: 1})).expectation(state) == pytest.approx(
        1e-7, rel=1e-12
    )


def test_the_zero_operator():
    zero = PS.from_list([], num_qubits=2)
    assert (zero @ [1, 2, 3, 4]).tolist() == [0, 0, 0, 0]
    assert zero.expectation([1j, 0, 0, 0]) == 0
    assert (zero @ pt.MPS.from_dense([1, 2, 3, 4])).norm() == 0
    assert zero @ zero == zero
    assert zero.to_matrix(sparse=True).nnz == 0


@pytest.mark.parametrize("use", [PS.__matmul__, PS.expectation])
@pytest.mark.parametrize(
    ("state", "error", "message"),
    [
        (np.ones(3), ValueError, r"length 2\*\*2"),
        (np.ones((4, 1, 1)), ValueError, "shape"),
        ([1, np.nan, 0, 0], ValueError, "NaN at index 1"),
        ([1e308] * 4, OverflowError, "float64"),
        (["a"] * 4, TypeError, "strings"),
        (pt.MPS.from_dense([1, 2]), ValueError, "2 qubits, and the state 1"),
    ],
)
def test_bad_states(use, state, error, message):
    with pytest.raises(error, match=message):
        use(PS.from_list({"XZ": 2, "II": 1}), state)


def test_errors_describe_rows_as_they_were_given():
    s = PS.from_list({"XZ": 1})
    with pytest.raises(ValueError, match=r"shape \(4, 3\).*rows"):
        np.ones((4, 3)) @ s
    with pytest.raises(ValueError, match=r"NaN at index \(0, 2\)"):
        [[0, 1, np.nan, 0]] @ s
