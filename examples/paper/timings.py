"""The two tables, and the scaling against Qiskit and pauli_lcu."""

import contextlib
import functools
import timeit

import paulitrain as pt
from common import BOX, PAPER, short

LEGENDRE = pt.SturmLiouville(p=lambda x: 1 - x * x, interval=(-1, 1), boundary="neumann")


def seconds(function, *arguments, repeats=2):
    return short(
        min(timeit.repeat(functools.partial(function, *arguments), number=1, repeat=repeats))
    )


def written(operator):
    return pt.decompose(operator).coeffs


def decomposition(run):
    return {
        f"{n} qubits, s": seconds(written, pt.laplacian(n)) for n in run.size(range(18, 29, 2), [8])
    }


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
    for ax, name, make in zip(
        axes, ("Laplacian", "Legendre"), (pt.laplacian, LEGENDRE.discretize), strict=True
    ):
        curves = {"paulitrain": {n: seconds(written, make(n)) for n in ours}}
        for peer, function in dense_peers().items():
            matrices = ((n, pt.decompose(make(n)).to_matrix().astype(complex)) for n in theirs)
            curves[peer] = {n: seconds(function, matrix) for n, matrix in matrices}
        for label, curve in curves.items():
            ax.semilogy(list(curve), list(curve.values()), marker="o", label=label)
            results[f"{name}, {label}, s"] = curve
        ax.set(title=name, xlabel="qubits")
    axes[0].set_ylabel("seconds")
    axes[0].legend()
    run.save(figure)
    return results


def pipeline(run):
    def whole(n, options):
        terms = pt.decompose(pt.laplacian(n))
        pt.MPO.from_pauli(terms)
        pt.trotter(terms, -0.1, order=options.get("order", 2))
        pt.solve(BOX, n, **options)

    settings = {
        "paper's settings": PAPER | {"stages": [4, 6], "steps": 2000},
        "defaults": {"method": "ite"},
    }
    counts = run.size(range(8, 21, 2), [6])
    return {
        f"{name}, s": {n: seconds(whole, n, options, repeats=1) for n in counts}
        for name, options in settings.items()
    }
