"""Pauli terms through trains: of functions to a tolerance, and of MPOs."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import paulitrain as pt
from oracles import assert_close, kron, matrix_of, random_cores, random_terms, rngs
from paulitrain.decomposition import fitted
from paulitrain.decomposition.amplitudes import walsh_tree
from paulitrain.pauli.entries import BlockMatrix
from paulitrain.pauli.pauli_sum import blocks_of
from paulitrain.train.prefix_tree import PrefixTree

SL, EP = pt.SturmLiouville, pt.EllipticProblem
ENDS = ["dirichlet", "neumann", "periodic", pt.Bloch(0.7), (pt.Robin(2, -1), "dirichlet")]


def morse(x):
    return 10 * (1 - np.exp(1 - x)) ** 2


def entries(terms, x, j):
    """The entries (j ^ x, j), for j without the top bit of x, summed value by value."""
    total, j = np.zeros(len(j), complex), np.asarray(j, np.uint64)
    for block in (BlockMatrix.of(b) for b in blocks_of(terms) if b.shapes[0, 0] == x):
        for at in np.flatnonzero(j & ~np.uint64(block.varying) == block.anchor):
            signs = 1 - 2 * (pt._core.count_ones(block.z & j[at]) & 1)
            total[at] += block.weights @ signs
    return total


@pytest.fixture
def fit_small_grids(monkeypatch):
    monkeypatch.setattr(fitted, "_SAMPLED_QUBITS", 8)


def check_against_exact(operator, tol):
    exact, terms = (pt.decompose(operator, tol=t) for t in (None, tol))
    matrix, difference = exact.to_matrix(sparse=True), (terms - exact).to_matrix(sparse=True)
    diagonal, rest = matrix.diagonal(), matrix - sp.diags(matrix.diagonal())
    assert abs(difference.diagonal()).max() <= tol * abs(diagonal).max()
    assert abs(difference - sp.diags(difference.diagonal())).max() <= tol * abs(rest).max()
    assert (terms - exact).one_norm() <= 1.001 * terms.dropped_weight + 1e-13 * exact.one_norm()
    return len(terms) / len(exact)


@pytest.mark.parametrize("boundary", ENDS)
@pytest.mark.parametrize("n", [1, 3, 14])
def test_one_axis(fit_small_grids, boundary, n):
    problem = SL(
        p=lambda x: 2 + np.sin(x),
        q=lambda x: morse(x) - 1j * x,
        w=np.cosh,
        interval=(0, 3),
        boundary=boundary,
    )
    assert check_against_exact(problem.discretize(n), 1e-6) < (0.9 if n > 3 else 1.01)


@pytest.mark.parametrize("boundary", ENDS)
@pytest.mark.parametrize("p", [1.0, lambda x, y: 2 + np.sin(x + y), lambda x, y: 1 + y])
def test_two_axes(fit_small_grids, boundary, p):
    problem = EP(p=p, q=lambda x, y: np.exp(x * y), box=[(0, 1)] * 2, boundary=[boundary] * 2)
    check_against_exact(problem.discretize((7, 4)), 1e-4)


@settings(max_examples=8)
@given(rngs, st.sampled_from([1e-3, 1e-7, 1e-11]), st.booleans())
def test_bands_of_any_kind(fit_small_grids, rng, tol, has_lower):
    def wave():
        k, amplitude = rng.uniform(1, 9), rng.choice([1, 1j, 1e5])
        return lambda i: amplitude * np.exp(np.sin(k * i / 2**13))

    bands = [wave() for _ in range(2 + has_lower)]
    check_against_exact(pt.Tridiagonal(*bands, num_qubits=13), tol)


@pytest.mark.parametrize("n", [28, 60])
def test_a_potential_on_a_huge_grid(n):
    grid, tol = SL(interval=(0, 6)).grid(n), 1e-10
    terms = pt.decompose(pt.Tridiagonal(lambda i: morse(grid[i]), 0.0, num_qubits=n), tol=tol)
    nodes = np.append(np.random.default_rng(0).integers(2**n, size=40), [0, 2**n - 1])
    error = np.abs(entries(terms, 0, nodes) - morse(grid[nodes])).max()
    assert error <= terms.dropped_weight <= tol * morse(0)
    assert len(terms) < 150_000


def test_a_smooth_p_on_a_huge_grid():
    problem = SL(p=lambda x: 2 + np.sin(x), interval=(0, 3), boundary="neumann")
    terms, grid = pt.decompose(problem.discretize(40), tol=1e-6), problem.grid(40)

    def faces(i):
        return (2 + np.sin(grid[i] + grid.h / 2)) / grid.h**2

    for width in (1, 9, 33, 40):
        j = np.random.default_rng(0).integers(2 ** (40 - width), size=9) * 2**width
        j += 2 ** (width - 1) - 1
        assert_close(entries(terms, 2**width - 1, j), -faces(j), 3e-6 / grid.h**2)
    j = np.array([0, 1, 2**39, 2**40 - 2, 2**40 - 1])
    assert_close(entries(terms, 0, j), [1, 2, 2, 2, 1] * faces(j), 6e-6 / grid.h**2)


@pytest.mark.parametrize("counts", [(14, 14), (32, 32), (9, 20, 12)])
def test_a_quartic_well(counts):
    def q(*x):
        return sum(t**4 for t in x) + (x[0] * x[1]) ** 2

    # So small a p leaves the digits of q in the identity's coefficient.
    problem = EP(p=1e-30, q=q, box=[(-3, 3)] * len(counts))
    terms, rng = pt.decompose(problem.discretize(counts), tol=1e-8), np.random.default_rng(0)
    nodes, index = [rng.integers(2**n, size=30) for n in counts], np.zeros(30, np.uint64)
    for n, along in zip(counts, nodes, strict=True):
        index = index << np.uint64(n) | along.astype(np.uint64)
    exact = q(*(grid[along] for grid, along in zip(problem.grid(counts), nodes, strict=True)))
    assert np.abs(entries(terms, 0, index) - exact).max() <= 1e-8 * q(*[3] * len(counts))


def test_a_function_of_the_bits():
    chain = pt.Tridiagonal(lambda i: (-1.0) ** i, lambda i: 1 + i % 2, num_qubits=40)
    terms = pt.decompose(chain, tol=1e-9)
    assert [terms["I" * 38 + end] for end in ("IZ", "IX", "XX", "ZI")] == pytest.approx(
        [1, 1, 1, 0]
    )


def test_points_are_honoured():
    def q(x):
        return x + np.exp(-(((x - 0.3337) / 1e-6) ** 2))

    problem = SL(p=1e-30, q=q, interval=(0, 1), points=[0.3337])
    diagonal = pt.decompose(problem.discretize(21), tol=1e-4).to_matrix(sparse=True).diagonal()
    assert_close(diagonal, q(np.asarray(problem.grid(21))), 1e-4)


@pytest.mark.parametrize("q", [lambda x: 1.0 * (x > 0.3), lambda x: np.sin(1e9 * x * x)])
def test_what_does_not_compress_is_sampled_or_refused(q):
    problem = SL(p=1e-30, q=q, interval=(0, 1))
    diagonal = pt.decompose(problem.discretize(20), tol=1e-8).to_matrix(sparse=True).diagonal()
    assert_close(diagonal, q(np.asarray(problem.grid(20))), 1e-8)
    with pytest.raises(MemoryError, match="it has to be sampled, since"):
        pt.decompose(problem.discretize(45), tol=1e-8)


def test_a_tridiagonal_honours_its_points():
    site, n = 2_718_281, 23
    operator = pt.Tridiagonal(lambda i: 1.0 + (i == site), 0, num_qubits=n, points=[site])
    terms = pt.decompose(operator, tol=1e-6)
    assert_close(entries(terms, 0, np.array([site, site + 1], np.uint64)), [2, 1], 1e-6)
    with pytest.raises(ValueError, match="an index in points"):
        pt.Tridiagonal(1, 0, num_qubits=3, points=[8])
    with pytest.raises(TypeError, match="sequence of indices"):
        pt.Tridiagonal(1, 0, num_qubits=3, points=4)


def test_too_many_terms_are_refused_without_listing_them(monkeypatch):
    walk, branches = PrefixTree._walk, []

    def counted(*arguments):
        found = walk(*arguments)
        branches.append(found.branches if found else np.inf)
        return found

    monkeypatch.setattr(PrefixTree, "_walk", counted)
    problem = pt.EllipticProblem(q=lambda *x: np.exp(-(sum(x) ** 2) / 4), box=[(0, 1)] * 6)
    with pytest.raises(MemoryError, match="too many terms"):
        pt.decompose(problem.discretize(8), tol=1e-3)
    assert sum(branches) < 2e6


def test_a_forecast_is_close_to_the_walk():
    grid = SL(interval=(0, 6)).grid(40)
    state = pt.MPS.from_function(morse, grid)
    tree = walsh_tree([core[:, :, None] for core in state.cores], [None] * 40)
    walk, forecast = tree._walk(1e-13, 0.0, 10**7), tree._forecast(1e-13)
    assert len(walk.values) > 20_000
    found = len(walk.values), walk.dropped, walk.branches
    np.testing.assert_allclose((forecast.entries, forecast.dropped, forecast.branches), found, 0.25)


def test_a_refusal_for_size_names_tol():
    for operator in (SL(q=morse, interval=(0, 1)), EP(q=np.hypot, box=[(0, 1)] * 2)):
        with pytest.raises(MemoryError, match="pass tol"):
            pt.decompose(operator.discretize(50 if isinstance(operator, SL) else 25))
    with pytest.raises(ValueError, match="tol"):
        pt.decompose(pt.laplacian(3), tol=-1)
    with pytest.raises(ValueError, match="diag is nan at index"):
        pt.decompose(
            pt.Tridiagonal(lambda i: np.where(i < 9, np.nan, 0), 1, num_qubits=40), tol=0.1
        )


@given(rngs, st.integers(1, 5), st.booleans())
def test_a_random_mpo(rng, n, is_complex):
    operator = pt.MPO(random_cores(rng, n, 3, is_complex, middle=(2, 2)))
    matrix = operator.to_dense()
    assert_close(matrix_of(pt.decompose(operator), n), matrix, 1e-12)
    label = "".join(rng.choice(list("IXYZ"), n))
    assert_close(pt.coefficient(operator, label), np.trace(kron(label) @ matrix) / 2**n, 1e-12)
    rough = pt.decompose(operator, tol=0.1)
    error = np.linalg.norm(matrix_of(rough, n) - matrix, 2)
    assert error - 1e-12 * abs(matrix).max() <= rough.dropped_weight <= 0.1 * abs(matrix).max()


@given(rngs, st.sampled_from([7, 30, 64]))
def test_a_short_sum_comes_back_from_its_mpo(rng, n):
    terms = pt.PauliSum.from_list(random_terms(rng, n, 20))
    back = pt.decompose(pt.MPO.from_pauli(terms))
    assert (back.labels(), back.coeffs.dtype) == (terms.labels(), float)
    assert_close(back.coeffs, terms.coeffs, 1e-12)


@pytest.mark.parametrize("bands", [(-2.0, 1.0), (1j, 2.0, 3.0), (0.0, 1 + 2j)])
def test_a_banded_mpo_stays_compact(bands):
    terms = pt.decompose(pt.Tridiagonal(*bands, num_qubits=40))
    back = pt.decompose(pt.MPO.from_pauli(terms))
    assert (len(back), back.isclose(terms, rtol=1e-9)) == (len(terms), True)


def test_an_mpo_with_too_many_terms():
    state = pt.MPS([np.array([[[1.0], [0.3]]])] * 50)
    with pytest.raises(MemoryError, match="tol"):
        pt.decompose(pt.MPO.diagonal(state))
    with pytest.raises(ValueError, match="64"):
        pt.decompose(pt.MPO.from_terms([], 65))


@pytest.mark.parametrize("defect", [1.0, 1j])
@pytest.mark.parametrize("site", [123456, 81919])
def test_a_defect_at_one_site_is_kept(defect, site):
    operator = pt.Tridiagonal(0.0, lambda i: 1 + defect * (i == site), num_qubits=19)
    assert pt.decompose(operator, tol=1e-6).isclose(pt.decompose(operator))


def test_the_largest_band():
    terms = pt.decompose(pt.Tridiagonal(lambda i: i / 2**62, 0.0, num_qubits=62), tol=1e-3)
    assert terms["IZ" + "I" * 60] == pytest.approx(-1 / 8)


def test_an_entry_under_the_round_off_of_an_mpo_gets_a_warning():
    one, corner = (pt.MPO([m.reshape(1, 2, 2, 1)] * 60) for m in (np.eye(2), np.diag([1.0, 0])))
    with pytest.warns(RuntimeWarning, match="off by 1.0e-07"):
        terms = pt.decompose(one + 1e-7 * corner, tol=1e-9)
    assert terms.dropped_weight == pytest.approx(1e-7, rel=1e-3)


@pytest.mark.parametrize("tol", [None, 1e-6])
@pytest.mark.parametrize("boundary", ENDS)
def test_every_kind_of_end_comes_back_from_its_mpo(boundary, tol):
    terms = pt.decompose(SL(interval=(0, 2.0**40), boundary=boundary).discretize(40))
    assert pt.decompose(pt.MPO.from_pauli(terms), tol=tol).isclose(terms)


def test_the_square_of_a_large_laplacian():
    second, last = pt.MPO.from_pauli(pt.decompose(pt.laplacian(36))), 2**36 - 1
    fourth = pt.decompose(second @ second)
    assert_close(entries(fourth, 1, [0, 2**20]), [-4, -4], 1e-8)
    assert fourth["I" * 36] == pytest.approx(6 - 2 / (last + 1), abs=1e-13)
    assert fourth["ZZ" + "I" * 34] == pytest.approx(-2 / (last + 1), rel=1e-3, abs=0)


@pytest.mark.parametrize("n", [7, 40])
@pytest.mark.parametrize("boundary", ENDS)
def test_reversing_twice(boundary, n):
    terms = pt.decompose(SL(interval=(0, 1), boundary=boundary).discretize(n))
    assert terms.reverse_qubits().reverse_qubits().isclose(terms)
