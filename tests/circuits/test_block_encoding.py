"""Block encodings, simulated against their matrices."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import paulitrain as pt
from oracles import matrix_of, normal, random_terms, rngs, tridiagonal_matrix
from simulators import ENDS, assert_exports, block_columns, matrix_of_operator, top_left_block

pytest.importorskip("qiskit")


def check(operator, matrix=None, tol=1e-6):
    """Return the scale over the norm."""
    matrix = matrix_of_operator(operator) if matrix is None else matrix
    circuit, scale, error = pt.block_encoding(operator, tol=tol)
    norm = np.linalg.norm(matrix, 2)
    actual = np.linalg.norm(scale * top_left_block(circuit, operator.num_qubits) - matrix, 2)
    assert error <= tol
    assert actual <= error * norm + 1e-13 * scale
    return scale / (norm or 1)


@given(rngs, st.integers(1, 4), st.integers(1, 20), st.booleans())
def test_a_pauli_sum(rng, n, count, is_complex):
    terms = random_terms(rng, n, count, is_complex)
    s = pt.PauliSum.from_list(terms)
    check(s, matrix_of(terms, n))
    assert pt.block_encoding(s).scale == pytest.approx(s.one_norm(), rel=1e-5)


def test_small_terms_go_and_nothing_is_left_of_zero():
    s = pt.PauliSum.from_list({"XZ": 1.0, "YY": 1e-4, "II": -2.0})
    assert check(s, tol=1e-3) == pytest.approx(1, abs=1e-3)
    assert pt.block_encoding(s, tol=1e-3).circuit.num_qubits == 3
    for zero in (0 * s, pt.Tridiagonal(0.0, 0.0, num_qubits=2)):
        assert pt.block_encoding(zero)[1:] == (0, 0)


@pytest.mark.parametrize("ends", ENDS)
@pytest.mark.parametrize("n", [1, 2, 3, 6])
def test_a_laplacian_with_any_ends(n, ends):
    line = pt.SturmLiouville(interval=(0, 1), boundary=ends)
    assert check(line.discretize(n), tol=1e-12) < (1.05 if n == 6 else 3)


@pytest.mark.parametrize("ends", ENDS)
@pytest.mark.parametrize("n", [3, 5, 7])
def test_smooth_coefficients_with_any_ends(n, ends):
    is_ring = ends in ENDS[2:4]
    wave = 2 * np.pi if is_ring else 3
    line = pt.SturmLiouville(
        p=lambda x: 2 + np.sin(wave * x), q=lambda x: 9 * np.exp(x), interval=(0, 1), boundary=ends
    )
    assert check(line.discretize(n)) < 1.7


@pytest.mark.parametrize("n", [4, 7])
def test_bands_that_are_not_hermitian_and_a_weight(n):
    x = np.arange(2**n) / 2**n
    bands = np.exp(2j * x), 1 / (2 + x[1:]), 1j * x[1:] ** 2
    assert check(pt.Tridiagonal(*bands), tridiagonal_matrix(*bands)) < 2.5
    assert check(pt.Tridiagonal(0.0, 1.0, 0.0, num_qubits=n)) == pytest.approx(1)
    assert check(pt.Tridiagonal(np.cos(3 * x), 0.0)) < 1.5
    weighted = pt.SturmLiouville(w=lambda x: 1 + x * x, q=lambda x: 3j * x, interval=(0, 1))
    assert check(weighted.discretize(n)) < 1.7


@pytest.mark.parametrize(
    ("counts", "options"),
    [
        ((2, 3), {"boundary": ["neumann", "periodic"], "q": lambda x, y: 40 * x * y}),
        ((5, 1), {"p": lambda x, y: 1 + x * y / 2, "boundary": "neumann"}),
        ((2, 5), {"q": lambda x, y: 30 * (x * x + np.sin(y)), "boundary": pt.Robin(-1.0, 1)}),
        ((1, 2, 2), {"p": lambda x, y, z: 2 + np.sin(x + y * z), "q": lambda x, y, z: 9 * x * z}),
        ((2, 2), {"holes": [[(0.5, 1), (0.5, 1)]]}),
    ],
)
def test_several_axes(counts, options):
    box = pt.EllipticProblem(box=[(0, 1)] * len(counts), **options)
    assert check(box.discretize(counts), tol=1e-4) < 3


def test_a_fine_grid_keeps_its_potential_and_its_column_sums():
    n, p = 14, lambda x: 2 + np.sin(3 * x)
    line = pt.SturmLiouville(p=p, q=lambda x: 1e3 * np.exp(x), interval=(0, 1))
    circuit, scale, _ = pt.block_encoding(line.discretize(n), tol=1e-4)
    columns = np.array([1, 5000, 2**13 - 1, 2**n - 2])
    rows, places, values = block_columns(circuit, n, columns)
    h, x = 1 / (2**n + 1), (columns + 1) / (2**n + 1)
    below = rows == columns[places] + 1
    assert scale * values[below] == pytest.approx(-p(x + h / 2)[places[below]] / h**2, rel=1e-4)
    assert scale * np.bincount(places, values.real) == pytest.approx(1e3 * np.exp(x), rel=1e-4)


def test_the_cost_on_28_qubits():
    circuit, scale, _ = pt.block_encoding(pt.laplacian(28))
    assert (circuit.count_ops()["cx"] <= 300, scale) == (True, pytest.approx(4))
    rows, places, values = block_columns(circuit, 28, [0, 2**27, 2**28 - 1])
    found = dict(zip(zip(places, rows, strict=True), np.round(4 * values, 12), strict=True))
    middle = {(1, 2**27 - 1): 1, (1, 2**27): -2, (1, 2**27 + 1): 1}
    assert found == {(0, 0): -2, (0, 1): 1, (2, 2**28 - 2): 1, (2, 2**28 - 1): -2} | middle
    line = pt.SturmLiouville(p=lambda x: 2 + np.sin(3 * x), q=np.exp, interval=(0, 1))
    circuit, scale, _ = pt.block_encoding(line.discretize(28))
    assert circuit.count_ops()["cx"] <= 1500
    assert scale < 1.2 * 12 * 4**28
    assert_exports(circuit)


@pytest.mark.parametrize("tol", [1e-2, 1e-9, 1e-12])
def test_any_tolerance_is_met_by_series(tol):
    line = pt.SturmLiouville(p=lambda x: 2 + np.sin(3 * x), q=np.exp, interval=(0, 1))
    assert check(line.discretize(6), tol=tol) < 1.5
    assert pt.block_encoding(line.discretize(28), tol=tol).error <= tol


def test_a_strong_end_does_not_stretch_the_scale():
    assert check(pt.Tridiagonal(np.append(-6.0, np.full(15, 2.0)), -1.0)) < 2.5


@pytest.mark.slow
def test_a_peak_on_a_long_interval():
    line = pt.SturmLiouville(q=lambda x: -1 / np.sqrt(x * x + 1), interval=(-20, 20))
    circuit, scale, _ = pt.block_encoding(line.discretize(12))
    _, places, values = block_columns(circuit, 12, [2048])
    assert scale * np.bincount(places, values.real) == pytest.approx(-1, abs=1e-4)


def test_rough_bands_take_pauli_terms_or_are_refused():
    bands = normal(np.random.default_rng(0), 32), normal(np.random.default_rng(1), 31)
    check(pt.Tridiagonal(*bands), tridiagonal_matrix(*bands))
    spike = np.ones(2**17)
    spike[70001] = 2
    step = pt.SturmLiouville(q=lambda x: 1.0 * (x > 0.3), interval=(0, 1)).discretize(30)
    for rough in (pt.Tridiagonal(spike, 1.0), step):
        with pytest.raises(ValueError, match="no short Fourier series fits"):
            pt.block_encoding(rough)
    with pytest.raises(MemoryError, match="pass the Tridiagonal"):
        pt.block_encoding(pt.decompose(pt.laplacian(30)))
    with pytest.raises(TypeError, match="pass decompose"):
        pt.block_encoding(np.eye(2))
    with pytest.raises(ValueError, match="tol is 1e-15"):
        pt.block_encoding(pt.laplacian(3), tol=1e-15)
