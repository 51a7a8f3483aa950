"""exp(-i t H) on a state of norm 1: by sweeps whose steps adapt, or by Krylov steps on its vector.

Errors are in the 2-norm. The evolution is unitary, so those of the steps at most add up.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from paulitrain._checks import EPSILON, Array
from paulitrain.linalg.lanczos import lanczos_step
from paulitrain.train import chain
from paulitrain.train.chain import Cores
from paulitrain.train.dmrg.hamiltonian import SITE_ROUND_OFF, Hamiltonian
from paulitrain.train.dmrg.operators import (
    DEFAULT_MAX_BOND,
)
from paulitrain.train.dmrg.tdvp import SweptState, Tdvp

# Measured, in nanoseconds for each site of a sweep: its overhead, and the cost of each operator
# bond times bond**3.
_SITE_COST, _CUBE_COST = 1e6, 15.0
# Sweeps give way to a vector once they have cost this share of what the vector would.
_SWEEPS_SHARE = 0.25
# Shares of the tolerance: for the splitting of the steps, for their cuts, and for a result's cut.
_SPLITTING_SHARE, _CUTS_SHARE, _RESULT_SHARE = 0.5, 0.3, 0.1
# Krylov steps get a smaller one, since they may follow sweeps that have spent theirs.
_KRYLOV_SHARE = 0.1
# A step aims for this share of the error allowed, and changes its length by at most those factors.
_SAFETY, _MOST_GROWTH, _MOST_SHRINKAGE = 0.7, 2.0, 0.1
# The error for each unit of time goes as this power of the step, or a higher one.
_ORDER = 2
# After each check, so many sweeps rely on it.
_UNCHECKED_SWEEPS = 3


class Frame(NamedTuple):
    cores: Cores
    error: float
    limited_loss: float = 0.0  # the part of that error which is due to the limit on the bonds


class _Steps:
    """Sweeps whose lengths adapt. Every few, two are compared with one that is twice as long."""

    def __init__(
        self, hamiltonian: Hamiltonian, start: Cores, duration: float, tol: float, max_bond: int
    ) -> None:
        (self._operator, self._power), self._round_off = hamiltonian.scaled, hamiltonian.round_off
        self._tdvp, self._duration, self._tol = Tdvp(self._operator, max_bond), duration, tol
        self.error = self.limited_loss = self.cost = 0.0
        self._length = min(duration, 1 / (hamiltonian.spread or 1 / duration)) / 2
        # From the last check: the length of its sweeps, the splitting error of each, and how many
        # more sweeps may rely on those.
        self._checked_length, self._splitting, self._unchecked = 0.0, 0.0, 0
        # A sweep that takes no time pads the bonds for the first real one.
        self.state = self._sweep(self._tdvp.start(start), 0.0, self._length)

    def _budget(self, length: float) -> float:
        """Once max_bond has cost some error, the rest of the way may add as much."""
        return max(self._tol, self.limited_loss) * length / self._duration

    def _sweep(self, state: SweptState, time: float, next_length: float) -> SweptState:
        bonds = zip(self._operator, state.cores, strict=True)
        self.cost += sum(_SITE_COST + _CUBE_COST * len(w) * len(core) ** 3 for w, core in bonds)
        allowed = _CUTS_SHARE * self._budget(abs(time) or next_length)
        time, next_length = math.ldexp(time, self._power), math.ldexp(next_length, self._power)
        return self._tdvp.sweep(state, time, next_length, allowed)

    def _accept(self, state: SweptState, splitting: float) -> None:
        self.state, self.error = state, self.error + splitting + state.lost
        self.limited_loss += state.lost * state.is_limited

    def _try_two_sweeps(self, time: float) -> bool:
        """Each takes this time. Choose the next length, and return whether they were accepted."""
        length = abs(time)
        half = self._sweep(self.state, time, length)
        end, whole = self._sweep(half, time, length), self._sweep(self.state, 2 * time, 0.0)
        difference = chain.norm(chain.add(end.train, chain.scale(whole.train, -1.0)))
        # The cuts and round-off make the two differ even if the steps are short enough.
        round_off = SITE_ROUND_OFF * len(end.cores) + self._round_off(2 * time)
        noise = math.hypot(half.lost + end.lost, whole.lost) + round_off
        # The two short sweeps err by no more than that difference, and each by half of it.
        splitting = math.sqrt(max(difference**2 - noise**2, 0.0)) / 2
        # No shorter step would bring back what max_bond has cost.
        allowed = _SPLITTING_SHARE * self._budget(length) + end.lost * end.is_limited
        factor = (_SAFETY * allowed / max(splitting, EPSILON * allowed)) ** (1 / _ORDER)
        self._length = min(length * max(factor, _MOST_SHRINKAGE), _MOST_GROWTH * self._length)
        if splitting > allowed:
            return False
        self._accept(half, splitting)
        self._accept(end, splitting)
        self._checked_length, self._splitting = length, splitting
        self._unchecked = _UNCHECKED_SWEEPS
        return True

    def advance(self, remaining: float) -> float:
        """Take a step towards a time that is so far away, and return how far it went."""
        time = remaining / math.ceil(abs(remaining) / self._length)
        if self._unchecked and abs(time) <= _MOST_GROWTH * self._checked_length:
            splitting = self._splitting * (abs(time) / self._checked_length) ** (_ORDER + 1)
            self._accept(self._sweep(self.state, time, self._length), splitting)
            self._unchecked -= 1
            return time
        self._unchecked, time = 0, remaining / math.ceil(abs(remaining) / self._length / 2)
        return time if self._try_two_sweeps(time / 2) else 0.0


class Evolution:
    """Goes from time 0 through some times of one sign. `advance` is told of each time covered."""

    def __init__(
        self,
        hamiltonian: Hamiltonian,
        times: Sequence[float],
        tol: float,
        max_bond: int | None,
        advance: Callable[[float], object],
    ) -> None:
        self._hamiltonian, self._times, self._tol = hamiltonian, list(times), tol
        self._max_bond, self._advance, self._duration = max_bond, advance, abs(times[-1])
        self._now = self._error = self._limited_loss = 0.0

    def _frame(self, cores: Cores, error: float) -> Frame:
        """`error` is that of making the cores."""
        cut, bond = max(_RESULT_SHARE * self._tol, chain.ROUND_OFF), self._max_bond
        cores, lost = chain.compress_with_error(cores, cut, bond or chain.UNBOUNDED)
        is_limited = lost > 2 * cut  # which only max_bond can make it
        limited_loss = self._limited_loss + (error + lost) * is_limited
        return Frame(chain.normalized(cores), self._error + error + lost, limited_loss)

    def _vector_frame(self, vector: Array) -> Frame:
        # The cut at max_bond is the more accurate for having a larger train to choose from.
        bond = 2 * self._max_bond if self._max_bond else chain.UNBOUNDED
        cut = max(_RESULT_SHARE * self._tol, chain.ROUND_OFF)
        return self._frame(*chain.from_vector(vector, cut, bond))

    def _by_diagonalising(self, vector: Array) -> Iterator[Frame]:
        cores, power = self._hamiltonian.scaled
        energies, modes = np.linalg.eigh(chain.to_matrix(cores))
        amplitudes = modes.conj().T @ vector
        for time in self._times:
            phases = np.exp(-1j * math.ldexp(time, power) * energies)
            yield self._vector_frame(modes @ (phases * amplitudes))

    def _by_krylov(self, vector: Array, times: Sequence[float]) -> Iterator[Frame]:
        operator, power = self._hamiltonian.on_vectors
        rate = _KRYLOV_SHARE * self._tol / math.ldexp(self._duration, power)
        for time in times:
            remaining = math.ldexp(time - self._now, power)
            while remaining:
                vector, covered, error = lanczos_step(operator.times, vector, remaining, rate)
                remaining, self._error = remaining - covered, self._error + error
                self._advance(math.ldexp(covered, -power))
            self._now = time
            yield self._vector_frame(vector)

    def _by_sweeps(self, start: Cores) -> Iterator[Frame]:
        bond = self._max_bond or DEFAULT_MAX_BOND
        steps = _Steps(self._hamiltonian, start, self._duration, self._tol, bond)
        most_cost = _SWEEPS_SHARE * self._hamiltonian.vector_cost(self._duration)
        for index, time in enumerate(self._times):
            while remaining := time - self._now:
                if steps.cost > most_cost:
                    vector = chain.to_dense(steps.state.train)
                    yield from self._by_krylov(vector, self._times[index:])
                    return
                covered = steps.advance(remaining)
                self._now = time if covered == remaining else self._now + covered
                self._error, self._limited_loss = steps.error, steps.limited_loss
                self._advance(covered)
            yield self._frame(steps.state.train, 0.0)

    def frames(self, start: Cores) -> Iterator[Frame]:
        if not self._hamiltonian.prefers_vector:
            return self._by_sweeps(start)
        vector = chain.to_dense(start).astype(complex)
        if self._hamiltonian.is_worth_diagonalising(self._duration):
            return self._by_diagonalising(vector)
        return self._by_krylov(vector, self._times)
