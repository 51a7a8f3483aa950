"""Piecewise polynomials on dyadic cells, and the trains they make."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from paulitrain import _core
from paulitrain._checks import Array
from paulitrain.grid.polynomials import HALVES, TERMS, basis_at, gauss_rule, position
from paulitrain.train import chain
from paulitrain.train.chain import Cores

# Up to this many unfinished cells of a level get a bond channel each. Then nothing is mixed, and
# small values stay accurate beside a singularity.
_EXPLICIT = 24
MAX_BOND = 384


class Link(NamedTuple):
    """Cells of one level that are combinations of others: cells = matrix @ sources."""

    cells: Array
    sources: Array
    matrix: Array


class Pieces(NamedTuple):
    """Cells by ascending start. They cover the grid, unless links stand for the rest."""

    num_qubits: int
    starts: Array
    levels: Array
    coefficients: Array
    # Per cell: the size of the error of the fit, and the error that may be added to it.
    errors: Array
    slack: Array

    @classmethod
    def constant(cls, num_qubits: int, value: float) -> "Pieces":
        origin = np.zeros(1, np.int64)
        return cls(num_qubits, origin, origin, value * np.eye(1, TERMS), np.zeros(1), np.zeros(1))

    @property
    def sizes(self) -> Array:
        sizes: Array = np.int64(1) << (self.num_qubits - self.levels)
        return sizes

    def owners(self, indices: Array) -> Array:
        return np.searchsorted(self.starts, indices, side="right") - 1

    def on_cells(self, starts: Array, sizes: Array, t: Array) -> Array:
        """The values at t[c] within cells c, each of which lies inside one piece."""
        own = self.owners(starts)
        offsets = (starts - self.starts[own])[:, None] + (t + 1) * (sizes[:, None] / 2) - 0.5
        series = self.coefficients[own].T[:, :, None]
        inner = position(offsets, self.sizes[own, None])
        values: Array = np.polynomial.legendre.legval(inner, series, tensor=False)
        return values


def assemble(
    pieces: Pieces, links: Mapping[int, Link] | None = None, explicit: int = _EXPLICIT
) -> Cores:
    """The state of these pieces, built from the lowest bit up.

    A bond has TERMS channels for the polynomial of a finished cell, and then channels that tell
    the unfinished cells apart.
    """
    n = pieces.num_qubits
    order = np.argsort(pieces.levels, kind="stable")
    bounds = np.searchsorted(pieces.levels[order], np.arange(n + 2))
    dtype = pieces.coefficients.dtype
    cores: Cores = []
    # The unfinished cells of the level, their channels, and their slack.
    cells, rows, slack = np.zeros(0, np.int64), np.zeros((0, TERMS), dtype), np.zeros(0)
    last = basis_at(np.zeros(1)).T
    # Takes the bond below cores[measured - 1] to a basis that is orthonormal in the mean square.
    metric, measured = last, 0
    for level in range(n, -1, -1):
        if links and level in links:
            link = links[level]
            sources = np.searchsorted(cells, link.sources)
            cells = np.append(cells, link.cells)
            rows = np.vstack([rows, link.matrix @ rows[sources]])
            slack = np.append(slack, np.sqrt(np.abs(link.matrix) ** 2 @ slack[sources] ** 2))
        own = order[bounds[level] : bounds[level + 1]]
        width = rows.shape[1]
        leaves = np.zeros((len(own), width), dtype)
        leaves[:, :TERMS] = pieces.coefficients[own]
        cells, rows = np.append(cells, pieces.starts[own] >> (n - level)), np.vstack([rows, leaves])
        slack = np.append(slack, pieces.slack[own])
        if level == 0:
            break
        # Every cell's sibling is here too.
        paired = np.argsort(cells)
        cells, channels = cells[paired[::2]] >> 1, rows[paired].reshape(-1, 2 * width)
        slack = np.hypot(slack[paired[::2]], slack[paired[1::2]]) / math.sqrt(2)
        mixing = np.eye(len(cells), dtype=dtype) if len(cells) <= explicit else None
        if mixing is None:
            for core in cores[measured:]:
                merged = (core @ metric).reshape(len(core), -1) / math.sqrt(2)
                metric = np.transpose(np.linalg.qr(merged.T, mode="r"))
            measured = len(cores)
            mixing, channels = _mix(channels, metric, slack)
        core = np.zeros((TERMS + len(channels), 2, width), dtype)
        core[:TERMS, :, :TERMS] = HALVES
        core[TERMS:] = channels.reshape(-1, 2, width)
        cores.append(core)
        rows = np.hstack([np.zeros((len(cells), TERMS)), mixing])
    cores[0] = cores[0] @ last
    cores[-1] = np.tensordot(rows, cores[-1], 1)
    return [core[:, :, None] for core in reversed(cores)]


def _mix(rows: Array, metric: Array, slack: Array) -> tuple[Array, Array]:
    """Factor rows as mixing @ channels, with each row's error about within its slack."""
    flat = (rows.reshape(-1, len(metric)) @ metric).reshape(len(rows), -1) / math.sqrt(2)
    slack = np.maximum(slack, chain.ROUND_OFF * np.abs(flat).max(axis=1))
    slack = np.maximum(slack, max(1e-100 * slack.max(), 1e-300))[:, None]
    vectors, values = _core.left_singular(flat / slack)
    tails = np.cumsum(values[::-1] ** 2)
    kept = min(max(1, int(np.sum(tails > len(rows) / 8))), MAX_BOND)
    # Dividing the two factors by the top value keeps channels of the order of 1.
    top = max(values[0], 1.0)
    return vectors[:, :kept] * (slack * top), vectors[:, :kept].conj().T @ (rows / (slack * top))


def project(state: Cores, level: int, error: float) -> tuple[Pieces, Array]:
    """Fit a real state on all cells of a level. Also returns their root-mean-square misfits."""
    n = len(state)
    cores = chain.orthogonalize(state)
    moments = basis_at(np.zeros(1))
    for core in reversed(cores[level:]):
        moments = np.einsum("lsb,asb->la", core[:, :, 0] @ moments, HALVES) / 2
    rows = np.ones((1, 1))
    for core in cores[:level]:
        rows = (rows @ core.reshape(len(core), -1)).reshape(-1, core.shape[3])
    size = 1 << (n - level)
    nodes, weights = gauss_rule(size)
    means = rows @ moments
    coefficients = np.linalg.solve(basis_at(nodes).T * weights @ basis_at(nodes), means.T).T
    misfit = np.sum(rows**2, axis=1) / size - np.sum(means * coefficients, axis=1)
    count = 1 << level
    starts, levels = np.arange(count) * size, np.full(count, level)
    pieces = Pieces(n, starts, levels, coefficients, np.full(count, error), np.zeros(count))
    return pieces, np.sqrt(np.maximum(misfit, 0.0))
