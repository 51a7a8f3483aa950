"""What follows a decomposition: conversions, products, states, groups and circuits."""

import os

os.environ["RAYON_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "2"

import fast_pauli
import numpy as np
import pennylane as qml
import scipy.sparse as sp
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import PauliEvolutionGate
from qiskit.quantum_info import SparsePauliOp, Statevector

import paulitrain as pt
from harness import GIB, header, measure, measure_short, report, run_parts
from matrices import dense_matrix


def random_sum(count, n, seed=0):
    rng = np.random.default_rng(seed)
    x, z = rng.integers(2**n, size=(2, count))
    return pt.PauliSum.from_arrays(x, z, rng.standard_normal(count), num_qubits=n)


def heisenberg(n):
    labels = (("I" * i + 2 * letter).ljust(n, "I") for letter in "XYZ" for i in range(n - 1))
    return pt.PauliSum.from_list(dict.fromkeys(labels, 1.0))


def random_tridiagonal(n):
    rng = np.random.default_rng(0)
    return pt.decompose(pt.Tridiagonal(rng.standard_normal(2**n), rng.standard_normal(2**n - 1)))


def beside(run, peer, name="Qiskit"):
    return f"{peer.seconds / run.seconds:.1f}x {name} ({peer.seconds:.3g} s)"


def largest_difference(a, b):
    return np.abs((a - b).coeffs).max(initial=0.0)


def to_qiskit(n=10):
    matrices = {kind: dense_matrix(n, kind) for kind in ("complex", "Hermitian", "symmetric")}
    matrices["Heisenberg"] = heisenberg(n).to_matrix()
    matrices["tridiagonal"] = random_tridiagonal(n).to_matrix()
    for kind, matrix in matrices.items():
        # Qiskit works in complex numbers. It is spared the conversion, and so are we.
        given = matrix.astype(complex)
        run = measure_short(lambda a=given: pt.decompose(a).to_qiskit())
        peer = measure_short(lambda a=given: SparsePauliOp.from_operator(a, atol=0, rtol=0))
        error = largest_difference(*map(pt.PauliSum.from_qiskit, (run.result, peer.result)))
        report(f"to_qiskit, {kind}, {n} qubits", run, error, beside(run, peer))


def to_sparse():
    sums = {
        "Heisenberg, 12 qubits": heisenberg(12),
        "Heisenberg, 20 qubits": heisenberg(20),
        "10 random terms, 20 qubits": random_sum(10, 20),
        "300 random terms, 14 qubits": random_sum(300, 14),
        "3000 random terms, 10 qubits": random_sum(3000, 10),
        "tridiagonal, 12 qubits": random_tridiagonal(12),
        "dense, 8 qubits": pt.decompose(dense_matrix(8, "complex")),
    }
    for name, ours in sums.items():
        run = measure_short(lambda s=ours: s.to_matrix(sparse=True), 5)
        theirs = ours.to_qiskit()
        peer = measure_short(lambda s=theirs: s.to_matrix(sparse=True), 5)
        error = abs(run.result - sp.csr_array(peer.result)).max()
        report(f"sparse matrix, {name}", run, error, beside(run, peer))


def to_pennylane(n=14):
    ours = next(random_tridiagonal(n).chunks(2**17))
    for sentence in (True, False):
        run = measure(lambda form=sentence: ours.to_pennylane(sentence=form), 1)
        error = largest_difference(pt.PauliSum.from_pennylane(run.result, num_qubits=n), ours)
        comparison = ""
        if sentence:
            own = measure(run.result.operation, 1)._replace(result=None)
        else:
            comparison = beside(run, own, "PauliSentence.operation")
        report(f"{type(run.result).__name__} of {len(ours)} terms", run, error, comparison)
    assert isinstance(run.result, qml.ops.LinearCombination)


def product(count=2000, n=20):
    s, t = random_sum(count, n), random_sum(count, n, 1)
    a, b = s.to_qiskit(), t.to_qiskit()
    run, unmerged = measure(lambda: s @ t), measure(lambda: a.dot(b), 2)._replace(result=None)
    peer = measure(lambda: a.dot(b).simplify(atol=0, rtol=0), 2)
    error = largest_difference(run.result, pt.PauliSum.from_qiskit(peer.result))
    comparison = f"{beside(run, peer)}; {beside(run, unmerged, 'it without simplify')}"
    report(f"product of {count} terms, {n} qubits", run, error, comparison)


def heisenberg_at(vector, rows):
    """A bond is twice the swap of its two spins, less one."""
    total = 0
    for bit in range(len(vector).bit_length() - 2):
        differ = (rows >> bit ^ rows >> bit + 1) & 1
        total = total + 2 * vector[rows ^ 3 * differ << bit] - vector[rows]
    return total


def states():
    for n in (16, 20, 24, 26):
        rng = np.random.default_rng(n)
        ours, vector = heisenberg(n), rng.standard_normal(2 ** (n + 1)).view(complex)
        run = measure(lambda s=ours, v=vector: s @ v)
        rows = rng.integers(2**n, size=1000)
        error = np.abs(run.result[rows] - heisenberg_at(vector, rows)).max()
        exact, run = np.vdot(vector, run.result), run._replace(result=None)
        comparison = f"{1 + run.added * GIB / vector.nbytes:.2f} vectors of memory"
        if n <= 24:
            theirs = fast_pauli.PauliOp(ours.coeffs.astype(complex), ours.labels())
            peer = measure(lambda op=theirs, v=vector: op.apply(v), 2)._replace(result=None)
            comparison += f"; {beside(run, peer, 'fast-pauli')}"
        report(f"Heisenberg chain on a vector, {n} qubits", run, error, comparison)
        run = measure(lambda s=ours, v=vector: s.expectation(v))
        state, theirs = Statevector(vector), ours.to_qiskit()
        peer = measure(lambda op=theirs, v=state: v.expectation_value(op), 1)
        error = abs(run.result - exact) / np.vdot(vector, vector).real
        report("  its expectation value", run, error, beside(run, peer))


def clashing_pairs(group, qubitwise):
    clashes = (group.x[:, None] & group.z) ^ (group.z[:, None] & group.x)
    return np.count_nonzero(clashes if qubitwise else np.bitwise_count(clashes) & 1) // 2


def groups(n=20):
    """The error is the number of pairs in a group that do not commute.

    On 16,000 terms, Qiskit's qubitwise grouping needs over 23 GiB.
    """
    sums = {"fewest": random_sum(16000, n), "qubitwise": random_sum(6000, n)}
    runs = {
        strategy: measure(lambda s=strategy: sums[s].commuting_groups(strategy=s), 1)
        for strategy in sums
    }
    for strategy, run in runs.items():
        ours, qubitwise = sums[strategy], strategy == "qubitwise"
        assert sum(run.result) == ours
        theirs = ours.to_qiskit()
        peer = measure(lambda s=theirs, q=qubitwise: s.group_commuting(qubit_wise=q), 1)
        comparison = (
            f"{len(run.result)} groups against {len(peer.result)}; {beside(run, peer)}; "
            f"{1024 * run.added:.0f} MiB added against {1024 * peer.added:.0f}"
        )
        error = sum(clashing_pairs(group, qubitwise) for group in run.result)
        report(f"{len(ours)} terms, {strategy}", run, error, comparison)


def circuits():
    """The error is that of a state, against the same product of groups as a matrix."""
    sums = {f"Laplacian, {n} qubits": pt.decompose(pt.laplacian(n)) for n in (12, 28)}
    sums["random tridiagonal, 10 qubits"] = random_tridiagonal(10)
    for name, ours in sums.items():
        run = measure(lambda s=ours: s.evolution_circuit(0.1, order=1), 1)
        comparison, error = f"{run.result.count_ops()['cx']} CNOTs", np.nan
        if (n := ours.num_qubits) <= 12:
            start = expected = np.random.default_rng(0).standard_normal(2**n)
            for group in reversed(ours.commuting_groups()):
                expected = sp.linalg.expm_multiply(-0.1j * group.to_matrix(sparse=True), expected)
            error = np.abs(Statevector(start).evolve(run.result).data - expected).max()
            theirs = QuantumCircuit(n)
            theirs.append(PauliEvolutionGate(ours.to_qiskit(), 0.1), range(n))
            theirs = transpile(theirs, basis_gates=["cx", "u"], optimization_level=3)
            comparison += f" against Qiskit's {theirs.count_ops()['cx']}"
        report(f"one step, {name}", run, error, comparison)


if __name__ == "__main__":
    header("Pauli sums")
    run_parts(to_qiskit, to_sparse, to_pennylane, product, states, groups, circuits)
