"""The coarse grids that could carry an evolution, and what a circuit on one of them should do."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from paulitrain._checks import Array
from paulitrain.algorithms.modes import Modes, walls_of
from paulitrain.algorithms.reference_waves import NoSplittingError, Reference, norm_outside
from paulitrain.algorithms.separation import Kinetic
from paulitrain.circuits.split_step import Ring
from paulitrain.linalg.tensors import along, along_each, on_axis, squared
from paulitrain.train import chain
from paulitrain.train.chain import Cores

# Shares of the tolerance: for the waves that a coarse grid lacks, and for the idle bits.
_TAIL_SHARE, _IDLE_SHARE = 0.3, 0.005
# A coarse grid that fails is tried again with up to so many more bits on each axis.
_EXTRA_BITS = 3
# The most coarse bits of one axis, and of all. More would take minutes to simulate.
_MOST_AXIS_BITS, _MOST_BITS = 12, 20


class Target(NamedTuple):
    """States are Fourier coefficients on the coarse grid, with a first axis that numbers them."""

    rings: Sequence[Ring]
    frames: Array  # the true state at some times, which says where accuracy matters
    starts: Array  # the states on which a circuit is tried
    error: Callable[[Array], float]  # of the circuit, from what it makes of those


def squared_norms(states: Array) -> Array:
    return np.asarray(squared(states).reshape(len(states), -1).sum(axis=1))


def _to_ring(modes: Modes, ring: Ring) -> Array:
    """Return the matrix from the coefficients of the modes to those of the coarse grid."""
    frequencies = ring.frequencies()
    matrix = modes.spectra(frequencies)
    if ring.mirror:
        # The image of node j is the ring's last node less j.
        images = np.exp(-1j * frequencies * (2.0**ring.bits - 1))[:, None] * modes.spectra(
            -frequencies
        )
        matrix = (matrix + ring.mirror * images) / 2
    return np.asarray(np.exp(1j * frequencies * (ring.spacing // 2))[:, None] * matrix)


def _smallest_ring(ring: Ring, axis: int, reference: Reference, allowed: float) -> Ring | None:
    """Return it with the fewest coarse bits whose waves lack no more than that of any frame."""
    whole = squared_norms(reference.frames)
    for bits in range(1, min(ring.bits, _MOST_AXIS_BITS) + 1):
        ring = ring._replace(coarse_bits=bits)
        inside = along(_to_ring(reference.modes[axis], ring), reference.frames, axis + 1)
        if bits == ring.bits or norm_outside(whole, squared_norms(inside)) <= allowed:
            return ring
    return None


def _rings_of_axis(kinetic: Kinetic, axis: int, reference: Reference, allowed: float) -> list[Ring]:
    """Return the axis with its ends joined, and then with a mirror image, where each can serve."""
    rings = [Ring(kinetic.num_qubits, mirror=0, twist=kinetic.twist)]
    if walls := walls_of(kinetic):
        # A wave changes its sign around the doubled axis if just one wall is Dirichlet's.
        rings.append(
            Ring(kinetic.num_qubits, mirror=walls[1], twist=math.pi * (walls[0] != walls[1]))
        )
    found = [_smallest_ring(ring, axis, reference, allowed) for ring in rings]
    if not any(found):
        raise NoSplittingError("the state has too many waves, or is not smooth at a wall")
    return [ring for ring in found if ring]


def candidates(
    kinetics: Sequence[Kinetic], reference: Reference, tol: float
) -> list[Sequence[Ring]]:
    """Return sets of a ring for each axis, from the fewest coarse bits and helper qubits up."""
    allowed = _TAIL_SHARE * tol / math.sqrt(len(kinetics))
    choices = [_rings_of_axis(k, axis, reference, allowed) for axis, k in enumerate(kinetics)]
    smallest = [min(rings, key=lambda ring: ring.coarse_bits) for rings in choices]
    # The state may meet a wall between two of the reference's frames.
    mirrored = [rings[-1] for rings in choices]
    costs: dict[Sequence[Ring], tuple[int, int]] = {}
    for rings in (smallest, mirrored):
        for extra in range(_EXTRA_BITS + 1):
            bits = [min(ring.coarse_bits + extra, ring.bits) for ring in rings]
            finer = tuple(ring._replace(coarse_bits=b) for ring, b in zip(rings, bits, strict=True))
            if max(bits) <= _MOST_AXIS_BITS and sum(bits) <= _MOST_BITS:
                costs[finer] = sum(bits), sum(bool(ring.mirror) for ring in rings)
    return sorted(costs, key=costs.__getitem__)


def _with_idle_bits(ring: Ring, axis: int, ends: Array, allowed: float) -> tuple[Ring, float]:
    """Return it with their error: the state's slope times their shifts, at the start and end."""
    frequencies = ring.frequencies() - ring.twist / 2.0**ring.bits
    slopes = np.sqrt(squared_norms(on_axis(frequencies, axis + 1, ends.ndim) * ends))
    # The standard deviation of the number in the lowest bits, for each count of those.
    shifts = np.sqrt((4.0 ** np.arange(ring.bits - ring.coarse_bits + 1) - 1) / 12)
    idle = int(np.count_nonzero(slopes.sum() * shifts <= allowed)) - 1
    return ring._replace(idle_bits=idle), float(slopes.sum() * shifts[idle])


def target_of(rings: Sequence[Ring], reference: Reference, tol: float) -> Target:
    frames = along_each(list(map(_to_ring, reference.modes, rings)), reference.frames)
    ends, outside = frames[[0, -1]], 0.0
    if any(ring.spacing > 1 for ring in rings):
        outside = sum(
            map(norm_outside, squared_norms(reference.frames[[0, -1]]), squared_norms(ends))
        )
    idle = [_with_idle_bits(ring, axis, ends, _IDLE_SHARE * tol) for axis, ring in enumerate(rings)]
    rest = reference.uncertainty + sum(error for _, error in idle)

    def error(results: Array) -> float:
        # The circuit never mixes the coarse grid's waves with the others, so the two errors are
        # orthogonal.
        return math.hypot(float(np.linalg.norm(results - frames[-1])), outside) + rest

    return Target([ring for ring, _ in idle], frames, frames[:1], error)


def from_cell_means(potential: Cores, rings: Sequence[Ring]) -> Array:
    """Return values for the coarse grid that keep each cell's mean, and so the place of a jump."""
    kept = [ring.coarse_bits - bool(ring.mirror) for ring in rings]
    is_kept = [
        bit < k for ring, k in zip(rings, kept, strict=True) for bit in range(ring.data_bits)
    ]
    cores = [
        c if keep else c.mean(1, keepdims=True) for c, keep in zip(potential, is_kept, strict=True)
    ]
    values = chain.contracted(cores).reshape([1 << bits for bits in kept])
    for axis, ring in enumerate(rings):
        if ring.mirror:
            values = np.concatenate([values, np.flip(values, axis)], axis)
        if ring.spacing > 1:
            # A mean exceeds the value in the middle by a 24th of the second difference.
            values = (
                values - (np.roll(values, 1, axis) - 2 * values + np.roll(values, -1, axis)) / 24
            )
    return values
