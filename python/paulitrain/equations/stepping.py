"""Diffusion and waves in steps, for where something depends on time."""

import functools
import math

from paulitrain._checks import Array
from paulitrain._progress import Bar
from paulitrain.equations.discretization import Discretization, Hints, MeshInTime, Solved
from paulitrain.linalg.radau import StepRules, collocate

# All of these are tuned. The way between two edges gets up to so many steps, or more while all of
# them together get no more than the second count.
_STEPS_BETWEEN_EDGES, _STEPS_IN_ALL = 32, 4096
# A wave also gets steps down to this phase, at the highest energy that is followed.
_RADIANS = 3
# After so many e-folds a mode is gone.
_GONE = 30


def _lasting_phase(drift_rate: float, bottom: float, time: float) -> float:
    """A mode of wavenumber k decays at the rate k**2, and turns at `drift_rate` times k."""
    return drift_rate * math.sqrt(_GONE * time) + max(-bottom, 0.0) * time


def solve_in_steps(
    discretization: Discretization,
    timed: MeshInTime,
    rate: complex,
    times: Array,
    hints: Hints,
    bar: Bar,
) -> Solved:
    """The rate is 1 for diffusion, and i for waves."""
    load, initial_norm = discretization.initial_load()
    load = load + 0 * discretization.operator.constant()  # complex, if the operator is
    most_steps = max(_STEPS_BETWEEN_EDGES, _STEPS_IN_ALL / len(timed.edges))
    rules = StepRules(
        rate,
        discretization.accuracy,
        timed.edges,
        short_enough=math.inf,
        least_share=1 / most_steps,
        is_check=discretization.is_check,
        peak=max(hints.peak, initial_norm),
        lasting_phase=functools.partial(_lasting_phase, timed.drift_rate, discretization.bottom),
    )
    if band := hints.band:
        # A phase that all of a wave shares needs no steps.
        origin = 0.0 if timed.is_driven else discretization.bottom + band.typical / 2
        rules = rules._replace(
            short_enough=_RADIANS / band.ceiling,
            least_share=1 / (_STEPS_BETWEEN_EDGES * band.patience),
            origin=origin,
        )
    frames = collocate(timed, load, functools.partial(timed.at_zero, load), times, rules, bar)
    # All frames share one scale, which is the largest norm that u had.
    peak = math.exp(frames.log_scales[0]) if frames.vectors.any() else 0.0
    return Solved(frames, hints._replace(peak=peak), timed.bases, initial_norm=peak)
