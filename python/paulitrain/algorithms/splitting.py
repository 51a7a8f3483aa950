"""The cheapest split-step circuit that meets a tolerance: its rings, its terms and its steps.

Every candidate is simulated on its coarse grid, and compared with the true evolution.
"""

import bisect
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.fft

from paulitrain import _core
from paulitrain._checks import Array
from paulitrain.algorithms.modes import DIRICHLET, NEUMANN, Modes, length_between, walls_of
from paulitrain.algorithms.reference_waves import (
    NoSplittingError,
    Reference,
    norm_outside,
    reference_evolution,
)
from paulitrain.algorithms.separation import Kinetic, Separated
from paulitrain.circuits.formulas import Choice, cheapest, sweeps
from paulitrain.circuits.gates import MAX_GATES
from paulitrain.circuits.rotations import Angles
from paulitrain.circuits.split_step import Ring, SplitStep
from paulitrain.linalg.tensors import (
    adjoint,
    along,
    along_each,
    on_axis,
    other_axes,
    outer_sum,
    squared,
)
from paulitrain.train.chain import Cores

# Shares of the tolerance: for the waves that a coarse grid lacks, for the idle bits, and for the
# terms left out of the kinetic energy.
_TAIL_SHARE, _IDLE_SHARE, _KINETIC_SHARE = 0.3, 0.005, 0.02
# Those for the terms left out of the potential, which are tried in turn. They are shares of a
# bound that is seldom near, so the first is large.
_POTENTIAL_SHARES = (2.0, 0.5, 0.05)
# A coarse grid that fails is tried again with up to so many more bits on each axis.
_EXTRA_BITS = 3
# The most coarse bits of one axis, and of all. The simulation of one candidate may transform so
# many numbers, which takes about ten seconds.
_MOST_AXIS_BITS, _MOST_BITS, _MOST_WORK = 12, 20, 4e8
# More steps cannot cure an error that is this many times what doubling them has changed.
_STALLED = 5
# The operator norm is that of a dense matrix, on up to so many qubits.
_DENSE_QUBITS = 9


class _Target(NamedTuple):
    """What a circuit on some rings should do, in their Fourier coefficients."""

    frames: Array  # states that it passes through, which say where accuracy matters
    starts: Array  # one for each reference
    error: Callable[[Array], float]  # of what it makes of them


def _to_ring(modes: Modes, ring: Ring) -> Array:
    """Return the matrix from the coefficients of the modes to those of the coarse grid."""
    frequencies = ring.frequencies()
    matrix = modes.spectra(frequencies)
    if ring.mirror:
        signs = ring.mirror * np.exp(-1j * frequencies * (2.0**ring.bits - 1))
        matrix = (matrix + signs[:, None] * modes.spectra(-frequencies)) / 2
    return np.asarray(np.exp(1j * frequencies * (ring.spacing // 2))[:, None] * matrix)


def _weights(frames: Array) -> Array:
    return np.asarray(squared(frames).reshape(len(frames), -1).sum(axis=1))


def _smallest_ring(ring: Ring, axis: int, reference: Reference, allowed: float) -> Ring | None:
    """Return it with the fewest coarse bits that leave no more than that outside them."""
    for bits in range(1, min(ring.bits, _MOST_AXIS_BITS) + 1):
        ring = ring._replace(coarse_bits=bits)
        inside = along(_to_ring(reference.modes[axis], ring), reference.frames, axis + 1)
        if (
            bits == ring.bits
            or norm_outside(_weights(reference.frames), _weights(inside)) <= allowed
        ):
            return ring
    return None


def _ring_choices(kinetic: Kinetic, axis: int, reference: Reference, allowed: float) -> list[Ring]:
    """Return the axis with its ends joined, and with a mirror image, where each can serve."""
    rings, walls = [Ring(kinetic.num_qubits, 0, kinetic.twist, 0)], walls_of(kinetic, DIRICHLET)
    if walls and walls == walls_of(kinetic, NEUMANN):
        rings.append(Ring(kinetic.num_qubits, walls[1], math.pi * (walls[0] != walls[1]), 0))
    found = [_smallest_ring(ring, axis, reference, allowed) for ring in rings]
    if not any(found):
        raise NoSplittingError("the state has too many waves, or is not smooth at a wall")
    return [ring for ring in found if ring]


def _candidates(operator: Separated, reference: Reference, tol: float) -> Iterator[list[Ring]]:
    allowed = _TAIL_SHARE * tol / math.sqrt(len(operator.kinetics))
    choices = [
        _ring_choices(k, axis, reference, allowed) for axis, k in enumerate(operator.kinetics)
    ]
    smallest = [min(rings, key=lambda ring: ring.coarse_bits) for rings in choices]
    # The state may meet a wall between two of the reference's frames.
    mirrored, tried = [rings[-1] for rings in choices], []
    for extra in range(_EXTRA_BITS + 1):
        for rings in (smallest, mirrored):
            finer = [r._replace(coarse_bits=min(r.coarse_bits + extra, r.bits)) for r in rings]
            bits = [ring.coarse_bits for ring in finer]
            if finer not in tried and max(bits) <= _MOST_AXIS_BITS and sum(bits) <= _MOST_BITS:
                tried.append(finer)
                yield finer


def _with_idle_bits(ring: Ring, axis: int, ends: Array, allowed: float) -> tuple[Ring, float]:
    """Return it with their error: the state's slope times their shifts, at the start and end."""
    frequencies = ring.frequencies() - ring.twist / 2.0**ring.bits
    slopes = np.sqrt(_weights(on_axis(frequencies, axis + 1, ends.ndim) * ends))
    errors = slopes.sum() * np.sqrt((4.0 ** np.arange(ring.bits - ring.coarse_bits + 1) - 1) / 12)
    idle = int(np.count_nonzero(errors <= allowed)) - 1
    return ring._replace(idle_bits=idle), float(errors[idle])


def _state_target(
    rings: Sequence[Ring], references: Sequence[Reference], tol: float
) -> tuple[list[Ring], _Target]:
    is_whole = all(ring.coarse_bits == ring.bits for ring in rings)
    frames, outside = [], []
    for reference in references:
        frames.append(along_each(list(map(_to_ring, reference.modes, rings)), reference.frames))
        whole, inside = _weights(reference.frames), _weights(frames[-1])
        outside.append(0.0 if is_whole else sum(norm_outside(whole[i], inside[i]) for i in (0, -1)))
    ends, allowed = frames[0][[0, -1]], _IDLE_SHARE * tol
    idle = [_with_idle_bits(ring, axis, ends, allowed) for axis, ring in enumerate(rings)]
    rest = max(reference.uncertainty for reference in references) + sum(error for _, error in idle)
    starts, goals = (np.array([states[i] for states in frames]) for i in (0, -1))

    def error(results: Array) -> float:
        # The circuit keeps the waves outside the coarse grid apart from those inside.
        return float(np.hypot(np.sqrt(_weights(results - goals)), outside).max()) + rest

    return [ring for ring, _ in idle], _Target(frames[0], starts, error)


def _energies(kinetic: Kinetic, ring: Ring) -> Array:
    """A mirror lies half a node out, and a Dirichlet wall a whole one. The wall sets the levels."""
    walls = walls_of(kinetic, DIRICHLET)
    stretch = kinetic.size / length_between(walls, kinetic.size) if ring.mirror and walls else 1.0
    return kinetic.energies(stretch * ring.frequencies())


def _largest_terms(table: Array, density: Array, allowed: float) -> Angles:
    """Return the Walsh terms that give the table to a root mean square, weighted by the density."""
    terms = Angles.of_table(table)
    # A term on one qubit takes no CNOT.
    sizes = np.where(_core.count_ones(terms.z) > 1, np.abs(terms.values), np.inf)
    cuts = np.append(0.0, np.unique(sizes[sizes < np.inf]))

    def error(cut: float) -> float:
        return math.sqrt(density.ravel() @ terms.where(sizes <= cut).table(table.size) ** 2)

    last = bisect.bisect_right(cuts, allowed, lo=1, key=error) - 1
    return terms.where(sizes > cuts[last])


def _formulas(
    operator: Separated, rings: Sequence[Ring], frames: Array, allowed: float
) -> Iterator[SplitStep]:
    """Yield them with ever more terms. `allowed` is the tolerance over the time."""
    by_wave = squared(frames).mean(axis=0)
    by_node = squared(scipy.fft.ifftn(frames, axes=range(1, frames.ndim), norm="ortho")).mean(
        axis=0
    )
    kinetics = [
        _largest_terms(
            _energies(k, ring), by_wave.sum(other_axes(by_wave, a)), _KINETIC_SHARE * allowed
        )
        for a, (k, ring) in enumerate(zip(operator.kinetics, rings, strict=True))
    ]
    values, count = operator.potential(np.ix_(*(ring.coarse_nodes() for ring in rings))), -1
    for share in _POTENTIAL_SHARES:
        terms = _largest_terms(values, by_node, share * allowed)
        if len(terms.z) > count:
            count = len(terms.z)
            yield SplitStep(rings, kinetics, terms)


def _enough_steps(formula: SplitStep, target: _Target, time: float, tol: float) -> Choice | None:
    """Double the steps of order 4. Return None if something else keeps the error over `tol`."""
    steps, last = 1, None
    while sweeps(steps, 4) * target.starts.size <= _MOST_WORK:
        results = formula.apply(target.starts, time, steps, 4)
        choice = Choice(formula.gates(steps, 4), 4, steps, target.error(results))
        if choice.error <= tol:
            return choice
        is_stalled = last is not None and choice.error > _STALLED * _distance(results, last)
        if is_stalled or choice.gates > MAX_GATES:
            break
        steps, last = 2 * steps, results
    return None


def _distance(first: Array, second: Array) -> float:
    return math.sqrt(_weights(first - second).max())


def _best_formula(
    operator: Separated, rings: Sequence[Ring], target: _Target, time: float, tol: float
) -> tuple[SplitStep, Choice] | None:
    found = []
    for formula in _formulas(operator, rings, target.frames, tol / abs(time)):

        @functools.cache
        def error_of(steps: int, order: int, formula: SplitStep = formula) -> float:
            return target.error(formula.apply(target.starts, time, steps, order))

        if enough := _enough_steps(formula, target, time, tol):
            found.append((formula, cheapest(formula.gates, error_of, tol, (2, 4), enough)))
    return min(found, key=lambda pair: pair[1].gates, default=None)


def split_for_state(
    operator: Separated, state: Cores, time: float, tol: float, threads: int
) -> tuple[SplitStep, Choice]:
    """The state has the norm 1. A Robin end lies between the two other kinds, so both are tried."""
    walls = {
        tuple(walls_of(k, kind) for k in operator.kinetics): 0 for kind in (DIRICHLET, NEUMANN)
    }
    references = [reference_evolution(operator, ends, state, time, tol, threads) for ends in walls]
    for rings in _candidates(operator, references[0], tol):
        if found := _best_formula(operator, *_state_target(rings, references, tol), time, tol):
            return found
    raise NoSplittingError(
        "the state meets a wall, or the potential is too rough for a coarse grid"
    )


def split_for_all_states(operator: Separated, time: float, tol: float) -> tuple[SplitStep, Choice]:
    """The error is in the operator norm, which only whole rings can meet."""
    if (
        not all(kinetic.corner for kinetic in operator.kinetics)
        or sum(operator.counts) > _DENSE_QUBITS
    ):
        raise NoSplittingError("that needs state=, the state on which the circuit will act")
    rings = [Ring(k.num_qubits, 0, k.twist, k.num_qubits) for k in operator.kinetics]
    potential = operator.potential(np.ix_(*(ring.coarse_nodes() for ring in rings)))
    size, axes = potential.size, range(1, potential.ndim + 1)
    waves = np.eye(size, dtype=complex).reshape(size, *potential.shape)
    images = scipy.fft.fftn(potential * scipy.fft.ifftn(waves, axes=axes), axes=axes)
    images += outer_sum(map(_energies, operator.kinetics, rings)) * waves
    # Each row is the image of one wave, so all of these matrices are transposed.
    levels, vectors = np.linalg.eigh(images.reshape(size, size))
    exact = vectors * np.exp(-1j * time * levels) @ adjoint(vectors)
    target = _Target(
        waves, waves, lambda u: float(np.linalg.norm(u.reshape(size, size) - exact, 2))
    )
    if found := _best_formula(operator, rings, target, time, tol):
        return found
    raise NoSplittingError("without state= it would need too many steps")
