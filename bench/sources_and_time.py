"""Steady states, diffusion and waves, beside NGSolve, pyamg and split-step FFT.

Usage: sources_and_time.py [steady] [diffusion] [waves] [slits] [fields] [functions]. Errors are
relative, and root mean squares unless a row names one value. A peer's fastest setting that meets
the aim is shown, or else its best.
"""

import functools
import sys
from pathlib import Path

import numpy as np
import scipy.special

import driven_peers as peers
import paulitrain as pt
from harness import best_of, header, measure, report, run_parts

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from driven import (
    Well,
    charge,
    corner,
    distance,
    drifting,
    middle_of_square,
    potential,
    problem_on,
    rippled,
    spread_step,
    transmitted,
)

UNIT = [(0, 1)]


def solved(work, call, error_of, repeats=3):
    run = measure(call, repeats)
    frames = run.result if isinstance(run.result, list) else [run.result]
    assert all(u.converged for u in frames)
    report(work, run, error_of(run.result), f"estimate {max(u.error for u in frames):.0e}")
    return run


def square():
    middle = middle_of_square()

    def error_of(u):
        return np.max(np.abs(u(np.array([0.5]), np.array([0.5])) / middle - 1))

    solved(
        "square, u at the middle",
        lambda: pt.steady_state(problem_on(UNIT * 2), 1, tol=1e-11),
        error_of,
    )
    settings = [(1, 20), (1, 24), (2, 14), (2, 16), (3, 10), (3, 12), (4, 10), (4, 12), (5, 8)]
    best_of(peers.ngsolve_on_square, settings, error_of, 1e-11)
    for settings in ([(1024, 0)], [(64, 3), (128, 2), (128, 3), (256, 2), (256, 3)]):
        best_of(peers.pyamg_on_square, settings, lambda value: abs(value / middle - 1), 1e-11)


def l_shape():
    x, y = np.random.default_rng(0).uniform(-1, 1, (2, 40_000))
    x, y = x[(x < 0) | (y > 0)], y[(x < 0) | (y > 0)]

    def error_of(u):
        return np.linalg.norm(u(x, y) - corner(x, y)) / np.linalg.norm(corner(x, y))

    problem = problem_on([(-1, 1)] * 2, holes=[[(0, 1), (-1, 0)]])
    solved("L-shape", lambda: pt.steady_state(problem, boundary_values=corner), error_of)
    settings = [(8, 10), (9, 10), (10, 10), (8, 11), (9, 11), (10, 11), (10, 12)]
    best_of(peers.ngsolve_on_l_shape, settings, error_of, 1e-8)


def gaussian_charge():
    box = [(-6, 6)] * 3
    solved(
        "Gaussian charge in 3D",
        lambda: pt.steady_state(problem_on(box), charge, boundary_values=potential, tol=1e-9),
        lambda u: distance(u, potential, box),
    )


def oscillating_p():
    k = 2**20 * np.pi
    problem = problem_on(UNIT, p=lambda x: 1 / (2 + np.cos(k * x)))
    solved(
        "1 / p = 2 + cos(2^20 pi x), 40 qubits",
        lambda: pt.steady_state(problem, 1, num_qubits=40, tol=1e-9),
        lambda u: distance(u, rippled(k), UNIT),
    )


def steady():
    for part in (square, l_shape, gaussian_charge, oscillating_p):
        part()


def diffusion():
    def weight(x):
        return np.exp(-200 * x)

    problem, (u0, exact) = (
        problem_on(UNIT, p=weight, w=weight),
        (drifting(200, 0.3, 0.05, time) for time in (0, 0.0015)),
    )
    run = solved(
        "drift under exp(-200 x), 30 qubits",
        lambda: pt.diffuse(problem, u0, 0.0015, num_qubits=30),
        lambda frames: distance(frames[0], exact, UNIT),
    )
    print(f"    u(0.8) is {run.result[0](0.8):.7f}")
    for count in (2, 1000):
        times = np.geomspace(1e-4, 0.1, count)
        solved(
            f"a step, at {count} times from 1e-4 to 0.1",
            functools.partial(pt.diffuse, problem_on(UNIT), lambda x: x < 0.3, times),
            lambda frames, times=times: max(
                distance(u, spread_step(0.3, time), UNIT, 501)
                for u, time in zip(frames, times, strict=True)
            ),
        )


def coherent_state():
    well = Well(np.sqrt([1.5, 0.5]), np.array([[1, 1], [1, -1]]) / 2**0.5)
    box, (u0, exact) = [(-10, 10)] * 2, (well.coherent([2, 1], time) for time in (0, 5j))

    def error_of(result):
        x, u = result
        return np.linalg.norm(u - exact(x[:, None], x)) / np.linalg.norm(u)

    runs = [
        solved(
            f"coherent state in 2D, {len(times)} times up to 5",
            functools.partial(pt.evolve, problem_on(box, q=well.q), u0, times),
            lambda frames: distance(frames[-1], exact, box),
        )
        for times in ([5], np.linspace(0, 5, 100))
    ]
    call = functools.partial(peers.split_step, well.q, u0, 10, 5)
    # The error is the splitting's, so a short run tells how many steps reach the aim.
    steps = round(2000 * (error_of(call(64, 2000)) / 0.9e-8) ** 0.5)
    seconds = best_of(call, [(size, steps) for size in (48, 56, 64)], error_of, 1e-8)
    print(f"    that is {seconds / runs[0].seconds:.3g} times as long")


def tunnelling():
    height, width, spread, k0 = 10.0, 0.5, 3.0, 3.0
    barrier = problem_on([(-120, 120)], q=lambda x: height * (abs(x) < width / 2))
    k, x = np.linspace(0.1, 6, 4000), np.linspace(0, 120, 12_001)
    weights = np.exp(-((spread * (k - k0)) ** 2))
    exact = weights @ transmitted(k * k, height, width) / weights.sum()

    def packet(x):
        return np.exp(-(((x + 24) / spread) ** 2) / 2 + 1j * k0 * x) / (np.pi * spread**2) ** 0.25

    solved(
        "tunnelling, the share that passes",
        lambda: pt.evolve(barrier, packet, 12.0),
        lambda frames: abs(np.sum(np.abs(frames[0](x)) ** 2) * x[1] / exact - 1),
    )


def waves():
    coherent_state()
    tunnelling()


def slits():
    """There is no closed form, so the error is against a run at a tenth of the tolerance."""
    box, times = [(-10, 10), (-8, 8)], np.linspace(0, 1.2, 100)
    wall = [[(0, 0.25), span] for span in [(-8, -1.25), (-0.5, 0.5), (1.25, 8)]]

    def packet(x, y):
        return np.exp(-((x + 5) ** 2) / 2 - y * y / 4 + 4j * x)

    call = functools.partial(pt.evolve, problem_on(box, holes=wall), packet, times)
    finer = call(tol=1e-5)[::9]
    run = solved(
        "double slit, 100 frames",
        lambda: call(tol=1e-4),
        lambda frames: max(distance(u, v, box) for u, v in zip(frames[::9], finer, strict=True)),
        repeats=1,
    )
    norms = np.array([u.norm() for u in run.result])
    print(f"    the norm is kept to {np.abs(norms / norms[0] - 1).max():.0e}")


def functions():
    """What results can do as functions."""
    for n in (6, 16, 30, 60):
        u = pt.steady_state(problem_on(UNIT), lambda x: 6 * x, num_qubits=n)  # x - x**3
        x = u.grid[np.random.default_rng(0).integers(len(u.grid), size=1000)]
        run = measure(lambda u=u, x=x: (1 * u).derivative()(x))
        error = np.linalg.norm(run.result - 1 + 3 * x * x) / np.linalg.norm(run.result)
        report(f"a derivative, {n} qubits", run, error, f"u.error {u.error:.0e}")

    u = pt.steady_state(problem_on(UNIT * 2), lambda x, y: 2 * x * (1 - x) + 2 * y * (1 - y))
    run = measure(lambda: np.array([u.integral(), u.expectation(lambda x, y: x * x)]))
    error = np.abs(run.result / [1 / 36, 2 / 7] - 1).max()
    report("an integral and a mean on a square", run, error, f"u.error {u.error:.0e}")

    u = pt.steady_state(problem_on(UNIT * 2), 1)

    def heat():
        along_x, along_y = u.derivative((1, 0)), u.derivative((0, 1))
        sides = along_x.section(x=0) - along_x.section(x=1)
        return (sides + along_y.section(y=0) - along_y.section(y=1)).integral()

    run = measure(heat, 1)
    report("the heat that leaves a square", run, abs(run.result - 1), "")

    def levels(q):
        return pt.solve(pt.EllipticProblem(q=q, box=[(-4, 4)] * 2), k=6).values

    def gate(x, y, z):
        """The potential at a depth z under a square electrode."""
        corners = [(1 + a * x, 1 + b * y) for a in (1, -1) for b in (1, -1)]
        angles = (np.arctan2(s * t, z * np.sqrt(s * s + t * t + z * z)) for s, t in corners)
        return sum(angles) / (2 * np.pi)

    for name, source, exact, depths in [
        ("a charge", charge, potential, (-4, 4)),
        ("a gate", 0, gate, (0.5, 4)),
    ]:
        u = pt.steady_state(problem_on([(-4, 4), (-4, 4), depths]), source, boundary_values=exact)
        closed = measure(lambda exact=exact: levels(lambda x, y: -30 * exact(x, y, 1)), 5)
        run = measure(lambda u=u: levels(-30 * u.section(z=1)), 5)
        error = np.abs(run.result / closed.result - 1).max()
        ratio = run.seconds / closed.seconds
        report(f"six levels in a section near {name}", run, error, f"{ratio:.2f}x a closed form")


def fields():
    flux, p, w, x = 3.2e5, 45, 8000 * 401.79, 0.025
    depth = np.sqrt(p / w * 30)
    rise = 2 * depth / np.sqrt(np.pi) * np.exp(-((x / 2 / depth) ** 2))
    exact = 35 + flux / p * (rise - x * scipy.special.erfc(x / 2 / depth))
    steel = pt.SturmLiouville(p=p, w=w, interval=(0, np.inf), boundary=pt.Flux(flux))
    solved(
        "steel under a flux, u at 25 mm",
        lambda: pt.diffuse(steel, 35, 30),
        lambda u: abs(u[0](x) / exact - 1),
    )
    potential = (lambda x, y: -0.75 * y), (lambda x, y: 0.75 * x)
    dot = pt.EllipticProblem(
        p=0.5, q=lambda x, y: (x * x + y * y) / 2, box=[(-6, 6)] * 2, vector_potential=potential
    )
    ring = pt.SturmLiouville(
        interval=(0, 2 * np.pi), boundary="periodic", vector_potential=lambda x: 0.5 + np.cos(x)
    )
    for name, problem, levels in [
        ("a dot in a magnetic field", dot, [1.25, 1.75, 2.25, 2.75, 3.25, 3.25]),
        ("a ring with half a flux quantum", ring, [0.25, 0.25, 2.25, 2.25, 6.25, 6.25]),
    ]:
        run = measure(lambda problem=problem: pt.solve(problem, k=6, tol=1e-10))
        error = np.abs(run.result.values / levels - 1).max()
        report(f"{name}, 6 levels", run, error, f"estimate {max(run.result.errors / levels):.0e}")


if __name__ == "__main__":
    header("sources and time")
    run_parts(steady, diffusion, waves, slits, fields, functions)
