"""Where a function of a state's entries may have a feature that the state itself lacks.

Those places are the state's extremes and zeros, and the function's jumps. The index is taken for a
coordinate, and is a Python integer where an int64 would not hold it.
"""

from collections.abc import Callable

import numpy as np

from paulitrain._checks import Array
from paulitrain.train import chain
from paulitrain.train.leverage import WeightedPoints

# Takes a flat array of indices.
AtIndices = Callable[[Array], Array]

# Each kind of extreme is sought from so many of the best points.
_CLIMBERS = 4
# Jumps are sought in so many of the steepest gaps between points.
_GAPS = 256
# Random points already cover the distances over 2**-8 of the whole.
_COVERED_BITS = 8


def _scores(values: Array) -> Array:
    """Return rows that peak at the greatest values, at the least, and at zeros."""
    return np.array([values.real, -values.real, -np.abs(values)])


def around_extremes(at: AtIndices, indices: Array, num_qubits: int) -> WeightedPoints:
    """Climb from some of these indices, and return points at every distance from the tops."""
    last, scores = (1 << num_qubits) - 1, _scores(at(indices))
    climbers = indices[np.argsort(-scores, axis=1)[:, :_CLIMBERS]]
    kinds = np.arange(len(scores))
    steps = np.array([1 << bit for bit in range(num_qubits)], indices.dtype)
    for step in steps[::-1]:
        tried = np.clip(np.array([climbers, climbers - step, climbers + step]), 0, last)
        scores = _scores(at(tried.ravel()).reshape(tried.shape))[kinds, :, kinds].swapaxes(0, 1)
        climbers = np.take_along_axis(tried, scores.argmax(axis=0)[None], 0)[0]
    tops = climbers[kinds, scores.max(axis=0).argmax(axis=1)]
    distances = np.concatenate([steps[:1] * 0, steps[:-_COVERED_BITS], -steps[:-_COVERED_BITS]])
    nearby = np.clip(tops[:, None] + distances, 0, last).ravel()
    shares = [max(abs(distance), 1) / (last + 1) for distance in distances.tolist()]
    return WeightedPoints(chain.to_bits(nearby, num_qubits), np.sqrt(shares * len(tops)))


def beside_jumps(at: AtIndices, indices: Array, num_qubits: int) -> WeightedPoints:
    """Bisect the steepest gaps between these indices, down to two neighbours."""
    ordered = np.unique(indices)
    values = at(ordered)
    gaps = np.argsort(-np.abs(np.diff(values)))[:_GAPS]
    low, high, at_low, at_high = ordered[gaps], ordered[gaps + 1], values[gaps], values[gaps + 1]
    while np.any(high - low > 1):
        middle = low + (high - low) // 2
        at_middle = at(middle)
        is_before = np.abs(at_middle - at_low) > np.abs(at_high - at_middle)
        low, at_low = np.where(is_before, low, middle), np.where(is_before, at_low, at_middle)
        high, at_high = np.where(is_before, middle, high), np.where(is_before, at_middle, at_high)
    bits = chain.to_bits(np.append(low, high), num_qubits)
    return WeightedPoints(bits, np.full(len(bits), 2.0 ** (-num_qubits / 2)))
