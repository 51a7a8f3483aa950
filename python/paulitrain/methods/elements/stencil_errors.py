"""How far the grid's eigenvalues lie from the differential equation's, judged on the grid alone."""

import numpy as np

from paulitrain._checks import Array
from paulitrain.grid.grid import abscissa_rounding
from paulitrain.methods.elements.eigenpairs import Eigenpairs
from paulitrain.methods.elements.space import Space
from paulitrain.problems.fitted import FittedCoefficient

# The stencil's symbol is (k h)**2 - (k h)**4 / 12 + ...
_LEADING_TERM = 1 / 12
# A jump lies within half a spacing of where the grid has it.
_JUMP_SHARE = 1 / 2
# The third differences around a jump add up to four times its height. A smooth function's are tiny.
_THIRD_DIFFERENCES = 4


def _jumps(space: Space, coefficient: FittedCoefficient) -> tuple[Array, Array]:
    """The elements that begin at a jump, and by how much that may move the function's integral."""
    problem = space.problem
    if problem.is_nodal:
        heights = np.abs(np.diff(coefficient.dense, 3)) / _THIRD_DIFFERENCES
        return np.arange(2, len(heights) + 2), _JUMP_SHARE * problem.h * heights
    function = coefficient.approximation.polynomial
    nodes = function.starts[1:]
    widths = problem.h * (_JUMP_SHARE + abscissa_rounding(problem.discrete.grid, nodes))
    return np.searchsorted(space.starts, nodes), widths * np.abs(function.jumps())


def stencil_errors(space: Space, pairs: Eigenpairs) -> tuple[Array, Array]:
    """The part that falls as h**2, and that from jumps and singular points, in scaled units."""
    problem, vectors = space.problem, pairs.vectors
    rough = np.zeros(len(vectors))
    for coefficient in (one for one in problem.coefficients if one.constant is None):
        elements, changes = _jumps(space, coefficient)
        if coefficient is problem.inverse_p:
            # The flux is the difference across the element before, over its compliance.
            before = elements - 1
            if problem.is_nodal:
                fluxes = (
                    np.abs(vectors[:, 2 * before + 1] / (problem.h * coefficient.dense[before]))
                    ** 2
                )
            else:
                fluxes = pairs.integrals.flux_squares[:, before] / (problem.h * space.sizes[before])
            rough += fluxes @ changes
        else:
            moves = np.abs(vectors[:, 2 * elements]) ** 2 @ changes
            rough += np.abs(pairs.values) * moves if coefficient is problem.w else moves
    smooth = _LEADING_TERM * pairs.integrals.curvature.sum(axis=1)
    return pairs.conditions * smooth, pairs.conditions * rough
