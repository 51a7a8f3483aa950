"""Problems solved without a qubit count: infinite intervals, high levels, bands, complex q, tables.

Usage: applications.py [bound] [high] [bands] [lossy] [tables] [states]. Errors are relative, except
in `states`.
"""

import math

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.special
from numpy import inf, pi

import paulitrain as pt
from harness import header, measure, report, run_parts

LINE = (-inf, inf)
HYDROGEN = {"q": lambda r: -2 / r, "interval": (0, inf)}
OSCILLATOR = {"q": np.square, "interval": LINE}


def relative(found, exact):
    return np.max(np.abs(found - exact) / np.abs(exact))


def solved(work, definition, exact, peer=None, **options):
    exact = np.atleast_1d(exact)
    run = measure(lambda: pt.solve(pt.SturmLiouville(**definition), k=len(exact), **options))
    text = f"estimate {np.max(run.result.errors / np.abs(exact)):.0e}"
    if peer:
        theirs = measure(peer)
        text += f"; pyslise {theirs.seconds:.2g} s, error {relative(theirs.result, exact):.0e}"
    report(work, run, relative(run.result.values, exact), text)


def bound():
    solved("hydrogen, 30 levels", HYDROGEN, -1 / np.arange(1, 31) ** 2)
    flat = {"q": lambda r: -0.25 / r**2 - 2 / r, "interval": (0, 100)}
    solved("hydrogen in two dimensions", flat, -4)
    disc = {"p": abs, "w": abs, "interval": (0, 1)}
    solved("Bessel", disc, scipy.special.jn_zeros(0, 1) ** 2)
    k = scipy.optimize.brentq(lambda k: k * np.tan(k / 4) - 4 / 3, 1, 3, xtol=1e-15)
    solved("mixed layer", {"w": lambda x: 2.0 * (abs(x) < 0.25), "interval": (-1, 1)}, k * k / 2)


def high(level=10_000):
    def by_pyslise():
        """It needs a finite interval, and is given the one that we chose."""
        import pyslise

        solver = pyslise.Pyslise(lambda x: x * x, -144.2, 144.2, tolerance=1e-12)
        ((_, value, u),) = solver.eigenpairsByIndex(level, level + 1, np.array([0.0, 1.0]))
        assert math.isfinite(u(np.zeros(1))[0][0])
        return value

    solved("level 10,000 of a box", {"interval": (0, pi)}, (level + 1) ** 2, first=level)
    solved("level 10,000 of the oscillator", OSCILLATOR, 2 * level + 1, by_pyslise, first=level)
    solved("the same, by near", OSCILLATOR, 2 * level + 1, near=2 * level + 1.3)
    solved("level 10,000 of hydrogen", HYDROGEN, -1 / (level + 1) ** 2, first=level)


def bands(k=4, ratio=20):
    offsets, charges = np.linspace(0, 1, 100), np.arange(-30, 31)

    def transmon(offset):
        ends = pt.Bloch(2 * pi * offset)
        return pt.SturmLiouville(
            p=4, q=lambda x: -ratio * np.cos(x), interval=(-pi, pi), boundary=ends
        )

    def by_charges(offset):
        diagonals = 4.0 * (charges - offset) ** 2, np.full(len(charges) - 1, -ratio / 2)
        return scipy.linalg.eigvalsh_tridiagonal(*diagonals, "i", (0, k - 1), tol=1e-300)

    run = measure(lambda: np.array([pt.solve(transmon(offset), k=k).values for offset in offsets]))
    exact = np.array([by_charges(offset) for offset in offsets])
    text = f"largest absolute error {np.abs(run.result - exact).max():.0e}"
    report(f"a transmon at 100 offset charges, {k} levels", run, relative(run.result, exact), text)


def lossy(core=12 + 0.5j, cladding=2):
    # In 60 oscillator states, whose basis is scaled to suit the cubic. More would add round-off.
    lower = np.diag(np.sqrt(np.arange(1, 63) / 2), 1)
    x, d = (lower + lower.T) / 1.6, (lower - lower.T) * 1.6
    values = scipy.linalg.eigvals((1j * x @ x @ x - d @ d)[:60, :60])
    cubic = {"q": lambda x: 1j * x**3, "interval": (-10, 10)}
    solved("i x^3, 2 levels", cubic, values[np.argsort(np.abs(values))[:2]])

    def mismatch(value, level):
        inside = np.sqrt(core + value)
        return inside * np.tan(inside - level * pi / 2) - np.sqrt(-value - cladding)

    starts = [-10.6 - 0.5j, -6.6 - 0.4j]
    exact = [scipy.optimize.newton(mismatch, z, args=(i,), tol=1e-14) for i, z in enumerate(starts)]
    slab = {"q": lambda x: -np.where(abs(x) < 1, core, cladding), "interval": LINE}
    solved("a lossy slab, 2 modes", slab, exact)


def tables():
    """A spline through a parabola is that parabola, but each row still costs an element."""
    for rows in (1_000, 10_000, 100_000):
        x = (
            np.linspace(-8, 8, rows)
            + np.pad(np.random.default_rng(0).uniform(-5, 5, rows - 2), 1) / rows
        )
        table = {"q": pt.Table(x, x * x, kind="cubic"), "interval": (-8, 8)}
        solved(f"a cubic table of {rows:,} uneven rows", table, [1, 3, 5])


def states(k=20):
    x, n = np.linspace(-7, 7, 1001), np.arange(k + 1)[:, None]
    norms = np.sqrt(2.0**n * scipy.special.factorial(n) * np.sqrt(pi))
    exact = scipy.special.eval_hermite(n, -x) * np.exp(-x * x / 2) / norms
    raised = pt.SturmLiouville(q=lambda x: x * x + 1e14, interval=(-8, 8))
    run = measure(lambda: pt.solve(raised, k=3))
    found = np.array([run.result.eigenfunction(i)(x) for i in range(3)])
    text = f"estimate {run.result.state_errors.max():.0e}"
    report("states of x^2 + 1e14", run, np.abs(found - exact[:3]).max(), text)

    spectrum, lower = (
        pt.solve(pt.SturmLiouville(**OSCILLATOR), k=k),
        -np.diag(np.sqrt(n[1:, 0] / 2), 1),
    )
    run = measure(lambda: np.array([spectrum.eigenfunction(i, derivative=1)(x) for i in range(k)]))
    wrong = np.abs(run.result - ((lower - lower.T).T @ exact)[:k]).max()
    report(f"slopes of {k} oscillator states", run, wrong, "")
    run = measure(lambda: spectrum.matrix_elements(lambda x: x))
    report("their matrix of x", run, np.abs(run.result - (lower + lower.T)[:k, :k]).max(), "")
    spectrum = pt.solve(pt.SturmLiouville(**HYDROGEN), k=k)
    run = measure(lambda: spectrum.matrix_elements(lambda r: r**-2.0))
    report(
        "hydrogen's matrix of 1 / r^2",
        run,
        np.abs(run.result.diagonal() - 2 / n[1:, 0] ** 3).max(),
        "",
    )


if __name__ == "__main__":
    header("differential equations")
    run_parts(bound, high, bands, lossy, tables, states)
