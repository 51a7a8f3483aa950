"""An electron in a flat, round GaAs quantum dot. Lengths are in nm and energies in meV."""

import matplotlib.pyplot as plt
import numpy as np
from scipy import constants, optimize, special

import paulitrain as pt

radius, depth = 10.0, 250.0
mass = 0.067 * constants.m_e
p = constants.hbar**2 / (2 * mass) / (1e-3 * constants.e * 1e-18)  # meV nm^2

dot = pt.EllipticProblem(p=p, q=lambda x, y: depth * (np.hypot(x, y) > radius), box=[(-30, 30)] * 2)
spectrum = pt.solve(dot, k=6, tol=1e-5)


def mismatch(energy, m):
    """Zero if Bessel's J inside the dot joins smoothly to Bessel's K outside."""
    a, b = radius * np.sqrt(energy / p), radius * np.sqrt((depth - energy) / p)
    return a * special.jvp(m, a) * special.kv(m, b) - b * special.kvp(m, b) * special.jv(m, a)


# Each level's angular momentum, and a range of energies that holds only that level.
shells = [(0, 1, 60), (1, 1, 150), (1, 1, 150), (2, 1, 200), (2, 1, 200), (0, 60, 200)]
known = np.array([optimize.brentq(mismatch, low, high, args=(m,)) for m, low, high in shells])
print(f"computed: {spectrum.values.round(4)} meV\nknown:    {known.round(4)} meV")
np.testing.assert_allclose(spectrum.values, known, rtol=1e-5)

figure, axes = plt.subplots(2, 3, figsize=(7, 4.4), sharex=True, sharey=True, layout="constrained")
x = np.linspace(-16, 16, 161)
for i, ax in enumerate(axes.flat):
    u = spectrum.eigenfunction(i)(x[None, :], x[:, None])
    colours = ax.contourf(x, x, u, np.linspace(-0.15, 0.15, 16), cmap="RdBu_r")
    ax.add_patch(plt.Circle((0, 0), radius, fill=False, linestyle="--"))
    ax.set(title=f"{spectrum.values[i]:.2f} meV", xlabel="x (nm)", ylabel="y (nm)", aspect="equal")
    ax.label_outer()
figure.colorbar(colours, ax=axes, ticks=[-0.1, 0, 0.1], label="wave function (1/nm)")
figure.savefig("quantum_dot.png", dpi=90)
