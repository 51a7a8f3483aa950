"""The paper's multistage scheme: evolve on a coarse grid, refine, and evolve again."""

import math
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from paulitrain._checks import Array
from paulitrain.methods.imaginary_time.evolution import Evolution, RitzBlock, rayleigh_ritz
from paulitrain.methods.imaginary_time.local_clocks import MAX_DT, LocalClocks
from paulitrain.methods.imaginary_time.powers import DensePowers, Powers
from paulitrain.methods.imaginary_time.refinement import refined, refinement
from paulitrain.methods.imaginary_time.splitting import Splitting
from paulitrain.methods.imaginary_time.stage_problem import StageProblem
from paulitrain.methods.levels import Stage
from paulitrain.problems.scaled import ScaledProblem
from paulitrain.train import chain
from paulitrain.train.chain import Cores

# The figures below are tuned, not derived. bench/pipeline.py and the tests of this method show what
# a change costs in time and in error.

# Guard states widen the gap that sets the rate of convergence: a third more, and at least four.
_GUARD_DIVISOR = 3
_LEAST_GUARDS = 4
_LEAST_FIRST_QUBITS = 5
_LEAST_RANDOM_BOND = 8
# Qubits added between stages, once interpolation alone is accurate enough.
_STRIDE = 3
# A change of this share of the tolerance counts as none.
_NEGLIGIBLE = 1 / 4

# Truncating a state by d costs d**2 / h**2 in energy. It may spend this share of the tolerance, and
# the square of the second figure is round-off.
_TRUNCATION_SHARE = 0.05**2
_MAX_TRUNCATION = 1e-8
# A step's error is repeated 1 / dt times in a unit of time, and a stage lasts about 30 units.
_STAGE_DURATION = 30
_LEAST_STEP_TRUNCATION = 1e-14
# max_bond applies to the propagator within this range. Below it, even the kinetic term is lost.
_OPERATOR_BONDS = (20, 96)

# By order, the step that biases the values by about 1e-8.
_DEFAULT_DT = {1: 1e-4, 2: 1e-2}
# The last stage shortens it where the potential passes the stencil's top eigenvalue, up to
# 100-fold.
_TOP_EIGENVALUE = 4
_MAX_SHORTENING = 100.0

# Interpolation leaves errors a few nodes wide. They decay within this time where p / w is largest,
# and more slowly elsewhere, which is followed up to this contrast.
_SMOOTHING_TIME = 1.2
_MAX_CONTRAST = 16
# Smooth errors get this share of their decay time. The gap counts as at least a share of the
# energy.
_DECAY_SHARE = 0.25
_LEAST_GAP = 0.1
# Past this ratio of the largest p / w to the least, each node keeps its own clock. Dense powers
# have no bonds to grow, and bear the second figure.
_ONE_CLOCK_CONTRAST = 2
_DENSE_CONTRAST = 1e4
# On local clocks, a run lasts this long, or this share of the decay time of smooth errors.
_LOCAL_SMOOTHING_TIME = 8.0
_LOCAL_DECAY_SHARE = 0.1
# A stage that stops by itself gets this many floating-point operations for 32 states. That goes as
# the square of their number, but no lower than for 13.
_WORK_PER_SQUARED_STATE = 1e10 / 32**2
_LEAST_STATES_FOR_WORK = 12.8


class Plan(NamedTuple):
    """The caller's choices. None leaves a stage's step, or its number of steps, to the solver."""

    stages: Sequence[int]
    dts: Sequence[float | None]
    steps: Sequence[int | None]
    order: int
    scheme: str
    max_bond: int
    # Whether stages may be left out once interpolation alone is accurate enough.
    may_skip: bool


class Evolved(NamedTuple):
    values: Array
    states: list[Cores]
    history: list[Stage]


def _with_guards(k: int) -> int:
    return k + max(_LEAST_GUARDS, k // _GUARD_DIVISOR)


def default_stages(num_qubits: int, k: int) -> list[int]:
    """The first grid has at least two nodes for each state."""
    first = max(_LEAST_FIRST_QUBITS, (2 * _with_guards(k) - 1).bit_length())
    return list(range(min(num_qubits, first), num_qubits + 1))


def _random_block(num_qubits: int, count: int, rng: np.random.Generator) -> Cores:
    widest = max(count, _LEAST_RANDOM_BOND)
    bonds = [1] + [min(widest, 2 ** (num_qubits - site)) for site in range(1, num_qubits + 1)]
    cores = [
        rng.standard_normal((bonds[site], 2, 1 if site else count, bonds[site + 1]))
        for site in range(num_qubits)
    ]
    # A smooth part gives every low state a foothold, however fine the grid.
    for core in cores[count.bit_length() + 1 :]:
        core[0, :, 0, 0] += 2 * math.sqrt(len(core))
    return chain.orthogonalize(cores)


def _truncation(tol: float, h: float) -> float:
    return max(chain.ROUND_OFF, min(_MAX_TRUNCATION, math.sqrt(_TRUNCATION_SHARE * tol) * h))


def _default_dt(problem: StageProblem, order: int, is_last: bool) -> float:
    steepness = problem.potential.max() * problem.time_unit / _TOP_EIGENVALUE if is_last else 0.0
    return _DEFAULT_DT[order] / min(max(1.0, float(steepness)), _MAX_SHORTENING)


def _refined(
    fine: ScaledProblem, problem: StageProblem, block: Cores, qubits: int, scheme: str, tol: float
) -> tuple[StageProblem, Cores]:
    if qubits == problem.num_qubits:
        return problem, block
    operator = refinement(fine, problem, qubits, scheme)
    block = refined(operator, block, _truncation(tol, 0.5**qubits))
    return StageProblem(fine, qubits), block


def _is_dense(problem: StageProblem, plan: Plan) -> bool:
    n = problem.num_qubits
    return n <= DensePowers.MAX_QUBITS and n < plan.stages[-1] and plan.max_bond == chain.UNBOUNDED


def _suits_local_clocks(problem: StageProblem, dt: float, plan: Plan) -> bool:
    most = _DENSE_CONTRAST if _is_dense(problem, plan) else _ONE_CLOCK_CONTRAST
    return problem.contrast > most and dt <= MAX_DT


def _has_smooth_errors(start: RitzBlock, coarse_values: Array | None, k: int, tol: float) -> bool:
    """If the finer grid moves the values by d, the states are off by about d, which costs d**2."""
    return coarse_values is None or start.change_since(coarse_values, k) ** 2 > _NEGLIGIBLE * tol


def _settle_locally(
    problem: StageProblem,
    start: RitzBlock,
    coarse_values: Array | None,
    dt: float,
    k: int,
    tol: float,
    plan: Plan,
) -> tuple[RitzBlock, int]:
    time = _LOCAL_SMOOTHING_TIME
    if _has_smooth_errors(start, coarse_values, k, tol):
        # The last guard turns by this angle from node to node, on average.
        angle = math.pi * len(start.values) / problem.size
        time = max(time, _LOCAL_DECAY_SHARE / angle**2)
    clocks = LocalClocks(problem, start, dt, plan.order, time)
    return clocks.settle(start, k, tol, _truncation(tol, problem.h), plan.max_bond)


def _evolution(problem: StageProblem, dt: float, k: int, tol: float, plan: Plan) -> Evolution:
    truncation = _truncation(tol, problem.h)
    per_step = min(dt, _DEFAULT_DT[2]) / _STAGE_DURATION
    step_truncation = max(_LEAST_STEP_TRUNCATION, truncation * per_step)
    bond = int(np.clip(plan.max_bond, *_OPERATOR_BONDS))
    step = Splitting(problem).step(dt, plan.order, step_truncation, bond)
    powers: Powers | DensePowers
    if _is_dense(problem, plan):
        powers = DensePowers(step, truncation)
    else:
        powers = Powers(step, step_truncation, truncation, bond)
    return Evolution(problem, powers, dt * problem.time_unit, k, plan.max_bond)


def _settle(
    evolution: Evolution, start: RitzBlock, coarse_values: Array | None, tol: float
) -> tuple[RitzBlock, int]:
    problem, k = evolution.problem, evolution.k
    least_time = _SMOOTHING_TIME * min(problem.contrast, _MAX_CONTRAST) * problem.time_unit
    # Smooth errors decay only as fast as the guard states do.
    if _has_smooth_errors(start, coarse_values, k, tol):
        gap = max(start.values[-1] - start.values[k - 1], _LEAST_GAP * start.scales[k - 1])
        least_time = max(least_time, _DECAY_SHARE / gap)
    work = _WORK_PER_SQUARED_STATE * max(_LEAST_STATES_FOR_WORK, len(start.values)) ** 2
    return evolution.settle(start, least_time / evolution.time_step, tol, work)


def run_stages(
    fine: ScaledProblem, k: int, tol: float, plan: Plan, seed: int, tick: Callable[[], object]
) -> Evolved:
    """Evolve from a random block on the first grid. `tick` is called after each stage."""
    problem = StageProblem(fine, plan.stages[0])
    count = min(_with_guards(k), problem.size)
    block = _random_block(problem.num_qubits, count, np.random.default_rng(seed))
    history: list[Stage] = []
    values, resume_at = None, 0
    for qubits, dt, steps in zip(plan.stages, plan.dts, plan.steps, strict=True):
        if qubits < resume_at:
            continue
        began = time.perf_counter()
        problem, block = _refined(fine, problem, block, qubits, plan.scheme, tol)
        dt = dt or _default_dt(problem, plan.order, qubits == plan.stages[-1])
        start = ritz = rayleigh_ritz(problem, block, k)
        if steps is None and _suits_local_clocks(problem, dt, plan):
            ritz, steps = _settle_locally(problem, start, values, dt, k, tol, plan)
        elif steps is None:
            ritz, steps = _settle(_evolution(problem, dt, k, tol, plan), start, values, tol)
        elif steps:
            evolution = _evolution(problem, dt, k, tol, plan)
            ritz, steps = evolution.advance(start, steps, math.inf)
        if plan.may_skip and history and ritz.change_since(start.values, k) < _NEGLIGIBLE * tol:
            resume_at = min(qubits + _STRIDE, plan.stages[-1])
        block, values = ritz.cores, ritz.values[:k]
        seconds = time.perf_counter() - began
        history.append(Stage("ite", qubits, steps, dt, k, fine.eigenvalues(values), seconds))
        tick()
    return Evolved(ritz.values[:k], [chain.member(block, i) for i in range(k)], history)
