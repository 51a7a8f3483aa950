"""Smooth functions of the nodes as short Fourier series, with their largest error.

The period is twice the length of an axis, so that the two ends of a function need not meet.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from paulitrain._checks import Array
from paulitrain.decomposition.entries import OnNodes, nodes_of, slabs, within
from paulitrain.decomposition.fitted_entries import checked_nodes
from paulitrain.decomposition.layers import Bands
from paulitrain.linalg.fourier_extension import fit_extension, wave_numbers
from paulitrain.linalg.tensors import along, unfolded

# For a function of one, two or three axes: the most waves on each, and the nodes that are fitted.
_MOST_WAVES, _SAMPLES = (1024, 128, 32), (2048, 256, 96)
# A function is checked at every node of up to so many qubits, and so is an array. Otherwise its
# error is taken for this many times the worst that is seen.
_ALL_CHECKED_QUBITS, _SAFETY = 20, 2
_BATCH = 1 << 12
# A fit tries these shares of the error allowed in turn, until its check passes.
_FIT_SHARES = (2.0, 0.4, 0.04, 0.004)
# Waves that are barely enough fit only by cancelling. A one-norm of this many times the largest
# value is refused.
_MOST_ONE_NORM = 1000
# A coefficient under this share of the largest is round-off.
_ROUND_OFF = 1e-15


class NotSmoothError(Exception):
    """Its message names the entries."""


def _sample_nodes(num_qubits: int, count: int) -> Array:
    """They crowd towards the ends as Chebyshev's points do, where a series strays most."""
    last = (1 << num_qubits) - 1
    if last < count:
        return np.arange(last + 1)
    places = np.sin(np.linspace(0, math.pi / 2, count)) ** 2
    return np.unique(np.round(places * float(last)).astype(np.int64).clip(0, last))


def _separable_parts(samples: Array, allowed: float) -> list[Array]:
    """Split samples into a sum of parts that vary along fewer axes, as far as they allow."""
    parts: dict[tuple[int, ...], Array] = {(): samples}
    for axis in range(1, samples.ndim):
        for axes, part in list(parts.items()):
            parts[axes] = part.mean(axis=axis, keepdims=True)
            parts[(*axes, axis)] = part - parts[axes]
    kept = [axes for axes, part in parts.items() if np.abs(part).max() > allowed / len(parts)]
    totals: dict[tuple[int, ...], Array] = {}
    for axes in sorted(kept, key=len, reverse=True):
        home = next((wider for wider in totals if set(axes) <= set(wider)), axes)
        totals[home] = totals.get(home, 0) + parts[axes]
    return list(totals.values())


class NodeFunction(NamedTuple):
    name: str
    at: OnNodes  # its values have a first axis, for several functions that are fitted as one
    axes: Sequence[int]  # along which it varies
    bands: Bands  # whose grid it is on

    @property
    def _counts(self) -> list[int]:
        """The qubits that it depends on, for each axis."""
        return [given.num_qubits * (a in self.axes) for a, given in enumerate(self.bands.axes)]

    @property
    def _is_all_checked(self) -> bool:
        return self.bands.has_samples or sum(self._counts) <= _ALL_CHECKED_QUBITS

    def _batches(self) -> Iterator[list[Array]]:
        if self._is_all_checked:
            whole = [range(1 << count) for count in self._counts]
            yield from (nodes_of(within(whole, s)) for s in slabs(list(map(len, whole)), _BATCH))
            return
        nodes = checked_nodes(self.bands.counts, self.bands.point_rows)
        for first in range(0, len(nodes[0]), _BATCH):
            yield [indices[first : first + _BATCH] for indices in nodes]

    def largest(self) -> float:
        return max(float(np.abs(self.at(nodes)).max()) for nodes in self._batches())

    def _series_at(self, series: Array, nodes: Sequence[Array]) -> Array:
        values = np.moveaxis(series, 0, -1).reshape(-1)
        for count, indices, given in zip(series.shape[1:], nodes, self.bands.axes, strict=True):
            cycles = indices[..., None, None] / 2.0 ** (given.num_qubits + 1)
            waves = np.exp(2j * math.pi * cycles * wave_numbers(count))
            values = (waves @ values.reshape(*values.shape[:-1], count, -1))[..., 0, :]
        return np.moveaxis(values, -1, 0)

    def _fit(self, part: Array, nodes: Sequence[Array], allowed: float, slack: float) -> Array:
        varying = [axis for axis, size in enumerate(part.shape[1:]) if size > 1]
        series, share = part, 1 / max(len(varying), 1)
        for axis in varying:
            period, rows = 2 << self._counts[axis], unfolded(part, axis + 1)
            most = min(_MOST_WAVES[len(self.axes) - 1], period)
            fit = fit_extension(
                nodes[axis] / float(period), rows, share * allowed, slack**share, most
            )
            if fit is None:
                raise NotSmoothError(self.name)
            series = along(fit.series, along(fit.projection, series, axis + 1), axis + 1)
        return np.where(np.abs(series) > _ROUND_OFF * np.abs(series).max(), series, 0)

    def series(self, allowed: float, slack: float, by_axes: bool) -> tuple[list[Array], float]:
        """Return series that add up to it, and their largest error.

        Each has a one-norm of up to about `slack` times its largest value, if it can. There is one
        series, or with `by_axes` one for each part that depends on fewer axes.
        """
        nodes = [_sample_nodes(count, _SAMPLES[len(self.axes) - 1]) for count in self._counts]
        samples = self.at(np.ix_(*nodes))
        samples = np.broadcast_to(samples, (len(samples), *map(len, nodes)))
        unit = float(np.abs(samples).max()) or 1.0
        for share in _FIT_SHARES:
            scaled, tol = samples / unit, share * allowed / unit
            parts = _separable_parts(scaled, tol) if by_axes else [scaled]
            found = [unit * self._fit(part, nodes, tol / len(parts), slack) for part in parts]
            if sum(np.abs(series).sum() for series in found) > _MOST_ONE_NORM * unit * len(samples):
                break

            def misfit(nodes: Sequence[Array], found: Sequence[Array] = found) -> Array:
                return self.at(nodes) - sum(self._series_at(series, nodes) for series in found)

            error = self._replace(at=misfit).largest() * (1 if self._is_all_checked else _SAFETY)
            if error <= allowed:
                return found, error
        raise NotSmoothError(self.name)
