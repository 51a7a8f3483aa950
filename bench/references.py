"""Levels of -u'' + q u on (-1, 1) with Dirichlet ends, found without the package."""

import numpy as np
import scipy.fft
import scipy.linalg


def laplacian_values(n, k):
    cells = 2.0**n + 1
    return (cells * np.sin(np.arange(1, k + 1) * np.pi / (2 * cells))) ** 2


def reference_levels(q, n, k, modes=1500):
    """Rayleigh-Ritz in the grid's sine modes, where the kinetic term is exact.

    Returns the values, and the dense vectors one at a time.
    """
    cells, modes = 2**n + 1, min(modes, 2**n)
    j = np.arange(1, modes + 1)
    # Past 22 qubits, the sums over the grid no longer change.
    x = np.linspace(-1, 1, 2 ** min(n, 22) + 2)
    cosines = scipy.fft.dct(q(x) if callable(q) else q + 0 * x, 1) / (2 * (len(x) - 1))
    wrapped = np.minimum(j + j[:, None], 2 * cells - j - j[:, None])
    matrix = np.diag(laplacian_values(n, modes)) + cosines[abs(j - j[:, None])] - cosines[wrapped]
    vectors = scipy.linalg.eigh(matrix, subset_by_index=(0, k - 1))[1].T
    values = np.sum(vectors * (vectors @ matrix), axis=1) / np.sum(vectors**2, axis=1)
    return values, (scipy.fft.dst(vector, 1, 2**n, norm="ortho") for vector in vectors)


def infidelity(state, vector):
    dense, vector = state.to_dense(), vector / np.linalg.norm(vector)
    return np.sum((dense - vector * (vector @ dense)) ** 2)
