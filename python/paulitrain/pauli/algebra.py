"""Sums, multiples and norms of packed terms."""

from collections.abc import Sequence

import numpy as np

from paulitrain._checks import Array, real_if_possible
from paulitrain._runtime import require_memory
from paulitrain.pauli.segment import ANCHOR, FIRST_TERM, ODD, VARYING, Segment, X, run_starts

# Peak bytes per value while values are sorted and packed.
PACKING_BYTES = 160


def one_norm(segment: Segment) -> float:
    sums = np.add.reduceat(np.abs(segment.values), segment.value_bounds()[:-1])
    return float(np.sum(sums * segment.copies()))


def scale(segment: Segment, factor: complex) -> Segment:
    with np.errstate(over="ignore", invalid="ignore"):
        values = real_if_possible(segment.values * factor)
    if not np.isfinite(values).all():
        raise OverflowError(f"a coefficient times {factor} is past the range of float64")
    return segment._replace(values=values).select(values != 0)


def add(segments: Sequence[Segment], threads: int) -> list[Segment]:
    """Merge the blocks that share x and parity. Only those whose shapes differ are expanded."""
    if not segments:
        return []
    shapes = np.concatenate([segment.shapes for segment in segments])
    order = np.lexsort((shapes[:, ODD], shapes[:, X]))
    new_group = run_starts(shapes[order, X], shapes[order, ODD])
    new_shape = new_group | run_starts(shapes[order, VARYING], shapes[order, ANCHOR])
    group = np.empty(len(order), np.int64)
    group[order] = np.cumsum(new_group) - 1
    shared = (np.bincount(group) > 1)[group]
    expanded = (np.bincount(group[order], new_shape) > 1)[group]

    terms = np.concatenate([np.diff(s.blocks[:, FIRST_TERM]) for s in segments]).astype(float)
    values = np.concatenate([np.diff(s.value_bounds()) for s in segments])
    require_memory(
        PACKING_BYTES * np.where(expanded, terms, values)[shared].sum(),
        "the sum",
        "add the operators before decomposing them, or truncate the sums first",
    )

    result = []
    loose: list[tuple[Array, Array, Array]] = []
    start = 0
    for segment in segments:
        own = slice(start, start + len(segment.shapes))
        start = own.stop
        if not shared[own].any():
            result.append(segment)
            continue
        result.append(segment.select(segment.per_value(~shared[own])))
        for expand in (False, True):
            chosen = shared[own] & (expanded[own] == expand)
            if chosen.any():
                part = segment.select(segment.per_value(chosen))
                loose.append(part.loose_values(expand, threads))
    if loose:
        all_shapes, indices, coeffs = (np.concatenate(part) for part in zip(*loose, strict=True))
        result.append(Segment.from_values(all_shapes, indices, coeffs, segments[0].num_qubits))
    return result
