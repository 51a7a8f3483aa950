"""What evaluating and drawing eigenfunctions need to know of one dimension."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from paulitrain._checks import Array
from paulitrain.grid.grid import Grid, interpolate, positions
from paulitrain.grid.pieces import PiecewisePolynomial, union
from paulitrain.methods.elements.adaptivity import Solution
from paulitrain.methods.elements.states import supports

# The potential is kept for plots, at this many even points and up to as many starts of elements.
_POTENTIAL_POINTS = 1024


class Axis(NamedTuple):
    grid: Grid
    # u one spacing beyond each end, over u at the outermost node; unused on a ring.
    ghosts: tuple[float, float]
    periodic: bool
    # Rows x and q / w, and then for each level the stretch of x that holds it.
    potential: Array
    supports: Array
    # Each level's state, if the states are those of the element method.
    polynomials: list[PiecewisePolynomial] | None = None

    def interpolate(self, at_nodes: Callable[[Array], Array], scale: float, x: ArrayLike) -> Array:
        """A function of the nodes, times `scale`, taken linearly between them."""
        return scale * interpolate(self.grid, None if self.periodic else self.ghosts, at_nodes, x)


def axis_of(solution: Solution, k: int, polynomials: list[PiecewisePolynomial] | None) -> Axis:
    space, discrete = solution.space, solution.space.problem.discrete
    grid, stretches = discrete.grid, supports(space, solution.pairs.integrals.squares[:k])
    even = np.linspace(stretches.min(), stretches.max(), _POTENTIAL_POINTS).astype(np.int64)
    # The mesh crowds where the potential has features, so it supplies the rest of the points.
    crowded = space.starts[:: 1 + len(space.starts) // _POTENTIAL_POINTS]
    nodes = union(np.minimum(even, len(grid) - 1), crowded)
    potential = np.array([positions(grid, nodes), discrete.q_at(nodes) / discrete.w_at(nodes)])
    periodic = discrete.ends.periodic
    return Axis(
        grid, discrete.ghosts(), periodic, potential, positions(grid, stretches), polynomials
    )
