"""The decomposition of a Tridiagonal or a Stencil to a tolerance, through trains of its functions.

A band is fitted once. Each of its layers (see layers.py) holds the entries whose index has some
bits fixed, so it is the same train with those fixed. A *budget* is the error allowed in one entry.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from paulitrain import _core
from paulitrain._checks import Array, set_bits
from paulitrain._runtime import serial_blas
from paulitrain.decomposition.amplitudes import (
    Amplitudes,
    blocks_of_amplitudes,
    most_values,
    walsh_tree,
)
from paulitrain.decomposition.entries import Entries, Field, nodes_of
from paulitrain.decomposition.fitted_entries import (
    DoesNotCompressError,
    FittedFunction,
    checked_nodes,
    fit_function,
)
from paulitrain.decomposition.layers import (
    Bands,
    Layer,
    coupling_layers,
    diagonal_layer,
    end_layers,
)
from paulitrain.decomposition.result import Part
from paulitrain.pauli import algebra
from paulitrain.pauli.segment import Segment
from paulitrain.train.prefix_tree import Leaves

# A band on up to so many qubits is sampled at every node, which is as fast as a fit.
_SAMPLED_QUBITS = 18
# The share of the tolerance that the error of a fit may take.
_FIT_SHARE = 0.5
# Sampling a layer costs less than listing more than this share of its values.
_LISTED_SHARE, _ALWAYS_LISTED = 1 / 16, 1 << 18
# An end's entry, less the parabola through the three next to it.
_THIRD_DIFFERENCE = {0: 1, 1: -3, 2: 3, 3: -1}
# An end is split off by that formula if, one node farther in, it gives under _SMOOTH budgets.
# The terms of the ends may then spend _ENDS_SHARE of the budget.
_SMOOTH, _ENDS_SHARE = 1e3, 0.25
# Entries that are under this share of their budget wherever they were checked are left out.
# They are counted as lost at up to the whole budget, for the nodes that were not checked.
_NEGLIGIBLE = 0.1


def has_only_functions(bands: Bands) -> bool:
    """Whether it has functions, and no arrays."""
    entries = [band for axis in bands.axes for band in (axis.diagonal, axis.upper, axis.lower)]
    fields = [field for band in (*entries, *bands.potentials) if band for field in band.fields]
    return not bands.has_samples and any(field.axes for field in fields)


class _Band:
    """Some entries on a layer's ranges, whose terms are wanted there or on parts of those."""

    def __init__(
        self, entries: Entries, domain: Layer, bands: Bands, last_nodes: Sequence[int], threads: int
    ) -> None:
        """Past `last_nodes` the entries are not defined."""
        self._entries, self._threads, self._last_nodes = entries, threads, last_nodes
        self._domain = domain.of(entries)
        self._axes = sorted(self._domain.axes)
        self._counts = [domain.counts[axis] for axis in self._axes]
        self._points = bands.point_rows[:, self._axes]
        self._is_sampled = sum(self._counts) <= _SAMPLED_QUBITS
        shape = self._domain.shape
        whole = np.ix_(*(np.arange(shape[a]) for a in self._axes)) if self._is_sampled else None
        values = self._at(checked_nodes(self._counts, self._points) if whole is None else whole)
        self.largest = float(np.abs(values).max())
        self._units = [1, 1j] if values.dtype.kind == "c" and values.imag.any() else [1]
        self._fits: dict[complex, FittedFunction] = {}
        # Where the search in the last layer stopped, which is a good start for the next.
        self._threshold = 0.0

    def _at(self, given: Sequence[Array]) -> Array:
        """Return the entries. Nodes are given only for the axes along which they vary."""
        shape = [1] * (given[0].ndim if given else 1)
        nodes = [np.full(shape, indices.start) for indices in self._domain.ranges]
        for axis, indices in zip(self._axes, given, strict=True):
            nodes[axis] = np.minimum(indices, self._last_nodes[axis])
        return self._entries.checked_at(nodes)

    def _part(self, values: Array, unit: complex) -> Array:
        """Return the real part if `unit` is 1, and the imaginary part if it is 1j."""
        if len(self._units) == 1 and values.dtype.kind == "c" and values.imag.any():
            raise DoesNotCompressError(f"{self._entries.name} is complex at a few nodes")
        return np.ascontiguousarray((values / unit).real)

    def _fit(self, unit: complex, budget: float) -> FittedFunction:
        def part(nodes: Sequence[Array]) -> Array:
            return self._part(self._at(nodes), unit)

        if unit not in self._fits:
            allowed = _FIT_SHARE * budget
            fit = fit_function(
                part, self._counts, self._points, allowed, self.largest, self._threads
            )
            if fit is None:
                raise DoesNotCompressError(f"no fit of {self._entries.name} meets tol")
            self._fits[unit] = fit
        return self._fits[unit]

    def _by_fit(self, layer: Layer, unit: complex, budget: float) -> Leaves:
        fit, bits = self._fit(unit, budget), reversed(set_bits(self._domain.transformed))
        fixed = [None if layer.transformed >> bit & 1 else layer.anchor >> bit & 1 for bit in bits]
        most = min(max(_LISTED_SHARE * math.prod(layer.shape), _ALWAYS_LISTED), most_values())
        tree = walsh_tree(fit.cores, fixed)
        if (found := tree.within(budget - fit.error, int(most), self._threshold)) is None:
            raise DoesNotCompressError(
                f"{self._entries.name} has too many terms at this tol, as a function has with a "
                "jump, a pole, a narrow peak or many coupled axes"
            )
        self._threshold = found.threshold
        return found._replace(dropped=found.dropped + fit.error)

    def _by_sampling(self, layer: Layer, unit: complex, budget: float) -> Leaves:
        values = self._entries.checked_at(nodes_of(layer.read_ranges))
        plane = self._part(values, unit).ravel() / values.size
        _core.walsh(plane, self._threads)
        return Leaves(np.arange(len(plane), dtype=np.uint64)[:, None], plane, 0.0).within(budget)

    def amplitudes(self, layer: Layer, budget: float) -> tuple[Amplitudes, float]:
        """Return the Walsh amplitudes of its entries on a layer, and a bound on their error."""
        if not self._is_sampled and 0 < self.largest <= _NEGLIGIBLE * budget:
            return Amplitudes.joined([]), self.largest / _NEGLIGIBLE
        layer = layer.of(self._entries)
        is_small = self._is_sampled or layer.transformed.bit_count() <= _SAMPLED_QUBITS // 2
        find, parts, dropped = self._by_sampling if is_small else self._by_fit, [], 0.0
        for unit in self._units:
            leaves = find(layer, unit, budget / len(self._units))
            z = _core.deposit(leaves.masks[:, 0], np.uint64(layer.transformed))
            parts.append(Amplitudes(z, unit * leaves.values))
            dropped += leaves.dropped
        return Amplitudes.joined(parts), dropped


class _Terms:
    """Collects the blocks of an operator, and what they leave out."""

    def __init__(self, bands: Bands, threads: int) -> None:
        self._bands, self._threads, self.dropped = bands, threads, 0.0

    def band(self, entries: Entries, domain: Layer, coupled_axis: int | None = None) -> _Band:
        lasts = [r[-1] - (axis == coupled_axis) for axis, r in enumerate(domain.ranges)]
        return _Band(entries, domain, self._bands, lasts, self._threads)

    def blocks(
        self, layer: Layer, bands: Sequence[_Band], budgets: Sequence[float]
    ) -> list[Segment]:
        """`bands` are the upper one, and any lower one."""
        found = [
            band.amplitudes(layer, budget) for band, budget in zip(bands, budgets, strict=True)
        ]
        self.dropped += sum(dropped for _, dropped in found)
        lower = found[1][0] if len(found) > 1 else None
        shape = layer.x, layer.varying, layer.anchor
        return blocks_of_amplitudes(*shape, found[0][0], lower, layer.num_qubits)

    def _is_smooth_up_to_ends(self, layer: Layer, axis: int, budget: float) -> bool:
        if layer.counts[axis] < 3 or layer.transformed.bit_count() <= _SAMPLED_QUBITS:
            return False
        inside = {distance + 1: weight for distance, weight in _THIRD_DIFFERENCE.items()}
        return all(self.band(e.upper, e).largest <= budget for e in end_layers(layer, axis, inside))

    def diagonal(self, axis: int, tol: float) -> Iterator[Segment]:
        """The ends of an axis are split off, since a jump there would have a term for each node."""
        given = self._bands.axes[axis]
        layer, ends = diagonal_layer(self._bands, given.diagonal), []
        band = self.band(given.diagonal, layer)
        budget = tol * band.largest
        if given.varies_only_at_ends and given.num_qubits > 1:
            ends = end_layers(layer, axis, {0: 1, 1: -1})
            band = self.band(given.diagonal.across(axis, {1: 1}), layer)
        elif axis in layer.axes and self._is_smooth_up_to_ends(layer, axis, _SMOOTH * budget):
            ends = end_layers(layer, axis, _THIRD_DIFFERENCE)
            band = self.band(_without_ends(given.diagonal, axis, ends), layer)
        # No entry is in both ends, so they may spend the same share.
        for end in ends:
            yield from self.blocks(end, [self.band(end.upper, end)], [_ENDS_SHARE * budget])
        left_over = (1 - _ENDS_SHARE) * budget if ends else budget
        yield from self.blocks(layer, [band], [left_over])

    def couplings(self, axis: int, tol: float) -> Iterator[Segment]:
        given = self._bands.axes[axis]
        domain = diagonal_layer(self._bands, given.upper)
        bands = [self.band(band, domain, axis) for band in (given.upper, given.lower) if band]
        budgets = [tol * band.largest for band in bands]
        for width in range(1, given.num_qubits + 1):
            layer, *corners = coupling_layers(self._bands, axis, width)
            blocks = self.blocks(layer, bands, budgets)
            for corner in corners:
                blocks += self.blocks(corner, [self.band(corner.upper, corner)], budgets)
            yield from algebra.add(blocks, self._threads) if corners else blocks


def _without_ends(diagonal: Entries, axis: int, ends: Sequence[Layer]) -> Entries:
    def at(nodes: Sequence[Array]) -> Array:
        values = diagonal.at(nodes)
        for end in ends:
            if (is_end := nodes[axis] == end.ranges[axis][0]).any():
                values = values - is_end * end.upper.at(nodes)
        return values

    return Entries.of(diagonal.name, Field(at, diagonal.axes))


def decompose_fitted(bands: Bands, tol: float, threads: int) -> Part:
    """Raise DoesNotCompressError if a function has no fit, or too many terms."""
    terms, axes = _Terms(bands, threads), range(len(bands.axes))
    with serial_blas():
        diagonal = []
        for entries in bands.potentials:
            band = terms.band(entries, layer := diagonal_layer(bands, entries))
            diagonal += terms.blocks(layer, [band], [tol * band.largest])
        diagonal += [block for axis in axes for block in terms.diagonal(axis, tol / len(axes))]
        couplings = [block for axis in reversed(axes) for block in terms.couplings(axis, tol)]
    # Imaginary parts under the tolerance are gone already.
    segments = algebra.add(diagonal, threads) + couplings
    return Part(
        segments, bands.num_qubits, hermitian=1.0, anti_hermitian=0.0, dropped=terms.dropped
    )
