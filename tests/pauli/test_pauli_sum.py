import itertools

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import paulitrain as pt
from oracles import assert_close, assert_expands, matrix_of, normal, random_terms, rngs

kinds = st.sampled_from(["list", "dense", "sparse", "tridiagonal", "laplacian", "chunk"])


def example(rng, n, kind):
    size, is_complex = 2**n, rng.random() < 0.5
    if kind == "list":
        return pt.PauliSum.from_list(random_terms(rng, n, 9, is_complex))
    if kind == "dense":
        return pt.decompose(normal(rng, (size, size), is_complex))
    if kind == "sparse":
        mask = rng.random((size, size)) < 1 / size
        return pt.decompose(sp.coo_array(normal(rng, (size, size), is_complex) * mask))
    if kind == "laplacian":
        return pt.decompose(pt.laplacian(n))
    whole = pt.decompose(pt.Tridiagonal(normal(rng, size), normal(rng, size - 1, is_complex)))
    return whole if kind == "tridiagonal" else list(whole.chunks(size))[1]


@given(rngs, st.integers(1, 6), st.integers(0, 30), st.booleans())
def test_from_list(rng, n, count, is_complex):
    terms = random_terms(rng, n, count, is_complex)
    result = pt.PauliSum.from_list(terms, num_qubits=n)
    assert_expands(result, matrix_of(terms, n))
    assert_close(result.to_matrix(), matrix_of(terms, n), 1e-14)
    assert set(result.labels()) == {label for label, _ in terms}


@given(rngs)
def test_sixty_four_qubits(rng):
    terms = dict(random_terms(rng, 64, 20), **{"Z" * 64: 1.0, "Y" * 64: 2.0})
    result = pt.PauliSum.from_list(terms)
    assert dict(result) == terms == {label: result[label] for label in terms}
    assert dict(result + result) == {label: 2 * c for label, c in terms.items()}


@given(rngs, st.integers(1, 5), kinds, st.integers(1, 70))
def test_chunks_and_lookups(rng, n, kind, size):
    whole = example(rng, n, kind)
    chunks = list(whole.chunks(size))
    assert all(len(chunk) == size for chunk in chunks[:-1])
    assert [term for chunk in chunks for term in chunk] == list(whole)
    assert all(whole[label] == c for label, c in whole)
    for chunk in chunks[:3]:
        assert [label for label in whole.labels() if label in chunk] == chunk.labels()
        assert_close(chunk.to_matrix(), matrix_of(chunk, n), 1e-14)


@given(rngs, st.integers(1, 5), kinds, kinds)
def test_algebra(rng, n, first, second):
    a, b = example(rng, n, first), example(rng, n, second)
    dense_a, dense_b = matrix_of(a, n), matrix_of(b, n)
    assert_expands(np.float64(2) * a - b * 0.5j, 2 * dense_a - 0.5j * dense_b)
    assert_expands(sum([a, -b / 4]), dense_a - dense_b / 4)
    assert len(a - a) == len(0 * a) == 0
    assert a.one_norm() == pytest.approx(np.abs(a.coeffs).sum())


def test_sums_of_huge_operators_stay_compact():
    kinetic = pt.decompose(pt.laplacian(50))
    total = 3 * kinetic - kinetic + pt.PauliSum.from_list([("Z" * 50, 0.25)])
    assert (len(total), total["X" * 50], total["Z" * 50]) == (2**50 + 1, 2.0**-48, 0.25)
    assert (1j * (1j * total))._dtype() == np.float64


@given(rngs, st.integers(1, 5), kinds, st.floats(0, 1.1))
def test_truncate(rng, n, kind, share):
    whole = example(rng, n, kind)
    sizes = np.sort(np.abs(whole.coeffs))
    count, budget = int(share * len(whole)), share * sizes.sum() * 0.99999
    for options, kept in [
        ({"atol": share}, np.sum(sizes > share)),
        ({"max_terms": count}, min(count, len(whole))),
        ({"budget": budget}, np.sum(np.cumsum(sizes) > budget)),
        ({"budget": budget, "max_terms": count}, min(count, np.sum(np.cumsum(sizes) > budget))),
    ]:
        part = whole.truncate(**options)
        assert np.array_equal(np.sort(np.abs(part.coeffs)), sizes[len(sizes) - kept :])
        assert all(whole[label] == c for label, c in part)
        assert part.dropped_weight == pytest.approx(sizes[: len(sizes) - kept].sum())


def test_truncate_without_writing_out():
    whole = pt.decompose(pt.laplacian(50))
    top = whole.truncate(max_terms=11)
    assert (len(top), top.dropped_weight) == (11, 52 - 2 - 3 - 3 / 8)
    assert (len(whole.truncate(budget=2.5)), whole.truncate(budget=2.5).dropped_weight) == (
        2**48,
        2,
    )
    assert len(whole.truncate(max_terms=2**40 + 5)) == 2**40
    assert top.truncate(atol=0.2).dropped_weight == 47


@given(rngs, st.integers(1, 4), kinds)
def test_commuting_groups(rng, n, kind):
    whole = example(rng, n, kind)
    groups = whole.commuting_groups()
    assert sorted(term for group in groups for term in group) == sorted(whole)
    assert len(groups) == len({(x, (x & z).bit_count() % 2) for x, z in masks(whole)})
    for group in groups:
        for (x1, z1), (x2, z2) in itertools.combinations(masks(group), 2):
            assert ((x1 & z2) ^ (x2 & z1)).bit_count() % 2 == 0


def masks(pauli_sum):
    return zip(pauli_sum.x.tolist(), pauli_sum.z.tolist(), strict=True)


def test_sparse_matrices_have_no_dust():
    rng = np.random.default_rng(0)
    whole = pt.decompose(pt.Tridiagonal(normal(rng, 64), normal(rng, 63)))
    assert pt.PauliSum.from_list(whole).to_matrix(sparse=True).nnz == 64 + 2 * 63


def test_arrays_are_read_only_and_repr_is_short():
    result = pt.decompose(np.diag([1.0, 3.0]))
    with pytest.raises(ValueError, match="read-only"):
        result.coeffs[0] = 0
    assert repr(result) == "<PauliSum, 1 qubits, 2 terms: 2 I, -1 Z>"
    assert repr(0 * result) == "<PauliSum, 1 qubits, 0 terms: 0>"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: s.from_list([]), "num_qubits"),
        (lambda s: s.from_list([("X", 1), ("XX", 1)]), "label 'XX'"),
        (lambda s: s.from_list([("X", np.nan)]), "NaN"),
        (lambda s: s.from_list([(1, "X")]), "label"),
        (lambda s: s.from_list(["XX"]), "pairs"),
        (lambda s: s.from_list([("X" * 65, 1)]), "64"),
        (lambda s: s + s.from_list([("X", 1)]), "2 and 1 qubits"),
        (lambda s: s * np.inf, "finite"),
        (lambda s: s * 1e308, "float64"),
        (lambda s: s.chunks(0), "size"),
        (lambda s: s.truncate(max_terms=-1), "max_terms"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError, OverflowError), match=message):
        call(pt.decompose(pt.laplacian(2)))
