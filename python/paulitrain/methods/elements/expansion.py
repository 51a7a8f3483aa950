"""The diffusion equation, as a series in the lowest eigenfunctions and a steady remainder."""

import math
from typing import NamedTuple

import numpy as np

from paulitrain._checks import TINY, Array
from paulitrain.methods.elements.adaptivity import MAX_INDICATOR, solve_elements
from paulitrain.methods.elements.eigenpairs import Eigenpairs
from paulitrain.methods.elements.selection import Wanted
from paulitrain.methods.elements.space import Space
from paulitrain.methods.elements.states import MAX_NORM_EQUIVALENCE, PendingTrains, norm_equivalence
from paulitrain.problems.scaled import ScaledProblem
from paulitrain.train import chain
from paulitrain.train.chain import Cores

# The first level left out must be this far above zero, over its energies, to have a steady state.
_LEAST_DECAY = 1e-9
# Zero may be a level. So the remainder is solved for at a shift: whichever of these shares of the
# first level left out is farthest from all levels. Each iteration then gains three digits or more.
_SHIFTS = -1e-4 * np.array([0.3, 1, 3])
_SHIFT_ITERATIONS = 5
# The part of u0 that the series leaves out only enters an error estimate, so three digits will do.
_ESTIMATE_TOL = 1e-3
# Of each amplitude, relative to u0 or the source.
_ROUND_OFF = 1e-15


def _steady_remainder(space: Space, pairs: Eigenpairs, k: int) -> tuple[Array, Array]:
    """Return the source's components in the first k modes, and the steady state of the rest."""
    assert space.problem.source is not None
    pencil, vectors, values = space.pencil, pairs.vectors[:k], pairs.values
    load = space.load(space.problem.source)
    components, remainder = vectors @ load, np.zeros_like(load)
    if k == len(values):
        return components, remainder
    if values[k] <= _LEAST_DECAY * pairs.scales[k]:
        raise ValueError(f"k={k} leaves out a mode that does not decay; raise k")
    duals = pencil.apply(0.0, 1.0, vectors)
    load -= components @ duals
    shifts = _SHIFTS * values[k]
    shift = shifts[np.argmax(np.abs(values[:, None] - shifts).min(axis=0))]
    for _ in range(_SHIFT_ITERATIONS):
        remainder = pencil.solve(shift, load + pencil.apply(0.0, -shift, remainder))
        remainder -= (duals @ remainder) @ vectors
    return components, remainder


def _growth(rates: Array, time: float) -> Array:
    """(1 - exp(-rate * time)) / rate, which is `time` at a rate of zero."""
    safe = np.where(rates == 0, 1.0, rates)
    return np.where(rates == 0, time, -np.expm1(-rates * time) / safe)


class Snapshot(NamedTuple):
    """u at one time. The errors are relative, in the norm of w."""

    cores: Cores
    error: float
    # By cause. These are judged against u0 once u has all but died away.
    from_modes_left_out: float
    from_round_off: float
    from_coefficients: float


class _Function(NamedTuple):
    cores: Cores
    norm: float  # under w
    error: float


class Expansion(NamedTuple):
    space: Space
    vectors: Array  # the first k modes
    rates: Array  # of those, and of their guards
    amplitudes: Array  # of u0
    components: Array  # of the source
    remainder: Array
    # Norms under w.
    initial_norm: float
    left_out_norm: float
    source_norm: float
    coefficient_error: float

    def at(self, time: float) -> Snapshot:
        k, t = len(self.vectors), time * self.space.problem.value_unit
        with np.errstate(over="ignore", invalid="ignore"):
            decays, growths = np.exp(-self.rates[:k] * t), _growth(self.rates[:k], t)
            weights = self.amplitudes * decays + self.components * growths
        if not np.isfinite(weights).all():
            raise OverflowError(f"a growing mode is past the range of float64 at t={time}")
        u = _function(self.space, self.remainder + weights @ self.vectors)
        left_out = self.left_out_norm * np.exp(-self.rates[k] * t) if k < len(self.rates) else 0.0
        largest = self.initial_norm * decays[0] + self.source_norm * growths[0]
        noise, inexact = _ROUND_OFF * largest, self.coefficient_error + u.error
        return Snapshot(
            u.cores,
            error=(left_out + noise) / max(u.norm, left_out + noise, TINY) + inexact,
            from_modes_left_out=left_out / max(u.norm, left_out, largest, TINY),
            from_round_off=noise / max(u.norm, self.initial_norm, TINY),
            from_coefficients=inexact,
        )


def _function(space: Space, vector: Array) -> _Function:
    largest = float(np.abs(vector).max()) or 1.0
    scaled = vector[None] / largest
    integrals = space.integrals(scaled, np.zeros(1))
    pending = PendingTrains(space.functions(scaled), norm_equivalence(space, integrals), 1)
    ((cores, _),) = pending.build()
    norm = largest * math.sqrt(integrals.mass.sum())
    return _Function(chain.scale(cores, largest), norm, pending.weighted_errors()[0])


def expand(problem: ScaledProblem, initial: Cores, k: int) -> Expansion:
    def remainder_is_inaccurate(space: Space, pairs: Eigenpairs) -> Array:
        components, remainder = _steady_remainder(space, pairs, k)
        energy = abs(remainder @ space.pencil.apply(1.0, 0.0, remainder))
        energy += np.sum(components**2 / pairs.scales[:k])
        (indicators,) = space.integrals(remainder[None], np.zeros(1)).indicators
        marked: Array = indicators > MAX_INDICATOR * energy
        return marked

    space, pairs, errors, _ = solve_elements(
        problem, Wanted(k), 0, may_shift=False, also_mark=remainder_is_inaccurate
    )
    vectors, scales = pairs.vectors[:k], pairs.scales[:k]
    # What cannot be told from zero is zero, so that a conserved amount stays so at any time.
    rates = np.where(np.abs(pairs.values) <= errors.total, 0.0, pairs.values)
    components, remainder = _steady_remainder(space, pairs, k)

    constants = norm_equivalence(space, pairs.integrals)[:k]
    modes = PendingTrains(space.functions(vectors), constants, problem.threads)
    w = problem.train(problem.w, unmixed=constants.max() > MAX_NORM_EQUIVALENCE)
    weighted = chain.multiply(chain.diagonal(w), initial)
    amplitudes = problem.h * np.array([chain.gram(u, weighted).item() for u, _ in modes.build()])
    covered = _function(space, remainder + amplitudes @ vectors).cores
    left_out = chain.compress(chain.add(initial, chain.scale(covered, -1.0)), _ESTIMATE_TOL)

    def norm(state: Cores) -> float:
        return math.sqrt(problem.h * abs(chain.weighted_gram(w, state).item()))

    # States are off by about the square root of what subgrid variation does to their values.
    state_error = np.sqrt(errors.subgrid[:k] / scales).max()
    value_error = ((errors.total - errors.subgrid)[:k] / scales).max()
    return Expansion(
        space,
        vectors,
        rates,
        amplitudes,
        components,
        remainder,
        initial_norm=norm(initial),
        left_out_norm=norm(left_out),
        source_norm=np.linalg.norm(components) + _function(space, remainder).norm * rates[-1],
        coefficient_error=state_error + value_error + modes.weighted_errors().max(),
    )
