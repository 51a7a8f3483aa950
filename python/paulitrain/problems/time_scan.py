"""What a function of place and time does, as seen at some places: where steps have to end."""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.linalg
from numpy.polynomial import chebyshev

from paulitrain._checks import EPSILON, Array
from paulitrain.problems.coefficients import Box

# Takes an array for each axis, and a time.
_InTime: TypeAlias = Callable[[Sequence[Array], float], Array]
# Takes a time, and gives the values at the probes.
_Signal: TypeAlias = Callable[[float], Array]

# It is sampled at so many even times, which no pulse of 1e-3 of the span fits between. On both
# sides of each break it is also sampled at these shares of the span.
_EVEN_TIMES, _NEAR_BREAKS = 1024, 4.0 ** -np.arange(5, 23)
# For the sake of early frames, these shares of the span get even times of their own.
_SHORTER_SPANS = 8.0 ** -np.arange(8)
# The probes are random places, and as many that change most among a pool, at a few of those times.
_PROBES, _POOL, _POOL_TIMES = 128, 1 << 14, 24
# The pool has places at these shares of the box from each named point.
_NEAR_POINTS = 2.0 ** -np.arange(6, 30)
# On each piece of time, a polynomial of this degree holds it to the first share of its whole
# change, or to the second of its size. Tuned: no feature then fits between a step's samples.
_DEGREE, _RESOLVED, _ROUND_OFF = 15, 1e-6, 1e3 * EPSILON
# The misfit's integral over a piece is also within this share of `tol` of that of the change. The
# rounding of a time may show in its values, up to the second share of the time over the piece.
_TOL_SHARE, _JITTER = 0.1, 100 * EPSILON
_NODES = chebyshev.chebpts1(_DEGREE + 1)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, _DEGREE))
# Times within this share of the span are one.
SAME_TIME = 16 * EPSILON
# Halving the interval across a jump leaves more than this share of the change.
_JUMP = 0.7
# A jump is lone if fewer than one in so many of the changing probes have it. More of those than the
# second count are one jump that moves. The span is then just cut into the third count of pieces.
_LONE, _MAX_LONE_JUMPS, _PIECES_IF_MOVING = 50, 12, 64
_MAX_PIECES, _MAX_SHAPES = 20_000, 12


class Scan(NamedTuple):
    edges: Array  # ascending, with both ends and 0. Between them it is smooth in time.
    typical_times: Array  # 0, and those at which its shapes differ most
    is_complex: bool
    has_moving_jump: bool


def _sample_times(frames: Array, breaks: Array) -> Array:
    span, rng = np.array([frames.min(initial=0), frames.max(initial=0)]), np.random.default_rng(0)
    # They are uneven, so that they cannot keep step with a period.
    even = (np.arange(_EVEN_TIMES) + rng.uniform(0.49, 0.51, _EVEN_TIMES)) / _EVEN_TIMES
    earliest = np.abs(frames[frames != 0]).min() / np.abs(span).max()
    shortenings = _SHORTER_SPANS[earliest / 2 <= _SHORTER_SPANS]
    offsets = np.ptp(span) * np.append(-_NEAR_BREAKS, _NEAR_BREAKS)
    times = np.append(
        np.outer(shortenings, span[0] + np.ptp(span) * even), np.add.outer(breaks, offsets)
    )
    return np.unique(times[(span[0] < times) & (times < span[1])])


def _pool(regions: Sequence[Box], points: Array) -> Array:
    """Return places as rows."""
    rng, rows = np.random.default_rng(0), []
    for region in regions:
        low, high = np.transpose(region)
        count = max(_POOL // len(regions), _PROBES) if np.any(low < high) else 1
        ways = rng.uniform(-1, 1, (len(points), len(_NEAR_POINTS), len(region)))
        near = points[:, None] + ways * _NEAR_POINTS[:, None] * (high - low)
        rows += [rng.uniform(low, high, (count, len(region))), *near.clip(low, high)]
    return rng.permutation(np.vstack(rows))


def _signal(f: _InTime, pool: Array, times: Array) -> _Signal:
    """Return f at the probes. Those that change most are the ones that see a small heater."""

    def at(places: Array) -> _Signal:
        coordinates = [np.ascontiguousarray(x) for x in places.T]
        return lambda time: f(coordinates, time) + np.zeros(len(places))

    whole = at(pool)
    start = whole(0.0)
    changes = np.max([np.abs(whole(time) - start) for time in times], axis=0)
    return at(pool[np.union1d(np.arange(len(pool))[:_PROBES], np.argsort(changes)[-_PROBES:])])


class _Jump(NamedTuple):
    time: float
    probes: int  # how many of them it changes


def _jump_between(signal: _Signal, times: Array, values: Array, margin: float) -> _Jump | None:
    """Follow the largest change between neighbouring samples, for as long as it looks a jump."""
    order = np.argsort(times)
    changes = np.abs(np.diff(values[order], axis=0)).max(axis=1)
    pair, height = order[changes.argmax() :][:2], changes.max()
    (early, late), (before, after) = times[pair], values[pair]
    while late - early > margin / 8:
        middle = signal(time := (early + late) / 2)
        first, second = np.abs(middle - before).max(), np.abs(after - middle).max()
        if max(first, second) < _JUMP * height:
            return None
        if first > second:
            late, after = time, middle
        else:
            early, before = time, middle
    return _Jump(float(late), int(np.sum(np.abs(after - before) > _RESOLVED * height)))


class _Pieces:
    """Cuts a span of time into pieces, on each of which a polynomial passes through all samples."""

    def __init__(
        self, signal: _Signal, times: Array, values: Array, span: float, tol: float
    ) -> None:
        self._signal, self._times, self._values, self._margin = (
            signal,
            times,
            values,
            SAME_TIME * span,
        )
        changes = np.abs(values - signal(0.0))
        self._noise = _ROUND_OFF * np.abs(values).max(axis=0)
        self._allowed = _RESOLVED * changes.max()
        self._allowed_integral = _TOL_SHARE * tol * changes.max(axis=1) @ np.gradient(times)
        self._changing = np.sum(changes.max(axis=0) > self._allowed + self._noise)

    def _unresolved(self, start: float, stop: float) -> tuple[Array, Array] | None:
        """Return the times and the values of a piece's samples, unless a polynomial holds them."""
        middle, half, margin = (start + stop) / 2, (stop - start) / 2, self._margin
        if half * (1 + _NODES[0]) < 2 * margin:  # its first node could not be told from its start
            return None
        # A kink could hide between the nodes and an end, so the ends are sampled too.
        new = np.append(middle + half * _NODES, [start + margin, stop - margin])
        inside = slice(*np.searchsorted(self._times, new[-2:]))
        times = np.append(new, self._times[inside])
        values = np.vstack([*map(self._signal, new), self._values[inside]])
        series = _TO_SERIES @ values[: len(_NODES)]
        misfits = chebyshev.chebvander((times - middle) / half, _DEGREE) @ series - values
        jitter = _JITTER * abs(middle) / half * np.abs(series[1:]).sum(axis=0)
        allowed = min(self._allowed, self._allowed_integral / half) + self._noise + jitter
        is_held = np.all(np.abs(np.vstack([misfits, series[-2:]])) <= allowed)
        return None if is_held else (times, values)

    def edges(self, name: str, known: Array) -> Array | None:
        """Return None if a jump moves, which shows as a jump in time at one probe after another."""
        fixed, halvings, lone_jumps = set(known.tolist()), [], 0
        pending = list(itertools.pairwise(known.tolist()))
        while pending:
            start, stop = pending.pop()
            if (samples := self._unresolved(start, stop)) is None:
                continue
            if jump := _jump_between(self._signal, *samples, self._margin):
                fixed.add(cut := jump.time)
                lone_jumps += _LONE * jump.probes <= self._changing
            else:
                halvings.append(cut := (start + stop) / 2)
            if lone_jumps > _MAX_LONE_JUMPS:
                return None
            if len(fixed) + len(halvings) > _MAX_PIECES + len(known):
                raise ValueError(
                    f"{name} is noisy in time, or has thousands of periods or jumps; smooth it, or "
                    "ask for an earlier time"
                )
            pending += [(start, cut), (cut, stop)]
        # Halving leaves ever shorter pieces on the way to a pulse or a kink, which can be one.
        first, *inner, last = sorted([*fixed, *halvings])
        kept = [first]
        for edge, following in itertools.pairwise([*inner, last]):
            if edge in fixed or self._unresolved(kept[-1], following):
                kept.append(edge)
        return np.array([*kept, last])


def scan_in_time(
    name: str,
    f: _InTime,
    regions: Sequence[Box],
    points: Array,
    frames: Array,
    breaks: Sequence[float],
    tol: float,
) -> Scan:
    """Scan from time 0 to each of the `frames`. `points` are rows of named places."""
    span = frames.min(initial=0), frames.max(initial=0)
    known = np.unique(np.clip([*span, 0.0, *breaks], *span))
    named = np.array([time for time in breaks if span[0] <= time <= span[1]])
    times = _sample_times(frames, named)
    some = np.append(times[:: len(times) // _POOL_TIMES], named[:: 1 + len(named) // _POOL_TIMES])
    signal = _signal(f, _pool(regions, points), some)
    values = np.array(list(map(signal, times)))
    # A QR factorisation with pivoting puts first the times that the earlier ones explain least.
    triangle, order = scipy.linalg.qr((values - signal(0.0)).T, mode="r", pivoting=True)
    sizes = np.abs(triangle.diagonal())
    count = np.clip(np.sum(sizes > _RESOLVED * sizes[0]), 1, _MAX_SHAPES)
    shown = times[order[:count]] if sizes[0] else some[len(some) // 2 :][-2:]
    edges = _Pieces(signal, times, values, span[1] - span[0], tol).edges(name, known)
    even = np.union1d(known, np.linspace(*span, _PIECES_IF_MOVING + 1))
    is_moving, is_complex = edges is None, bool(values.imag.any())
    return Scan(even if edges is None else edges, np.append(0.0, shown), is_complex, is_moving)
