"""Points at which a coefficient vanishes or grows without bound, and what a grid makes of them.

At the distance r from such a point, p, q and w are powers of r, with the exponents a, b and g. With
c the limit of r**2 q / p, the solutions go as r**s, where s = (1 - a) / 2 +- nu and
nu**2 = ((1 - a) / 2)**2 + c (Frobenius). All of these are measured on a ladder of distances.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from paulitrain._checks import EPSILON, Array
from paulitrain.problems.boundaries import Closure, End, Robin, holds_u_at_zero
from paulitrain.problems.coefficients import Coefficient
from paulitrain.problems.ladder import RUNGS_PER_OCTAVE, Ladder, climb_down

# A grid's error falls as h**order. From this order on, it is round-off at the finest spacing.
FAST_ORDER = 0.9
# A measured exponent is taken for a round figure if it is this close.
_EXPONENT_MARGIN = 1e-2
# Depths in octaves. Beside x = 0 they count from the interval's length, and floats set no limit.
# The gap is then still 2**22 nodes of the finest grid, whose error is the square of the inverse.
_GAP_AT_ZERO, _DEEPEST_AT_ZERO = 38, 78
# Elsewhere they count from the size of x, and a formula loses a bit with each. A slow end needs its
# coefficients' digits, so it stops early. Exponents are measured down to there.
_SLOW_GAP, _SLOW_DEEPEST = 28, 32
_FAST_GAP, _FAST_DEEPEST = 42, 44
_MEASURED_OCTAVES = 4
# Where r**2 q / p has passed this, u falls by a factor of exp(1e6) within the distance r.
_IMPENETRABLE = 1e12
# Inside the interval a point is found to within 2**12 roundings of x, and measured well outside.
_INSIDE_FOUND, _INSIDE_RADII = 2.0**12, np.array([2.0**20, 2.0**26])


class Singularity(NamedTuple):
    x: float
    cause: str  # such as "p vanishes"
    # False if the lowest eigenvalue falls without bound as a grid is refined.
    has_limit: bool
    # The end condition under which a grid would converge faster, if there is one.
    better_end: str | None = None


class EndBehaviour(NamedTuple):
    """How the differential equation is to be solved at one end."""

    boundary: End
    closure: Closure | None = None
    # Set if a grid with the user's own condition converges slowly there, or not at all.
    singularity: Singularity | None = None
    # By how much the coefficients' formulas round x there, if that is more than floats do.
    rounding: float = 0.0


class _Powers(NamedTuple):
    a: float
    b: float
    g: float
    c: float
    is_attractive: bool

    @property
    def nu_squared(self) -> float:
        return (1 - self.a) ** 2 / 4 + self.c


def _powers(ladder: Ladder, deepest: int) -> _Powers:
    rungs = [deepest - _MEASURED_OCTAVES * RUNGS_PER_OCTAVE, deepest]
    r, p, q, w = (column[rungs] for column in ladder)

    def exponent(values: Array) -> float:
        sizes = np.abs(values)
        return math.log(sizes[0] / sizes[1]) / math.log(r[0] / r[1]) if sizes.all() else math.inf

    a, b = exponent(p), exponent(q)
    c = r[1] * q[1].real / p[1] * r[1] if 2 + b - a < _EXPONENT_MARGIN else 0.0
    return _Powers(a, b, exponent(w), float(c), bool(q[1].real < 0))


def _cause(a: float, b: float, g: float) -> str:
    if a > _EXPONENT_MARGIN:
        return "p vanishes"
    return f"{'q' if b < -_EXPONENT_MARGIN else 'w' if g < 0 else 'p'} is singular"


def _barrier(ladder: Ladder) -> Closure | None:
    """Where q rises much faster than 1 / r**2, the grid stops once u is sure to be zero."""
    with np.errstate(over="ignore"):
        heights = ladder.r * ladder.q.real / ladder.p * ladder.r
    # In the user's units, the whole of q may be that high.
    too_low = np.flatnonzero(heights < _IMPENETRABLE * max(1.0, abs(heights[0])))
    if too_low[-1] == len(heights) - 1:
        return None
    rung = too_low[-1] + 1
    stiffness = math.sqrt(ladder.p[rung]) * math.sqrt(ladder.q[rung].real)
    return Closure(ladder.r[rung], math.inf, stiffness, stiffness_error=stiffness)


def examine_end(
    coefficients: Sequence[Coefficient], interval: tuple[float, float], side: int, given: End
) -> EndBehaviour:
    """`coefficients` are p, q and w, as numbers or functions."""
    end, length, regular = interval[side], interval[1] - interval[0], EndBehaviour(given)
    unit, depth = (abs(end), _FAST_DEEPEST) if end else (length, _DEEPEST_AT_ZERO)
    ladder = climb_down(coefficients, end, (1 - 2 * side) * length, unit * 2.0**-depth)
    if len(ladder.r) and (barrier := _barrier(ladder)):
        return EndBehaviour("dirichlet", barrier)
    # A formula such as 1 - exp(-r) rounds r as if the end were not at zero.
    is_exact = end == 0 and ladder.is_smooth(unit * 2.0**-_FAST_DEEPEST, unit * 2.0**-depth)
    rounding = 0.0 if is_exact or end else EPSILON * length
    deepest = ladder.rung(unit * 2.0 ** -(_DEEPEST_AT_ZERO if is_exact else _SLOW_DEEPEST))
    # Either a coefficient is invalid, which the grid reports, or floats cannot get near the end.
    is_whole = len(ladder.r) and ladder.r[-1] < unit * 2.0 ** -(_FAST_DEEPEST - 1)
    if not is_whole or deepest < 3 * _MEASURED_OCTAVES * RUNGS_PER_OCTAVE:
        return regular
    powers = a, b, g, c, is_attractive = _powers(ladder, deepest)
    if abs(a) < _EXPONENT_MARGIN and b > -_EXPONENT_MARGIN and not _EXPONENT_MARGIN < abs(g) < 1e3:
        return regular._replace(rounding=rounding)

    # What changes from one depth to the next is not to be trusted.
    earlier = _powers(ladder, deepest - _MEASURED_OCTAVES * RUNGS_PER_OCTAVE)
    nu_squared = powers.nu_squared
    if abs(nu_squared) <= 4 * abs(nu_squared - earlier.nu_squared) + 16 * EPSILON * abs(c):
        nu_squared = 0.0
    is_natural = a > 1 - 4 * abs(a - earlier.a) - 16 * EPSILON
    is_held, is_integrable = holds_u_at_zero(given), b > _EXPONENT_MARGIN - 1
    # Then the exponents depend on lambda, and the spectrum may be continuous.
    is_far = 2 + g - a < _EXPONENT_MARGIN
    if not is_far:
        if nu_squared < 0 or (c < 0 and 2 + b - a < -_EXPONENT_MARGIN):
            return regular._replace(singularity=Singularity(end, "q is singular", False))
        if is_attractive and not (is_held or is_natural or is_integrable):
            return regular._replace(
                singularity=Singularity(end, "q is singular", False, "dirichlet")
            )

    # The user's condition holds if both solutions have finite energy. Otherwise only one is left.
    is_free = not (is_held or is_natural) and is_integrable
    nu = math.sqrt(max(nu_squared, 0.0))
    s = 0.0 if is_free or (is_natural and not c) else (1 - a) / 2 + nu
    boundary = given if is_free else "dirichlet" if s > 0 else "neumann"
    order = min(1 + g + 2 * s, 1 + b + 2 * s, 2 * nu if s else math.inf)
    # The stencil takes p at the end itself for a Robin condition, and so loses it if p is zero.
    if is_far or (isinstance(boundary, Robin) and boundary.alpha and a > _EXPONENT_MARGIN):
        order = 0.0
    given_order, better = order, None
    if is_natural and is_held and not c:
        given_order, better = min(order, a - 1), "neumann"
    elif not (is_natural or is_free or given == "dirichlet"):
        given_order, better = (
            min(order, -1 - b if a < _EXPONENT_MARGIN and b < 0 else 0),
            "dirichlet",
        )
    is_slow = given_order < FAST_ORDER
    singularity = Singularity(end, _cause(a, b, g), True, better) if is_slow else None

    if order >= FAST_ORDER and is_exact:
        return EndBehaviour(boundary, None, singularity)
    depths = (_SLOW_GAP, _SLOW_DEEPEST) if order < FAST_ORDER else (_FAST_GAP, _FAST_DEEPEST)
    depths = (_GAP_AT_ZERO, _DEEPEST_AT_ZERO) if is_exact else depths
    stretch = ladder.between(*(unit * 2.0**-octaves for octaves in depths))
    if is_far:
        stiffness = stretch.p[0] / stretch.r[0]
        closure = Closure(stretch.r[0], 1.0, stiffness, stiffness_error=stiffness)
    else:
        closure = stretch.closure(s, a, math.inf if c else b, g, boundary, 2 * side - 1)
    return EndBehaviour(boundary, closure, singularity, rounding)


def examine_inside(
    coefficients: Sequence[Coefficient], interval: tuple[float, float], x: Array, widths: Array
) -> list[Singularity]:
    """The slow singularities among the pieces of a fit, which has shrunk them towards each."""
    start, stop = interval
    rounding = EPSILON * max(abs(start), abs(stop))
    # Two distances on each side of each place.
    near = x[widths < _INSIDE_FOUND * rounding, None, None] + np.outer(
        [-1, 1], _INSIDE_RADII * rounding
    )
    near = near.reshape(-1, 2)
    places = np.repeat(x[widths < _INSIDE_FOUND * rounding], 2)
    is_inside = (start < near[:, 1]) & (near[:, 1] < stop)
    near, places = near[is_inside], places[is_inside]
    if not len(near):
        return []
    p, q, w = (one.anywhere(near.ravel()).reshape(near.shape) for one in coefficients)
    with np.errstate(all="ignore"):
        span = math.log(_INSIDE_RADII[1] / _INSIDE_RADII[0])
        a, b, g = (np.log(np.abs(f[:, 1] / f[:, 0])) / span for f in (p, q, w))
    # The grid's sum of 1 / p, q or w differs from the integral, or from infinity, at this order.
    growths = np.nan_to_num([-a, b, g], nan=0.0, posinf=0.0, neginf=0.0)
    is_slow = np.any(np.abs(1 + growths) < FAST_ORDER, axis=0)
    falls = (growths[1] < _EXPONENT_MARGIN - 1) & (q[:, 0].real < 0)
    for i in np.append(np.flatnonzero(falls), np.flatnonzero(is_slow))[:1]:
        cause = "q is singular" if falls[i] else _cause(-growths[0, i], *growths[1:, i])
        # To the digits that are known, so that a point at zero is called zero.
        digits = -math.ceil(math.log10(_INSIDE_RADII[0] * rounding))
        return [Singularity(round(float(places[i]), digits) + 0.0, cause, not falls[i])]
    return []
