"""Fitting a function of the index without sampling the whole grid.

Cells are halved until a polynomial matches the function at the cell's own nodes and at the
scattered probes that fall in it. When too many cells are left, as under fast oscillation, most are
written as combinations of a few, and only those are followed further.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from paulitrain._checks import Array
from paulitrain.grid.pieces import Link, Pieces, assemble
from paulitrain.grid.polynomials import TERMS, basis_at, position
from paulitrain.train import chain
from paulitrain.train.chain import Cores

PROBE_BITS = 16
_NODES = 33
_GRADED_CELLS = 128
_LINK_FROM = 2048
_MAX_CELLS = 1 << 14
_MAX_PIECES = 1 << 17


class Target(NamedTuple):
    """A function of the index, and how closely to fit it."""

    num_qubits: int
    sample: Callable[[Array], Array]
    # By how many indices rounding may move the position of each index.
    blur: Callable[[Array], Array]
    tol: float
    # The error allowed at a point is tol * max(abs(value), floor). None takes the typical size.
    floor: float | None
    hints: Array


class Fit(NamedTuple):
    pieces: Pieces
    links: dict[int, Link]
    # False if some cell was given up on, or fresh points disagree.
    resolved: bool
    # The estimated root mean square of the error.
    error: float

    def state(self) -> Cores:
        return assemble(self.pieces, self.links)


class _Rule(NamedTuple):
    offsets: Array
    fit: Array  # values -> coefficients
    basis: Array


@functools.cache
def _rule(size: int) -> _Rule:
    """Chebyshev nodes moved to the nearest points. Both ends are among them, so no jump hides."""
    near = np.rint((size - 1) * np.sin(np.linspace(0, np.pi / 2, _NODES)[: _NODES // 2 + 1]) ** 2)
    offsets = np.union1d(near.astype(np.int64), size - 1 - near.astype(np.int64)[:-1])
    if size <= 64:
        offsets = np.arange(size)
    terms = min(TERMS, max(1, size // 2))
    basis = basis_at(position(offsets, size))
    fit = np.zeros((len(offsets), TERMS))
    fit[:, :terms] = np.linalg.pinv(basis[:, :terms]).T
    return _Rule(offsets, fit, basis)


def _scatter(num_qubits: int, bits: int, rng: np.random.Generator) -> Array:
    """One random index from each of 2**bits equal stretches."""
    bits = min(bits, num_qubits)
    size = 1 << (num_qubits - bits)
    return np.arange(1 << bits, dtype=np.int64) * size + rng.integers(size, size=1 << bits)


def typical_size(num_qubits: int, sample: Callable[[Array], Array]) -> float:
    """A mean size that neither a singularity inflates nor a narrow peak escapes."""
    rng = np.random.default_rng(3)
    coarse, fine = (np.abs(sample(_scatter(num_qubits, bits, rng))) for bits in (8, PROBE_BITS))
    return float(max(np.mean(np.sort(coarse)[: max(1, len(coarse) - 4)]), 1e-6 * fine.mean()))


def _around(hints: Array, num_qubits: int) -> Array:
    """Indices near each hint, at every scale."""
    steps = np.unique(np.floor(2 ** np.arange(-0.5, num_qubits - PROBE_BITS + 2, 0.5)))
    offsets = np.concatenate([[0], steps, -steps]).astype(np.int64)
    return np.clip(hints[:, None] + offsets, 0, (1 << num_qubits) - 1).ravel()


class _Trial(NamedTuple):
    """Polynomials tried on some cells."""

    coefficients: Array
    errors: Array
    slack: Array
    scale: Array  # of the values
    fits: Array
    close: Array  # near enough at every node for the rest to be noise


class _Splitter:
    def __init__(self, target: Target, probes: Array, guarded: Array) -> None:
        self.target = target
        self.probes = probes
        self.known = target.sample(probes)
        self.floor = (
            typical_size(target.num_qubits, target.sample) if target.floor is None else target.floor
        )
        self.guarded = guarded
        self.rng = np.random.default_rng(1)

    def _sample(self, cells: Array, size: int, offsets: Array) -> tuple[Array, Array]:
        indices = cells[:, None] * size + offsets
        return indices, self.target.sample(indices.ravel()).reshape(indices.shape)

    def _examine(self, cells: Array, size: int) -> _Trial:
        rule = _rule(size)
        indices, values = self._sample(cells, size, rule.offsets)
        # Fitting the offset from one value keeps constants exact, and round-off small.
        coefficients = (values - values[:, :1]) @ rule.fit
        coefficients[:, 0] += values[:, 0]
        coefficients += (values - coefficients @ rule.basis.T) @ rule.fit
        misfit = np.abs(values - coefficients @ rule.basis.T)
        scale = np.maximum(np.abs(values), self.floor)
        slopes = np.pad(np.abs(np.diff(values)) / np.diff(rule.offsets), ((0, 0), (2, 2)))
        steepest = np.max([slopes[:, i : i + values.shape[1]] for i in range(4)], axis=0)
        noise = steepest * self.target.blur(indices)
        allowed = self.target.tol * scale + 4 * noise
        fits = np.all(misfit <= allowed, axis=1)
        errors = np.sqrt(np.mean((misfit / (top := scale.max(axis=1) + 1e-300)[:, None]) ** 2, 1))
        errors *= top

        own = np.minimum(np.searchsorted(cells, self.probes // size), len(cells) - 1)
        chosen = np.flatnonzero((cells[own] == self.probes // size) & fits[own])
        own = own[chosen]
        t = position(self.probes[chosen] % size, size)
        fitted = np.polynomial.legendre.legval(t, coefficients.T[:, own], tensor=False)
        missed = np.abs(fitted - self.known[chosen])
        fits[own[missed > 4 * allowed.max(axis=1)[own]]] = False
        np.maximum.at(errors, own, np.where(fits[own], 0.0, missed))
        slack = np.mean(self.target.tol * scale + noise, axis=1)
        close = np.all(misfit <= 1e-11 * scale + allowed, axis=1) & (errors < 1e-11 * top)
        if len(cells) <= _GRADED_CELLS:
            # Round-off is relative to a cell's largest value, so zeros get small cells.
            crosses = values.real.min(axis=1) * np.sign(values.real.max(axis=1)) < 0
            wide = top > 1e3 * np.where(crosses, self.floor or top, scale.min(axis=1)) + 1e-290
            fits, close = fits & ~wide, close & ~wide
        return _Trial(coefficients, errors, slack, top, fits, close)

    def _link(self, cells: Array, size: int, slack: Array) -> Link | None:
        """Find a few cells that span the rest, as seen at random offsets and at every scale."""
        near = self.rng.integers(size, size=64) >> self.rng.integers(size.bit_length(), size=64)
        offsets = np.concatenate([_rule(size).offsets, self.rng.integers(size, size=160), near])
        values = self._sample(cells, size, offsets)[1]
        # Unresolved cells hide their slopes from the coarse nodes, so measure some.
        indices, after = self._sample(cells, size, np.minimum(offsets[-96:-64] + 1, size - 1))
        noise = np.abs(after - values[:, -96:-64]) * self.target.blur(indices)
        slack = np.maximum(slack + np.median(noise, axis=1), 1e-300)
        triangle, order = scipy.linalg.qr((values / slack[:, None]).T, mode="r", pivoting=True)
        rank = max(1, int(np.sum(np.abs(np.diag(triangle)) > 3 * math.sqrt(len(offsets)))))
        if rank > len(offsets) // 3:
            return None
        matrix = scipy.linalg.solve_triangular(triangle[:rank, :rank], triangle[:rank, rank:]).T
        sources, rest = order[:rank], order[rank:]
        free = ~np.isin(cells[rest], self.guarded // size)
        matrix = matrix * slack[rest, None] / slack[sources]
        return Link(cells[rest[free]], cells[sources], matrix[free])

    def run(self) -> tuple[Pieces, dict[int, Link], bool]:
        n = self.target.num_qubits
        found: list[list[Array]] = []
        links, resolved = {}, True
        cells: Array = np.zeros(1, np.int64)
        before = np.full(1, np.inf)
        for level in range(n + 1):
            size = 1 << (n - level)
            coefficients, errors, slack, scale, fits, close = self._examine(cells, size)
            if level:
                # Noise in the function stays in both halves of a cell; a kink stays in one.
                stuck = close & (errors > before / 3)
                fits |= np.repeat(stuck.reshape(-1, 2).all(axis=1), 2)
            rest = ~fits
            if rest.sum() >= _LINK_FROM and size > 256:
                link = self._link(cells[rest], size, slack[rest])
                if link is not None:
                    links[level] = link
                    rest &= ~np.isin(cells, link.cells)
            if rest.sum() > _MAX_CELLS or sum(len(part[0]) for part in found) > _MAX_PIECES:
                resolved &= not rest.any()
                coefficients[rest & (errors > 1e-3 * scale), 1:] = 0
                fits, rest = fits | rest, np.zeros_like(rest)
            columns = cells * size, np.full(len(cells), level), coefficients, errors
            found.append([column[fits] for column in (*columns, np.maximum(slack, errors))])
            if not rest.any():
                break
            cells, before = (2 * cells[rest, None] + [0, 1]).ravel(), np.repeat(errors[rest], 2)
        parts = [np.concatenate(column) for column in zip(*found, strict=True)]
        order = np.argsort(parts[0])
        return Pieces(n, *(part[order] for part in parts)), links, resolved


def _rms(values: Array, weights: Array | float) -> float:
    top = float(np.abs(values).max())
    return top and top * math.sqrt(np.sum(weights * np.abs(values / top) ** 2))


def fit(target: Target) -> Fit:
    """Fit, check on fresh points, and fit again with any that disagree."""
    n = target.num_qubits
    rng = np.random.default_rng(0)
    guarded = _around(np.append(target.hints, [0, (1 << n) - 1]).astype(np.int64), n)
    probes = np.union1d(_scatter(n, PROBE_BITS, rng), guarded)
    for _ in range(4):
        pieces, links, resolved = _Splitter(target, probes, guarded).run()
        fresh = _scatter(n, PROBE_BITS - 3, rng)
        if links:
            # The probes in linked cells have not been compared yet.
            fresh = np.union1d(fresh, probes)
            fitted = chain.evaluate(assemble(pieces, links), fresh)
            allowed = 300 * pieces.slack.max()
        else:
            fitted = pieces.on_cells(fresh, np.ones_like(fresh), np.zeros((len(fresh), 1)))[:, 0]
            allowed = 30 * pieces.slack[pieces.owners(fresh)]
        misfit = np.abs(fitted - target.sample(fresh))
        wrong = fresh[misfit > allowed]
        if not resolved or not len(wrong):
            break
        probes = np.union1d(probes, wrong)
        guarded = np.union1d(guarded, wrong[:: 1 + len(wrong) // 256])
    error = max(_rms(misfit, 1 / len(fresh)), _rms(pieces.errors, 0.5**pieces.levels))
    return Fit(pieces, links, resolved and not len(wrong), error)
