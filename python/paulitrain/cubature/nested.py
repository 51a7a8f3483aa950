"""Moments of a rough function, by adaptive sums along one axis inside those along the next.

On the last axis, each jump or kink is located on each line, and the cells end there. The sum along
a line is then smooth in the other places, except where a line touches a curve. So on the other axes
cells are only halved.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from paulitrain._checks import Array
from paulitrain.cubature.gauss import Rule, Runs
from paulitrain.cubature.lines import (
    DEGREE,
    Cells,
    locate,
    refined,
    sample_places,
    tails,
    to_gauss_rule,
)
from paulitrain.cubature.survey import OnBox, variation
from paulitrain.cubature.tensors import along, banded_if_faster

# Lines are taken in batches that hold about this many numbers.
_BATCH = 1 << 21
# Halving stops once there are this many times as many cells as at first, as there are under noise.
_MAX_GROWTH = 16
# The error of a sum along a line is noise to the next axis, and shows in a tail up to this much.
_NOISE_GAIN = 2
# A value at a cell's end may be that of a pole. It counts for no more than this times the others.
_END_EXCESS = 100
# Each axis is summed this much more accurately than the one around it.
_INNER_SHARE = 0.3
# Tails that are this small beside the function's typical variation need no digits of their own.
# That is taken at a place in each cell where no pole is likely.
_FLOOR_SHARE, _OFF_CENTRE = 1e-3, 0.45


class Axis(NamedTuple):
    rule: Rule
    cells: Runs  # the first on each line, which lie within the rule's runs
    rounding: float  # in nodes, of a place


class _Level:
    """The sums along one axis and all later ones."""

    def __init__(self, f: OnBox, axes: Sequence[Axis], tol: float, floor: float) -> None:
        """A variation of f under `floor` counts as that much."""
        self._f, self._tol = f, tol
        self._rule, self._cells, self._rounding = axes[0]
        self._inner = _Level(f, axes[1:], _INNER_SHARE * tol, floor) if len(axes) > 1 else None
        self._floor = floor * math.prod(float(axis.cells.sizes.sum()) for axis in axes[1:])
        self._rest = self._inner.size if self._inner else 1
        self.size: int = len(self._rule) * self._rest
        # A cell is judged by the later sums under this weight, in which no symmetry cancels.
        own = 1 + (self._rule.points - self._rule.points[0]) / self._cells.sizes.sum()
        self.probe: Array = np.kron(own, self._inner.probe) if self._inner else own
        self._places = sample_places(*self._cells).reshape(1, -1)
        identity = np.tile(np.eye(DEGREE + 1), (len(self._cells.starts), 1, 1))
        blocks, numbers = self._moments(*self._cells, identity)
        matrix = np.zeros((len(self._rule), len(blocks), DEGREE + 1))
        np.add.at(matrix, (numbers, np.arange(len(blocks))[:, None]), blocks)
        self._matrix = banded_if_faster(matrix.reshape(len(matrix), -1))

    def _moments(self, starts: Array, sizes: Array, samples: Array) -> tuple[Array, Array]:
        """For samples as (cell, place, rest): what each adds to the rule's points, and to which."""
        runs, (offsets, matrices) = self._rule.runs_of(starts), to_gauss_rule(sizes)
        offsets += (starts - self._rule.runs.starts[runs])[:, None]
        polynomials, numbers = self._rule.lagrange(runs, offsets)
        return polynomials.transpose(0, 2, 1) @ (matrices @ samples), numbers

    def _sample(self, outer: Array, places: Array) -> tuple[Array, Array, Array]:
        """On a row of places for each line: the later sums, a number for each, and its noise."""
        shape = len(outer), places.shape[1]
        if self._inner is None:
            values = np.empty(shape)
            values[:] = self._f([*outer.T[:, :, None], places])
            return values[:, :, None], values, np.zeros((len(outer), 1))
        own = np.broadcast_to(places, shape).reshape(-1, 1)
        sums, noise = self._inner.sums(np.hstack([outer.repeat(shape[1], axis=0), own]))
        return (
            sums.reshape(*shape, -1),
            (sums @ self._inner.probe).reshape(shape),
            noise.reshape(shape),
        )

    def _errors(self, numbers: Array, noise: Array, sizes: Array) -> Array:
        found = tails(numbers, sizes, self._rounding) - _NOISE_GAIN * noise.max(axis=-1)
        errors: Array = np.maximum(found, 0) * sizes
        return errors

    def sums(self, outer: Array) -> tuple[Array, Array]:
        """For rows of places on the earlier axes: the moments, and the error of their total."""
        step = max(1, _BATCH // (self._places.size * self._rest))
        parts = [self._batch(outer[first : first + step]) for first in range(0, len(outer), step)]
        sums, noise = map(np.concatenate, zip(*parts, strict=True))
        return sums, noise

    def _batch(self, outer: Array) -> tuple[Array, Array]:
        count, (starts, sizes) = len(outer), self._cells
        samples, numbers, noise = self._sample(outer, self._places)
        numbers = numbers.reshape(count, len(starts), -1)
        noise = noise.reshape(count, len(starts) if self._inner else 1, -1)
        errors = self._errors(numbers, noise, sizes)
        lines, cells = np.nonzero(errors)
        allowed = self._tol * (_variations(numbers[lines, cells]) + self._floor) * sizes[cells]
        fails = errors[lines, cells] > allowed
        lines, cells, allowed = lines[fails], cells[fails], allowed[fails]
        errors[lines, cells] = samples.reshape(count, len(starts), -1)[lines, cells] = 0
        sums = along(self._matrix, samples, 1)
        total = np.sum(errors + noise.mean(axis=-1) * sizes, axis=1)
        self._refine(outer, Cells(lines, starts[cells], sizes[cells]), allowed, sums, total)
        return sums.reshape(count, -1), total

    def _refine(
        self, outer: Array, cells: Cells, allowed: Array, sums: Array, total: Array
    ) -> None:
        """Add the moments and errors of the cells that failed, in place."""
        # From here on a cell's `lines` is its first ancestor, which has the line and the tolerance.
        lines, cells = cells.lines, cells._replace(lines=np.arange(len(allowed)))
        budget = _MAX_GROWTH * len(outer) * len(self._cells.starts)

        def on_lines(which: Array, places: Array) -> Array:
            return np.broadcast_to(
                self._f([*outer[lines[which]].T[:, :, None], places]), places.shape
            )

        while len(cells.starts):
            nodes = np.full(len(cells.starts), -1)
            if self._inner is None:
                nodes, heights = locate(on_lines, cells, self._rounding)
                # From line to line, a jump moves by whole nodes.
                np.add.at(total, lines[cells.lines], heights * (0.5 + self._rounding))
            cells = refined(cells, nodes)
            budget -= len(cells.starts)
            samples, numbers, noise = self._sample(outer[lines[cells.lines]], cells.places())
            errors = self._errors(numbers, noise, cells.sizes)
            is_done = (errors <= allowed[cells.lines]) | (budget < 0)
            done, cells = cells.select(is_done), cells.select(~is_done)
            blocks, points = self._moments(done.starts, done.sizes, samples[is_done])
            np.add.at(sums, (lines[done.lines, None], points), blocks)
            np.add.at(
                total, lines[done.lines], errors[is_done] + noise[is_done].mean(1) * done.sizes
            )


def _variations(numbers: Array) -> Array:
    inside = numbers[:, 1:-1]
    bound = _END_EXCESS * np.maximum(np.ptp(inside, axis=1), np.abs(inside[:, 0]))
    variations: Array = np.minimum(np.ptp(numbers, axis=1), np.where(bound > 0, bound, math.inf))
    return variations


def nested_moments(f: OnBox, axes: Sequence[Axis], tol: float) -> Array:
    """The sums of f times each product of the rules' Lagrange polynomials.

    `tol` is the error allowed in a first cell, beside its size times the variation on it.
    """
    middles = [axis.cells.starts + _OFF_CENTRE * (axis.cells.sizes - 1) for axis in axes]
    floor = _FLOOR_SHARE * variation(f(list(np.meshgrid(*middles, indexing="ij", sparse=True))))
    sums, _ = _Level(f, axes, tol, floor).sums(np.zeros((1, 0)))
    return sums.reshape([len(axis.rule) for axis in axes])
