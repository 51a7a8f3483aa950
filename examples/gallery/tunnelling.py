"""An electron meets a barrier. Lengths are in nm, energies in eV and times in fs."""

import matplotlib.pyplot as plt
import numpy as np
from scipy import constants, integrate, stats

import paulitrain as pt

hbar = constants.hbar / constants.e * 1e15  # eV fs
p = constants.hbar**2 / (2 * constants.m_e) / constants.e * 1e18  # eV nm^2
height, width = 1.0, 0.4
k0, spread = np.sqrt(0.7 / p), 2.0  # The packet is centred on 0.7 eV, with a spread of 2 nm.


def packet(x):
    return np.sqrt(stats.norm.pdf(x, -20, spread)) * np.exp(1j * k0 * x)


line = pt.SturmLiouville(p=p, q=lambda x: height * (abs(x) < width / 2), w=hbar, interval=(-60, 60))
times = [0, 40, 100]
frames = pt.evolve(line, packet, times, tol=1e-6)
x = np.linspace(-60, 60, 6001)
densities = [abs(u(x)) ** 2 for u in frames]
computed = integrate.simpson(densities[-1][x > 0], x=x[x > 0])

# The textbook transmission of a plane wave, averaged over the packet's wave numbers.
k = np.linspace(k0 - 4 / spread, k0 + 4 / spread, 2001)
energy = p * k**2
sinh = np.sinh(width * np.sqrt((height - energy + 0j) / p))
transmission = 1 / (1 + (height**2 * sinh**2 / (4 * energy * (height - energy))).real)
known = np.average(transmission, weights=np.exp(-2 * (spread * (k - k0)) ** 2))
print(f"computed: {computed:.7f} gets through\nknown:    {known:.7f}")
np.testing.assert_allclose(computed, known, rtol=1e-5)

figure, axes = plt.subplots(3, figsize=(7, 4.5), sharex=True, sharey=True, layout="constrained")
for ax, time, density in zip(axes, times, densities, strict=True):
    barrier = ax.axvspan(-width / 2, width / 2, color="C1", label="barrier")
    ax.fill_between(x, density, linewidth=0)
    ax.text(0.01, 0.82, f"{time} fs", transform=ax.transAxes)
axes[0].legend(handles=[barrier])
axes[1].set_ylabel("probability density (1/nm)")
axes[2].text(30, 0.08, f"{computed:.1%} gets through", ha="center")
axes[2].set(xlabel="x (nm)", xlim=(-45, 45), ylim=(0, None))
figure.savefig("tunnelling.png", dpi=100)
