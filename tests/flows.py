"""Drifts, pulses and wave packets in closed form, and random problems that have one."""

import itertools
import math
import warnings

import numpy as np
import scipy.linalg

import paulitrain as pt
from driven import Case, judged
from equations import Trial

WALLS = list(itertools.product(["dirichlet", "neumann"], repeat=2))


def boundary_layer(p):
    """Of -p Laplace u + u_x = 0 on the unit square, with u = sin(pi y) at x = 0 and else 0."""
    root = np.sqrt(1 + (2 * np.pi * p) ** 2)
    slow, fast = -2 * p * np.pi**2 / (1 + root), (1 + root) / (2 * p)

    def u(x, y):
        along = np.exp(slow * x) - np.exp(slow + fast * (x - 1))
        return along / (1 - np.exp(slow - fast)) * np.sin(np.pi * y)

    return u


def ornstein_uhlenbeck(matrix, p, centre, variance, time):
    """The density under the drift matrix @ x, from a round Gaussian of mass 1."""
    count, flow = len(matrix), scipy.linalg.expm(np.multiply(matrix, time))
    last = scipy.linalg.solve_continuous_lyapunov(matrix, -2 * p * np.eye(count))
    covariance = last + flow @ (variance * np.eye(count) - last) @ flow.T

    def u(*x):
        offsets = np.stack(np.broadcast_arrays(*x), -1) - flow @ centre
        exponents = np.sum(offsets @ np.linalg.inv(covariance) * offsets, axis=-1)
        return np.exp(-exponents / 2) / np.sqrt(np.linalg.det(2 * np.pi * covariance))

    return u


def free_packet(k, time, centre=0.0, width=1.0):
    """A Gaussian under i u_t = -u''."""
    spread = width**2 + 2j * time

    def u(x):
        exponent = 1j * k * (x - k * time) - (x - centre - 2 * k * time) ** 2 / (2 * spread)
        return width / np.sqrt(spread) * np.exp(exponent)

    return u


def forced_oscillator(force, frequency, time):
    """From the ground state, under p = 1/2 and q = x**2 / 2 - force x cos(frequency t)."""

    def path(t):
        height = force / (1 - frequency**2)
        x, v = np.cos(frequency * t) - np.cos(t), np.sin(t) - frequency * np.sin(frequency * t)
        return height * x, height * v

    nodes, weights = np.polynomial.legendre.leggauss(200)
    (x, v), (centre, speed) = path(t := time * (nodes + 1) / 2), path(time)
    action = time / 2 * weights @ ((v * v - x * x - 1) / 2 + force * x * np.cos(frequency * t))
    return lambda x: np.exp(-((x - centre) ** 2) / 2 + 1j * (speed * (x - centre) + action))


def stated(box, boundary="dirichlet", drift=None, points=(), **coefficients):
    """A problem on one axis or more, from a box's arguments."""
    if len(box) > 1:
        return pt.EllipticProblem(
            box=box, boundary=boundary, drift=drift, points=points, **coefficients
        )
    ends, (b,) = boundary[0] if isinstance(boundary, list) else boundary, drift or [0]
    return pt.SturmLiouville(
        interval=box[0], boundary=ends, drift=b, points=np.ravel(points), **coefficients
    )


def _dot(vector, x):
    return sum(map(np.multiply, vector, x))


def _conditions(rng, u, inflows, h, wrap=lambda f: f):
    """For each axis, two conditions that u meets. `inflows` are through the right sides, over u."""

    def condition(inflow):
        return [
            pt.Dirichlet(wrap(u)),
            pt.Flux(wrap(lambda *x: inflow * u(*x))),
            pt.Convection(h, wrap(lambda *x: (1 + inflow / h) * u(*x))),
        ][rng.integers(3)]

    return [(condition(-inflow), condition(inflow)) for inflow in inflows]


def carried(rng, count):
    """The steady state exp(k . x) under a drift, with the data that it has on each side."""
    length, p = 10 ** rng.uniform(-3, 3, 2)
    box, k = (
        [(0, length * rng.uniform(0.5, 2)) for _ in range(count)],
        rng.normal(size=count) / length,
    )
    b = rng.normal(size=count) * p / length * 10 ** rng.uniform(-1, 2 - count / 2)
    q, h = p / length**2 * 10 ** rng.uniform(-1, 1), p / length * 10 ** rng.uniform(-1, 2)

    def u(*x):
        return np.exp(_dot(k, x))

    def source(*x):
        return (q + b @ k - p * k @ k) * u(*x)

    problem = stated(box, _conditions(rng, u, p * k - b, h), list(b), p=p, q=q)
    return Case(box, lambda tol: [pt.steady_state(problem, source, tol=tol)], [u], 1e-13)


def layer(rng, count):
    p, box = 10 ** rng.uniform(-8, -1), [(0, 1)] * count
    if count == 1:
        problem = stated(box, drift=[1], p=p)
        exact = lambda x: x - (np.exp((x - 1) / p) - np.exp(-1 / p)) / -np.expm1(-1 / p)  # noqa: E731
        return Case(box, lambda tol: [pt.steady_state(problem, 1, tol=tol)], [exact])
    inlet = pt.Dirichlet(lambda x, y: np.sin(np.pi * y))
    problem = stated(box, [(inlet, "dirichlet"), "dirichlet"], (1, 0), p=p)
    return Case(box, lambda tol: [pt.steady_state(problem, tol=tol)], [boundary_layer(p)])


def _linear_drift(rng, count):
    turn = rng.normal(size=(count, count))
    matrix = turn - turn.T - np.diag(rng.uniform(1, 2, count))
    return matrix, [lambda *x, row=row: _dot(row, x) for row in matrix]


def cloud(rng, count):
    (matrix, drift), box = _linear_drift(rng, count), [(-7, 7)] * count
    start = rng.uniform(-1, 1, count), rng.uniform(0.2, 0.5)
    times = np.sort(10 ** rng.uniform(-2, 1.5, 2))
    u0, *exact = (ornstein_uhlenbeck(matrix, 0.5, *start, time) for time in (0, *times))
    problem = stated(box, [pt.Flux(0), "dirichlet"][rng.integers(2)], drift, p=0.5)
    return Case(box, lambda tol: pt.diffuse(problem, u0, times, tol=tol), exact, 1e-13)


def ramped(rng, count):
    """u is exp(k . x) g(t), and q, the source and the data on each side all depend on time."""
    is_wave, (length, p, w) = rng.integers(2), 10 ** rng.uniform(-2, 2, 3)
    box, k, unit = [(0, length)] * count, rng.normal(size=count) / length, w * length**2 / p
    rate, frequency = 1j if is_wave else 1, 10 ** rng.uniform(0, 1.3) / unit
    b = rng.normal(size=count) * 3 * p / length * (not is_wave) * rng.integers(2)
    times = np.sort(unit * rng.uniform(-0.5 * is_wave, 1, 2))

    def u(*x):
        return np.exp(_dot(k, x[:-1]) + np.sin(frequency * x[-1]))

    def q(*x):
        return 3 * p / length**2 * np.cos(frequency * x[-1] + x[0] / length)

    def source(*x):
        rest = w * frequency * np.cos(frequency * x[-1]) / rate + q(*x) + b @ k - p * k @ k
        return (-1 if is_wave else 1) * rest * u(*x)

    def at(time):
        return lambda *x: u(*x, time)

    def solve(tol):
        call = pt.evolve if is_wave else pt.diffuse
        return call(problem, at(0), times, source=pt.TimeDependent(source), tol=tol)

    boundary = _conditions(rng, u, p * k - b, p / length, pt.TimeDependent)
    problem = stated(box, boundary, list(b), p=p, w=w, q=pt.TimeDependent(q))
    return Case(box, solve, [*map(at, times)], 1e-13)


def pulsed(rng, count):
    """One mode is fed by a short named pulse, and then damped or turned by a q that switches on."""
    is_wave, box, level = rng.integers(2), [(0, np.pi)] * count, count
    start, width, switch, height = (
        rng.uniform(0.1, 0.5),
        10 ** rng.uniform(-7, -2),
        rng.uniform(0.6, 0.9),
        rng.uniform(0, 8),
    )
    rate, named = 1j if is_wave else 1, start + width * rng.choice([0, 0.5, 1])

    def mode(*x):
        return math.prod(map(np.sin, x))

    def source(*x):
        return (
            mode(*x[:-1])
            * (start < x[-1] < start + width)
            * np.sin(np.pi * (x[-1] - start) / width) ** 2
            / width
        )

    z = rate * level * width
    fed = np.expm1(z) / z / 2 / (1 + (z / 2 / np.pi) ** 2) * np.exp(rate * level * start)
    factor = (1 + (-1j if is_wave else 1) * fed) * np.exp(-rate * (level + height * (1 - switch)))
    problem = stated(box, q=pt.TimeDependent(lambda *x: height * (x[-1] > switch)))

    def solve(tol):
        call = pt.evolve if is_wave else pt.diffuse
        return call(problem, mode, 1, source=pt.TimeDependent(source, breaks=named), tol=tol)

    return Case(box, solve, [lambda *x: factor * mode(*x)], 1e-13)


def shaken(rng, count):
    """Along x, an oscillator is forced. A named point keeps half of these on the elements."""
    force, frequency, box = (
        rng.uniform(0.1, 0.6),
        rng.choice([0.4, 1.5]) + rng.uniform(0, 0.3),
        [(-11, 11)] * count,
    )
    times, points = np.sort(rng.uniform(-3, 6, 3)) / count, [[0.3] * count][: rng.integers(2)]

    def q(*x):
        return sum(y * y for y in x[:-1]) / 2 - force * x[0] * np.cos(frequency * x[-1])

    def at(time):
        along, across = (forced_oscillator(f, frequency, time) for f in (force, 0))
        return lambda x, *others: along(x) * math.prod(map(across, others))

    problem = stated(box, p=0.5, q=pt.TimeDependent(q), points=points)
    return Case(
        box, lambda tol: pt.evolve(problem, at(0), times, tol=tol), [*map(at, times)], 1e-13
    )


def between_walls(ends, k, time, centre, width):
    """A free packet on (0, 1), by images."""
    free, shifts = free_packet(k, time, centre, width), np.arange(-40, 41)
    if isinstance(ends, pt.Bloch):
        return lambda x: free(x[..., None] + shifts) @ np.exp(-1j * ends.phase * shifts)
    left, right = (1 if end == "neumann" else -1 for end in ends)
    signs = float(left * right) ** shifts
    return lambda x: (
        (free(x[..., None] + 2 * shifts) + left * free(2 * shifts - x[..., None])) @ signs
    )


def bouncing(rng, count):
    kinds = [*WALLS, pt.Bloch(rng.uniform(-7, 7))]
    ends, k = (
        [kinds[i] for i in rng.integers(5, size=count)],
        rng.normal(size=count) * 300 / count**3,
    )
    box, times, q = [(0, 1)] * count, np.sort(rng.uniform(-0.01, 0.01, 2)), rng.normal() * 100 - 20j

    def at(time):
        factors = [
            between_walls(e, along, time, 0.45, 0.05) for e, along in zip(ends, k, strict=True)
        ]
        return lambda *x: (
            np.exp(-1j * q * time) * math.prod(f(y) for f, y in zip(factors, x, strict=True))
        )

    problem = stated(box, ends, q=q)
    return Case(
        box, lambda tol: pt.evolve(problem, at(0), times, tol=tol), [*map(at, times)], 1e-12
    )


def scattered(rng, count):
    """A packet meets a smooth barrier and absorbing layers. The oracle is the finite elements."""
    height, width, k = rng.uniform(-10, 30), 10 ** rng.uniform(-1.3, 0), rng.uniform(1, 6)
    box, time, power = [(-20, 20)], rng.uniform(0.5, 4), rng.integers(2, 5)

    def q(x):
        return (
            height / np.cosh((x - 0.1) / width) ** 2
            - 20j * (np.maximum(abs(x) - 12, 0) / 8) ** power
        )

    u0 = free_packet(k, 0, -6)
    exact = pt.evolve(stated(box, q=q, points=[0.1]), u0, time, tol=1e-7)
    return Case(
        box, lambda tol: pt.evolve(stated(box, q=q), u0, time, tol=max(tol, 1e-6)), exact, 1e-7
    )


def _levels_trial(rng, count):
    k, numbers = rng.integers(1, 6), np.array(list(itertools.product(range(7), repeat=count)))
    if count < 3 and rng.integers(2):
        matrix, drift = _linear_drift(rng, count)
        problem, exact = (
            stated([(-7, 7)] * count, pt.Flux(0), drift, p=0.5),
            -numbers @ np.linalg.eigvals(matrix),
        )
    else:
        b = rng.normal(size=count) * 10 ** rng.uniform(0, 2.5 - count / 1.5)
        problem, exact = (
            stated([(0, 1)] * count, drift=list(b)),
            b @ b / 4 + np.pi**2 * np.sum((numbers + 1) ** 2, 1),
        )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        spectrum = pt.solve(problem, k=k, tol=10 ** rng.uniform(-11 + count, -3))
    misses = np.abs(spectrum.values[:, None] - exact).min(axis=1)
    misses = np.maximum(misses, abs(spectrum.values.real - np.sort(exact.real)[:k]))
    return Trial(f"levels, {count}D", bool(caught), max(misses / (spectrum.errors + 1e-13)))


# With the most axes that each is tried on.
FAMILIES = {
    carried: 3,
    layer: 2,
    cloud: 2,
    ramped: 3,
    pulsed: 2,
    shaken: 2,
    bouncing: 3,
    scattered: 1,
}


def flows_trial(rng):
    count = rng.choice([1, 2, 3], p=[0.55, 0.35, 0.1])
    if rng.random() < 0.12:
        return _levels_trial(rng, count)
    family, most = list(FAMILIES.items())[rng.integers(len(FAMILIES))]
    count = min(count, most)
    tol = 10 ** rng.uniform(-12 + 2 * count, -3)
    return Trial(f"{family.__name__}, {count}D", *judged(family(rng, count), tol))
