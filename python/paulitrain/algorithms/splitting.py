"""The cheapest split-step circuit that meets a tolerance: its grid, its terms and its steps.

Every candidate is simulated on its coarse grid, and compared with the true evolution.
"""

import bisect
import functools
import math
from collections.abc import Iterator

import numpy as np

from paulitrain import _core
from paulitrain._checks import Array
from paulitrain.algorithms.coarse_grids import (
    Target,
    candidates,
    from_cell_means,
    squared_norms,
    target_of,
)
from paulitrain.algorithms.modes import length_between, walls_of
from paulitrain.algorithms.reference_waves import NoSplittingError, reference_evolution
from paulitrain.algorithms.separation import Kinetic, Separated
from paulitrain.circuits.formulas import Choice, cheapest, sweeps
from paulitrain.circuits.gates import MAX_GATES
from paulitrain.circuits.rotations import Angles
from paulitrain.circuits.split_step import Ring, SplitStep
from paulitrain.linalg.tensors import adjoint, other_axes, outer_sum, squared
from paulitrain.train.chain import Cores

# Shares of the tolerance, for the terms left out of the kinetic energy and out of the potential.
# They are shares of a bound that is seldom near, so larger ones are tried as long as they pass.
_KINETIC_SHARE, _POTENTIAL_SHARES = 0.02, (0.05, 0.5, 2.0)
# The simulation of one formula may transform so many numbers, which takes about five seconds.
_MOST_WORK = 4e8
# More steps cannot cure an error that is this many times what doubling them has changed.
_STALLED = 5
# The first grid that passes may leave little of the tolerance for the steps. So many later ones
# are tried too, if they have few enough bits to be quick.
_LATER_GRIDS, _QUICK_BITS = 3, 15
# Helper qubits are used only if they save this factor in gates.
_HELPERS_PRICE = 1.5
# The operator norm is that of a dense matrix, on up to so many qubits.
_DENSE_QUBITS = 9


def _energies(kinetic: Kinetic, ring: Ring) -> Array:
    """A mirror lies half a node out, and a Dirichlet wall a whole one. The wall sets the levels."""
    walls = walls_of(kinetic)
    stretch = kinetic.size / length_between(walls, kinetic.size) if ring.mirror and walls else 1.0
    return kinetic.energies(stretch * ring.frequencies())


def _sampled_potential(operator: Separated, target: Target) -> Array:
    return operator.potential(np.ix_(*(ring.coarse_nodes() for ring in target.rings)))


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
    operator: Separated, potential: Array, target: Target, allowed: float
) -> Iterator[SplitStep]:
    """Yield them with ever fewer terms. `allowed` is the tolerance over the time."""
    by_wave, kinetics = squared(target.frames).mean(axis=0), []
    for axis, energies in enumerate(map(_energies, operator.kinetics, target.rings)):
        density = by_wave.sum(other_axes(by_wave, axis))
        kinetics.append(_largest_terms(energies, density, _KINETIC_SHARE * allowed))
    at_nodes = np.fft.ifftn(target.frames, axes=range(1, target.frames.ndim), norm="ortho")
    density, count = squared(at_nodes).mean(axis=0), math.inf
    for share in _POTENTIAL_SHARES:
        terms = _largest_terms(potential, density, share * allowed)
        if len(terms.z) < count:
            count = len(terms.z)
            yield SplitStep(target.rings, kinetics, terms)


def _fewest_gates(formula: SplitStep, target: Target, time: float, tol: float) -> Choice | None:
    """Return None if something other than the steps keeps the error over `tol`."""

    @functools.lru_cache(2)
    def results(steps: int, order: int) -> Array:
        return formula.apply(target.starts, time, steps, order)

    @functools.cache
    def error_of(steps: int, order: int) -> float:
        return target.error(results(steps, order))

    def has_stalled(steps: int) -> bool:
        change = math.sqrt(squared_norms(results(steps // 2, 4) - results(steps, 4)).max())
        return error_of(steps, 4) > _STALLED * change

    steps = 1
    while error_of(steps, 4) > tol:
        if steps > 1 and has_stalled(steps):
            return None
        steps *= 2
        if (
            sweeps(steps, 4) * target.starts.size > _MOST_WORK
            or formula.gates(steps // 2, 4) > MAX_GATES
        ):
            return None
    enough = Choice(formula.gates(steps, 4), 4, steps, error_of(steps, 4))
    return cheapest(formula.gates, error_of, tol, (2, 4), enough)


def _best_formula(
    operator: Separated, potential: Array, target: Target, time: float, tol: float
) -> tuple[SplitStep, Choice] | None:
    found = []
    for formula in _formulas(operator, potential, target, tol / abs(time)):
        if (choice := _fewest_gates(formula, target, time, tol)) is None:
            break
        found.append((formula, choice))
    return min(found, key=lambda pair: pair[1].gates, default=None)


def split_for_state(
    operator: Separated, state: Cores, time: float, tol: float, threads: int
) -> tuple[SplitStep, Choice]:
    """The state has the norm 1."""
    reference = reference_evolution(operator, state, time, tol, threads)
    found: list[tuple[float, tuple[SplitStep, Choice]]] = []
    tries_left = _LATER_GRIDS
    for rings in candidates(operator.kinetics, reference, tol):
        if found and (not tries_left or sum(ring.coarse_bits for ring in rings) > _QUICK_BITS):
            break
        tries_left -= bool(found)
        target = target_of(rings, reference, tol)
        best = _best_formula(operator, _sampled_potential(operator, target), target, time, tol)
        if not best and any(ring.spacing > 1 for ring in rings):
            potential = from_cell_means(reference.potential, rings)
            best = _best_formula(operator, potential, target, time, tol)
        if best:
            has_helpers = any(ring.mirror for ring in rings)
            found.append((best[1].gates * (_HELPERS_PRICE if has_helpers else 1), best))
    if not found:
        raise NoSplittingError(
            "the time is too long, the potential is too rough, or the state meets a wall. A "
            "Dirichlet wall is matched to about h times the state's slope, so more qubits may help"
        )
    return min(found, key=lambda pair: pair[0])[1]


def split_for_all_states(operator: Separated, time: float, tol: float) -> tuple[SplitStep, Choice]:
    """The error is in the operator norm, which only whole rings can meet."""
    if operator.has_walls or sum(operator.counts) > _DENSE_QUBITS:
        raise NoSplittingError("that needs state=, the state on which the circuit will act")
    rings = [Ring(k.num_qubits, 0, k.twist, coarse_bits=k.num_qubits) for k in operator.kinetics]
    size, axes = 1 << sum(operator.counts), range(1, len(rings) + 1)
    waves = np.eye(size, dtype=complex).reshape(size, *(k.size for k in operator.kinetics))

    def error(results: Array) -> float:
        return float(np.linalg.norm(results.reshape(size, size) - exact, 2))

    target = Target(rings, waves, waves, error)
    potential = _sampled_potential(operator, target)
    images = np.fft.fftn(potential * np.fft.ifftn(waves, axes=axes), axes=axes)
    images += outer_sum(map(_energies, operator.kinetics, rings)) * waves
    # Each row is the image of one wave, so this matrix and the results are both transposed.
    levels, vectors = np.linalg.eigh(images.reshape(size, size))
    exact = vectors * np.exp(-1j * time * levels) @ adjoint(vectors)
    if found := _best_formula(operator, potential, target, time, tol):
        return found
    raise NoSplittingError("without state= it would need too many steps")
