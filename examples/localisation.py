"""Disorder confines the ground state. Usage: localisation.py [qubits = 12]"""

import sys

import numpy as np

import paulitrain as pt

n = int(sys.argv[1]) if len(sys.argv) > 1 else 12
disorder = np.random.default_rng(0).standard_normal(2**n)
for strength in (10, 1_000, 10_000):  # eV
    wire = pt.SturmLiouville(p=3.80998, q=strength * disorder, interval=(-1, 1))
    spectrum = pt.solve(wire, n)
    (state,) = spectrum.states
    width = spectrum.grid.h / np.sum(state.to_dense() ** 4)
    print(
        f"g = {strength:6} eV: energy {spectrum.values[0]:12.6f} eV, width {width:.3f} angstrom, "
        f"error at bond 8 {state.compress(max_bond=8).truncation_error:.1e}"
    )
