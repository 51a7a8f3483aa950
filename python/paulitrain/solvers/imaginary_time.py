"""Multistage imaginary time evolution of a block of states."""

import dataclasses
import math
import time
from collections.abc import Callable, Sequence

import numpy as np
import scipy.linalg

from paulitrain._checks import Array
from paulitrain.solvers.model import Model
from paulitrain.solvers.refinement import apply_refinement, paper_operator
from paulitrain.solvers.spectrum import Stage
from paulitrain.solvers.stages import StageProblem, compose
from paulitrain.train import chain
from paulitrain.train.chain import Cores

# One product may shrink the highest state against the lowest by e to this power.
_MAX_DECAY = 7.0
_MAX_ROUNDS = 200
_MAX_OPERATOR_BOND = 96
# A propagator with a wider bond than this is cheaper to apply twice than to square.
_SQUARING_BOND = 64


@dataclasses.dataclass(frozen=True)
class Plan:
    """The caller's choices. None leaves a stage's step, or its number of steps, to the solver."""

    stages: Sequence[int]
    dts: Sequence[float | None]
    steps: Sequence[int | None]
    order: int
    scheme: str
    max_bond: int


def guarded(k: int) -> int:
    """Extra states widen the gap that sets the rate of convergence."""
    return k + max(4, k // 3)


def default_stages(num_qubits: int, k: int) -> list[int]:
    first = min(num_qubits, max(5, (2 * guarded(k) - 1).bit_length()))
    return list(range(first, num_qubits + 1))


def _random_block(num_qubits: int, count: int, rng: np.random.Generator) -> Cores:
    bonds = [1] + [min(max(count, 8), 2 ** (num_qubits - site)) for site in range(1, num_qubits + 1)]
    cores = [
        rng.standard_normal((bonds[site], 2, 1 if site else count, bonds[site + 1]))
        for site in range(num_qubits)
    ]
    # A smooth part gives every low state a foothold, however fine the grid.
    for core in cores[count.bit_length() + 1 :]:
        core[0, :, 0, 0] += 2 * math.sqrt(len(core))
    return chain.orthogonalize(cores)


class _Evolution:
    """One stage. Powers of the step come from squaring it, so a long time costs few products."""

    def __init__(self, problem: StageProblem, block: Cores, k: int, tol: float, plan: Plan) -> None:
        self.problem, self.k, self.tol, self.plan = problem, k, tol, plan
        # A cut of size d costs d**2 / h**2 in energy.
        self.cut = max(chain.ROUND_OFF, min(1e-8, 0.01 * math.sqrt(tol) * problem.h))
        self.steps = 0
        self._rotate(block)

    def _rotate(self, block: Cores) -> None:
        """Rayleigh-Ritz. This is what keeps the states apart."""
        stiffness, mass = self.problem.pencil(block)
        sizes, axes = np.linalg.eigh(mass)
        if sizes[-self.k] < 1e-14 * sizes[-1]:
            raise ValueError(
                f"the {self.k} states are no longer independent on {self.problem.num_qubits} "
                "qubits; raise max_bond, or lower dt"
            )
        kept = sizes >= 1e-14 * sizes[-1]
        axes = axes[:, kept] / np.sqrt(sizes[kept])
        self.values, rotation = scipy.linalg.eigh(axes.T @ stiffness @ axes)
        self.block = chain.mix(block, axes @ rotation)

    def _advance(self, power: Cores, steps: int) -> float:
        """Apply a power of the step, and return the largest relative change of a value."""
        before = self.values[: self.k]
        bond = min(chain.UNBOUNDED, self.plan.max_bond * len(self.values))
        self._rotate(chain.multiply_truncated(power, self.block, self.cut, bond))
        self.steps += steps
        after = self.values[: self.k]
        return float(np.max(np.abs(after - before) / np.maximum(np.abs(after), 1.0)))

    def run(self, dt: float, steps: int | None) -> None:
        problem, bond = self.problem, min(self.plan.max_bond, _MAX_OPERATOR_BOND)
        if steps == 0:
            return
        powers = [problem.propagator(dt, self.plan.order, bond)]

        def grow(limit: float) -> int:
            """Square up to `limit` steps, as far as is safe. Returns the steps in the top power."""
            spread = (self.values[-1] - self.values[0]) * dt * problem.time_unit
            while 2 ** len(powers) <= limit and 2 ** len(powers) * spread <= _MAX_DECAY:
                if max(map(len, powers[-1])) > _SQUARING_BOND:
                    break
                powers.append(compose(powers[-1], powers[-1], bond))
            return 1 << (len(powers) - 1)

        if steps is not None:
            while (left := steps - self.steps) > 0:
                size = min(grow(left), 1 << (left.bit_length() - 1))
                settled = self._advance(powers[size.bit_length() - 1], size) < 1e-14
                if settled and size * dt >= 1:
                    self.steps = steps  # The rest would change nothing.
            return
        # Interpolation leaves errors a few nodes wide, which take this long to decay.
        least = 1.3 * min(problem.contrast, 1e4) / dt
        for _ in range(_MAX_ROUNDS):
            size = grow(max(least, self.steps))
            change = self._advance(powers[-1], size)
            # Short rounds change little, so judge the change that doubling the time would make.
            if self.steps >= least and change * self.steps / size <= self.tol:
                return


def _own_dt(problem: StageProblem) -> float:
    """Second-order steps of 0.01 bias a value by 1e-9. A steep potential needs shorter ones."""
    return max(1e-5, 0.01 / max(1.0, problem.potential.max() * problem.time_unit / 4))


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
    for qubits, dt, steps in zip(plan.stages, plan.dts, plan.steps, strict=True):
        began = time.perf_counter()
        while problem.num_qubits < qubits:
            extra = qubits - problem.num_qubits if plan.scheme == "paper" else 1
            paper = plan.scheme == "paper"
            operator = paper_operator(problem.num_qubits, extra) if paper else problem.refinement()
            block = apply_refinement(operator, block)
            problem = StageProblem(model, problem.num_qubits + extra, threads)
        dt = dt or _own_dt(problem) / (30 if plan.order == 1 else 1)
        evolution = _Evolution(problem, block, k, tol, plan)
        evolution.run(dt, steps)
        block, values = evolution.block, evolution.values[:k]
        seconds = time.perf_counter() - began
        history.append(Stage("ite", qubits, evolution.steps, dt, k, values * model.unit, seconds))
        tick()
    return values, block, history
