"""The molecular ion H2+, with its protons 2 bohr apart. Energies are in hartree."""

import matplotlib.pyplot as plt
import numpy as np

import paulitrain as pt


def coulomb(r, z):
    return -1 / np.hypot(r, z - 1) - 1 / np.hypot(r, z + 1)


# In cylindrical coordinates, a state that does not depend on the angle obeys
# -div(r/2 grad u) + r V u = E r u, where div and grad are those of the (r, z) plane.
ion = pt.EllipticProblem(
    p=lambda r, z: r / 2,
    q=lambda r, z: r * coulomb(r, z),
    w=lambda r, z: r,
    box=[(0, 20), (-20, 20)],
    points=[(0, -1), (0, 1)],
)
spectrum = pt.solve(ion, k=2, tol=1e-10)

known = -1.1026342144949  # The electron's energy, without the repulsion of the protons.
print(f"computed: {spectrum.values[0]:.13f} hartree\nknown:    {known:.13f} hartree")
np.testing.assert_allclose(spectrum.values[0], known, rtol=1e-10)

figure, axes = plt.subplots(1, 2, figsize=(7.5, 3), sharey=True, layout="constrained")
z, x = np.linspace(-5, 5, 201), np.linspace(-4, 4, 161)
for i, (ax, name) in enumerate(zip(axes, ["bonding", "antibonding"], strict=True)):
    # The integral of r u^2 is 1, which leaves the 2 pi of the angle to divide by.
    u = spectrum.eigenfunction(i)(abs(x[:, None]), z[None, :]) / np.sqrt(2 * np.pi)
    colours = ax.contourf(z, x, u, np.linspace(-0.5, 0.5, 26), cmap="RdBu_r")
    ax.plot([-1, 1], [0, 0], "w+")
    ax.set(title=f"{name}: {spectrum.values[i]:.6f} hartree", xlabel="z (bohr)", aspect="equal")
axes[0].set_ylabel("x (bohr)")
figure.colorbar(colours, ax=axes, ticks=[-0.4, 0, 0.4], label="wave function (bohr$^{-3/2}$)")
figure.savefig("hydrogen_ion.png", dpi=90)
