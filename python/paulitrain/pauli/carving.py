"""Adding blocks of one commuting group that differ in shape, without listing their terms.

A stored value stands for every z that agrees with it on the block's varying bits: a subcube. Where
subcubes overlap, the larger is halved one bit at a time, and only the half that still overlaps is
halved again. So one term changes a value of 2**f copies at the cost of f new values.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from paulitrain import _core
from paulitrain._checks import Array
from paulitrain._memory import require_memory
from paulitrain.pauli.labels import set_bits
from paulitrain.pauli.segment import PACKING_BYTES, SUM_ADVICE, Segment, run_starts, y_signs


class _Subcubes(NamedTuple):
    varying: Array
    anchor: Array
    z: Array  # on the varying bits
    # Coefficients without the sign that their Y count gives. A copy's differs only by the anchor.
    weights: Array

    def halved(self, marked: Array, bit: np.uint64) -> "_Subcubes":
        """Make `bit` vary in the marked ones. Their upper halves go to the end."""
        varying = np.where(marked, self.varying | bit, self.varying)
        anchor, signs = self.anchor & ~varying, np.where(self.anchor[marked] & bit, -1, 1)
        upper = varying[marked], anchor[marked], self.z[marked] | bit, signs * self.weights[marked]
        lower = varying, anchor, self.z, self.weights
        return _Subcubes(*map(np.concatenate, zip(lower, upper, strict=True)))


def _subcubes(block: Segment) -> _Subcubes:
    x, odd, varying, anchor = block.shapes[0].tolist()
    z = _core.deposit(block.indices(), varying)
    masks = (np.full(len(z), mask, np.uint64) for mask in (varying, anchor))
    return _Subcubes(next(masks), next(masks), z, block.values * y_signs(x, odd, z))


def _bits_that_differ(blocks: Sequence[Segment], cubes: _Subcubes) -> list[np.uint64]:
    """Those that vary in the most values come first, since they separate without halving."""
    varying, anchors = ([int(block.shapes[0, i]) for block in blocks] for i in (2, 3))
    shapes = list(zip(varying, anchors, strict=True))
    # Where two anchors disagree, the copies differ in sign, and all have to be told apart.
    clashes = [max(((a ^ b) & ~(v | w)).bit_count() for w, b in shapes) for v, a in shapes]
    count = sum(len(block.values) << bits for block, bits in zip(blocks, clashes, strict=True))
    require_memory(PACKING_BYTES * count, "the sum", SUM_ADVICE)
    differing = np.bitwise_or.reduce(cubes.varying | (cubes.anchor ^ cubes.anchor[0]))
    bits = [np.uint64(1 << i) for i in set_bits(int(differing))]
    return sorted(bits, key=lambda bit: -np.count_nonzero(cubes.varying & bit))


def carve(blocks: Sequence[Segment]) -> list[Segment]:
    """The sum of these blocks, as blocks with no term in common, each a segment of its own."""
    (x, odd), n = blocks[0].shapes[0, :2].tolist(), blocks[0].num_qubits
    cubes = _Subcubes(*map(np.concatenate, zip(*map(_subcubes, blocks), strict=True)))
    # Subcubes of one class agree on the bits so far, so only they can overlap.
    classes = np.zeros(len(cubes.z), np.int64)
    for bit in _bits_that_differ(blocks, cubes):
        varies, is_set = (cubes.varying & bit) != 0, (cubes.anchor & bit) != 0
        counts = (np.bincount(classes, which) for which in (varies, is_set, ~varies & ~is_set))
        some_vary, some_set, some_clear = (count > 0 for count in counts)
        marked = (some_vary | (some_set & some_clear))[classes] & ~varies
        require_memory(PACKING_BYTES * (len(marked) + int(marked.sum())), "the sum", SUM_ADVICE)
        cubes = cubes.halved(marked, bit)
        classes = 2 * np.append(classes, classes[marked]) + ((cubes.z & bit) != 0)
        classes = np.cumsum(np.bincount(classes) > 0, dtype=np.int64)[classes] - 1

    order = np.lexsort((cubes.anchor, cubes.varying))
    starts = np.flatnonzero(run_starts(cubes.varying[order], cubes.anchor[order]))
    values = cubes.weights * y_signs(x, odd, cubes.z)
    indices = _core.extract(cubes.z, cubes.varying)
    segments = []
    for own in np.split(order, starts[1:]):
        shape = np.array([x, odd, int(cubes.varying[own[0]]), int(cubes.anchor[own[0]])], np.uint64)
        segments.append(
            Segment.from_values(np.tile(shape, (len(own), 1)), indices[own], values[own], n)
        )
    return segments
