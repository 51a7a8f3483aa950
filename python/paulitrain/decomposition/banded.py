"""The exact decomposition of a Tridiagonal or a Stencil, by a transform for each of its layers."""

import itertools
import math
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from paulitrain import _core
from paulitrain._checks import Array
from paulitrain._memory import require_memory
from paulitrain.decomposition.entries import Field, map_slabs, within
from paulitrain.decomposition.layers import Bands, Layer, PlaneKey, layers_by_x
from paulitrain.decomposition.result import Part, joined
from paulitrain.pauli import algebra
from paulitrain.pauli.segment import PACKING_BYTES, Segment
from paulitrain.pauli.truncation import drop_small

# One that is missing is zero.
Planes: TypeAlias = dict[PlaneKey, Array]

# Operators up to this size need no check on memory.
_SMALL_QUBITS = 20
# The layer of width k reads every 2**k-th entry of a band. Up to this width, and from this many
# bits on, layers are read together. Others touch few cache lines, or find them in cache.
_WIDTHS_TOGETHER, _LEAST_BITS_TOGETHER = 7, 16
_DOUBLES = np.dtype(np.float64), np.dtype(np.complex128)


class Cut(NamedTuple):
    """The terms of one axis whose z begins with this prefix of so many bits."""

    prefix: int = 0
    bits: int = 0


class _Sizes(NamedTuple):
    """Of the input of a transform."""

    absolute_sum: float
    largest: float


class _Transformed(NamedTuple):
    layer: Layer
    planes: Planes
    floor: float  # what is not above it is dropped
    keeps_all: bool  # known to have nothing under the floor, which saves two passes
    # The largest input that belongs to the Hermitian part, and to the anti-Hermitian one.
    symmetry: tuple[float, float]


class _Plane(NamedTuple):
    values: Array
    sizes: _Sizes
    least: float  # no value is smaller in size


def _has_only_doubles(layer: Layer) -> bool:
    """Whether the core can read all of its fields where they are."""
    fields = [field for band in layer.bands for field in band.fields if field.constant is None]
    arrays = [field.array for field in fields]
    return all(a is not None and a.dtype in _DOUBLES and a.flags.aligned for a in arrays)


def _transform_arrays(layers: Sequence[Layer], threads: int) -> dict[Layer, dict[PlaneKey, _Plane]]:
    """Transform those that are made of arrays, in one pass over these. The largest comes first."""
    formulas = {
        layer: layer.formulas(layer.read_ranges) for layer in layers if _has_only_doubles(layer)
    }
    jobs = [(layer, key) for layer in formulas for key in formulas[layer]]
    planes: dict[Layer, dict[PlaneKey, _Plane]] = {layer: {} for layer in formulas}
    found = _core.walsh_of([(formulas[layer][key], layer.shape) for layer, key in jobs], threads)
    for (layer, key), (values, total, largest, least) in zip(jobs, found, strict=True):
        if total != 0:
            planes[layer][key] = _Plane(values, _Sizes(total, largest), least)
    return planes


def _shared_fields(layer: Layer) -> list[Field]:
    return [field for field in dict.fromkeys(layer.upper.fields) if field.shared_shape]


class _Reader:
    """Reads each function and array once for all of some layers, and frees it after the last."""

    def __init__(self, layers: Sequence[Layer], threads: int) -> None:
        self.threads = threads
        self._readers = Counter(field for layer in layers for field in _shared_fields(layer))
        self._samples: dict[Field, Field] = {}
        # Between them, the narrowest couplings along the last axis read nearly all of a band.
        self._together = [
            layer
            for layer in layers
            if 0 < layer.x < 1 << min(_WIDTHS_TOGETHER, layer.counts[-1] - 1)
            and layer.transformed.bit_count() >= _LEAST_BITS_TOGETHER
        ]
        self._ready: dict[Layer, dict[PlaneKey, _Plane]] = {}

    def sampled(self, layer: Layer) -> Layer:
        """Return it with arrays in place of its shared fields."""
        for field in _shared_fields(layer):
            if self._readers[field] and field not in self._samples:
                self._samples[field] = field.sampled(self.threads)
        return (
            layer.of(layer.upper.with_fields(self._samples), layer.lower)
            if self._samples
            else layer
        )

    def planes_of(self, layer: Layer) -> dict[PlaneKey, _Plane] | None:
        """Return its planes if it is made of arrays."""
        if layer not in self._ready and layer.transformed:
            batch = (
                sorted(self._together, key=lambda other: other.x)
                if layer in self._together
                else [layer]
            )
            sampled = {self.sampled(other): other for other in batch}
            for other, planes in _transform_arrays(list(sampled), self.threads).items():
                self._ready[sampled[other]] = planes
        return self._ready.pop(layer, None)

    def release(self, layer: Layer) -> None:
        for field in _shared_fields(layer):
            self._readers[field] = max(self._readers[field] - 1, 0)
            if not self._readers[field]:
                self._samples.pop(field, None)


def _gather(layer: Layer, cut: Cut, threads: int) -> tuple[Planes, list[_Sizes]]:
    """Return the inputs of the transforms, and with a cut their sizes before it folds them."""
    first, *others = layer.read_ranges
    length = len(first) >> cut.bits
    shape = [length, *map(len, others)]
    planes: Planes = {}
    written: set[PlaneKey] = set()

    def fill(slab: tuple[slice, ...]) -> _Sizes:
        total = largest = 0.0
        for top in range(1 << cut.bits):
            ranges = within([first[top * length :][:length], *others], slab)
            for key, formula in layer.formulas(ranges).items():
                if key not in planes:
                    planes.setdefault(key, np.zeros(shape))
                target = planes[key][slab]
                values = np.zeros(target.shape) if cut.bits else target
                sizes = _Sizes(*_core.write_formula(formula, values))
                if sizes.absolute_sum == 0:
                    continue
                written.add(key)
                total, largest = total + sizes.absolute_sum, max(largest, sizes.largest)
                if cut.bits:
                    combine = np.subtract if (top & cut.prefix).bit_count() % 2 else np.add
                    with np.errstate(invalid="ignore"):
                        combine(target, values, out=target)
        return _Sizes(total, largest)

    unfolded = map_slabs(fill, shape, threads)
    return {key: planes[key].ravel() for key in sorted(written)}, unfolded


def _transform(layer: Layer, denoise: bool, cut: Cut, reader: _Reader) -> _Transformed:
    if not layer.transformed and cut.prefix:
        return _Transformed(layer, {}, 0.0, False, (0.0, 0.0))
    cut, threads = cut if layer.transformed else Cut(), reader.threads
    if not cut.bits and (found := reader.planes_of(layer)) is not None:
        planes = {key: plane.values for key, plane in found.items()}
        inputs = by_plane = [plane.sizes for plane in found.values()]
        least = min((plane.least for plane in found.values()), default=math.inf)
    else:
        planes, unfolded = _gather(reader.sampled(layer), cut, threads)
        by_plane = [_Sizes(*_core.walsh(plane, threads)) for plane in planes.values()]
        inputs, least = unfolded if cut.bits else by_plane, 0.0
    reader.release(layer)
    if not math.isfinite(total := sum(sizes.absolute_sum for sizes in inputs)):
        layer.explain_nonfinite()
    # An entry is the mean of what the cuts give for it, so each may move it by the whole allowance.
    allowed = _core.allowed_change(max((sizes.largest for sizes in inputs), default=0.0))
    floor = _core.round_off_floor(layer.transformed.bit_count(), total) if denoise else 0.0
    if least <= floor:
        floor = _core.harmless_floor([*planes.values()], floor, allowed, threads)
    # A Hermitian matrix has real even blocks and imaginary odd ones.
    largest = [0.0, 0.0]
    for (is_odd, is_imaginary), sizes in zip(planes, by_plane, strict=True):
        largest[is_odd != is_imaginary] = max(largest[is_odd != is_imaginary], sizes.largest)
    return _Transformed(layer, planes, floor, least > floor, (largest[0], largest[1]))


def _can_hold(total: Layer, other: Layer) -> bool:
    is_alike = (total.varying, total.anchor) == (other.varying, other.anchor)
    return is_alike and not other.transformed & ~total.transformed


def _added(total: _Transformed, other: _Transformed, threads: int) -> _Transformed:
    """Add into the planes of `total`, with each side cleared of its own round-off."""
    is_as_large = other.layer.transformed == total.layer.transformed
    for key in sorted({*total.planes, *other.planes}):
        addend = other.planes.get(key)
        if key not in total.planes:
            size = max(map(len, (*total.planes.values(), *other.planes.values())))
            total.planes[key] = np.zeros(size if total.planes else math.prod(total.layer.shape))
        plane = total.planes[key]
        _core.add_above(plane, total.floor, addend if is_as_large else None, other.floor, threads)
        if addend is not None and not is_as_large:
            # With nothing to add, this only clears the round-off.
            _core.add_above(addend, other.floor, None, 0.0, threads)
            # Its transform is that where z = 0 on the other axes.
            corner = tuple(map(slice, other.layer.shape))
            plane.reshape(-1, *total.layer.shape[1:])[corner] += addend.reshape(other.layer.shape)
    return total._replace(floor=0.0, keeps_all=False)


def _packed(transformed: _Transformed, cut: Cut, threads: int) -> Iterable[Segment]:
    """Yield the even and the odd block. The planes are used up."""
    layer, planes, n = transformed.layer, transformed.planes, transformed.layer.num_qubits
    # A varying bit that was not transformed has z = 0. If all such bits are above the transformed
    # ones, a value's place in its plane is its index in the block. Otherwise they are spread out.
    is_direct = _core.extract(layer.transformed, layer.varying) < math.prod(layer.shape)
    # A key numbers a word of 64 values.
    first_key = cut.prefix * (layer.shape[0] >> cut.bits) // 64
    for odd in (False, True):
        real, imag = (planes.pop(PlaneKey(odd, part), None) for part in (False, True))
        if real is None and imag is None:
            continue
        keeps_all = transformed.keeps_all and (real is None or imag is None)
        shape = layer.x, odd, layer.varying if is_direct else layer.transformed, layer.anchor
        arrays = _core.pack_block(
            n, *shape, first_key, real, imag, transformed.floor, keeps_all, threads
        )
        block = Segment(*arrays, n)
        if len(block.values) and not is_direct:
            size = PACKING_BYTES * len(block.values)
            require_memory(size, "decomposing this stencil", "use fewer qubits, or pass tol")
            z = _core.deposit(block.indices(), layer.transformed)
            block = Segment.of_block(layer.x, odd, layer.varying, layer.anchor, z, block.values, n)
        if len(block.values):
            yield block


def _decompose_layers(layers: Sequence[Layer], denoise: bool, cut: Cut, reader: _Reader) -> Part:
    """Return the blocks of one x."""
    threads = reader.threads
    n, totals, symmetries = layers[0].num_qubits, list[_Transformed](), []
    for layer in sorted(layers, key=lambda layer: -layer.transformed.bit_count()):
        found = _transform(layer, denoise, cut, reader)
        symmetries.append(Part([], n, *found.symmetry))
        holder = next((i for i, t in enumerate(totals) if _can_hold(t.layer, layer)), None)
        if holder is None:
            totals.append(found)
        else:
            totals[holder] = _added(totals[holder], found, threads)
        del found
    segments = [block for total in totals for block in _packed(total, cut, threads)]
    if len(totals) > 1:
        segments = algebra.add(segments, threads)
    if len(totals) > 1 and layers[0].x:
        # The corner of a ring may equal its middle but for round-off, which leaves half the terms.
        segments, _ = drop_small(segments, sum(total.floor for total in totals))
    return joined(symmetries)._replace(segments=segments)


def decompose_cut(layers: Sequence[Layer], cut: Cut, threads: int) -> Part:
    """Return part of the blocks of one x, of 64 values or more, in memory of that size."""
    return _decompose_layers(layers, True, cut, _Reader([], threads))


def plane_bytes(layers: Sequence[Layer]) -> int:
    """Return the size of their transforms, judged by the first entries. A result is no larger."""
    total = 0
    for layer in (layer for layer in layers if layer.transformed):
        formulas = layer.formulas([indices[:1] for indices in layer.ranges])
        total += 8 * len(formulas) * math.prod(layer.shape)
    return total


def _peak_bytes(groups: Sequence[Sequence[Layer]]) -> int:
    """At each x, memory holds the results so far, and either its planes or its samples."""
    peak = results = 0
    for layers in groups:
        largest = max(plane_bytes([layer]) for layer in layers)
        fields = {field for layer in layers for field in _shared_fields(layer)}
        samples = sum(8 * math.prod(field.shared_shape or ()) for field in fields)
        results += largest
        peak = max(peak, results + max(largest, samples))
    return peak


def decompose_bands(bands: Bands, denoise: bool, threads: int, advice: str) -> Part:
    """`advice` ends the error if the result would not fit in memory."""
    groups, n = layers_by_x(bands), bands.num_qubits
    # Shared samples are freed soonest if the couplings come before the diagonal.
    way = -1 if any(_shared_fields(layer) for layers in groups for layer in layers) else 1
    if n > _SMALL_QUBITS:
        require_memory(_peak_bytes(groups[::way]), f"decomposing this {n}-qubit operator", advice)
    reader = _Reader(list(itertools.chain.from_iterable(groups)), threads)
    parts = [_decompose_layers(layers, denoise, Cut(), reader) for layers in groups[::way]]
    return joined(parts[::way])
