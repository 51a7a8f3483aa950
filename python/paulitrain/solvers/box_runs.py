"""Running the elements on a box, and reading their result in the user's units."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from paulitrain._checks import Array
from paulitrain._workers import Workers
from paulitrain.cubature.gauss import MAX_QUBITS
from paulitrain.methods.elements.products.adaptivity import Target, solve_products
from paulitrain.methods.elements.products.layout import Layout
from paulitrain.methods.elements.products.levels import Levels
from paulitrain.methods.elements.products.stages import Stages
from paulitrain.methods.elements.selection import Wanted
from paulitrain.methods.levels import Stage
from paulitrain.problems.box import BoxDefinition, BoxGrid
from paulitrain.problems.natural_sides import with_natural_sides


class Solution(NamedTuple):
    levels: Levels
    history: list[Stage]
    load: float  # the share of the limits that it took

    @property
    def unit(self) -> float:
        return self.levels.system.landscape.value_unit

    def wanted(self, figures: Array) -> Array:
        """Of the wanted levels, in the user's units."""
        return figures[self.levels.wanted] * self.unit


class Runner(NamedTuple):
    seed: int
    workers: Workers
    tick: Callable[[], object]

    def run(self, layout: Layout, wanted: Wanted, target: Target) -> Solution:
        stages = Stages(layout, wanted, *self)
        levels = solve_products(stages, target)
        load = stages.solver.load(levels.system.meshes, len(levels.values))
        return Solution(levels, stages.history, load)


def equation_grid(definition: BoxDefinition) -> BoxGrid:
    return BoxGrid(with_natural_sides(definition), [MAX_QUBITS] * len(definition.box))


def placement_errors(solution: Solution, nodes: Sequence[float]) -> Array:
    """From moving each jump or edge by so many nodes, at the rate of the energy density."""
    layout, scales = solution.levels.system.layout, solution.levels.scales
    share = sum(own / line.size for own, line in zip(nodes, layout.grid.lines, strict=True))
    return solution.wanted(scales * np.sqrt(scales) * share * (not layout.is_smooth))
