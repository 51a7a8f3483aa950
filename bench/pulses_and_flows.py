"""Drifts, pulses and fast waves, beside split-step FFT.

Usage: pulses_and_flows.py [flows] [packets] [pulses] [contact] [walls]. Errors are relative, and
root mean squares unless a row names one value.
"""

import functools
import sys
from pathlib import Path

import numpy as np

import driven_peers as peers
import paulitrain as pt
from harness import best_of, header, run_parts
from sources_and_time import solved

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from driven import distance, problem_on
from flows import boundary_layer, free_packet, ornstein_uhlenbeck


def flows():
    square, inlet = [(0, 1)] * 2, pt.Dirichlet(lambda x, y: np.sin(np.pi * y))
    for p in (1e-2, 1e-7):
        problem = problem_on(
            square, p=p, drift=(1, 0), boundary=[(inlet, "dirichlet"), "dirichlet"]
        )
        x, exact = np.array([0.5, 1 - p]), boundary_layer(p)
        solved(
            f"a layer of width {p:g}, u in it and outside",
            functools.partial(pt.steady_state, problem),
            lambda u, x=x, exact=exact: np.abs(u(x, 0.5) - exact(x, 0.5)).max(),
        )
    box, turn = [(-6, 6)] * 2, np.array([[-1, -2], [2, -1]])
    drift = (lambda x, y: -x - 2 * y), (lambda x, y: 2 * x - y)
    problem = problem_on(box, p=0.5, drift=drift, boundary=pt.Flux(0))
    u0, exact = (ornstein_uhlenbeck(turn, 0.5, [1.5, 0], 0.25, time) for time in (0, 1))
    run = solved(
        "Ornstein-Uhlenbeck with a rotating drift",
        lambda: pt.diffuse(problem, u0, 1),
        lambda frames: distance(frames[0], exact, box),
    )
    print(f"    the mass is kept to {abs(run.result[0].integral() - 1):.0e}")


def packets():
    line, ring = problem_on([(-np.inf, np.inf)]), problem_on([(0, 1)], boundary="periodic")
    solved(
        "k = 25 on the infinite line",
        lambda: pt.evolve(line, free_packet(25, 0), 1),
        lambda frames: distance(frames[0], free_packet(25, 1), [(20, 80)]),
    )
    u0, exact = (free_packet(1e4, time, 0.3, 0.02) for time in (0, 1.5e-5))
    solved(
        "k = 1e4 on a ring",
        lambda: pt.evolve(ring, u0, 1.5e-5),
        lambda frames: distance(frames[0], exact, [(0, 1)]),
    )

    def in_the_plane(time):
        return lambda x, y: free_packet(15, time, -3)(x) * free_packet(0, time)(y)

    box = [(-12, 12)] * 2
    solved(
        "k = 15 in 2D",
        lambda: pt.evolve(problem_on(box), in_the_plane(0), 0.2),
        lambda frames: distance(frames[0], in_the_plane(0.2), box),
    )


def beside_split_step(work, call, tol, strang, shapes, trial_steps):
    """There is no closed form, so errors are against our own run at a thirtieth of `tol`."""
    (finer,) = call(tol=tol / 30)
    box = strang.args[4]
    run = solved(work, lambda: call(tol=tol), lambda frames: distance(frames[0], finer, box))

    def error_of(result):
        x, u = result
        return np.linalg.norm(u - finer(*x)) / np.linalg.norm(u)

    # Its error is the splitting's, so a short run tells how many steps reach the aim.
    steps = trial_steps * (error_of(strang(shapes[-1], trial_steps)) / tol) ** 0.5
    settings = [(shape, round(more * steps)) for shape in shapes for more in (1.02, 1.15)]
    seconds = best_of(strang, settings, error_of, tol)
    print(f"    that is {seconds / run.seconds:.3g} times as long")


def pulses():
    q = pt.TimeDependent(lambda x, t: x * x / 2 - x * np.cos(0.7 * t) / 2)
    solved(
        "a driven oscillator, the mean of x",
        lambda: pt.evolve(problem_on([(-10, 10)], p=0.5, q=q), lambda x: np.exp(-x * x / 2), 10),
        lambda frames: abs(frames[0].expectation(lambda x: x) - (np.cos(7) - np.cos(10)) / 1.02),
    )
    box, frequency = [(-100, 100)], 0.057
    time = 4 * np.pi / frequency

    def atom(x):
        return -1 / np.sqrt(x * x + 2)

    def absorbing_atom(x):
        return atom(x) - 5e-3j * np.maximum(abs(x) - 70, 0) ** 2

    def field(t):
        return 0.06 * np.sin(np.pi * t / time) ** 2 * np.sin(frequency * t)

    u0 = pt.solve(problem_on(box, p=0.5, q=atom)).eigenfunction(0)
    q = pt.TimeDependent(lambda x, t: absorbing_atom(x) + x * field(t))
    beside_split_step(
        "a soft-core atom in a pulse",
        functools.partial(pt.evolve, problem_on(box, p=0.5, q=q), u0, time),
        1e-6,
        functools.partial(peers.strang, 0.5, absorbing_atom, field, u0, box, time),
        [(n,) for n in (512, 640, 768)],
        20_000,
    )


def contact():
    box, time = [(-16, 16), (-12, 12)], 2.0

    def q(x, y):
        layers = np.maximum(abs(x) - 11, 0) ** 2 + np.maximum(abs(y) - 7, 0) ** 2
        return 40 * np.exp(-x * x) * (1 - np.exp(-y * y / 2)) - 3j * layers

    def u0(x, y):
        return np.exp(-((x + 6) ** 2 + y * y) / 3 + 4j * x)

    beside_split_step(
        "a point contact with absorbing layers",
        functools.partial(pt.evolve, problem_on(box, q=q), u0, time),
        1e-4,
        functools.partial(peers.strang, 1, q, None, u0, box, time),
        [(96, 64), (108, 72), (120, 72), (120, 80), (128, 96)],
        400,
    )


def walls():
    box, time = [(-10, 10), (-8, 8)], 1.2
    holes = [[(0, 0.25), span] for span in [(-8, -1.25), (-0.5, 0.5), (1.25, 8)]]

    def u0(x, y):
        return np.exp(-((x + 5) ** 2) / 2 - y * y / 4 + 4j * x)

    def wall(height, x, y):
        return height * ((x > 0) & (x < 0.25) & ((abs(y) < 0.5) | (abs(y) > 1.25)))

    def run(**definition):
        return pt.evolve(problem_on(box, **definition), u0, time, tol=1e-4)

    held = solved("a double slit of holes", lambda: run(holes=holes), lambda _: np.nan, repeats=1)
    for height in (1e6, 1e10):
        high = solved(
            f"a wall of q = {height:.0e}, against that",
            functools.partial(run, q=functools.partial(wall, height)),
            lambda frames: distance(frames[0], held.result[0], box),
            repeats=1,
        )
        print(f"    that is {high.seconds / held.seconds:.3g} times as long")


if __name__ == "__main__":
    header("pulses and flows")
    run_parts(flows, packets, pulses, contact, walls)
