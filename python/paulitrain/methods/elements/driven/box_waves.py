"""The Schroedinger equation on one mesh of a box: in each axis's modes, or by the resolvent."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from paulitrain._checks import EPSILON, TINY, Array
from paulitrain.cubature.tensors import (
    adjoint,
    along_each,
    as_products,
    on_axis,
    outer_sum,
    squared,
)
from paulitrain.methods.elements.driven.box_capacitance import Capacitance
from paulitrain.methods.elements.driven.box_equations import Hints, Solved
from paulitrain.methods.elements.driven.box_operator import BoxOperator
from paulitrain.methods.elements.driven.box_setting import BoxSetting, initial_load
from paulitrain.methods.elements.driven.krylov import (
    CHECK_SIZE,
    SIZE,
    Band,
    Generator,
    inverse_generator,
    projected,
    propagate,
)
from paulitrain.methods.elements.driven.task import Frames, norm, room_for_frames
from paulitrain.methods.elements.products.forms import Basis
from paulitrain.methods.elements.products.modes import Modes

# All of these are tuned. The modes that u0 leaves out may have this share of the aim.
_LEFT_OUT = 0.1
# u0's modes are joined by this share more, and some. The highest of all, by the same measure, must
# stay within the aim. If they do not, the count grows by the third figure.
_SPARE_SHARE, _SPARE, _GROWTH = 0.12, 3, 1.3
# By the number of axes: the resolvent is faster once the modes span this many times the band.
_MAX_SPAN = {2: 60, 3: 400}
# The rest of q is applied as a sum of up to so many products, if it is one but for round-off.
_MOST_PRODUCTS, _PRODUCTS_TOL = 12, 20 * EPSILON
# Random times at which a closed form is a witness.
_SAMPLES = 48


class _TooFewModesError(Exception):
    def __init__(self, axes: Sequence[int]) -> None:
        self.axes = axes


def _by_mode(core: Array, axis: int) -> Array:
    """The norm of all the modes of an axis from each one on."""
    weights = squared(core).sum(axis=tuple(a for a in range(core.ndim) if a != axis))
    return np.sqrt(np.cumsum(weights[::-1])[::-1])


def _spare(count: int) -> int:
    return _SPARE + int(_SPARE_SHARE * count)


def _closed_form(core: Array, values: Sequence[Array], times: Array) -> Frames:
    def at(time: float) -> Array:
        phases = (on_axis(np.exp(-1j * time * v), a, core.ndim) for a, v in enumerate(values))
        return np.ravel(math.prod(phases) * core)

    room_for_frames(len(times), core.size, core.itemsize)
    vectors, rng = np.empty((len(times), core.size), complex), np.random.default_rng(0)
    for vector, time in zip(vectors, times, strict=True):
        vector[:] = at(time)
    between = rng.uniform(min(times[0], 0), max(times[-1], 0), _SAMPLES)
    witness = sum(at(time) * np.exp(2j * np.pi * rng.random()) for time in between)
    return Frames(vectors, 0 * times, 0 * times, [core.ravel(), witness / math.sqrt(_SAMPLES)])


def _multiplication(values: Array, bases: list[Basis]) -> Callable[[Array], Array]:
    """By a function with these values at the points, between the modes."""
    tables = [basis.table("value") for basis in bases]
    tests = [
        adjoint(own) * basis.space.weights("value")
        for own, basis in zip(tables, bases, strict=True)
    ]
    # Up to this many products of a function of each axis are cheaper than going to the points.
    most = min(int(values.size / math.prod(basis.dimension for basis in bases)), _MOST_PRODUCTS)
    if products := as_products(values, most, _PRODUCTS_TOL):
        terms = [
            [test * own @ table for test, own, table in zip(tests, product, tables, strict=True)]
            for product in products
        ]
        return lambda core: functools.reduce(np.add, (along_each(term, core) for term in terms))
    return lambda core: along_each(tests, values * along_each(tables, core))


def _modal_generator(operator: BoxOperator, bases: list[Basis], values: list[Array]) -> Generator:
    origin, remainder = sum(own[0] for own in values), operator.separable.remainder
    assert remainder is not None
    energies, multiply = outer_sum(values) - origin, _multiplication(remainder, bases)

    def apply(vector: Array, _: Array) -> Array:
        core = vector.reshape(energies.shape)
        return np.ravel(multiply(core) + energies * core)

    return Generator(apply, lambda vector: vector, origin, False, operator.is_hermitian)


def _watch(counts: Sequence[int], modes: Sequence[Modes], aim: float, state: Array) -> None:
    core = state.reshape(counts)
    short = [
        axis
        for axis, (count, own) in enumerate(zip(counts, modes, strict=True))
        if count < len(own.values) and _by_mode(core, axis)[-min(_spare(count), count)] > aim
    ]
    if short:
        raise _TooFewModesError(short)


def _in_modes(
    setting: BoxSetting,
    operator: BoxOperator,
    core: Array,
    times: Array,
    aim: float,
    hints: Hints,
    is_check: bool,
) -> Solved | None:
    """`core` has u0 in all the modes, with the norm 1. It is None if the resolvent is faster."""
    modes, is_exact, band = operator.separable.modes(), operator.separable.is_exact, hints.band
    assert band is not None
    tails = [_by_mode(core, axis) for axis in range(core.ndim)]
    counts = [max(1, int(np.sum(own > _LEFT_OUT * aim))) for own in tails]
    if not is_exact:
        counts = [count + _spare(count) for count in counts]
    if hints.cuts and not is_exact:
        known = [int(np.sum(own.values <= cut)) for own, cut in zip(modes, hints.cuts, strict=True)]
        counts = [n - _spare(n) // 2 for n in known] if is_check else list(map(max, counts, known))
    while True:
        counts = [min(max(n, 1), len(own.values)) for n, own in zip(counts, modes, strict=True)]
        values = [own.values[:count] for own, count in zip(modes, counts, strict=True)]
        span = sum(map(np.ptp, values))
        if not (is_exact or span <= _MAX_SPAN[core.ndim] * band.width):
            return None
        columns = [own.columns[:, :count] for own, count in zip(modes, counts, strict=True)]
        bases = list(map(Basis, operator.system.spaces, columns))
        start = core[tuple(map(slice, counts))]
        if is_exact:
            frames = _closed_form(start, values, times)
            break
        watch = functools.partial(_watch, counts, modes, math.inf if is_check else aim)
        generator, size = _modal_generator(operator, bases, values), (SIZE, CHECK_SIZE)[is_check]
        try:
            frames = propagate(generator, start.ravel(), times, aim, size, setting.task.bar, watch)
            break
        except _TooFewModesError as error:
            for axis in error.axes:
                counts[axis] = math.ceil(_GROWTH * counts[axis])
    left_out = math.hypot(*(np.append(own, 0)[n] for own, n in zip(tails, counts, strict=True)))
    frames = frames._replace(noise=frames.noise + left_out)
    return Solved(frames, bases, hints._replace(cuts=tuple(own[-1] for own in values)))


def first_band(setting: BoxSetting, operator: BoxOperator) -> Band:
    """A guess from the modes, which takes no factors."""
    load = initial_load(operator.system, setting.initial)[0].reshape(operator.system.shape)
    modes, bottom = operator.separable.modes(), setting.landscape.bottom
    core = along_each([adjoint(own.columns) for own in modes], load / (norm(load) + TINY))
    heights = outer_sum(own.values for own in modes).ravel() - bottom
    weights = squared(core).ravel() + TINY
    return Band(0, 0).measured(heights, weights, setting.task.tol, setting.task.duration)


def waves(
    setting: BoxSetting,
    operator: BoxOperator,
    times: Array,
    aim: float,
    hints: Hints,
    is_check: bool,
) -> Solved:
    system, bottom, duration = operator.system, setting.landscape.bottom, setting.task.duration
    load, initial_norm = initial_load(system, setting.initial)
    band, found = hints.band, None
    assert band is not None
    if not load.any():
        frames = Frames(np.zeros((len(times), len(load)), complex), 0 * times, 0 * times)
        return Solved(frames, system.elements, hints)
    if operator.separable.lacks_only_q:
        rows = [adjoint(own.columns) for own in operator.separable.modes()]
        core = along_each(rows, load.reshape(system.shape)) + 0j
        length = norm(core)
        found = _in_modes(setting, operator, core / length, times, aim, hints, is_check)
    if found is None:
        held = Capacitance.of(operator)
        start, length = projected(held or operator, (held.in_modes(load) if held else load) + 0j)
        generator, band = inverse_generator(
            held or operator, start, bottom, band, aim, duration, operator.is_hermitian
        )
        size = CHECK_SIZE if is_check else SIZE
        frames = propagate(generator, start, times, aim, size, setting.task.bar)
        found = Solved(frames, held.bases if held else system.elements, hints._replace(band=band))
    phases = 10 * EPSILON * (abs(bottom) + band.typical) * np.abs(times)
    return found._replace(
        frames=found.frames.scaled(length), initial_norm=initial_norm, sensitivity=phases
    )
