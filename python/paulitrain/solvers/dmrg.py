"""Sweeps over the multistage states, one cluster of levels at a time."""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from paulitrain._checks import Array
from paulitrain.solvers.modes import clusters
from paulitrain.solvers.multistage import Solution
from paulitrain.solvers.spectrum import Stage
from paulitrain.solvers.sweeps import Level, Sweeper
from paulitrain.train import chain
from paulitrain.train.chain import Cores

_MAX_SWEEPS = 8


class Swept(NamedTuple):
    values: Array
    errors: Array
    states: dict[int, Cores]  # of the levels whose sweeps were kept
    stage: Stage


def _start(solution: Solution, sweeper: Sweeper, vector: Array) -> Level:
    slope = chain.scale(solution.slope(vector, sweeper.cut), sweeper.root)
    return Level(vector[0, 0], 0.0, slope)


def run_sweeps(
    solution: Solution, k: int, tol: float, state_tol: float, max_bond: int, tick: Callable[[], None]
) -> Swept:
    """Sweep the lowest k levels, and any that are close to them.

    A cluster keeps its start if its sweeps are too costly, or leave the start's error bars.
    """
    began = time.perf_counter()
    model, modes = solution.model, solution.modes
    rough = model.is_rough
    sweeper = Sweeper(model, 1e-9 if rough else 1e-11, max_bond + 1)
    values, errors = modes.values.copy(), solution.errors()
    floors = solution.input_errors()
    states: dict[int, Cores] = {}
    most = 0
    for group in clusters(values, 1e-4 * modes.scales + 10 * errors):
        if group.start >= k or not sweeper.usable:
            break
        levels = [_start(solution, sweeper, vector) for vector in modes.vectors[group]]
        scale, found = modes.scales[group], values[group]
        for sweeps in range(1, _MAX_SWEEPS + 1):
            try:
                with np.errstate(all="raise", under="ignore"):
                    swept = sweeper.sweep(levels, found, 1e-9 * scale.max(), rough)
            except (np.linalg.LinAlgError, FloatingPointError):
                break
            if swept is None:
                break
            levels, before = swept, found
            own = [sweeper.state(level, state_tol) for level in levels]
            found = np.array([sweeper.energy(*pair) for pair in zip(levels, own, strict=True)])
            change = np.abs(found - before)
            most = max(most, sweeps)
            if np.any(np.abs(found - modes.values[group]) > 10 * errors[group] + 1e-13 * scale):
                break
            if not rough or (sweeps > 1 and np.all(change <= 0.1 * tol * scale)):
                errors[group] = change + (floors[group] if rough else errors[group])
                values[group] = np.sort(found)
                states.update(enumerate(own, group.start))
                break
        tick()
    seconds = time.perf_counter() - began
    stage = Stage("dmrg", model.num_qubits, most, None, len(states), values * model.unit, seconds)
    return Swept(values, errors, states, stage)
