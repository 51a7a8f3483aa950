"""The paper's pipeline at 20 qubits: Pauli sum, MPO, propagator and imaginary time."""

import numpy as np

import paulitrain as pt
from harness import header, measure, report
from references import infidelity, reference_levels

N = 20


def ground_state():
    terms = pt.decompose(pt.laplacian(N))
    pt.MPO.from_pauli(terms)
    pt.trotter(terms, -0.1)
    return pt.solve(pt.SturmLiouville(interval=(-1, 1)), N, method="ite")


def compare(work, run, q, paper):
    values, vectors = reference_levels(q, N, len(run.result.values))
    error = np.abs(run.result.values / values - 1).max()
    worst = max(map(infidelity, run.result.states, vectors))
    report(work, run, error, f"infidelity {worst:.1e}; paper: {paper}")


if __name__ == "__main__":
    header("Multistage imaginary time")
    ground = measure(ground_state)
    runs = []
    for name, q in [("Laplacian", 0), ("50 x^2", lambda x: 50 * x**2)]:
        problem = pt.SturmLiouville(q=q, interval=(-1, 1))
        runs.append((name, measure(lambda p=problem: pt.solve(p, N, 32, method="ite"), 1), q))
    compare("Laplacian: sum, MPO, step and ground state", ground, 0, "15,900 s")
    for name, run, q in runs:
        compare(f"{name}, 32 states", run, q, "infidelity 0.049")
