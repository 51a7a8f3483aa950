"""Steady states, diffusion and eigenvalues under a drift."""

import pickle

import numpy as np
import pytest
import scipy.integrate
import scipy.special

import flows
import paulitrain as pt
from driven import distance, judged, problem_on
from equations import assert_honest
from flows import boundary_layer, ornstein_uhlenbeck, stated
from oracles import assert_close

UNIT, X = [(0, 1)], np.linspace(0, 1, 21)
CLOSED = pt.Flux(0)


@pytest.mark.parametrize("p", [1e-2, 1e-7])
def test_a_boundary_layer(p):
    inlet = pt.Dirichlet(lambda x, y: np.sin(np.pi * y))
    u = pt.steady_state(stated(UNIT * 2, [(inlet, "dirichlet"), "dirichlet"], (1, 0), p=p))
    x = np.array([0.5, 1 - 5 * p, 1 - p])
    assert u.converged
    assert_close(u(x, 0.5), boundary_layer(p)(x, 0.5), 1e-8)


@pytest.mark.parametrize(("count", "seed"), [(1, 0), (1, 1), (1, 2), (2, 3), (2, 4), (3, 5)])
def test_each_kind_of_side(count, seed):
    has_warned, ratio = judged(flows.carried(np.random.default_rng(seed), count), 1e-7)
    assert not has_warned
    assert ratio < 1


@pytest.mark.parametrize("way", [1, -1])
@pytest.mark.parametrize("count", [1, 2])
def test_an_outlet_lets_the_drift_through_and_a_wall_does_not(count, way):
    def u(end):
        ends = (pt.Dirichlet(1), end)[::way]
        problem = stated(UNIT * count, [ends, "neumann"][:count], [3 * way, 0][:count])
        return pt.steady_state(problem)(X[::way], *[0.3] * (count - 1))

    assert_close(u("neumann"), np.ones(len(X)), 1e-8)
    assert_close(u(CLOSED), np.exp(3 * X), 1e-8)
    # With u' = -2 u at the far end, u = 1 + c (exp(3 x) - 1).
    assert_close(u(pt.Robin(2, way)), 1 - 2 * np.expm1(3 * X) / (5 * np.e**3 - 2), 1e-8)


def test_between_closed_walls_the_steady_state_has_zero_mean():
    u = pt.steady_state(stated(UNIT, (pt.Flux(1), pt.Flux(-1)), [2]))
    assert_close(u(X), 0.5 - np.exp(2 * X) / np.expm1(2), 1e-8)
    with pytest.raises(ValueError, match="does not balance"):
        pt.steady_state(stated(UNIT, CLOSED, [2]), 1)
    with pytest.raises(ValueError, match="eigenvalue 0"):
        pt.steady_state(stated(UNIT, "neumann", [2]), 1)


def test_a_rotating_cloud_keeps_its_mass():
    box, matrix = [(-6, 6)] * 2, np.array([[-1, -2], [2, -1]])
    problem = stated(box, CLOSED, (lambda x, y: -x - 2 * y, lambda x, y: 2 * x - y), p=0.5)
    u0, *exact = (ornstein_uhlenbeck(matrix, 0.5, [1.5, 0], 0.25, t) for t in (0, 1, 40))
    for u, expected in zip(pt.diffuse(problem, u0, [1, 40], tol=1e-5), exact, strict=True):
        assert distance(u, expected, box) < u.error < 1e-5
        assert u.integral() == pytest.approx(1, abs=1e-11)


def test_a_cloud_on_the_infinite_line():
    u0, exact = (ornstein_uhlenbeck([[-1.0]], 1, [2], 0.1, time) for time in (0, 1))
    start, u = pt.diffuse(stated([(-np.inf, np.inf)], drift=[np.negative]), u0, [0, 1])
    assert distance(start, u0, [(-9, 9)]) < 1e-8
    assert distance(u, exact, [(-9, 9)]) < 1e-8
    assert u(1e6) == 0


@pytest.mark.parametrize("b", [2, pytest.param(-5, marks=pytest.mark.slow)])
def test_a_plume_does_not_slip_through_the_cut_of_an_infinite_line(b):
    def plume(time):
        return lambda x: np.exp(-((x - b * time) ** 2) / (2 + 0.4 * time)) / (1 + 0.2 * time) ** 0.5

    frames = pt.diffuse(stated([(-np.inf, np.inf)], drift=[b], p=0.1), plume(0), [1, 10], tol=1e-6)
    for u, time in zip(frames, [1, 10], strict=True):
        assert distance(u, plume(time), [(-70, 70)]) < u.error < 1e-6


@pytest.mark.parametrize("count", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_a_cloud_that_separates_by_axis(count):
    rates, box = -np.array([1, 2, 0.5][:count]), [(-8, 8)] * count
    drift = [lambda *x, axis=axis: rates[axis] * x[axis] for axis in range(count)]
    u0, exact = (ornstein_uhlenbeck(np.diag(rates), 0.5, [1] * count, 0.4, t) for t in (0, 0.7))
    (u,) = pt.diffuse(stated(box, CLOSED, drift, p=0.5), u0, 0.7, tol=1e-5)
    assert distance(u, exact, box) < u.error < 1e-5
    assert u.integral() == pytest.approx(1, abs=1e-10)


def test_groundwater_with_a_background_level():
    """Ogata and Banks's solution, in two calls."""
    aquifer = stated([(0, np.inf)], pt.Dirichlet(3), [2])
    (u,) = pt.diffuse(aquifer, pt.diffuse(aquifer, 1, 0.1)[0], 0.15)
    rise = scipy.special.erfc(X - 0.5) + np.exp(2 * X) * scipy.special.erfc(X + 0.5)
    assert_close(u(X), 1 + rise, 1e-7)
    assert u(1e6) == 1


def test_a_ripple_goes_round_a_ring_with_a_source():
    k, time = 6 * np.pi, 5.3
    ring = stated(UNIT, "periodic", [2], p=2e-4, w=2)
    (u,) = pt.diffuse(ring, lambda x: np.sin(k * x), time, source=0.5)
    assert_close(u(X), np.sin(k * (X - time)) * np.exp(-1e-4 * k * k * time) + time / 4, 1e-8)


def test_a_drift_beside_a_vector_potential():
    problem = pt.SturmLiouville(interval=(0, 1), boundary="periodic", drift=3, vector_potential=1)
    k = 2 * np.pi
    u = pt.steady_state(problem, lambda x: np.exp(1j * k * x))
    assert_close(u(X), np.exp(1j * k * X) / ((k - 1) ** 2 + 3j * k), 1e-8)


@pytest.mark.parametrize("b", [1, -100])
def test_levels_under_a_constant_drift(b):
    spectrum, n = pt.solve(stated(UNIT, drift=[b]), k=3, first=1), np.arange(2, 5)
    assert spectrum.values.dtype == float
    assert np.all(abs(spectrum.values - b * b / 4 - (np.pi * n) ** 2) <= spectrum.errors)
    assert spectrum.converged

    def mode(x):
        return np.exp(b * x / 2) * np.sin(2 * np.pi * x)

    size = scipy.integrate.quad(lambda x: mode(x) ** 2, 0, 1, epsabs=0)[0] ** 0.5
    assert distance(spectrum.eigenfunction(0), lambda x: mode(x) / size, UNIT) < 1e-6


def test_levels_on_the_infinite_line_and_their_file(tmp_path):
    spectrum = pt.solve(stated([(-np.inf, np.inf)], drift=[np.negative]), k=3)
    pt.save(tmp_path / "levels.npz", spectrum)
    for one in (spectrum, pt.load(tmp_path / "levels.npz"), pickle.loads(pickle.dumps(spectrum))):
        assert one.values == pytest.approx([0, 1, 2], abs=1e-10)
        assert_close(one.eigenfunction(0)(X), np.exp(-X * X / 2) / np.pi**0.25, 1e-7)
        assert one.states[1].norm() == pytest.approx(1)
    assert spectrum.matrix_elements(np.square)[0, 0] == pytest.approx(0.5)
    assert spectrum.plot().lines


def test_the_lowest_levels_are_not_the_nearest():
    ring = stated([(0, 2 * np.pi)] * 2, ["periodic", "dirichlet"], (30, 0))
    # Along y, a level is n**2 / 4. Along x it is m**2 + 30 i m.
    assert pt.solve(ring, k=4).values == pytest.approx([0.25, 1, 1.25 - 30j, 1.25 + 30j], abs=1e-7)
    assert pt.solve(ring, near=4 + 60j).values == pytest.approx([4.25 + 60j], abs=1e-7)


def test_a_double_level_has_two_real_modes():
    spectrum = pt.solve(stated(UNIT * 2, drift=(20, 20)), k=3)
    assert spectrum.values == pytest.approx(200 + np.pi**2 * np.array([2, 5, 5]), 1e-8)
    overlaps = spectrum.matrix_elements(lambda x, y: np.exp(-20 * (x + y)))[1:, 1:]
    assert overlaps.dtype == float
    assert overlaps[0, 1] ** 2 < 0.999 * overlaps[0, 0] * overlaps[1, 1]


@pytest.mark.slow
def test_the_errors_of_random_problems_are_honest():
    assert_honest([flows.flows_trial(np.random.default_rng(seed)) for seed in range(7, 19)], 1)


def test_what_is_refused():
    line, box = stated(UNIT, drift=[1]), stated(UNIT * 2, drift=(1, 0))
    for call, message in [
        (lambda: pt.solve(line, 8), "no stencil for a drift"),
        (lambda: pt.solve(box, 4, method="ite"), "cannot take a drift"),
        (lambda: pt.solve(line, 8, method="dmrg"), "cannot take a drift"),
        (lambda: pt.solve(stated(UNIT * 4, drift=[1] * 4)), "a drift only on up to 3"),
        (lambda: pt.solve_separable([line, line]), "cannot take a drift"),
        (lambda: pt.solve(stated(UNIT, drift=[1e4])), "float64 cannot hold"),
        (lambda: pt.solve(stated(UNIT, drift=[1], q=np.ones(8))), "no stencil for a drift"),
        (lambda: line.discretize(4), "no stencil for a drift"),
        (lambda: box.discretize(4), "no stencil for a drift"),
        (lambda: pt.steady_state(line, 1, num_qubits=5), "no stencil for a drift"),
        (lambda: pt.diffuse(line, np.ones(8), 1), "no stencil for a drift"),
        (lambda: pt.diffuse(box, 1, 1, num_qubits=5), "no stencil for a drift"),
        (lambda: pt.evolve(line, np.sin, 1), "cannot take a drift"),
        (lambda: pt.evolve(box, np.hypot, 1), "cannot take a drift"),
        (lambda: pt.steady_state(stated(UNIT, drift=[1], p=np.square), 1), "say what crosses"),
        (lambda: problem_on(UNIT * 2, drift=1), "for each of the 2 axes"),
        (lambda: problem_on(UNIT, drift=1j), "must be real"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
