"""Splitting a sum into groups of commuting terms."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from paulitrain import _core
from paulitrain._checks import Array, set_bits
from paulitrain.pauli import algebra
from paulitrain.pauli.segment import Segment, X, offsets

STRATEGIES = ("xor", "fewest", "qubitwise")

# A block of more terms is never listed, and so never split, where it commutes as it is.
_LARGE_BLOCK = 1 << 12
# Smaller blocks stay whole too, the largest first, until no more terms than this are listed.
# Colouring takes a time of the order of their square.
_WORTH_LISTING = 1 << 16
# A block up to this size is no cheaper whole than listed.
_SMALL_BLOCK = 64
# Colouring more terms than this could take hours.
_MOST_LISTED = 1 << 20


class Group(NamedTuple):
    """Some listed terms, and some blocks that are kept in their compact form."""

    x: Array
    z: Array
    coeffs: Array
    whole: list[Segment]

    def segments(self, num_qubits: int, threads: int) -> list[Segment]:
        listed = Segment.from_terms(self.x, self.z, self.coeffs, num_qubits)
        if not self.whole:
            return [listed]
        return algebra.add([listed] * bool(len(self.x)) + self.whole, threads)


class Generators(NamedTuple):
    """Commuting strings whose products include all terms of a block.

    The first is the block's first term. Each other is Z on one of `bits`, times Z on the pivot if x
    has that bit, and so reads that bit of the column j.
    """

    x: list[int]
    z: list[int]
    bits: list[int]

    @classmethod
    def of(cls, block: Segment) -> "Generators":
        x, first_z = (column.item() for column in block.terms(1, 1)[:2])
        read = block.fixed_bits() | _core.active_bits(block) | block.mirror_bits.item()
        bits = [1 << i for i in set_bits(read)]
        readers = [bit | _core.top_bit(x) if bit & x else bit for bit in bits]
        return cls([x] + [0] * len(bits), [first_z, *readers], bits)


def xor_groups(segments: Sequence[Segment]) -> Iterator[list[Segment]]:
    """The blocks of each x and parity, which are in a row."""
    blocks = (block for segment in segments for block in segment.split())
    for _, own in itertools.groupby(blocks, lambda block: block.shapes[0, :2].tolist()):
        yield list(own)


def _largest_listed(segments: Sequence[Segment]) -> int:
    sizes = np.sort(np.concatenate([segment.terms_per_block() for segment in segments]))
    first_over = np.searchsorted(
        np.cumsum(np.minimum(sizes, _LARGE_BLOCK)), _WORTH_LISTING, "right"
    )
    largest = _LARGE_BLOCK if first_over == len(sizes) else int(sizes[first_over]) - 1
    return max(_SMALL_BLOCK, min(largest, _LARGE_BLOCK))


def _as_group(segments: Sequence[Segment], listed: Sequence[Array], threads: int) -> Group:
    """List the marked blocks of each segment."""
    pairs = list(zip(segments, listed, strict=True))
    terms = [s.only_blocks(own).terms(threads) for s, own in pairs if own.any()]
    nothing = np.zeros(0, np.uint64), np.zeros(0, np.uint64), np.zeros(0)
    x, z, coeffs = map(np.concatenate, zip(nothing, *terms, strict=True))
    return Group(x, z, coeffs, [b for s, own in pairs for b in s.split(np.flatnonzero(~own))])


def _coloured(segments: Sequence[Segment], qubitwise: bool, threads: int) -> list[Group]:
    largest = _largest_listed(segments)
    marks = [segment.terms_per_block() <= largest for segment in segments]
    if qubitwise:
        marks = [own | (s.shapes[:, X] != 0) for s, own in zip(segments, marks, strict=True)]
    pairs = zip(segments, marks, strict=True)
    count = sum(int(segment.terms_per_block()[own].sum()) for segment, own in pairs)
    if count > _MOST_LISTED:
        raise MemoryError(
            f"this strategy would have to group {count} terms one by one, and the limit is "
            f"{_MOST_LISTED}; use strategy='xor', or truncate() first"
        )
    x, z, coeffs, whole = _as_group(segments, marks, threads)
    generators = [Generators.of(block) for block in whole]
    all_x = np.concatenate([*(np.array(own.x, np.uint64) for own in generators), x])
    all_z = np.concatenate([*(np.array(own.z, np.uint64) for own in generators), z])
    starts = offsets(np.array([len(own.x) for own in generators] + [1] * len(x)))
    colours = _core.colour(all_x, all_z, starts, qubitwise, threads)

    of_terms = colours[len(whole) :]
    order = np.argsort(of_terms, kind="stable")
    bounds = np.searchsorted(of_terms[order], np.arange(1, colours.max() + 1))
    groups = [Group(x[own], z[own], coeffs[own], []) for own in np.split(order, bounds)]
    for block, colour in zip(whole, colours, strict=False):
        groups[colour].whole.append(block)
    return groups


def groups(segments: Sequence[Segment], strategy: str, threads: int) -> list[Group]:
    if strategy != "xor":
        return _coloured(segments, strategy == "qubitwise", threads) if segments else []
    return [
        _as_group(blocks, [b.terms_per_block() <= _SMALL_BLOCK for b in blocks], threads)
        for blocks in xor_groups(segments)
    ]
