"""A function of the node index that is to be fitted, and the nodes at which fits are checked."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from paulitrain._checks import Array
from paulitrain.grid.pieces import union

# One probe falls in each of 2**16 equal stretches, so no gap is wider than 3e-5 of the interval.
PROBE_BITS = 16
# A typical size is a mean over 2**8 nodes without the largest few, which a singularity may own.
_TYPICAL_BITS = 8
_OUTLIERS = 4
# It is at least this share of the mean over all probes, for a function that is one narrow peak.
_PEAK_SHARE = 1e-6
# A function's temporaries for this many nodes stay in cache, and take no fresh pages.
_BATCH = 14_000


class Target(NamedTuple):
    num_qubits: int
    sample: Callable[[Array], Array]
    # By how many nodes rounding of the abscissa may move each node.
    rounding: Callable[[Array], Array]
    # The misfit allowed at a node is tol * max(abs(value), floor).
    tol: float
    floor: float
    # Nodes near which to look at every scale.
    hints: Array
    threads: int

    def values(self, nodes: Array) -> Array:
        if len(nodes) <= _BATCH:
            return self.sample(nodes)
        firsts = range(0, len(nodes), _BATCH)
        return np.concatenate([self.sample(nodes[first : first + _BATCH]) for first in firsts])


def no_rounding(nodes: Array) -> Array:
    return np.zeros(nodes.shape)


@functools.lru_cache(32)
def scattered(num_qubits: int, bits: int, seed: int) -> Array:
    """One random node from each of 2**bits equal stretches."""
    bits = min(bits, num_qubits)
    size = 1 << (num_qubits - bits)
    offsets = np.random.default_rng(seed).integers(size, size=1 << bits, dtype=np.int64)
    nodes: Array = np.arange(1 << bits, dtype=np.int64) * size + offsets
    nodes.flags.writeable = False
    return nodes


def spread(interval: tuple[float, float]) -> Array:
    """A few hundred irregular points inside an interval, ascending."""
    shares = (scattered(PROBE_BITS, _TYPICAL_BITS, 0) + 0.5) / (1 << PROBE_BITS)
    return interval[0] + shares * (interval[1] - interval[0])


def around(hints: Array, num_qubits: int) -> Array:
    """Nodes near each hint, at two distances per octave, out to the spacing of the probes."""
    steps = np.unique(np.floor(2 ** np.arange(-0.5, num_qubits - PROBE_BITS + 2, 0.5)))
    offsets = np.concatenate([[0], steps, -steps]).astype(np.int64)
    return np.clip(hints[:, None] + offsets, 0, (1 << num_qubits) - 1).ravel()


class Probes(NamedTuple):
    nodes: Array  # ascending
    # Those near the ends and the hints. Their cells are never replaced by combinations of others.
    guarded: Array

    def with_more(self, nodes: Array, guarded: Array) -> "Probes":
        return Probes(union(self.nodes, nodes), union(self.guarded, guarded))


@functools.lru_cache(8)
def _standard_probes(num_qubits: int) -> Probes:
    ends = union(around(np.array([0, (1 << num_qubits) - 1], np.int64), num_qubits))
    return Probes(union(scattered(num_qubits, PROBE_BITS, 0), ends), ends)


def probes_for(target: Target) -> Probes:
    probes = _standard_probes(target.num_qubits)
    if not len(target.hints):
        return probes
    near = around(target.hints, target.num_qubits)
    return probes.with_more(near, near)


def typical_size(num_qubits: int, sample: Callable[[Array], Array]) -> float:
    """A mean size that neither a singularity inflates nor a narrow peak escapes."""
    coarse, fine = (
        np.abs(sample(scattered(num_qubits, bits, 0))) for bits in (_TYPICAL_BITS, PROBE_BITS)
    )
    trimmed = np.sort(coarse)[: max(1, len(coarse) - _OUTLIERS)]
    return float(max(trimmed.mean(), _PEAK_SHARE * fine.mean()))
