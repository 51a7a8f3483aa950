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
# Logarithmic plots draw smaller errors at this height, and say so. Printed figures are as measured.
FLOOR = 1e-17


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
                _raise_to_floor(ax)
        figure.savefig(self.picture, dpi=self.size(90, 30))


def _raise_to_floor(ax):
    if any(np.min(line.get_ydata()) < FLOOR for line in ax.lines):
        for line in ax.lines:
            line.set_ydata(np.maximum(line.get_ydata(), FLOOR))
        ax.axhline(FLOOR, color="0.5", linewidth=0.6, linestyle="--")
        place = {"xycoords": ax.get_yaxis_transform(), "va": "top", "fontsize": "x-small"}
        ax.annotate(f"{FLOOR:g} or less", (0.02, FLOOR / 2), color="0.3", **place)
        ax.relim()
        ax.autoscale(axis="y")
        ax.set_ylim(bottom=FLOOR / 50)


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
        return np.sum((a - b * (a @ b)) ** 2)

    return np.array(list(map(one, states, vectors)))


def value_errors(spectrum, exact):
    return np.abs(spectrum.values / exact - 1)


def short(value):
    return float(f"{value:.3g}")
