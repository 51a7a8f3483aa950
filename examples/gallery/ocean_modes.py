"""The vertical modes of an ocean's internal waves, from a table of synthetic data. Units are SI."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy import optimize, special

import paulitrain as pt

depth, buoyancy = np.loadtxt(Path(__file__).with_name("synthetic_ocean.csv"), delimiter=",").T

# A long wave of speed c moves the water up and down by u, where -u'' = N^2 u / c^2.
ocean = pt.SturmLiouville(w=pt.Table(depth, buoyancy**2, kind="cubic"), interval=(0, depth[-1]))
modes = pt.solve(ocean, k=3)
speeds = modes.values**-0.5


def determinant(speed):
    """Zero if, for the table's exponential N, Bessel's J and Y can cancel at both ends."""
    top = 0.005 * 1300 / speed
    bottom = top * np.exp(-4000 / 1300)
    return special.j0(top) * special.y0(bottom) - special.j0(bottom) * special.y0(top)


brackets = [(1.5, 3), (0.8, 1.5), (0.6, 0.8)]
known = np.array([optimize.brentq(determinant, low, high) for low, high in brackets])
print(f"computed: {speeds.round(6)} m/s\nknown:    {known.round(6)} m/s")
np.testing.assert_allclose(speeds, known, rtol=1e-4)  # The spacing of the rows sets this limit.

figure, (left, right) = plt.subplots(1, 2, figsize=(7, 4), sharey=True, layout="constrained")
left.plot(1000 * buoyancy, depth, "k.")
left.set(title="the synthetic table", xlabel="buoyancy frequency (mrad/s)", ylabel="depth (m)")
z = np.linspace(0, depth[-1], 401)
for i, speed in enumerate(speeds):
    u = modes.eigenfunction(i)(z)
    right.plot(u / abs(u).max(), z, label=f"mode {i + 1}: {speed:.2f} m/s")
right.axvline(0, color="grey", linewidth=0.5)
right.set(title="its modes", xlabel="vertical displacement (scaled)", ylim=(4050, -50))
figure.legend(loc="outside lower center", ncols=3)
figure.savefig("ocean_modes.png", dpi=100)
