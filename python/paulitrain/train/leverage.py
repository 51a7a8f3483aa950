"""Random entries of states, drawn where the states have features. Points are rows of bits.

Each side of a bond has a few orthonormal functions. The *leverage* of that side's bits is the mean
square of those functions there. It is large on any feature that adds to the bond, however narrow or
faint that is.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from paulitrain import _core
from paulitrain._checks import TINY, Array
from paulitrain.linalg.operators import norm
from paulitrain.linalg.tensors import squared
from paulitrain.train import chain
from paulitrain.train.chain import Cores

# So many points are drawn together, which keeps their vectors in cache.
_BATCH = 1 << 13


class WeightedPoints(NamedTuple):
    bits: Array
    weights: Array  # the root of the share of all entries that each stands for

    def joined(self, *others: "WeightedPoints") -> "WeightedPoints":
        return WeightedPoints(*map(np.concatenate, zip(self, *others, strict=True)))

    def root_mean_square(self, values: Array) -> float:
        return norm(values * self.weights)


def _orthonormal(state: Cores) -> list[Array]:
    """Return (left, bit, right) cores with orthonormal rows, of the state over its norm."""
    first, *others = (core[:, :, 0] for core in _core.compress(state, 0.0, chain.UNBOUNDED)[0])
    return [first / norm(first) if first.any() else np.ones_like(first), *others]


def _draw(cores: Sequence[Array], starts: Array, rng: np.random.Generator) -> Array:
    """Return points whose bits from each one's start on follow the leverage. Others are stale."""
    count, each = len(starts), np.arange(len(starts))
    vectors, bits = np.ones((count, 1)), np.empty((count, len(cores)), np.uint8)
    for site, core in enumerate(cores):
        fresh = np.flatnonzero(starts == site)
        vectors[fresh] = 0
        vectors[fresh, rng.integers(len(core), size=len(fresh))] = 1
        halves = (vectors @ core.reshape(len(core), -1)).reshape(count, *core.shape[1:])
        chances = squared(halves).sum(axis=2)
        bits[:, site] = rng.random(count) * chances.sum(axis=1) >= chances[:, 0]
        vectors = halves[each, bits[:, site]] / np.sqrt(chances[each, bits[:, site], None] + TINY)
    return bits


def _leverages(cores: Sequence[Array], bits: Array) -> Array:
    """Return for each bond, from the first edge to the last, that of the bits to its right."""
    mirrored = [math.sqrt(2) * core for core in chain.mirrored(cores)]
    functions = chain.prefixes(mirrored, bits[:, ::-1])[::-1]
    return np.array([squared(values).mean(axis=1) for values in functions])


def draw_bits(state: Cores, count: int, rng: np.random.Generator) -> Array:
    """Return points with chances in proportion to the state's squares."""
    cores, batches = _orthonormal(state), np.array_split(np.zeros(count), 1 + count // _BATCH)
    return np.vstack([_draw(cores, starts, rng) for starts in batches])


def drawn_by_size(state: Cores, count: int, rng: np.random.Generator) -> WeightedPoints:
    """Half are drawn evenly, and half by the state's squares."""
    even = rng.integers(2, size=(count // 2, len(state)), dtype=np.uint8)
    cores = _orthonormal(state)
    bits = np.vstack([even, _draw(cores, np.zeros(count // 2), rng)])
    density = (1 + _leverages(cores, bits)[0]) / 2
    return WeightedPoints(bits, 1 / np.sqrt(count * density))


def drawn_by_leverage(
    states: Sequence[Cores], count: int, rng: np.random.Generator
) -> WeightedPoints:
    """Each state has a share, drawn on both sides of random bonds. One more is drawn evenly."""
    n, share = len(states[0]), count // (len(states) + 1)
    sides = [(_orthonormal(state), _orthonormal(chain.mirrored(state))) for state in states]
    drawn = [rng.integers(2, size=(share, n), dtype=np.uint8)]
    for right, left in sides:
        bonds = rng.integers(n + 1, size=share)
        before, after = _draw(left, n - bonds, rng)[:, ::-1], _draw(right, bonds, rng)
        drawn.append(np.where(np.arange(n) < bonds[:, None], before, after))
    bits = np.vstack(drawn)
    densities = sum(
        np.mean(_leverages(right, bits) * _leverages(left, bits[:, ::-1])[::-1], axis=0)
        for right, left in sides
    )
    return WeightedPoints(bits, 1 / np.sqrt(share * (1 + densities)))
