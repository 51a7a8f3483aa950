"""The lowest eigenpairs of a Hermitian operator of qubits: sweep, then look for missed levels."""

import functools
import math
from collections.abc import Callable

import numpy as np

from paulitrain._checks import Array
from paulitrain.pauli.pauli_sum import PauliSum
from paulitrain.train import chain
from paulitrain.train.base import cores_of, from_cores, log2_norm, rounded
from paulitrain.train.dmrg.block import Block, Site
from paulitrain.train.dmrg.bond import Truncation
from paulitrain.train.dmrg.convergence import (
    FIRST_CUTOFF,
    LEAST_BOND,
    Convergence,
    Goal,
    SweepResult,
    guards_for,
)
from paulitrain.train.dmrg.missed_levels import (
    RESTART_CUT,
    Found,
    fits_in_vectors,
    missed_by_vectors,
    missed_in_block,
)
from paulitrain.train.dmrg.operators import VectorOperator, as_mpo, hermitian_mpo, scaled_cores
from paulitrain.train.dmrg.product_states import low_product_states
from paulitrain.train.mpo import MPO
from paulitrain.train.mps import MPS
from paulitrain.train.sampling import SharedTrain

# Past this bond a sweep takes minutes, so the caller must ask for it.
_DEFAULT_MAX_BOND = 512
# The states lose their padding at this share of their cutoff.
_FINAL_CUT = 0.3
# Product states are relaxed by so many sweeps, at this cutoff. That shows which of them are low.
_RELAXING_SWEEPS, _RELAXING_CUT = 2, 1e-3
# Up to this many qubits, the check with vectors is thorough enough without product states.
_FEW_QUBITS = 16


def _state_cores(block: Block, level: int) -> chain.Cores:
    return [core[:, :, None] for core in block.states.state(level)]


class QubitEigenproblem:
    """Its values and errors are in units of 2**power. `tick` is called after each sweep."""

    # The best sweeps so far, which `solve` sets.
    _block: Block
    result: SweepResult

    def __init__(
        self,
        operator: MPO | PauliSum,
        k: int,
        tol: float,
        max_bond: int | None,
        seed: int,
        tick: Callable[[], object],
    ) -> None:
        self._operator, self._k, self._tol, self._tick = operator, k, tol, tick
        self._bond, self._count = max_bond or _DEFAULT_MAX_BOND, k + guards_for(k)
        self._rng = np.random.default_rng(seed)
        operator, self.conversion_error = as_mpo(operator)
        self._cores, self.power = scaled_cores(hermitian_mpo(operator))

        def block_bond(count: int) -> int:
            # States that differ in a few places share most of a bond.
            return max_bond * math.ceil(math.sqrt(count)) if max_bond else self._bond

        self._goal = Goal(k, self.allowed, block_bond, float(math.isfinite(log2_norm(operator))))

    def allowed(self, values: Array, next_level: float) -> Array:
        span = max(next_level, values[-1]) - values[0]
        return np.asarray(self._tol * np.maximum(np.abs(values), span))

    def _first_block(self, starts: list[chain.Cores]) -> Block:
        """The starts, and then random states for the wanted levels and their guards."""
        n, count, bond = len(self._cores), self._count, max(LEAST_BOND, self._count)
        bonds = [1, *(min(bond, count << site, 1 << n - site) for site in range(1, n + 1))]
        shapes = [(bonds[i], 2, 1 if i else count, bonds[i + 1]) for i in range(n)]
        blocks = [*starts, chain.normalized([self._rng.standard_normal(shape) for shape in shapes])]
        columns = np.split(np.eye(len(starts) + count), range(1, len(blocks)))
        train = SharedTrain.of(chain.add(*map(chain.mix, blocks, columns)))
        return Block(list(map(Site, self._cores)), train, self._rng)

    def _from_product_states(self) -> tuple[chain.Cores, Array]:
        """A block that a few rough sweeps make of low product states, and its Ritz values."""
        block = self._first_block(low_product_states(self._cores, self._count, self._rng))
        cutoffs, bond = np.full(self._count, _RELAXING_CUT), max(LEAST_BOND, self._count)
        # An even number of sweeps leaves the states' index at the first site.
        for _ in range(_RELAXING_SWEEPS):
            sweep = block.sweep(Truncation(cutoffs, bond, bond), 2, True)
        first, *others = block.states.cores
        return [first.swapaxes(0, 1)[None], *(core[:, :, None] for core in others)], sweep.values

    def _swept(self, starts: list[chain.Cores], cutoff: float) -> tuple[Block, SweepResult]:
        block, goal = self._first_block(list(map(chain.normalized, starts))), self._goal
        least_bond = min(block.bond, max(self._bond, LEAST_BOND))
        sweeps = Convergence(block, 1 << len(self._cores), least_bond, self._tick)
        return block, sweeps.close(goal, sweeps.refine(goal, sweeps.search(goal, cutoff)))

    def _repair(self, find_missed: Callable[[Found], list[chain.Cores]]) -> bool:
        """Sweep again with the missed states, while that gains. Return whether none is left."""
        k = self._k
        while True:
            values = self.result.values
            allowed = self.allowed(values, self.result.next_level)
            states = [_state_cores(self._block, level) for level in range(k)]
            margin = max(allowed[k - 1], self.result.errors[:k].sum())
            if not (missed := find_missed(Found(states, values[:k], margin))):
                return True
            starts = [chain.compress(state, RESTART_CUT) for state in states + missed]
            block, result = self._swept(starts, RESTART_CUT)
            if result.values[:k].sum() >= values[:k].sum() - margin / 2:
                return False
            self._block, self.result = block, result

    def solve(self, starts: list[MPS], threads: int) -> bool:
        """Return whether `result` holds every low level that the checks could find."""
        operator, n, is_complete = self._operator, len(self._cores), True
        self._block, self.result = self._swept(list(map(cores_of, starts)), FIRST_CUTOFF)
        if n > _FEW_QUBITS:
            in_block = functools.partial(missed_in_block, *self._from_product_states())
            is_complete = self._repair(in_block)
        if fits_in_vectors(n, self._k):
            if isinstance(operator, PauliSum):
                product = VectorOperator.of_sum(operator, -self.power, threads)
            else:
                product = VectorOperator.of_cores(self._cores, threads)
            by_vectors = functools.partial(missed_by_vectors, product, self._bond, self._rng)
            is_complete = self._repair(by_vectors)
        return is_complete

    def state(self, level: int) -> MPS:
        state = from_cores(MPS, _state_cores(self._block, level))
        # Bonds that a limit has cut hold no padding.
        if self.result.is_limited and self._block.bond <= self._bond:
            return state
        cut = _FINAL_CUT * min(self.result.cutoffs[level], self._tol)
        state = rounded(state, cut, self._bond)[0]
        return state / chain.exp2(log2_norm(state))

    def advice(self, allowed: float) -> str:
        """Say why a level has missed this error."""
        if (round_off := self.result.round_off + self.conversion_error) > allowed / 2:
            return (
                f"the operator's round-off is {math.ldexp(round_off, self.power):.1e}, which "
                "swamps that. For a differential operator on a fine grid, use solve, which keeps "
                "these digits"
            )
        if self.result.is_limited:
            return f"the states need a larger max_bond than {self._bond}"
        if self.result.next_level == -math.inf:
            return "no gap was found above it, and without one the bound on an error is far larger"
        return "the sweeps have stalled; try another seed, or a larger k"
