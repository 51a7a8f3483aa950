"""A q, sources and boundary data that depend on time."""

import math
import pickle

import numpy as np
import pytest
import scipy.integrate
import scipy.special

import flows
import paulitrain as pt
from driven import distance, judged, problem_on
from flows import forced_oscillator, stated
from oracles import assert_close
from paulitrain import TimeDependent

UNIT, X = [(0, 1)], np.linspace(0, 1, 21)
ROD = stated(UNIT, "neumann")


@pytest.mark.parametrize(
    "points", [[], pytest.param([0.3], marks=pytest.mark.slow)], ids=["split steps", "elements"]
)
def test_a_forced_oscillator(points):
    q, times = TimeDependent(lambda x, t: x * x / 2 - x * math.cos(0.7 * t) / 2), [-2, 0, 10]
    frames = pt.evolve(
        stated([(-10, 10)], p=0.5, q=q, points=points), forced_oscillator(0, 2, 0), times
    )
    for u, time in zip(frames, times, strict=True):
        assert distance(u, forced_oscillator(0.5, 0.7, time), [(-10, 10)]) < 2 * u.error + 1e-13
        assert u.converged
    assert frames[-1].expectation(lambda x: x) == pytest.approx(1.5617390034, abs=1e-8)


@pytest.mark.parametrize("family", [flows.ramped, flows.pulsed])
@pytest.mark.parametrize(("count", "seed"), [(1, 0), (1, 1), (1, 2), (1, 3), (2, 1)])
def test_against_closed_forms(family, count, seed):
    has_warned, ratio = judged(family(np.random.default_rng(seed), count), 1e-7)
    assert not has_warned
    assert ratio < 1.5


@pytest.mark.parametrize("named", [0, 0.5, 1])
def test_a_named_pulse_is_never_stepped_over(named):
    def pulse(x, t):
        return 1e9 * np.sin(np.pi * (t - 1) / 1e-9) ** 2 if 1 < t < 1 + 1e-9 else 0

    given = TimeDependent(pulse, breaks=1 + named * 1e-9)
    # Floats place a time within this pulse to about 1e-7 of it.
    (u,) = pt.diffuse(ROD, 0, 3, source=given, tol=1e-5)
    assert u(0.3) == pytest.approx(0.5, 1e-5)
    (u,) = pt.evolve(stated(UNIT, "neumann", q=given), 1, 3, tol=1e-5)
    assert u(0.3) == pytest.approx(np.exp(-0.5j), 1e-5)


def test_jumps_need_no_name():
    (u,) = pt.diffuse(ROD, 0, 2.2, source=TimeDependent(lambda x, t: (t % 1 < 0.3) * (x < 0.5)))
    assert u.integral() == pytest.approx(0.4, 1e-9)


def test_a_pulse_is_seen_if_it_is_long_beside_an_early_frame():
    frames = pt.diffuse(ROD, 1, [10, 1e4], source=TimeDependent(lambda x, t: 1.0 * (2 < t < 3)))
    assert [u(0.5) for u in frames] == pytest.approx([2, 2], 1e-8)


@pytest.mark.slow
def test_a_small_heater_that_flashes():
    def flash(x, y, t):
        return (abs(x - 0.3) < 0.01) * (abs(y - 0.6) < 0.01) * np.exp(-(((t - 1) / 1e-5) ** 2))

    source = TimeDependent(flash, breaks=[1])
    (u,) = pt.diffuse(stated(UNIT * 2, "neumann"), 0, 4, source=source, tol=1e-4)
    assert u(0.9, 0.1) == pytest.approx(4e-4 * 1e-5 * np.pi**0.5, 1e-4)


def test_a_round_heater():
    source = TimeDependent(lambda x, y, t: np.sin(t) * (np.hypot(x - 0.5, y - 0.4) < 0.2))
    (u,) = pt.diffuse(stated(UNIT * 2, "neumann"), 0, 2, source=source, tol=1e-4)
    assert u.integral() == pytest.approx(np.pi * 0.04 * (1 - np.cos(2)), 1e-5)


def test_a_strong_sink_that_switches_on():
    q, sink = TimeDependent(lambda x, t: 1e6 * (x > 0.5) * (t > 0.1)), lambda x: 1e6 * (x > 0.5)
    (u,) = pt.diffuse(stated(UNIT, q=q), 1, 0.2, boundary_values=(1, 1), tol=1e-6)
    (expected,) = pt.diffuse(stated(UNIT, q=sink), 1, 0.1, boundary_values=1)
    assert distance(u, expected, UNIT) < 1e-6


def test_a_fast_drift_is_not_damped_by_the_first_steps():
    ring, k = stated(UNIT, "periodic", [400], p=1e-3, q=TimeDependent(lambda x, t: t)), 2 * np.pi
    (u,) = pt.diffuse(ring, lambda x: np.sin(k * x), 0.3, tol=1e-5)
    assert_close(u(X), np.sin(k * X) * np.exp(-3e-4 * k * k - 0.045), 1e-5)


def test_boundary_values_on_holes_and_sides():
    def exact(x, y, t):
        return np.exp(x + y + 2 * t)

    box = pt.EllipticProblem(box=UNIT * 2, holes=[[(0.5, 1), (0.5, 1)]])
    start, u = pt.diffuse(
        box, lambda x, y: exact(x, y, 0), [0, 0.5], boundary_values=TimeDependent(exact), tol=1e-6
    )
    assert_close(u(X, 0.4), exact(X, 0.4, 0.5), 1e-6)
    assert_close(start(X, 0.4), exact(X, 0.4, 0), 1e-6)


def test_a_wave_with_constant_data():
    """u = 1 + x**2 is at rest if the source is 2."""
    problem = stated(UNIT, (pt.Dirichlet(1), pt.Flux(2)))
    (u,) = pt.evolve(problem, lambda x: 1 + x * x + np.sin(np.pi * x / 2), 0.7, source=2)
    assert_close(u(X), 1 + X * X + np.sin(np.pi * X / 2) * np.exp(-0.175j * np.pi**2), 1e-8)


def test_on_a_grid_against_an_ode_solver():
    def q(x, t):
        return 30 * x * np.sin(9 * t)

    problem, u0 = stated(UNIT, q=TimeDependent(q)), np.random.default_rng(0).normal(size=8) + 0j
    x, h = np.asarray(problem.grid(3)), problem.grid(3).h
    kinetic = (2 * np.eye(8) - np.eye(8, k=1) - np.eye(8, k=-1)) / h**2
    expected = scipy.integrate.solve_ivp(
        lambda t, u: -1j * (kinetic @ u + q(x, t) * u),
        (0, 0.4),
        u0,
        "DOP853",
        rtol=1e-12,
        atol=1e-12,
    ).y[:, -1]
    for given in (u0, pt.MPS.from_dense(u0)):
        assert_close(pt.evolve(problem, given, 0.4)[0].to_dense(), expected, 1e-8)


@pytest.mark.parametrize(
    ("boundary", "options"),
    [
        (pt.Dirichlet(5), {}),
        ("dirichlet", {"boundary_values": 5}),
        ("dirichlet", {"boundary_values": (5, 0)}),
    ],
)
def test_a_half_space_keeps_its_temperature_far_away(boundary, options):
    (u,) = pt.diffuse(stated([(0, np.inf)], boundary), 35, 0.25, **options)
    assert_close(u(3 * X), 5 + 30 * scipy.special.erf(3 * X), 1e-8)
    assert u(1e9) == 35


def test_a_half_space_whose_side_warms_steadily():
    side = pt.Dirichlet(TimeDependent(lambda x, t: 10 + t))
    (u,) = pt.diffuse(stated([(-np.inf, 0)], side), 10, 0.25)
    rise = (1 + 2 * X * X) * scipy.special.erfc(X) - 2 * X * np.exp(-X * X) / np.pi**0.5
    assert_close(u(-X), 10 + rise / 4, 1e-8)


def test_a_jump_that_moves_gives_a_warning_and_an_honest_error():
    source = TimeDependent(lambda x, t: 1.0 * (abs(x - t - 0.2) < 0.1))
    with pytest.warns(RuntimeWarning, match="jump that moves in source"):
        (u,) = pt.diffuse(ROD, 0, 0.5, source=source)
    assert not u.converged
    assert abs(u.integral() / 0.1 - 1) < 3 * u.error < 0.03


def test_what_is_refused():
    timed = TimeDependent(np.multiply)
    line, heated = stated(UNIT, q=timed), stated(UNIT, pt.Flux(timed))
    assert pickle.loads(pickle.dumps(heated)).boundary == heated.boundary
    box = stated(UNIT * 2, q=TimeDependent(lambda x, y, t: t))
    for call, message in [
        (lambda: pt.solve(line), "q is TimeDependent, which solve cannot"),
        (lambda: pt.solve(box, 3, method="ite"), "q is TimeDependent"),
        (lambda: pt.solve(heated), "left end is TimeDependent"),
        (lambda: pt.solve_separable([line]), "q is TimeDependent"),
        (lambda: pt.steady_state(box, 1), "q is TimeDependent"),
        (lambda: pt.steady_state(ROD, timed), "source is TimeDependent"),
        (lambda: line.discretize(3), "q is TimeDependent"),
        (lambda: box.discretize(3), "q is TimeDependent"),
        (lambda: heated.discretize(3), "no boundary data"),
        (lambda: pt.diffuse(ROD, 0, 1, boundary_values=timed), "nowhere to apply"),
        (lambda: pt.diffuse(stated(UNIT, q=TimeDependent(lambda x, t: 1j * t)), 1, 1), "complex q"),
        (
            lambda: pt.diffuse(ROD, 0, 2, source=TimeDependent(lambda x, t: np.sqrt(1 - t))),
            "at t = 1",
        ),
        (lambda: pt.diffuse(line, np.ones(4096), 1), "too many samples"),
        (lambda: pt.evolve(pt.PauliSum.from_list({"X": 1}), None, 1, source=1), "no source"),
        (lambda: TimeDependent(np.add, breaks=[np.nan]), "finite"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    for call, message in [
        (lambda: problem_on(UNIT, p=timed), "p cannot be TimeDependent"),
        (lambda: problem_on(UNIT, drift=timed), "not TimeDependent"),
        (lambda: problem_on(UNIT, boundary=pt.Convection(timed)), "h on the left end cannot be"),
        (lambda: pt.diffuse(ROD, timed, 1), "u0 cannot be TimeDependent"),
        (lambda: problem_on(UNIT * 2, q=timed), "lambda x, y, t"),
        (lambda: stated(UNIT, pt.Dirichlet(TimeDependent(np.sin))), "lambda x, t"),
        (lambda: pt.diffuse(ROD, 0, 1, source=lambda x, t: t), "wrap it in TimeDependent"),
        (lambda: pt.diffuse(stated(UNIT), 0, 1, boundary_values=(timed, 0)), "its own Dirichlet"),
        (lambda: TimeDependent(3.0), "must be a function"),
    ]:
        with pytest.raises(TypeError, match=message):
            call()
