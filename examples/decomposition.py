"""A discretised oscillator as Pauli strings. Usage: decomposition.py [qubits = 28]"""

import sys

import numpy as np

import paulitrain as pt

n = int(sys.argv[1]) if len(sys.argv) > 1 else 28
terms = pt.decompose(pt.SturmLiouville(q=np.square, interval=(-8, 8)).discretize(n))
print(f"{len(terms):,} terms with one-norm {terms.one_norm():.6g}")

# The potential's terms are of order 1, beside kinetic ones of order 4**n.
print("ZZI...I:", terms["ZZ" + "I" * (n - 2)])
print("largest:", terms.truncate(max_terms=3))

# Stream the terms, so that they are never all in memory.
print("negative terms:", sum(np.count_nonzero(chunk.coeffs < 0) for chunk in terms.chunks(2**20)))
