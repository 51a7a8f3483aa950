"""A problem on a grid, read as a chain of masses and springs.

Node i has mass h w[i] and is tied to zero by a spring h q[i]. A spring p / h joins it to the next
node. The ends add springs to zero, or one that closes the ring. The eigenvalues are the stationary
values of (energy in the springs) / (sum of mass * u**2).
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from paulitrain._checks import Array
from paulitrain._runtime import cached
from paulitrain.decomposition.tridiagonal import Band, Tridiagonal
from paulitrain.grid.grid import Grid
from paulitrain.problems.boundaries import End, conductance
from paulitrain.problems.coefficients import Coefficient


class Discrete:
    def __init__(
        self,
        grid: Grid,
        p: Coefficient,
        q: Coefficient,
        w: Coefficient,
        ends: tuple[End, End],
        hints: Array,
    ) -> None:
        for coefficient in (p, q, w):
            coefficient.check_fits(grid.num_qubits)
        self.grid, self.ends, self.hints = grid, ends, hints
        self.p, self.q, self.w = p, q, w
        self.periodic = ends[0] == "periodic"
        resistances = [self._end_resistance(side) for side in (0, 1)]
        # The springs that tie the first and last node to zero, and the one that joins them.
        self.left = conductance(ends[0], -1, resistances[0])
        self.right = conductance(ends[1], 1, resistances[1])
        self.ring = 1 / sum(resistances) if self.periodic else 0.0

    def _end_resistance(self, side: int) -> float:
        if self.ends[side] == "neumann":
            return math.inf
        p = self.p.at_end(self.grid, side)
        return self.grid.offsets[side] * self.grid.h / p if p else math.inf

    def p_after(self, index: Array) -> Array:
        """p between each node and the next. The last node repeats the one before it."""
        return self.p.after_nodes(self.grid, np.minimum(index, len(self.grid) - 2))

    def q_at(self, index: Array) -> Array:
        return self.q.at_nodes(self.grid, index)

    def w_at(self, index: Array) -> Array:
        return self.w.at_nodes(self.grid, index)

    def ghosts(self) -> tuple[float, float]:
        """u one spacing beyond each open end, as a multiple of u at the outermost node."""
        left, right = (
            1 - (spring * self._end_resistance(side) / self.grid.offsets[side] if spring else 0)
            for side, spring in enumerate((self.left, self.right))
        )
        return left, right

    @cached
    def typical(self) -> tuple[float, float]:
        """The median of p and of w, which set the units that the solvers work in."""
        index = np.arange(0, len(self.grid), 1 + len(self.grid) // 257)
        return float(np.median(self.p_after(index))), float(np.median(self.w_at(index)))

    def operator(self) -> Tridiagonal:
        h, last = self.grid.h, len(self.grid) - 1

        def kinetic(i: Array) -> Any:
            before = np.where(i == 0, self.left + self.ring, self.p_after(np.maximum(i - 1, 0)) / h)
            after = np.where(i == last, self.right + self.ring, self.p_after(i) / h)
            return (before + after) / h / self.w_at(i)

        def root_mass(i: Array) -> Array:
            return np.sqrt(self.w_at(i))

        def upper(i: Array) -> Any:
            return -self.p_after(i) / h / h / (root_mass(i) * root_mass(i + 1))

        def potential(i: Array) -> Array:
            return self.q_at(i) / self.w_at(i)

        def band(function: Callable[[Array], Array], *inputs: Coefficient) -> Any:
            is_constant = all(coefficient.constant is not None for coefficient in inputs)
            return function(np.zeros(1, np.int64))[0] if is_constant else function

        even_ends = self.periodic or self.ends == ("dirichlet", "dirichlet")
        diag = band(kinetic, self.p, self.w) if even_ends else kinetic
        operator = Tridiagonal(diag, band(upper, self.p, self.w), num_qubits=self.grid.num_qubits)
        if self.q.constant != 0:
            operator._layers.append(Band("q", band(potential, self.q, self.w)))
        operator._corner = float(-self.ring / h / np.prod(root_mass(np.array([0, last]))))
        return operator
