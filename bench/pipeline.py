"""The paper's method for 32 states at 20 qubits. examples/paper times the ground state alone."""

import numpy as np

import paulitrain as pt
from harness import header, measure, report
from references import infidelity, reference_levels

N = 20


def compare(work, run, q):
    values, vectors = reference_levels(q, N, len(run.result.values))
    error = np.abs(run.result.values / values - 1).max()
    worst = max(map(infidelity, run.result.states, vectors))
    report(work, run, error, f"infidelity {worst:.1e}")


if __name__ == "__main__":
    header("Multistage imaginary time")
    runs = []
    for name, q in [("Laplacian", 0), ("50 x^2", lambda x: 50 * x**2)]:
        problem = pt.SturmLiouville(q=q, interval=(-1, 1))
        runs.append((name, measure(lambda p=problem: pt.solve(p, N, 32, method="ite"), 1), q))
    for name, run, q in runs:
        compare(f"{name}, 32 states", run, q)
