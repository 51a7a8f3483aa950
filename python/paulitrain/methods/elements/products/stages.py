"""What every stage of the solve on several axes does: build a system, and judge its states."""

import math
import time
from collections.abc import Callable, Sequence

import numpy as np

from paulitrain._checks import Array
from paulitrain._workers import Workers
from paulitrain.methods.elements.products.axis_space import AxisMesh
from paulitrain.methods.elements.products.contraction import States
from paulitrain.methods.elements.products.costs import Costs
from paulitrain.methods.elements.products.eigensolver import Eigensolver
from paulitrain.methods.elements.products.estimates import (
    indicators,
    kinetic_energies,
    quadrature_errors,
)
from paulitrain.methods.elements.products.landscape import Landscape
from paulitrain.methods.elements.products.layout import Layout
from paulitrain.methods.elements.products.levels import ROUND_OFF, Levels
from paulitrain.methods.elements.products.system import System
from paulitrain.methods.elements.selection import Wanted
from paulitrain.methods.levels import Stage

# A rough coefficient's sums come out far better than their tolerance, which is that of the stage
# times this, by the number of axes. It is tuned, and bounded so that no weight is far off.
_QUADRATURE_FACTOR, _LOOSEST_QUADRATURE = {2: 0.3, 3: 30}, 1e-2
# A level is taken to lie at least this share of the preconditioner's reach below the last guard.
_LEAST_GAP = 1e-6


class Stages:
    """`tick` is called after each."""

    def __init__(
        self,
        layout: Layout,
        wanted: Wanted,
        seed: int,
        workers: Workers,
        tick: Callable[[], object],
    ) -> None:
        self.layout, self.wanted, self._workers, self._tick = layout, wanted, workers, tick
        self.landscape, self.costs = Landscape(layout), Costs.here(layout, workers.count)
        self.solver = Eigensolver(self.landscape, self.costs, np.random.default_rng(seed))
        self.near = None if wanted.near is None else wanted.near.real / self.landscape.value_unit
        self.history: list[Stage] = []
        self._began = time.perf_counter()

    def system(self, meshes: Sequence[AxisMesh], tol: float) -> System:
        tol = min(max(_QUADRATURE_FACTOR[len(meshes)] * tol, ROUND_OFF), _LOOSEST_QUADRATURE)
        return System(self.layout, self.landscape, meshes, tol, self._workers)

    def chosen(self, values: Array) -> slice:
        """Which of the lowest levels are wanted."""
        first, k = self.wanted.first, self.wanted.k
        if self.near is not None:
            # Taken by windows, since the copies of a degenerate level are equally near.
            first = int(np.convolve(np.abs(values - self.near), np.ones(k), "valid").argmin())
        return slice(first, first + k)

    def magnification(self, system: System, values: Array) -> Array:
        """From a residual to an error. It grows as a level nears those that were left out."""
        if len(values) == system.capacity:
            return np.ones(len(values))
        top, reach = values[self.chosen(values).stop - 1], self.solver.reach
        gaps = values[-1] - np.minimum(values, top) + _LEAST_GAP * reach
        return np.asarray(np.maximum(reach / gaps, 1))

    def judge(self, system: System, states: States, tol: float) -> Levels:
        values, residuals = states.ritz.values, np.abs(states.ritz.residuals)
        # However near the next level is, an error is no more than the residual's norm.
        at_most = np.sqrt(residuals * self.solver.reach) + residuals
        from_residuals = np.minimum(residuals * self.magnification(system, values), at_most)
        kinetic = kinetic_energies(system, states)
        levels = Levels(system, states, self.chosen(values), kinetic, from_residuals, tol)
        aims = levels.aims(tol)
        levels = levels._replace(
            indicators=[indicators(system, states, aims, a) for a in range(len(system.spaces))],
            quadrature=quadrature_errors(system, states, aims),
        )
        self._record(levels)
        return levels

    def _record(self, levels: Levels) -> None:
        meshes, began, self._began = levels.system.meshes, self._began, time.perf_counter()
        depth = min(max(mesh.vertices[-1] / mesh.sizes.max(), 1) for mesh in meshes)
        stage = Stage(
            method="cells",
            num_qubits=round(math.log2(depth)),
            steps=0,
            dt=None,
            size=math.prod(len(mesh.degrees) for mesh in meshes),
            values=levels.values * self.landscape.value_unit,
            seconds=self._began - began,
        )
        self.history.append(stage)
        self._tick()
