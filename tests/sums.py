"""Pauli sums in every packing, each with its matrix."""

import itertools
from unittest import mock

import numpy as np
import scipy.sparse as sp
from hypothesis import strategies as st

import paulitrain as pt
from oracles import matrix_of, normal, random_terms, some_entries, tridiagonal_matrix
from paulitrain.pauli import algebra

KINDS = ["list", "dense", "tridiagonal", "laplacian", "entries", "carved", "diagonal", "chunk"]
kinds = st.sampled_from(KINDS)


def random_sum(rng, n, kind, hermitian=False):
    is_complex, size = bool(rng.integers(2)), 2**n

    def of(matrix):
        matrix = matrix + matrix.conj().T if hermitian else matrix
        return pt.decompose(matrix), matrix.toarray() if sp.issparse(matrix) else matrix

    if kind == "list":
        terms = random_terms(rng, n, rng.integers(1, 12), is_complex and not hermitian)
        return pt.PauliSum.from_list(terms), matrix_of(terms, n)
    if kind == "dense":
        return of(normal(rng, (size, size), is_complex))
    if kind == "tridiagonal":
        bands = [normal(rng, size), *normal(rng, (1 if hermitian else 2, size - 1), is_complex)]
        return pt.decompose(pt.Tridiagonal(*bands)), tridiagonal_matrix(*bands)
    if kind == "laplacian":
        return pt.decompose(pt.laplacian(n)), tridiagonal_matrix([-2.0] * size, [1.0] * (size - 1))
    if kind == "entries":
        return of(sum(some_entries(rng, n) for _ in range(3)))
    if kind == "diagonal":
        return of(np.diag(normal(rng, size, is_complex)))
    if kind == "chunk":
        *_, chunk = random_sum(rng, n, "tridiagonal", hermitian)[0].chunks(size + 1)
        return chunk, matrix_of(chunk, n)
    parts = [random_sum(rng, n, own, hermitian) for own in ("laplacian", "entries", "entries")]
    with mock.patch.multiple(algebra, _CARVE_FROM_TERMS=0, _CARVE_FROM_COPIES=0):
        total = sum(part for part, _ in parts)
        len(total)  # Short sums are merged when first read.
    return total, sum(matrix for _, matrix in parts)


def basis_state(bits):
    return pt.MPS([np.eye(2)[bit].reshape(1, 2, 1) for bit in bits])


def hubbard(rows, columns):
    """With hops of 1 and a repulsion of 4, by the Jordan-Wigner map. A site has two qubits."""
    sites, words = range(rows * columns), []
    for i, j in itertools.combinations(sites, 2):
        if j == i + columns or (j == i + 1 and j % columns):
            hops = [end + "Z" * (2 * (j - i) - 1) + end for end in "XY"]
            words += [("I" * (2 * i + spin) + hop, -0.5) for spin in (0, 1) for hop in hops]
    words += [("II" * i + w, c) for i in sites for w, c in (("ZZ", 1), ("ZI", -1), ("IZ", -1))]
    return pt.PauliSum.from_list([(word.ljust(2 * len(sites), "I"), c) for word, c in words])
