"""Problems on two and three axes, beside NGSolve, strands and SciPy.

Usage: elliptic.py [smooth] [singular] [solid] [grids] [terms]. Errors are relative to the values.
A peer is tried at several settings. Its fastest that meets the aim is shown, or else its best.
"""

import functools

import numpy as np
import scipy.linalg

import elliptic_peers as peers
import elliptic_problems as problems
import paulitrain as pt
from harness import best_of, header, measure, report, run_parts


def relative(found, exact):
    return np.max(np.abs(found / exact - 1))


def solved(work, problem, tol, rivals=(), num_qubits=None, repeats=3):
    definition, exact = problem
    run = measure(
        lambda: pt.solve(pt.EllipticProblem(**definition), num_qubits, len(exact), tol=tol), repeats
    )
    trains = measure(lambda: run.result.states, 1)
    bond = max(max(state.bond_dims) for state in trains.result)
    estimate = np.max(run.result.errors / np.abs(exact))
    text = f"estimate {estimate:.0e}; trains {trains.seconds:.2g} s, bond {bond}"
    report(work, run, relative(run.result.values, exact), text)
    for call, settings in rivals:
        best_of(call, settings, lambda found: relative(found, exact), tol)
    return run.seconds


def spectral_levels(definition, k, size=84):
    """By dense diagonalisation. q is a polynomial, and even in y, so the two parities part."""
    (a, b), _ = definition["box"]
    t, weights = np.polynomial.legendre.leggauss(4 * size)
    # Dirichlet combinations of Legendre's polynomials converge fast at the walls too.
    shapes = np.eye(size + 2)[:, 2:] - np.eye(size + 2)[:, :-2]
    values, slopes = (
        np.polynomial.legendre.legval(t, c).T
        for c in (shapes, np.polynomial.legendre.legder(shapes))
    )
    stiffness = (slopes.T * weights @ slopes) * definition["p"] * (2 / (b - a)) ** 2
    kinetic, modes = scipy.linalg.eigh(stiffness, values.T * weights @ values)
    values, x = values @ modes * np.sqrt(weights)[:, None], a + (b - a) * (t + 1) / 2
    found = []
    for parity in (slice(0, None, 2), slice(1, None, 2)):
        own = values[:, parity]
        pairs = np.einsum(
            "xi,xj,xy,yk,yl->ikjl",
            values,
            values,
            definition["q"](x[:, None], x),
            own,
            own,
            optimize=True,
        )
        diagonal = np.add.outer(kinetic, kinetic[parity]).ravel()
        # The largest eigenvalues of the inverse keep their digits.
        inverse = np.linalg.inv(pairs.reshape(len(diagonal), -1) + np.diag(diagonal))
        found.append(1 / np.linalg.eigvalsh(inverse)[-k:])
    return np.sort(np.concatenate(found))[:k]


def smooth():
    definition, exact = problems.QUARTIC
    rivals = [
        (
            functools.partial(peers.ngsolve_on_box, definition, len(exact)),
            [(3, 18), (4, 16), (6, 12), (8, 10), (8, 11), (12, 9)],
        ),
        (
            functools.partial(peers.by_strands, definition, len(exact)),
            [(36, 20), (42, 24), (48, 28), (56, 28)],
        ),
        (functools.partial(peers.by_scipy, definition, len(exact)), [(512,)]),
    ]
    solved("quartic, 15 states", problems.QUARTIC, 1e-11, rivals)
    solved("Henon-Heiles, 21 states", problems.HENON_HEILES, 1e-11)
    definition, _ = problems.HENON_HEILES
    solved("Henon-Heiles, 100 states", (definition, spectral_levels(definition, 100)), 1e-11)


def singular():
    settings = [(11, 10), (11, 12), (12, 11), (12, 12), (12, 14)]
    solved(
        "L-shape, 10 states",
        problems.L_SHAPE,
        1e-10,
        [(functools.partial(peers.ngsolve_on_l_shape, 10), settings)],
    )
    solved("round well", problems.ROUND_WELL, 1e-6)
    # tol is relative to the kinetic and potential energies, which here are three times the value.
    solved("hydrogen in 2D, 4 states", problems.FLAT_HYDROGEN, 3e-10)


def solid():
    definition, exact = problems.SEXTIC
    rivals = [
        (functools.partial(peers.ngsolve_on_box, definition, len(exact)), [(6, 6)]),
        (functools.partial(peers.by_scipy, definition, len(exact)), [(32,)]),
    ]
    solved("sextic in 3D, 10 states", problems.SEXTIC, 1e-11, rivals)
    solved("hydrogen in 3D, 5 states", problems.HYDROGEN, 1e-8, repeats=1)


def grids():
    """The error is the distance from the equation's values, so it includes the grid's own."""
    for name, tol in [
        ("QUARTIC", 1e-11),
        ("L_SHAPE", 1e-10),
        ("FLAT_HYDROGEN", 3e-10),
        ("SEXTIC", 1e-11),
    ]:
        coarse, fine = (
            solved(f"{name}, {n} qubits per axis", getattr(problems, name), tol, (), n, 2)
            for n in (20, 40)
        )
        print(f"    40 qubits take {fine / coarse:.2f} of the time of 20")


def terms():
    """The error is that of some terms of q, against direct sums."""
    for name, n in [("QUARTIC", 14), ("FLAT_HYDROGEN", 14), ("SEXTIC", 9), ("HYDROGEN", 9)]:
        problem = pt.EllipticProblem(**getattr(problems, name)[0])
        count, operator = len(problem.box), problem.discretize(n)
        run = measure(functools.partial(pt.decompose, operator), 1)
        labels = [(own + "I" * (n - len(own))) * count for own in ("ZZ", "ZIZ", "IZZ")]
        misfit = max(abs(run.result[one] - pt.coefficient(operator, one)) for one in labels)
        report(f"{name}, {count} times {n} qubits", run, misfit, f"{len(run.result):.3g} terms")


if __name__ == "__main__":
    header("two and three axes")
    run_parts(smooth, singular, solid, grids, terms)
