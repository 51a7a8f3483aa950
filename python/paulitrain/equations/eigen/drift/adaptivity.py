"""The levels under a drift: solve, refine, and check against the same mesh at a lower degree."""

import math
import time
from typing import NamedTuple

import numpy as np

from paulitrain._checks import Array
from paulitrain._levels import RITZ_ROUND_OFF, Stage
from paulitrain._progress import Bar
from paulitrain._runtime import cached
from paulitrain.elements.box.axis_space import AxisMesh
from paulitrain.elements.box.costs import unknowns_of
from paulitrain.equations.box_discretization import BoxDiscretization
from paulitrain.equations.box_driver import box_setting
from paulitrain.equations.discretization import Hints, Solved
from paulitrain.equations.eigen.box.eigenproblem import Runner
from paulitrain.equations.eigen.drift.eigenpairs import (
    GUARDS,
    Pairs,
    balancing_exponents,
    drift_pairs,
)
from paulitrain.equations.eigen.line.selection import Wanted
from paulitrain.equations.equation import Task
from paulitrain.equations.steady import Steady
from paulitrain.linalg.operators import Frames
from paulitrain.problems.box import BoxDefinition

# All of these are tuned. An element spans up to so many e-folds of the balancing factor. Past the
# second count over the whole box, the eigenfunctions would leave the range of float64.
_E_FOLDS, _MOST_E_FOLDS = 3, 640
# A level's error is about the square of its indicator, which is first taken to this share of the
# tolerance's root. No indicator is taken under the second figure.
_FIRST_SHARE, _LEAST_TARGET = 0.01, 1e-14
# An error is taken for this many times the change from a lower degree.
_SAFETY = 2
# Without symmetry, a level is not stationary under errors in its vector.
_ROUND_OFF = 4 * RITZ_ROUND_OFF
# A mesh has at least this many unknowns for each level.
_UNKNOWNS_PER_LEVEL = 8
_MAX_MESHES = 20


class DriftLevels(NamedTuple):
    """The wanted levels, in natural units."""

    discretization: BoxDiscretization
    values: Array
    vectors: Array  # as rows of unit mass
    errors: Array
    scales: Array  # the sizes of their energies, added
    gaps: Array  # to the nearest other level
    indicator: float
    is_complete: bool
    history: list[Stage]


def _first_mesh(
    definition: BoxDefinition, wanted: Wanted, runner: Runner, bar: Bar
) -> BoxDiscretization:
    task = Task(Steady(), 0.0, 0.0, 0.0, np.ones(1), _FIRST_SHARE, bar)
    setting = box_setting(definition, None, task, runner.workers)
    coefficients, count = setting.coefficients, wanted.first + wanted.k + GUARDS
    energy = coefficients.bottom + coefficients.height_of(count)
    first = BoxDiscretization.first(setting, energy, Hints())
    meshes: list[AxisMesh] = []
    profiles = [balancing_exponents(first.operator, axis) for axis in range(len(definition.box))]
    if sum(np.ptp(exponents) for _, exponents in profiles) > _MOST_E_FOLDS:
        raise ValueError(
            f"under this drift the eigenfunctions grow by over exp({_MOST_E_FOLDS}) across the "
            "domain, which float64 cannot hold; shorten it"
        )
    for space, profile in zip(first.operator.system.spaces, profiles, strict=True):
        e_folds = np.abs(np.diff(np.interp(space.mesh.vertices / space.line.size, *profile)))
        meshes.append(space.mesh.split(1 + (e_folds // _E_FOLDS).astype(np.int64)))
    while unknowns_of(meshes) < _UNKNOWNS_PER_LEVEL * count:
        meshes = [mesh.halved() for mesh in meshes]
    return BoxDiscretization(setting, meshes, Hints(), first.accuracy)


def _chosen(pairs: Pairs, wanted: Wanted, origin: complex) -> Array:
    if wanted.near is None:
        return wanted.first + np.arange(wanted.k)
    return np.sort(np.argsort(np.abs(pairs.values - origin), kind="stable")[: wanted.k])


def unit_vectors(discretization: BoxDiscretization, vectors: Array) -> Array:
    vectors = vectors / np.abs(vectors).max(axis=1, keepdims=True)
    masses = [np.vdot(u, discretization.operator.mass(u)).real for u in vectors]
    return np.asarray(vectors / np.sqrt(masses)[:, None])


class _MeshLevels:
    """The levels on one mesh, around a shift that lies off any round value, as a level may not."""

    def __init__(
        self, mesh: BoxDiscretization, wanted: Wanted, seed: int, last: "_MeshLevels | None"
    ) -> None:
        self.mesh, self._wanted, self._seed, began = mesh, wanted, seed, time.perf_counter()
        self._origin: complex = mesh.bottom - 1 / math.e
        if wanted.near is not None:
            self._origin = wanted.near / mesh.value_unit * (1 + 1e-5 / math.e) - 1e-3 / math.e
        elif last:
            # From a shift that is far below them, the levels would look alike.
            lowest, spread = (
                last.pairs.values[0].real,
                np.abs(last.pairs.values - last.pairs.values[0]),
            )
            self._origin = lowest - max(np.median(spread) / 2, abs(lowest) / 1e6)
        count = len(last.pairs.values) if last else wanted.first + wanted.k + GUARDS
        self.pairs: Pairs = drift_pairs(
            mesh.operator, wanted, self._origin, count, seed, is_search=True
        )
        chosen = _chosen(self.pairs, wanted, self._origin)
        self.values, self.vectors = (
            self.pairs.values[chosen],
            unit_vectors(mesh, self.pairs.vectors[chosen]),
        )
        snapshots = np.array([u / mesh.operator.norm(u) for u in self.vectors])
        self.indicators = mesh.indicators(Solved(Frames.exact(snapshots), Hints()), snapshots)
        energies = np.array([np.abs(mesh.operator.term_energies(u)).sum() for u in self.vectors])
        self.scales = np.maximum(np.maximum(energies, np.abs(self.values)), 1.0)
        cells = [len(axis.degrees) for axis in mesh.operator.system.meshes]
        depth, seconds = round(math.log2(min(cells))), time.perf_counter() - began
        stage = Stage(
            "cells", depth, 0, None, math.prod(cells), self.values * mesh.value_unit, seconds
        )
        self.history: list[Stage] = [*(last.history if last else []), stage]

    @cached
    def errors(self) -> Array:
        coarse, count = self.mesh.coarsened(Hints()).operator, len(self.pairs.values) + GUARDS
        check = drift_pairs(coarse, self._wanted, self._origin, count, self._seed, is_search=False)
        changes = np.abs(self.values[:, None] - check.values).min(axis=1)
        # One level's change may be small by chance.
        changes = np.maximum(changes, np.mean(changes / self.scales) * self.scales)
        return np.asarray(_SAFETY * changes + _ROUND_OFF * self.scales)


def solve_levels(
    definition: BoxDefinition, wanted: Wanted, tol: float, runner: Runner, bar: Bar
) -> DriftLevels:
    levels = _MeshLevels(_first_mesh(definition, wanted, runner, bar), wanted, runner.seed, None)
    target, last_excess, failures = _FIRST_SHARE * math.sqrt(tol), math.inf, 0
    for _ in range(_MAX_MESHES):
        runner.tick()
        mesh, indicators, finer = levels.mesh, levels.indicators, None
        if indicators.total > target:
            finer = mesh.refined(indicators, target, Hints(), may_repeat=False)
        if finer is None:
            excess = float(np.max(levels.errors / levels.scales)) / tol
            failures += excess > last_excess / 2
            if excess <= 1 or failures > 1:
                break
            # The indicators see nothing of the left eigenfunctions. So if a lower target has not
            # helped, all elements are refined. If that does not either, the error is round-off.
            lower = min(target, indicators.total) / 2 / math.sqrt(excess)
            target, last_excess = max(lower, _LEAST_TARGET), excess
            finer = (
                None if failures else mesh.refined(indicators, target, Hints(), may_repeat=False)
            )
            if (finer := finer or mesh.enriched()) is None:
                break
        levels = _MeshLevels(finer, wanted, runner.seed, levels)
    gaps = np.sort(np.abs(levels.values[:, None] - levels.pairs.values), axis=1)[:, 1]
    return DriftLevels(
        levels.mesh,
        levels.values,
        levels.vectors,
        levels.errors,
        levels.scales,
        gaps,
        levels.indicators.total,
        levels.pairs.is_complete,
        levels.history,
    )
