"""Judging a result, and warning of each way in which it falls short."""

from collections.abc import Sequence

import numpy as np

from paulitrain._checks import warn
from paulitrain.equations.eigen.result import EigenResult
from paulitrain.equations.equation import Result, Task
from paulitrain.problems.coefficients import describe_function
from paulitrain.problems.time_dependent import TimeDependent

# A smaller infidelity is the states' round-off. If `tol` is below it, the values' warning says so.
_LEAST_INFIDELITY = 1e-20
# A formula has no `tol`. It is held to the default of the solvers, or to its operands' errors.
_FORMULA_TOL = 1e-8
# A Fourier transform may lack this share of its squared norm, as it does at a kink or a wall.
_LOST_PROBABILITY = 1e-5


def warn_of_a_miss(what: str, error: float, tol: float, advice: str, when: str = "") -> None:
    warn(
        f"{what} has not converged: its relative error{when} is about {error:.1e}, over "
        f"tol={tol:g}; {advice}"
    )


def is_within_max_bond(error: float, tol: float) -> bool:
    """Return whether states that it has cut by this relative error meet `tol`. A miss warns."""
    infidelity = min(1.0, error) ** 2
    if is_over := infidelity > max(tol, _LEAST_INFIDELITY):
        warn(f"max_bond costs the states an infidelity of up to {infidelity:.1e}, over tol={tol:g}")
    return not is_over


def levels_converged(result: EigenResult) -> bool:
    for caution in result.cautions:
        warn(caution)
    ratios, tol = result.errors / result.scales, result.tol
    worst = int(np.argmax(ratios))
    converged = bool(ratios[worst] <= tol) and not result.divergence
    if result.divergence:
        warn(result.divergence)
    elif not converged:
        warn_of_a_miss(f"level {result.first + worst}", ratios[worst], tol, result.advice(worst))
    if result.weight_error**2 > max(tol, _LEAST_INFIDELITY):
        warn("w spans too many orders of magnitude for a train to hold u; shorten the interval")
        converged = False
    return is_within_max_bond(result.bond_error, tol) and converged


def is_resolved(misfit: float, inherited: float, size: float) -> bool:
    """Return whether the fit of a formula is as good as its operands. If not, it warns."""
    if is_missed := misfit > max(inherited, _FORMULA_TOL * size):
        warn(
            "this function of a GridFunction is not resolved: its relative error is about "
            f"{misfit / size:.1g}. It may have a pole, or a curved kink or jump, as abs(u) has "
            "where u changes sign; apply it to the values of u instead"
        )
    return not is_missed


def has_whole_spectrum(tail: float) -> bool:
    """Return whether a transform that lacks this share of its norm is whole. If not, it warns."""
    if is_cut := tail**2 > _LOST_PROBABILITY:
        warn(
            f"this Fourier transform is cut off where {tail**2:.1g} of its squared norm still lies "
            "beyond. It is right inside its grid, and zero outside. The cause may be a jump, on "
            "three axes a kink or a wall, or a wave of tens of thousands of periods. For that, "
            "use paulitrain.fourier on its train"
        )
    return not is_cut


def warn_of_missed_frames(results: Sequence[Result], task: Task) -> None:
    """Report each cause once, at the time when it is worst."""
    data = {"u0": task.initial, "source": task.source, "boundary_values": task.boundary_values}
    for name, given in data.items() if any(result.saw_no_data for result in results) else ():
        # A result of zero may only mean that no sample met the data.
        if isinstance(given, TimeDependent) or (callable(given) and not describe_function(given)):
            warn(
                f"the result is zero, since {name} was zero wherever it was sampled; if it has "
                "a narrow feature, name its place in the problem's points"
                + ", and its time in breaks"
                * isinstance(given, TimeDependent)
            )
    missed = [
        (result.error, time, result.advice)
        for result, time in zip(results, task.times, strict=True)
        if not result.is_met
    ]
    worst = {advice: (error, time) for error, time, advice in sorted(missed)}
    for advice, (error, time) in worst.items():
        when = f" at t={time:g}" if task.equation.has_time else ""
        warn_of_a_miss(task.equation.name, error, task.tol, advice, when)


def warn_of_cut_frames(costs: Sequence[float], max_bond: int, tol: float) -> None:
    if (cost := max(costs, default=0.0)) > tol:
        warn(f"with max_bond={max_bond} the relative error may reach {cost:.1g}")
