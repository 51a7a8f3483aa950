"""A problem on a grid: the three-point stencil as a stiffness and a mass matrix.

Node i has the mass h w[i] and the diagonal term h q[i]. The stiffness p / h couples it to the next
node. The eigenvalues are the stationary values of

    (sum of p / h * (u[i + 1] - u[i])**2 + sum of h q u**2 + the ends' terms) / (sum of h w u**2).
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from paulitrain._checks import Array
from paulitrain.decomposition.tridiagonal import Band, Bands, Tridiagonal, from_bands
from paulitrain.grid.grid import Grid, nearest_nodes
from paulitrain.problems.boundaries import End, end_stiffness
from paulitrain.problems.coefficients import Coefficient


class Ends(NamedTuple):
    """The ends add left * u[0]**2 + right * u[-1]**2 + coupling * (u[0] - u[-1])**2."""

    left: float
    right: float
    coupling: float
    periodic: bool


class Discrete:
    def __init__(
        self,
        grid: Grid,
        p: Coefficient,
        q: Coefficient,
        w: Coefficient,
        boundary: tuple[End, End],
        points: Array,
    ) -> None:
        for coefficient in (p, q, w):
            coefficient.check_fits(grid.num_qubits)
        self.grid, self.boundary, self.points = grid, boundary, points
        # The nodes nearest to the named points.
        self.hints = nearest_nodes(grid, points) if len(points) else np.zeros(0, np.int64)
        self.p, self.q, self.w = p, q, w
        self._compliances = before, after = self._end_compliance(0), self._end_compliance(1)
        periodic = boundary[0] == "periodic"
        self.ends = Ends(
            left=end_stiffness(boundary[0], -1, before),
            right=end_stiffness(boundary[1], 1, after),
            coupling=1 / (before + after) if periodic else 0.0,
            periodic=periodic,
        )

    def _end_compliance(self, side: int) -> float:
        """The integral of 1 / p from the outermost node to the end."""
        if self.boundary[side] == "neumann":
            return math.inf
        p = self.p.at_end(self.grid, side)
        return self.grid.offsets[side] * self.grid.h / p if p else math.inf

    @property
    def has_uniform_ends(self) -> bool:
        """Whether the outermost rows of the stencil are like all others."""
        return self.ends.periodic or self.boundary == ("dirichlet", "dirichlet")

    def p_after(self, nodes: Array) -> Array:
        """p between each node and the next. The last node repeats the one before it."""
        return self.p.after_nodes(self.grid, np.minimum(nodes, len(self.grid) - 2))

    def q_at(self, nodes: Array) -> Array:
        return self.q.at_nodes(self.grid, nodes)

    def w_at(self, nodes: Array) -> Array:
        return self.w.at_nodes(self.grid, nodes)

    def ghosts(self) -> tuple[float, float]:
        """u one spacing beyond each open end, as a multiple of u at the outermost node."""
        sides = zip(self.ends[:2], self._compliances, self.grid.offsets, strict=True)
        left, right = (
            1 - (stiffness * compliance / offset if stiffness else 0)
            for stiffness, compliance, offset in sides
        )
        return left, right

    def operator(self) -> Tridiagonal:
        h, last, ends = self.grid.h, len(self.grid) - 1, self.ends

        def kinetic(i: Array) -> Any:
            before = self.p_after(np.maximum(i - 1, 0)) / h
            before = np.where(i == 0, ends.left + ends.coupling, before)
            after = np.where(i == last, ends.right + ends.coupling, self.p_after(i) / h)
            return (before + after) / h / self.w_at(i)

        def root_mass(i: Array) -> Array:
            return np.sqrt(self.w_at(i))

        def upper(i: Array) -> Any:
            return -self.p_after(i) / h / h / (root_mass(i) * root_mass(i + 1))

        def potential(i: Array) -> Array:
            return self.q_at(i) / self.w_at(i)

        def band(name: str, function: Callable[[Array], Array], *inputs: Coefficient) -> Band:
            is_constant = all(coefficient.constant is not None for coefficient in inputs)
            return Band(name, function(np.zeros(1, np.int64))[0] if is_constant else function)

        layers = [
            band("diag", kinetic, self.p, self.w)
            if self.has_uniform_ends
            else Band("diag", kinetic)
        ]
        if self.q.constant != 0:
            layers.append(band("q", potential, self.q, self.w))
        corner = float(-ends.coupling / h / np.prod(root_mass(np.array([0, last]))))
        bands = Bands(tuple(layers), band("upper", upper, self.p, self.w), None, corner)
        return from_bands(bands, self.grid.num_qubits)
