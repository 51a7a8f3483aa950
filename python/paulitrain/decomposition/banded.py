"""Decomposition of a Tridiagonal, one x at a time.

Neighbours j and j + 1 differ in their low w bits, so x = 2**w - 1, and the low bits of j are
0 1 ... 1. Only the high n - w bits are left to transform.
"""

import itertools
import math
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, TypeAlias

import numpy as np

from paulitrain import _core
from paulitrain._checks import Array
from paulitrain.decomposition.tridiagonal import Band, Tridiagonal, bands_of
from paulitrain.pauli.segment import Segment

# Entries are read in pieces that keep a user's NumPy temporaries in cache.
PIECE = 1 << 14
_TASK = 1 << 18

# Real arrays by (block is odd, part is imaginary). One that is missing is zero.
Planes: TypeAlias = dict[tuple[bool, bool], Array]


class Source(NamedTuple):
    """The entries (j ^ x, j) of one layer, and their transposes, over j in `columns`."""

    x: int
    columns: range
    upper: Band
    lower: Band | None
    corner: float

    @property
    def bits(self) -> int:
        return len(self.columns).bit_length() - 1

    @property
    def bands(self) -> list[Band]:
        return [self.upper] if self.lower is None else [self.upper, self.lower]

    @property
    def is_constant(self) -> bool:
        return not self.corner and all(band.constant is not None for band in self.bands)

    def folded(self, columns: range, scale: float) -> Iterator[tuple[bool, bool, Array, float]]:
        """Yield (odd, imaginary, values, factor): parts of scale * (lower +- upper)."""
        if self.corner:
            values = np.zeros(len(columns))
            values[0] = self.corner * (columns[0] == 0)
            if columns[-1] == self.columns[-1]:
                values[-1] += self.upper.read(columns[-1:])[0]
            yield False, False, values, 2 * scale
            return
        upper = self.upper.read(columns)
        if self.lower is None:
            yield False, False, upper.real, 2 * scale if self.x else scale
            if upper.dtype.kind == "c":
                yield bool(self.x), True, upper.imag, -2 * scale if self.x else scale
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


def _transform(
    source: Source, num_qubits: int, shard: int, shard_bits: int, threads: int
) -> tuple[Planes, float]:
    """Return the transforms, where the top bits of the index equal `shard`, and their floor."""
    scale = 0.5**num_qubits
    length = len(source.columns) >> shard_bits
    planes: Planes = {}
    if source.is_constant:
        parts = source.folded(source.columns[:1], scale * len(source.columns))
        planes = {(odd, imag): values * factor for odd, imag, values, factor in parts}
        total = sum(abs(plane[0]) for plane in planes.values())
        return ({} if shard else planes), _core.round_off_floor(0, total)

    def fill(starts: range) -> float:
        """Returns the absolute sum, if entries are folded onto each other."""
        total = 0.0
        for start, top in itertools.product(starts, range(1 << shard_bits)):
            stop = min(length, start + starts.step)
            columns = source.columns[top * length + start : top * length + stop]
            for odd, imag, values, factor in source.folded(columns, scale):
                if (odd, imag) not in planes:
                    if not values.any():
                        continue
                    planes.setdefault((odd, imag), np.zeros(length))
                piece = planes[odd, imag][start:stop]
                if shard_bits:
                    values = values * (factor * (-1) ** (top & shard).bit_count())
                    total += np.abs(values).sum()
                    with np.errstate(invalid="ignore"):
                        piece += values
                else:
                    np.multiply(values, factor, out=piece)
        return total

    # A user's function may not be safe to call from several threads.
    if threads == 1 or length <= _TASK or any(band.function for band in source.bands):
        total = fill(range(0, length, PIECE))
    else:
        with ThreadPoolExecutor(threads) as pool:
            tasks = (range(i, i + _TASK, 4 * PIECE) for i in range(0, length, _TASK))
            total = sum(pool.map(fill, tasks))
    sums = [_core.walsh(planes[key], threads) for key in sorted(planes)]
    total = total if shard_bits else sum(sums)
    if not math.isfinite(total):
        source.explain_nonfinite()
    return planes, _core.round_off_floor(source.bits, total)


def _merge(layers: list[tuple[Planes, float]]) -> Planes:
    """Add the layers, each cleared of its own round-off."""
    merged: Planes = {}
    for planes, floor in layers:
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
) -> Iterator[Segment]:
    """Yield the blocks of x = 2**width - 1. A shard must keep at least 64 values."""
    num_qubits = operator.num_qubits
    parts = sources(operator, width)
    layers = [_transform(source, num_qubits, shard, shard_bits, threads) for source in parts]
    layers = [(planes, floor if denoise else 0.0) for planes, floor in layers]
    planes, floor = layers[0] if len(layers) == 1 else (_merge(layers), 0.0)
    del layers
    columns = parts[0].columns
    varying = (len(columns) - 1) * columns.step
    first_key = shard * (len(columns) >> shard_bits) // 64
    for odd in (False, True):
        real, imag = planes.pop((odd, False), None), planes.pop((odd, True), None)
        if real is not None or imag is not None:
            shape = parts[0].x, odd, varying, columns.start, first_key
            packed = _core.pack_block(num_qubits, *shape, real, imag, floor, threads)
            yield Segment(*packed, num_qubits)
