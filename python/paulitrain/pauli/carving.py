"""Adding blocks of one commuting group that differ in shape, without listing their terms.

A stored value stands for every z that agrees with it on the block's varying bits: a subcube. Where
subcubes overlap, the larger is halved one bit at a time, and only the half that still overlaps is
halved again. So one term changes a value of 2**f copies at the cost of f new values.

Two subcubes with opposite anchors, as from the two ends of a grid, add on the z of even parity and
subtract on the others. So a subcube may also be cut by parity. It is stored with a mirror bit.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from paulitrain import _core
from paulitrain._checks import Array, set_bits
from paulitrain._memory import require_memory
from paulitrain.pauli.segment import PACKING_BYTES, SUM_ADVICE, Segment, run_starts, y_signs

# Anchors that are opposite on fewer bits than this are cheap to tell apart by halving.
_LEAST_MIRRORED_BITS = 4
_ANY_PARITY = -1


class _Subcubes(NamedTuple):
    free: Array  # the bits on which z takes any value
    anchor: Array
    z: Array  # on the other bits, but for the pivot
    parity: Array  # that z must have on the free bits
    # Coefficients without the sign that their Y count gives. A copy's differs only by the anchor.
    weights: Array

    def select(self, which: Array) -> "_Subcubes":
        return _Subcubes(*(column[which] for column in self))

    def joined(self, other: "_Subcubes") -> "_Subcubes":
        return _Subcubes(*map(np.append, self, other))

    def halved(self, marked: Array, bit: np.uint64) -> "_Subcubes":
        """Fix `bit` of z in the marked ones. Their upper halves go to the end."""
        free = np.where(marked, self.free & ~bit, self.free)
        lower = self._replace(free=free, anchor=self.anchor & free)
        upper = lower.select(marked)
        return lower.joined(
            upper._replace(
                z=upper.z | bit,
                parity=np.where(upper.parity == _ANY_PARITY, _ANY_PARITY, 1 - upper.parity),
                weights=np.where(self.anchor[marked] & bit, -1, 1) * upper.weights,
            )
        )

    def cut_by_parity(self, marked: Array) -> "_Subcubes":
        marked = marked & (self.parity == _ANY_PARITY)
        odd = self.select(marked)._replace(parity=np.ones(np.count_nonzero(marked), np.int64))
        return self._replace(parity=np.where(marked, 0, self.parity)).joined(odd)

    def with_opposite_anchors(self, marked: Array) -> "_Subcubes":
        """Describe the marked ones by the opposite anchor. They must have a parity."""
        return self._replace(
            anchor=np.where(marked, self.anchor ^ self.free, self.anchor),
            weights=np.where(marked & (self.parity == 1), -self.weights, self.weights),
        )


def _subcubes(block: Segment) -> _Subcubes:
    x, odd, varying, anchor = block.shapes[0].tolist()
    z, mirror = _core.deposit(block.indices(), varying), np.uint64(varying & anchor)
    free = np.full(len(z), block.fixed_bits(), np.uint64) | mirror
    anchors = np.full(len(z), anchor & ~varying, np.uint64)
    parity = _core.count_ones(z & mirror) if mirror else np.full(len(z), _ANY_PARITY)
    return _Subcubes(free, anchors, z & ~mirror, parity, block.values * y_signs(x, odd, z))


def _blocks(cubes: _Subcubes, x: int, odd: int, num_qubits: int) -> Iterator[Segment]:
    """Pack subcubes, and add up those that are the same. Each shape becomes a segment."""
    has_parity = cubes.parity != _ANY_PARITY
    chosen = np.where(has_parity, _core.top_bit(cubes.free), np.uint64(0))
    cubes = cubes.with_opposite_anchors((cubes.anchor & chosen) != 0)
    z, fixed = np.where(cubes.parity == 1, cubes.z | chosen, cubes.z), cubes.free ^ chosen
    shapes = np.empty((len(z), 4), np.uint64)
    shapes[:, :2] = x, odd
    shapes[:, 2] = varying = np.uint64((1 << num_qubits) - 1 - _core.top_bit(x)) ^ fixed
    shapes[:, 3] = anchor = np.where(fixed, cubes.anchor | chosen, np.uint64(0))
    values, indices = cubes.weights * y_signs(x, odd, z), _core.extract(z, varying)
    order = np.lexsort((anchor, varying))
    for alike in np.split(order, np.flatnonzero(run_starts(varying[order], anchor[order]))[1:]):
        yield Segment.from_values(shapes[alike], indices[alike], values[alike], num_qubits)


def _aligned(parts: Sequence[_Subcubes]) -> list[_Subcubes]:
    """Turn round each anchor that is the opposite of those before it. Each part has one shape."""
    aligned, known, reference = [], 0, 0
    for cubes in sorted(parts, key=lambda cubes: -int(cubes.free[0]).bit_count()):
        shared = int(cubes.free[0]) & known
        is_opposite = (int(cubes.anchor[0]) ^ reference) & shared == shared
        if is_opposite and shared.bit_count() >= _LEAST_MIRRORED_BITS:
            cut = cubes.cut_by_parity(np.ones(len(cubes.z), bool))
            aligned.append(cut.with_opposite_anchors(np.ones(len(cut.z), bool)))
        else:
            aligned.append(cubes)
        reference |= int(aligned[-1].anchor[0]) & ~known
        known |= int(cubes.free[0])
    return aligned


def _check_clashes(parts: Sequence[_Subcubes]) -> None:
    """Where two anchors disagree, the copies differ in sign, and all have to be told apart."""
    shapes = [(int(cubes.free[0]), int(cubes.anchor[0])) for cubes in parts]
    clashes = [max(((a ^ b) & f & g).bit_count() for g, b in shapes) for f, a in shapes]
    count = sum(len(cubes.z) << bits for cubes, bits in zip(parts, clashes, strict=True))
    require_memory(PACKING_BYTES * count, "the sum", SUM_ADVICE)


def _bits_that_differ(cubes: _Subcubes, pivot: int, num_qubits: int) -> list[np.uint64]:
    """Those that are free in the fewest values come first, since they separate without halving."""
    always_free = int(np.bitwise_and.reduce(cubes.free & ~(cubes.anchor ^ cubes.anchor[0])))
    bits = [np.uint64(1 << i) for i in set_bits((1 << num_qubits) - 1 - pivot - always_free)]
    return sorted(bits, key=lambda bit: np.count_nonzero(cubes.free & bit))


def carve(blocks: Sequence[Segment]) -> list[Segment]:
    """The sum of these blocks, as blocks with no term in common, each a segment of its own."""
    (x, odd), n = blocks[0].shapes[0, :2].tolist(), blocks[0].num_qubits
    parts = _aligned(list(map(_subcubes, blocks)))
    _check_clashes(parts)
    cubes = functools.reduce(_Subcubes.joined, parts)
    # Subcubes of one class agree on the bits so far, so only they can overlap.
    classes = np.zeros(len(cubes.z), np.int64)
    for bit in _bits_that_differ(cubes, _core.top_bit(x), n):
        is_free, is_set = (cubes.free & bit) != 0, (cubes.anchor & bit) != 0
        counts = (np.bincount(classes, which) for which in (~is_free, is_set, is_free & ~is_set))
        some_fixed, some_set, some_clear = (count > 0 for count in counts)
        marked = (some_fixed | (some_set & some_clear))[classes] & is_free
        require_memory(PACKING_BYTES * (len(marked) + int(marked.sum())), "the sum", SUM_ADVICE)
        cubes = cubes.halved(marked, bit) if marked.any() else cubes
        classes = 2 * np.append(classes, classes[marked]) + ((cubes.z & bit) != 0)
        classes = np.cumsum(np.bincount(classes) > 0, dtype=np.int64)[classes] - 1

    # Those of one class now differ at most in parity.
    cubes = cubes.cut_by_parity(np.bincount(classes, cubes.parity != _ANY_PARITY)[classes] > 0)
    is_empty = (cubes.free == 0) & (cubes.parity == 1)
    return list(_blocks(cubes.select(~is_empty), x, odd, n))


def _halves(block: Segment) -> Iterator[Segment]:
    """A subcube of one parity is the mean of two whole ones, with opposite anchors."""
    (x, odd), cubes = block.shapes[0, :2].tolist(), _subcubes(block)
    for half in (cubes, cubes.with_opposite_anchors(np.ones(len(cubes.z), bool))):
        whole = half._replace(parity=np.full(len(half.z), _ANY_PARITY), weights=half.weights / 2)
        yield from _blocks(whole, x, odd, block.num_qubits)


def unmirrored(segments: Sequence[Segment]) -> list[Segment]:
    """Return segments of the same sum with no mirror bits. Their blocks may have terms in common.

    That suits all that is linear in the terms. The blocks of one group stay in a row.
    """
    result = []
    for segment in segments:
        if not (is_mirrored := segment.mirror_bits != 0).any():
            result.append(segment)
            continue
        for block, has_mirror in zip(segment.split(), is_mirrored, strict=True):
            result += _halves(block) if has_mirror else [block]
    return [segment for segment in result if len(segment.values)]
