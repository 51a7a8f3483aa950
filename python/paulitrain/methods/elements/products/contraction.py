"""Solving in a few functions on each axis (a Tucker basis), which grows from the residuals.

The full product space is visited only to form a residual, one state at a time.
"""

import abc
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from paulitrain._checks import Array
from paulitrain.cubature.tensors import (
    adjoint,
    along,
    along_each,
    left_singular,
    on_axis,
    outer_sum,
    squared,
    unfolded,
)
from paulitrain.methods.elements.products.forms import Basis
from paulitrain.methods.elements.products.lobpcg import Ritz, lobpcg
from paulitrain.methods.elements.products.modes import Modes, Separable, diagonalised
from paulitrain.methods.elements.products.system import System

# All three are tuned. A cycle aims this far below the last residuals, with so many steps at most;
# and what an axis leaves out may cost this share of an aim.
_CYCLE_GAIN, _CYCLE_STEPS = 1e-5, 15
_LEFT_OUT = 0.05
# The corrections are sketched by at least this many random combinations.
_LEAST_SKETCH = 12
# A new function counts if this share of it is not in the basis already.
_NEW = 1e-7
# A first basis of modes reaches this many times as high as the levels are thought to.
_FIRST_REACH = 2
_TOGETHER = 1 << 18


class States(NamedTuple):
    ritz: Ritz  # its vectors are in the product of the bases
    bases: Sequence[Basis]

    @property
    def cores(self) -> Array:
        return self.ritz.vectors.reshape(-1, *(basis.dimension for basis in self.bases))


def _other_values(modes: Sequence[Modes], axis: int) -> Array:
    return outer_sum(one.values for other, one in enumerate(modes) if other != axis).ravel()


def _needed(energies: Array, allowed: float) -> int:
    """How many must stay, from the first on, so that the others have no more than so much."""
    return int(np.sum(np.cumsum(energies[::-1]) > allowed))


class Contraction(abc.ABC):
    """Each axis's functions are held as combinations of the separable operator's modes."""

    def __init__(self, system: System, separable: Separable, rng: np.random.Generator) -> None:
        self._system, self._separable, self._rng = system, separable, rng
        self._modes = [separable.modes(axis) for axis in range(len(system.spaces))]
        self._test_on(system.shape)
        self._kept: list[Modes] = []
        self._cores = np.zeros(0)

    def _test_on(self, counts: Sequence[int]) -> None:
        """Take residuals in the product of so many modes."""
        parts = list(zip(self._system.spaces, self._modes, counts, strict=True))
        self._tests = [Basis(space, modes.columns[:, :count]) for space, modes, count in parts]
        self._totals = outer_sum(modes.values[:count] for _, modes, count in parts).ravel()

    def _in_modes(self, columns: Sequence[Array]) -> list[Array]:
        """Columns over each axis's unknowns, as columns over its modes."""
        roots = [np.sqrt(modes.values) for modes in self._modes]
        parts = zip(self._modes, roots, columns, strict=True)
        return [
            np.linalg.solve(modes.columns / root, own) / root[:, None] for modes, root, own in parts
        ]

    @abc.abstractmethod
    def start(self, cores: Array, columns: Sequence[Array], allowed: Array) -> None:
        """From states in some columns over the unknowns, of which each may lose so much energy."""

    @abc.abstractmethod
    def _summariser(self) -> Callable[[Array, Array], list[Array]]:
        """From rows of residuals and corrections, to what each axis must know of each state's."""

    @abc.abstractmethod
    def _enrich(self, summaries: Sequence[Array], aims: Array) -> None: ...

    def _tidy(self, states: States, aims: Array, allowed: Array) -> States:
        return states

    def iterate(self, aims: Array, max_steps: int = _CYCLE_STEPS) -> States:
        """Solve in the present basis. The residuals are those within it."""
        parts = zip(self._system.spaces, self._modes, self._kept, strict=True)
        bases = [Basis(space, modes.columns @ kept.columns) for space, modes, kept in parts]
        totals = outer_sum(kept.values for kept in self._kept).ravel()
        ritz = lobpcg(
            self._system.pencil(bases),
            lambda loads, values, every: self._separable.solve(loads, totals, values, every),
            self._cores.reshape(len(self._cores), -1),
            lambda _: aims,
            max_steps,
        )
        self._cores = (states := States(ritz, bases)).cores
        return states

    def _residuals(self, states: States) -> list[Array]:
        """Those in the full space, and then each axis's summaries."""
        pencil, (values, vectors, *_) = self._system.pencil(self._tests, states.bases), states.ritz
        summarise = self._summariser()

        def task(own: slice) -> list[Array]:
            loads, mass = pencil.apply_alone(vectors[own])
            mass *= values[own, None]
            loads -= mass
            corrections = self._separable.solve(loads, self._totals, values[own], values)
            residuals = np.einsum("ij,ij->i", loads.conj(), corrections).real
            return [residuals, *summarise(loads, corrections)]

        together = max(1, _TOGETHER // len(self._totals))
        parts = pencil.workers.over(task, len(values), len(values) * pencil.work, together)
        return list(map(np.concatenate, zip(*parts, strict=True)))

    def solve(self, aims: Array, max_cycles: int) -> States:
        """The residuals are those in the full space."""
        states = self.iterate(aims, 0)
        steps = states.ritz.steps
        for cycle in range(max_cycles + 1):
            residuals, *summaries = self._residuals(states)
            if cycle == max_cycles or np.all(residuals <= aims):
                break
            nearer = np.maximum(aims, _CYCLE_GAIN * residuals)
            self._enrich(summaries, nearer)
            states = self.iterate(nearer / 2)
            steps += states.ritz.steps
            states = self._tidy(states, nearer, _LEFT_OUT * nearer)
        return states._replace(ritz=states.ritz._replace(residuals=residuals, steps=steps))


class LowestModes(Contraction):
    """For a smooth problem that nearly separates, the lowest modes are as good as any functions."""

    def _keep(self, counts: Sequence[int]) -> None:
        pairs = zip(self._modes, counts, strict=True)
        self._kept = [Modes(np.eye(len(m.values), count), m.values[:count]) for m, count in pairs]
        cores = self._cores[(slice(None), *map(slice, counts))]
        self._cores = np.pad(
            cores, [(0, 0), *((0, n - m) for n, m in zip(counts, cores.shape[1:], strict=True))]
        )

    def _marginals(self, energies: Array) -> list[Array]:
        energies, axes = (
            energies.reshape(-1, *(b.dimension for b in self._tests)),
            range(len(self._modes)),
        )
        return [energies.sum(axis=tuple(a + 1 for a in axes if a != axis)) for axis in axes]

    def start(self, cores: Array, columns: Sequence[Array], allowed: Array) -> None:
        moves, counts = self._in_modes(columns), []
        for axis, (modes, move) in enumerate(zip(self._modes, moves, strict=True)):
            energies = squared(along(move, cores, axis + 1)).sum(
                axis=tuple(a + 1 for a in range(len(moves)) if a != axis)
            )
            counts.append(min(_needed(modes.values * ((1 / allowed) @ energies), 1), move.shape[1]))
        self._cores = along_each(
            [move[:count] for move, count in zip(moves, counts, strict=True)], cores
        )
        self._keep(counts)

    def start_afresh(self, count: int, spread: float) -> None:
        """From the lowest products of modes, and a random part that lets no symmetry hide a level."""
        # The first basis reaches every place where the mean field overrates a well.
        lowest = np.partition(self._totals, min(2 * count, len(self._totals) - 1))[: 2 * count]
        top = max(lowest.max() - self._totals[0], spread + self._separable.misfit / _FIRST_REACH)
        counts = [
            max(2, int(np.sum(m.values - m.values[0] <= _FIRST_REACH * top))) for m in self._modes
        ]
        totals = outer_sum(m.values[:n] for m, n in zip(self._modes, counts, strict=True)).ravel()
        weights = 1 / (1 + ((totals - totals[0]) / top) ** 2)
        rows = self._rng.standard_normal((count, len(totals))) * (
            0.2 * weights / np.linalg.norm(weights)
        )
        rows[np.arange(count), np.argsort(totals, kind="stable")[:count]] += 1
        self._cores = rows.reshape(count, *counts).astype(self._system.dtype)
        self._keep(counts)

    def solve(self, aims: Array, max_cycles: int) -> States:
        """The next modes usually hold all that is missing, and cost far less to try than all."""
        nearby = np.minimum([2 * len(kept.values) + 4 for kept in self._kept], self._system.shape)
        if 4 * math.prod(nearby) < len(self._totals):
            self._test_on(nearby.tolist())
            super().solve(aims / 2, max_cycles)
            self._test_on(self._system.shape)
        return super().solve(aims, max_cycles)

    def _summariser(self) -> Callable[[Array, Array], list[Array]]:
        return lambda loads, corrections: self._marginals((loads.conj() * corrections).real)

    def _enrich(self, summaries: Sequence[Array], aims: Array) -> None:
        needed = (_needed((1 / aims) @ energies, _LEFT_OUT) for energies in summaries)
        # The new modes' own residuals will reach a little further.
        self._keep(
            [
                min(count + count // 8 + 1, len(modes.values))
                if count > len(kept.values)
                else len(kept.values)
                for count, modes, kept in zip(needed, self._modes, self._kept, strict=True)
            ]
        )


def _leading(vectors: Array, units: Array) -> Array:
    """Orthonormal columns for all but a little of what these add to some orthonormal ones."""
    columns, sizes = left_singular(vectors - units @ (adjoint(units) @ vectors))
    return columns[:, : _needed(sizes**2, _LEFT_OUT)]


class SingularVectors(Contraction):
    """The leading singular vectors of the states and of their corrections (higher-order SVD)."""

    def _adopt(self, spans: Sequence[Array], old: Sequence[Array]) -> None:
        """Move the cores from old columns to the diagonalised spans of others, which hold them."""
        self._kept, moves = [], []
        for modes, span, columns in zip(self._modes, spans, old, strict=True):
            roots = np.sqrt(modes.values)[:, None]
            span = roots * span
            units, sizes = left_singular(span / np.linalg.norm(span, axis=0))
            units = units[:, sizes > _NEW] / roots
            self._kept.append(kept := diagonalised(units, units))
            moves.append(adjoint(kept.columns * roots) @ (columns * roots) / kept.values[:, None])
        self._cores = along_each(moves, self._cores)

    def _truncate(self, allowed: Array) -> None:
        scaled, spans, rows = self._cores / on_axis(np.sqrt(allowed), 0, self._cores.ndim), [], []
        for axis, kept in enumerate(self._kept):
            others, lines = _other_values(self._kept, axis), unfolded(scaled, axis + 1)
            # An entry's energy is the sum of two values. Their geometric mean stands for it.
            own = kept.values[:, None] ** 0.25
            weighted = own * lines * np.tile(others**0.25, len(allowed))
            rotation = left_singular(weighted)[0]
            columns, duals = rotation / own, adjoint(rotation * own)
            squares = squared(duals @ lines).reshape(-1, len(allowed), len(others)).sum(axis=1)
            energies = kept.values @ squared(columns) * squares.sum(axis=1)
            energies += squared(columns).sum(axis=0) * (squares @ others)
            order = np.argsort(-energies)
            order = order[: _needed(energies[order], 1)]
            spans.append(kept.columns @ columns[:, order])
            rows.append(duals[order])
        self._cores = along_each(rows, self._cores)
        self._adopt(spans, spans)

    def start(self, cores: Array, columns: Sequence[Array], allowed: Array) -> None:
        self._cores, spans = cores, self._in_modes(columns)
        self._adopt(spans, spans)
        self._truncate(allowed)

    def _tidy(self, states: States, aims: Array, allowed: Array) -> States:
        self._truncate(allowed)
        return self.iterate(0.7 * aims)

    def _mixer(self, rows: int, columns: int) -> Array:
        return self._rng.uniform(-1, 1, (rows, columns)) * math.sqrt(3 / columns)

    def _summariser(self) -> Callable[[Array, Array], list[Array]]:
        """Two sketches: random combinations of a correction's lines along the axis.

        The second weighs each line by its energy along the other axes.
        """
        shape, mixers = self._system.shape, []
        for axis, kept in enumerate(self._kept):
            others = _other_values(self._modes, axis)[:, None]
            plain = self._mixer(
                len(others), max(_LEAST_SKETCH, len(kept.values) // (len(shape) - 1) ** 2)
            )
            mixers.append(np.hstack([plain, plain * np.sqrt(others)]))

        def sketches(_: Array, corrections: Array) -> list[Array]:
            lines = (
                np.moveaxis(corrections.reshape(-1, *shape), a + 1, 1) for a in range(len(shape))
            )
            return [
                own.reshape(*own.shape[:2], -1) @ mixer
                for own, mixer in zip(lines, mixers, strict=True)
            ]

        return sketches

    def _enrich(self, summaries: Sequence[Array], aims: Array) -> None:
        spans = []
        for modes, kept, sketch in zip(self._modes, self._kept, summaries, strict=True):
            own, across = (
                unfolded(half, 1)
                for half in np.split(sketch / np.sqrt(aims)[:, None, None], 2, axis=2)
            )
            mixer = self._mixer(own.shape[1], max(_LEAST_SKETCH, len(kept.values)))
            # The first are judged by their energy, and the second by their mass.
            roots = np.sqrt(modes.values)[:, None]
            new = _leading(roots * own @ mixer, roots * kept.columns / np.sqrt(kept.values))
            span = np.hstack([kept.columns, new / roots])
            spans.append(np.hstack([span, _leading(across @ mixer, np.linalg.qr(span)[0])]))
        self._adopt(spans, [kept.columns for kept in self._kept])
