"""The error of a product formula on a train, for more qubits than a vector can have."""

import contextlib
import functools
import math
from collections.abc import Sequence

from paulitrain._runtime import cached
from paulitrain.circuits.formulas import STAGES, schedule
from paulitrain.imaginary_time.trotter import factors
from paulitrain.pauli.pauli_sum import PauliSum
from paulitrain.train import chain
from paulitrain.train.base import cores_of
from paulitrain.train.chain import Cores
from paulitrain.train.words import parse_words, words_operator

# The measure gives up at this bond, at this many groups or steps, or when so many cores' worth of
# multiplications, counted as the cubes of their bonds, have taken about a minute.
_MOST_BOND, _MOST_GROUPS, _MOST_STAGES, _MOST_WORK = 64, 400, 5000, 4e9
# No core takes less time than one of this bond.
_LEAST_BOND = 16
# Shares of the tolerance: for all cuts of one run, and for the uncertainty of the true state.
_CUTS_SHARE, _REFERENCE_SHARE = 0.03, 0.05
# The relative error of a step's MPO, which is far under any tolerance that this can serve.
_STEP_TOL = 1e-12
# Doubling the steps of order 4 leaves 1 / 15 of the change as the error, and this is taken for it.
_LEFT_SHARE = 1 / 8


class _TooCostlyError(Exception):
    pass


def _distance(first: Cores, second: Cores) -> float:
    return chain.norm(chain.add(first, chain.scale(second, -1)))


def _exponentials(group: PauliSum, time: float) -> list[Cores]:
    """Return MPOs whose product is exp(-i time group)."""
    if len(group) == 1:
        (label,), angle = group.labels(), time * group.coeffs[0]
        word = [(label, range(len(label)), -1j * math.sin(angle)), ("I", 0, math.cos(angle))]
        return [words_operator(parse_words(word, len(label)), len(label))]
    parts = factors(group, 1j * time, 1, _STEP_TOL, _MOST_BOND)
    if any(max(part.bond_dims, default=1) >= _MOST_BOND for part in parts):
        raise _TooCostlyError
    return list(map(cores_of, parts))


class Trains:
    """Runs a formula as an MPO for each step. The true state is that of many steps of order 4."""

    def __init__(self, groups: Sequence[PauliSum], state: Cores, time: float, tol: float) -> None:
        self._groups, self._state, self._time, self._tol = groups, state, time, tol
        self._work, self._runs = 0.0, dict[tuple[int, int], tuple[Cores, float]]()

    def _product(self, first: Cores, second: Cores, tol: float) -> tuple[Cores, float]:
        rough = chain.multiply_truncated(first, second, tol / 100, 4 * _MOST_BOND)
        cores, error = chain.compress_with_error(rough, tol, chain.UNBOUNDED)
        self._work += sum(max(len(core), _LEAST_BOND) ** 3 for core in rough)
        if max(map(len, cores)) > _MOST_BOND or self._work > _MOST_WORK:
            raise _TooCostlyError
        return cores, error

    def _step(self, time: float) -> Cores:
        """Return one of order 2."""
        step = chain.diagonal(chain.constant(len(self._state)))
        for group, length in schedule(len(self._groups), 1, 2):
            for part in _exponentials(self._groups[group], time * length):
                step = self._product(part, step, _STEP_TOL)[0]
        return step

    def _run(self, steps: int, order: int) -> tuple[Cores, float]:
        """Return the state, and an estimate of what the cuts have changed."""
        if (steps, order) not in self._runs:
            lengths, step = STAGES[order] * steps, functools.cache(self._step)
            if len(lengths) > _MOST_STAGES or len(self._groups) > _MOST_GROUPS:
                raise _TooCostlyError
            state, lost, cut = self._state, 0.0, _CUTS_SHARE * self._tol / len(lengths)
            for length in lengths:
                state, error = self._product(step(self._time * length / steps), state, cut)
                lost += error
            self._runs[steps, order] = state, lost
        return self._runs[steps, order]

    @cached
    def _reference(self) -> tuple[Cores, float] | None:
        steps, change = 1, math.inf
        with contextlib.suppress(_TooCostlyError):
            while _LEFT_SHARE * change > _REFERENCE_SHARE * self._tol:
                coarse, steps = self._run(steps, 4)[0], 2 * steps
                state, lost = self._run(steps, 4)
                change = _distance(coarse, state)
            return state, lost + _LEFT_SHARE * change
        return None

    def __call__(self, steps: int, order: int) -> float | None:
        if order > 1 and steps <= _MOST_STAGES and self._reference:
            with contextlib.suppress(_TooCostlyError):
                (state, lost), (exact, uncertainty) = self._run(steps, order), self._reference
                return _distance(state, exact) + lost + uncertainty
        return None
