import sys

import numpy as np
import pytest

import paulitrain as pt
from oracles import assert_close, kron, matrix_of, normal


def dense(name, operator, n):
    toolkit = pytest.importorskip(name)
    if name == "qiskit":
        return operator.to_matrix()
    if name == "pennylane":
        return toolkit.matrix(operator)
    if name == "openfermion":
        if not operator.terms:
            return np.zeros((2**n, 2**n))
        return toolkit.get_sparse_operator(operator, n).toarray()
    return operator.matrix(toolkit.LineQubit.range(n))


@pytest.mark.parametrize("name", ["qiskit", "pennylane", "openfermion", "cirq"])
@pytest.mark.parametrize(
    "matrix",
    [
        normal(np.random.default_rng(0), (8, 8), True),
        1e-14 * normal(np.random.default_rng(1), (8, 8), True),
        matrix_of([("IYI", 1), ("ZXI", 2j)], 3),
        np.zeros((8, 8)),
    ],
)
def test_round_trip(name, matrix):
    pytest.importorskip(name)
    ours = pt.decompose(matrix)
    theirs = getattr(ours, f"to_{name}")()
    assert_close(dense(name, theirs, 3), matrix, 1e-14 * np.abs(matrix).max())
    options = {"num_qubits": 3} if name in ("openfermion", "cirq") else {}
    back = getattr(pt.PauliSum, f"from_{name}")(theirs, **options)
    assert (back.num_qubits, dict(back)) == (3, dict(ours))


def test_qiskit():
    pytest.importorskip("qiskit")
    from qiskit.circuit import Parameter
    from qiskit.circuit.library import PauliEvolutionGate
    from qiskit.quantum_info import Operator, Pauli, PauliList, SparsePauliOp

    matrix = normal(np.random.default_rng(2), (4, 4), True)
    assert dict(pt.decompose(Operator(matrix))) == dict(pt.decompose(matrix))
    hermitian = pt.decompose(matrix + matrix.conj().T)
    assert PauliEvolutionGate(hermitian.to_qiskit(), 0.1).num_qubits == 2
    assert dict(pt.PauliSum.from_qiskit(Pauli("-iXY"))) == {"XY": -1j}
    phased = SparsePauliOp(PauliList(["iZY", "ZY"]), [2, 1], ignore_pauli_phase=True)
    assert dict(pt.PauliSum.from_qiskit(phased)) == {"ZY": 1 + 2j}
    with pytest.raises(TypeError, match="unbound"):
        pt.PauliSum.from_qiskit(SparsePauliOp(["X"], np.array([Parameter("a")])))
    with pytest.raises(TypeError, match="SparsePauliOp"):
        pt.PauliSum.from_qiskit(matrix)


def test_pennylane():
    qml = pytest.importorskip("pennylane")
    assert dict(pt.PauliSum.from_pennylane(qml.Z(2) @ qml.X(0) * 3)) == {"XIZ": 3}
    named = qml.X("a") @ qml.Y("b")
    assert dict(pt.PauliSum.from_pennylane(named, wire_order=["b", "a"])) == {"YX": 1}
    with pytest.raises(ValueError, match="wire_order"):
        pt.PauliSum.from_pennylane(named)
    with pytest.raises(ValueError, match="Pauli words"):
        pt.PauliSum.from_pennylane(qml.RX(0.3, 0))


def test_openfermion():
    operator = pytest.importorskip("openfermion").QubitOperator("X0 Y2", 0.5)
    assert_close(pt.PauliSum.from_openfermion(operator).to_matrix(), 0.5 * kron("XIY"), 0)
    with pytest.raises(ValueError, match="qubit 2"):
        pt.PauliSum.from_openfermion(operator, num_qubits=2)


def test_cirq():
    cirq = pytest.importorskip("cirq")
    assert dict(pt.PauliSum.from_cirq(cirq.Y(cirq.LineQubit(1)))) == {"IY": 1}
    a, b = cirq.GridQubit.rect(1, 2)
    operator = 2 * cirq.X(a) + cirq.Z(b)
    assert dict(pt.PauliSum.from_cirq(operator, qubits=[a, b])) == {"XI": 2, "IZ": 1}
    with pytest.raises(ValueError, match="pass qubits"):
        pt.PauliSum.from_cirq(operator)


def test_a_missing_toolkit_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "cirq", None)
    with pytest.raises(ImportError, match="pip install cirq-core"):
        pt.decompose(np.eye(2)).to_cirq()
