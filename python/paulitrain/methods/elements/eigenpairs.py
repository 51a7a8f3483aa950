"""The lowest eigenpairs in one space: values by counting, and vectors by inverse iteration."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from paulitrain._checks import Array
from paulitrain.methods.elements.space import Integrals, Space, outer_values
from paulitrain.methods.levels import CLUSTER_GAP, clusters

# Counting stops at round-off, or at a millionth of the gap. Inverse iteration does the rest.
_OF_VALUE = 1e-15
_OF_GAP = 1e-6


class Eigenpairs(NamedTuple):
    values: Array  # Rayleigh quotients
    vectors: Array  # orthonormal in the mass
    # Rows (low, high) where the count steps up. They owe nothing to the vectors, so they check
    # them.
    brackets: Array
    # The sizes of each state's kinetic and potential energy, added; never below the pencil's unit.
    scales: Array
    integrals: Integrals


def _guesses(values: Array) -> Array:
    """Shifts that bracket each value tightly enough at once, if it has hardly moved."""
    if len(values) < 2:
        return values
    gaps = np.diff(values)
    nearest = np.minimum(np.append(gaps, np.inf), np.append(np.inf, gaps))
    margins = _OF_GAP / 4 * np.minimum(nearest, np.abs(values))
    return np.concatenate([values - margins, values + margins, values[-1:] + gaps[-1]])


def _separate_clusters(space: Space, shifts: Array, vectors: Array) -> None:
    """Rayleigh-Ritz within each cluster. Over all levels, it would blur the low ones."""
    sizes = np.abs(shifts) + abs(shifts[0]) + space.pencil.unit
    for cluster in clusters(shifts, CLUSTER_GAP * sizes):
        if cluster.stop - cluster.start > 1:
            own = vectors[cluster]
            centred = own @ space.pencil.apply(1.0, -shifts[cluster.start], own).T
            mass = own @ space.pencil.apply(0.0, 1.0, own).T
            vectors[cluster] = scipy.linalg.eigh(centred, mass)[1].T @ own


def lowest_eigenpairs(space: Space, count: int, seed: int, earlier: Array) -> Eigenpairs:
    """`earlier` has the values in a coarser space, or is empty."""
    pencil, ends, threads = space.pencil, space.problem.ends, space.problem.threads
    brackets = pencil.brackets(0, count, _OF_VALUE, _OF_GAP, _guesses(earlier), threads)
    shifts = np.sort(brackets.mean(axis=1))
    vectors = pencil.eigenvectors(shifts, seed % 2**64, threads)
    _separate_clusters(space, shifts, vectors)

    integrals = space.integrals(vectors, shifts)
    first, last = outer_values(space, vectors)
    left, right, mass = ends.left * first**2, ends.right * last**2, integrals.mass.sum(axis=1)
    values = (integrals.energy.sum(axis=1) + left + right) / mass
    sizes = (integrals.energy_size.sum(axis=1) + np.abs(left) + np.abs(right)) / mass
    # Sorting only swaps values that are equal to round-off. Any other disorder shows as a miscount.
    return Eigenpairs(np.sort(values), vectors, brackets, np.maximum(sizes, pencil.unit), integrals)
