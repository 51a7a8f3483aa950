"""The steady state and diffusion, on one mesh of a box."""

import math
from typing import NamedTuple

import numpy as np

from paulitrain._checks import TINY, Array
from paulitrain.cubature.tensors import adjoint, along_each, on_axis, outer_sum
from paulitrain.methods.elements.driven.box_boundary import Lifting, lifting
from paulitrain.methods.elements.driven.box_operator import BoxOperator
from paulitrain.methods.elements.driven.box_setting import (
    BoxSetting,
    initial_load,
    load_of,
    plain_weights,
    weights_of_parts,
)
from paulitrain.methods.elements.driven.decay import (
    Aims,
    Bottom,
    at_rest,
    check_growth,
    decay,
    growth,
    lasting,
)
from paulitrain.methods.elements.driven.krylov import Band, Generator, arnoldi, ritz_pairs
from paulitrain.methods.elements.driven.task import Frames, Solver, room_for_frames, singular_shift
from paulitrain.methods.elements.products.forms import Basis
from paulitrain.methods.elements.products.levels import ROUND_OFF

# Tuned: so many Lanczos steps place the lowest levels well enough to steer by, and the second count
# shows whether one lies at zero.
_LANCZOS_STEPS, _INVERSE_STEPS = 14, 5
# A level under this share of its energies is zero. Under the second, the mesh has to follow its
# mode to tell.
_ZERO, _NEARLY_ZERO = 1e-11, 1e-2
# After this many e-folds more than the slowest, a mode is gone.
_GONE = 45
# The round-off of a sum over modes.
_NOISE = 2e-15


class Hints(NamedTuple):
    """What one mesh learned of the spectrum, for the next to start from."""

    # The lowest level that is not at rest, and by how much it may still move.
    level: float = math.inf
    level_doubt: float = math.inf
    band: Band | None = None
    # For each axis, the energy up to which a wave needs its modes.
    cuts: tuple[float, ...] = ()


class Solved(NamedTuple):
    frames: Frames
    bases: list[Basis]
    hints: Hints
    initial_norm: float = 0.0
    # For a steady state, the level nearest to zero if that is near.
    nearest: float | None = None
    # Where no steady state can change the total, the source's total over that of its size.
    imbalance: float = 0.0
    # The relative error from round-off in the levels, for each time or for all.
    sensitivity: Array | float = 0.0


def _lifted(frames: Frames, operator: BoxOperator, lift: Lifting) -> Frames:
    """The frames have no logs, unless they grow."""

    def padded(vectors: Array) -> Array:
        return lift.padded(vectors.reshape(-1, *operator.system.shape)).reshape(len(vectors), -1)

    vectors = padded(frames.vectors) + np.outer(np.exp(-frames.logs), lift.core)
    return frames._replace(
        vectors=vectors, witnesses=[padded(w[None])[0] for w in frames.witnesses]
    )


def _source(setting: BoxSetting, operator: BoxOperator) -> tuple[Array, float, Lifting | None]:
    """Its load, with what boundary values add, and the integral of its size."""
    system = operator.system
    weights = weights_of_parts(system, setting.source) / setting.landscape.energy_unit
    load = load_of(system, weights).astype(operator.dtype)
    lift = lifting(system, setting.boundary_values) if setting.boundary_values else None
    return load - lift.stiffness if lift else load, float(np.abs(weights).sum()), lift


def _random_load(operator: BoxOperator) -> Array:
    weights = operator.system.at_every_point(operator.system.terms[-1])
    values = np.random.default_rng(0).uniform(-0.5, 1, weights.shape)
    return load_of(operator.system, weights * values).astype(operator.dtype)


def _mode_near_zero(operator: BoxOperator, solve: Solver) -> tuple[Array, float, float]:
    """By inverse iteration: the mode, its level, and the size of its energies."""
    load = _random_load(operator)
    for _ in range(_INVERSE_STEPS):
        mode = solve(load)
        mode /= operator.norm(mode)
        load = operator.mass(mode)
    mass, core = np.vdot(mode, load).real, mode.reshape(1, *operator.system.shape)
    energies = [np.vdot(mode, form.apply(core)).real / mass for form in operator.pencil.forms[:-1]]
    return mode, sum(energies), sum(map(abs, energies))


def steady(setting: BoxSetting, operator: BoxOperator) -> Solved:
    (load, size, lift), system = _source(setting, operator), operator.system
    try:
        solve = operator.steady_solver()
    except np.linalg.LinAlgError:
        raise singular_shift(ROUND_OFF * setting.landscape.value_unit) from None
    found, witnesses = Solved(Frames.steady(load), system.elements, Hints()), []
    if operator.is_conserving:
        constant, plain = operator.constant(), load_of(system, plain_weights(system))
        found = found._replace(imbalance=abs(np.vdot(constant, load)) / (size + TINY))
        u = solve(at_rest(operator, constant, load)[1])
        return found._replace(frames=Frames.steady(u - np.vdot(plain, u) * constant))
    if operator.is_hermitian and not operator.is_definite:
        mode, level, scale = _mode_near_zero(operator, solve)
        if abs(level) <= _ZERO * scale:
            raise singular_shift(_ZERO * scale * setting.landscape.value_unit)
        found, operator.shortfall = found._replace(sensitivity=ROUND_OFF * scale / abs(level)), 0.0
        if abs(level) < _NEARLY_ZERO * scale:
            found, witnesses = found._replace(nearest=level), [mode]
    frames = Frames.steady(solve(load))._replace(witnesses=witnesses)
    if lift:
        return found._replace(frames=_lifted(frames, operator, lift), bases=lift.bases)
    return found._replace(frames=frames)


def _lowest_level(operator: BoxOperator, guess: float) -> float:
    """The lowest that is not at rest, roughly and from above. The guess should lie below it."""
    load, shift, depth = _random_load(operator), guess, 1 + abs(guess) / 8
    while math.isfinite(shift := shift - depth):
        depth *= 4
        try:
            solve = operator.solver(shift)
        except np.linalg.LinAlgError:
            continue
        generator = Generator(lambda _, b, solve=solve: solve(b), operator.mass, shift, True, True)
        values = ritz_pairs(arnoldi(generator, solve(load), _LANCZOS_STEPS).matrix)[0]
        # An iteration does not fail at a shift above a level, but the inverse is then indefinite.
        if values[0] > -math.sqrt(ROUND_OFF) * values[-1]:
            return float(shift + 1 / values[-1 - operator.is_conserving])
    raise ValueError("the energy has no lower bound where w is zero")


def _in_modes(operator: BoxOperator, initial: Array, source: Array, times: Array) -> Solved:
    """In closed form, for an operator that separates."""
    system, modes, is_driven = operator.system, operator.separable.modes(), source.any()
    count, values = len(modes), [own.values for own in modes]
    if operator.is_conserving:
        values = [np.append(0.0, own[1:]) for own in values]
    lowest = sum(own[0] for own in values)
    check_growth(lowest, times[-1])
    kept = [np.sum((own - own[0]) * times[0] <= _GONE) if not is_driven else None for own in values]
    columns = [own.columns[:, :size] for own, size in zip(modes, kept, strict=True)]
    values = [own[:size] for own, size in zip(values, kept, strict=True)]
    amplitudes, forces = (
        along_each(list(map(adjoint, columns)), load.reshape(system.shape))
        for load in (initial, source)
    )
    if operator.is_conserving and abs(forces.flat[0]) <= ROUND_OFF * np.linalg.norm(forces):
        forces.flat[0] = 0
    room_for_frames(len(times), amplitudes.size, amplitudes.itemsize)
    origin, rates = min(lowest, 0.0) if is_driven else lowest, outer_sum(values)
    vectors = np.empty((len(times), *amplitudes.shape), amplitudes.dtype)
    for vector, time in zip(vectors, times, strict=True):
        decays = (on_axis(np.exp(-time * (v - v[0])), a, count) for a, v in enumerate(values))
        vector[:] = math.prod(decays, start=math.exp(-time * (lowest - origin))) * amplitudes
        if is_driven:
            vector += forces * (growth(rates, time) * math.exp(origin * time))
    noise = _NOISE * operator.norm(operator.separable.inverse(-1 / times[0])(initial)) / times[0]
    frames = Frames(
        vectors.reshape(len(times), -1), -origin * times, noise * np.exp((origin - lowest) * times)
    )
    bases = list(map(Basis, system.spaces, columns))
    return Solved(frames, bases, Hints(level=lowest))


def diffusion(
    setting: BoxSetting, operator: BoxOperator, times: Array, aim: float, hints: Hints
) -> Solved:
    (source, _, lift), system = _source(setting, operator), operator.system
    initial, initial_norm = initial_load(system, setting.initial)
    initial = (initial - lift.mass if lift else initial).astype(operator.dtype)
    if operator.separable.is_exact:
        found = _in_modes(operator, initial, source, times)
        level = found.hints.level
    else:
        level, doubt = hints.level, hints.level_doubt
        # An error in it matters only at late times.
        if times[-1] * doubt > 1:
            bottom = 0.0 if operator.is_definite else setting.landscape.bottom
            level = _lowest_level(operator, min(level, bottom))
            doubt = min(abs(level - hints.level), abs(level - bottom) + 1)
        resting = operator.constant() if operator.is_conserving else None
        frames = decay(operator, initial, source, times, Bottom(level, resting), Aims(aim, aim))
        found = Solved(frames, system.elements, Hints(level, doubt))
    if lift:
        columns = [basis.columns for basis in found.bases]
        cores = found.frames.vectors.reshape(len(times), *(one.dimension for one in found.bases))
        frames = found.frames._replace(vectors=along_each(columns, cores).reshape(len(times), -1))
        found = found._replace(frames=_lifted(frames, operator, lift), bases=lift.bases)
    scale = (abs(level) + abs(setting.landscape.bottom) + 1) * (not operator.is_conserving)
    sensitivity = ROUND_OFF * scale * lasting(times, level, bool(source.any()))
    return found._replace(initial_norm=initial_norm, sensitivity=sensitivity)
