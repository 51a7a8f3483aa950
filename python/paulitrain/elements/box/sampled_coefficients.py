"""The coefficients on a coarse lattice: their units, and where states can oscillate how fast."""

import bisect
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from paulitrain._checks import Array
from paulitrain._runtime import cached
from paulitrain.elements.box.constraints import MeshConstraints, real_values
from paulitrain.linalg.tensors import along_each, other_axes, outer_sum
from paulitrain.problems.box_terms import least_diffusivities
from paulitrain.problems.weak_form import SELF_ADJOINT_KINDS

# Places on each axis, by the number of axes. Samples get more, since no detector has seen them.
_PLACES = {1: 512, 2: 96, 3: 32}
_SAMPLE_PLACES = {1: 4096, 2: 1024, 3: 128}
# More lie in narrow features and in thin layers, and at these distances from each pole.
_MAX_EXTRA_PLACES = 64
_NEAR_POLES = -((-3.0) ** -np.arange(4, 14))
# Weyl's law is summed over about this many places.
_WEYL_PLACES = 4096
_HEIGHTS = 1.01 ** np.arange(10_000)
# q counts as a sum over the axes if it misses one by under this many times the levels' spread.
_NEARLY_SEPARABLE = 3
# The same for wells that lie apart. No iteration would reach one that the sum hides.
_SEPARABLE_WELLS = 0.1
# A mean field is taken under Boltzmann's weights, at this share of that spread.
_TEMPERATURE = 0.3
# A w whose mean is up to this many times its median leaves the levels above the natural unit.
_HEAVY = 10
# An attractive side whose state would decay more slowly than this is a mere perturbation.
_BINDING_RATE = 2
# The lattice may see only the rim of a narrow well. So its lowest local minima, up to the first
# count, are followed down by so many halvings of its spacing.
_MAX_WELLS, _DESCENT_STEPS = 64, 5
# A bottom joins the lattice if that was off by this share of the deepest well, up to so many.
_MISSED_DEPTH, _MAX_BOTTOMS = 0.02, 16


class Sampled(NamedTuple):
    """p, q and w at some places, in natural units. The arrays broadcast together."""

    p: list[Array]
    q: Array  # infinite in the holes
    w: Array

    def depth(self, value: float) -> Array:
        """Return the kinetic energy that a state of this eigenvalue has at each place."""
        return np.maximum(value * self.w - self.q, 0)


def _least_over_others(values: Array, axis: int) -> Array:
    return np.asarray(values.min(axis=other_axes(values, axis)))


def _mean_over_others(values: Array, weights: Sequence[Array], axis: int) -> Array:
    rows = [None if a == axis else row[None] for a, row in enumerate(weights)]
    return along_each(rows, values).ravel()


def _is_connected(region: Array) -> bool:
    import scipy.ndimage

    return bool(scipy.ndimage.label(region, np.ones([3] * region.ndim))[1] <= 1)


def _local_minima(q: Array) -> Array:
    """Return rows of the indices at which q is under all its neighbours, from the lowest on."""
    padded, is_least = np.pad(q, 1, constant_values=math.inf), np.isfinite(q)
    for axis, shift in itertools.product(range(q.ndim), (-1, 1)):
        is_least &= q < np.roll(padded, shift, axis)[(slice(1, -1),) * q.ndim]
    return np.argwhere(is_least)[np.argsort(q[is_least])]


def _lattice_places(constraints: MeshConstraints, axis: int) -> Array:
    grid, required = constraints.grid, constraints.required[axis]
    size = grid.lines[axis].size
    even = (_SAMPLE_PLACES if grid.definition.sampled_qubits else _PLACES)[len(grid.lines)]
    centres, widths = constraints.widths(axis)
    narrow = centres[widths < 4 / even]
    layers = (required.vertices[1:] + required.vertices[:-1]) / 2 / size
    extra = [places[:: 1 + len(places) // _MAX_EXTRA_PLACES] for places in (narrow, layers)]
    # All are off the round numbers, which are likely places for a pole.
    shares = (np.arange(even) + np.random.default_rng(axis).uniform(0.3, 0.7, even)) / even
    shares = np.concatenate([shares, *extra]) * (1 + 1e-3 / even)
    shares = np.append(shares, np.add.outer(np.divide(required.poles, size), _NEAR_POLES))
    return np.unique(np.floor(shares * size).clip(0, size - 1))


class SampledCoefficients:
    """In natural units each axis has length 1, and w and the least of the p have the median 1."""

    def __init__(self, constraints: MeshConstraints) -> None:
        self.constraints = constraints
        self._grid = grid = constraints.grid
        count = len(grid.lines)
        self._places = [_lattice_places(constraints, axis) for axis in range(count)]
        self.energy_unit = self.w_unit = 1.0
        p, _, w = self.at(self._places)
        if not w.any():
            raise ValueError("w is zero wherever it was probed; name a narrow part of it in points")
        self.energy_unit = float(min(map(np.median, p)))
        self.w_unit = float(np.median(w[w > 0]))
        self.value_unit = self.energy_unit / self.w_unit
        if not 0 < self.value_unit < math.inf:
            raise ValueError("p / (w * length**2) is past the range of float64; change the units")
        self.lattice = self.at(self._places)
        wells = _local_minima(self.lattice.q)[:_MAX_WELLS]
        self.has_several_wells = len(wells) > 1
        if self.has_several_wells and len(bottoms := self._missed_bottoms(wells)):
            self._places = list(map(np.union1d, self._places, bottoms.T))
            self.lattice = self.at(self._places)
        self.least_w = float(self.lattice.w.min())
        # An energy that is small beside the levels, even if a heavy part of the box lowers them.
        self.least_energy = min(1.0, _HEAVY / float(self.lattice.w.mean()))
        side = round(_WEYL_PLACES ** (1 / count))
        shares = (np.arange(side) + 0.45) / side
        self._even = self.at([np.floor(shares * line.size) for line in grid.lines])
        if not np.any(np.isfinite(self._even.q) & (self._even.w > 0)):
            self._even = self.lattice
        # The least q / w, but for what is too narrow to show on an even lattice.
        q, w = np.broadcast_arrays(self._even.q, self._even.w)
        heights = q[w > 0] / w[w > 0]
        self.bottom = float(heights.min()) if np.isfinite(heights).any() else 0.0

    def at(self, places: Sequence[Array]) -> Sampled:
        """Sample them on the product of some places on each axis."""
        grid, shaped = self._grid, np.ix_(*places)
        definition, mixed = grid.definition, grid.definition.cross.mixed
        fields = {
            field: real_values(field.name, grid.at(field, shaped, may_step_aside=True))
            for field in dict.fromkeys([*definition.p, *mixed.values(), definition.w])
        }
        p = [fields[field] for field in definition.p]
        if mixed:
            entries = {(axis, axis): values for axis, values in enumerate(p)}
            entries |= {
                place: fields[f] * grid.is_outside_holes(shaped) for place, f in mixed.items()
            }
            p = least_diffusivities(entries, len(p))
        p = [
            values / (line.size * line.grid.h) ** 2 / self.energy_unit
            for values, line in zip(p, grid.lines, strict=True)
        ]
        q = real_values("q", grid.potential(shaped)) / self.energy_unit
        q = np.where(grid.is_outside_holes(shaped), q, math.inf) if grid.holes else q
        return Sampled(p, q, fields[grid.definition.w] / self.w_unit)

    def _missed_bottoms(self, wells: Array) -> Array:
        """Return rows of the places where these wells are much deeper than the lattice shows."""
        q, count, rows = self.lattice.q, wells.shape[1], np.arange(len(wells))
        lasts = np.array([line.size - 1 for line in self._grid.lines])
        points = np.transpose(
            [places[at] for places, at in zip(self._places, wells.T, strict=True)]
        )
        steps = np.array(list(itertools.product((0, -1, 1), repeat=count))) * lasts / _PLACES[count]
        for _ in range(_DESCENT_STEPS):
            steps = steps / 2
            tried = np.floor(points[:, None] + steps).clip(0, lasts)
            heights = self._grid.potential(list(np.moveaxis(tried, 2, 0))).real / self.energy_unit
            heights = np.broadcast_to(heights, tried.shape[:2])
            points, bottoms = tried[rows, heights.argmin(axis=1)], heights.min(axis=1)
        depth = np.median(q[np.isfinite(q)]) - bottoms.min()
        is_missed = q[tuple(wells.T)] - bottoms > _MISSED_DEPTH * depth
        return np.asarray(points[is_missed][np.argsort(bottoms[is_missed])[:_MAX_BOTTOMS]])

    @cached
    def contrast(self) -> float:
        """The factor by which a p exceeds the best lower bound that depends on its axis alone."""
        by_axis = enumerate(self.lattice.p)
        return float(max(np.max(p / p.min(other_axes(p, a), keepdims=True)) for a, p in by_axis))

    def count_below(self, value: float) -> float:
        """Estimate the number of levels below a value, by Weyl's law."""
        count, depth = len(self._even.p), self._even.depth(value)
        ball = math.pi ** (count / 2) / math.gamma(count / 2 + 1) / (2 * math.pi) ** count
        return float(ball * np.mean(np.sqrt(depth**count / math.prod(self._even.p))))

    def height_of(self, count: float) -> float:
        """Return how far above the bottom the value lies that has about `count` levels below."""
        at = bisect.bisect(_HEIGHTS[:-1], count, key=lambda h: self.count_below(self.bottom + h))
        return float(_HEIGHTS[at])

    def wavenumbers(self, axis: int, value: float) -> tuple[Array, Array]:
        """Return places in units of the axis, and the largest wavenumber of that level at each."""
        squares = -_least_over_others(-self.lattice.depth(value) / self.lattice.p[axis], axis)
        places = self._places[axis]
        return (places + 0.5) / self._grid.lines[axis].size, np.sqrt(squares + 0 * places)

    def gauge_wavenumbers(self, axis: int, value: float) -> Array:
        """Return what a vector potential adds to `wavenumbers`, where that level can be."""
        grid, line, zeros = self._grid, self._grid.lines[axis], 0 * self._places[axis]
        if (field := grid.definition.cross.vector_potential.get(axis)) is None:
            return zeros
        sizes = np.abs(grid.at(field, np.ix_(*self._places), may_step_aside=True))
        largest = -_least_over_others(-sizes * (self.lattice.depth(value) > 0), axis)
        return np.asarray(largest * line.size * line.grid.h + zeros)

    def drift_rates(self, axis: int) -> tuple[Array, Array, Array]:
        """Return places in units of the axis, and the least and the largest b / p across each.

        That is the rate at which u grows along the axis where nothing flows.
        """
        grid, line, places = self._grid, self._grid.lines[axis], self._places[axis]
        rates = np.zeros([1] * len(grid.lines))
        if field := grid.definition.drift.get(axis):
            b = grid.at(field, np.ix_(*self._places), may_step_aside=True)
            rates = b / (self.lattice.p[axis] * self.energy_unit * line.size * line.grid.h)
        least, largest = _least_over_others(rates, axis), -_least_over_others(-rates, axis)
        return (places + 0.5) / line.size, least + 0 * places, largest + 0 * places

    def binding_sides(self, axis: int) -> Array:
        """Return a row of the Robin sides that can bind a state, and one of its rates of decay."""
        grid, places, found = self._grid, np.ix_(*self._places), [np.zeros((2, 0))]
        for term in grid.form.of_kind("robin", axis):
            line = grid.lines[axis]
            p = grid.p_on_side(grid.definition.p[axis], axis, term.side, places)
            stiffness = grid.coefficient(term, places) * line.grid.h**2 * line.size
            if (rate := np.max(-stiffness / np.where(p > 0, p, math.inf))) > _BINDING_RATE:
                found.append(np.array([[term.side], [rate]]))
        return np.hstack(found)

    @cached
    def has_binding_sides(self) -> bool:
        return any(self.binding_sides(axis).size for axis in range(len(self._places)))

    def mean_field(self, value: float, spread: float) -> tuple[list[Array] | None, float]:
        """Return weights on each axis, under which q is near the sum of its means, and the misfit.

        That is the most that the sum misses by, wherever a level below the value may be. The
        weights are None if it is too much, or if p, w, holes, sides or other terms are in the way.
        """
        q, w = self.lattice.q, self.lattice.w
        if not self._grid.form.has_only(*SELF_ADJOINT_KINDS):
            return None, math.inf
        if self._grid.holes or w.size > 1 or self.contrast > 1 or self.has_binding_sides:
            return None, math.inf
        axes, density = range(q.ndim), np.exp((q.min() - q) / (_TEMPERATURE * spread))
        weights = [density.sum(axis=other_axes(q, axis)) / density.sum() for axis in axes]
        means = [_mean_over_others(q, weights, axis) for axis in axes]
        total = outer_sum(means) - (q.ndim - 1) * means[0] @ weights[0]
        misfit = float(np.max(np.abs(q - total), where=np.minimum(q, total) <= value, initial=0))
        is_close = misfit <= _SEPARABLE_WELLS * spread or (
            misfit <= _NEARLY_SEPARABLE * spread and _is_connected(q <= value)
        )
        return weights if is_close else None, misfit

    def profiles(
        self, axis: int, places: Array, value: float, weights: Sequence[Array] | None
    ) -> tuple[Array, Array]:
        """Return the least p and the least q - value * w over the other axes, at places on one.

        With the weights of a mean field, the second is the mean of q.
        """
        others = [row[:: 1 if weights else 1 + len(row) // 128] for row in self._places]
        p, q, w = self.at([*others[:axis], places, *others[axis + 1 :]])
        zeros, least_p = np.zeros(len(places)), _least_over_others(p[axis], axis)
        if weights:
            return least_p + zeros, _mean_over_others(q, weights, axis) + zeros
        heights = _least_over_others(q - value * w, axis)
        return least_p + zeros, np.where(heights < math.inf, heights, zeros)
