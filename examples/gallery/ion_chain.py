"""The vibrations of five calcium ions along a 1 MHz trap, with the full Coulomb repulsion."""

from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
from scipy import constants, optimize

import paulitrain as pt

ions, mass, omega = 5, 40 * constants.atomic_mass, 2 * np.pi * 1e6
# Lengths are in this unit, which is 16 nm, and energies in hbar omega, which is h times 1 MHz.
length = np.sqrt(constants.hbar / (mass * omega))
coulomb = constants.e**2 / (4 * np.pi * constants.epsilon_0 * length * constants.hbar * omega)


def energy(x):
    return sum(t**2 / 2 for t in x) + sum(coulomb / (b - a) for a, b in combinations(x, 2))


def force(x):
    return [coulomb * sum(np.sign(a - b) / (a - b) ** 2 for b in x if b != a) - a for a in x]


rest = optimize.fsolve(force, np.linspace(-2, 2, ions) * coulomb ** (1 / 3), xtol=1e-12)
chain = pt.EllipticProblem(
    p=0.5, q=lambda *x: energy(x) - energy(rest), box=[(x - 5, x + 5) for x in rest]
)
spectrum = pt.solve(chain, k=5, tol=1e-6)
frequencies = spectrum.values[1:] - spectrum.values[0]

# One quantum of the centre of mass, one of the stretching mode, and two of the centre of mass.
known = np.array([1, np.sqrt(3), 2])
print(f"computed: {frequencies[:3].round(6)} MHz\nknown:    {known.round(6)} MHz")
np.testing.assert_allclose(frequencies[:3], known, rtol=1e-5)

# <0|x_j|n> says how far ion j moves in a superposition of the ground state and level n.
moves = np.array([spectrum.matrix_elements(lambda *x, j=j: x[j])[0, 1:] for j in range(ions)]).T
figure, ax = plt.subplots(figsize=(7, 3.6), layout="constrained")
places = rest * length * 1e6
for n in (0, 1, 3):  # The level with two quanta has no such motion.
    row = np.full(ions, frequencies[n])
    ax.quiver(places, row, moves[n], 0, scale=3.5, width=0.005, color="C1")
    ax.plot(places, row, "o", color="C0", markersize=8)
ax.set(xlabel="position of the ion (µm)", ylabel="frequency (MHz)", xlim=(-12, 12), ylim=(0.7, 2.7))
ax.set_yticks(frequencies[[0, 1, 3]].round(3))
figure.savefig("ion_chain.png", dpi=100)
