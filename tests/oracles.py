"""Slow, plain references that share no code with the package."""

import functools
import itertools

import numpy as np
import scipy.linalg
import scipy.sparse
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
    return (
        np.diag(diag) + np.diag(upper, 1) + np.diag(np.conj(upper) if lower is None else lower, -1)
    )


def random_cores(rng, n, bond, is_complex=False, middle=(2,)):
    bonds = [1, *rng.integers(1, bond + 1, n - 1), 1]
    return [normal(rng, (bonds[i], *middle, bonds[i + 1]), is_complex) for i in range(n)]


def contract(cores):
    """The dense vector or matrix of MPS or MPO cores."""
    result = np.ones((1, 1, 1))
    for core in cores:
        core = core if core.ndim == 4 else core[:, :, None]
        result = np.einsum("ija,aklb->ikjlb", result, core)
        result = result.reshape(2 * len(result), -1, core.shape[-1])
    return result[:, :, 0] if cores[0].ndim == 4 else result[:, 0, 0]


def relative(actual, expected):
    return np.linalg.norm(actual - expected) / np.linalg.norm(expected)


def infidelity(a, b):
    a, b = a / np.linalg.norm(a), b / np.linalg.norm(b)
    return np.linalg.norm(a - b * np.vdot(b, a)) ** 2


def pencil(n, *, interval, p=1, q=0, w=1, boundary="dirichlet"):
    """Nodes, stiffness and weights of the finite-difference problem, by ghost points."""
    ends = boundary if isinstance(boundary, tuple) else (boundary, boundary)
    offsets = [1 if end == "dirichlet" else 0.5 for end in ends]
    size = 2**n
    h = (interval[1] - interval[0]) / (size - 1 + sum(offsets))
    x = interval[0] + (np.arange(size) + offsets[0]) * h
    faces = np.append(x - h / 2, x[-1] + h / 2)
    p, q, w = (
        np.broadcast_to(f(at) if callable(f) else f, at.shape).astype(float)
        for f, at in [(p, faces), (q, x), (w, x)]
    )
    if boundary == "periodic":
        p[0] = p[-1] = 2 / (1 / p[0] + 1 / p[-1])
    matrix = tridiagonal_matrix(p[:-1] + p[1:], -p[1:-1])
    for at, outward, end in [(0, -1, ends[0]), (-1, 1, ends[1])]:
        if end == "periodic":
            matrix[at, -1 - at] -= p[at]
        elif end == "neumann":
            matrix[at, at] -= p[at]
        elif end != "dirichlet":
            slope = outward * end.beta * p[at] / h
            matrix[at, at] -= p[at] * (slope - end.alpha / 2) / (slope + end.alpha / 2)
    return x, matrix / h**2 + np.diag(q), w


def exact_levels(n, k, **problem):
    _, stiffness, w = pencil(n, **problem)
    return scipy.linalg.eigh(stiffness, np.diag(w), subset_by_index=(0, k - 1))


def laplacian_levels(n, k, length=1.0):
    cells = 2.0**n + 1
    return (2 * cells / length * np.sin(np.arange(1, k + 1) * np.pi / (2 * cells))) ** 2


def some_entries(rng, n):
    """A few entries on one XOR diagonal, so that most of their bits are fixed."""
    x = int(rng.choice([0, 1, 2**n - 1, rng.integers(2**n)]))
    j, varying = rng.integers(2**n, size=2)
    columns = j ^ (rng.integers(2**n, size=3) & varying)
    values = normal(rng, 3, bool(rng.integers(2)))
    return scipy.sparse.coo_array((values, (columns ^ x, columns)), shape=(2**n, 2**n))


def chain_terms(n, couplings, field=""):
    """A spin chain, with a bond such as "ZZ" between neighbours and a field at each site."""
    words = [*couplings, *field]
    return [(("I" * i + w).ljust(n, "I"), 1.0) for w in words for i in range(n - len(w) + 1)]
