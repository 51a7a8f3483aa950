"""The element method on standard problems, many states, tables and fast oscillation.

Usage: elements.py [standard] [many] [tables] [oscillation]. Errors are over max(1, |eigenvalue|).
"""

import json
import math
import os
import statistics
import subprocess
import sys
import tempfile
import time
import types
from pathlib import Path

import numpy as np
import scipy.linalg

import paulitrain as pt
from harness import GIB, Measured, header, measure, measure_short, report, run_parts
from problems import PROBLEMS, REGULAR
from references import error, extended_levels, piecewise_linear_levels


def with_math(function):
    """pyslise calls its functions on one number at a time, where math is faster than NumPy."""
    return types.FunctionType(function.__code__, {"np": math}) if callable(function) else function


def by_pyslise(definition, k, x):
    """Only problems in Schroedinger form can be given to its fastest solver."""
    import pyslise

    def function(name, default):
        value = definition.get(name, default)
        return value if callable(value) else lambda x: value

    def condition(end):
        named = {"dirichlet": (0, 1), "neumann": (1, 0)}
        return np.array(named[end] if isinstance(end, str) else (end.beta, -end.alpha), float)

    ends = definition.get("boundary", "dirichlet")
    ends = (ends, ends) if isinstance(ends, str) else ends
    p, q, w = function("p", 1.0), function("q", 0.0), function("w", 1.0)
    if ends[0] == "periodic":
        solver = pyslise.PyslisePeriodic(q, *definition["interval"], tolerance=1e-12)
        pairs = [(v, u) for _, v, own in solver.eigenpairsByIndex(0, k) for u in own]
    else:
        if "p" in definition or "w" in definition:
            solver = pyslise.SturmLiouville(p, q, w, *definition["interval"], tolerance=1e-12)
        else:
            solver = pyslise.Pyslise(q, *definition["interval"], tolerance=1e-12)
        pairs = [pair[1:] for pair in solver.eigenpairsByIndex(0, k, *map(condition, ends))]
    return np.array([value for value, _ in pairs]), np.array([u(x)[0] for _, u in pairs])


def by_elements(definition, k, x):
    spectrum = pt.solve(pt.SturmLiouville(**definition), 36, k)
    return spectrum, np.array([spectrum.eigenfunction(i)(x) for i in range(k)])


def standard():
    """Values, and eigenfunctions on 1,000 points. Each solver starts from the bare functions."""
    ratios = []
    for name, (definition, known) in PROBLEMS.items():
        levels, exact = list(known), np.array(list(known.values()))
        arguments = definition, max(levels) + 1, np.linspace(*definition["interval"], 1000)
        for_scalars = {key: with_math(value) for key, value in definition.items()}, *arguments[1:]
        ours, theirs = [], []
        # In turns, so that both see the same machine.
        for _ in range(5):
            ours.append(measure_short(lambda a=arguments: by_elements(*a)))
            if name in REGULAR:
                theirs.append(measure_short(lambda a=for_scalars: by_pyslise(*a)))
        run = min(ours, key=lambda run: run.seconds)
        spectrum, curves = run.result
        text = f"estimate {error(spectrum.errors[levels] + exact, exact):.0e}"
        if theirs:
            peer = min(theirs, key=lambda run: run.seconds)
            values, peer_curves = peer.result
            ratios.append(run.seconds / peer.seconds)
            apart = np.minimum(*(np.abs(curves - s * peer_curves).max(axis=1) for s in (1, -1)))
            text += (
                f"; {ratios[-1]:.2f} of pyslise's {peer.seconds:.2g} s, whose error is "
                f"{error(values[levels], exact):.0e}; eigenfunctions {apart.max():.0e} apart"
            )
        report(f"{name}, {len(curves)} states", run, error(spectrum.values[levels], exact), text)
    print(f"geometric mean: {statistics.geometric_mean(ratios):.2f} of pyslise's time")


def many(k=300):
    oscillator = pt.SturmLiouville(q=np.square, interval=(-30, 30))
    for work, read in [("", lambda s: s), (", with trains", lambda s: s.states and s)]:
        run = measure(lambda read=read: read(pt.solve(oscillator, 40, k)))
        exact = 2.0 * np.arange(k) + 1
        report(f"oscillator, {k} states{work}", run, error(run.result.values, exact), "")


def noisy(rows, level, noise):
    x = np.linspace(-5, 5, rows)
    return x, level(x) + noise * np.random.default_rng(rows).standard_normal(rows)


def command(*words):
    """Run the command in a process of its own, start-up included."""
    start = time.perf_counter()
    child = subprocess.Popen([sys.executable, "-m", "paulitrain", *words], stdout=subprocess.PIPE)
    with child.stdout:
        output = child.stdout.read()
    peak = os.wait4(child.pid, 0)[2].ru_maxrss * 1024 / GIB
    return Measured(time.perf_counter() - start, peak, peak, json.loads(output))


def tables():
    runs = []
    # The commands come first, since a child's peak memory is never below its parent's.
    with tempfile.TemporaryDirectory() as folder:
        for rows in (10_000, 100_000):
            x, q = noisy(rows, np.square, 1.0)
            np.savetxt(path := Path(folder, "q.csv"), np.transpose([x, q]), delimiter=",")
            words = "solve", "--q", path, "--interval", "-5", "5", "--states", "3", "--json"
            runs.append((x, q, min((command(*words) for _ in range(3)), key=lambda r: r.seconds)))
    for x, q, run in runs:
        values = np.array(run.result["values"])
        wrong = error(values, piecewise_linear_levels(x, q, np.ones_like(x), values))
        text = f"{run.seconds / runs[0][2].seconds:.1f}x the first's time"
        report(f"the command on a table of {len(x):,} rows", run, wrong, text)

    x, w = noisy(5001, lambda x: 2 + np.sin(x), 0.1)
    problem = pt.SturmLiouville(w=lambda at: np.interp(at, x, w), interval=(-5, 5))
    run = measure(lambda: pt.solve(problem, 30, 5))
    wrong = error(run.result.values, piecewise_linear_levels(x, 0 * x, w, run.result.values))
    report("np.interp of 5,001 points as w, 5 states", run, wrong, "")


def oscillation(n=21, k=2):
    def q(x):
        return 2e8 * np.cos(2e4 * x) + 4e7 * np.cos(2e4 * 1.618033988749895 * x)

    def by_scipy():
        x, h = np.linspace(-1, 1, 2**n + 2, retstep=True)
        bands = 2 / h**2 + q(x[1:-1]), np.full(2**n - 1, -1 / h**2)
        return scipy.linalg.eigh_tridiagonal(*bands, select="i", select_range=(0, k - 1))

    problem = pt.SturmLiouville(q=q, interval=(-1, 1))
    run, peer = measure(lambda: pt.solve(problem, n, k)), measure(by_scipy)
    exact = extended_levels(q(np.asarray(problem.grid(n))), problem.grid(n).h, peer.result[1].T)
    text = (
        f"{run.seconds / peer.seconds:.2f} of SciPy's {peer.seconds:.2g} s, whose error is "
        f"{error(peer.result[0], exact):.0e}"
    )
    report(f"quasi-periodic q, {n} qubits, {k} states", run, error(run.result.values, exact), text)


if __name__ == "__main__":
    header("hp finite elements")
    run_parts(tables, standard, many, oscillation)
