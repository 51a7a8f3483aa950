"""The lowest eigenpairs on one mesh: values by counting, vectors by inverse iteration."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from paulitrain import _core
from paulitrain._checks import Array
from paulitrain.methods.elements.space import Cells


class Modes(NamedTuple):
    values: Array  # Rayleigh quotients
    vectors: Array  # orthonormal in the mass
    # Where the count of eigenvalues steps up. It owes nothing to the vectors, so it checks them.
    counted: Array
    # The sizes of each state's kinetic and potential energy, added; never below the problem's unit.
    scales: Array


def bisect(cells: Cells, count: int, precision: float, threads: int) -> Array:
    table, periodic = cells.table(), cells.model.periodic
    levels = np.arange(count)
    reach = cells.unit * 8.0 ** np.arange(16)
    while True:
        shifts = np.concatenate([-reach[::-1], reach])
        below = _core.count_below(table, periodic, shifts, threads)
        if below[0] == 0 and below[-1] >= count:
            break
        if reach[-1] > 1e120:
            raise ValueError("p, q and w span too many orders of magnitude for float64")
        reach = np.append(reach, reach[-1] * 8.0 ** np.arange(1, 17))
    upper = np.searchsorted(np.maximum.accumulate(below), levels, side="right")
    low, high = shifts[upper - 1], shifts[upper]
    bottom = -cells.offsets.max()
    while True:
        # Under a large constant potential, what matters is the height above it.
        size = np.minimum(np.abs(low), np.abs(low - bottom)) + cells.unit
        open_ = np.flatnonzero(high - low > np.maximum(precision * size, 5e-16 * np.abs(low)))
        if not len(open_):
            break
        middles = (low[open_] + high[open_]) / 2
        shifts, which = np.unique(middles, return_inverse=True)
        passed = _core.count_below(table, periodic, shifts, threads)[which] > open_
        high[open_[passed]], low[open_[~passed]] = middles[passed], middles[~passed]
    values: Array = (low + high) / 2
    return values


def _inverse_iteration(cells: Cells, shifts: Array, rng: np.random.Generator) -> Array:
    vectors = np.zeros((len(shifts), *cells.mass.shape[:2]))
    masses = cells.weights * cells.w
    for level, shift in enumerate(shifts):
        scale = abs(shift) + abs(shifts[0]) + cells.unit
        near = vectors[np.searchsorted(shifts[:level], shift - 1e-6 * scale) : level]
        near_values = cells.values(near)
        # A shift just off the level draws out all of a degenerate set alike.
        for offset in (1e-14, 3e-13, 1e-11):
            condensed = cells.condense(shift - offset * scale)
            samples = rng.standard_normal((len(masses), 1)) / np.sqrt(masses.sum(1, keepdims=True))
            samples = samples * (1 + rng.standard_normal(masses.shape))
            try:
                for _ in range(3):
                    vector = cells.solve(condensed, cells.load(cells.w * samples))
                    for _ in range(2 if len(near) else 0):
                        overlaps = np.tensordot(near_values, masses * cells.values(vector), 2)
                        vector -= np.tensordot(overlaps, near, 1)
                    vector /= np.abs(vector).max()
                    vector /= np.sqrt(np.sum(masses * cells.values(vector) ** 2))
                    samples = cells.values(vector)
                break
            except np.linalg.LinAlgError:
                continue  # The shift hit the level exactly.
        vectors[level] = vector
    return vectors


def _pairs(a: Array, b: Array) -> Array:
    products: Array = a.reshape(len(a), -1) @ b.reshape(len(b), -1).T
    return products


def _energies(cells: Cells, vectors: Array) -> tuple[Array, Array]:
    """Return the Rayleigh quotients, and the same with every term made positive."""
    squares = cells.values(vectors) ** 2 * cells.weights
    kinetic = np.sum(vectors[..., 1:] * cells.fluxes(vectors), axis=(1, 2))
    springs = np.array([cells.model.left, cells.model.right])
    ends, mass = vectors[:, [0, -1], 0] ** 2, np.sum(squares * cells.w, axis=(1, 2))
    values, sizes = (
        (kinetic + ends @ ties + np.sum(squares * q, axis=(1, 2))) / mass
        for ties, q in [(springs, cells.q), (np.abs(springs), np.abs(cells.q))]
    )
    return values, sizes


def lowest_modes(cells: Cells, count: int, rng: np.random.Generator, threads: int) -> Modes:
    counted = np.sort(bisect(cells, count, 1e-15, threads))
    vectors = _inverse_iteration(cells, counted, rng)
    samples = cells.values(vectors)
    ends = vectors[:, [0, -1], 0]
    stiffness = (
        _pairs(vectors[..., 1:], cells.fluxes(vectors))
        + _pairs(samples, samples * (cells.weights * cells.q))
        + _pairs(ends, ends * [cells.model.left, cells.model.right])
    )
    mass = _pairs(samples, samples * (cells.weights * cells.w))
    # Rotating all levels together would lend the low ones the round-off of the high ones.
    scale = np.abs(counted) + abs(counted[0]) + cells.unit
    for group in clusters(counted, 1e-4 * scale):
        if group.stop - group.start > 1:
            centred = stiffness[group, group] - counted[group.start] * mass[group, group]
            rotation = scipy.linalg.eigh(centred, mass[group, group])[1]
            vectors[group] = np.tensordot(rotation.T, vectors[group], 1)
    values, sizes = _energies(cells, vectors)
    return Modes(np.sort(values), vectors, counted, np.maximum(sizes, cells.unit))


def clusters(values: Array, reach: Array) -> list[slice]:
    """Split ascending values wherever a gap exceeds the reach of both its sides."""
    cuts = np.flatnonzero(np.diff(values) > np.maximum(reach[1:], reach[:-1])) + 1
    bounds = [0, *cuts.tolist(), len(values)]
    return [slice(*bounds[i : i + 2]) for i in range(len(bounds) - 1)]
