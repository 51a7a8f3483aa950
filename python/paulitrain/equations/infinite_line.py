"""A source or an initial state on an infinite interval: cut it where u never gets to."""

import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from paulitrain._checks import EPSILON, Array
from paulitrain.equations.equation import Result
from paulitrain.problems.boundaries import Flux
from paulitrain.problems.coefficients import Coefficient
from paulitrain.problems.sides import Side
from paulitrain.problems.sturm_liouville import Definition
from paulitrain.problems.tails import scan

# The results on a finite interval. Unless nothing had to be solved, also a function that gives the
# values of the snapshots at some shares of the interval, as rows. See MeshSolution.snapshots.
IntervalResults: TypeAlias = tuple[list[Result], Callable[[Array], Array] | None]

# The first cut is this many times as far out as the data reach, and each later one as the last.
_GROWTH = 2
# The outer share of a cut's distance, in which u has to be negligible.
_OUTER_SHARE = 0.25
# So much of the tolerance may lie there. What rounding leaves of u there is under the second
# figure.
_TOL_SHARE, _TAIL_ROUND_OFF = 0.1, 1e-14
# A u that has this share of its norm there is far from dying away, and its cut grows by the second.
_FAR, _STRIDE = 0.03, 4
_MAX_CUTS = 16
_PLACES = 1024


class CutReachedError(Exception):
    """A run may end with this as soon as u gets to a cut."""

    def __init__(self, side: int) -> None:
        self.side = side


def _does_not_die(what: str, side: int) -> ValueError:
    return ValueError(
        f"{what} does not die away towards {'-+'[side]}inf, or only very slowly, so no cut of the "
        "interval holds it; give a finite interval"
    )


def anchor_of(definition: Definition) -> float:
    """Return the place from which distances towards an infinite end count."""
    return next(filter(math.isfinite, definition.interval), 0.0)


def _reach(given: Coefficient, anchor: float, side: int, points: Array, tol: float) -> float:
    """Return the distance beyond which a function is negligible."""
    if given.function is None:
        if given.constant:
            raise _does_not_die(given.name, side)
        return 0.0
    x = scan(anchor, 2 * side - 1, points)
    distances = np.abs(x - anchor)
    # The scan is logarithmic, so these are the norms within equal ratios of distance.
    sizes = np.nan_to_num(np.abs(given.anywhere([x])), posinf=0.0) * np.sqrt(distances)
    (present,) = np.nonzero(sizes > max(tol**2, EPSILON) * sizes.max())
    if len(present) and present[-1] == len(x) - 1:
        raise _does_not_die(given.name, side)
    return float(distances[present[-1]]) if len(present) else 0.0


def _outer_share(snapshots: Callable[[Array], Array], side: int, width: float) -> float:
    """Return the most that any snapshot has within that share of the interval from an end."""
    shares = np.linspace(0, width, _PLACES)
    values = snapshots(1 - shares if side else shares)
    return float(np.linalg.norm(values, axis=1).max()) * math.sqrt(width / _PLACES)


def _cut_at(definition: Definition, cuts: Array, is_closed: bool) -> Definition:
    """End it at these distances towards the infinite ends, where u is zero or the wall closed."""
    interval, sides = list(definition.interval), list(definition.sides)
    held = Side("dirichlet", "dirichlet", False, value=Coefficient("the cut", 0.0), is_cut=True)
    for side, cut in zip(definition.infinite_sides, cuts.tolist(), strict=True):
        interval[side] = anchor_of(definition) + (2 * side - 1) * cut
        sides[side] = Side(Flux(0), "neumann", False, is_cut=True) if is_closed else held
    (a, b), (left, right) = interval, sides
    return definition._replace(interval=(a, b), boundary=(left.end, right.end), sides=sides)


def solve_on_cuts(
    definition: Definition,
    data: Sequence[Coefficient],
    tol: float,
    run: Callable[[Definition], IntervalResults],
    is_closed: bool = False,
) -> list[Result]:
    """Call `run` on longer and longer intervals. The first holds the `data`: u0 and any source.

    A cut that `is_closed` keeps what a drift brings to it, which would otherwise leave unseen.
    """
    sides, anchor, points = definition.infinite_sides, anchor_of(definition), definition.points
    reaches = np.array([max(_reach(f, anchor, side, points, tol) for f in data) for side in sides])
    cuts = _GROWTH * np.maximum(reaches, reaches.max() / _STRIDE or 1.0)
    for _ in range(_MAX_CUTS):
        try:
            results, snapshots = run(finite := _cut_at(definition, cuts, is_closed))
        except CutReachedError as error:
            shares = np.equal(sides, error.side) * 1.0
            cuts = cuts * np.where(shares, _GROWTH, 1)
            continue
        if snapshots is None:
            return results
        widths = _OUTER_SHARE * cuts / (finite.interval[1] - finite.interval[0])
        shares = np.array(list(map(_outer_share, [snapshots] * 2, sides, widths)))
        # No cut needs to be better than the mesh is. The error of a faded u says nothing of that.
        errors = [min(result.error, tol if result.is_met else _FAR) for result in results]
        allowed = max(_TOL_SHARE * tol, _TAIL_ROUND_OFF, max(errors) / 2)
        if shares.max() <= allowed:
            return [result._replace(error=max(result.error, shares.max())) for result in results]
        cuts = cuts * np.select([shares > _FAR, shares > allowed], [_STRIDE, _GROWTH], 1)
    raise _does_not_die("the solution", sides[int(shares.argmax())])
