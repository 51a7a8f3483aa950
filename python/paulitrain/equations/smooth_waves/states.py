"""A wave's values on a trigonometric grid, and how many modes it needs."""

import math
from typing import NamedTuple

import numpy as np

from paulitrain._checks import Array
from paulitrain.elements.box.trigonometric import TrigonometricGrid
from paulitrain.linalg.operators import norm
from paulitrain.linalg.tensors import other_axes, squared
from paulitrain.problems.coefficients import Coefficient


class State(NamedTuple):
    grid: TrigonometricGrid
    values: Array

    @classmethod
    def sampled(cls, u: Coefficient, grid: TrigonometricGrid) -> "State":
        values = u.at(grid.x, may_step_aside=True) if u.axes else u.constant
        return cls(grid, grid.without_bloch_phases(values))

    @property
    def size(self) -> float:
        """Its root mean square."""
        return norm(self.values) / math.sqrt(self.values.size)

    def amplitudes(self, grid: TrigonometricGrid | None = None) -> Array:
        """Return those on its own grid, or on another."""
        return self.grid.resized(self.grid.transform(self.values.copy()), grid or self.grid)

    def on(self, grid: TrigonometricGrid) -> "State":
        if grid.shape == self.grid.shape:
            return self
        return State(grid, grid.transform(self.amplitudes(grid), is_inverse=True))

    def distance(self, other: "State") -> float:
        return State(self.grid, self.values - other.on(self.grid).values).size

    def tails(self) -> list[Array]:
        """For each axis and count of modes, the root mean square of u in all the higher ones."""
        squares, tails = squared(self.amplitudes()) / self.values.size, []
        for index, axis in enumerate(self.grid.axes):
            ranked = np.bincount(axis.ranks, squares.sum(axis=other_axes(squares, index)))
            tails.append(np.sqrt(np.cumsum(ranked[::-1])[::-1]))
        return tails
