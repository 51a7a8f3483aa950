"""The Schroedinger equation, i mass u_t = stiffness u: in each axis's modes, or by a resolvent."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from paulitrain._checks import EPSILON, TINY, Array
from paulitrain._progress import Bar
from paulitrain.elements.box.separable import SeparablePart
from paulitrain.elements.box.truncation import Truncated
from paulitrain.equations.discretization import Discretization, Hints, Solved
from paulitrain.equations.equation import Equation, Task
from paulitrain.equations.stepping import solve_in_steps
from paulitrain.linalg.krylov import EnergyBand, Generator, inverse_generator, propagate
from paulitrain.linalg.operators import (
    FADED,
    Frames,
    Operator,
    Tolerances,
    norm,
    projected,
    room_for_frames,
)
from paulitrain.linalg.tensors import on_axis, outer_sum, squared

# All of these are tuned. The modes that u0 leaves out may have this share of the accuracy.
_LEFT_OUT = 0.1
# By the number of axes: the resolvent is faster once the modes span this many typical energies.
_MAX_SPAN = {1: 200, 2: 200, 3: 3000}
# A closed form's snapshot is a random sum of its states at so many times.
_SAMPLES = 48
# Without modes to go by, a first mesh follows up to this many times the typical energy.
_TOP_ENERGY = 3
# A Gaussian's typical energy is up to about 4 times its mean.
_OVERSTATED = 6
# Of a level, over its size.
_LEVEL_ROUND_OFF = 10 * EPSILON


class _TooFewModesError(Exception):
    def __init__(self, grown: Truncated) -> None:
        self.grown = grown


def _closed_form(core: Array, values: Sequence[Array], times: Array) -> Frames:
    """Advance the phase of each mode of an operator that separates."""

    def at(time: float) -> Array:
        phases = (on_axis(np.exp(-1j * time * v), a, core.ndim) for a, v in enumerate(values))
        return np.ravel(math.prod(phases) * core)

    room_for_frames(len(times), core.size, core.itemsize)
    vectors, rng = np.empty((len(times), core.size), complex), np.random.default_rng(0)
    for vector, time in zip(vectors, times, strict=True):
        vector[:] = at(time)
    between = rng.uniform(min(times[0], 0), max(times[-1], 0), _SAMPLES)
    mixture = sum(at(time) * np.exp(2j * np.pi * rng.random()) for time in between)
    return Frames.exact(vectors, [core.ravel(), np.asarray(mixture) / math.sqrt(_SAMPLES)])


def _by_products(
    discretization: Discretization, kept: Truncated, start: Array, times: Array, bar: Bar
) -> Frames:
    accuracy, is_check = discretization.accuracy, discretization.is_check

    def watch(state: Array) -> None:
        if not is_check and (grown := kept.grown(state, accuracy)):
            raise _TooFewModesError(grown)

    apply, is_hermitian = kept.shifted(kept.lowest), discretization.operator.is_hermitian
    generator = Generator(lambda u, _: apply(u), kept.mass, kept.lowest, False, is_hermitian)
    return propagate(generator, start, times, Tolerances(accuracy, accuracy), is_check, bar, watch)


def _in_modes(
    discretization: Discretization, load: Array, times: Array, hints: Hints, bar: Bar
) -> Solved | None:
    """Work in the lowest modes of each axis. Return None if the resolvent is needed, or faster."""
    modes = discretization.operator.modes
    if not (modes and modes.separable.lacks_only_q and hints.band) or hints.needs_resolvent:
        return None
    core, is_exact = modes.amplitudes(load) + 0j, modes.separable.is_exact
    length, allowed = norm(core), _LEFT_OUT * discretization.accuracy
    core /= length
    kept = modes.truncated(core, allowed, hints.cuts, discretization.is_check)
    is_best = is_exact or (core.ndim == 2 and not discretization.operator.can_factor)
    while is_best or kept.span <= _MAX_SPAN[core.ndim] * hints.band.typical:
        start, left_out = kept.part_of(core)
        try:
            if is_exact:
                frames = _closed_form(start.reshape(kept.shape), kept.values, times)
            else:
                frames = _by_products(discretization, kept, start, times, bar)
        except _TooFewModesError as error:
            kept = error.grown
        else:
            frames = frames._replace(noise=frames.noise + left_out).scaled(length)
            return Solved(frames, hints._replace(cuts=kept.cuts), kept.bases)
    return None


def _by_resolvent(
    discretization: Discretization, load: Array, times: Array, hints: Hints, bar: Bar
) -> Solved:
    modes, operator, bases = discretization.operator.modes, discretization.operator.for_krylov(), []
    if modes and (capacitance := modes.capacitance()):
        operator, bases = capacitance, capacitance.bases
        start, length = projected(capacitance, modes.amplitudes(load).ravel() + 0j)
    elif modes and modes.separable.lacks_only_q:
        # The modes invert the mass, which spares a factorisation.
        amplitudes = modes.amplitudes(load + 0j)
        start = modes.vector(amplitudes / (length := norm(amplitudes)))
    else:
        # The start must lack what the Krylov solves leave out, or orthogonalising would magnify it.
        start, length = projected(operator, load + 0j)
    duration, band = float(np.abs(times).max()), hints.band
    if band is None:
        whole_start, _ = projected(discretization.operator, load + 0j)
        band = _guessed_band(discretization, whole_start, duration)
    generator, band = _resolvent(discretization, operator, start, band, duration)
    tols = Tolerances(discretization.accuracy, discretization.needed_accuracy)
    frames = propagate(generator, start, times, tols, discretization.is_check, bar)
    return Solved(frames.scaled(length), hints._replace(band=band, needs_resolvent=True), bases)


def _guessed_band(discretization: Discretization, start: Array, duration: float) -> EnergyBand:
    """The start must be whole, since an energy needs the differences that `for_krylov` lacks."""
    # A jump in u0 has a huge mean energy, which the first measurement would not come down from.
    height = max(discretization.operator.mean_energy(start) - discretization.bottom, 1 / duration)
    return EnergyBand(height, math.sqrt(height) * math.sqrt(1 / duration))


def _resolvent(
    discretization: Discretization,
    operator: Operator,
    start: Array,
    band: EnergyBand,
    duration: float,
) -> tuple[Generator, EnergyBand]:
    """Measure the band of a state, from a guess at it, and return the resolvent that suits it."""
    bottom, is_hermitian = discretization.bottom, discretization.operator.is_hermitian
    accuracy = discretization.accuracy
    return inverse_generator(operator, start, bottom, band, accuracy, duration, is_hermitian)


def _first_band(probe: Discretization, task: Task) -> tuple[EnergyBand, float]:
    """Return the band of u0, and the energy up to which a first mesh should follow its waves."""
    operator, bottom, modes = probe.operator, probe.bottom, probe.operator.modes
    load, _ = probe.initial_load()
    if not load.any():
        return EnergyBand(1 / task.duration, 1 / task.duration), bottom
    band, factor = None, 1
    if modes:
        amplitudes = modes.amplitudes(load / norm(load))
        heights = outer_sum(modes.values).ravel() - bottom
        band = EnergyBand(0, 0).measured(
            heights, squared(amplitudes).ravel() + TINY, task.tol, task.duration
        )
        # The modes spread a high wall over the whole box, and so overstate every energy.
        mean = operator.mean_energy(modes.vector(amplitudes)) - bottom
        if band.typical > _OVERSTATED * max(mean, 1 / task.duration):
            band, factor = None, 2
        # They know nothing of a pole, which may bind the state.
        elif not any(axis.poles for axis in modes.system.constraints.required):
            return band, bottom + 2 * band.typical - min(heights[0], band.typical)
    start, _ = projected(operator, load + 0j)
    band = band or _guessed_band(probe, start, task.duration)
    _, band = _resolvent(probe, operator.for_krylov(), start, band, task.duration)
    height = factor * band.typical if modes else min(band.width, _TOP_ENERGY * band.typical)
    return band, bottom + height


class Waves(Equation):
    name = "evolve"
    advice_on_line = (
        "waves from a jump or a kink have no highest frequency, so u0 should be smooth, fit the "
        "boundary and be small where q jumps; or else the time is too long for tol"
    )
    advice_on_box = (
        "no finer mesh fits in the time and memory. Waves from a jump or a kink have no highest "
        "frequency, so u0 should be smooth and vanish at walls and holes; or raise tol"
    )
    progress_unit = "%"
    is_complex = keeps_norm = checks_steps = may_split = True
    smooths = sums_sources = False
    source_sign = -1.0

    def solve(self, discretization: Discretization, times: Array, hints: Hints, bar: Bar) -> Solved:
        if timed := discretization.in_time():
            solved = solve_in_steps(discretization, timed, 1j, times, hints, bar)
        else:
            load, initial_norm = discretization.initial_load()
            if not load.any():
                return Solved(Frames.exact(np.zeros((len(times), len(load)), complex)), hints)
            in_modes = _in_modes(discretization, load, times, hints, bar)
            solved = in_modes or _by_resolvent(discretization, load, times, hints, bar)
            solved = solved._replace(initial_norm=initial_norm)
        # An error in a level is one in the rate at which a phase advances.
        if (rate_error := discretization.level_error) is None:
            assert solved.hints.band is not None
            rate_error = _LEVEL_ROUND_OFF * (abs(discretization.bottom) + solved.hints.band.typical)
        return solved._replace(sensitivity=rate_error * np.abs(times))

    def prepare(self, first: Discretization, task: Task) -> tuple[Discretization, Hints]:
        # On a line, a mesh of every node cannot change, and the solve measures the band itself.
        if first.is_exact and not first.operator.modes:
            return first, Hints()
        band, energy = _first_band(first.for_probing(), task)
        return first.resolving(energy, Hints(band=band)), Hints(band=band)

    def check_drift(self) -> None:
        raise ValueError("evolve cannot take a drift; a wave is moved by a vector_potential")

    def works_in_modes(self, separable: SeparablePart) -> bool:
        return separable.lacks_only_q

    def exposure(self, times: Array, response_times: Array) -> Array:
        """An error in the energy shifts the phase for the whole time."""
        return np.asarray(np.abs(times))

    def indicator_weights(self, duration: float, response_times: Callable[[], Array]) -> float:
        return duration

    def least_sizes(self, noise: Array, tol: float) -> Array:
        return np.full(len(noise), FADED)
