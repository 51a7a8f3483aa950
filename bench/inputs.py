"""What users do before they decompose: adding up terms, and reading a matrix from text."""

import tempfile
from pathlib import Path

import numpy as np
from qiskit.quantum_info import SparsePauliOp

import paulitrain as pt
from harness import header, measure, measure_short, report, run_parts
from paulitrain.io.matrices import read_matrix


def sums(count=1000, num_qubits=20):
    rng = np.random.default_rng(0)
    labels = ["".join(row) for row in rng.choice(list("IXYZ"), (count, num_qubits))]
    terms = dict(zip(labels, rng.standard_normal(count).tolist(), strict=True))
    ours = [pt.PauliSum.from_list([term]) for term in terms.items()]
    theirs = [SparsePauliOp.from_list([term]) for term in terms.items()]
    run = measure_short(lambda: sum(ours).coeffs)
    peer = measure_short(lambda: sum(theirs).coeffs).seconds
    total = sum(ours)
    error = max(abs(total[label] - value) for label, value in terms.items())
    comparison = f"{run.seconds / peer:.2f} of Qiskit's time ({peer:.3f} s)"
    report(f"sum() of {count} one-term sums", run, error, comparison)


def text(size=1024):
    matrix = np.random.default_rng(0).standard_normal((size, size))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "matrix.csv"
        np.savetxt(path, matrix, delimiter=",")
        run = measure(lambda: read_matrix(path), 5)
        peer = measure(lambda: np.loadtxt(path, delimiter=","), 5).seconds
    comparison = f"{run.seconds / peer:.2f} of np.loadtxt's time ({peer:.2f} s)"
    report(f"a CSV file, {size} wide", run, np.abs(run.result - matrix).max(), comparison)


if __name__ == "__main__":
    header("Inputs")
    run_parts(sums, text)
