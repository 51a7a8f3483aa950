"""The eigensolver, beside SciPy, SeeMPS and quimb.

Usage: eigenvalues.py [counts] [speed] [peers]. Errors are over max(1, |eigenvalue|).
"""

import functools

import numpy as np
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg

import paulitrain as pt
from harness import header, measure, report, run_parts
from references import error, infidelity, laplacian_values, reference_levels

METHODS = ("auto", "dmrg")
POTENTIALS = {"Laplacian": 0, "50 x^2 + 20 x^4": lambda x: 50 * x**2 + 20 * x**4}


def with_trains(problem, n, method):
    spectrum = pt.solve(problem, n, 32, method=method)
    assert len(spectrum.states) == 32
    return spectrum


def counts():
    box = pt.SturmLiouville(interval=(-1, 1))
    for method, qubits in [("auto", range(6, 51)), ("dmrg", [6, 12, 20, 35, 50])]:
        runs = {n: measure(lambda n=n, m=method: with_trains(box, n, m), 1) for n in qubits}
        worst = max(error(run.result.values, laplacian_values(n, 32)) for n, run in runs.items())
        lost = max(
            infidelity(state, np.sin(j * np.pi * np.arange(1, 2**n + 1) / (2**n + 1)))
            for n in qubits
            if n <= 20
            for j, state in enumerate(runs[n].result.states, 1)
        )
        work = f"{method}: 32 states at {len(qubits)} counts, 6 to 50 qubits"
        report(work, runs[50], worst, f"time at 50; infidelity {lost:.1e} up to 20 qubits")


def scipy_solvers(q, n, k):
    x, h = np.linspace(-1, 1, 2**n + 2, retstep=True)
    diag = 2 / h**2 + (q(x[1:-1]) if callable(q) else np.zeros(2**n))
    hop = np.full(2**n - 1, -1 / h**2)
    matrix = sp.diags([hop, diag, hop], [-1, 0, 1], format="csc")
    return {
        "eigh_tridiagonal": lambda: scipy.linalg.eigh_tridiagonal(
            diag, hop, select="i", select_range=(0, k - 1)
        )[0],
        "eigsh": lambda: np.sort(sp.linalg.eigsh(matrix, k, sigma=0)[0]),
    }


def speed():
    ours = {}
    for name, q in POTENTIALS.items():
        problem = pt.SturmLiouville(q=q, interval=(-1, 1))
        for key in ((name, method, n) for method in METHODS for n in (20, 40)):
            ours[key] = measure(lambda p=problem, o=key: with_trains(p, o[2], o[1]))
    for name, q in POTENTIALS.items():
        exact = {n: reference_levels(q, n, 32)[0] for n in (20, 40)}
        peers = {peer: measure(call, 1) for peer, call in scipy_solvers(q, 20, 32).items()}
        for peer, run in peers.items():
            report(f"{peer}: {name}, 20 qubits", run, error(run.result, exact[20]), "")
        for method in METHODS:
            coarse, fine = ours[name, method, 20], ours[name, method, 40]
            ratio = min(run.seconds for run in peers.values()) / coarse.seconds
            for n, run, text in [
                (20, coarse, f"{ratio:.1f}x the faster of SciPy's"),
                (40, fine, f"{fine.seconds / coarse.seconds:.1f}x the time at 20"),
            ]:
                report(
                    f"{method}: {name}, {n} qubits", run, error(run.result.values, exact[n]), text
                )


def by_seemps(n, start):
    from seemps.analysis.derivatives import finite_differences_mpo
    from seemps.optimization import dmrg
    from seemps.state import DEFAULT_STRATEGY, MPS, random_uniform_mps

    h = 2 / (2**n + 1)
    # With any other tol it widens the stencil.
    operator = finite_differences_mpo(2, (-1 + h, 1, n), tol=0) * -1.0
    guess = random_uniform_mps(2, n, 4, rng=np.random.default_rng(0))
    if start is not None:
        guess = MPS([core.copy() for core in start.cores])
    strategy = DEFAULT_STRATEGY.replace(tolerance=1e-28, max_bond_dimension=8)
    return dmrg(operator, guess, maxiter=20, tol=1e-14, tol_up=np.inf, strategy=strategy).energy


def by_quimb(n, start):
    import quimb
    import quimb.tensor

    quimb.seed_rand(0)
    operator = -pt.MPO.from_pauli(pt.decompose(pt.laplacian(n, h=2 / (2**n + 1))))
    guess = None if start is None else start.to_quimb()
    solver = quimb.tensor.DMRG2(operator.to_quimb(), bond_dims=8, cutoffs=1e-28, p0=guess)
    solver.opts["local_eig_backend"] = "numpy"
    solver.solve(tol=1e-14, max_sweeps=20)
    return solver.energy.real


def peers():
    """Our sweeps start from the element solution, so the peers get that start too."""
    box = pt.SturmLiouville(interval=(-1, 1))
    for n in (10, 20, 30, 40):
        (converged,) = pt.solve(box, n).states
        solvers = {
            f"{name}, {label}": functools.partial(solver, n, start)
            for name, solver in [("SeeMPS", by_seemps), ("quimb", by_quimb)]
            for label, start in [("random start", None), ("element start", converged)]
        }
        solvers["dmrg, element start included"] = lambda n=n: pt.solve(box, n, method="dmrg").values
        for name, solver in solvers.items():
            work = f"{name}, {n} qubits"
            try:
                run = measure(solver, 2 if n == 10 else 1)
                report(work, run, error(run.result, laplacian_values(n, 1)), "")
            except (RuntimeError, np.linalg.LinAlgError) as failure:
                print(f"{work:<46} failed: {failure}")


if __name__ == "__main__":
    header("Eigenproblems")
    run_parts(speed, counts, peers)
