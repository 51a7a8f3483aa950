"""Dropping the smallest terms, working on stored values and not on the terms they stand for."""

from collections.abc import Sequence

import numpy as np

from paulitrain._checks import Array
from paulitrain.pauli.algebra import add, one_norm
from paulitrain.pauli.segment import Segment

# A cut through the copies of one value has to list that value's block term by term. Past this many
# terms the copies stay or go together.
MAX_LISTED = 1 << 22


def _keep(segments: Sequence[Segment], keep: Sequence[Array]) -> tuple[list[Segment], float]:
    pairs = list(zip(segments, keep, strict=True))
    dropped = sum(one_norm(s._replace(values=np.where(mask, 0.0, s.values))) for s, mask in pairs)
    return [s.select(mask) for s, mask in pairs], float(dropped)


def drop_small(segments: Sequence[Segment], cut: float) -> tuple[list[Segment], float]:
    """Drop the terms of size at most `cut`. Returns the rest and the dropped one-norm."""
    return _keep(segments, [np.abs(segment.values) > cut for segment in segments])


def _leading_values(sizes: Array, count: int) -> Array:
    """Positions of the `count` largest, in descending order; ties go to the earlier one."""
    if count < len(sizes) // 4:
        cut = np.partition(sizes, -count)[-count]
        candidates = np.flatnonzero(sizes >= cut)
        return candidates[np.argsort(-sizes[candidates], kind="stable")[:count]]
    return np.argsort(-sizes, kind="stable")[:count]


def drop_smallest(
    segments: Sequence[Segment], max_terms: int | None, budget: float, threads: int
) -> tuple[list[Segment], float]:
    """Drop what fits in `budget`, and more if over `max_terms` would be left."""
    if not segments:
        return [], 0.0
    sizes = np.concatenate([np.abs(segment.values) for segment in segments])
    copies = np.concatenate([segment.per_value(segment.copies()) for segment in segments])
    needed = len(sizes) if budget or max_terms is None else max_terms + 1
    order = _leading_values(sizes, needed)
    ends = np.cumsum(copies[order])
    count = int(ends[-1])
    if budget:
        tails = np.cumsum((sizes[order] * copies[order])[::-1])
        gone = int(np.searchsorted(tails, budget, side="right"))
        count = 0
        if gone < len(order):
            last = order[-1 - gone]
            spare = budget - (tails[gone - 1] if gone else 0.0)
            count = int(ends[-1 - gone]) - min(int(spare // sizes[last]), int(copies[last]) - 1)
    limited = max_terms is not None and max_terms < count
    if max_terms is not None and limited:
        count = max_terms

    whole = int(np.searchsorted(ends, np.uint64(count), side="right"))
    partial = count - (int(ends[whole - 1]) if whole else 0)
    if partial and count > MAX_LISTED:
        partial = 0
        whole += not limited and (max_terms is None or int(ends[whole]) <= max_terms)
    keep = np.zeros(len(sizes), bool)
    keep[order[:whole]] = True
    starts = np.cumsum([0] + [len(segment.values) for segment in segments])
    kept, dropped = _keep(segments, np.split(keep, starts[1:-1]))
    if not partial:
        return kept, dropped

    owner = int(np.searchsorted(starts, order[whole], side="right")) - 1
    segment = segments[owner]
    value = segment.select(np.arange(len(segment.values)) == order[whole] - starts[owner])
    extra = Segment.from_terms(*value.terms(threads, partial), segment.num_qubits)
    return add([*kept, extra], threads), dropped - partial * float(sizes[order[whole]])
