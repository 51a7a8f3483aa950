"""The hp finite-element solve: solve, estimate, mark and refine, until nothing is marked."""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from paulitrain._checks import Array
from paulitrain.methods.elements.eigenpairs import Eigenpairs, lowest_eigenpairs
from paulitrain.methods.elements.element_space import ElementSpace, check_memory
from paulitrain.methods.elements.error_estimates import Errors, element_errors, nodal_errors
from paulitrain.methods.elements.mesh import first_mesh
from paulitrain.methods.elements.nodal_space import NodalSpace
from paulitrain.methods.elements.space import Space
from paulitrain.methods.levels import Stage
from paulitrain.problems.scaled import ScaledProblem

# Two levels more than are wanted, so that a pair or a triple at the top is seen whole.
_GUARD_LEVELS = 2
FIRST_DEPTH = 2
# An element is refined while its indicator is over this share of a state's energy. Errors in energy
# are squares, so the highest terms are then under 1e-12 of the state, and those left out near
# 1e-14.
MAX_INDICATOR = 1e-24
# Where the coefficients bring an error well above round-off, refinement stops at a share of that.
_WELL_ABOVE_ROUND_OFF = 1e-13
_SHARE_OF_INPUT_ERROR = 1e-3
# An element is halved until the highest level is at most this far up to the element's own lowest
# one. Condensation then has no small pivot, and an element spans under half a wavelength.
_MAX_RESONANCE = 0.7
# Halving an element divides its resonance by 4, and the indicator of degree 15 by about 2**27.
_RESONANCE_GAIN = 4
_INDICATOR_GAIN = 2**27
# The highest level is needed only roughly for that.
_ROUGH = 1e-2
# Refinement stops once it has added this many elements, which take about a gigabyte.
_MAX_ADDED_ELEMENTS = 1 << 18


class Solution(NamedTuple):
    """The wanted levels and their guards in the last space, in the problem's scaled units."""

    space: Space
    pairs: Eigenpairs
    errors: Errors
    history: list[Stage]


def _stage(space: Space, pairs: Eigenpairs, began: float) -> Stage:
    problem = space.problem
    depth = problem.num_qubits + 1 - int(space.sizes.max()).bit_length()
    values, seconds = pairs.values * problem.value_unit, time.perf_counter() - began
    return Stage("cells", depth, 0, None, len(space.starts), values, seconds)


def _halvings(excess: Array, gain: float) -> Array:
    """How often to halve each element, if that divides its excess by `gain`.

    It is twice at most, since the excess may lie in a small part of the element.
    """
    times: Array = (excess > 1).astype(np.int64) + (excess > gain)
    return times


def _against_resonance(space: ElementSpace, count: int) -> Array:
    no_guesses, threads = np.zeros(0), space.problem.threads
    ((_, highest),) = space.pencil.brackets(count - 1, 1, _ROUGH, 0.0, no_guesses, threads)
    resonance = (highest - space.summary.bottom) * space.summary.largest_mode_mass
    return _halvings(resonance / _MAX_RESONANCE, _RESONANCE_GAIN)


def _against_indicators(pairs: Eigenpairs, errors: Errors) -> Array:
    from_input = errors.misfit + errors.subgrid
    from_input = np.where(from_input > _WELL_ABOVE_ROUND_OFF * pairs.scales, from_input, 0.0)
    enough = np.maximum(MAX_INDICATOR * pairs.scales, _SHARE_OF_INPUT_ERROR * from_input)
    return _halvings((pairs.integrals.indicators / enough[:, None]).max(axis=0), _INDICATOR_GAIN)


def solve_elements(
    problem: ScaledProblem,
    k: int,
    seed: int,
    *,
    first_depth: int = FIRST_DEPTH,
    also_mark: Callable[[ElementSpace, Eigenpairs], Array] | None = None,
    tick: Callable[[], object] = lambda: None,
) -> Solution:
    """Find the lowest k levels and their guards. `tick` is called after each mesh."""
    count, values = min(k + _GUARD_LEVELS, 1 << problem.num_qubits), np.zeros(0)
    began = time.perf_counter()
    if problem.is_nodal:
        nodal = NodalSpace(problem, count)
        pairs = lowest_eigenpairs(nodal, count, seed, values)
        return Solution(nodal, pairs, nodal_errors(pairs), [_stage(nodal, pairs, began)])

    check_memory(count, count)
    mesh = first_mesh(problem, max(first_depth, count.bit_length()))
    most_elements = len(mesh.starts) + _MAX_ADDED_ELEMENTS
    space, history = None, []
    while True:
        check_memory(len(mesh.starts), count)
        space = ElementSpace(problem, mesh, space)
        may_refine = len(mesh.starts) <= most_elements
        if may_refine and (times := _against_resonance(space, count)).any():
            mesh = mesh.halved(times)
            continue
        pairs = lowest_eigenpairs(space, count, seed, values)
        errors = element_errors(space, pairs)
        times = _against_indicators(pairs, errors)
        if also_mark is not None:
            times = np.maximum(times, also_mark(space, pairs))
        history.append(_stage(space, pairs, began))
        tick()
        if not may_refine or not times.any():
            return Solution(space, pairs, errors, history)
        mesh, values, began = mesh.refined(times), pairs.values, time.perf_counter()
