"""What evaluating and drawing eigenfunctions need to know of one dimension."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from paulitrain._checks import Array
from paulitrain.grid.grid import Grid, check_inside, fractional_index, positions
from paulitrain.grid.pieces import PiecewisePolynomial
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
        place, size = fractional_index(self.grid, check_inside(self.grid, "x", x)), len(self.grid)
        flat = np.ravel(place)
        low = np.minimum(np.maximum(np.floor(flat).astype(np.int64), -1), size - 1)
        share = np.minimum(np.maximum(flat - low, 0.0), 1.0)
        if self.periodic:
            before, after = at_nodes(low % size), at_nodes((low + 1) % size)
        else:
            before, after = at_nodes(np.maximum(low, 0)), at_nodes(np.minimum(low + 1, size - 1))
            before[low < 0] *= self.ghosts[0]
            after[low == size - 1] *= self.ghosts[1]
        values: Array = scale * ((1 - share) * before + share * after)
        return values.reshape(np.shape(place))


def axis_of(solution: Solution, k: int, polynomials: list[PiecewisePolynomial] | None) -> Axis:
    space, discrete = solution.space, solution.space.problem.discrete
    grid, stretches = discrete.grid, supports(space, solution.pairs.integrals.squares[:k])
    even = np.linspace(stretches.min(), stretches.max(), _POTENTIAL_POINTS).astype(np.int64)
    # The mesh crowds where the potential has features, so it supplies the rest of the points.
    crowded = space.starts[:: 1 + len(space.starts) // _POTENTIAL_POINTS]
    nodes = np.sort(np.concatenate([np.minimum(even, len(grid) - 1), crowded]))
    nodes = nodes[np.append(True, nodes[1:] > nodes[:-1])]
    potential = np.array([positions(grid, nodes), discrete.q_at(nodes) / discrete.w_at(nodes)])
    periodic = discrete.ends.periodic
    return Axis(
        grid, discrete.ghosts(), periodic, potential, positions(grid, stretches), polynomials
    )
