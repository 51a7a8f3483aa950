"""A circuit for a particle that hops along 2^28 sites, run gate by gate. It needs Qiskit."""

import matplotlib.pyplot as plt
import numpy as np
from scipy import special

import paulitrain as pt

qubits, time, start = 28, 1.5, 2**27  # One hop down from this site flips all 28 bits.
hopping = pt.decompose(pt.Tridiagonal(0.0, -1.0, num_qubits=qubits))
circuit = hopping.evolution_circuit(time, steps=4)
print(f"{len(hopping):,} Pauli terms, {circuit.count_ops()['cx']:,} CNOTs")

# A full state vector would take 4 GiB, so keep only the sites whose amplitude is not zero.
sites, state = np.array([start]), np.exp([1j * circuit.global_phase])
for gate in circuit.data:
    first, *rest = (circuit.find_bit(qubit).index for qubit in gate.qubits)
    bit = sites >> first & 1
    if gate.name == "cx":
        sites = sites ^ bit << rest[0]
    elif gate.matrix[0, 1] == 0:
        state = state * gate.matrix.diagonal()[bit]
    else:
        pairs, pair = np.unique(sites & ~(1 << first), return_inverse=True)
        both = np.zeros((2, len(pairs)), complex)
        both[bit, pair] = state
        sites, state = np.r_[pairs, pairs | 1 << first], (gate.matrix @ both).ravel()
        is_kept = abs(state) > 1e-9
        sites, state = sites[is_kept], state[is_kept]

distances = np.arange(-8, 9)
computed = np.array([state[sites == start + d].sum() for d in distances])
known = 1j**distances * special.jv(distances, 2 * time)
print(f"amplitude at the start: computed {computed[8].real:.3f}, known {known[8].real:.3f}")
print(f"largest error in an amplitude: {abs(computed - known).max():.3f}")
np.testing.assert_allclose(computed, known, atol=0.02)  # The length of the steps sets this limit.

figure, ax = plt.subplots(figsize=(6.5, 3.6), layout="constrained")
ax.bar(distances, abs(computed) ** 2, label="the 28-qubit circuit")
ax.plot(distances, abs(known) ** 2, "k.", label="exact")
ax.set(xlabel="distance from site $2^{27}$", ylabel="probability", xticks=distances[::2])
figure.legend(loc="outside upper center", ncols=2, frameon=False)
figure.savefig("quantum_walk.png", dpi=100)
