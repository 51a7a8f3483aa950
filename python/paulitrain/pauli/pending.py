"""Sums of many short lists of terms, which are merged once rather than at every ``+``."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from paulitrain.pauli import algebra
from paulitrain.pauli.segment import Segment, stacked

# Up to this many terms, packing a list again costs about as much as one call of NumPy.
_SHORT = 256
# Merging at this many waiting lists bounds their memory, and the cost of copying the tuple.
_MOST_WAITING = 2048
# All that can wait adds up to less than an ulp of the largest float, so waiting cannot put off an
# overflow.
_SAFE_SIZE = 1e280


def is_short_list(segments: Sequence[Segment]) -> bool:
    """Whether they hold a few terms, each as a value of its own."""
    return len(segments) <= _SHORT and all(
        segment.num_terms == len(segment.values) <= _SHORT
        and np.abs(segment.values).max() < _SAFE_SIZE
        for segment in segments
    )


class PendingSum(NamedTuple):
    """`merged` plus each of `waiting`, from left to right."""

    merged: Sequence[Segment]
    waiting: tuple[Segment, ...] = ()

    @property
    def is_full(self) -> bool:
        return len(self.waiting) >= _MOST_WAITING

    def total(self, threads: int) -> Sequence[Segment]:
        """There must be some waiting."""
        # A short start is packed with the rest, so that its terms come first in each sum.
        joins = is_short_list(self.merged)
        lists = stacked([*self.merged, *self.waiting] if joins else self.waiting)
        packed = Segment.from_values(*lists.loose_values(False, threads), lists.num_qubits)
        parts = [] if joins else [*self.merged]
        return algebra.add(parts + [packed] * bool(len(packed.values)), threads)
