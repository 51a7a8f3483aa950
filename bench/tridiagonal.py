"""Tridiagonal operators at 24 and 28 qubits. Needs 8 GiB."""

import numpy as np
import scipy.sparse as sp

import paulitrain as pt
from harness import fill_seconds, header, measure, paulikit_terms, report, sampled_error


def written(operator):
    result = pt.decompose(operator)
    assert len(result.coeffs) == len(result)
    return result


def laplacian(fill, n=28):
    run = measure(lambda: written(pt.laplacian(n)))
    # After the identity come 2**(w - 1) terms of size 2**(1 - w) for each w.
    coeffs, error = run.result.coeffs, abs(run.result.coeffs[0] + 2)
    for w in range(1, n + 1):
        error = max(error, np.abs(np.abs(coeffs[2 ** (w - 1) : 2**w]) - 2.0 ** (1 - w)).max())
    report(f"Laplacian, {n} qubits", run, error, f"{run.seconds / fill:.2f} fills; paper 571 s")


def random_arrays(n=24):
    rng = np.random.default_rng(0)
    diag, upper = rng.standard_normal(2**n), rng.standard_normal(2**n - 1)
    run = measure(lambda: written(pt.Tridiagonal(diag, upper)))
    matrix = sp.diags([upper, diag, upper], [-1, 0, 1], format="csr")
    error = sampled_error(run.result, lambda rows, cols: np.asarray(matrix[rows, cols]).ravel(), 3)
    terms, run = len(run.result), run._replace(result=None)
    peer = measure(lambda: paulikit_terms(matrix), 1).seconds
    comparison = f"{peer / run.seconds:.0f}x paulikit ({peer:.1f} s)"
    report(f"random arrays, {n} qubits, {terms:.1e} terms", run, error, comparison)


def callables(fill, rtol, n=28):
    h = 2.0**-n

    def diag(i):
        return np.exp(i * h)

    def upper(i):
        return 2 + np.sin(i * (7 * h))

    def stream():
        result = pt.decompose(pt.Tridiagonal(diag, upper, num_qubits=n), rtol=rtol)
        chunks = result.chunks(2**20)
        return len(result), sum(np.einsum("i,i", chunk.coeffs, chunk.coeffs) for chunk in chunks)

    run = measure(stream, 1)
    terms, total = run.result
    squares = -2 * upper(2**n - 1) ** 2
    for start in range(0, 2**n, 2**16):
        i = np.arange(start, start + 2**16)
        squares += np.sum(diag(i) ** 2 + 2 * upper(i) ** 2)
    work = f"callables, {n} qubits, rtol={rtol}, {terms:.1e} terms"
    report(work, run, abs(total * 2**n / squares - 1), f"{run.seconds / fill:.1f} fills")


def random_callables(fill, n=28):
    """Nothing is round-off here, so all n 2**(n - 1) + 2**n terms are streamed."""
    table = np.random.default_rng(0).standard_normal(100_003)

    def band(i):
        return table[i % len(table)]

    def stream():
        result = pt.decompose(pt.Tridiagonal(band, band, num_qubits=n))
        chunks = result.chunks(2**20)
        return len(result), sum(np.einsum("i,i", chunk.coeffs, chunk.coeffs) for chunk in chunks)

    run = measure(stream, 1)
    terms, total = run.result
    repeats, rest = divmod(2**n, len(table))
    squares = 3 * (repeats * np.sum(table**2) + np.sum(table[:rest] ** 2)) - 2 * band(2**n - 1) ** 2
    work = f"rough callables, {n} qubits, {terms:.1e} terms"
    report(work, run, abs(total * 2**n / squares - 1), f"{run.seconds / fill:.1f} fills")


if __name__ == "__main__":
    fill = fill_seconds()
    header(f"Tridiagonal decomposition; one fill is {fill:.2f} s")
    laplacian(fill)
    callables(fill, None)
    callables(fill, 0.0)
    random_callables(fill)
    random_arrays()
