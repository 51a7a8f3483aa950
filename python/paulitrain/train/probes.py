"""The points at which a cross interpolation probes a function, and those at which it is checked."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.linalg

from paulitrain._checks import Array
from paulitrain.train import chain
from paulitrain.train.sampling import SharedTrain, entries_at

# Tuned: a shift moves about this many variables, and a climb takes up to this many steps.
_SHIFTED_VARIABLES, _CLIMBS = 3, 12
# The first fit is compared with the function at points that have this many bits in all.
_SURVEYED_BITS = 1 << 21
# Keeps the density in a tiny box finite.
_LARGEST_EXPONENT = 900

Misfit: TypeAlias = Callable[[Array], Array]


class Fit(NamedTuple):
    cores: list[Array]  # all but the last have orthonormal columns
    tables: list[Array]  # orthonormal under the chances

    @property
    def size(self) -> float:
        return float(scipy.linalg.norm(self.cores[-1].ravel()))

    def at(self, digits: Array) -> Array:
        if any(len(table) != 2 for table in self.tables):
            return entries_at(self.cores, self.tables, digits)
        cores = [
            (table @ core)[:, :, None] for core, table in zip(self.cores, self.tables, strict=True)
        ]
        return chain.evaluate_bits(cores, digits)

    def heights(self, digits: Array) -> Array:
        """The root of the density of points that follow its square, over that of the chances."""
        return np.abs(self.at(digits)) / self.size if self.size else np.ones(len(digits))


def to_bits(nodes: Array, counts: Sequence[int]) -> Array:
    """From rows with a node for each variable. Nodes wrap around."""
    return np.hstack([nodes[:, [i]] >> np.arange(n)[::-1] & 1 for i, n in enumerate(counts)])


def to_nodes(bits: Array, counts: Sequence[int]) -> Array:
    parts = np.split(bits, np.cumsum(counts)[:-1], axis=1)
    return np.transpose(
        [part @ (1 << np.arange(part.shape[1], dtype=np.int64)[::-1]) for part in parts]
    )


class Points:
    """Draws points, as rows of digits. Each site has a chance for each of its digits."""

    def __init__(self, chances: Sequence[Array], rng: np.random.Generator) -> None:
        self.chances, self._rng = chances, rng

    def by_chance(self, count: int) -> Array:
        sums = map(np.cumsum, self.chances)
        return np.transpose([np.searchsorted(s, s[-1] * self._rng.random(count)) for s in sums])

    def _by_fit(self, fit: Fit, count: int) -> Array:
        if not fit.size:
            return self.by_chance(count)
        cores = [fit.cores[-1].T / fit.size, *(core.T for core in fit.cores[-2::-1])]
        tables = [t * np.sqrt(p)[:, None] for t, p in zip(fit.tables, self.chances, strict=True)]
        return SharedTrain(cores, is_turned=True).draw(tables, count, self._rng)

    def mixed(self, fit: Fit, count: int) -> tuple[Array, Array]:
        """Half by chance, and half where the fit is large.

        They come with the root of their density, over that of the chances.
        """
        points = np.vstack([self.by_chance(count // 2), self._by_fit(fit, count // 2)])
        return points, np.hypot(1, fit.heights(points)) / math.sqrt(2)

    def explore(self, misfit: Misfit, worst: Array) -> None:
        """Look further for what a fit has missed. `worst` are the worst points so far."""


class GridPoints(Points):
    """The sites are the bits of some variables. Nodes that are close may differ in every bit."""

    def __init__(self, counts: Sequence[int], anchors: Array, rng: np.random.Generator) -> None:
        """`anchors` has rows of nodes, around which to look at every scale."""
        super().__init__([np.full(2, 0.5)] * sum(counts), rng)
        self._counts, self._anchors, self._has_surveyed = counts, anchors, False
        self._sizes = 1 << np.array(counts, np.int64)
        # The half-widths of nested boxes, from a quarter of each axis down to one node.
        self._reaches = self._sizes >> np.arange(2, max(counts) + 2)[:, None]

    def by_chance(self, count: int) -> Array:
        return self._rng.integers(2, size=(count, len(self.chances)))

    def _shifts(self, like: Array, count: int) -> Array:
        """Half are about as wide as the spread of these nodes, and half of any smaller width."""
        shape, spread = (count, len(self._counts)), 1 + like.std(axis=0)
        widths = spread ** np.minimum(1, 2 * self._rng.random(shape))
        is_moved = self._rng.random(shape) < _SHIFTED_VARIABLES / len(self._counts)
        return np.asarray(2 * widths * is_moved * self._rng.standard_normal(shape), np.int64)

    def _by_anchors(self, count: int) -> Array:
        reaches = self._rng.choice(self._reaches, count)
        offsets = self._rng.integers(-reaches, reaches, endpoint=True)
        return np.asarray(self._rng.choice(self._anchors, count) + offsets)

    def _anchor_heights(self, nodes: Array) -> Array:
        log2_volumes = np.log2((2 * self._reaches + 1) / self._sizes).sum(axis=1)
        densities = np.exp2(np.minimum(-log2_volumes, _LARGEST_EXPONENT)) / len(self._reaches)
        total = np.zeros(len(nodes))
        for anchor in self._anchors:
            distances = np.abs((nodes - anchor + self._sizes // 2) % self._sizes - self._sizes // 2)
            total += np.all(distances[:, None] <= self._reaches, axis=2) @ densities
        return np.sqrt(total / len(self._anchors))

    def mixed(self, fit: Fit, count: int) -> tuple[Array, Array]:
        """A quarter each: by chance, around the anchors, where the fit is large, and beside that.

        Without the last, a fit could miss half of a peak and never see it.
        """
        share = count // 4
        by_chance, by_fit = self.by_chance(share), self._by_fit(fit, 2 * share)
        by_chance, by_fit = (to_nodes(bits, self._counts) for bits in (by_chance, by_fit))
        nodes = np.vstack([by_chance, self._by_anchors(share), by_fit])
        shifts = self._shifts(by_fit, len(nodes))
        nodes[-share:] += shifts[-share:]
        points, sources = (to_bits(rows, self._counts) for rows in (nodes, nodes - shifts))
        heights = np.hypot(fit.heights(points), fit.heights(sources))
        return points, np.hypot(heights, np.hypot(1, self._anchor_heights(nodes))) / 2

    def explore(self, misfit: Misfit, worst: Array) -> None:
        """Climb the misfit in steps of powers of two, and take its peak for an anchor."""
        if not self._has_surveyed:
            survey, self._has_surveyed = self.by_chance(_SURVEYED_BITS // len(self.chances)), True
            worst = np.vstack([survey[np.argmax(misfit(survey))], worst])
        steps = to_nodes(np.eye(len(self.chances), dtype=np.int64), self._counts)
        steps, nodes = np.vstack([0 * steps[0], steps, -steps]), to_nodes(worst[:1], self._counts)
        for _ in range(_CLIMBS):
            if not (best := np.argmax(misfit(to_bits(nodes + steps, self._counts)))):
                break
            nodes = nodes + steps[best]
        self._anchors = np.vstack([self._anchors, nodes % self._sizes])
