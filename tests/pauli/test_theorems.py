"""The paper's theorems and propositions, against Kronecker products."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import paulitrain as pt
from oracles import all_labels, assert_close, kron, normal, rngs, traces
from paulitrain import _core

labels = st.text("IXYZ", min_size=1, max_size=6)


def masks(label):
    term = pt.PauliSum.from_list([(label, 1.0)])
    return int(term.x[0]), int(term.z[0])


def y_counts(pauli_sum):
    return np.array([label.count("Y") for label in pauli_sum.labels()])


@given(labels)
def test_structure_theorem(label):
    x, _ = masks(label)
    rows, columns = np.nonzero(kron(label))
    assert list(columns) == [j ^ x for j in rows]


@given(labels)
def test_value_theorem(label):
    x, z = masks(label)
    for j, row in enumerate(kron(label)):
        assert _core.matrix_element(x, z, j) == row[j ^ x]


@given(rngs)
def test_the_fast_oracle_is_the_trace(rng):
    matrix = normal(rng, (8, 8), True)
    expected = [np.trace(kron(label) @ matrix) / 8 for label in all_labels(3)]
    assert_close(traces(matrix).ravel(), expected, 1e-14)


@given(rngs, st.integers(1, 9))
def test_propositions_4_and_6_general(rng, n):
    bands = [normal(rng, size) for size in (2**n, 2**n - 1, 2**n - 1)]
    result = pt.decompose(pt.Tridiagonal(*bands))
    assert set(result.x.tolist()) == {2**w - 1 for w in range(n + 1)}
    assert len(result) == (n + 1) * 2**n


@given(rngs, st.integers(1, 9))
def test_propositions_5_and_6_symmetric(rng, n):
    result = pt.decompose(pt.Tridiagonal(normal(rng, 2**n), normal(rng, 2**n - 1)))
    assert not np.any(y_counts(result) % 2)
    assert len(result) == n * 2 ** (n - 1) + 2**n


@given(rngs, st.integers(1, 6))
def test_proposition_5_dense(rng, n):
    matrix = normal(rng, (2**n, 2**n))
    assert not np.any(y_counts(pt.decompose(matrix + matrix.T)) % 2)


@pytest.mark.parametrize("n", [1, 2, 5, 12])
def test_proposition_7(n):
    result = pt.decompose(pt.laplacian(n))
    assert len(result) == 2**n
    assert np.all(result.z <= result.x)


@given(rngs, st.integers(1, 7), st.booleans())
def test_parseval(rng, n, is_complex):
    matrix = normal(rng, (2**n, 2**n), is_complex)
    total = np.sum(np.abs(pt.decompose(matrix).coeffs) ** 2) * 2**n
    assert total == pytest.approx(np.sum(np.abs(matrix) ** 2), rel=1e-14)
