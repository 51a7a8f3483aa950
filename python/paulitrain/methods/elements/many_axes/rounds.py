"""Fit the potential where the states live, sweep, look at what fell short, and go round again."""

import math
import time
from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np

from paulitrain._checks import Array
from paulitrain.methods.elements.many_axes.equation import Equation
from paulitrain.methods.elements.many_axes.site import AxisSite
from paulitrain.methods.elements.many_axes.states import States, first_states
from paulitrain.methods.elements.many_axes.wells import find_wells
from paulitrain.methods.levels import Stage
from paulitrain.train import chain
from paulitrain.train.dmrg.block import Block
from paulitrain.train.dmrg.convergence import LEAST_BOND, Convergence, Goal, Outcome, guards_for
from paulitrain.train.fit_under_states import FitUnderStates

# The shares of the tolerance for the meshes and for the potential. The sweeps get the rest.
_MESH_SHARE, _FIT_SHARE = 0.1, 0.1
# The figures from here on are tuned. The first fit serves only a search.
_FIRST_FIT_TOL = 1e-5
# The potential and the kinetic energy share channels that agree to this.
_MERGING_TOL = 1e-13
# The potential is judged on each axis along this many lines through the states.
_LINES = 16
# A search is repeated if its meshes and fit were off by this share of the gap that it found.
_OF_THE_GAP = 0.1
_MOST_ROUNDS = 16


class Survey(NamedTuple):
    """What the wanted states show of their meshes and potential."""

    indicators: list[Array]  # for each axis and element
    misfit: float
    kinetic: Array  # of each state
    stencil_errors: Array  # the leading term of the distance from the differential equation
    differ_at_the_end: bool  # see Goal

    @property
    def from_meshes(self) -> float:
        return float(sum(map(np.sum, self.indicators)))

    @property
    def error(self) -> float:
        return self.from_meshes + self.misfit


class Solution(NamedTuple):
    states: States
    outcome: Outcome
    survey: Survey
    scales: Array  # of each value, for the tolerance
    history: list[Stage]


def _operator(potential: FitUnderStates) -> list[Array]:
    """Cores for AxisSite."""
    fit, terms, kinetic = potential.fit, [], []
    unit = fit.size or 1.0
    roots = [np.append(np.sqrt(own), 1.0)[:, None] for own in potential.chances]
    for core, table, own in zip(fit.cores, fit.tables, roots, strict=True):
        terms.append((own * (np.pad(table, ((0, 1), (0, 0))) @ core))[:, :, None])
        channels = np.zeros((2, len(own), 1, 2))
        channels[0, :-1, 0, 0] = channels[1, :-1, 0, 1] = own[:-1, 0]
        channels[0, -1, 0, 1] = unit
        kinetic.append(channels)
    kinetic[0], kinetic[-1] = kinetic[0][:1], kinetic[-1][..., 1:]
    cores = chain.compress(chain.add(terms, kinetic), _MERGING_TOL)
    for own in roots:
        own[-1] = unit
    return [core[:, :, 0] / own for core, own in zip(cores, roots, strict=True)]


def _misfit(states: States, potential: FitUnderStates) -> float:
    interpolations = [axis.to_fresh for axis in states.axes]
    misfit = potential.misfit(states.train, states.fresh_rules(), interpolations)
    return misfit + _MERGING_TOL * potential.fit.size


def _survey(states: States, potential: FitUnderStates, rng: np.random.Generator) -> Survey:
    rules = states.rules()
    digits = states.train.draw([rule.unit_columns for rule in rules], _LINES, rng)
    places = [rule.places[own] for rule, own in zip(rules, digits.T, strict=True)]
    points = np.transpose(places)
    indicators, kinetic, stencil, differences = [], [], [], []
    for axis, basis, densities in zip(*states[:2], states.train.densities(), strict=True):
        weights, functions = np.linalg.eigh(densities.sum(axis=0))
        natural = basis @ functions * np.sqrt(weights.clip(0))
        indicators.append(axis.indicators(natural, axis.lines_through(points)))
        kinetic.append(np.tensordot(densities, axis.kinetic(basis, basis, has_sides=False).T))
        stencil.append(np.tensordot(densities, axis.stencil_error(basis).T))
        differences.append(densities.var(axis=0).sum())
    totals = (np.sum(own, axis=0).real for own in (kinetic, stencil))
    return Survey(
        indicators,
        _misfit(states, potential),
        *totals,
        bool(np.linspace(-1, 1, len(rules)) @ differences > 0),
    )


class Rounds:
    def __init__(
        self,
        equation: Equation,
        k: int,
        tol: float,
        max_bond: int,
        seed: int,
        tick: Callable[[], object],
    ) -> None:
        self._equation, self._k, self._tol, self._max_bond, self._tick = (
            equation,
            k,
            tol,
            max_bond,
            tick,
        )
        self._rng, self._history = np.random.default_rng(seed), cast(list[Stage], [])

    def _scales(self, values: Array, kinetic: float) -> Array:
        """The unit is that of a constant state's neighbours, and so the least scale."""
        return np.asarray(np.maximum(np.abs(values), max(kinetic, 1.0)))

    def _goal(self, size: float, kinetic: float, floor: float) -> Goal:
        """Sweeps need not go far below the `floor` that the meshes and the fit set."""

        def allowed(values: Array, _: float) -> Array:
            share = 1 - _MESH_SHARE - _FIT_SHARE
            return np.asarray(
                np.maximum(share * self._tol * self._scales(values, kinetic), floor / 2)
            )

        return Goal(self._k, allowed, lambda _: self._max_bond, size)

    def _record(self, states: States, outcome: Outcome, start: float) -> None:
        meshes = [axis.mesh for axis in states.axes]
        depth = max(0, round(-math.log2(max(m.sizes.max() / m.sizes.sum() for m in meshes))))
        size, values = (
            sum(len(m.sizes) for m in meshes),
            outcome.values[: self._k] * self._equation.unit,
        )
        self._history.append(
            Stage("cells", depth, 0, None, size, values, time.perf_counter() - start)
        )

    def run(self) -> Solution:
        start, k, wells = time.perf_counter(), self._k, find_wells(self._equation, self._rng)
        states, kinetic, reach = first_states(
            self._equation, wells, k + guards_for(k), _MESH_SHARE * self._tol
        )
        atol, outcome, survey = _FIRST_FIT_TOL * max(kinetic, 1.0), None, None
        for _ in range(_MOST_ROUNDS):
            guide = states.lowest(k) if outcome else states
            potential = FitUnderStates(
                self._equation.potential, guide.train, guide.rules(), self._rng, atol=atol
            )
            sites = list(map(AxisSite, states.axes, _operator(potential), states.bases))
            block = Block(sites, states.train, self._rng)
            dimension = math.prod(axis.space.dimension for axis in states.axes)
            sweeps = Convergence(block, dimension, LEAST_BOND, self._tick)
            goal = self._goal(potential.fit.size, kinetic, _misfit(guide, potential))._replace(
                reach=reach
            )
            if not (outcome and survey) or survey.error > _OF_THE_GAP * (
                outcome.next_level - outcome.values[-1]
            ):
                outcome = sweeps.search(goal)
            if earlier := survey:
                direction = survey.differ_at_the_end if k > 1 else None
                outcome = sweeps.refine(goal._replace(differ_at_the_end=direction), outcome)
            states = States(states.axes, [site.basis for site in sites], block.states)
            survey = _survey(states.lowest(k), potential, self._rng)
            self._record(states, outcome, start)
            start, kinetic = time.perf_counter(), float(survey.kinetic.min())
            scales = self._scales(outcome.values[:k], kinetic)
            allowed = self._tol * float(scales.min())
            is_met = np.all(outcome.errors[:k] + survey.error <= self._tol * scales)
            if earlier and (
                is_met
                or survey.error <= (_MESH_SHARE + _FIT_SHARE) * allowed
                or survey.error > earlier.error * 0.7
            ):
                break
            for_each = _MESH_SHARE * allowed / len(sites)
            states = states.on(
                [
                    a.refined(i, for_each)
                    for a, i in zip(states.axes, survey.indicators, strict=True)
                ]
            )
            atol = min(atol / 4 if earlier else math.inf, _FIT_SHARE * allowed / 2)
        assert outcome and survey
        return Solution(states.lowest(k), outcome, survey, scales, self._history)
