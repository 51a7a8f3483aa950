"""Points at which a coefficient vanishes or grows without bound, and what a grid makes of them.

At the distance r from such a point, p, q and w are powers of r. With a the exponent of p, and c the
limit of r**2 q / p, the solutions go as r**s, where s = (1 - a) / 2 +- nu and
nu**2 = ((1 - a) / 2)**2 + c (Frobenius). All of these are measured on samples towards the point.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from paulitrain._checks import EPSILON, Array
from paulitrain.cubature import gauss
from paulitrain.problems.boundaries import Closure, End, Robin, holds_u_at_zero, joins_ends
from paulitrain.problems.box import BoxDefinition, BoxGrid
from paulitrain.problems.coefficients import Coefficient
from paulitrain.problems.end_samples import (
    SAMPLES_PER_OCTAVE,
    EndSamples,
    Exponents,
    sample_towards_end,
)

# A grid's error falls as h**order. From this order on, it is round-off at the finest spacing.
_FAST_ORDER = 0.9
# A measured exponent is taken for a round figure if it is this close.
_EXPONENT_MARGIN = 1e-2
# Depths in octaves. Beside x = 0 they count from the interval's length, and floats set no limit.
# The gap is then still 2**22 nodes of the finest grid, whose error is the square of the inverse.
_GAP_AT_ZERO, _DEEPEST_AT_ZERO = 38, 78
# Elsewhere they count from the size of x, and a formula loses a bit with each. A slow end needs its
# coefficients' digits, so it stops early. Exponents are measured down to there.
_SLOW_GAP, _SLOW_DEEPEST = 28, 32
_FAST_GAP, _FAST_DEEPEST = 42, 44
_MEASURED_SAMPLES = 4 * SAMPLES_PER_OCTAVE
# A measured figure is uncertain by this many times its last change, and by its round-off.
_CHANGES, _MEASUREMENT_NOISE = 4, 16 * EPSILON
# Where r**2 q / p has passed this, u falls by a factor of exp(1e6) within the distance r.
_IMPENETRABLE = 1e12
# In roundings of x. A p that is level this far from the end is not merely a rounded zero.
_LEVEL_RADII = np.array([0.0, 2.0, 32.0])
# The grid stops where a high power has fallen by this much, well before it underflows.
_VANISHED = 1e-100
# Inside the interval a point is found to within 2**12 roundings of x, and measured well outside.
_INSIDE_FOUND, _INSIDE_RADII = 2.0**12, np.array([2.0**20, 2.0**26])
# On a box, the exponent of p is measured between these shares of the axis, at so many places. From
# 1 on, the integral of 1 / p diverges. The margin allows for rounding.
_SIDE_DISTANCES, _SIDE_PLACES = np.array([2.0**-30, 2.0**-38]), 16
_NATURAL_EXPONENT = 1 - 1e-3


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
    # Set if a grid with the user's condition converges slowly there, or not at all.
    singularity: Singularity | None = None
    # By how much the coefficients' formulas round x there, if that is more than floats do.
    rounding: float = 0.0


class _Frobenius(NamedTuple):
    """The leading behaviour of the equation at an end."""

    exponents: Exponents
    c: float
    is_attractive: bool
    nu_squared: float
    # Whether the integral of 1 / p diverges, so that u cannot be constrained at the end.
    is_natural: bool = False

    @property
    def is_regular(self) -> bool:
        exponents = self.exponents
        is_w_plain = abs(exponents.w) < _EXPONENT_MARGIN or math.isinf(exponents.w)
        return (
            abs(exponents.p) < _EXPONENT_MARGIN and exponents.q > -_EXPONENT_MARGIN and is_w_plain
        )

    @property
    def is_like_infinity(self) -> bool:
        """Whether w is a leading term too. Then s depends on lambda, as at an infinite end."""
        return 2 + self.exponents.w - self.exponents.p < _EXPONENT_MARGIN

    @property
    def is_unbounded_below(self) -> bool:
        q_dominates = 2 + self.exponents.q - self.exponents.p < -_EXPONENT_MARGIN
        return self.nu_squared < 0 or (self.c < 0 and q_dominates)


def _frobenius_at(samples: EndSamples, deepest: int) -> _Frobenius:
    pair = samples.select([deepest - _MEASURED_SAMPLES, deepest])
    r, q = pair.r, pair.q[1].real

    def exponent(values: Array) -> float:
        sizes = np.abs(values)
        return math.log(sizes[0] / sizes[1]) / math.log(r[0] / r[1]) if sizes.all() else math.inf

    exponents = Exponents(exponent(pair.p), exponent(pair.q), exponent(pair.w))
    is_q_leading = 2 + exponents.q - exponents.p < _EXPONENT_MARGIN
    c = float(r[1] * q / pair.p[1] * r[1]) if is_q_leading else 0.0
    return _Frobenius(exponents, c, bool(q < 0), (1 - exponents.p) ** 2 / 4 + c)


def _snapped(last: _Frobenius, before: _Frobenius) -> _Frobenius:
    """Put each figure on its critical value if it is no farther from that than it still moves."""
    nu_uncertainty = _CHANGES * abs(last.nu_squared - before.nu_squared)
    nu_uncertainty += _MEASUREMENT_NOISE * abs(last.c)
    p_uncertainty = min(_CHANGES * abs(last.exponents.p - before.exponents.p), _EXPONENT_MARGIN)
    return last._replace(
        nu_squared=0.0 if abs(last.nu_squared) <= nu_uncertainty else last.nu_squared,
        is_natural=last.exponents.p > 1 - p_uncertainty - _MEASUREMENT_NOISE,
    )


def _levels_off(coefficients: Sequence[Coefficient], end: float, span: float) -> bool:
    """Whether p stays positive and q and w bounded, as when x + 1e-10 stands for x."""
    nearest = math.copysign(EPSILON * max(abs(end), abs(span)), span)
    x = end + nearest * _LEVEL_RADII
    at_end, near, far = np.abs([c.anywhere([x]) for c in coefficients]).T
    is_level = np.isfinite(at_end) & (at_end < 2 * far) & (far < 2 * at_end)
    return bool(is_level[0] and np.all(is_level | (near <= far)))


def _cause(exponents: Exponents) -> str:
    if exponents.p > _EXPONENT_MARGIN:
        return "p vanishes"
    if exponents.q < -_EXPONENT_MARGIN:
        return "q is singular"
    return "w is singular" if exponents.w < 0 else "p is singular"


def _barrier(samples: EndSamples) -> Closure | None:
    """Where q rises much faster than 1 / r**2, the grid stops once u is sure to be zero."""
    with np.errstate(over="ignore"):
        heights = samples.r * samples.q.real / samples.p * samples.r
    # In the user's units, the whole of q may be that high.
    too_low = np.flatnonzero(heights < _IMPENETRABLE * max(1.0, abs(heights[0])))
    if too_low[-1] == len(heights) - 1:
        return None
    wall = too_low[-1] + 1
    stiffness = math.sqrt(samples.p[wall]) * math.sqrt(samples.q[wall].real)
    return Closure(samples.r[wall], math.inf, stiffness, stiffness_error=stiffness)


class _Solution(NamedTuple):
    """The solution r**s that the equation takes at an end."""

    s: float
    boundary: End  # a grid's condition that suits it
    order: float  # at which that grid converges


def _solution(local: _Frobenius, given: End) -> _Solution:
    exponents = local.exponents
    # The user's condition holds if both solutions have finite energy. Otherwise only one is left.
    is_q_integrable = exponents.q > _EXPONENT_MARGIN - 1
    is_free = not (holds_u_at_zero(given) or local.is_natural) and is_q_integrable
    nu = math.sqrt(max(local.nu_squared, 0.0))
    s = 0.0 if is_free or (local.is_natural and not local.c) else (1 - exponents.p) / 2 + nu
    boundary = given if is_free else "dirichlet" if s > 0 else "neumann"
    # The stencil takes p at the end itself for a Robin condition, and so loses it if p is zero.
    is_lost = isinstance(boundary, Robin) and boundary.alpha and exponents.p > _EXPONENT_MARGIN
    if local.is_like_infinity or is_lost:
        return _Solution(s, boundary, 0.0)
    order = min(1 + exponents.w + 2 * s, 1 + exponents.q + 2 * s, 2 * nu if s else math.inf)
    return _Solution(s, boundary, order)


def _on_given_grid(x: float, local: _Frobenius, given: End, u: _Solution) -> Singularity | None:
    """Return what slows a grid that has the user's condition at the end x, if anything does."""
    if not local.is_like_infinity and local.is_unbounded_below:
        return Singularity(x, "q is singular", has_limit=False)
    exponents, order, better_end = local.exponents, u.order, None
    if local.is_natural and holds_u_at_zero(given) and not local.c:
        order, better_end = min(order, exponents.p - 1), "neumann"
    elif not local.is_natural and u.boundary != given:
        better_end = "dirichlet"
        if local.is_attractive and not (local.is_like_infinity or holds_u_at_zero(given)):
            return Singularity(x, "q is singular", False, better_end)
        # Only the sum of q forces u to zero. Where p vanishes, nothing does.
        if exponents.p >= _EXPONENT_MARGIN:
            order = 0.0
        elif not holds_u_at_zero(given):
            order = min(order, -1 - exponents.q)
    return Singularity(x, _cause(exponents), True, better_end) if order < _FAST_ORDER else None


def examine_end(
    coefficients: Sequence[Coefficient], interval: tuple[float, float], side: int, given: End
) -> EndBehaviour:
    """Find how to treat an end. `coefficients` are p, q and w, as numbers or functions."""
    end, length, regular = interval[side], interval[1] - interval[0], EndBehaviour(given)
    inwards = (1 - 2 * side) * length

    def distance(depth: int) -> float:
        return (abs(end) or length) * 2.0**-depth

    least = distance(_FAST_DEEPEST if end else _DEEPEST_AT_ZERO)
    samples = sample_towards_end(coefficients, end, inwards, least)
    if len(samples.r) and (barrier := _barrier(samples)):
        return EndBehaviour("dirichlet", barrier)
    # A formula such as 1 - exp(-r) rounds r as if the end were not at zero.
    is_exact = end == 0 and samples.is_smooth(distance(_FAST_DEEPEST), least)
    rounding = 0.0 if is_exact or end else EPSILON * length
    deepest = samples.nearest(distance(_DEEPEST_AT_ZERO if is_exact else _SLOW_DEEPEST))
    vanished = samples.first_under(_VANISHED)
    deepest = min(deepest, vanished + _MEASURED_SAMPLES)
    has_vanished = vanished < min(deepest, len(samples.r) - _MEASURED_SAMPLES)
    # Either a coefficient is invalid, which the grid reports, or floats cannot get near the end.
    reaches_the_end = len(samples.r) and samples.r[-1] < distance(_FAST_DEEPEST - 1)
    if not (reaches_the_end or has_vanished) or deepest < 3 * _MEASURED_SAMPLES:
        return regular
    farther_out = _frobenius_at(samples, deepest - _MEASURED_SAMPLES)
    local = _snapped(_frobenius_at(samples, deepest), farther_out)
    if local.is_regular:
        return regular._replace(rounding=rounding)
    if _levels_off(coefficients, end, inwards):
        return regular
    u = _solution(local, given)
    singularity, is_slow = _on_given_grid(end, local, given, u), u.order < _FAST_ORDER
    if singularity and not singularity.has_limit:
        return regular._replace(singularity=singularity)
    if is_exact and not (is_slow or has_vanished):
        return EndBehaviour(u.boundary, None, singularity)

    # The grid stops short of the end, and a closure stands for the gap.
    if is_exact:
        gap = distance(_GAP_AT_ZERO)
    elif is_slow:
        gap, least = distance(_SLOW_GAP), distance(_SLOW_DEEPEST)
    else:
        gap, least = distance(_FAST_GAP), distance(_FAST_DEEPEST)
    if has_vanished and samples.r[vanished] > gap:
        gap, least = samples.r[vanished], samples.r[deepest]
    if is_slow:  # An end that is nearly zero still needs as many nodes across its gap.
        gap = max(gap, length * 2.0**-_GAP_AT_ZERO)
    stretch = samples.between(gap, least)
    if local.is_like_infinity:
        stiffness = stretch.p[0] / stretch.r[0]
        closure = Closure(stretch.r[0], 1.0, stiffness, stiffness_error=stiffness)
    else:
        exponents = local.exponents._replace(q=math.inf) if local.c else local.exponents
        closure = stretch.closure(u.s, exponents, u.boundary, 2 * side - 1)
        s_error = abs(farther_out.exponents.p - exponents.p) if u.s else 0.0
        stiffness_error = closure.stiffness_error + s_error * stretch.p[0] / stretch.r[0]
        closure = closure._replace(stiffness_error=stiffness_error)
    return EndBehaviour(u.boundary, closure, singularity, rounding)


def examine_inside(
    coefficients: Sequence[Coefficient], interval: tuple[float, float], x: Array, widths: Array
) -> list[Singularity]:
    """Return the worst singularity among the pieces of a fit, which shrink towards each."""
    start, stop = interval
    rounding = EPSILON * max(abs(start), abs(stop))
    # A row for each side of each place, with two distances in it.
    places = np.repeat(x[widths < _INSIDE_FOUND * rounding], 2)
    near = places[:, None] + np.outer(np.resize([-1, 1], len(places)), _INSIDE_RADII * rounding)
    is_inside = (start < near[:, 1]) & (near[:, 1] < stop)
    near, places = near[is_inside], places[is_inside]
    if not len(near):
        return []
    p, q, w = (c.anywhere([near]) for c in coefficients)
    with np.errstate(all="ignore"):
        ratios = np.abs([f[:, 1] / f[:, 0] for f in (p, q, w)])
        exponents = np.log(ratios) / math.log(_INSIDE_RADII[1] / _INSIDE_RADII[0])
    of_p, of_q, of_w = np.nan_to_num(exponents, nan=0.0, posinf=0.0, neginf=0.0)
    # The grid's sum of 1 / p, q or w differs from the integral, or from infinity, at these orders.
    is_slow = np.any(np.abs([1 - of_p, 1 + of_q, 1 + of_w]) < _FAST_ORDER, axis=0)
    falls = (of_q < _EXPONENT_MARGIN - 1) & (q[:, 0].real < 0)
    if not (falls.any() or is_slow.any()):
        return []
    i = np.argmax(falls if falls.any() else is_slow)
    # To the digits that are known, so that a point at zero is called zero.
    place = round(float(places[i]), -math.ceil(math.log10(_INSIDE_RADII[0] * rounding))) + 0.0
    cause = "q is singular" if falls[i] else _cause(Exponents(of_p[i], of_q[i], of_w[i]))
    return [Singularity(place, cause, has_limit=not falls[i])]


def _side_condition(definition: BoxDefinition, axis: int, side: int) -> End:
    p, (a, b), given = definition.p[axis], definition.box[axis], definition.boundary[axis][side]
    if p.function is None or axis not in p.axes or joins_ends(given):
        return given
    rng, distances = np.random.default_rng(0), (b - a) * _SIDE_DISTANCES[None]
    coordinates = [rng.uniform(*ends, (_SIDE_PLACES, 1)) for ends in definition.box]
    coordinates[axis] = b - distances if side else a + distances
    far, near = np.broadcast_to(p.anywhere(coordinates).real, (_SIDE_PLACES, 2)).T
    fall = math.pow(_SIDE_DISTANCES[1] / _SIDE_DISTANCES[0], _NATURAL_EXPONENT)
    if not np.all(near <= far * fall):
        return given
    if axis in definition.drift and holds_u_at_zero(given):
        raise ValueError(
            "p vanishes at a side, where u cannot be held. Under a drift, say what crosses it: "
            "Flux(0) for nothing, or 'neumann' for all that the drift carries"
        )
    return "neumann"


def _with_natural_sides(definition: BoxDefinition) -> BoxDefinition:
    """Return the problem with "neumann" where p vanishes so fast that a side takes no condition.

    u then stays bounded, as it should.
    """
    boundary = [
        (_side_condition(definition, axis, 0), _side_condition(definition, axis, 1))
        for axis in range(len(definition.box))
    ]
    return definition._replace(boundary=tuple(boundary))


def equation_grid(definition: BoxDefinition) -> BoxGrid:
    """Return the grid that stands for the differential equation."""
    return BoxGrid(_with_natural_sides(definition), [gauss.MAX_QUBITS] * len(definition.box))
