"""Sweeps over the multistage states, one cluster of levels at a time."""

import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from paulitrain._checks import Array
from paulitrain.methods.elements.adaptivity import MAX_LEVERAGE, STATE_TOL, Solution
from paulitrain.methods.elements.eigenpairs import clusters
from paulitrain.methods.sweeps.sweep import Level, Sweeper
from paulitrain.solvers.spectrum import Stage
from paulitrain.train import chain
from paulitrain.train.chain import Cores

_MAX_SWEEPS = 8
_MAX_BOND = 96  # of a coefficient


class Swept(NamedTuple):
    values: Array
    errors: Array
    states: dict[int, Cores]  # of the levels whose sweeps were kept
    stage: Stage


def _distance(start: list[Level], end: list[Level]) -> float:
    """How far the new slopes lie outside the span of the old."""
    old, new = (chain.stack([level.slope for level in levels]) for levels in (start, end))
    shares = np.linalg.lstsq(chain.gram(old, old), chain.gram(old, new), rcond=None)[0]
    return chain.norm(chain.add(new, chain.mix(old, -shares)))


class _Cluster(NamedTuple):
    levels: list[Level]
    values: Array
    changes: Array
    states: list[Cores]
    sweeps: int


def _sweeps(
    sweeper: Sweeper, levels: list[Level], values: Array, margin: float
) -> Iterator[_Cluster]:
    rough = sweeper.model.is_rough
    for count in range(1, _MAX_SWEEPS + 1):
        try:
            with np.errstate(all="raise", under="ignore"):
                basis, shift = sweeper.basis(levels, values, rough), values.mean() - margin
                swept = sweeper.sweep(levels, basis, shift)
                if swept is None and rough:
                    swept = sweeper.descend(levels, basis, shift)
        except (np.linalg.LinAlgError, FloatingPointError):
            return
        if swept is None:
            return
        levels, before = swept, values
        states = [sweeper.state(level, STATE_TOL) for level in levels]
        values = np.array([sweeper.energy(*pair) for pair in zip(levels, states, strict=True)])
        yield _Cluster(levels, values, np.abs(values - before), states, count)


def run_sweeps(
    solution: Solution, k: int, tol: float, max_bond: int, tick: Callable[[], None]
) -> Swept:
    """Sweep the lowest k levels, and any that are close to them.

    A cluster keeps its start if its sweeps are too costly, or leave the start's error bars.
    """
    began = time.perf_counter()
    model, modes = solution.model, solution.modes
    rough = model.is_rough
    sweeper = Sweeper(model, min(1e-7, 0.01 * tol**0.5) if rough else 1e-11, max_bond + 1)
    values, errors, floors = modes.values.copy(), solution.errors(), solution.input_errors()
    gaps = np.diff(values, prepend=-np.inf, append=np.inf)
    states: dict[int, Cores] = {}
    most = 0
    for group in clusters(values, 1e-4 * modes.scales + 10 * errors):
        if group.start >= k or sweeper.bond > _MAX_BOND:
            break
        if max(map(solution.leverage, modes.vectors[group])) > MAX_LEVERAGE:
            continue
        start = [
            Level(v[0, 0], 0.0, chain.scale(solution.slope(v, sweeper.cut), sweeper.root))
            for v in modes.vectors[group]
        ]
        scale, bar = modes.scales[group], 10 * errors[group] + 1e-13 * modes.scales[group]
        # A local problem may have a spurious level at the same value. A shift that is very close
        # would magnify the round-off along it.
        margin = 1e-3 * min(gaps[group.start], gaps[group.stop], scale.max())
        for found in _sweeps(sweeper, start, modes.values[group], margin):
            most = max(most, found.sweeps)
            if np.any(np.abs(found.values - modes.values[group]) > bar):
                break
            if not rough and _distance(start, found.levels) > 1e-9 * np.sqrt(scale.max()):
                break
            if not rough or (found.sweeps > 1 and np.all(found.changes <= 0.1 * tol * scale)):
                errors[group] = found.changes + (floors if rough else errors)[group]
                values[group] = np.sort(found.values)
                states.update(enumerate(found.states, group.start))
                break
        tick()
    seconds = time.perf_counter() - began
    stage = Stage("dmrg", model.num_qubits, most, None, len(states), values * model.unit, seconds)
    return Swept(values, errors, states, stage)
