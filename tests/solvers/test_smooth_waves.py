"""Waves that are moved by fast transforms, and waves at high walls."""

import numpy as np
import pytest
import scipy.fft
import scipy.linalg

import flows
import paulitrain as pt
from driven import distance, judged, problem_on
from flows import between_walls, free_packet, stated
from oracles import assert_close
from paulitrain.equations import box_driver, line_driver

UNIT = [(0, 1)]


@pytest.fixture
def without_elements(monkeypatch):
    for driver in (box_driver, line_driver):
        monkeypatch.delattr(driver, "solve_adaptively")


@pytest.mark.usefixtures("without_elements")
class TestBySplitSteps:
    @pytest.mark.parametrize("ends", [*flows.WALLS, pt.Bloch(0.0), pt.Bloch(8.0)], ids=str)
    def test_each_kind_of_end(self, ends):
        times, x = [-0.004, 0, 0.003], np.linspace(0, 1, 101)
        u0, *exact = (between_walls(ends, 150, time, 0.45, 0.05) for time in (0, *times))
        frames = pt.evolve(stated(UNIT, [ends]), u0, times)
        for u, expected in zip(frames, exact, strict=True):
            assert_close(u(x), expected(x), 1e-8)
            assert u.norm() == pytest.approx(frames[1].norm(), 1e-13)

    @pytest.mark.parametrize(("count", "seed"), [(2, 0), (2, 1), (3, 2)])
    def test_on_a_box(self, count, seed):
        has_warned, ratio = judged(flows.bouncing(np.random.default_rng(seed), count), 1e-6)
        assert not has_warned
        assert ratio < 1

    def test_a_fast_packet_on_the_infinite_line(self):
        (u,) = pt.evolve(problem_on([(-np.inf, np.inf)]), free_packet(25, 0), 1)
        assert distance(u, free_packet(25, 1), [(-80, 80)]) < u.error < 1e-8

    @pytest.mark.parametrize("k", [1e4, 3e5])
    def test_thousands_of_wavelengths(self, k):
        u0, exact = (free_packet(k, time, 0.3, 0.02) for time in (0, 0.15 / k))
        (u,) = pt.evolve(stated(UNIT, "periodic"), u0, 0.15 / k)
        assert distance(u, exact, UNIT) < 2 * u.error < 1e-8

    @pytest.mark.parametrize("absorption", [8, 0.5])
    def test_layers_and_walls_against_a_dense_exponential(self, absorption):
        def q(x):
            return 12 * np.exp(-4 * x * x) - 1j * absorption * np.exp(-((abs(x) - 16) ** 2) / 9)

        size, u0 = 320, free_packet(3, 0, -6)
        x, sines = (
            -16 + 32 * (np.arange(size) + 0.5) / size,
            scipy.fft.dst(np.eye(size), norm="ortho"),
        )
        matrix = sines * (np.pi / 32 * np.arange(1, size + 1)) ** 2 @ sines.T + np.diag(q(x))
        (u,) = pt.evolve(problem_on([(-16, 16)], p=2, w=2, q=lambda x: 2 * q(x)), u0, 2.5, tol=1e-5)
        expected = scipy.linalg.expm(-2.5j * matrix) @ u0(x)
        assert np.linalg.norm(u(x) - expected) / np.linalg.norm(expected) < 2 * u.error < 2e-5

    def test_a_packet_that_falls_along_the_infinite_line(self):
        slope = problem_on([(-np.inf, np.inf)], q=lambda x: -10 * x)
        (u,) = pt.evolve(slope, free_packet(0, 0), 2, tol=1e-6)
        x = np.linspace(25, 55, 100)
        assert_close(u(x), free_packet(0, 2)(x - 40) * np.exp(20j * x - 800j / 3), 1e-6)

    def test_a_result_is_a_start_like_any_other(self):
        line = problem_on([(-20, 60)])
        (u,) = pt.evolve(line, pt.evolve(line, free_packet(10, 0), 1)[0], 0.5)
        assert distance(u, free_packet(10, 1.5), [(-20, 60)]) < 1e-8
        assert u.num_qubits == 60

    def test_the_result_is_a_function_like_any_other(self, tmp_path):
        def at(time):
            return lambda x, y: free_packet(15, time, -3)(x) * free_packet(0, time)(y)

        (u,) = pt.evolve(problem_on([(-12, 12), (-9, 9)]), at(0), 0.2)
        pt.save(tmp_path / "u.npz", u)
        x = np.linspace(0, 6, 50)
        assert_close(pt.load(tmp_path / "u.npz")(x, 0.3), at(0.2)(x, 0.3), 1e-8)
        assert u.expectation(lambda x, y: x) == pytest.approx(3, 1e-8)
        slope = (15j - (x - 3) / (1 + 0.4j)) * at(0.2)(x, 0.3)
        assert_close(u.derivative((1, 0))(x, 0.3), slope, 1e-7)


@pytest.mark.parametrize("is_timed", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_barrier_between_the_points_of_the_grid_is_not_missed(is_timed):
    def q(x, t=0):
        return 300 * np.exp(-(((x - 0.123) / 0.002) ** 2))

    box, u0 = [(-12, 12)], free_packet(3, 0, -5)
    (u,) = pt.evolve(stated(box, q=pt.TimeDependent(q) if is_timed else q), u0, 0.8, tol=1e-3)
    (expected,) = pt.evolve(stated(box, q=q, points=[0.123]), u0, 0.8, tol=1e-5)
    assert distance(u, expected, box) < 1e-3


@pytest.mark.slow
def test_a_high_wall_is_like_a_hole():
    box, hole = [(-6, 3), (-5, 5)], [(0, 0.5), (-5, 0.5)]

    def u0(x, y):
        return np.exp(-2 * (x + 3.5) ** 2 - y * y + 3j * x)

    def wall(x, y):
        return 1e10 * ((x > 0) & (x < 0.5) & (y < 0.5))

    (held,) = pt.evolve(problem_on(box, holes=[hole]), u0, 0.5, tol=1e-3)
    (high,) = pt.evolve(problem_on(box, q=wall), u0, 0.5, tol=1e-3)
    assert distance(high, held, box) < 2e-3
