"""The steady state: stiffness u = source."""

from collections.abc import Callable

import numpy as np

from paulitrain._checks import Array
from paulitrain._levels import RITZ_ROUND_OFF
from paulitrain._progress import Bar
from paulitrain.equations.discretization import Discretization, Hints, Solved
from paulitrain.equations.equation import Equation
from paulitrain.equations.infinite_line import anchor_of
from paulitrain.linalg.operators import Frames
from paulitrain.problems.coefficients import Coefficient
from paulitrain.problems.sturm_liouville import Definition
from paulitrain.problems.tails import Tail

# However small the tolerance, a source's total is known only to this share of its size.
_LEAST_IMBALANCE = 1e-12
# The same in float32, where a mean that was subtracted may have been 100 times what is left.
_SINGLE_IMBALANCE = 100 * float(np.finfo(np.float32).eps)
# The first mesh sums a source far better than to this share of its size, so a larger imbalance is
# refused before any other is tried.
_FIRST_IMBALANCE = 0.02
# A source's total may be off by this many times its change under the check.
_IMBALANCE_SAFETY = 10


def _singular(distance: float) -> ValueError:
    return ValueError(
        f"the problem has the eigenvalue 0, to within {distance:.1g}, so its steady state is "
        "infinite or not unique; change q or a boundary"
    )


def _is_rounded_to_single(values: Array) -> bool:
    """Whether they are all float32 numbers, and not just short ones such as 1 and -0.5."""
    parts = np.append(values.real, values.imag)
    with np.errstate(over="ignore"):
        is_single, is_short = (np.all(parts.astype(t) == parts) for t in (np.float32, np.float16))
    return bool(is_single and not is_short)


class Steady(Equation):
    name = "steady_state"
    advice_on_line = "tol may be below round-off"
    advice_on_box = "no finer mesh fits, or helps. Name any singular place in points, or raise tol"
    has_time = False
    central_energy = 0.0

    def solve(self, discretization: Discretization, times: Array, hints: Hints, bar: Bar) -> Solved:
        bar.update()
        load, imbalance = discretization.source_load()
        try:
            inverse = discretization.inverse()
        except np.linalg.LinAlgError:
            raise _singular(RITZ_ROUND_OFF * discretization.value_unit) from None
        nearest = discretization.nearest_level(inverse)
        if nearest and abs(nearest.value) <= nearest.resolution:
            raise _singular(nearest.resolution * discretization.value_unit)
        solved = Solved(Frames.exact(inverse(load)[None]), hints, imbalance=imbalance)
        if nearest:
            solved = solved._replace(sensitivity=nearest.error / abs(nearest.value))
        if nearest and nearest.mode is not None:
            frames = solved.frames._replace(snapshots=[nearest.mode])
            solved = solved._replace(frames=frames, small_level=nearest.value)
        return discretization.with_boundary_values(solved)

    def exposure(self, times: Array, response_times: Array) -> Array:
        return response_times

    def check_infinite_ends(self, definition: Definition) -> None:
        """Where q stays negative, a steady state is a wave that goes on for ever."""
        p, q, _ = definition.coefficients
        coefficients = p, q, Coefficient("w", 1.0)
        for side in definition.infinite_sides:
            tail = Tail(coefficients, anchor_of(definition), 2 * side - 1, definition.points)
            if tail.threshold < 0 and not (tail.oscillates or tail.is_complex):
                raise ValueError(
                    f"q stays negative towards {'-+'[side]}inf, so the steady state is a wave that "
                    "never dies away; give q a negative imaginary part there, to absorb it"
                )

    def check_solution(
        self,
        discretization: Discretization,
        solved: Solved,
        check: Callable[[], Solved],
        tol: float,
        is_first: bool,
    ) -> None:
        """Where nothing can leave, the source has to add up to zero."""
        imbalance, least = solved.imbalance, _FIRST_IMBALANCE if is_first else _LEAST_IMBALANCE
        if imbalance <= max(tol, least, discretization.imbalance_uncertainty):
            return
        if imbalance <= _IMBALANCE_SAFETY * abs(imbalance - check().imbalance):
            return
        if imbalance <= _SINGLE_IMBALANCE and _is_rounded_to_single(
            discretization.source_samples()
        ):
            return
        total = "sum over the nodes" if discretization.is_on_grid else "integral"
        raise ValueError(
            f"the source does not balance: with any inflow, its {total} is {imbalance:.2g} of that "
            "of its size, but with q = 0 and these boundaries nothing can leave, so there is no "
            "steady state; subtract its mean, or use diffuse"
        )
