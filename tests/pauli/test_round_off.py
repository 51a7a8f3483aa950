"""What the default cut may drop, and when a result is real."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import paulitrain as pt
from oracles import assert_expands, kron, matrix_of, normal, random_terms, rngs


def diagonal_of(terms):
    """The main diagonal, by a transform in long double."""
    values = np.zeros(2**terms.num_qubits, np.longdouble)
    values[terms.z[terms.x == 0].astype(np.int64)] = terms.coeffs[terms.x == 0].real
    for _ in range(terms.num_qubits):
        even, odd = values.reshape(-1, 2).T
        values = np.concatenate([even + odd, even - odd])
    return values


def by_shards(operator):
    return sum(shard() for shard in pt.shards(operator, max_bytes=2**21))


ROUTES = {
    "sparse": lambda d: pt.decompose(sp.diags(d)),
    "tridiagonal": lambda d: pt.decompose(pt.Tridiagonal(d, 0)),
    "shards": lambda d: by_shards(pt.Tridiagonal(d, 0)),
}


@pytest.mark.parametrize("route", ROUTES)
def test_a_small_potential_beside_a_large_constant(route):
    x, h = np.linspace(-8, 8, 2**20, retstep=True)
    d = 1 / h**2 - 5 * np.exp(-(x**2) / 0.01) + x**2 / 2
    assert np.abs(diagonal_of(ROUTES[route](d)) - d).max() <= 100 * np.spacing(d.max())


@pytest.mark.parametrize("route", ROUTES)
def test_one_entry_that_differs(route):
    d = np.ones(2**20)
    d[5] += 1e-9
    assert len(ROUTES[route](d)) == 2**20


def test_a_plane_that_is_checked_a_quarter_at_a_time():
    last = 2**24 - 1
    operator = pt.Tridiagonal(lambda i: 1 + 1e-10 * (i == last), 0, num_qubits=24)
    assert pt.decompose(operator)["Z" * 24] == pytest.approx(1e-10 / 2**24, rel=1e-5, abs=0)


def test_a_smooth_function_keeps_few_terms():
    d = np.exp(np.arange(2**20) / 2**20)
    terms = pt.decompose(pt.Tridiagonal(d, 0))
    assert len(terms) < 2**20 / 10
    assert np.abs(diagonal_of(terms) - d).max() <= 100 * np.spacing(d.max())


@pytest.mark.parametrize("wrap", [np.array, np.asfortranarray, sp.csr_array])
@given(rngs, st.integers(1, 8), st.floats(-15, -10), st.sampled_from([1, 1j]), st.booleans())
def test_every_entry_comes_back(wrap, rng, n, exponent, phase, is_complex):
    terms = random_terms(rng, n, 3, is_complex)
    matrix = matrix_of(terms, n) + 0 * phase
    rows, columns = np.nonzero(matrix)
    chosen = rng.integers(len(rows), size=2)
    matrix[rows[chosen], columns[chosen]] += phase * 10**exponent
    result = pt.decompose(wrap(matrix))
    j = np.arange(2**n)
    largest = np.abs(matrix[j ^ j[:, None], j]).max(axis=1)[j ^ j[:, None]]
    for back in (result.to_matrix(), result.to_matrix(sparse=True).toarray()):
        assert np.all(np.abs(back - matrix) <= 100 * np.spacing(largest) + result.dropped_weight)


def test_a_small_entry_among_rough_ones_survives_the_way_back():
    d = normal(np.random.default_rng(0), 2**18)
    d[7] = 3e-13
    back = pt.decompose(sp.diags(d)).to_matrix(sparse=True).diagonal()
    assert np.abs(back - d).max() <= 100 * np.spacing(np.abs(d).max())


def dusty(kind, rng, n):
    hamiltonian = matrix_of(random_terms(rng, n, 5), n)
    values, vectors = np.linalg.eigh(hamiltonian)
    if kind == "eigh":
        return vectors @ np.diag(values) @ vectors.conj().T
    if kind == "expm":
        return scipy.linalg.expm(-0.3 * hamiltonian)
    unitary = scipy.linalg.expm(1j * hamiltonian)
    return unitary @ kron("Z" * n) @ unitary.conj().T


@pytest.mark.parametrize("wrap", [np.array, sp.csr_array])
@given(rngs, st.integers(1, 7), st.sampled_from(["eigh", "expm", "rotated"]))
def test_hermitian_to_round_off_is_real(wrap, rng, n, kind):
    matrix = dusty(kind, rng, n)
    for options in ({}, {"rtol": 1e-30}):
        result = pt.decompose(wrap(matrix), **options)
        assert result.coeffs.dtype == np.float64
        assert_expands(result, (matrix + matrix.conj().T) / 2)
    everything = pt.decompose(wrap(matrix), rtol=0)
    assert result.dropped_weight == pytest.approx(np.abs(everything.coeffs.imag).sum(), abs=1e-28)


def test_dust_is_counted_and_anything_larger_is_kept():
    assert pt.decompose([[1, 1 + 1e-17j], [1, 1]], rtol=1e-10).coeffs.dtype == np.float64
    terms = pt.PauliSum.from_list({"I": 1, "X": 5e-16, "Y": 5e-16j})
    for operator in (np.array([[1, 1e-15], [0, 1]]), terms):
        result = pt.decompose(operator)
        assert (dict(result), result.dropped_weight) == ({"I": 1, "X": 5e-16}, 5e-16)
    assert pt.decompose(pt.Tridiagonal([1, 1], [1], [1 + 4e-15])).coeffs.dtype == np.float64
    assert pt.decompose(pt.Tridiagonal(1e15, 1, -1, num_qubits=1))["Y"] == 1j
    assert pt.decompose([[1, 1e-13], [0, 1]])["Y"] == 5e-14j
    assert pt.decompose(pt.Tridiagonal(1 + 1e-13j, 0, num_qubits=30))["I" * 30] == 1 + 1e-13j


@pytest.mark.parametrize("layout", ["coo", "csr", "csc"])
@pytest.mark.parametrize("dtype", [float, bool, np.int8])
def test_a_stale_flag_is_not_believed(layout, dtype):
    matrix = sp.coo_array(np.arange(101, 117).reshape(4, 4).astype(dtype)).asformat(layout)
    assert matrix.has_canonical_format
    indices = matrix.col if layout == "coo" else matrix.indices
    indices //= 2
    expected = matrix.toarray() if dtype is not np.int8 else np.zeros((4, 4))
    if dtype is np.int8:
        entries = matrix.tocoo()
        np.add.at(expected, (entries.row, entries.col), entries.data)
    assert_expands(pt.decompose(matrix), expected)
    assert pt.coefficient(matrix, "II") == np.trace(expected) / 4
    assert_expands(pt.shards(matrix)[0](), expected)
    assert matrix.nnz == 16
