"""The paper's settings and problems, and the exact answers to compare with."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.linalg
from matplotlib.figure import Figure

import paulitrain as pt

PAPER = {"method": "ite", "order": 1, "dt": 0.1, "scheme": "paper"}
HBAR2_2M = 3.80998  # eV angstrom**2; the paper names no mass, so this is the electron's
BOX = pt.SturmLiouville(interval=(-1, 1))


class Run(NamedTuple):
    quick: bool
    picture: Path

    def size(self, full, quick):
        return quick if self.quick else full

    def figure(self, rows, columns, **options):
        figure = Figure((3.7 * columns, 2.9 * rows + 0.3), layout="constrained")
        return figure, figure.subplots(rows, columns, squeeze=False, **options)

    def save(self, figure):
        for ax in figure.axes:
            if ax.get_yscale() == "log":
                ax.grid(alpha=0.25)
        figure.savefig(self.picture, dpi=self.size(90, 30))


def electron(q):
    return pt.SturmLiouville(p=HBAR2_2M, q=q, interval=(-1, 1))


def exact_levels(q, n, k):
    """Exact diagonalisation for `electron(q)`."""
    x, h = np.linspace(-1, 1, 2**n + 2, retstep=True)
    hop = HBAR2_2M / h**2
    bands = 2 * hop + (q(x[1:-1]) if callable(q) else q), np.full(2**n - 1, -hop)
    values, vectors = scipy.linalg.eigh_tridiagonal(*bands, select="i", select_range=(0, k - 1))
    return values, vectors.T


def sines(n, k):
    return (np.sin(j * np.pi * np.arange(1, 2**n + 1) / (2**n + 1)) for j in range(1, k + 1))


def infidelities(states, vectors):
    def one(state, vector):
        a, b = state.to_dense() / state.norm(), vector / np.linalg.norm(vector)
        return max(np.sum((a - b * (a @ b)) ** 2), 1e-17)

    return np.array(list(map(one, states, vectors)))


def value_errors(spectrum, exact):
    return np.maximum(np.abs(spectrum.values / exact - 1), 1e-17)


def short(value):
    return float(f"{value:.3g}")
