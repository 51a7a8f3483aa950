"""The two tables, and the scaling against Qiskit and pauli_lcu."""

import contextlib
import functools
import runpy
import time
from pathlib import Path

import numpy as np

import paulitrain as pt
from common import BOX, PAPER, infidelities, short, sines, value_errors

CHECKS = runpy.run_path(str(Path(__file__).parents[1] / "headline.py"))
LEGENDRE = pt.SturmLiouville(p=lambda x: 1 - x * x, interval=(-1, 1), boundary="neumann")


def timed(function, *arguments, repeats=2):
    """The result, and the best time."""
    times = []
    for _ in range(repeats):
        result, start = None, time.perf_counter()
        result = function(*arguments)
        times.append(time.perf_counter() - start)
    return result, short(min(times))


def written(operator):
    terms = pt.decompose(operator)
    assert len(terms.coeffs) == len(terms)
    return terms


def legendre_error(terms):
    h = 2 / 2**terms.num_qubits

    def upper(i):
        return ((-1 + (i + 1) * h) ** 2 - 1) / h**2

    return CHECKS["direct_error"](terms, lambda i: -upper(i - 1) - upper(i), upper)


def decomposition(run):
    results = {}
    for n in run.size(range(18, 29, 2), [8]):
        terms, seconds = timed(written, pt.laplacian(n))
        results[f"{n} qubits"] = {"s": seconds, "error": short(CHECKS["laplacian_error"](terms))}
    return results


def dense_peers():
    """Those that are installed."""
    peers = {}
    with contextlib.suppress(ImportError):
        from qiskit.quantum_info import SparsePauliOp

        peers["Qiskit"] = SparsePauliOp.from_operator
    with contextlib.suppress(ImportError):
        from pauli_lcu import pauli_coefficients

        peers["pauli_lcu"] = pauli_coefficients
    return peers


def scaling(run):
    figure, (axes,) = run.figure(1, 2, sharey=True)
    ours, theirs = run.size((range(4, 25, 2), range(4, 13, 2)), ([3, 4], [3, 4]))
    results = {}
    operators = {
        "Laplacian": (pt.laplacian, CHECKS["laplacian_error"]),
        "Legendre": (LEGENDRE.discretize, legendre_error),
    }
    for ax, (name, (make, error)) in zip(axes, operators.items(), strict=True):
        curves, errors = {"paulitrain": {}}, []
        for n in ours:
            terms, curves["paulitrain"][n] = timed(written, make(n))
            errors.append(error(terms))
        results[f"{name}, paulitrain, largest error"] = short(np.max(errors))
        for peer, function in dense_peers().items():
            matrices = ((n, pt.decompose(make(n)).to_matrix().astype(complex)) for n in theirs)
            curves[peer] = {n: timed(function, matrix)[1] for n, matrix in matrices}
        for label, curve in curves.items():
            ax.semilogy(list(curve), list(curve.values()), marker="o", label=label)
            results[f"{name}, {label}, s"] = curve
        ax.set(title=name, xlabel="qubits")
    axes[0].set_ylabel("seconds")
    axes[0].legend()
    run.save(figure)
    return results


def pipeline(run):
    """One call of `solve`, which expands each stage's operator and builds its propagator."""

    def ground_state(n, options):
        spectrum, seconds = timed(functools.partial(pt.solve, BOX, n, **options), repeats=1)
        exact = ((2**n + 1) * np.sin(np.pi / 2 / (2**n + 1))) ** 2
        return {
            "s": seconds,
            "energy error": short(value_errors(spectrum, exact)[0]),
            "infidelity": short(infidelities(spectrum.states, sines(n, 1))[0]),
            "converged": spectrum.converged,
        }

    settings = {
        "paper's settings": PAPER | {"stages": [4, 6], "steps": 2000},
        "defaults": {"method": "ite"},
    }
    counts = run.size(range(8, 21, 2), [6])
    return {name: {n: ground_state(n, own) for n in counts} for name, own in settings.items()}
