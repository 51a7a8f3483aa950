"""Random problems with data on their sides, a vector potential or a matrix p, in closed form."""

import math
import warnings

import numpy as np

import paulitrain as pt
from driven import Case, judged
from equations import Trial


def _problem(box, boundary="dirichlet", vector_potential=None, **coefficients):
    if len(box) > 1:
        return pt.EllipticProblem(
            box=box, boundary=boundary, vector_potential=vector_potential, **coefficients
        )
    ends, (potential,) = (
        boundary[0] if isinstance(boundary, list) else boundary,
        vector_potential or [0],
    )
    return pt.SturmLiouville(
        interval=box[0], boundary=ends, vector_potential=potential, **coefficients
    )


def _matrix(rng, count):
    root = np.eye(count) + 0.35 * rng.normal(size=(count, count))
    return root @ root.T + 0.2 * np.eye(count)


def _as_p(matrix):
    return tuple(map(tuple, matrix)) if len(matrix) > 1 else matrix.item()


def sides(rng, count):
    """u is an exponential, and each side gets the data that it has there."""
    length, size = 10 ** rng.uniform(-3, 3, 2)
    box = [(0, length * rng.uniform(0.5, 2)) for _ in range(count)]
    p, k = size * _matrix(rng, count), (rng.normal(size=count) + 1j * rng.integers(2)) / length
    q, h = size / length**2 * 10 ** rng.uniform(-1, 1), size / length * 10 ** rng.uniform(-2, 2)

    def u(*x):
        return np.exp(sum(map(np.multiply, k, x)))

    def condition(inflow):
        return [
            pt.Dirichlet(u),
            pt.Flux(lambda *x: inflow * u(*x)),
            pt.Convection(h, lambda *x: (1 + inflow / h) * u(*x)),
        ][rng.integers(3)]

    boundary = [(condition(-slope), condition(slope)) for slope in p @ k]
    problem = _problem(box, boundary, p=_as_p(p), q=q)

    def solve(tol):
        return [pt.steady_state(problem, lambda *x: (q - k @ p @ k) * u(*x), tol=tol)]

    return Case(box, solve, [u], 1e-13)


def _gradient(rng, count):
    """Return a random function, and its gradient."""
    k, slope, height = rng.normal(size=count), 2 * rng.normal(size=count), rng.normal()

    def angle(*x):
        return sum(map(np.multiply, slope, x)) + height * np.sin(sum(map(np.multiply, k, x)))

    def part(axis):
        return lambda *x: slope[axis] + height * k[axis] * np.cos(sum(map(np.multiply, k, x)))

    return angle, [part(axis) for axis in range(count)]


def gauges(rng, count):
    """A gradient only gives a standing wave a phase."""
    (angle, potential), numbers = _gradient(rng, count), rng.integers(1, 4, count)
    ends, wave = [("dirichlet", np.sin), ("neumann", np.cos)][rng.integers(2)]
    box, level, time = [(0, np.pi)] * count, 1 + numbers @ numbers, rng.uniform(0.02, 0.3)
    problem, kind = _problem(box, ends, potential, q=1), rng.integers(3 if count < 3 else 2)

    def mode(*x):
        return np.exp(1j * angle(*x)) * math.prod(
            wave(n * a) for n, a in zip(numbers, x, strict=True)
        )

    def solve(tol):
        if kind:
            return (pt.diffuse, pt.evolve)[kind - 1](problem, mode, time, tol=tol)
        return [pt.steady_state(problem, mode, tol=tol)]

    factor = [1 / level, np.exp(-level * time), np.exp(-1j * level * time)][kind]
    return Case(box, solve, [lambda *x: factor * mode(*x)], 1e-13)


def trap_levels(p, field, count):
    """Of p, q = r**2 and A = (-field y, 0). Hamilton's equations are linear, and space them."""
    momentum = np.array([[0, field, 1, 0], [0, 0, 0, 1]])
    energy = momentum.T @ p @ momentum + np.diag([1, 1, 0, 0])
    rates = np.linalg.eigvals(2 * np.kron([[0, 1], [-1, 0]], np.eye(2)) @ energy).imag
    low, high = np.sort(rates)[2:]
    return np.sort(np.add.outer(low * np.arange(0.5, count), high * np.arange(0.5, count)), None)[
        :count
    ]


def _dot_trial(rng):
    p, field, k = _matrix(rng, 2) / 2, rng.uniform(0, 3), rng.integers(1, 6)
    _, (first, second) = _gradient(rng, 2)
    potential = (lambda x, y: first(x, y) - field * y), second
    dot = _problem([(-9, 9)] * 2, "dirichlet", potential, p=_as_p(p), q=lambda x, y: x * x + y * y)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        spectrum = pt.solve(dot, k=k, tol=10 ** rng.uniform(-9, -3))
    misses = abs(spectrum.values - trap_levels(p, field, k))
    return Trial("dot, 2D", bool(caught), max(misses / (spectrum.errors + 1e-13)))


def terms_trial(rng):
    if rng.random() < 0.25:
        return _dot_trial(rng)
    family, count = (sides, gauges)[rng.integers(2)], rng.choice([1, 2, 3], p=[0.45, 0.45, 0.1])
    tol = 10 ** rng.uniform(-11 + 3 * (count - 1), -3)
    return Trial(f"{family.__name__}, {count}D", *judged(family(rng, count), tol))
