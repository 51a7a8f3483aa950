"""Eigenfunctions, matrix elements and trains on several axes."""

import functools
import math
import pickle

import numpy as np
import pytest
import scipy.special
from numpy import pi

import paulitrain as pt
from boxes import stencil_levels
from oracles import assert_close

X = np.linspace(-2, 2, 9)


@functools.cache
def coupled():
    """The frequencies are 3 along x + y and 1 along x - y."""
    well = pt.EllipticProblem(q=lambda x, y: 5 * (x * x + y * y) + 8 * x * y, box=[(-7, 7)] * 2)
    return pt.solve(well, k=2, tol=1e-13)


def ground(x, y):
    return (3 / pi**2) ** 0.25 * np.exp(-(x * x + y * y + x * y))


@pytest.mark.parametrize("layout", ["product", "mesh", "scattered"])
def test_eigenfunctions_and_their_derivatives(layout):
    x, y = (X[:, None], X + 0.1) if layout == "product" else np.meshgrid(X, X + 0.1)
    x, y = np.random.default_rng(0).uniform(-3, 3, (2, 50)) if layout == "scattered" else (x, y)
    u = functools.partial(coupled().eigenfunction, 0)
    assert_close(u()(x, y), ground(x, y), 1e-6)
    assert_close(u(derivative=(1, 0))(x, y), -(2 * x + y) * ground(x, y), 1e-4)
    assert_close(u(derivative=(0, 2))(x, y), ((2 * y + x) ** 2 - 2) * ground(x, y), 1e-3)
    assert type(u()(0, 0)) is float


@pytest.mark.parametrize(
    ("f", "derivative", "exact"),
    [
        (1, 0, [1, 1]),
        (lambda x, y: x * y, 0, [-1 / 6, -2 / 3]),
        ([np.square, 2j], 0, [2j / 3, 5j / 3]),
        (1, (2, 0), [-1, -1.5]),
        (lambda x, y: x, (1, 0), [-0.5, -0.5]),
        (lambda x, y: x > 0.3, 0, [scipy.special.erfc(0.3 * math.sqrt(1.5)) / 2]),
        (lambda x, y: x * x + y * y + x * y < 0.5, 0, [1 - math.exp(-1)]),
        (lambda x, y: np.exp(-1e4 * (x * x + y * y + x * y)), 0, [1 / 5001]),
    ],
    ids=range(8),
)
def test_matrix_elements(f, derivative, exact):
    found = coupled().matrix_elements(f, derivative=derivative).diagonal()
    assert_close(found[: len(exact)], exact, 1e-7)
    assert np.iscomplexobj(found) == np.iscomplexobj(exact)


def test_matrix_elements_under_a_weight_and_at_a_pole():
    def radius(r, _):
        return r

    atom = {"q": lambda r, z: -2 * r / np.hypot(r, z), "box": [(0, 30), (-30, 30)]}
    spectrum = pt.solve(pt.EllipticProblem(p=radius, w=radius, points=[(0, 0)], **atom))
    assert spectrum.matrix_elements(np.hypot).item() == pytest.approx(1.5, 1e-6)
    assert spectrum.matrix_elements(lambda r, z: 1 / np.hypot(r, z)).item() == pytest.approx(
        1, 1e-6
    )
    with pytest.warns(RuntimeWarning, match="diverge"):
        spectrum.matrix_elements(lambda r, z: np.hypot(r, z) ** -3)


def test_on_a_given_grid_they_are_its_nodes_and_sums():
    definition = {"box": [(0, 1), (0, 2)], "boundary": [pt.Bloch(1), (pt.Robin(-2, 1), "neumann")]}
    definition |= {"q": lambda x, y: 9 * x * y, "w": lambda x, y: 1 + x + y}
    spectrum = pt.solve(pt.EllipticProblem(**definition), (3, 4), 2)
    x, y = np.meshgrid(*spectrum.grid, indexing="ij")
    u = np.array([spectrum.eigenfunction(i)(x, y) for i in range(2)])
    vectors, area = stencil_levels((3, 4), 2, **definition)[1], x[1, 0] - x[0, 0]
    assert_close(np.abs(u[0].ravel()) / np.linalg.norm(u[0]), np.abs(vectors[0]), 1e-10)
    weighted = u.conj() * (1 + x + y) * x * area * (y[0, 1] - y[0, 0])
    for f in (x, lambda x, y: x):
        assert_close(spectrum.matrix_elements(f), np.einsum("ixy,jxy->ij", weighted, u), 1e-12)
    at = spectrum.eigenfunction(1)
    assert_close(at(1, y[0]), np.exp(1j) * at(0, y[0]), 1e-12)
    assert_close(2 * at(x[:, 0], 0), spectrum.eigenfunction(1, derivative=(0, 1))(x[:, 0], 0), 0.3)


@pytest.mark.parametrize("counts", [(9, 8), (6, 5, 6)])
def test_truncation_errors_are_true(counts):
    def q(*x):
        return sum(t * t for t in x) + math.prod(x) ** 2

    problem = pt.EllipticProblem(q=q, box=[(-5, 5)] * len(counts))
    spectrum = pt.solve(problem, counts, 2, tol=1e-7)
    with pytest.warns(RuntimeWarning, match="max_bond"):
        cut = pt.solve(problem, counts, 2, tol=1e-7, max_bond=4)
    assert not cut.converged
    assert max(cut.states[0].bond_dims) == 4
    nodes = np.meshgrid(*spectrum.grid, indexing="ij", sparse=True)
    for i, state in [*enumerate(spectrum.states), *enumerate(cut.states)]:
        exact = spectrum.eigenfunction(i)(*nodes).ravel()
        distance = np.linalg.norm(state.to_dense() - exact / np.linalg.norm(exact))
        assert state.truncation_error / 20 < distance <= state.truncation_error


def test_trains_of_a_hundred_qubits():
    spectrum = pickle.loads(pickle.dumps(coupled()))
    (first, second), (across, up) = spectrum.states, spectrum.grid
    assert first.num_qubits == 100
    assert_close([first.norm(), first.inner(second)], [1, 0], 1e-7)
    i, j = 2**49 + 2**45, 2**49 - 3**28
    value = first.at((i << 50) + j) / math.sqrt(across.h * up.h)
    assert value == pytest.approx(ground(across[i], up[j]), abs=1e-5)


def test_what_eigenfunctions_refuse():
    with pytest.raises(ValueError, match="y must lie in"):
        coupled().eigenfunction(0)(0, 8)
    with pytest.raises(TypeError, match="give 2 coordinates"):
        coupled().eigenfunction(0)(0)
    with pytest.raises(ValueError, match="an order for each of 2 axes"):
        coupled().matrix_elements(derivative=1)
    with pytest.raises(TypeError, match="f must be a function of 2 arguments"):
        coupled().matrix_elements(np.sin)


@pytest.mark.parametrize("derivative", [1, (1, 0, 0), np.array([1, 0, 0])])
def test_a_derivative_needs_an_order_for_each_axis(derivative):
    spectrum = pt.solve(pt.EllipticProblem(box=[(0, 1)] * 2), 3)
    for call in (spectrum.eigenfunction, spectrum.matrix_elements):
        with pytest.raises(ValueError, match="an order for each of 2 axes"):
            call(0, derivative=derivative)


def test_a_stage_gives_the_share_of_its_longest_element():
    first = pt.solve(pt.EllipticProblem(box=[(0, 1)] * 2), k=3).history[0]
    # Two elements on each axis, of about half its length.
    assert (first.size, first.num_qubits) == (4, 1)
