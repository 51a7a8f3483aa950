"""The Pauli terms of operators whose coefficients are functions. Needs 13 GiB.

Usage: functions.py [fitted] [exact]
"""

import numpy as np

import paulitrain as pt
from harness import header, measure, report, run_parts
from paulitrain.pauli.entries import BlockMatrix
from paulitrain.pauli.pauli_sum import blocks_of

# NumPy evaluates a function fastest in pieces that stay in cache.
PIECE = 2**14


def morse(x):
    return 10 * (1 - np.exp(1 - x)) ** 2


def quartic(x, y):
    return x**2 + y**2 + (x**2 + y**2) ** 2


def smooth_p(x):
    return 2 + np.sin(x)


def entries(terms, x, columns):
    """The entries (j ^ x, j), summed value by value. Column j lacks the top bit of x."""
    total, columns = np.zeros(len(columns)), np.asarray(columns, np.uint64)
    for block in (BlockMatrix.of(b) for b in blocks_of(terms) if b.shapes[0, 0] == x):
        for at in np.flatnonzero(columns & ~np.uint64(block.varying) == block.anchor):
            total[at] += block.weights.real @ (
                1.0 - 2 * (np.bitwise_count(block.z & columns[at]) & 1)
            )
    return total


def potential(name, problem_of, q, n, tol):
    """The error is that of q at some nodes, over its largest value there.

    Beside 2 / h**2 the diagonal has no digits left for q, so that check is made with a tiny p.
    """
    run = measure(lambda: pt.decompose(problem_of(q=q).discretize(n), tol=tol))
    problem = problem_of(q=q, p=1e-60)
    alone, grids = pt.decompose(problem.discretize(n), tol=tol), problem.grid(n)
    grids = [grids] if isinstance(grids, pt.Grid) else grids
    nodes = np.random.default_rng(0).integers(2**n, size=(len(grids), 100))
    nodes[:, 0] = 0
    exact = q(*(grid[along] for grid, along in zip(grids, nodes, strict=True)))
    columns = sum(along << n * i for i, along in enumerate(nodes[::-1]))
    error = np.abs(entries(alone, 0, columns) - exact).max() / exact.max()
    count = len(run.result) - len(pt.decompose(problem_of().discretize(n))) + 1
    report(f"{name}, {len(grids)} x {n} qubits, tol={tol}", run, error, f"{count} terms of q")


def coupling_error(terms, grid, widths):
    """That of -p / h**2 between some neighbours, over its size."""
    errors, n = [], grid.num_qubits
    for width in widths:
        nodes = np.random.default_rng(0).integers(2 ** (n - width), size=3) << width
        nodes += 2 ** (width - 1) - 1
        exact = -smooth_p(grid[nodes] + grid.h / 2) / grid.h**2
        errors += [np.abs(entries(terms, 2**width - 1, nodes) / exact - 1).max()]
    return max(errors)


def fitted():
    def on_line(**coefficients):
        return pt.SturmLiouville(interval=(0, 6), **coefficients)

    def on_square(**coefficients):
        return pt.EllipticProblem(box=[(-4.5, 4.5)] * 2, **coefficients)

    for n in (28, 60):
        potential("Morse", on_line, morse, n, 1e-10)
    for n in (14, 30):
        potential("quartic", on_square, quartic, n, 1e-8)
    problem = pt.SturmLiouville(p=smooth_p, interval=(0, 1))
    run = measure(lambda: pt.decompose(problem.discretize(40), tol=1e-8))
    error = coupling_error(run.result, problem.grid(40), (1, 2, 20, 39))
    report("p = 2 + sin(x), 40 qubits, tol=1e-8", run, error, f"{len(run.result):.2g} terms")


def sampled(grid):
    """p after each node, and q at it."""
    p, q = np.empty((2, len(grid)))
    offsets = np.arange(PIECE) * grid.h + grid[0]
    for start in range(0, len(grid), PIECE):
        x, piece = offsets + start * grid.h, slice(start, start + PIECE)
        p[piece], q[piece] = smooth_p(x + grid.h / 2), np.exp(x)
    return p, q


def two_functions(n, repeats):
    problem = pt.SturmLiouville(p=smooth_p, q=np.exp, interval=(0, 1))
    grid, run = problem.grid(n), measure(lambda: pt.decompose(problem.discretize(n)), repeats)
    error, run = coupling_error(run.result, grid, (6, 20)), run._replace(result=None)
    calls = measure(lambda: sampled(grid), repeats)
    faces, diagonal = calls.result
    faces /= grid.h**2
    diagonal += faces
    diagonal[1:] += faces[:-1]
    diagonal[0] += smooth_p(grid[0] - grid.h / 2) / grid.h**2
    operator = pt.Tridiagonal(diagonal, np.negative(faces, out=faces)[:-1])
    arrays = measure(lambda: pt.decompose(operator), repeats).seconds
    comparison = (
        f"{run.seconds / (calls.seconds + arrays):.2f} times the sum of calling them "
        f"({calls.seconds:.2f} s) and decomposing arrays ({arrays:.2f} s)"
    )
    report(f"p = 2 + sin(x), q = exp(x), {n} qubits", run, error, comparison)


def exact():
    two_functions(26, 5)
    two_functions(28, 3)


if __name__ == "__main__":
    header("Operators from functions")
    run_parts(fitted, exact)
