"""The parts of each eigenvalue's error. docs/methods.md derives them."""

from typing import NamedTuple

import numpy as np

from paulitrain._checks import Array
from paulitrain.methods.elements.eigenpairs import Eigenpairs
from paulitrain.methods.elements.element_space import ElementSpace
from paulitrain.problems.fitted import Approximation

# Of a Rayleigh quotient, over the size of its energies. Tuned: it is 18 units in the last place,
# three times the most seen on problems with closed forms.
_ROUND_OFF = 4e-15
# A misfit reaches the value only through its mean against a smooth function. The mean of the 33
# residuals of a piece is about 1 / sqrt(33) of their root mean square, which this rounds up.
_MISFIT_SHARE = 0.2
# How far round-off may move the count's step, over the size of the energies. Tuned: nearly all
# random problems stay under a hundredth of it.
_COUNT_NOISE = 1e-12


class Errors(NamedTuple):
    """Absolute, with an item for each level."""

    round_off: Array
    misfit: Array  # of the coefficients' polynomials
    subgrid: Array  # the second-order effect of what those polynomials leave out
    truncation: Array  # the sum of the error indicators
    miscount: Array  # how far the value lies outside its bracket

    @property
    def total(self) -> Array:
        total: Array = self.round_off + self.misfit + self.subgrid + self.truncation + self.miscount
        return total


def _approximations(space: ElementSpace) -> list[tuple[Approximation, Array]]:
    """Those of 1 / p, q and w, each with the piece that holds each element."""
    problem = space.problem
    found = [c.approximation for c in (problem.inverse_p, problem.q, problem.w)]
    return [(one, one.polynomial.owners(space.starts)) for one in found]


def _misfit(space: ElementSpace, pairs: Eigenpairs) -> Array:
    """First-order perturbation theory."""
    inverse_p, q, w = (one.errors[owners] for one, owners in _approximations(space))
    squares, flux_squares = pairs.integrals.squares, pairs.integrals.flux_squares
    errors: Array = squares @ q + np.abs(pairs.values) * (squares @ w) + flux_squares @ inverse_p
    return _MISFIT_SHARE * errors


def _subgrid(space: ElementSpace, pairs: Eigenpairs) -> Array:
    """A fast force with the antiderivative F moves the value by the integral of F**2 / p."""
    summary, values = space.summary, np.abs(pairs.values)[:, None]
    inverse_p, q, w = (
        space.problem.h * one.subgrid[owners] for one, owners in _approximations(space)
    )
    from_q_and_w = pairs.integrals.squares * (q + values * w) ** 2 * summary.largest_inverse_p
    potential = summary.largest_q + values * summary.largest_w
    from_p = pairs.integrals.flux_squares * inverse_p**2 * potential
    # (a + b)**2 is at most twice a**2 + b**2, which covers the cross term.
    errors: Array = 2 * (from_q_and_w + from_p).sum(axis=1)
    return errors


def _miscount(pairs: Eigenpairs) -> Array:
    low, high = pairs.brackets.T
    outside = np.maximum(low - pairs.values, pairs.values - high)
    return np.where(outside > _COUNT_NOISE * pairs.scales, outside, 0.0)


def nodal_errors(pairs: Eigenpairs) -> Errors:
    zero = np.zeros(len(pairs.values))
    return Errors(_ROUND_OFF * pairs.scales, zero, zero, zero, _miscount(pairs))


def element_errors(space: ElementSpace, pairs: Eigenpairs) -> Errors:
    errors = nodal_errors(pairs)._replace(
        misfit=_misfit(space, pairs), truncation=pairs.integrals.indicators.sum(axis=1)
    )
    return errors._replace(subgrid=_subgrid(space, pairs)) if space.problem.has_subgrid else errors
