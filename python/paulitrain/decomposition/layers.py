"""An operator that joins each node to its neighbours on each axis, as layers of XOR diagonals.

Neighbours j and j + 1 differ in their low w bits, so x = 2**w - 1, and the low bits of j are
0 1 ... 1. Only the other bits are left to transform, and of those only the bits of axes on which
the entries depend, since z = 0 alone survives on the rest.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from paulitrain import _core
from paulitrain._checks import Array
from paulitrain._runtime import cached
from paulitrain.decomposition.entries import SHORT_SLAB, Entries, Product, nodes_of, slabs, within

# An axis of up to so many qubits is transformed whole, even where only its ends differ.
_SHORT_AXIS = 10


class AxisBands(NamedTuple):
    num_qubits: int
    diagonal: Entries
    upper: Entries  # from each node to the next
    lower: Entries | None = None  # by default the conjugate of `upper`
    corner: Entries | None = None  # from the first node to the last, on a ring
    # Whether the diagonal is the same at all nodes but the outermost two.
    varies_only_at_ends: bool = False


class Bands(NamedTuple):
    """The first axis has the highest bits of the index."""

    axes: Sequence[AxisBands]
    # These add to the axes' diagonals. All are transformed apart, so that a small one survives.
    potentials: Sequence[Entries] = ()
    points: Sequence[Sequence[int]] = ()  # the nodes of narrow features
    has_samples: bool = False  # whether any entries come from an array

    @property
    def num_qubits(self) -> int:
        return sum(self.counts)

    @property
    def counts(self) -> list[int]:
        return [axis.num_qubits for axis in self.axes]

    @property
    def point_rows(self) -> Array:
        return np.array(self.points, np.int64).reshape(-1, len(self.axes))


class PlaneKey(NamedTuple):
    """One of the four real arrays, or planes, that are transformed for a layer."""

    is_odd: bool  # the parity of the Y count in its block
    is_imaginary: bool


@dataclasses.dataclass(frozen=True, eq=False)
class Layer:
    """The entries (j, j ^ x) and their transposes, for j in a product of ranges."""

    x: int
    counts: Sequence[int]  # of each axis's qubits
    ranges: Sequence[range]
    upper: Entries
    lower: Entries | None = None

    @property
    def num_qubits(self) -> int:
        return sum(self.counts)

    @property
    def bands(self) -> list[Entries]:
        return [self.upper] if self.lower is None else [self.upper, self.lower]

    @cached
    def axes(self) -> set[int]:
        """Those along which its entries vary."""
        return {axis for band in self.bands for axis in band.axes if len(self.ranges[axis]) > 1}

    def index_of(self, nodes: Sequence[int]) -> int:
        return sum(node << sum(self.counts[axis + 1 :]) for axis, node in enumerate(nodes))

    @cached
    def anchor(self) -> int:
        return self.index_of([indices.start for indices in self.ranges])

    @cached
    def varying(self) -> int:
        return self.index_of([indices[-1] - indices[0] for indices in self.ranges])

    @cached
    def read_ranges(self) -> list[range]:
        """Its ranges, with one node for each axis along which the entries do not vary."""
        axes = self.axes
        return [r if axis in axes else r[:1] for axis, r in enumerate(self.ranges)]

    @cached
    def transformed(self) -> int:
        """The varying bits on which the entries depend."""
        return self.index_of([indices[-1] - indices[0] for indices in self.read_ranges])

    @cached
    def shape(self) -> list[int]:
        return list(map(len, self.read_ranges))

    @property
    def scale(self) -> float:
        """What takes the Walsh-Hadamard transform of folded entries to coefficients."""
        return 2.0 ** ((self.varying ^ self.transformed).bit_count() - self.num_qubits)

    def _shares(self, is_upper: bool, is_imaginary: bool) -> list[tuple[bool, int]]:
        """Return the blocks that a part of a band goes into, by `is_odd`, and how many times."""
        if self.lower is not None:
            return [(False, 1), (True, -1 if is_upper else 1)]
        if not self.x:
            return [(False, 1)]
        # The lower band is the conjugate.
        return [(True, -2)] if is_imaginary else [(False, 2)]

    def formulas(self, ranges: Sequence[range]) -> dict[PlaneKey, list[Product]]:
        """Return the parts of `scale` times lower + upper, which is even, and of lower - upper."""
        formulas: dict[PlaneKey, list[Product]] = {}
        for index, band in enumerate(self.bands):
            for is_imaginary, (factor, operands) in band.parts_on(ranges):
                for is_odd, times in self._shares(index == 0, is_imaginary):
                    product = Product(factor * times * self.scale, operands)
                    formulas.setdefault(PlaneKey(is_odd, is_imaginary), []).append(product)
        return dict(sorted(formulas.items()))

    def coefficient(self, z: int) -> complex:
        """Return what it adds to the coefficient of the string with its x and this z."""
        if z & (self.varying ^ self.transformed):
            return 0j
        sums, is_odd, whole = [], bool((self.x & z).bit_count() & 1), self.read_ranges
        for ranges in (within(whole, slab) for slab in slabs(self.shape, SHORT_SLAB)):
            columns = np.asarray(self.index_of(nodes_of(ranges)))  # type: ignore[arg-type]
            entries = np.zeros(columns.shape, complex)
            for key, formula in self.formulas(ranges).items():
                if key.is_odd == is_odd:
                    _core.write_formula(formula, part := np.zeros(columns.shape))
                    (entries.imag if key.is_imaginary else entries.real)[...] = part
            j = columns.ravel().view(np.uint64)
            sums.append(_core.partial_trace(self.x, z, j, entries.ravel()))
        if not np.isfinite(sums).all():
            self.explain_nonfinite()
        return complex(np.sum(sums))

    def explain_nonfinite(self) -> None:
        for slab in slabs(self.shape):
            for band in self.bands:
                band.checked_at(nodes_of(within(self.read_ranges, slab)))
        raise ValueError(f"{self.upper.name} gave NaN or infinity; it must be finite")

    def along(self, axis: int, indices: range) -> "Layer":
        return dataclasses.replace(
            self, ranges=[*self.ranges[:axis], indices, *self.ranges[axis + 1 :]]
        )

    def of(self, upper: Entries, lower: Entries | None = None) -> "Layer":
        """Return other entries in the same places."""
        return Layer(self.x, self.counts, self.ranges, upper, lower)


def diagonal_layer(bands: Bands, entries: Entries) -> Layer:
    return Layer(0, bands.counts, [range(1 << count) for count in bands.counts], entries)


def end_layers(diagonal: Layer, axis: int, excess: Mapping[int, float]) -> list[Layer]:
    """Return a layer for each end of an axis.

    Its entries are a sum of the diagonal's, with a weight for each distance from that end.
    """
    last, layers = diagonal.ranges[axis][-1], []
    for end in (0, last):
        entries = diagonal.upper.across(axis, {abs(end - i): w for i, w in excess.items()})
        layers.append(diagonal.along(axis, range(end, end + 1)).of(entries))
    return layers


def _diagonal_layers(bands: Bands) -> list[Layer]:
    """Where only the ends of a long axis differ, they are layers of their own."""
    uneven = [axis for axis, given in enumerate(bands.axes) if given.varies_only_at_ends]
    read = {axis for entries in bands.potentials for axis in entries.axes}
    for axis, given in enumerate(bands.axes):
        read |= set(given.diagonal.axes) - {axis}
    layers = []
    for axis, given in enumerate(bands.axes):
        layer = diagonal_layer(bands, given.diagonal)
        if axis in uneven and axis not in read and given.num_qubits > _SHORT_AXIS:
            layers += end_layers(layer, axis, {0: 1, 1: -1})
            layer = layer.of(given.diagonal.across(axis, {1: 1}))
        layers.append(layer)
    return layers + [diagonal_layer(bands, entries) for entries in bands.potentials]


def coupling_layers(bands: Bands, axis: int, width: int) -> list[Layer]:
    """Return those of the x that flips the low `width` bits of an axis."""
    given, flipped = bands.axes[axis], (1 << width) - 1
    counts = bands.counts
    x, ranges = flipped << sum(counts[axis + 1 :]), [range(1 << count) for count in counts]
    ranges[axis] = range(flipped // 2, 1 << given.num_qubits, flipped + 1)
    layers = [Layer(x, counts, ranges, given.upper, given.lower)]
    if given.corner and width == given.num_qubits:
        layers.append(layers[0].along(axis, range(1)).of(given.corner))
    return layers


def layers_by_x(bands: Bands) -> list[list[Layer]]:
    """Return the layers of each x, in ascending order. On one axis, that is by width."""
    groups = [_diagonal_layers(bands)]
    for axis, given in reversed(list(enumerate(bands.axes))):
        groups += [coupling_layers(bands, axis, w) for w in range(1, given.num_qubits + 1)]
    return groups
