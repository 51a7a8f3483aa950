"""Pauli networks: rotations about many strings, with one Clifford circuit that runs through all.

Qiskit chooses the order of the strings, and Clifford gates that leave each in turn on one qubit.
Going back through the network undoes those gates, so a step of order 2 costs as little as one of
order 1. Qiskit sees no angle, and so cannot drop a small one.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

from paulitrain._checks import Array, import_optional
from paulitrain.circuits.formulas import Duration, durations, sweeps
from paulitrain.circuits.gates import count_cnots, new_circuit

# Each gate that Qiskit may use, and its inverse, in gates of OpenQASM 2 and with their phase.
_CLIFFORDS = {
    "cx": (["cx"], ["cx"]),
    "h": (["h"], ["h"]),
    "s": (["s"], ["sdg"]),
    "sdg": (["sdg"], ["s"]),
    "sx": (["h", "s", "h"], ["h", "sdg", "h"]),
    "sxdg": (["h", "sdg", "h"], ["h", "s", "h"]),
}


class _Link(NamedTuple):
    """Clifford gates, and the rotation that follows them."""

    cliffords: list[tuple[str, list[int]]]
    rotation: str  # rx, ry or rz
    qubit: int
    angle: float  # for each unit of time

    def append_cliffords(self, circuit: Any, is_inverse: bool) -> None:
        for name, qubits in reversed(self.cliffords) if is_inverse else self.cliffords:
            for gate in _CLIFFORDS[name][is_inverse]:
                getattr(circuit, gate)(*qubits)

    def append_rotation(self, circuit: Any, duration: Duration, control: int) -> None:
        rotate = getattr(circuit, self.rotation)
        if duration.plain:
            rotate(self.angle * duration.plain, self.qubit)
        if not duration.signed:
            return
        # An X reverses RY and RZ, and RX is RZ between two H.
        if self.rotation == "rx":
            circuit.h(self.qubit)
            rotate = circuit.rz
        circuit.cx(control, self.qubit)
        rotate(self.angle * duration.signed, self.qubit)
        circuit.cx(control, self.qubit)
        if self.rotation == "rx":
            circuit.h(self.qubit)


def network_syntheses() -> list[Any]:
    """Return those that this version of Qiskit has."""
    synthesis = import_optional("qiskit.synthesis", "qiskit")
    names = [f"synth_pauli_network_{method}" for method in ("mcts", "rustiq")]
    return [getattr(synthesis, name) for name in names if hasattr(synthesis, name)]


def _synthesised(labels: Sequence[str]) -> Any:
    """Return the network of least CNOTs times depth. String k has the angle k + 1."""
    if not (methods := network_syntheses()):
        raise ImportError("strategy='shallow' needs Qiskit 1.3 or later: pip install -U qiskit")
    strings = []
    for k, label in enumerate(labels):
        qubits = [qubit for qubit, letter in enumerate(reversed(label)) if letter != "I"]
        strings.append((label[::-1].replace("I", ""), qubits, k + 1.0))

    def cost(network: Any) -> int:
        return count_cnots(network) * int(network.depth(lambda step: len(step.qubits) == 2))

    options = {"preserve_order": False, "upto_clifford": True, "upto_phase": True}
    return min((method(len(labels[0]), strings, **options) for method in methods), key=cost)


class PauliNetwork:
    """The product formulas of a sum of strings, of which none is the identity, and a constant."""

    def __init__(self, labels: Sequence[str], coeffs: Array, constant: float) -> None:
        network, self._constant, self._num_qubits = _synthesised(labels), constant, len(labels[0])
        self._links: list[_Link] = []
        self.terms: list[tuple[str, float]] = []  # in the order of the network
        cliffords = []
        for step in network.data:
            qubits = [network.find_bit(qubit).index for qubit in step.qubits]
            if step.name in _CLIFFORDS:
                cliffords.append((step.name, qubits))
                continue
            (tag,) = step.params
            k = round(abs(tag)) - 1
            self.terms.append((labels[k], float(coeffs[k])))
            # RZ(a) is exp(-i a Z / 2).
            angle = (2 if tag > 0 else -2) * float(coeffs[k])
            self._links.append(_Link(cliffords, step.name, qubits[0], angle))
            cliffords = []
        assert len(self.terms) == len(labels)

    def gates(self, steps: int, order: int) -> int:
        cliffords = sum(len(link.cliffords) for link in self._links)
        passes = sweeps(steps, order)
        return passes * len(self._links) + (2 * passes if order == 1 else passes) * cliffords

    def circuit(self, time: float, steps: int, order: int, controlled: bool = False) -> Any:
        control, links = self._num_qubits, self._links
        circuit, done = new_circuit(self._num_qubits + controlled), 0

        def move_to(count: int) -> int:
            """Leave the Clifford gates of the first `count` links applied."""
            for link in links[done:count]:
                link.append_cliffords(circuit, is_inverse=False)
            for link in reversed(links[count:done]):
                link.append_cliffords(circuit, is_inverse=True)
            return count

        for group, duration in durations(len(links), time, steps, order, controlled):
            done = move_to(group + 1)
            links[group].append_rotation(circuit, duration, control)
        move_to(0)
        if controlled:
            circuit.rz(-time * self._constant, control)
        circuit.global_phase -= time * self._constant / (1 + controlled)
        return circuit
