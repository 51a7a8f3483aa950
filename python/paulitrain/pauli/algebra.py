"""Sums, multiples and norms of packed terms."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from paulitrain._checks import Array, real_if_possible
from paulitrain._memory import require_memory
from paulitrain.pauli.carving import carve
from paulitrain.pauli.segment import (
    ANCHOR,
    ODD,
    PACKING_BYTES,
    SUM_ADVICE,
    VARYING,
    Segment,
    X,
    run_starts,
)

# Blocks of different shapes are listed term by term, unless that takes over this many terms, and
# over this many for each stored value. Then carving them is cheaper.
_CARVE_FROM_TERMS = 1 << 16
_CARVE_FROM_COPIES = 64


def one_norm(segment: Segment) -> float:
    sums = np.add.reduceat(np.abs(segment.values), segment.value_bounds()[:-1])
    return float(np.sum(sums * segment.copies()))


def scale(segment: Segment, factor: complex) -> Segment:
    with np.errstate(over="ignore", invalid="ignore"):
        values = real_if_possible(segment.values * factor)
    if not np.isfinite(values).all():
        raise OverflowError(f"a coefficient times {factor} is past the range of float64")
    return segment._replace(values=values).select(values != 0)


def divide(segment: Segment, divisor: float) -> Segment:
    """Each part is rounded once. NumPy would multiply complex values by the reciprocal."""
    with np.errstate(over="ignore"):
        parts = np.ascontiguousarray(segment.values).view(np.float64) / divisor
    if not np.isfinite(parts).all():
        raise OverflowError(f"a coefficient over {divisor} is past the range of float64")
    values = real_if_possible(parts.view(segment.values.dtype))
    return segment._replace(values=values).select(values != 0)


def real_part(segment: Segment) -> Segment:
    if segment.values.dtype.kind != "c":
        return segment
    values = segment.values.real.copy()
    return segment._replace(values=values).select(values != 0)


def imaginary_part(segment: Segment) -> Segment:
    values = segment.values.imag.copy()
    return segment._replace(values=values).select(values != 0)


def adjoint(segment: Segment) -> Segment:
    return segment._replace(values=segment.values.conj())


def transpose(segment: Segment) -> Segment:
    """Y is the one letter that transposing negates."""
    is_odd = segment.per_value(segment.shapes[:, ODD] != 0)
    return segment._replace(values=np.where(is_odd, -segment.values, segment.values))


def largest_parts(segments: Sequence[Segment]) -> tuple[float, float]:
    """The largest real and imaginary part of a coefficient."""
    real = max((float(np.abs(s.values.real).max()) for s in segments), default=0.0)
    imaginary = max((float(np.abs(s.values.imag).max()) for s in segments), default=0.0)
    return real, imaginary


def entry_size(segments: Sequence[Segment]) -> float:
    """The root mean square of a block's matrix entries, in the block where it is largest.

    A coefficient says little of this: one entry of 1 makes 2**n coefficients of 2**-n.
    """
    norms = (np.hypot.reduceat(abs(s.values), s.value_bounds()[:-1]) * s.copies() for s in segments)
    return max((float(own.max()) for own in norms), default=0.0)


class _Plan(NamedTuple):
    """What becomes of each block. Blocks with one x and parity form a group."""

    groups: Array
    summed: Array  # value by value, since the group has one shape
    listed: Array  # term by term
    carved: Array


def _plan(segments: Sequence[Segment]) -> _Plan:
    shapes = np.concatenate([segment.shapes for segment in segments])
    order = np.lexsort((shapes[:, ODD], shapes[:, X]))
    new_group = run_starts(shapes[order, X], shapes[order, ODD])
    new_shape = new_group | run_starts(shapes[order, VARYING], shapes[order, ANCHOR])
    groups = np.empty(len(order), np.int64)
    groups[order] = np.cumsum(new_group) - 1
    shared = (np.bincount(groups) > 1)[groups]
    mixed = (np.bincount(groups[order], new_shape) > 1)[groups]

    terms = np.concatenate([s.terms_per_block() for s in segments]).astype(float)
    values = np.concatenate([np.diff(s.value_bounds()) for s in segments])
    most = np.maximum(_CARVE_FROM_TERMS, _CARVE_FROM_COPIES * np.bincount(groups, values))
    carved = mixed & (np.bincount(groups, terms) > most)[groups]
    plan = _Plan(groups, shared & ~mixed, mixed & ~carved, carved)
    count = terms[plan.listed].sum() + values[plan.summed].sum()
    require_memory(PACKING_BYTES * count, "the sum", SUM_ADVICE)
    return plan


def add(segments: Sequence[Segment], threads: int) -> list[Segment]:
    """Merge the blocks that share x and parity. A segment that shares none stays as it is."""
    if not segments:
        return []
    plan, result, start = _plan(segments), [], 0
    loose: list[tuple[Array, Array, Array]] = []
    to_carve: dict[int, list[Segment]] = {}
    for segment in segments:
        own = slice(start, start + len(segment.shapes))
        start = own.stop
        groups, summed, listed, carved = (column[own] for column in plan)
        result.append(segment.only_blocks(~(summed | listed | carved)))
        for expand, chosen in [(False, summed), (True, listed)]:
            if chosen.any():
                loose.append(segment.only_blocks(chosen).loose_values(expand, threads))
        if carved.any():
            blocks = segment.only_blocks(carved).split()
            for group, block in zip(groups[carved].tolist(), blocks, strict=True):
                to_carve.setdefault(group, []).append(block)
    if loose:
        all_shapes, indices, coeffs = (np.concatenate(part) for part in zip(*loose, strict=True))
        result.append(Segment.from_values(all_shapes, indices, coeffs, segments[0].num_qubits))
    result += [part for group in sorted(to_carve) for part in carve(to_carve[group])]
    return [segment for segment in result if len(segment.values)]
