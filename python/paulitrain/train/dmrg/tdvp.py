"""One sweep of the two-site time-dependent variational principle, TDVP (Haegeman et al., 2016).

A sweep moves each pair of sites forward in time, and the site that two pairs share back again. A
pair cannot see a term that reaches past it on both sides, unless the bonds already hold what that
term makes. So each bond is also padded with the leading directions of those terms, which the
sketched environments show.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from paulitrain import _core
from paulitrain._checks import Array
from paulitrain._memory import require_memory
from paulitrain.linalg.lanczos import MOST_VECTORS, exponential
from paulitrain.linalg.operators import norm
from paulitrain.linalg.tensors import adjoint
from paulitrain.train import chain
from paulitrain.train.chain import Cores
from paulitrain.train.dmrg.bond import leading_directions
from paulitrain.train.dmrg.environments import (
    EDGE,
    extended,
    sketch_part,
    sketch_rows,
    square_part,
)
from paulitrain.train.dmrg.local import LocalOperator, new_directions

# What a bond cuts has a norm of about this many cutoffs.
_CUT_NORM = 2.0
# No cutoff is lower, since round-off would fill the bonds.
_LEAST_CUTOFF = 2e-15
# Measured: a direction is worth a place in a bond if a sweep gives it this many cutoffs.
_WORTH_PADDING = 2.0
# A smaller share of an operator is the round-off of building it.
_NEGLIGIBLE = 1e-13
# Padding may take a bond past its limit by this share of that, or by the second figure.
_OVER_THE_LIMIT, _LEAST_PADDING = 0.25, 4


class _Operator(NamedTuple):
    """Its cores in the order of a sweep, and those of each pair of sites."""

    sites: list[Array]
    pairs: list[Array]

    @classmethod
    def of(cls, cores: Cores) -> "_Operator":
        sites = [np.ascontiguousarray(core, complex) for core in cores]
        size = sum(4 * a[..., 0].nbytes * b.shape[3] for a, b in itertools.pairwise(sites))
        require_memory(size, "this operator", "compress it")
        pairs = [
            np.tensordot(a, b, 1).transpose(0, 1, 3, 2, 4, 5).reshape(len(a), 4, 4, -1)
            for a, b in itertools.pairwise(sites)
        ]
        return cls(sites, pairs)


class SweptState(NamedTuple):
    """A state of norm 1 between sweeps. All cores but the first have orthonormal rows."""

    cores: list[Array]  # (left, bit, right), in the order of the next sweep
    rights: list[Array]  # the sketched environment to the right of each
    is_turned: bool  # whether that order is from the last site to the first
    # Of the last sweep: the norm that it cut or could not follow, and whether max_bond did that.
    lost: float = 0.0
    is_limited: bool = False

    @property
    def train(self) -> Cores:
        cores = [core[:, :, None] for core in self.cores]
        return chain.mirrored(cores) if self.is_turned else cores


class _Split(NamedTuple):
    basis: Array  # orthonormal columns over (left bond, bit)
    lost: float
    is_limited: bool


def _reaches_past_a_site(operator: Cores) -> bool:
    """Whether some term acts on both sides of a site, as none between neighbours does."""
    identity, operator = np.eye(2)[:, :, None] / math.sqrt(2), chain.normalized(operator)

    def channels(cores: Cores) -> Iterator[Array]:
        """Yield a matrix R for each bond, from the first edge on.

        For any mix v of the bond's channels, `R @ v` has the norm of the operator that v picks on
        the sites before the bond, less its multiple of the identity. `plain` gives that multiple.
        """
        plain, others = np.ones(1), np.zeros((1, 1))
        for core in cores:
            yield others
            from_plain = np.tensordot(plain, core, 1)
            plain = np.sum(from_plain * identity, axis=(0, 1))
            parts = np.tensordot(others, core, 1), from_plain - identity * plain
            stacked = np.vstack([part.reshape(-1, len(plain)) for part in parts])
            others = np.asarray(np.linalg.qr(stacked, mode="r"))

    sides = channels(operator), operator, [*channels(chain.mirrored(operator))][::-1]
    return any(
        norm(np.tensordot(left, core, 1) @ right.T) > _NEGLIGIBLE
        for left, core, right in zip(*sides, strict=True)
    )


class Tdvp:
    def __init__(self, operator: Cores, max_bond: int) -> None:
        """The operator is Hermitian, on at least two sites."""
        self._operators = _Operator.of(operator), _Operator.of(chain.mirrored(operator))
        self._max_bond, self._rng = max_bond, np.random.default_rng(0)
        # From a product state, each channel of the operator may add a direction.
        self._least_rows = max(map(len, operator))
        self._needs_padding = _reaches_past_a_site(operator)

    def _past(self, environment: Array, operator: Array, core: Array) -> Array:
        if not self._needs_padding:
            return _core.extend_environment(environment, core, operator, core)
        rows = max(sketch_rows(len(self._operators[0].sites), core.shape[2]), self._least_rows)
        return extended(environment, operator, core, rows, self._rng)

    def start(self, state: Cores) -> SweptState:
        cores = [core[:, :, 0].astype(complex) for core in chain.normalized(state)]
        rights = [EDGE]
        for site, core in zip(self._operators[1].sites, chain.mirrored(cores[1:]), strict=False):
            rights.append(self._past(rights[-1], site, core))
        return SweptState(cores, rights[::-1], False)

    def _split(self, matrix: Array, unseen: Array, cutoff: float) -> _Split:
        """`unseen` is what the terms that reach past the pair would add to it in the next sweep.

        What the padding leaves of that is lost then, and is counted now.
        """
        rows, values = leading_directions(matrix, cutoff)
        is_limited = len(rows) > self._max_bond
        # No padding is worth more than what the limit has just cut.
        rows, cutoff = rows[: self._max_bond], values[self._max_bond :].max(initial=cutoff)

        def outside(columns: Array) -> Array:
            return np.asarray(columns - rows.T @ (rows.conj() @ columns))

        unseen = outside(unseen)
        if (size := norm(unseen)) > _WORTH_PADDING * cutoff:
            most = self._max_bond + max(int(_OVER_THE_LIMIT * self._max_bond), _LEAST_PADDING)
            added, _ = leading_directions(unseen / size, _WORTH_PADDING * cutoff / size)
            room = min(most, len(matrix)) - len(rows)
            rows = np.vstack([rows, new_directions(added[:room], rows, room)])
            unseen = outside(unseen)
        return _Split(rows.T, math.hypot(norm(outside(matrix)), norm(unseen)), is_limited)

    def sweep(self, state: SweptState, time: float, next_time: float, allowed: float) -> SweptState:
        """Advance by `time`, and pad for a sweep of `next_time`. About `allowed` may be lost."""
        operator, n = self._operators[state.is_turned], len(state.cores)
        cutoff = max(allowed / (_CUT_NORM * math.sqrt(n)), _LEAST_CUTOFF)

        def advanced(local: LocalOperator, tensor: Array, duration: float) -> Array:
            flat = exponential(lambda v: local(v[None])[0], tensor.ravel(), duration, cutoff)
            return flat.reshape(local.shape)

        lefts, cores, splits, centre = [EDGE], [], [], state.cores[0]
        for index, weights in enumerate(operator.pairs):
            left, right = square_part(lefts[-1]), state.rights[index + 1]
            pair = np.tensordot(centre, state.cores[index + 1], 1)
            require_memory(2 * MOST_VECTORS * pair.nbytes, "this sweep", "lower max_bond")
            pair = advanced(LocalOperator(left, weights, square_part(right)), pair, time)
            matrix = pair.reshape(2 * len(pair), -1)
            unseen, is_inner = np.zeros((len(matrix), 1)), index < n - 2
            if is_inner and self._needs_padding:
                # The sketch stands for all that the bond to the right of the pair leaves out.
                unseen = _core.apply_on_site(left, weights, sketch_part(right), pair[None])
            splits.append(self._split(matrix, next_time * unseen.reshape(len(matrix), -1), cutoff))
            cores.append(splits[-1].basis.reshape(len(pair), 2, -1))
            lefts.append(self._past(lefts[-1], operator.sites[index], cores[-1]))
            centre = (adjoint(splits[-1].basis) @ matrix).reshape(-1, 2, pair.shape[2])
            centre /= norm(centre)
            if is_inner:
                sides = square_part(lefts[-1]), operator.sites[index + 1], square_part(right)
                centre = advanced(LocalOperator(*sides), centre, -time)
        lost = math.hypot(*(split.lost for split in splits))
        is_limited = any(split.is_limited for split in splits)
        turned = chain.mirrored([*cores, centre])
        return SweptState(turned, lefts[::-1], not state.is_turned, lost, is_limited)
