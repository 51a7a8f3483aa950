"""Dense and sparse matrices, beside Qiskit, PennyLane, pauli_lcu and paulikit on 2 threads."""

import os
import sys
import timeit

os.environ["RAYON_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "2"

import numpy as np
import pauli_lcu
import pennylane as qml
import scipy.sparse as sp
from qiskit.quantum_info import SparsePauliOp

import paulitrain as pt
from bytes_only import dense_seconds
from harness import (
    GIB,
    REPEATS,
    copy_seconds,
    header,
    measure,
    measure_short,
    paulikit_calls,
    paulikit_seconds,
    report,
    sampled_error,
    written,
)


def dense_matrix(n, kind):
    rng = np.random.default_rng(n)
    if kind == "symmetric":
        matrix = rng.standard_normal((2**n, 2**n))
    else:
        matrix = rng.standard_normal((2**n, 2 ** (n + 1))).view(complex)
    return matrix if kind == "complex" else matrix + matrix.conj().T


def large(n, kind):
    matrix = dense_matrix(n, kind)
    run = measure(lambda: written(matrix), REPEATS)
    error = sampled_error(run.result, lambda rows, cols: matrix[rows, cols])
    output, run = run.result.coeffs.nbytes / GIB, run._replace(result=None)
    copy = copy_seconds(matrix)
    # pauli_lcu overwrites its input; the copy that this forces on a user is not timed.
    scratch = matrix.astype(complex)
    peers = {
        "pauli_lcu": measure(lambda: pauli_lcu.pauli_coefficients(scratch), REPEATS).seconds,
        "paulikit": paulikit_seconds(matrix, kind != "complex", (1, 2, 4, 16), REPEATS),
        "Qiskit": measure(lambda: SparsePauliOp.from_operator(matrix), 1).seconds,
    }
    times = ", ".join(f"{name} {seconds:.2f} s" for name, seconds in peers.items())
    comparison = (
        f"{min(peers.values()) / run.seconds:.1f}x the fastest ({times}); "
        f"{run.seconds / copy:.2f} copies; memory {run.added / output:.3f} outputs"
    )
    report(f"dense {kind}, {n} qubits", run, error, comparison)
    if kind == "complex":
        print(f"  {run.seconds / dense_seconds(matrix, REPEATS):.2f} times moving the same bytes")
        run = measure(lambda: pt.coefficient_table(matrix, out=scratch), REPEATS)
        comparison = f"{min(peers.values()) / run.seconds:.1f}x the fastest"
        report("  coefficient_table into out", run, table_error(scratch, matrix), comparison)
        moving = dense_seconds(matrix, REPEATS, scratch)
        print(f"  {run.seconds / moving:.2f} times moving the same bytes")


def table_error(table, matrix, count=6):
    """Of a few coefficients, against direct sums."""
    j, errors = np.arange(len(matrix)), []
    for x, z in np.random.default_rng(0).integers(len(matrix), size=(count, 2)).tolist():
        signs = 1.0 - 2.0 * (np.bitwise_count(j & z) & 1)
        exact = (-1j) ** ((x & z).bit_count() % 4) * np.mean(signs * matrix[j ^ x, j])
        errors.append(abs(table[x, z] - exact))
    return max(errors)


def in_place(n=14):
    table = dense_matrix(n, "complex")
    run = measure(lambda: pt.coefficient_table(table, out=table), 1)
    matrix = dense_matrix(n, "complex")
    error = table_error(table, matrix)
    peer = measure(lambda: pauli_lcu.pauli_coefficients(matrix), 1).seconds
    comparison = (
        f"{peer / run.seconds:.1f}x pauli_lcu ({peer:.1f} s); "
        f"{100 * run.added * GIB / table.nbytes:.2f}% more memory"
    )
    report(f"coefficient_table in place, {n} qubits", run, error, comparison)


def batch(count=10000, n=3):
    """PennyLane's batch is for Hermitian matrices, and has the strings in alphabetical order."""
    from pennylane.labs.dla import pauli_coefficients

    matrices = np.random.default_rng(0).standard_normal((count, 2**n, 2 ** (n + 1))).view(complex)
    matrices = matrices + matrices.conj().swapaxes(1, 2)
    run = measure_short(lambda: pt.coefficient_table(matrices))
    peer = measure_short(lambda: pauli_coefficients(matrices))
    error = np.abs(np.sort(run.result.reshape(count, -1)) - np.sort(peer.result)).max()
    comparison = f"{peer.seconds / run.seconds:.1f}x PennyLane ({peer.seconds:.3g} s)"
    report(f"coefficient_table of {count} matrices, {n} qubits", run, error, comparison)


def microseconds(call):
    timer = timeit.Timer(call)
    once = timer.timeit(1)
    number, repeats = max(1, int(0.005 / once)), 3 if once > 0.02 else 40
    return 1e6 * min(timer.repeat(repeats, number)) / number


def small(n):
    matrix = dense_matrix(n, "complex")
    ours = microseconds(lambda: pt.decompose(matrix).coeffs)
    peers = {
        "Qiskit": microseconds(lambda: SparsePauliOp.from_operator(matrix)),
        "paulikit": min(map(microseconds, paulikit_calls(matrix, False, (16, 64, 256)))),
        "pauli_lcu on a copy": microseconds(lambda: pauli_lcu.pauli_coefficients(matrix.copy())),
    }
    if n <= 5:
        peers["PennyLane"] = microseconds(
            lambda: qml.pauli_decompose(matrix, check_hermitian=False)
        )
    error = np.abs(pt.decompose(matrix).to_qiskit().to_matrix() - matrix).max()
    times = ", ".join(f"{name} {time:.1f}" for name, time in peers.items())
    print(f"dense complex, {n:2} qubits: {ours:8.1f} us  error {error:.1e}  {times}", flush=True)


def sparse(kind, n=22):
    if "pentadiagonal" in kind:
        rng = np.random.default_rng(0)
        offsets = range(-2, 3)
        matrix = sp.diags([rng.standard_normal(2**n - abs(k)) for k in offsets], offsets).tocsr()
        matrix = (matrix + matrix.T).tocsr() if "symmetric" in kind else matrix
    else:
        line = sp.diags([1.0, -2.0, 1.0], [-1, 0, 1], shape=(2 ** (n // 2),) * 2)
        matrix = sp.kronsum(line, line, format="csr")
    run = measure(lambda: written(matrix))
    error = sampled_error(run.result, lambda rows, cols: np.asarray(matrix[rows, cols]).ravel())
    terms, run = len(run.result), run._replace(result=None)
    peer = paulikit_seconds(matrix, "general" not in kind, (1, 2))
    comparison = f"{peer / run.seconds:.1f}x paulikit ({peer:.1f} s)"
    report(f"{kind}, {n} qubits, {terms:.1e} terms", run, error, comparison)


if __name__ == "__main__":
    parts = sys.argv[1:] or ["small", "large", "tables", "sparse"]
    header("Matrix decomposition")
    if "small" in parts:
        for n in range(2, 11):
            small(n)
    if "large" in parts:
        for n, kind in [(12, "complex"), (13, "complex"), (13, "symmetric"), (13, "Hermitian")]:
            large(n, kind)
    if "tables" in parts:
        in_place()
        batch()
    if "sparse" in parts:
        sparse("symmetric pentadiagonal")
        sparse("general pentadiagonal")
        sparse("2D Laplacian")
