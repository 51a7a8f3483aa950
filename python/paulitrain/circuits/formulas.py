"""Product formulas: the order of their factors, and the search for the number of steps."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from paulitrain.circuits.gates import MAX_GATES

ORDERS = (1, 2, 4)
# Suzuki's step of order 4 is five of order 2, with these lengths.
_OUTER_STAGE = 1 / (4 - 4 ** (1 / 3))
STAGES = {2: [1.0], 4: [*[_OUTER_STAGE] * 2, 1 - 4 * _OUTER_STAGE, *[_OUTER_STAGE] * 2]}
# Two unitaries differ by at most 2. From this error on, it says little about the steps needed.
_SATURATED = 0.5
# The steps then grow by this factor.
_GROWTH = 4
# A forecast from few steps can be too high by this factor.
_FORECAST_SLACK = 2
# The search ends when it knows the least number of steps to this share.
_PRECISION = 0.03


class Duration(NamedTuple):
    """For how long a factor acts: `plain` plus `signed` times the Z of a control qubit."""

    plain: float
    signed: float = 0.0


def schedule(groups: int, steps: int, order: int) -> Iterator[tuple[int, float]]:
    """Each factor's group and its length in steps, as they act. Neighbours of one group merge."""
    if groups == 1:
        yield 0, steps
        return
    back = list(reversed(range(groups)))
    if order == 1:
        step = [(group, 1.0) for group in back]
    else:
        step = [(group, stage / 2) for stage in STAGES[order] for group in back[::-1] + back]
    factors = itertools.chain.from_iterable(itertools.repeat(step, steps))
    for group, run in itertools.groupby(factors, lambda factor: factor[0]):
        yield group, sum(length for _, length in run)


def sweeps(steps: int, order: int) -> int:
    """How many times a formula goes from one end of its groups to the other."""
    return steps if order == 1 else 2 * steps * len(STAGES[order])


def total_cost(costs: Sequence[int], steps: int, order: int) -> int:
    """The sum of the groups' costs over the factors of `schedule`."""
    if len(costs) == 1:
        return costs[0]
    if order == 1:
        return steps * sum(costs)
    return sweeps(steps, order) // 2 * (2 * sum(costs) - costs[0] - costs[-1]) + costs[0]


def durations(
    groups: int, time: float, steps: int, order: int, controlled: bool
) -> Iterator[tuple[int, Duration]]:
    """The `schedule` in units of time. If `controlled`, it cancels where the control is 0.

    A formula of even order reads the same from either end. Its second half then undoes the first
    if the control reverses its time, which costs less than to control each factor.
    """
    middle = total_cost([1] * groups, steps, order) // 2
    for place, (group, length) in enumerate(schedule(groups, steps, order)):
        span = time * (length / steps)
        if controlled and (order == 1 or place == middle):
            yield group, Duration(span / 2, -span / 2)
        elif controlled and place > middle:
            yield group, Duration(0.0, -span)
        else:
            yield group, Duration(span)


class _Search(NamedTuple):
    steps: int
    error: float


def _fewest_steps(
    error_of: Callable[[int, int], float], order: int, tol: float, most: int
) -> _Search:
    """Return about the fewest steps that meet `tol`, or else a forecast that is over `most`."""
    failed, passed, count = 0, None, 1
    while count <= most:
        error = error_of(count, order)
        if error <= tol:
            passed = _Search(count, error)
        else:
            failed = count
        forecast = math.ceil(count * (min(error, 1e100) / tol) ** (1 / order))
        least = max(failed + 1, math.ceil((1 + _PRECISION) * failed))
        if passed:
            if passed.steps <= least or (count > failed and forecast > (1 - _PRECISION) * count):
                return passed
            # Only a bisection is sure to end soon, where the error follows no power.
            count = forecast if least <= forecast < passed.steps else (least + passed.steps) // 2
        elif failed == most:
            return _Search(max(forecast, least), math.inf)
        else:
            count = min(_GROWTH * failed, most) if _SATURATED < error <= 2 else max(forecast, least)
            count = min(count, most) if count <= _FORECAST_SLACK * most else count
    return _Search(count, math.inf)


class Choice(NamedTuple):
    gates: int
    order: int
    steps: int
    error: float  # infinite if the steps are a forecast, with more gates than are allowed


def cheapest(
    gates: Callable[[int, int], int],
    error_of: Callable[[int, int], float],
    tol: float,
    orders: Sequence[int],
    best: Choice | None = None,
) -> Choice:
    """Return the formula with the fewest gates. Both functions take the steps and the order."""
    for order in orders:
        limit = min(best.gates - 1, MAX_GATES) if best else MAX_GATES
        first, each = gates(1, order), gates(2, order) - gates(1, order)
        if best and first > limit:
            continue
        most = 1 + (limit - first) // max(each, 1)
        steps, error = _fewest_steps(error_of, order, tol, most)
        if best is None or gates(steps, order) < best.gates:
            best = Choice(gates(steps, order), order, steps, error)
    assert best is not None
    return best
