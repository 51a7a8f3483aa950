"""The entries of a band, as sums of products of a few functions of the nodes.

Nodes are given for every axis: as int64 arrays that broadcast, or as ranges that stand for their
product. An array has length 1 along each axis on which it does not depend.
"""

import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from paulitrain._checks import Array, as_double
from paulitrain._relay import map_relaying
from paulitrain.linalg.tensors import on_axis

T = TypeVar("T")
OnNodes: TypeAlias = Callable[[Sequence[Array]], Array]
OnRanges: TypeAlias = Callable[[Sequence[range]], Array | None]

# Entries are read in slabs that keep a user's NumPy temporaries in cache. Longer ones cost less to
# hand between threads, and are used where they are a small share of the whole.
SHORT_SLAB, _LONG_SLAB, _LEAST_SLABS = 1 << 14, 1 << 18, 64
# Fewer entries than this are read before threads would have started.
_SHARED_SIZE = 1 << 18


def slabs(shape: Sequence[int], longest: int = _LONG_SLAB) -> Iterator[tuple[slice, ...]]:
    """Yield the indices of parts of an array, in C order. They may be too many to list."""
    room, steps = min(longest, max(SHORT_SLAB, math.prod(shape) // _LEAST_SLABS)), list[int]()
    for length in reversed(shape):
        # An axis has one more face than nodes, and that one alone is not worth a slab.
        steps.insert(0, length if length <= room + 1 else room)
        room = max(1, room // steps[0])

    def from_axis(axis: int) -> Iterator[tuple[slice, ...]]:
        for start in range(0, shape[axis], steps[axis]):
            for rest in from_axis(axis + 1) if axis + 1 < len(shape) else [()]:
                yield slice(start, start + steps[axis]), *rest

    return from_axis(0)


def map_slabs(
    task: Callable[[tuple[slice, ...]], T], shape: Sequence[int], threads: int
) -> list[T]:
    """Run a task for each slab on helper threads, which leave users' functions to this one."""
    is_worth_sharing = math.prod(shape) > _SHARED_SIZE
    return map_relaying(task, list(slabs(shape)), threads if is_worth_sharing else 1)


def within(ranges: Sequence[range], slab: Sequence[slice]) -> list[range]:
    return list(map(range.__getitem__, ranges, slab))


def nodes_of(ranges: Sequence[range]) -> list[Array]:
    nodes = []
    for axis, indices in enumerate(ranges):
        line = np.arange(indices.start, indices.stop, indices.step, dtype=np.int64)
        # Past 2**53, NumPy miscounts the length of a range.
        if len(line) != len(indices):
            line = indices.start + indices.step * np.arange(len(indices), dtype=np.int64)
        nodes.append(on_axis(line, axis, len(ranges)))
    return nodes


class Field:
    """A number, an array or a function of the nodes, which depends on some axes.

    If several entries read a function at the same place, it has the `shared_shape` of all its
    values, so that it can be sampled once. `shortcut` gives a function's values on ranges without
    listing their nodes, or None where it cannot. Operators are sent to other processes, so neither
    function may be a closure.
    """

    def __init__(
        self,
        source: complex | Array | OnNodes,
        axes: Sequence[int] = (),
        shared_shape: Sequence[int] | None = None,
        shortcut: OnRanges | None = None,
    ) -> None:
        self.function = source if callable(source) else None
        self.array = source if isinstance(source, np.ndarray) else None
        self.constant: Any = source if self.function is None and self.array is None else None
        self.axes, self.shared_shape, self._shortcut = tuple(axes), shared_shape, shortcut

    def _along(self, indices: Sequence[Any], other: Any) -> tuple[Any, ...]:
        return tuple(index if axis in self.axes else other for axis, index in enumerate(indices))

    def at(self, nodes: Sequence[Array]) -> Array:
        if self.array is not None:
            return as_double(self.array[self._along(nodes, 0)])
        return (
            self.function(nodes) if self.function else np.full([1] * nodes[0].ndim, self.constant)
        )

    def on(self, ranges: Sequence[range]) -> Array:
        """The result must not be written to."""
        if self.array is not None:
            slices = [slice(indices.start, indices.stop, indices.step) for indices in ranges]
            return as_double(self.array[self._along(slices, slice(None))])
        if self.function is None:
            return np.full([1] * len(ranges), self.constant)
        if self._shortcut and (values := self._shortcut(ranges)) is not None:
            return values
        return self.function(nodes_of(self._along(ranges, range(1))))

    def sampled(self, threads: int) -> "Field":
        """Return a shared field, which is real, as an array."""
        assert self.shared_shape is not None
        array, whole = np.empty(self.shared_shape), list(map(range, self.shared_shape))

        def fill(slab: tuple[slice, ...]) -> None:
            array[slab] = self.on(within(whole, slab))

        map_slabs(fill, array.shape, threads)
        return Field(array, self.axes)


class Input(NamedTuple):
    """A field, read so many nodes farther along an axis.

    `at` and `on` give its plain values. In a product they are raised to the power 1, -1 or -1/2.
    """

    field: Field
    axis: int = 0
    offset: int = 0
    power: float = 1.0

    def at(self, nodes: Sequence[Array]) -> Array:
        moved = list(nodes)
        moved[self.axis] = moved[self.axis] + self.offset
        return self.field.at(moved)

    def on(self, ranges: Sequence[range]) -> Array:
        moved, old = list(ranges), ranges[self.axis]
        moved[self.axis] = range(old.start + self.offset, old.stop + self.offset, old.step)
        return self.field.on(moved)


class Product(NamedTuple):
    """A factor times real arrays, each to a power. The core adds up lists of these."""

    factor: float
    operands: list[tuple[Array, float]]


class Entries(NamedTuple):
    """A factor times a sum of products of inputs.

    The first input of a product has the power 1, and is the only one that may be complex.
    """

    name: str  # for messages
    products: Sequence[Sequence[Input]]
    factor: complex = 1.0

    @classmethod
    def of(cls, name: str, field: Field) -> "Entries":
        return cls(name, [[Input(field)]])

    @property
    def fields(self) -> list[Field]:
        return [given.field for inputs in self.products for given in inputs]

    @property
    def axes(self) -> tuple[int, ...]:
        """Those on which they depend."""
        return tuple(sorted({axis for field in self.fields for axis in field.axes}))

    def _combined(self, read: Callable[[Input], Array]) -> Array:
        read = functools.cache(read)

        def product(inputs: Sequence[Input]) -> Array:
            values = read(inputs[0]) if self.factor == 1 else self.factor * read(inputs[0])
            for other in inputs[1:]:
                values = values * read(other) ** other.power
            return values

        with np.errstate(over="ignore", invalid="ignore"):
            return np.asarray(functools.reduce(np.add, map(product, self.products)))

    def at(self, nodes: Sequence[Array]) -> Array:
        return self._combined(lambda given: given.at(nodes))

    def on(self, ranges: Sequence[range]) -> Array:
        return self._combined(lambda given: given.on(ranges))

    def parts_on(self, ranges: Sequence[range]) -> Iterator[tuple[bool, Product]]:
        """Yield the products in their real part, with False, and in the imaginary, with True."""
        read = functools.cache(lambda given: np.require(given.on(ranges), requirements=["ALIGNED"]))
        for first, *others in self.products:
            values, rest = read(first), [(read(other), other.power) for other in others]
            parts = [(complex(self.factor), values.real)]
            if values.dtype.kind == "c":
                parts.append((1j * self.factor, values.imag))
            for factor, part in parts:
                for is_imaginary, share in ((False, factor.real), (True, factor.imag)):
                    if share:
                        yield is_imaginary, Product(share, [(part, 1.0), *rest])

    def with_fields(self, fields: Mapping[Field, Field]) -> "Entries":
        products = [
            [given._replace(field=fields.get(given.field, given.field)) for given in inputs]
            for inputs in self.products
        ]
        return self._replace(products=products)

    def across(self, axis: int, weights: Mapping[int, float]) -> "Entries":
        """Return a weighted sum of the entries at some nodes of an axis, for the other axes.

        With the weights of a difference, that is by how much an end stands out from the rest.
        """

        def total(nodes: Sequence[Array]) -> Array:
            before, after, shape = nodes[:axis], nodes[axis + 1 :], [1] * nodes[axis].ndim
            at = (self.at([*before, np.full(shape, node), *after]) for node in weights)
            return np.asarray(sum(map(np.multiply, weights.values(), at)))

        return self.of(self.name, Field(total, [other for other in self.axes if other != axis]))

    def checked_at(self, nodes: Sequence[Array]) -> Array:
        """Return them with the shape of the nodes, and refuse any that is not finite."""
        values, *whole = np.broadcast_arrays(self.at(nodes), *nodes)
        for at in np.flatnonzero(~np.isfinite(values))[:1]:
            # Only a Tridiagonal's functions come here unchecked.
            if np.isfinite(self.products[0][0].at(nodes)).all() or len(nodes) > 1:
                raise OverflowError(f"the entries from {self.name} are past the range of float64")
            raise ValueError(
                f"{self.name} is {values.flat[at]} at index {whole[0].flat[at]}; it must be finite"
            )
        return np.asarray(values)
