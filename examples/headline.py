"""Both jobs at full size, each with its error. Needs 5 GiB.

Usage: headline.py [qubits to decompose = 28] [qubits to solve on = 20] [states = 32]
"""

import sys
import time

import numpy as np

import paulitrain as pt

NOISE = np.random.default_rng(0).standard_normal(2**16)
PIECE = 2**16


def random_diagonal(i):
    """Entries from a table, by a multiplicative hash of the index."""
    return NOISE[i * 2654435761 >> 16 & 0xFFFF]


def random_upper(i):
    return NOISE[i * 2246822519 >> 16 & 0xFFFF]


def signs(bits):
    """-1 where an odd number of bits is set, and otherwise 1."""
    for shift in (32, 16, 8, 4, 2, 1):
        bits = bits ^ (bits >> shift)
    return 1.0 - 2.0 * (bits & 1)


def direct_error(terms, diagonal, upper, count=8):
    """The largest error, sign included, of some terms on each XOR diagonal of a symmetric band.

    It is over the largest of those terms. Each is summed directly, as trace(P @ A) / 2**n.
    """
    n, rng, errors, sizes = terms.num_qubits, np.random.default_rng(1), [], []
    for width in range(n + 1):
        x, z = 2**width - 1, rng.integers(2**n, size=count)
        # A string with an odd number of Y has no share in a symmetric matrix.
        z ^= signs(z & x) < 0
        columns, band = range(x // 2, 2**n, x + 1), upper if x else diagonal
        offsets = np.arange(min(PIECE, len(columns))) << width
        within, sums = signs(z[:, None] & offsets), 0
        for start in columns[::PIECE]:
            sums += signs(z & start) * (within @ band(start + offsets))
        for own, total in zip(z.tolist(), sums, strict=True):
            exact = (2 if x else 1) * (-1) ** ((own & x).bit_count() // 2) * total / 2**n
            label = "".join("IXZY"[(x >> b & 1) + 2 * (own >> b & 1)] for b in reversed(range(n)))
            errors.append(abs(terms[label] - exact))
            sizes.append(abs(exact))
    return max(errors) / max(sizes)


def laplacian_error(terms, count=2**16):
    """The largest error, sign included, of 64 evenly spread runs of terms, by the closed form."""
    worst = 0.0
    for chunk in terms.chunks(max(count, len(terms) // 64)):
        some = next(chunk.chunks(count))
        x, z = some.x.astype(np.int64), some.z.astype(np.int64)
        # On w qubits a term is 2**(1 - w). Each pair of Y flips its sign, and so does a leading Y.
        ys = sum(z >> bit & 1 for bit in range(terms.num_qubits))
        exact = 2 / (x + 1) * (-1) ** (ys // 2 + (2 * z > x))
        worst = max(worst, np.abs(some.coeffs - np.where(x == 0, -2, exact)).max())
    return worst


def timed(call):
    start = time.perf_counter()
    return call(), time.perf_counter() - start


def decompose_laplacian(n):
    terms, seconds = timed(lambda: pt.decompose(pt.laplacian(n)))
    coeffs, writing = timed(lambda: terms.coeffs)
    print(
        f"Laplacian on {n} qubits, whose bands are constant: {len(coeffs):,} Pauli terms written "
        f"out in {seconds + writing:.2f} s, error {laplacian_error(terms):.1e}"
    )


def decompose_general(n):
    operator = pt.Tridiagonal(random_diagonal, random_upper, num_qubits=n)
    try:
        terms, seconds = timed(lambda: pt.decompose(operator))
    except MemoryError:
        print(f"random bands on {n} qubits do not fit in this machine's memory, so one less:")
        decompose_general(n - 1)
        return
    print(
        f"random bands on {n} qubits: {len(terms):,} Pauli terms in compact form in "
        f"{seconds:.2f} s, error {direct_error(terms, random_diagonal, random_upper):.1e}"
    )


def solve_box(n, k, method, name):
    def solve():
        spectrum = pt.solve(pt.SturmLiouville(interval=(0, 1)), n, k, method=method)
        return spectrum.values, spectrum.states

    (values, states), seconds = timed(solve)
    intervals = 2**n + 1
    angles = np.arange(1, k + 1) * np.pi / intervals
    exact = (2 * intervals * np.sin(angles / 2)) ** 2
    sines = (np.sqrt(2 / intervals) * np.sin(angle * np.arange(1, intervals)) for angle in angles)
    infidelity = max(
        np.sum((u.to_dense() - sine) ** 2) for u, sine in zip(states, sines, strict=True)
    )
    print(
        f"{k} states on 2**{n} points by {name}: {seconds:.2f} s, relative eigenvalue error "
        f"{np.abs(values / exact - 1).max():.1e}, infidelity {infidelity:.1e}"
    )


if __name__ == "__main__":
    big, n, k = map(int, [*sys.argv[1:], *["28", "20", "32"][len(sys.argv) - 1 :]])
    decompose_laplacian(big)
    decompose_general(big)
    solve_box(n, k, "auto", "finite elements")
    solve_box(n, k, "ite", "imaginary time")
