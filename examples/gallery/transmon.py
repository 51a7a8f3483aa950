"""A superconducting qubit's levels against its offset charge. Energies are in GHz, as E / h."""

import matplotlib.pyplot as plt
import numpy as np
from scipy import special

import paulitrain as pt

charging = 0.25  # E_C


def levels(josephson, offset):
    """The lowest three of 4 E_C (n - offset)^2 - E_J cos(phi), where n is -i d/dphi."""
    circuit = pt.SturmLiouville(
        p=4 * charging,
        q=lambda phi: -josephson * np.cos(phi),
        interval=(-np.pi, np.pi),
        boundary=pt.Bloch(2 * np.pi * offset),
    )
    return pt.solve(circuit, k=3).values


figure, axes = plt.subplots(1, 3, figsize=(8, 3.2), layout="constrained")
offsets = np.linspace(-1, 1, 41)
for ax, ratio in zip(axes, [1, 5, 50], strict=True):
    energies = np.array([levels(ratio * charging, offset) for offset in offsets])
    lines = ax.plot(offsets, energies - energies.min())
    ax.set(title=f"$E_J / E_C$ = {ratio}", xlabel="offset charge (2e)")
axes[0].set_ylabel("energy / h (GHz)")
figure.legend(lines, ["level 0", "level 1", "level 2"], loc="outside lower center", ncols=3)
figure.savefig("transmon.png", dpi=100)

# With no offset charge, the levels are E_C times Mathieu's characteristic values at E_J / (2 E_C).
mathieu = [special.mathieu_a(0, 25), special.mathieu_b(2, 25), special.mathieu_a(2, 25)]
computed, known = np.diff(levels(50 * charging, 0)), np.diff(mathieu) * charging
print(f"computed: 0 to 1 at {computed[0]:.10f} GHz, 1 to 2 at {computed[1]:.10f} GHz")
print(f"known:    0 to 1 at {known[0]:.10f} GHz, 1 to 2 at {known[1]:.10f} GHz")
np.testing.assert_allclose(computed, known, rtol=1e-9)
