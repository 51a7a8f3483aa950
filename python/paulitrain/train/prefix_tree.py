"""The largest entries of a train of Pauli coefficients, without visiting the rest.

The entries that begin with the same letters share a row vector. The product of the later cores'
sizes bounds their one-norm, so a whole branch can be left out at a known cost.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from paulitrain._checks import Array
from paulitrain.train import chain

# A branch with under this share of the train's norm is its round-off.
ROUND_OFF = 1e-14
# So many branches go down together, which keeps them in cache.
_BATCH = 1 << 14
# Measured on molecular Hamiltonians: a walk ends about this many empty branches for each entry.
_BRANCHES_PER_ENTRY = 16
# The first walk follows the branches whose bound is over this share of the norm.
_FIRST_THRESHOLD = 1e-2
# A later one has up to so many times the branches of the last, and would drop this share of the
# budget if all went as forecast.
_GROWTH, _AIMED_SHARE = 8, 0.6
# The least powers that the count and the loss are taken to follow. A plateau in either would
# otherwise send the threshold far too low.
_LEAST_COUNT_RATE, _LEAST_COST_RATE = 0.3, 1e-3
# After a walk that ends this many branches, a forecast is much cheaper than the next walk.
_FORECAST_FROM = 1 << 17
# A forecast follows about this many branches, which gives its totals to some 10%.
_SAMPLED_BRANCHES = 1 << 12


class Leaves(NamedTuple):
    masks: Array  # a row for each entry; column b has bit b of each site's letter, site 0 highest
    values: Array
    dropped: float  # a bound on the one-norm of all other entries
    # At what bound the walk stopped following a branch, and how many branches it ended.
    threshold: float = 0.0
    branches: int = 0

    def within(self, budget: float) -> "Leaves":
        """Drop the smallest, as far as the budget for `dropped` allows."""
        sizes = np.abs(self.values)
        order = np.argsort(sizes, kind="stable")
        totals = self.dropped + np.append(0.0, np.cumsum(sizes[order]))
        count = max(int(np.searchsorted(totals, budget, side="right")) - 1, 0)
        kept = order[count:]
        return self._replace(
            masks=self.masks[kept], values=self.values[kept], dropped=float(totals[count])
        )


class _Forecast(NamedTuple):
    """Estimates of what a walk would find."""

    entries: float
    dropped: float
    threshold: float
    branches: float


def _next_threshold(
    found: Leaves | _Forecast, last: Leaves | _Forecast | None, budget: float
) -> float:
    """The count of branches, and what is dropped, go about as powers of the threshold."""
    count_rate, cost_rate = 1.0, 1.0
    if last:
        step = math.log(last.threshold / found.threshold)
        count_rate = max(math.log(found.branches / last.branches) / step, _LEAST_COUNT_RATE)
        cost_rate = max(math.log(last.dropped / found.dropped) / step, _LEAST_COST_RATE)
    wanted = math.log(found.dropped / budget / _AIMED_SHARE) / min(cost_rate, 1.0)
    return found.threshold / math.exp(min(wanted, math.log(_GROWTH) / count_rate))


class PrefixTree:
    def __init__(self, cores: Sequence[Array]) -> None:
        """Each core is (left, letter, right), with 2 or 4 letters. Letter 0 is the identity."""
        # Among singular vectors little cancels, so sums of absolute values are tight bounds.
        rounded = chain.compress([core[:, :, None] for core in cores], chain.ROUND_OFF)
        self._cores = [core[:, :, 0] for core in rounded]
        self.norm = chain.norm(rounded)
        # For each bond: the entry that has only identities after it, and a bound on the others.
        self._plain, self._others, bound = [np.ones(1)], [np.zeros(1)], np.ones(1)
        for core in reversed(self._cores):
            sizes = np.abs(core)
            self._plain.insert(0, core[:, 0] @ self._plain[0])
            self._others.insert(0, sizes[:, 0] @ self._others[0] + sizes[:, 1:].sum(axis=1) @ bound)
            bound = sizes.sum(axis=1) @ bound
        letters = np.arange(self._cores[0].shape[1], dtype=np.uint64)[:, None]
        self._letter_bits = letters >> np.arange(len(letters) // 2, dtype=np.uint64) & np.uint64(1)

    def _walk(self, threshold: float, noise: float, most: int) -> Leaves | None:
        """Leave out what is bounded by the threshold, or has a norm under the noise.

        Return None if that keeps more than `most` entries, or takes as long as that would.
        """
        n, width = len(self._cores), self._letter_bits.shape[1]
        pending = [(0, np.ones((1, 1)), np.zeros((1, width), np.uint64))]
        masks, values, dropped, count, branches = [], [], 0.0, 0, 0
        while pending:
            site, rows, prefixes = pending.pop()
            sizes = np.abs(rows)
            bounds = sizes @ self._others[site]
            is_done = bounds <= threshold
            if noise:
                is_done |= sizes.sum(axis=1) <= noise
            if is_done.any():
                leaves = rows[is_done] @ self._plain[site]
                is_kept = np.abs(leaves) > max(threshold, noise)
                masks.append(prefixes[is_done][is_kept])
                values.append(leaves[is_kept])
                dropped += bounds[is_done].sum() + np.abs(leaves[~is_kept]).sum()
                count, branches = count + len(values[-1]), branches + len(leaves)
                rows, prefixes = rows[~is_done], prefixes[~is_done]
            if count > most or branches > _BRANCHES_PER_ENTRY * most:
                return None
            if not len(rows):
                continue
            core, letters = self._cores[site], self._letter_bits << np.uint64(n - 1 - site)
            rows = (rows @ core.reshape(len(core), -1)).reshape(-1, core.shape[2])
            prefixes = (prefixes[:, None] | letters).reshape(-1, width)
            for first in range(0, len(rows), _BATCH):
                batch = slice(first, first + _BATCH)
                pending.append((site + 1, rows[batch], prefixes[batch]))
        return Leaves(
            np.concatenate(masks), np.concatenate(values), float(dropped), threshold, branches
        )

    def _forecast(self, threshold: float) -> _Forecast:
        """Walk a random sample of the branches, each weighted by how many it stands for."""
        rng, rows, weights = np.random.default_rng(0), np.ones((1, 1)), np.ones(1)
        entries = dropped = branches = 0.0
        for site in range(len(self._cores) + 1):
            bounds = np.abs(rows) @ self._others[site]
            is_done = bounds <= threshold
            leaves = np.abs(rows[is_done] @ self._plain[site])
            entries += weights[is_done][leaves > threshold].sum()
            dropped += weights[is_done] @ (bounds[is_done] + leaves * (leaves <= threshold))
            branches += weights[is_done].sum()
            if is_done.all():
                break
            # The entries under a branch grow more slowly than its bound.
            importance = weights * np.sqrt(bounds) * ~is_done
            chances = np.minimum(_SAMPLED_BRANCHES * importance / importance.sum(), 1.0)
            is_followed, core = rng.random(len(rows)) < chances, self._cores[site]
            weights = np.repeat(weights[is_followed] / chances[is_followed], core.shape[1])
            rows = (rows[is_followed] @ core.reshape(len(core), -1)).reshape(-1, core.shape[2])
        return _Forecast(entries, dropped, threshold, branches)

    def above_round_off(self, most: int, noise: float | None = None) -> Leaves | None:
        """Return all entries, or None if there are over `most`."""
        return self._walk(0.0, ROUND_OFF * self.norm if noise is None else noise, most)

    def within(self, budget: float, most: int, guess: float = 0.0) -> Leaves | None:
        """Return few entries that leave out a one-norm of at most `budget`, or None if over `most`.

        `guess` is the `threshold` of a similar train.
        """
        threshold = guess or max(_FIRST_THRESHOLD * self.norm, budget)
        last: Leaves | _Forecast | None = None
        while True:
            found: Leaves | _Forecast | None = None
            if last and last.branches > _FORECAST_FROM:
                found = self._forecast(threshold)
                if found.entries > most or found.branches > _BRANCHES_PER_ENTRY * most:
                    return None
            if found is None or found.dropped <= budget:
                if (found := self._walk(threshold, 0.0, most)) is None:
                    return None
                if found.dropped <= budget:
                    return found.within(budget)
            threshold, last = _next_threshold(found, last, budget), found
