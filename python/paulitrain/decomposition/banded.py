"""Decomposition of a Tridiagonal, one x at a time.

Neighbours j and j + 1 differ in their low w bits, so x = 2**w - 1, and the low bits of j are
0 1 ... 1. Only the high n - w bits are left to transform.
"""

import itertools
import math
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, TypeAlias

import numpy as np

from paulitrain import _core
from paulitrain._checks import Array
from paulitrain.decomposition.result import Part
from paulitrain.decomposition.tridiagonal import Band, Tridiagonal, bands_of
from paulitrain.pauli.segment import Segment

# Entries are read in pieces that keep a user's NumPy temporaries in cache.
PIECE = 1 << 14
_TASK = 1 << 18

# Real arrays by (block is odd, part is imaginary). One that is missing is zero.
Planes: TypeAlias = dict[tuple[bool, bool], Array]
# The same two flags, values and their factor: a part of entries plus or minus their transposes.
Folded: TypeAlias = tuple[bool, bool, Array, float]


def hermitian_parts(x: int, entries: Array, scale: float) -> Iterator[Folded]:
    """Fold the entries (j, j ^ x) with their conjugates, which stand at the transposed places."""
    yield False, False, entries.real, 2 * scale if x else scale
    if entries.dtype.kind == "c":
        yield bool(x), True, entries.imag, -2 * scale if x else scale


def trace_of_parts(x: int, z: int, columns: Array, parts: Iterable[Folded]) -> complex:
    """What the folded entries in these columns add to the coefficient of one string."""
    entries = np.zeros(len(columns), complex)
    for odd, imaginary, values, factor in parts:
        if odd == (x & z).bit_count() & 1:
            (entries.imag if imaginary else entries.real)[:] = factor * values.ravel()
    return _core.partial_trace(x, z, columns, entries)


class Source(NamedTuple):
    """The entries (j ^ x, j) of one layer, and their transposes, over j in `columns`."""

    x: int
    columns: range
    upper: Band
    lower: Band | None
    corner: complex

    @property
    def bits(self) -> int:
        return len(self.columns).bit_length() - 1

    @property
    def bands(self) -> list[Band]:
        return [self.upper] if self.lower is None else [self.upper, self.lower]

    @property
    def is_constant(self) -> bool:
        return not self.corner and all(band.constant is not None for band in self.bands)

    def folded(self, columns: range, scale: float) -> Iterator[Folded]:
        """Yield the parts of scale * (lower +- upper)."""
        if self.corner:
            upper = np.zeros(len(columns), type(self.corner))
            upper[0] = self.corner * (columns[0] == 0)
            if columns[-1] == self.columns[-1]:
                upper[-1] += self.upper.read(columns[-1:])[0]
        else:
            upper = self.upper.read(columns)
        if self.lower is None:
            yield from hermitian_parts(self.x, upper, scale)
            return
        with np.errstate(invalid="ignore"):
            upper, lower = scale * upper, scale * self.lower.read(columns)
            sides = lower + upper, lower - upper
        for odd, values in zip((False, True), sides, strict=True):
            yield odd, False, values.real, 1.0
            if values.dtype.kind == "c":
                yield odd, True, values.imag, 1.0

    def explain_nonfinite(self) -> None:
        for start in range(0, len(self.columns), PIECE):
            for band in self.bands:
                band.check(self.columns[start : start + PIECE])
        raise ValueError(f"{self.upper.name} gave NaN or infinity; it must be finite")


def sources(operator: Tridiagonal, width: int) -> list[Source]:
    """The layers of x = 2**width - 1."""
    size, bands = 1 << operator.num_qubits, bands_of(operator)
    if width == 0:
        return [Source(0, range(size), layer, None, 0.0) for layer in bands.layers]
    x = (1 << width) - 1
    if bands.corner and x == size - 1:
        return [Source(x, range(size // 2), bands.upper, None, bands.corner)]
    return [Source(x, range(x // 2, size, x + 1), bands.upper, bands.lower, 0.0)]


def plane_bytes(operator: Tridiagonal, width: int) -> int:
    """The size of the transforms of one x, judged by its first entries. Its result is no larger."""
    variable = [source for source in sources(operator, width) if not source.is_constant]
    return sum(8 * len(list(s.folded(s.columns[:1], 1.0))) << s.bits for s in variable)


class _Transformed(NamedTuple):
    planes: Planes
    floor: float  # what is not above it is dropped
    # The largest input of each plane. Off the main diagonal, that is two entries over 2**n.
    largest: dict[tuple[bool, bool], float]
    keeps_all: bool = False  # known to have nothing under the floor, which saves two passes


def _transform_constant(source: Source, num_qubits: int, shard: int) -> _Transformed:
    length = len(source.columns)
    parts = source.folded(source.columns[:1], 0.5**num_qubits * length)
    planes = {(odd, imag): values * factor for odd, imag, values, factor in parts}
    floor = _core.round_off_floor(0, sum(abs(plane[0]) for plane in planes.values()))
    largest = {key: abs(plane[0]) / length for key, plane in planes.items()}
    return _Transformed({} if shard else planes, floor, largest)


# The absolute sum and the largest size of the input of a transform.
_Sizes: TypeAlias = tuple[float, float]


def _transform_arrays(
    source: Source, num_qubits: int, threads: int
) -> tuple[Planes, list[_Sizes], float]:
    """The kernel forms what `Source.folded` gives. Also returns a size that no result is under."""
    scale = 0.5**num_qubits
    upper, *lower = (band.read(source.columns) for band in source.bands)
    if not lower:
        parts = source.folded(source.columns, scale)
        sums = {(odd, imag): [(values, factor)] for odd, imag, values, factor in parts}
    else:
        sums = {}
        for odd, imag in itertools.product((False, True), repeat=2):
            sides = (lower[0], scale), (upper, -scale if odd else scale)
            own = [
                (a.imag if imag else a.real, f) for a, f in sides if not imag or a.dtype.kind == "c"
            ]
            sums |= {(odd, imag): own} if own else {}
    planes, sizes, least = {}, [], math.inf
    for key in sorted(sums):
        plane, total, largest, own_least = _core.walsh_of(sums[key], threads)
        if total != 0:
            planes[key], least = plane, min(least, own_least)
            sizes.append((total, largest))
    return planes, sizes, least


def _gather(
    source: Source, num_qubits: int, shard: int, shard_bits: int, threads: int
) -> tuple[Planes, list[_Sizes]]:
    """The inputs of the transforms, and their sizes before a shard folds them."""
    length = len(source.columns) >> shard_bits
    planes: Planes = {}

    def fill(starts: range) -> _Sizes:
        total = largest = 0.0
        for start, top in itertools.product(starts, range(1 << shard_bits)):
            stop = min(length, start + starts.step)
            columns = source.columns[top * length + start : top * length + stop]
            for odd, imag, values, factor in source.folded(columns, 0.5**num_qubits):
                if (odd, imag) not in planes:
                    if not values.any():
                        continue
                    planes.setdefault((odd, imag), np.zeros(length))
                piece = planes[odd, imag][start:stop]
                if shard_bits:
                    values = values * (factor * (-1) ** (top & shard).bit_count())
                    sizes = np.abs(values)
                    total, largest = total + sizes.sum(), max(largest, sizes.max())
                    with np.errstate(invalid="ignore"):
                        piece += values
                else:
                    np.multiply(values, factor, out=piece)
        return total, largest

    # A user's function may not be safe to call from several threads.
    if threads == 1 or length <= _TASK or any(band.function for band in source.bands):
        unfolded = [fill(range(0, length, PIECE))]
    else:
        with ThreadPoolExecutor(threads) as pool:
            tasks = (range(i, i + _TASK, 4 * PIECE) for i in range(0, length, _TASK))
            unfolded = list(pool.map(fill, tasks))
    return dict(sorted(planes.items())), unfolded


def _transform(
    source: Source, num_qubits: int, denoise: bool, shard: int, shard_bits: int, threads: int
) -> _Transformed:
    """The transforms, where the top bits of the index equal `shard`."""
    if source.is_constant:
        constant = _transform_constant(source, num_qubits, shard)
        return constant if denoise else constant._replace(floor=0.0)
    if not shard_bits and not source.corner and all(b.is_double_array for b in source.bands):
        planes, by_plane, least = _transform_arrays(source, num_qubits, threads)
        inputs = by_plane
    else:
        planes, unfolded = _gather(source, num_qubits, shard, shard_bits, threads)
        by_plane = [_core.walsh(plane, threads) for plane in planes.values()]
        inputs, least = unfolded if shard_bits else by_plane, 0.0
    if not math.isfinite(total := sum(size for size, _ in inputs)):
        source.explain_nonfinite()
    # An entry is the mean of what the shards give for it, so each may move it by the whole
    # allowance.
    allowed = _core.allowed_change(max((size for _, size in inputs), default=0.0))
    floor = _core.round_off_floor(source.bits, total) if denoise else 0.0
    if least <= floor:
        floor = _core.harmless_floor([*planes.values()], floor, allowed, threads)
    largest = {key: own for key, (_, own) in zip(planes, by_plane, strict=True)}
    return _Transformed(planes, floor, largest, least > floor)


def _merge(layers: list[_Transformed]) -> Planes:
    """Add the layers, each cleared of its own round-off."""
    merged: Planes = {}
    for planes, floor, *_ in layers:
        for key, plane in planes.items():
            for start in range(0, len(plane), PIECE):
                piece = plane[start : start + PIECE]
                piece[np.abs(piece) <= floor] = 0.0
            # A constant layer has only its first value.
            short, merged[key] = sorted([merged.get(key, plane[:0]), plane], key=len)
            merged[key][: len(short)] += short
    length = max(map(len, merged.values()), default=0)
    return {k: p if len(p) == length else np.pad(p, (0, length - 1)) for k, p in merged.items()}


def decompose_width(
    operator: Tridiagonal,
    width: int,
    denoise: bool,
    threads: int,
    shard: int = 0,
    shard_bits: int = 0,
) -> Part:
    """The blocks of x = 2**width - 1. A shard must keep at least 64 values."""
    num_qubits = operator.num_qubits
    parts = sources(operator, width)
    layers = [_transform(part, num_qubits, denoise, shard, shard_bits, threads) for part in parts]
    # A Hermitian matrix has real even blocks and imaginary odd ones.
    largest = [0.0, 0.0]
    for (odd, imaginary), size in (item for layer in layers for item in layer.largest.items()):
        largest[odd != imaginary] = max(largest[odd != imaginary], size / 2 if width else size)
    planes, floor = layers[0][:2] if len(layers) == 1 else (_merge(layers), 0.0)
    keeps_all = len(layers) == 1 and layers[0].keeps_all
    del layers
    columns = parts[0].columns
    varying = (len(columns) - 1) * columns.step
    first_key = shard * (len(columns) >> shard_bits) // 64
    segments = []
    for odd in (False, True):
        real, imag = planes.pop((odd, False), None), planes.pop((odd, True), None)
        if real is not None or imag is not None:
            shape = parts[0].x, odd, varying, columns.start, first_key
            is_whole = keeps_all and (real is None or imag is None)
            packed = _core.pack_block(num_qubits, *shape, real, imag, floor, is_whole, threads)
            segments.append(Segment(*packed, num_qubits))
    return Part(segments, num_qubits, *largest)
