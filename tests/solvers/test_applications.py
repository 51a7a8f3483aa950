import itertools

import numpy as np
import pytest
import scipy.linalg

import paulitrain as pt
from oracles import assert_close, exact_levels, laplacian_levels, pencil, relative


@pytest.mark.parametrize("n", [20, 30])
def test_constant_source(n):
    rod = pt.SturmLiouville(p=0.7, interval=(-1, 1))
    times = [0, 0.02, 1.0, 1e9]
    indices = np.random.default_rng(0).integers(2**n, size=100)
    x, odd = rod.grid(n)[indices], np.arange(1, 400, 2)[:, None] * np.pi / 2
    states = pt.diffuse(rod, 0, times, num_qubits=n, source=3)
    assert states[0].norm() == 0
    for t, state in zip(times[1:], states[1:], strict=True):
        series = np.sum(2 * np.sin(odd * (x + 1)) * np.exp(-0.7 * odd**2 * t) / odd**3, axis=0)
        assert_close(state.at(indices), 3 / 0.7 * ((1 - x * x) / 2 - series), 1e-10)


@pytest.mark.parametrize(
    "boundary", ["dirichlet", "neumann", "periodic", (pt.Robin(1, 1), "neumann")]
)
@pytest.mark.parametrize(("n", "k"), [(4, 32), (7, 16)])
def test_against_the_matrix_exponential(boundary, n, k):
    definition = {"p": lambda x: 2 + x, "w": np.exp, "interval": (0, 1), "boundary": boundary}
    x, stiffness, w = pencil(n, **definition)
    source, u0 = 1.0 * (x > 0.4), np.cos(5 * x)
    generator = np.zeros((2**n + 1,) * 2)
    generator[:-1] = np.column_stack([-stiffness, source]) / w[:, None]
    problem = pt.SturmLiouville(**definition)
    states = pt.diffuse(problem, u0, [2.0, 0.05], num_qubits=n, source=lambda x: x > 0.4, k=k)
    for t, state in zip([2.0, 0.05], states, strict=True):
        expected = (scipy.linalg.expm(t * generator) @ np.append(u0, 1))[:-1]
        assert relative(state.to_dense(), expected) < 1e-9


def test_a_zero_eigenvalue_takes_its_limit():
    ring = pt.SturmLiouville(interval=(0, 2 * np.pi), boundary="periodic")
    states = pt.diffuse(ring, 5, [40, 1e20], num_qubits=30, source=lambda x: 2 + np.cos(9 * x), k=4)
    assert [state.at(0) for state in states] == pytest.approx([85 + 1 / 81, 2e20], rel=1e-12)


def test_too_few_modes_for_an_early_time():
    rod = pt.SturmLiouville(interval=(0, np.pi))
    with pytest.warns(RuntimeWarning, match="k=4 is too small for t=0.1"):
        (state,) = pt.diffuse(rod, lambda x: np.sin(x) + np.sin(5 * x), 0.1, num_qubits=20, k=4)
    assert state.truncation_error == pytest.approx(np.exp(-2.4), rel=0.01)


def test_round_off_that_grows_is_reported():
    unstable = pt.SturmLiouville(q=-10, interval=(0, np.pi))
    with pytest.warns(RuntimeWarning, match="round-off"):
        (state,) = pt.diffuse(unstable, lambda x: np.sin(4 * x), 4.0, num_qubits=30, k=6)
    assert state.truncation_error > 0.1


def test_a_weight_that_spans_many_orders():
    weight = {"p": lambda x: np.exp(-x * x), "w": lambda x: np.exp(-x * x)}
    problem = pt.SturmLiouville(interval=(-8, 8), boundary="neumann", **weight)
    (state,) = pt.diffuse(problem, lambda x: x, 1.0, num_qubits=30, k=8)
    indices = np.arange(2, 15) << 26
    assert_close(state.at(indices), np.exp(-2) * problem.grid(30)[indices], 1e-8)


def test_bad_diffusion():
    rod = pt.SturmLiouville(interval=(0, 1))
    with pytest.raises(ValueError, match=r"times.*negative"):
        pt.diffuse(rod, 1, [1, -1], num_qubits=8)
    with pytest.raises(ValueError, match=r"u0.*fits no grid"):
        pt.diffuse(rod, np.ones(100), [1], num_qubits=8)
    with pytest.raises(ValueError, match="source has samples for 2 qubits"):
        pt.diffuse(rod, 1, [1], num_qubits=8, source=np.ones(4))
    with pytest.raises(ValueError, match="does not decay"):
        pt.diffuse(pt.SturmLiouville(q=-100, interval=(0, 1)), 1, [1], num_qubits=8, k=1)


def test_separable_against_dense_diagonalisation():
    definitions = [{"q": np.exp, "interval": (0, 2)}, {"interval": (0, 3), "boundary": "neumann"}]
    axes = [exact_levels(n, 8, **d) for n, d in zip((5, 6), definitions, strict=True)]
    spectrum = pt.solve_separable([pt.SturmLiouville(**d) for d in definitions], (5, 6), 12)
    assert_close(spectrum.values, np.sort(np.add.outer(axes[0][0], axes[1][0]).ravel())[:12], 1e-11)
    for (i, j), state in zip(spectrum.indices, spectrum.states, strict=True):
        assert abs(state.to_dense() @ np.kron(axes[0][1][:, i], axes[1][1][:, j])) == pytest.approx(
            1
        )


@pytest.mark.parametrize("lengths", [(1, 1, 1), (1, 40), (1, 2, 1, 2)])
def test_degeneracies_and_order(lengths):
    k, n = 20, 24
    spectrum = pt.solve_separable([pt.SturmLiouville(interval=(0, b)) for b in lengths], n, k)
    sums = sorted(map(sum, itertools.product(*(laplacian_levels(n, k, b) for b in lengths))))
    assert spectrum.values == pytest.approx(sums[:k], rel=1e-13)
    assert len({tuple(row) for row in spectrum.indices}) == k
    points = [np.array([0.3, 0.45]) * b for b in lengths]
    levels = zip(spectrum.indices[-1] + 1, points, lengths, strict=True)
    expected = np.prod([np.sqrt(2 / b) * np.sin(j * np.pi * x / b) for j, x, b in levels], axis=0)
    assert_close(spectrum.eigenfunction(k - 1)(*points), expected, 1e-10)


def test_bad_separable():
    side = pt.SturmLiouville(interval=(0, 1))
    with pytest.raises(ValueError, match="num_qubits has 1 items"):
        pt.solve_separable([side, side], [4])
    with pytest.raises(ValueError, match="k is 17"):
        pt.solve_separable([side, side], 2, 17)
    with pytest.raises(TypeError, match="problems"):
        pt.solve_separable(side, 4)
