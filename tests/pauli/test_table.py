"""coefficient_table, against traces."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import paulitrain as pt
from oracles import assert_close, normal, rngs, traces


def table_of(matrix):
    """The traces, with the letters I, X, Y, Z of each qubit moved to its bits of x and z."""
    n = len(matrix).bit_length() - 1
    by_bits = traces(matrix)[np.ix_(*[[0, 3, 1, 2]] * n)].reshape((2, 2) * n)
    return by_bits.transpose([*range(0, 2 * n, 2), *range(1, 2 * n, 2)]).reshape(matrix.shape)


LAYOUTS = [
    lambda a: a,
    lambda a: a.swapaxes(-1, -2),
    lambda a: a[..., ::-1, ::-1],
    np.asfortranarray,
    lambda a: a.real,
    lambda a: (4 * a.real).astype(np.int8),
    lambda a: a.astype(">c8"),
]


@pytest.mark.parametrize("n", range(1, 8))
@pytest.mark.parametrize("layout", LAYOUTS)
def test_batches_in_any_layout(n, layout):
    batch = layout(normal(np.random.default_rng(n), (2, 3, 2**n, 2**n), True))
    batch.flags.writeable = False
    expected = [[table_of(matrix.astype(complex)) for matrix in row] for row in batch]
    table = pt.coefficient_table(batch)
    assert table.dtype == np.complex128
    assert_close(table, expected, 1e-14)


@given(rngs, st.integers(1, 8), st.sampled_from([(), (1,), (3,), (70,)]), st.integers(0, 3))
def test_out_may_be_the_input_or_overlap_it(rng, n, batch, layout):
    n = min(n, 6) if batch == (70,) else n
    matrices = normal(rng, (*batch, 2**n, 2**n), True)
    expected = pt.coefficient_table(matrices, threads=1)
    out = LAYOUTS[layout](np.empty_like(matrices))
    assert pt.coefficient_table(matrices, out=out) is out
    assert_close(out, expected, 0)
    out[...] = matrices
    assert_close(pt.coefficient_table(out, out=out, threads=3), expected, 1e-15)
    assert_close(pt.coefficient_table(matrices, out=matrices[..., ::-1]), expected, 0)


def test_it_agrees_with_decompose():
    matrix = normal(np.random.default_rng(0), (1024, 1024), True)
    terms = pt.decompose(matrix)
    assert_close(pt.coefficient_table(matrix, out=matrix)[terms.x, terms.z], terms.coeffs, 1e-15)
    assert pt.coefficient_table(np.zeros((0, 4, 4))).shape == (0, 4, 4)


@pytest.mark.parametrize("size", [2, 128])
def test_nan_is_named_before_anything_is_overwritten(size):
    matrices = normal(np.random.default_rng(0), (3, size, size), True)
    matrices[2, 1, 0] = np.nan
    before = matrices.tobytes()
    for out in (None, matrices):
        with pytest.raises(ValueError, match=r"NaN at index \(2, 1, 0\)"):
            pt.coefficient_table(matrices, out=out)
    assert matrices.tobytes() == before


@pytest.mark.parametrize(
    ("matrices", "out", "error", "message"),
    [
        (np.eye(3), None, ValueError, "2, 4, 8"),
        (np.ones((2, 4)), None, ValueError, "same length"),
        (np.ones(4), None, ValueError, "shape"),
        (sp.eye(2), None, TypeError, "sparse"),
        (1e308 * np.eye(2), None, OverflowError, "float64"),
        (np.eye(2), np.eye(2), TypeError, "complex128"),
        (np.eye(2), np.zeros((1, 2, 2), complex), ValueError, "out has shape"),
        (np.eye(2), np.broadcast_to(0j, (2, 2)), ValueError, "read-only"),
    ],
)
def test_bad_input(matrices, out, error, message):
    with pytest.raises(error, match=message):
        pt.coefficient_table(matrices, out=out)


@pytest.mark.parametrize("size", [2, 128])
def test_an_overflow_in_place_leaves_the_input(size):
    matrix = np.full((size, size), 1e308, complex)
    with pytest.raises(OverflowError, match="float64"):
        pt.coefficient_table(matrix, out=matrix)
    assert (matrix == 1e308).all()
    matrix.flat[1:] = 0
    assert pt.coefficient_table(matrix, out=matrix) is matrix
    assert (matrix[0] == 1e308 / size).all()
    assert not matrix[1:].any()
