"""Stream a 30-qubit operator with variable coefficients in bounded memory, and check Parseval."""

import math
import sys

import numpy as np

import paulitrain as pt
from harness import header, measure, report

N = int(sys.argv[1]) if len(sys.argv) > 1 else 30


def diag(i):
    return 1 / (1 + i * 2.0**-N)


def upper(i):
    return np.sqrt(1 + i * 2.0**-N)


def squares(terms):
    sums = (np.einsum("i,i", chunk.coeffs, chunk.coeffs) for chunk in terms.chunks(2**20))
    return len(terms), math.fsum(sums)


if __name__ == "__main__":
    header("Shards")
    operator = pt.Tridiagonal(diag, upper, num_qubits=N)
    run = measure(lambda: pt.map_shards(operator, squares, max_bytes=2**32), 1)
    terms, total = map(sum, zip(*run.result, strict=True))
    # The sum of diag**2 by Euler-Maclaurin, and that of 2 upper**2 exactly.
    h = 2.0**-N
    exact = 0.5 + 3 * h / 8 + 7 * h * h / 48 + (1 - h) * (3 - 2 * h)
    work = f"{N} qubits, {terms:.1e} terms in {len(run.result)} shards"
    report(work, run, abs(total / exact - 1), "error in Parseval's sum")
