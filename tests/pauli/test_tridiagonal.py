import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import paulitrain as pt
from oracles import (
    assert_close,
    assert_expands,
    kron,
    normal,
    random_terms,
    rngs,
    tridiagonal_matrix,
)

forms = st.tuples(st.sampled_from(["constant", "array", "callable"]), st.booleans())


def band(rng, size, form):
    kind, is_complex = form
    values = normal(rng, size, is_complex)
    if kind == "constant":
        return values[0], np.full(size, values[0])
    values.flags.writeable = False
    return (values if kind == "array" else lambda i: values[i]), values


@given(rngs, st.integers(1, 8), forms, forms, st.none() | forms)
def test_any_tridiagonal(rng, n, diag, upper, lower):
    bands = [band(rng, 2**n, diag), band(rng, 2**n - 1, upper)]
    if lower:
        bands.append(band(rng, 2**n - 1, lower))
    operator = pt.Tridiagonal(*(given for given, _ in bands), num_qubits=n)
    matrix = tridiagonal_matrix(*(values for _, values in bands))
    result = pt.decompose(operator)
    assert_expands(result, matrix)
    assert_close(result.to_matrix(), matrix, 1e-14)
    assert_close(result.to_matrix(sparse=True).toarray(), matrix, 1e-14)
    hermitian = np.array_equal(matrix, matrix.conj().T)
    assert result.coeffs.dtype == (np.float64 if hermitian else np.complex128)
    for label in [*rng.choice(result.labels(), 4), random_terms(rng, n, 1)[0][0]]:
        expected = np.trace(kron(label) @ matrix) / 2**n
        assert_close([pt.coefficient(operator, label), result[label]], expected, 1e-14)
        assert not hermitian or isinstance(pt.coefficient(operator, label), float)


def test_long_transforms_against_direct_sums():
    n = 19
    rng = np.random.default_rng(0)
    diag, upper, lower = normal(rng, 2**n), normal(rng, 2**n - 1, True), normal(rng, 2**n - 1)
    operator = pt.Tridiagonal(diag, upper, lower)
    result = pt.decompose(operator)
    total = sum(np.sum(np.abs(chunk.coeffs) ** 2) for chunk in result.chunks(777_777))
    squares = sum(np.sum(np.abs(values) ** 2) for values in (diag, upper, lower))
    assert total * 2**n == pytest.approx(squares, rel=1e-13)
    for chunk in result.chunks(500_001):
        label, value = next(iter(chunk))
        assert_close(value, pt.coefficient(operator, label), 1e-16)
    assert_close(result.to_matrix(sparse=True).diagonal(1), upper, 1e-13)


@pytest.mark.parametrize("n", [28, 60])
def test_constants_take_no_memory_and_keep_their_smallest_terms(n):
    result = pt.decompose(pt.laplacian(n))
    assert len(result) == 2**n
    assert result["X" * n] == pt.coefficient(pt.laplacian(n), "X" * n) == 2.0 ** (1 - n)
    assert result["XYY" + "X" * (n - 3)] == -(2.0 ** (1 - n))
    assert result.one_norm() == n + 2
    assert f"{2**n} terms" in repr(result)


def test_coefficient_reads_in_bounded_memory():
    operator = pt.Tridiagonal(lambda i: i, 1.0, num_qubits=22)
    tracemalloc.start()
    value = pt.coefficient(operator, "Z" + "I" * 21)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert value == -(2**20)
    assert peak < 2**21


def test_a_polynomial_has_no_dust():
    n = 18
    result = pt.decompose(pt.Tridiagonal(lambda i: (i / 3e5 - 0.4) ** 2, 0, num_qubits=n))
    assert len(result) == 1 + n + n * (n - 1) // 2


def test_a_callable_may_return_a_constant_or_turn_complex():
    operator = pt.Tridiagonal(lambda i: 2, lambda i: np.emath.sqrt(5.0 - i), num_qubits=3)
    matrix = tridiagonal_matrix([2] * 8, np.emath.sqrt(5.0 - np.arange(7)))
    assert_expands(pt.decompose(operator), matrix)


def test_spacing():
    matrix = tridiagonal_matrix([-8] * 4, [4] * 3)
    assert_expands(pt.decompose(pt.laplacian(2, h=0.5)), matrix)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: pt.Tridiagonal([1, np.nan], [1]), "diag contains NaN at index 1"),
        (lambda: pt.Tridiagonal([1, 2], np.inf), "upper is inf"),
        (lambda: pt.Tridiagonal([1, 2], [1], [1, 2]), "lower has length 2"),
        (lambda: pt.Tridiagonal([1, 2, 3], 1), "diag has length 3"),
        (lambda: pt.Tridiagonal([1, 2], 1, num_qubits=2), "diag has length 2"),
        (lambda: pt.Tridiagonal([[1, 2]], 1), "diag has shape"),
        (lambda: pt.Tridiagonal("ab", 1), "diag holds strings"),
        (lambda: pt.Tridiagonal(1, 1), "num_qubits"),
        (lambda: pt.laplacian(0), "num_qubits is 0"),
        (lambda: pt.laplacian(63), "num_qubits is 63"),
        (lambda: pt.laplacian(2.0), "num_qubits must be an integer"),
        (lambda: pt.laplacian(2, h=0), "h is 0"),
        (lambda: pt.Tridiagonal(lambda i: i[:1], 1, num_qubits=2), "diag returned shape"),
        (
            lambda: pt.Tridiagonal(0, 1, lambda i: np.where(i == 2, np.nan, 1), num_qubits=2),
            "lower is nan at index 2",
        ),
    ],
)
def test_bad_input(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        pt.decompose(make())


@pytest.mark.parametrize("label", ["XA", "xx", "X", "", "XAX", 3])
def test_bad_label(label):
    with pytest.raises((ValueError, TypeError), match="label"):
        pt.coefficient(pt.laplacian(2), label)
    with pytest.raises((ValueError, TypeError), match="label"):
        pt.decompose(pt.laplacian(2))[label]


def test_what_cannot_fit_is_refused_with_its_size():
    with pytest.raises(MemoryError, match=r"16 TiB.*shards"):
        pt.decompose(pt.Tridiagonal(np.cos, np.cos, num_qubits=40))
    huge = pt.decompose(pt.laplacian(40))
    with pytest.raises(MemoryError, match=r"8 TiB.*chunks"):
        _ = huge.coeffs
    for call in (huge.labels, huge.to_matrix, lambda: huge.to_matrix(sparse=True)):
        with pytest.raises(MemoryError, match="chunks"):
            call()


@pytest.mark.parametrize("kind", ["symmetric", "general", "Hermitian", "mixed", "gaps"])
def test_long_arrays_give_what_callables_give(kind):
    """Arrays are gathered by the kernel, and are packed where they are transformed."""
    rng, size = np.random.default_rng(0), 2**19
    bands = [normal(rng, 2 * size)[::-2], normal(rng, size - 1, kind in ("Hermitian", "mixed"))]
    if kind in ("general", "mixed"):
        bands.append(normal(rng, size - 1))
    if kind == "gaps":
        # The coefficients whose z ends in 0000 vanish.
        bands[0] = (bands[0].reshape(-1, 16) - bands[0].reshape(-1, 16).mean(1)[:, None]).ravel()
    from_arrays = pt.decompose(pt.Tridiagonal(*bands))
    assert from_arrays == pt.decompose(pt.Tridiagonal(*(b.take for b in bands), num_qubits=19))
    assert len(from_arrays.commuting_groups()[0]) == (size * 15 // 16 if kind == "gaps" else size)
    diag, upper, lower = (*bands, bands[1].conj())[:3]
    matrix = sp.diags([lower, diag, upper], [-1, 0, 1], dtype=complex)
    vector = normal(rng, size)
    assert_close(from_arrays @ vector, matrix @ vector, 1e-12)
