"""The true evolution of a smooth train between an operator's walls, by Galerkin's method.

The modes are those of the stencil itself, and the potential's matrix is summed over every node,
through its train. So the only error is from the modes left out, at any size of the grid.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from paulitrain._checks import EPSILON, Array
from paulitrain.algorithms.modes import Modes, means_with
from paulitrain.algorithms.separation import Separated
from paulitrain.decomposition.fitted_entries import checked_nodes, fit_function
from paulitrain.linalg.lanczos import exponential
from paulitrain.linalg.tensors import adjoint, along, along_each, squared
from paulitrain.train import chain
from paulitrain.train.chain import Cores

# The state is kept at so many times, which show how far it spreads.
_FRAMES = 9
# The numbers of modes that are tried on each axis, and the most on all axes together.
_COUNTS, _MOST_MODES = (16, 24, 36, 54, 80, 128, 192, 288, 432, 648, 1024), 1 << 20
# So many modes in all are diagonalised. More take Lanczos steps, of up to so many operations.
_DIAGONALISED, _MOST_WORK = 1024, 1e12
# Shares of the tolerance: for the potential's fit, for the Lanczos steps, and for all of the
# reference's uncertainty. If the modes run out, that may take up to the last.
_FIT_SHARE, _LANCZOS_SHARE, _WANTED_SHARE, _LARGEST_SHARE = 0.01, 0.001, 0.05, 0.5
# If the error falls only as 1 / modes, it is this many times the last change.
_SAFETY = 2
# The nodes on each of one, two or three axes at which ripples are looked for.
_RIPPLE_NODES = (2048, 256, 64)
# A potential on up to so many qubits is sampled at every node.
_SAMPLED_QUBITS = 16
# The round-off in a difference of two squared norms of about 1.
_SQUARES_ROUND_OFF = 10 * EPSILON
# Its square root leaves room for about this tolerance.
_LEAST_TOL = 1e-6


class NoSplittingError(Exception):
    """Its message completes "since ..."."""


class Reference(NamedTuple):
    modes: Sequence[Modes]
    frames: Array  # the coefficients of the modes, from the first time to the last
    uncertainty: float  # of a distance from the last frame
    potential: Cores


def norm_outside(whole: float | Array, part: float | Array) -> float:
    """Return the largest norm that a projection leaves out, from the squared norms."""
    return math.sqrt(max(float(np.max(whole - part)), 0.0) + _SQUARES_ROUND_OFF)


def _potential_train(operator: Separated, allowed: float, threads: int) -> tuple[Cores, float]:
    """Return it with its largest error."""
    counts = operator.counts
    if sum(counts) <= _SAMPLED_QUBITS or operator.bands.has_samples:
        values = operator.potential(np.ix_(*(np.arange(1 << n) for n in counts))).ravel()
        tol = allowed / (np.linalg.norm(values) + allowed)
        return chain.from_vector(values, tol)[0], allowed
    points = operator.bands.point_rows
    largest = float(np.abs(operator.potential(checked_nodes(counts, points))).max())
    if fit := fit_function(operator.potential, counts, points, allowed, largest, threads):
        return fit
    raise NoSplittingError("the potential is too rough or too large for a train to fit it")


def _largest_energy(modes: Sequence[Modes], weights: Array) -> float:
    kinetic = sum(np.linalg.norm(axis_modes.kinetic_matrix, 1) for axis_modes in modes)
    return float(kinetic + np.abs(weights).max() * weights.size)


def _frames(
    modes: Sequence[Modes], potential: Array, start: Array, time: float, tol: float
) -> Array:
    """`potential` has the weight of each of the modes' points."""
    values = [axis_modes.at_points() for axis_modes in modes]
    sums, kinetics = list(map(adjoint, values)), [axis_modes.kinetic_matrix for axis_modes in modes]

    def apply(vectors: Array) -> Array:
        array = vectors.reshape(*vectors.shape[:-1], *start.shape)
        image = along_each(sums, potential * along_each(values, array))
        for axis, kinetic in enumerate(kinetics, -len(modes)):
            image += along(kinetic, array, axis)
        return np.reshape(image, vectors.shape)

    if start.size <= _DIAGONALISED:
        levels, vectors = np.linalg.eigh(apply(np.eye(start.size)).T)
        phases = np.exp(-1j * np.outer(np.linspace(0, time, _FRAMES), levels))
        frames = (phases * (adjoint(vectors) @ start.ravel())) @ vectors.T
    else:
        products = abs(time) * _largest_energy(modes, potential - potential.mean())
        if products * potential.size * sum(start.shape) > _MOST_WORK:
            raise NoSplittingError("the state has too many waves to follow for so long")
        frames = [start.ravel()]
        for _ in range(_FRAMES - 1):
            frames.append(exponential(apply, frames[-1], time / (_FRAMES - 1), tol / _FRAMES))
    return np.reshape(frames, (_FRAMES, *start.shape))


def _error_from_ripples(
    operator: Separated, modes: Sequence[Modes], weights: Array, frames: Array, time: float
) -> float:
    """Estimate what the potential does through waves that are far shorter than the modes.

    A few more modes would not show that. The part of V u outside the modes is sampled at random
    nodes. Perturbation theory then gives the wave that it drives, and the shift of the energy.
    """
    rng, count, nodes = np.random.default_rng(0), _RIPPLE_NODES[len(modes) - 1], []
    for kinetic in operator.kinetics:
        places = (np.arange(count) + rng.random(count)) * (kinetic.size / count)
        nodes.append(np.unique(places.astype(np.int64).clip(max=kinetic.size - 1)))
    at_nodes = [m.at(indices.astype(float)) for m, indices in zip(modes, nodes, strict=True)]
    at_points, potential = [m.at_points() for m in modes], operator.potential(np.ix_(*nodes))

    def residual(frame: Array) -> float:
        inside = along_each(list(map(adjoint, at_points)), weights * along_each(at_points, frame))
        outside = potential * along_each(at_nodes, frame) - along_each(at_nodes, inside)
        return math.sqrt(squared(outside).mean())

    size = max(map(residual, frames))
    gap = min(m.highest_energy for m in modes if not m.is_complete)
    driven = (2 * size + abs(time) * size**2) / gap if gap else math.inf
    return min(driven, abs(time) * size)


def _growing_modes(operator: Separated) -> Iterator[list[Modes]]:
    for count in _COUNTS:
        if math.prod(min(count, kinetic.size) for kinetic in operator.kinetics) <= _MOST_MODES:
            yield [Modes(kinetic, count) for kinetic in operator.kinetics]


def reference_evolution(
    operator: Separated, state: Cores, time: float, tol: float, threads: int
) -> Reference:
    """Take more modes until the result stops changing. The state has the norm 1."""
    counts, last, found = operator.counts, None, None
    potential, fit_error = _potential_train(operator, _FIT_SHARE * tol / abs(time), threads)
    # The modes have a mean square of 1, and so must the state.
    state = chain.times_exp2(state, sum(counts) / 2)
    for modes in _growing_modes(operator):
        start = means_with(state, counts, [m.conjugates() for m in modes], is_real=False)
        is_complete = all(m.is_complete for m in modes)
        # What the modes miss may end up anywhere, both in truth and in the circuit.
        uncertainty = 0.0 if is_complete else 2 * norm_outside(1.0, squared(start).sum())
        if uncertainty > _LARGEST_SHARE * tol:
            continue
        weights = means_with(potential, counts, [m.interpolants() for m in modes], is_real=True)
        frames = _frames(modes, weights, start, time, _LANCZOS_SHARE * tol)
        round_off = EPSILON * _largest_energy(modes, weights)
        uncertainty += abs(time) * (fit_error + round_off) + _LANCZOS_SHARE * tol
        if is_complete:
            return Reference(modes, frames, uncertainty, potential)
        if last is not None:
            change = frames[-1].copy()
            change[tuple(map(slice, last.shape))] -= last
            uncertainty += _SAFETY * float(np.linalg.norm(change))
            if uncertainty <= _LARGEST_SHARE * tol:
                uncertainty += _error_from_ripples(operator, modes, weights, frames, time)
            found = Reference(modes, frames, uncertainty, potential)
            if uncertainty <= min(max(_WANTED_SHARE * tol, _LEAST_TOL / 4), _LARGEST_SHARE * tol):
                break
        last = frames[-1]
    if found and found.uncertainty <= _LARGEST_SHARE * tol:
        return found
    if tol < _LEAST_TOL:
        raise NoSplittingError(f"on a fine grid, no error under {_LEAST_TOL:g} can be measured")
    raise NoSplittingError(
        "the state or the potential has too fine features, or the state breaks a boundary condition"
    )
