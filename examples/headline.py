"""Both jobs at full size, against closed forms. Needs 3 GiB.

Usage: headline.py [qubits to decompose = 28] [qubits to solve on = 20] [states = 32]
"""

import sys
import time

import numpy as np

import paulitrain as pt

big, n, k = map(int, [*sys.argv[1:], *["28", "20", "32"][len(sys.argv) - 1 :]])

start = time.perf_counter()
coeffs = pt.decompose(pt.laplacian(big)).coeffs
seconds = time.perf_counter() - start
# After -2 I come 2**w terms of size 2**-w, for each w.
error = abs(coeffs[0] + 2)
for w in range(big):
    for piece in np.array_split(coeffs[2**w : 2 ** (w + 1)], 1 + 2**w // 2**16):
        error = max(error, np.abs(np.abs(piece) - 2.0**-w).max())
print(
    f"Laplacian on {big} qubits: {len(coeffs):,} Pauli terms in {seconds:.2f} s, error {error:.1e}"
)
del coeffs, piece

box, cells = pt.SturmLiouville(interval=(0, 1)), 2**n + 1
angles = np.arange(1, k + 1) * np.pi / cells
exact = (2 * cells * np.sin(angles / 2)) ** 2
for method, name in [("ite", "imaginary time"), ("auto", "default method")]:
    start = time.perf_counter()
    spectrum = pt.solve(box, n, k, method=method)
    seconds = time.perf_counter() - start
    sines = (np.sqrt(2 / cells) * np.sin(angle * np.arange(1, cells)) for angle in angles)
    pairs = zip(spectrum.states, sines, strict=True)
    infidelity = max(np.sum((state.to_dense() - sine) ** 2) for state, sine in pairs)
    print(
        f"{k} states on 2**{n} points by {name}: {seconds:.2f} s, relative eigenvalue error "
        f"{np.abs(spectrum.values / exact - 1).max():.1e}, infidelity {infidelity:.1e}"
    )
