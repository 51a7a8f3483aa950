"""Slow, plain references that share no code with the package."""

import functools
import itertools

import numpy as np
from hypothesis import strategies as st

PAULI = {
    "I": np.eye(2),
    "X": np.array([[0, 1], [1, 0]]),
    "Y": np.array([[0, -1j], [1j, 0]]),
    "Z": np.diag([1, -1]),
}

rngs = st.integers(0, 2**32).map(np.random.default_rng)


def kron(label):
    return functools.reduce(np.kron, (PAULI[letter] for letter in label))


def all_labels(n):
    return ["".join(letters) for letters in itertools.product("IXYZ", repeat=n)]


def matrix_of(terms, n):
    return sum((c * kron(label) for label, c in terms), np.zeros((2**n, 2**n)))


def traces(matrix):
    """Every trace(P @ matrix) / 2**n, as an array with one IXYZ axis per qubit."""
    n = len(matrix).bit_length() - 1
    basis = np.array([PAULI[letter].T.ravel() / 2 for letter in "IXYZ"])
    pairs = [axis for qubit in range(n) for axis in (qubit, n + qubit)]
    tensor = np.reshape(matrix, (2,) * 2 * n).transpose(pairs).reshape((4,) * n)
    for _ in range(n):
        tensor = np.tensordot(tensor, basis, (0, 1))
    return tensor


def as_traces(pauli_sum):
    """A PauliSum's arrays, laid out as `traces` does."""
    n = pauli_sum.num_qubits
    x, z = pauli_sum.x.astype(int), pauli_sum.z.astype(int)
    flat = sum(np.array([0, 1, 3, 2])[(x >> b & 1) + 2 * (z >> b & 1)] * 4**b for b in range(n))
    assert len(np.unique(flat)) == len(flat) == len(pauli_sum)
    assert np.all(pauli_sum.coeffs != 0)
    tensor = np.zeros(4**n, complex)
    tensor[flat] = pauli_sum.coeffs
    return tensor.reshape((4,) * n)


def assert_expands(pauli_sum, matrix):
    assert_close(as_traces(pauli_sum), traces(matrix), 3e-15 * np.abs(matrix).max())


def assert_close(actual, expected, atol):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=atol)


def normal(rng, shape, is_complex=False):
    real = rng.standard_normal(shape)
    return real + 1j * rng.standard_normal(shape) if is_complex else real


def random_terms(rng, n, count, is_complex=False):
    labels = ["".join(rng.choice(list("IXYZ"), n)) for _ in range(count)]
    return list(zip(labels, normal(rng, count, is_complex).tolist(), strict=True))


def tridiagonal_matrix(diag, upper, lower=None):
    return np.diag(diag) + np.diag(upper, 1) + np.diag(np.conj(upper) if lower is None else lower, -1)
