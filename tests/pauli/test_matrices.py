from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import paulitrain as pt
from oracles import (
    PAULI,
    assert_close,
    assert_expands,
    kron,
    matrix_of,
    normal,
    random_terms,
    rngs,
)

FORMATS = ["csr", "csc", "coo", "bsr", "dia", "dok", "lil"]
dense_or_sparse = pytest.mark.parametrize("wrap", [np.array, sp.csr_array, sp.coo_matrix])


@pytest.mark.parametrize("n", [1, 2, 3, 4, 6, 7, 9])
@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("hermitian", [False, True])
def test_dense(n, is_complex, hermitian):
    matrix = normal(np.random.default_rng(n), (2**n, 2**n), is_complex)
    if hermitian:
        matrix = matrix + matrix.conj().T
    # A dropped first term moves every other one.
    matrix -= np.trace(matrix) / 2**n * np.eye(2**n)
    matrix.flags.writeable = False
    result = pt.decompose(matrix)
    assert_expands(result, matrix)
    assert result.coeffs.dtype == (np.float64 if hermitian else np.complex128)
    assert result.to_matrix().dtype == matrix.dtype
    assert_close(result.to_matrix(), matrix, 2e-14)


@pytest.mark.parametrize("dtype", [*"?bBhHiIlLefdgFDG", ">f8", ">i4", ">c16", object])
@pytest.mark.parametrize("size", [4, 32])
def test_every_dtype(dtype, size):
    rng = np.random.default_rng(1)
    matrix = rng.integers(-100, 100, (size, size)).astype(dtype)
    if matrix.dtype.kind == "c":
        matrix += 1j * rng.integers(-100, 100, (size, size))
    assert_expands(pt.decompose(matrix), matrix.astype(complex))


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize(
    "view",
    [
        lambda a: a[:64, :64],
        lambda a: a[1:65, 3:67].T,
        lambda a: a[::2, ::-2],
        lambda a: a[::-2, :64],
        lambda a: np.broadcast_to(a[0, :64], (64, 64)),
        lambda a: np.frombuffer(b"." + a.tobytes(), a.dtype, offset=1).reshape(a.shape),
    ],
)
def test_any_strides(view, is_complex):
    matrix = view(normal(np.random.default_rng(2), (128, 128), is_complex))
    assert_expands(pt.decompose(matrix), matrix)


def test_memory_mapped_and_lists(tmp_path):
    matrix = normal(np.random.default_rng(3), (16, 16), True)
    np.save(tmp_path / "a.npy", matrix)
    assert_expands(pt.decompose(np.load(tmp_path / "a.npy", mmap_mode="r")), matrix)
    assert_expands(pt.decompose(matrix.tolist()), matrix)
    assert dict(pt.decompose([[Fraction(1, 2), 0], [0, 2**70]])) == {"I": 2.0**69, "Z": -(2.0**69)}


def test_a_matrix_that_is_hermitian_until_its_last_diagonal():
    matrix = normal(np.random.default_rng(4), (256, 256))
    matrix += matrix.T
    matrix[0, -1] += 1
    assert_expands(pt.decompose(matrix), matrix)


@given(rngs, st.integers(1, 7), st.sampled_from(FORMATS), st.booleans(), st.floats(0, 1))
def test_sparse(rng, n, layout, is_complex, density):
    size = min(2**n, 32) if layout == "dia" else 2**n
    matrix = normal(rng, (size, size), is_complex) * (rng.random((size, size)) < density**3)
    operator = sp.coo_array(matrix).asformat(layout)
    result = pt.decompose(operator)
    assert_expands(result, matrix)
    assert_close(result.to_matrix(sparse=True).toarray(), matrix, 2e-14)
    label = random_terms(rng, result.num_qubits, 1)[0][0]
    expected = np.trace(kron(label) @ matrix) / size
    for form in (operator, matrix, lambda rows, cols: matrix[rows, cols]):
        assert_close(pt.coefficient(form, label), expected, 1e-14)


def test_duplicates_are_summed_first_and_left_in_place():
    data = np.array([100, 100, 1, -1], np.int8)
    coo = sp.coo_array((data, ([0, 0, 1, 1], [0, 0, 0, 0])), shape=(2, 2))
    csr = sp.csr_array((data, [0, 0, 0, 0], [0, 2, 4]), shape=(2, 2))
    for matrix in (coo, csr):
        assert dict(pt.decompose(matrix)) == {"I": 100, "Z": 100}
        assert list(matrix.data) == [100, 100, 1, -1]
    cancelling = sp.coo_array(([1e20, -1e20, 1.0], ([0, 0, 1], [0, 0, 1])), shape=(2, 2))
    assert dict(pt.decompose(cancelling)) == {"I": 0.5, "Z": -0.5}


def test_a_few_entries_on_forty_qubits():
    matrix = sp.coo_array(([3.0, 3.0], ([0, 2**39], [2**39, 0])), shape=(2**40, 2**40))
    result = pt.decompose(matrix)
    assert len(result) == 2**39
    assert result["X" + "Z" * 39] == pt.coefficient(matrix, "X" + "Z" * 39) == 6 / 2**40


def line(size):
    return sp.diags([1.0, -2.0, 1.0], [-1, 0, 1], shape=(size, size))


def banded(name, n):
    size, rng = 2**n, np.random.default_rng(5)
    if name == "2d":
        return sp.kronsum(line(2 ** (n // 2)), line(2 ** (n - n // 2)))
    if name == "3d":
        return sp.kronsum(sp.kronsum(line(4), line(8)), line(size // 32))
    offsets = [-2, -1, 0, 1, 2] if name == "penta" else [1 - size, -1, 0, 1, size - 1]
    return sp.diags([normal(rng, size - abs(k)) for k in offsets], offsets)


@pytest.mark.parametrize("name", ["penta", "periodic", "2d", "3d"])
def test_banded_matrices_are_right_and_compact(name):
    assert_expands(pt.decompose(banded(name, 8)), banded(name, 8).toarray())
    matrix = banded(name, 18).tocsr()
    result = pt.decompose(matrix)
    assert sum(len(segment.values) for segment in result._segments) <= 5 * 2**18
    assert abs(result.to_matrix(sparse=True) - matrix).max() < 1e-13


@pytest.mark.parametrize("n", [3, 10, 17])
def test_an_ising_chain_has_exactly_its_terms(n):
    rng = np.random.default_rng(n)
    terms, matrix = {}, 0
    for word in ("ZZ", "X", "Z"):
        for i in range(n + 1 - len(word)):
            rest = n - i - len(word)
            c = terms["I" * i + word + "I" * rest] = rng.normal()
            matrix += c * sp.kron(sp.kron(sp.eye(2**i), kron(word), "coo"), sp.eye(2**rest), "csr")
    assert dict(pt.decompose(matrix)) == pytest.approx(terms, abs=1e-14)


@dense_or_sparse
@given(rngs, st.integers(1, 6), st.sampled_from([1, 1e-290, 1e-12, 7e300, 3j, 0.1 - 0.7j]))
def test_scaling_never_changes_the_terms(wrap, rng, n, factor):
    terms = random_terms(rng, n, 6)
    result = pt.decompose(wrap(factor * matrix_of(terms, n)))
    assert set(result.labels()) == {label for label, _ in terms}


@dense_or_sparse
@pytest.mark.parametrize(
    ("matrix", "expected"),
    [
        (1e-12 * PAULI["X"], {"X": 1e-12}),
        (1.7e308 * PAULI["X"], {"X": 1.7e308}),
        (PAULI["I"] + 1e-9 * PAULI["Z"], {"I": 1, "Z": 1e-9}),
        ([[1, 2], [3, 4]], {"I": 2.5, "X": 2.5, "Y": -0.5j, "Z": -1.5}),
        ([[0, 1], [0, 0]], {"X": 0.5, "Y": 0.5j}),
        (np.diag([1, 1, -1, -1]), {"ZI": 1}),
        (np.zeros((4, 4)), {}),
    ],
)
def test_known_expansions(wrap, matrix, expected):
    result = pt.decompose(wrap(np.array(matrix)))
    assert dict(result) == pytest.approx(expected, rel=1e-6, abs=0)
    for back in (result.to_matrix(), result.to_matrix(sparse=True).toarray()):
        np.testing.assert_allclose(back, matrix, rtol=1e-15)


def test_hermitian_up_to_round_off_gives_real_coefficients():
    rng = np.random.default_rng(6)
    unitary = np.linalg.qr(normal(rng, (64, 64), True))[0]
    assert pt.decompose(unitary * normal(rng, 64) @ unitary.conj().T).coeffs.dtype == np.float64


@dense_or_sparse
def test_padding(wrap):
    matrix = wrap(np.diag([1, 2, 3]))
    with pytest.raises(ValueError, match=r"3x3.*pad=0\.0"):
        pt.decompose(matrix)
    assert dict(pt.decompose(matrix, pad=0.0)) == {"II": 1.5, "IZ": 0.5, "ZZ": -1}
    assert_expands(pt.decompose(matrix, pad=7j), np.diag([1, 2, 3, 7j]))
    assert dict(pt.decompose(wrap(np.eye(1)), pad=1)) == {"I": 1}


def test_tolerances():
    matrix = matrix_of([("II", 4.0), ("XX", 0.5), ("ZY", 0.25)], 2)
    assert pt.decompose(matrix, atol=0.3).labels() == ["II", "XX"]
    assert pt.decompose(matrix, rtol=0.2).labels() == ["II"]
    assert pt.decompose(matrix, rtol=0.2).dropped_weight == 0.75
    dusty = np.diag([1, 1 + 2**-52])
    assert (len(pt.decompose(dusty)), len(pt.decompose(dusty, rtol=0))) == (1, 2)


@dense_or_sparse
@pytest.mark.parametrize("bad", [np.nan, np.inf, complex(0, np.nan)])
@pytest.mark.parametrize("where", [(0, 0), (5, 2), (0, 127)])
def test_nonfinite_anywhere(wrap, bad, where):
    matrix = np.eye(128, dtype=type(bad))
    matrix[where] = bad
    with pytest.raises(ValueError, match=rf"(NaN|infinity) at index \({where[0]}, {where[1]}\)"):
        pt.decompose(wrap(matrix))


@pytest.mark.parametrize(
    ("operator", "options", "message"),
    [
        (np.ones((2, 4)), {}, "square"),
        (sp.eye(2, 4), {}, "square"),
        (np.ones(4), {}, "square"),
        (np.ones((0, 0)), {}, "empty"),
        ([["a", "b"], ["c", "d"]], {}, "strings"),
        ([[1, 2], [3]], {}, "ragged"),
        ([[1, None], [3, 4]], {}, "NoneType"),
        (np.ma.masked_equal(np.eye(2), 0), {}, "masked"),
        (np.add, {}, "coefficient"),
        (np.eye(2), {"atol": -1}, "atol"),
        (np.eye(2), {"rtol": np.nan}, "rtol"),
        (np.eye(2), {"threads": 0}, "threads"),
        (np.eye(3), {"pad": "0"}, "pad"),
    ],
)
def test_bad_input(operator, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        pt.decompose(operator, **options)


def test_a_dense_result_that_cannot_fit():
    with pytest.raises(MemoryError, match="TiB"):
        pt.decompose(np.broadcast_to(1.0, (2**20, 2**20)))


def test_pad_is_no_switch():
    with pytest.warns(RuntimeWarning, match="pad=True pads with 1"):
        assert pt.decompose(np.zeros((3, 3)), pad=True)["II"] == 0.25
