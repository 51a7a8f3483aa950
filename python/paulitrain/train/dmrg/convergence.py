"""Sweeping until the residuals show that the lowest values are right.

A *search* with a few more states than are wanted finds a gap above them. *Refinement* then lowers
each state's cutoff until Lehmann's bounds, which need that gap, meet the tolerance.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from paulitrain._checks import EPSILON, TINY, Array
from paulitrain.train.dmrg.block import Block, Sweep
from paulitrain.train.dmrg.bond import Truncation

# The sketch gives a squared residual to well within this factor.
_SKETCH_MARGIN = 2.0
# Measured on chains and stencils: round-off, over EPSILON, the operator's size and sqrt(sites).
_ROUND_OFF = 4.0
# The figures from here on are tuned on spin chains, lattices and coupled oscillators.
LEAST_BOND, _LEAST_GUARDS, _MOST_GUARDS = 16, 4, 32
_FIRST_CUTOFF, _SEARCH_STEP, _LEAST_SEARCHES = 2e-2, 3.0, 3
# If there is no gap by this cutoff, the guards are doubled.
_LAST_SEARCH_CUTOFF = 1e-4
# A cutoff falls by no more than this in a sweep, and not far below what the sweeps still change.
_LARGEST_STEP, _OF_THE_CHANGE, _LEAST_CUTOFF = 10.0, 1e-3, 2e-15
# An error goes with about this power of the cutoff, and is aimed at this share of its goal.
_ERROR_POWER, _AIM = 1.8, 0.4
# A guard disturbs the bounds below it little, once its error is this share of its distance.
_GUARD_SHARE = 0.1
# Values have settled when a sweep changes them by this share of their goal, or of their bound.
_SETTLED_GOAL, _SETTLED_BOUND = 0.3, 1e-4
_PATIENCE, _MOST_SWEEPS = 5, 200


class Goal(NamedTuple):
    k: int
    allowed: Callable[[Array, float], Array]  # the errors, given the values and the next level
    max_bond: Callable[[int], int]  # for so many states
    size: float  # of the operator, for its round-off


class Outcome(NamedTuple):
    values: Array  # of the guards too
    errors: Array
    next_level: float  # a lower estimate of the level after these, or -inf
    round_off: float
    cutoffs: Array
    is_limited: bool


def guards_for(count: int) -> int:
    return max(_LEAST_GUARDS, count // 4)


def lehmann_errors(values: Array, gram: Array, next_level: float) -> Array:
    """How far Ritz values may lie above the eigenvalues, if no other one is below `next_level`."""
    first_order = np.full(len(values), math.sqrt(max(np.linalg.eigvalsh(gram)[-1], 0.0)))
    if next_level <= values[-1]:
        return first_order
    roots, shifted = np.sqrt(next_level - values), values - values[0]
    lower = np.linalg.eigvalsh(np.diag(shifted) - gram / np.outer(roots, roots))
    return np.asarray(np.clip(shifted - lower, 0, first_order))


def _round_off(block: Block, sweep: Sweep, goal: Goal) -> float:
    return _ROUND_OFF * EPSILON * math.sqrt(block.num_sites) * max(goal.size, sweep.largest)


def _best_gap(values: Array, doubts: Array, count: int) -> tuple[int, float] | None:
    """How many states to keep, and the level after them. A gap saves bond, and a state costs."""
    tops = np.arange(count, len(values))
    gaps = values[tops] - doubts[tops] - values[tops - 1]
    is_clear = gaps > doubts[:count].max() + doubts[tops - 1]
    if not is_clear.any():
        return None
    distances = values[tops] - doubts[tops] - values[count - 1]
    top = int(tops[np.argmax(is_clear * np.cbrt(distances) / tops)])
    return top, float(values[top] - doubts[top])


def search(
    block: Block, goal: Goal, dimension: int, least_bond: int, tick: Callable[[], object]
) -> Outcome:
    """`dimension` is that of the whole space."""
    guards, cutoff, history = guards_for(goal.k), _FIRST_CUTOFF, [np.zeros(0)]
    while True:
        count = min(goal.k + guards, dimension)
        least = max(least_bond, count)
        most = max(least, goal.max_bond(count))
        sweep = block.sweep(Truncation(np.full(count, cutoff), least, most), seeded=True)
        tick()
        values, round_off = sweep.values, _round_off(block, sweep, goal)
        doubts = np.sqrt(_SKETCH_MARGIN * sweep.gram.diagonal().real)
        gap = None
        if len(history) >= _LEAST_SEARCHES and len(history[-1]) == count:
            doubts = np.minimum(doubts, 2 * np.abs(history[-1] - values)) + round_off
            gap = _best_gap(values, doubts, goal.k)
        is_last = cutoff < _LAST_SEARCH_CUTOFF and len(history[-1]) == count
        if gap or (is_last and (guards >= _MOST_GUARDS or count == dimension)):
            top, next_level = gap or (goal.k, -math.inf)
            gram = _SKETCH_MARGIN * sweep.gram[:top, :top]
            errors = lehmann_errors(values[:top], gram, next_level) + round_off
            cutoffs = np.full(top, cutoff)
            return Outcome(values[:top], errors, next_level, round_off, cutoffs, sweep.is_limited)
        guards, cutoff = (2 * guards, cutoff) if is_last else (guards, cutoff / _SEARCH_STEP)
        history.append(values)


def _goals(goal: Goal, outcome: Outcome) -> Array:
    values, last = outcome.values, goal.k - 1
    allowed = np.maximum(goal.allowed(values, outcome.next_level), 2 * outcome.round_off + TINY)
    return np.asarray(np.maximum(allowed, _GUARD_SHARE * (values - values[last])))


def _swept(block: Block, goal: Goal, before: Outcome, plan: Truncation) -> tuple[Outcome, Array]:
    sweep = block.sweep(plan)
    round_off = _round_off(block, sweep, goal)
    errors = lehmann_errors(sweep.values, _SKETCH_MARGIN * sweep.gram, before.next_level)
    found = sweep.values, errors + round_off, before.next_level, round_off, plan.cutoffs
    return Outcome(*found, sweep.is_limited), sweep.changes


def refine(block: Block, goal: Goal, outcome: Outcome, tick: Callable[[], object]) -> Outcome:
    """Go on from a search, or from an earlier refinement."""
    count, wanted = len(outcome.values), slice(goal.k)
    most = max(goal.max_bond(count), count)
    least = min(most, max(LEAST_BOND, count))
    changes, best, idle = np.zeros(count), math.inf, 0
    for _ in range(_MOST_SWEEPS):
        factors = (_AIM * _goals(goal, outcome) / (outcome.errors + TINY)) ** (1 / _ERROR_POWER)
        cutoffs = outcome.cutoffs * np.maximum(factors, 1 / _LARGEST_STEP)
        cutoffs = np.clip(cutoffs, _OF_THE_CHANGE * changes + _LEAST_CUTOFF, outcome.cutoffs)
        before = outcome
        outcome, changes = _swept(block, goal, before, Truncation(cutoffs, least, most))
        tick()
        errors, goals = outcome.errors[wanted], _goals(goal, outcome)[wanted]
        gains = np.abs(before.values - outcome.values)[wanted]
        is_settled = np.all(gains <= np.maximum(_SETTLED_GOAL * goals, _SETTLED_BOUND * errors))
        ratio = float(np.max(errors / goals))
        best, idle = min(best, ratio), (idle + 1) * bool(is_settled and ratio > best / 2)
        if ratio <= 1 or idle >= (1 if outcome.is_limited else _PATIENCE):
            break
    if block.bond > most:
        closing = Truncation(outcome.cutoffs, least, most, enriches=False)
        outcome = _swept(block, goal, outcome, closing)[0]._replace(is_limited=True)
    return outcome
