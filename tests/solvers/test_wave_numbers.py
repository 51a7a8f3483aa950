"""`GridFunction.fourier` and `GridFunction.from_function`, against closed forms."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure

import paulitrain as pt
from oracles import assert_close

SL, EP, LINE = pt.SturmLiouville, pt.EllipticProblem, (-np.inf, np.inf)
K = np.linspace(-9, 9, 37) + 0.01


def gauss(x):
    return np.exp(-x * x / 2)


def of_a_box_state(k):
    return (1 + np.exp(-1j * np.pi * k)) / (1 - k * k) / np.pi


def loaded(f, interval, n=40, **options):
    return pt.GridFunction.from_function(f, SL(interval=interval).grid(n), **options)


@settings(max_examples=15)
@given(st.floats(-3, 3), st.floats(-40, 40), st.sampled_from([1e-9, 1.0, 1e6]))
def test_a_packet(centre, speed, unit):
    def packet(x):
        return gauss(x / unit - centre) * np.exp(1j * speed * x / unit)

    found = loaded(packet, (-12 * unit, 12 * unit)).fourier()
    assert_close(found((speed + K) / unit) / unit, gauss(K) * np.exp(-1j * centre * K), 1e-11)
    assert found.expectation(lambda k: k * unit) == pytest.approx(speed, abs=1e-9)
    assert found.converged
    assert found.error < 1e-10
    assert found(1e9 / unit) == 0


@pytest.mark.parametrize(("centre", "height"), [(3000, 1.0), (0, 1e-200), (0, 1e200), (0, 0.0)])
def test_far_away_and_at_any_scale(centre, height):
    found = loaded(lambda x: height * gauss(x - centre), (centre - 10, centre + 10)).fourier()
    assert_close(found(K), height * gauss(K) * np.exp(-1j * centre * K), 1e-9 * height)


def test_an_eigenstate_of_the_infinite_line():
    state = pt.solve(SL(q=np.square, interval=LINE), k=2).eigenfunction(1)
    found = state.fourier()
    assert_close(found(K), -1j * state(K), 1e-11)
    assert_close(found.fourier()(K), state(-K), 1e-10)
    assert (abs(found) ** 2).integral() == pytest.approx(1, rel=1e-11)


def test_a_wall_has_a_tail():
    found = pt.solve(SL(interval=(0, np.pi))).eigenfunction(0).fourier()
    assert_close(found(K), of_a_box_state(K), 1e-11)
    assert 1 - (abs(found) ** 2).integral() == pytest.approx(found.error**2, rel=0.01)
    assert found.converged
    assert found.expectation(lambda k: k) == pytest.approx(0, abs=1e-12)
    with pytest.warns(RuntimeWarning, match="f is large where"):
        assert found.expectation(np.square) == pytest.approx(1, rel=2e-3)


def test_a_jump_gives_a_warning():
    with pytest.warns(RuntimeWarning, match="cut off"):
        found = loaded(np.ones_like, (-1, 1)).fourier()
    assert not found.converged
    assert_close(found(K), 2 * np.sin(K) / K / np.sqrt(2 * np.pi), 1e-11)


def test_a_coarse_grid_is_a_sum_over_its_nodes():
    ring = SL(interval=(0, 4), boundary="periodic")
    u = pt.steady_state(SL(q=1, interval=(0, 4), boundary="periodic"), np.arange(16.0) % 5)
    x, found = np.asarray(ring.grid(4)), u.fourier()
    assert_close(found(K), np.exp(-1j * np.outer(K, x)) @ u(x) / 4 / np.sqrt(2 * np.pi), 1e-9)
    assert found.grid.interval == pytest.approx((-4 * np.pi, 4 * np.pi))
    assert (abs(found) ** 2).integral() == pytest.approx(u.norm() ** 2 / 4, rel=1e-10)


def test_two_axes(tmp_path):
    def packet(x, y):
        return gauss(x + y / 2) * gauss(y) * np.exp(3j * x)

    (u,) = pt.evolve(EP(p=0.5, box=[(-10, 10)] * 2), packet, 0.1)
    pt.save(tmp_path / "u.npz", u.fourier())
    found, kx, ky = pt.load(tmp_path / "u.npz"), K[:, None], K
    exact = gauss(kx - 3) * gauss(ky - (kx - 3) / 2) * np.exp(-0.05j * (kx**2 + ky**2))
    assert_close(found(kx, ky), exact, 1e-8)
    assert found.expectation(lambda kx, ky: kx) == pytest.approx(3, rel=1e-8)
    ax = found.plot(Figure().subplots())
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("$k_x$", "$k_y$")
    assert_close(ax.get_xlim(), (0, 6), 0.2)


def test_three_axes_and_products():
    general = pt.solve(EP(q=lambda x, y, z: x * x + y * y + z * z, box=[(-7, 7)] * 3))
    product = pt.solve_separable([SL(q=np.square, interval=LINE)] * 3)
    for spectrum in (general, product):
        found = spectrum.eigenfunction(0).fourier()
        assert_close(found(K, K / 2, 1.0), gauss(K) * gauss(K / 2) * gauss(1) / np.pi**0.75, 1e-7)
    with pytest.raises(ValueError, match="up to 3 axes"):
        pt.solve_separable([SL(interval=(0, 1))] * 4).eigenfunction(0).fourier()


def test_the_plot_closes_in():
    found = loaded(lambda x: gauss(x) * np.exp(200j * x), (-9, 9)).fourier()
    for function in (found, abs(found)):
        ax = function.plot(Figure().subplots(), part="density")
        k, heights = ax.lines[0].get_data()
        assert ax.get_xlabel() == "k"
        assert 196 < k[0] < 197 < 203 < k[-1] < 204
        assert_close(heights, gauss(k - 200) ** 2, 1e-9)


def test_a_function_that_does_not_die_away():
    state = pt.solve(SL(q=np.square, interval=LINE)).eigenfunction(0)
    with pytest.raises(ValueError, match="does not die away"):
        (state + 1).fourier()
    assert (0 * state).fourier()(1.0) == 0


@pytest.mark.parametrize("n", [30, 40, 60])
def test_a_loaded_function_keeps_its_digits(n):
    u, x = loaded(lambda x: np.exp(np.sin(9 * x)), (0, 1), n), np.linspace(0, 1, 21)
    assert_close(u.derivative()(x), 9 * np.cos(9 * x) * np.exp(np.sin(9 * x)), 1e-10)
    assert u.integral(lambda x: 9 * np.cos(9 * x)) == pytest.approx(np.expm1(np.sin(9)), abs=1e-12)
    assert u.at(2 ** (n - 1)) == pytest.approx(u(u.grid[2 ** (n - 1)]), rel=1e-12)


def test_other_loaded_functions():
    fast = loaded(lambda x: np.sin(2e6 * np.pi * x), (0, 1))
    assert fast.derivative()(0.3) == pytest.approx(2e6 * np.pi, rel=1e-8)
    coarse = loaded(lambda x: 1 + x, (0, 1), 3)
    assert_close([coarse(0.0), coarse(1.0), coarse.integral()], [1, 2, 1.5], 1e-14)
    assert max(loaded(np.sqrt, (0, 1), max_bond=3).bond_dims) == 3
    grids = EP(box=[(0, 1)] * 2).grid(3)
    assert type(pt.GridFunction.from_function(np.add, grids)) is pt.MPS
