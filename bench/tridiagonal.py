"""Tridiagonal operators at 24 and 28 qubits. Needs 9 GiB."""

import runpy
from pathlib import Path

import numpy as np
import scipy.sparse as sp

import paulitrain as pt
from harness import (
    REPEATS,
    copy_seconds,
    fill_seconds,
    header,
    measure,
    paulikit_seconds,
    report,
    sampled_error,
    written,
)

HEADLINE = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "headline.py"))


def laplacian(fill, n=28):
    run = measure(lambda: written(pt.laplacian(n)))
    error = HEADLINE["laplacian_error"](run.result)
    report(f"Laplacian, {n} qubits", run, error, f"{run.seconds / fill:.2f} of NumPy's fill")


def random_arrays(n=24):
    rng = np.random.default_rng(0)
    diag, upper = rng.standard_normal(2**n), rng.standard_normal(2**n - 1)
    run = measure(lambda: written(pt.Tridiagonal(diag, upper)))
    matrix = sp.diags([upper, diag, upper], [-1, 0, 1], format="csr")
    error = sampled_error(run.result, lambda rows, cols: np.asarray(matrix[rows, cols]).ravel(), 3)
    terms, run = len(run.result), run._replace(result=None)
    peer = paulikit_seconds(matrix, True, (1, 2))
    comparison = f"{peer / run.seconds:.0f}x paulikit ({peer:.1f} s)"
    report(f"random arrays, {n} qubits, {terms:.1e} terms", run, error, comparison)


def packed_arrays(n=28):
    rng = np.random.default_rng(0)
    diag, upper = rng.standard_normal(2**n), rng.standard_normal(2**n - 1)
    operator = pt.Tridiagonal(diag, upper)
    run = measure(lambda: pt.decompose(operator), REPEATS)
    error = HEADLINE["direct_error"](run.result, diag.__getitem__, upper.__getitem__)
    run, copy = run._replace(result=None), copy_seconds(diag, upper)
    comparison = f"{run.seconds / copy:.1f} times a copy of both bands ({copy:.2f} s)"
    report(f"random arrays, {n} qubits, to the compact form", run, error, comparison)


def streamed(name, diag, upper, rtol=None, n=28):
    """Direct sums check some terms with their signs, and Parseval's sum checks the sizes of all."""
    operator = pt.Tridiagonal(diag, upper, num_qubits=n)
    run = measure(lambda: pt.decompose(operator, rtol=rtol), 1)
    terms = run.result
    stream = measure(
        lambda: sum(np.einsum("i,i", c.coeffs, c.coeffs) for c in terms.chunks(2**20)), 1
    )
    squares = -2 * upper(2**n - 1) ** 2
    for start in range(0, 2**n, 2**16):
        i = np.arange(start, start + 2**16)
        squares += np.sum(diag(i) ** 2 + 2 * upper(i) ** 2)
    text = (
        f"streaming them takes {stream.seconds:.1f} s more; "
        f"Parseval to {abs(stream.result * 2**n / squares - 1):.0e}"
    )
    error = HEADLINE["direct_error"](terms, diag, upper)
    report(f"{name}, {n} qubits, {len(terms):.1e} terms", run, error, text)


if __name__ == "__main__":
    fill = fill_seconds()
    header(f"Tridiagonal decomposition; NumPy fills 2**28 numbers in {fill:.2f} s")
    laplacian(fill)
    packed_arrays()
    streamed("random bands", HEADLINE["random_diagonal"], HEADLINE["random_upper"])
    smooth = lambda i: np.exp(i * 2.0**-28), lambda i: 2 + np.sin(i * (7 * 2.0**-28))
    streamed("smooth bands", *smooth)
    streamed("smooth bands, rtol=0", *smooth, rtol=0.0)
    random_arrays()
