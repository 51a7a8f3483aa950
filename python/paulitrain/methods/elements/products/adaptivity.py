"""The hp solve on several axes: search the whole box, then estimate and refine."""

import math
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from paulitrain._checks import EPSILON, Array
from paulitrain._memory import require_memory
from paulitrain._workers import Workers
from paulitrain.methods.elements.products.axis_space import AxisMesh
from paulitrain.methods.elements.products.contraction import States
from paulitrain.methods.elements.products.costs import Costs, unknowns_of
from paulitrain.methods.elements.products.eigensolver import Eigensolver, in_elements
from paulitrain.methods.elements.products.estimates import (
    indicators,
    kinetic_energies,
    quadrature_errors,
    roughness_errors,
)
from paulitrain.methods.elements.products.landscape import Landscape
from paulitrain.methods.elements.products.layout import Layout
from paulitrain.methods.elements.products.levels import (
    OTHERS,
    ROUND_OFF,
    Levels,
    aims_for,
    chosen_levels,
    magnification,
)
from paulitrain.methods.elements.products.meshing import first_mesh, merged, refined
from paulitrain.methods.elements.products.modes import Band
from paulitrain.methods.elements.products.system import System
from paulitrain.methods.elements.selection import Wanted
from paulitrain.methods.levels import Stage

# Guards are the levels above the wanted ones. There are this many, or this share of the others.
_LEAST_GUARDS, _GUARD_SHARE, _MAX_GUARDS = 3, 0.15, 64
# The last guard lies above the wanted levels by at least this share of the mean spacing.
_CLEAR_GAP = 0.2
# The search ends at residuals of this share of the levels' spread. Tuned: a level that the start
# hardly held has come to light by then.
_SEARCH = 1e-6
# Residuals get this share of an aim, and a rough coefficient's sums this share of the error.
_RESIDUAL_SHARE, _QUADRATURE_SHARE = 0.2, 0.03
# A mesh may have this many times the unknowns of the last, or this share of the limits.
_MAX_GROWTH, _FREE_LOAD = 5, 0.02
# A tolerance that is out of reach is given up at this share of the limits.
_HOPELESS_LOAD = 0.1
_MAX_MESHES = 40
# A plan aims this far below the tolerance, since another mesh would cost more. Both are tuned.
_SMOOTH_MARGIN, _MARGIN = 0.2, 0.7


class Target(NamedTuple):
    tol: float
    # Tighter tolerances, each with the share of the limits that it is worth.
    extras: Sequence[tuple[float, float]] = ()


class Adaptivity:
    def __init__(
        self,
        layout: Layout,
        wanted: Wanted,
        target: Target,
        seed: int,
        workers: Workers,
        threads: int,
        tick: Callable[[], object],
    ) -> None:
        self._layout, self._wanted, self._target = layout, wanted, target
        self._workers, self._tick = workers, tick
        self.landscape, self._costs = Landscape(layout), Costs.here(layout, threads)
        self._solver = Eigensolver(self.landscape, self._costs, np.random.default_rng(seed))
        self.history: list[Stage] = []
        self._began = time.perf_counter()

    def _system(self, meshes: Sequence[AxisMesh], tol: float) -> System:
        tol = min(max(_QUADRATURE_SHARE * tol, ROUND_OFF), 1e-4)
        return System(self._layout, self.landscape, meshes, tol, self._workers)

    def _capacity(self, system: System) -> int:
        """How many levels the mesh has."""
        masses = system.terms[-1].weights > 0
        if not self._layout.is_nodal or masses.all():
            return math.prod(system.shape) if system.is_free is None else int(system.is_free.sum())
        return int(
            np.sum(
                np.broadcast_to(masses, system.shape)
                & self._layout.grid.is_outside_holes(np.ogrid[tuple(map(slice, system.shape))])
            )
        )

    def _judge(self, system: System, states: States, tol: float) -> Levels:
        values, kinetic = states.ritz.values, kinetic_energies(system, states)
        wanted = chosen_levels(values, self._wanted, self.landscape.value_unit)
        is_whole, residuals = len(values) == self._capacity(system), np.abs(states.ritz.residuals)
        from_residuals = np.minimum(
            residuals * magnification(values, wanted, self._solver.reach, is_whole),
            np.sqrt(residuals * self._solver.reach) + residuals,
        )
        levels = Levels(system, states, wanted, kinetic, [], [], values, from_residuals)
        aims = aims_for(values, wanted, levels.scales, tol)
        return levels._replace(
            indicators=[
                indicators(system, states, aims, axis) for axis in range(len(system.spaces))
            ],
            quadrature=quadrature_errors(system, states, aims),
            aims=aims,
        )

    def _record(self, levels: Levels) -> None:
        meshes, now = levels.system.meshes, time.perf_counter()
        depth = min(int(mesh.vertices[-1] // mesh.sizes.max()).bit_length() for mesh in meshes) - 1
        size, values = (
            math.prod(len(mesh.degrees) for mesh in meshes),
            levels.values * self.landscape.value_unit,
        )
        self.history.append(
            Stage(
                "cells",
                max(depth, 0),
                levels.states.ritz.steps,
                None,
                size,
                values,
                now - self._began,
            )
        )
        self._began = now
        self._tick()

    def _more_guards(self, levels: Levels) -> int:
        """How many levels to add, so that a clear gap lies between the wanted ones and the last."""
        values, errors, top = levels.values, levels.errors, levels.wanted.stop - 1
        guards, room = len(values) - 1 - top, self._capacity(levels.system) - len(values)
        if self._wanted.near is not None and guards < _LEAST_GUARDS:
            beyond = self.landscape.count_below(self._wanted.near.real / self.landscape.value_unit)
            missing = beyond - self.landscape.count_below(values[-1])
            return min(room, int(min(missing, len(values))) + self._wanted.k + _LEAST_GUARDS)
        spacing = (values[-1] - values[0]) / len(values)
        if (
            values[-1] - values[top]
            > _CLEAR_GAP * spacing + errors[top] + ROUND_OFF * levels.kinetic[top]
        ):
            return 0
        return max(0, min(guards, _MAX_GUARDS - guards, room))

    def _first_meshes(self, value: float, count: int) -> list[AxisMesh]:
        axes = range(len(self._layout.marks))
        meshes = [first_mesh(self._layout, self.landscape, axis, value, count) for axis in axes]
        while unknowns_of(meshes) < 4 * count and not all(mesh.is_exact.all() for mesh in meshes):
            meshes = [mesh.halved() for mesh in meshes]
        return meshes

    def _require(self, meshes: Sequence[AxisMesh], count: int) -> None:
        sides = " x ".join(str(mesh.degrees.sum()) for mesh in meshes)
        require_memory(
            self._costs.bytes(meshes, count, False),
            f"the search for the lowest {count} levels on {sides} unknowns",
            "ask for fewer or lower levels, or use a smaller box or smoother coefficients",
        )

    def _search(self) -> Levels:
        """Find all levels up to the guards, on a mesh that follows their waves everywhere."""
        wanted, landscape = self._wanted, self.landscape
        count = wanted.first + wanted.k
        if wanted.near is not None:
            count += int(
                min(0.8 * landscape.count_below(wanted.near.real / landscape.value_unit), 1e9)
            )
        count += max(_LEAST_GUARDS, int(_GUARD_SHARE * count))
        # No mesh for more levels than this could fit.
        require_memory(
            100.0 * count * min(count, math.prod(line.size for line in self._layout.grid.lines)),
            f"the search for the lowest {count} levels",
            "ask for fewer or lower levels",
        )
        highest = landscape.level(count + 2 * math.sqrt(count))
        height = highest - landscape.bottom
        band, levels = Band(landscape.bottom, highest, height / 2), None
        meshes = self._first_meshes(highest, count)
        if self._solver.has_good_modes(landscape, band):
            # Then a high degree costs little, and shows the rate at which it converges.
            meshes = [AxisMesh.stable(mesh.vertices, mesh.degrees + 5) for mesh in meshes]
        while True:
            self._require(meshes, count)
            is_same = levels is not None and meshes is levels.system.meshes
            system = levels.system if levels and is_same else self._system(meshes, 1e-3)
            if (capacity := self._capacity(system)) < wanted.first + wanted.k:
                raise ValueError(
                    f"k is {wanted.k}, but this grid has only {capacity} levels outside the holes "
                    "and the places where w is zero; use more qubits"
                )
            count = min(count, capacity)
            known = in_elements(system, levels.states) if levels else np.zeros((0, 0))
            states = self._solver.search(
                system, band, count, known, self._search_aims
            )
            levels = self._judge(system, states, self._target.tol)
            self._record(levels)
            band, more = levels.band, self._more_guards(levels)
            needed = self._first_meshes(levels.values[levels.wanted.stop - 1], count)
            if unknowns_of(needed) > 1.5 * unknowns_of(meshes):
                meshes, more = list(map(merged, meshes, needed)), more + _LEAST_GUARDS
            elif not more:
                return levels
            count += more

    def _search_aims(self, values: Array) -> Array:
        wanted = chosen_levels(values, self._wanted, self.landscape.value_unit)
        spread = max(values[-1] - values[0], 1e-6 * self._solver.reach)
        floor = (100 * EPSILON * np.abs(values).max()) ** 2 / spread
        aims = _SEARCH * spread + OTHERS / 3 * np.maximum(values - values[wanted.stop - 1], 0)
        return np.asarray(np.maximum(aims, floor))

    def _plan(self, levels: Levels, tol: float) -> tuple[list[AxisMesh], float]:
        """Meshes for a tolerance, or as far towards it as one step may go, and the tolerance met."""
        meshes, count = levels.system.meshes, len(levels.values)
        aims = aims_for(levels.values, levels.wanted, levels.scales, tol)
        counts = np.max((levels.from_quadrature / aims)[levels.wanted]) / (
            sum(map(np.sum, levels.quadrature)) or 1
        )
        parts = []
        for own, from_rules in zip(levels.indicators, levels.quadrature, strict=True):
            truncation = np.max(own.errors * np.reshape(levels.correction / aims, (-1, 1)), axis=0)
            # Where the rule is to blame, the terms of u say little of the rate.
            orders = np.where(
                counts * from_rules > truncation, np.minimum(own.orders, 8), own.orders
            )
            parts.append((truncation + counts * from_rules, orders, own.sides))
        allowed = (_SMOOTH_MARGIN if self._layout.is_smooth else _MARGIN) / sum(len(mesh.degrees) for mesh in meshes)
        while True:
            plans = [
                refined(mesh, marks, excess / allowed, orders, sides)
                for mesh, marks, (excess, orders, sides) in zip(
                    meshes, self._layout.marks, parts, strict=True
                )
            ]
            finer = [mesh for mesh, _ in plans]
            load = self._solver.load(finer, count)
            is_modest = (
                unknowns_of(finer) <= _MAX_GROWTH * unknowns_of(meshes) or load <= _FREE_LOAD
            )
            if (is_modest and load <= 1) or _is_same(finer, meshes):
                return finer, tol * max(1.0, allowed * sum(left.sum() for _, left in plans))
            allowed *= 2

    def _next(self, levels: Levels) -> tuple[list[AxisMesh], float] | None:
        """The next meshes and their tolerance, or None if it is done."""
        for tol, worth in self._target.extras:
            if levels.meets(tol):
                return None
            meshes, expected = self._plan(levels, tol)
            if self._solver.load(meshes, len(levels.values)) <= worth:
                return meshes, expected
        tol = max(self._target.tol, 2 * ROUND_OFF)
        return (
            None if levels.meets(tol) and self._has_states(levels, tol) else self._plan(levels, tol)
        )

    def _has_states(self, levels: Levels, tol: float) -> bool:
        aims = aims_for(levels.values, levels.wanted, levels.scales, tol)
        return bool(np.all((levels.truncation + levels.from_residuals <= aims)[levels.wanted]))

    def _on_mesh(self, last: Levels, meshes: Sequence[AxisMesh], tol: float) -> Levels:
        """Solve until the residuals are small beside the tolerance, or beside what the mesh allows."""
        is_same = _is_same(meshes, last.system.meshes)
        system = (
            last.system
            if is_same and last.system.quadrature_tol <= tol
            else self._system(meshes, tol)
        )
        aims = aims_for(last.values, last.wanted, last.scales, tol)
        is_whole = len(aims) == self._capacity(system)
        aims *= _RESIDUAL_SHARE / magnification(
            last.values, last.wanted, self._solver.reach, is_whole
        )
        if self._layout.is_nodal:
            # There the states are the stencil's own, and cost little more to round-off.
            aims[last.wanted] = (1e4 * EPSILON * last.scales[last.wanted]) ** 2 / last.band.spread
        levels = self._judge(
            system, self._solver.improve(system, last.band, last.states, last.errors, aims), tol
        )
        self._record(levels)
        if is_same:
            return levels._replace(correction=last.correction)
        before, after = last._replace(correction=1.0).truncation, levels.truncation
        drops = (
            last.values
            - levels.values
            - 3 * (last.errors - last.truncation)
            - levels.from_quadrature
        )
        with np.errstate(all="ignore"):
            shortfall = np.nan_to_num(drops / np.maximum(before - after, before / 4), posinf=1.0)
        return levels._replace(correction=np.maximum(shortfall, 1.0))

    def _is_hopeless(self, last: Levels, levels: Levels) -> bool:
        """Whether it has grown costly, and at its present rate would pass the limits."""
        load, tol = self._solver.load(levels.system.meshes, len(levels.values)), self._target.tol
        before, after = (np.max((one.errors / one.scales)[one.wanted]) for one in (last, levels))
        growth = unknowns_of(levels.system.meshes) / unknowns_of(last.system.meshes)
        if load < _HOPELESS_LOAD or after <= tol or growth < 1.2:
            return False
        rate = math.log(before / after) / math.log(growth)
        return rate * math.log(2 / load) < math.log(after / tol)

    def run(self) -> Levels:
        levels, repeats = self._search(), 0
        while (step := self._next(levels)) is not None:
            repeats = repeats + 1 if _is_same(step[0], levels.system.meshes) else 0
            is_settled = np.all((levels.from_residuals <= levels.errors / 2)[levels.wanted])
            if repeats > 2 or (repeats and is_settled) or len(self.history) > _MAX_MESHES:
                break
            last, levels = levels, self._on_mesh(levels, *step)
            if self._is_hopeless(last, levels):
                break
        errors, scales = roughness_errors(levels.system, levels.states), levels.scales
        # One state's two sums may agree by chance.
        typical = np.mean(errors / scales) * scales
        return levels._replace(from_roughness=np.maximum(errors, typical / 2))


def _is_same(meshes: Sequence[AxisMesh], others: Sequence[AxisMesh]) -> bool:
    return all(all(map(np.array_equal, a, b)) for a, b in zip(meshes, others, strict=True))
