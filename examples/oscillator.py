"""An electron in a 2D anharmonic well, in eV and angstrom. Usage: oscillator.py [qubits = 20]"""

import sys

import paulitrain as pt

n = int(sys.argv[1]) if len(sys.argv) > 1 else 20
HBAR2_2M = 3.80998  # eV angstrom**2
x_axis = pt.SturmLiouville(p=HBAR2_2M, q=lambda x: 0.5 * x**2 + x**4, interval=(-1, 1))
y_axis = pt.SturmLiouville(p=HBAR2_2M, q=lambda y: 5 * y**2 + 5 * y**4, interval=(-1, 1))

spectrum = pt.solve_separable([x_axis, y_axis], n, k=6)
for (i, j), energy in zip(spectrum.indices, spectrum.values, strict=True):
    print(f"level ({i}, {j}): {energy:.10f} eV")
print(f"density at the centre: {spectrum.eigenfunction(0)(0.0, 0.0) ** 2:.6f} per square angstrom")
