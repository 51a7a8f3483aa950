"""The bands of a GaAs/AlGaAs superlattice. Lengths are in nm and energies in meV."""

import matplotlib.pyplot as plt
import numpy as np
from scipy import constants

import paulitrain as pt

well, barrier, height = 8.0, 2.0, 250.0
free = constants.hbar**2 / (2 * constants.m_e) / (1e-3 * constants.e * 1e-18)  # meV nm^2
p_well, p_barrier = free / 0.067, free / 0.092  # The effective mass differs between the layers.

edges = [0, well, well, well + barrier]  # A position that is given twice makes a jump.
p = pt.Table(edges, [p_well, p_well, p_barrier, p_barrier])
q = pt.Table(edges, [0, 0, height, height])


def energies(phase):
    cell = pt.SturmLiouville(p=p, q=q, interval=(0, well + barrier), boundary=pt.Bloch(phase))
    return pt.solve(cell, k=3).values


phases = np.linspace(-np.pi, np.pi, 41)
bands = np.array([energies(phase) for phase in phases])

# The Kronig-Penney relation gives cos(phase) from the energy.
a, b = np.sqrt(bands / p_well), np.sqrt((bands - height + 0j) / p_barrier)
ratio = p_well * a / (p_barrier * b)
cosines = np.cos(a * well) * np.cos(b * barrier)
cosines -= (ratio + 1 / ratio) / 2 * np.sin(a * well) * np.sin(b * barrier)
misfit = abs(cosines - np.cos(phases)[:, None]).max()
print(f"the lowest band spans {bands[:, 0].min():.6f} to {bands[:, 0].max():.6f} meV")
print(f"largest misfit in the Kronig-Penney relation: {misfit:.0e}")
np.testing.assert_array_less(misfit, 1e-9)

figure, ax = plt.subplots(figsize=(6.5, 4), layout="constrained")
for i, band in enumerate(bands.T):
    ax.plot(phases / (well + barrier), band, color=f"C{i}", label=f"band {i + 1}")
    ax.axhspan(band.min(), band.max(), color=f"C{i}", alpha=0.12, linewidth=0)
ax.axhline(height, color="grey", linestyle="--", label="top of the barriers")
ax.set(xlabel="Bloch wave number (1/nm)", ylabel="energy (meV)", ylim=(0, None), xmargin=0)
figure.legend(loc="outside upper center", ncols=4, frameon=False)
figure.savefig("band_structure.png", dpi=100)
