"""Multistage imaginary time evolution of a block of states."""

import dataclasses
import math
import time
from collections.abc import Callable, Sequence

import numpy as np
import scipy.linalg

from paulitrain._checks import Array
from paulitrain.methods.imaginary_time.powers import FusedPowers, Powers
from paulitrain.methods.imaginary_time.refinement import apply_refinement, paper_operator
from paulitrain.methods.imaginary_time.stage_problem import StageProblem
from paulitrain.problems.scaled import Model
from paulitrain.solvers.spectrum import Stage
from paulitrain.train import chain
from paulitrain.train.chain import Cores

# One product may shrink the highest state against the lowest by e to this power.
_MAX_DECAY = 7.0
# Bounds on the work of a stage that stops by itself.
_MAX_WORK = 1e10
_MAX_CONTRAST = 16
# Qubits added between stages, once interpolation alone is accurate enough.
_STRIDE = 3
# max_bond applies to the propagator within this range. Below it, even the kinetic term is lost.
_OPERATOR_BONDS = (20, 96)


@dataclasses.dataclass(frozen=True)
class Plan:
    """The caller's choices. None leaves a stage's step, or its number of steps, to the solver."""

    stages: Sequence[int]
    dts: Sequence[float | None]
    steps: Sequence[int | None]
    order: int
    scheme: str
    max_bond: int
    # Whether stages may be left out once interpolation alone is accurate enough.
    may_skip: bool


def guarded(k: int) -> int:
    """Extra states widen the gap that sets the rate of convergence."""
    return k + max(4, k // 3)


def default_stages(num_qubits: int, k: int) -> list[int]:
    first = min(num_qubits, max(5, (2 * guarded(k) - 1).bit_length()))
    return list(range(first, num_qubits + 1))


def _random_block(num_qubits: int, count: int, rng: np.random.Generator) -> Cores:
    bonds = [1] + [
        min(max(count, 8), 2 ** (num_qubits - site)) for site in range(1, num_qubits + 1)
    ]
    cores = [
        rng.standard_normal((bonds[site], 2, 1 if site else count, bonds[site + 1]))
        for site in range(num_qubits)
    ]
    # A smooth part gives every low state a foothold, however fine the grid.
    for core in cores[count.bit_length() + 1 :]:
        core[0, :, 0, 0] += 2 * math.sqrt(len(core))
    return chain.orthogonalize(cores)


def _cut(tol: float, h: float) -> float:
    """How far states may be truncated: a cut of size d costs d**2 / h**2 in energy."""
    return max(chain.ROUND_OFF, min(1e-8, 0.05 * math.sqrt(tol) * h))


class _Evolution:
    """One stage."""

    def __init__(self, problem: StageProblem, block: Cores, k: int, tol: float, plan: Plan) -> None:
        self.problem, self.k, self.tol, self.plan = problem, k, tol, plan
        self.cut = _cut(tol, problem.h)
        self.steps = 0
        self._rotate(block)

    def _rotate(self, block: Cores) -> None:
        """Rayleigh-Ritz. This is what keeps the states apart."""
        kinetic, potential, mass = self.problem.pencil(block)
        sizes, axes = np.linalg.eigh(mass)
        if sizes[-self.k] < 1e-14 * sizes[-1]:
            raise ValueError(
                f"the {self.k} states are no longer independent on {self.problem.num_qubits} "
                "qubits; raise max_bond, or lower dt"
            )
        kept = sizes >= 1e-14 * sizes[-1]
        axes = axes[:, kept] / np.sqrt(sizes[kept])
        self.values, rotation = scipy.linalg.eigh(axes.T @ (kinetic + potential) @ axes)
        axes = axes @ rotation
        self.block = chain.mix(block, axes)
        self.scales = np.maximum(
            sum(np.abs(np.sum(axes * (m @ axes), 0)) for m in (kinetic, potential)), 1
        )

    def change_since(self, before: Array) -> float:
        """The largest change of a wanted value, relative to its energies."""
        k = self.k
        return float(np.max(np.abs(self.values[:k] - before[:k]) / self.scales[:k]))

    def _decay(self) -> float:
        """The rate per step at which the highest state shrinks against the lowest."""
        return float(self.values[-1] - self.values[0]) * self.time_step

    def _advance(self, powers: Powers | FusedPowers, steps: int, max_work: float) -> None:
        """Take this many steps, or stop early once they change nothing."""
        goal, unrotated = self.steps + steps, 0
        bond = min(chain.UNBOUNDED, self.plan.max_bond * len(self.values))
        while (left := goal - self.steps) > 0 and powers.work < max_work:
            while (size := 2 ** len(powers)) <= left and size * self._decay() <= _MAX_DECAY:
                if powers.work > max_work or not powers.worth_squaring(self.block, left / size):
                    break
                powers.square()
            level = min(len(powers), left.bit_length()) - 1
            self.block = powers.apply(level, self.block, bond)
            self.block[0] = self.block[0] / np.linalg.norm(self.block[0].ravel())
            self.steps += 2**level
            unrotated += 2**level
            if (unrotated + 2**level) * self._decay() > _MAX_DECAY:
                before, unrotated = self.values, 0
                self._rotate(self.block)
                if self.change_since(before) < 1e-14:
                    self.steps = goal
        if unrotated:
            self._rotate(self.block)

    def _powers(self, dt: float) -> Powers | FusedPowers:
        plan, qubits = self.plan, self.problem.num_qubits
        cut = max(1e-14, self.cut * min(dt, 0.01) / 30)
        bond = int(np.clip(plan.max_bond, *_OPERATOR_BONDS))
        step = self.problem.propagator(dt, plan.order, cut, bond)
        is_coarse = qubits <= FusedPowers.MAX_QUBITS and qubits < plan.stages[-1]
        if is_coarse and plan.max_bond == chain.UNBOUNDED:
            return FusedPowers(step, self.cut)
        return Powers(step, cut, self.cut, bond)

    def run(self, dt: float, steps: int | None, coarse_values: Array | None) -> None:
        if steps == 0:
            return
        self.time_step, powers = dt * self.problem.time_unit, self._powers(dt)
        if steps is not None:
            self._advance(powers, steps, math.inf)
            return
        # Interpolation leaves errors a few nodes wide, which take this long to decay.
        least = 1.2 * min(self.problem.contrast, _MAX_CONTRAST) / dt
        # If the finer grid moves the values by d, the states are off by about d in smooth modes.
        # Those cost d**2, and decay only as fast as the guard states do.
        if coarse_values is None or self.change_since(coarse_values) ** 2 > self.tol / 4:
            gap = max(self.values[-1] - self.values[self.k - 1], 0.1 * self.scales[self.k - 1])
            least = max(least, 0.25 / gap / self.time_step)
        budget = _MAX_WORK * max(0.4, len(self.values) / 32) ** 2
        size = 1 << max(0, math.ceil(math.log2(least)))
        while powers.work < budget:
            before = self.values
            self._advance(powers, size, budget)
            if self.change_since(before) <= self.tol:
                return
            size = self.steps


def _own_dt(problem: StageProblem, order: int, is_last: bool) -> float:
    """A step that biases the values by about 1e-8. A steep potential needs a shorter one."""
    steepness = problem.potential.max() * problem.time_unit / 4 if is_last else 0.0
    return (0.01 if order == 2 else 1e-4) / min(max(1.0, steepness), 100.0)


def evolve(
    model: Model,
    k: int,
    tol: float,
    plan: Plan,
    rng: np.random.Generator,
    threads: int,
    tick: Callable[[], None],
) -> tuple[Array, Cores, list[Stage]]:
    """Return the values, the block of states, and the history."""
    history: list[Stage] = []
    count = min(guarded(k), 1 << plan.stages[0])
    block = _random_block(plan.stages[0], count, rng)
    problem = StageProblem(model, plan.stages[0], threads)
    resume = 0
    for qubits, dt, steps in zip(plan.stages, plan.dts, plan.steps, strict=True):
        if qubits < resume:
            continue
        began = time.perf_counter()
        while problem.num_qubits < qubits:
            extra = qubits - problem.num_qubits if plan.scheme == "paper" else 1
            paper = plan.scheme == "paper"
            operator = paper_operator(problem.num_qubits, extra) if paper else problem.refinement()
            block = apply_refinement(operator, block, _cut(tol, 0.5**qubits))
            problem = StageProblem(model, problem.num_qubits + extra, threads)
        dt = dt or _own_dt(problem, plan.order, qubits == plan.stages[-1])
        evolution = _Evolution(problem, block, k, tol, plan)
        start = evolution.values
        evolution.run(dt, steps, history[-1].values / model.unit if history else None)
        if plan.may_skip and history and evolution.change_since(start) < tol / 4:
            resume = min(qubits + _STRIDE, plan.stages[-1])
        block, values = evolution.block, evolution.values[:k]
        seconds = time.perf_counter() - began
        history.append(Stage("ite", qubits, evolution.steps, dt, k, values * model.unit, seconds))
        tick()
    return values, block, history
