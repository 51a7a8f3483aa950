"""Levels found without the package. Unless they are given, p is 1 and the ends are Dirichlet."""

import numpy as np
import scipy.fft
import scipy.linalg
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg


def error(values, exact):
    return np.max(np.abs(values - exact) / np.maximum(1, np.abs(exact)))


def laplacian_values(n, k):
    """On (-1, 1), as for `reference_levels`."""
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


def stencil_values(n, k, interval, p=np.ones_like, q=np.zeros_like, w=np.ones_like, boundary=None):
    """By sparse shift-invert, for levels above -1. The boundary may also be "neumann"."""
    offset = 0.5 if boundary == "neumann" else 1.0
    h = (interval[1] - interval[0]) / (2**n - 1 + 2 * offset)
    x = interval[0] + h * (offset + np.arange(2**n))
    faces = p(np.append(x - h / 2, x[-1] + h / 2)) / h**2
    faces[[0, -1]] *= boundary != "neumann"
    bands = [faces[:-1] + faces[1:] + q(x), -faces[1:-1], -faces[1:-1]]
    stiffness = scipy.sparse.diags(bands, [0, 1, -1], format="csc")
    return np.sort(scipy.sparse.linalg.eigsh(stiffness, k, scipy.sparse.diags(w(x)), -1.0)[0])


def extended_levels(q, h, vectors):
    """Rayleigh quotients from differences, in long double. Errors in the vectors count squared."""
    u = np.pad(vectors, ((0, 0), (1, 1))).astype(np.longdouble)
    energies = np.sum(np.diff(u) ** 2, axis=1) / h / h + u[:, 1:-1] ** 2 @ q
    return (energies / np.sum(u**2, axis=1)).astype(float)


def piecewise_linear_levels(x, q, w, guesses, terms=12):
    """The equation's levels near the guesses, by shooting with a Taylor series for each row."""
    h = np.diff(x).astype(np.longdouble)

    def at_far_end(value):
        # In t = (x - x[i]) / h, u'' = (a + b t) u. The two solutions start as 1 and as t.
        a, b = (q - np.longdouble(value) * w)[:-1] * h**2, np.diff(q - value * w) * h**2
        series = [0 * h, np.array([1 + 0 * h, 0 * h]), np.array([0 * h, h])]
        for j in range(terms):
            series.append((a * series[-2] + b * series[-3]) / ((j + 1) * (j + 2)))
        slopes = sum(j * term for j, term in enumerate(series[1:])) / h
        steps = np.array([sum(series[1:]), slopes]).transpose(2, 0, 1)
        while len(steps) > 1:
            paired = len(steps) // 2 * 2
            steps = np.concatenate([steps[1:paired:2] @ steps[:paired:2], steps[paired:]])
        return float(steps[0, 0, 1])

    return np.array(
        [scipy.optimize.brentq(at_far_end, g - 1e-6, g + 1e-6, xtol=1e-16) for g in guesses]
    )


def infidelity(state, vector):
    dense, vector = state.to_dense(), vector / np.linalg.norm(vector)
    return np.sum((dense - vector * (vector @ dense)) ** 2)
