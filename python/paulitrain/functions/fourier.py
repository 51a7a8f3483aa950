"""The Fourier transform of a function, as polynomials in the wave number k.

It acts on the functions of each axis in turn. The range of k doubles until Parseval's identity
shows that nothing lies beyond it. Each value is a sum over the nodes, by Gauss rules.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from paulitrain._checks import TINY, Array, warn
from paulitrain.cubature.gauss import MAX_QUBITS, Rule, Runs
from paulitrain.functions.box_axis import TuckerAxis, axis_of_line, interpolating_axis
from paulitrain.functions.box_integrals import integrand_field
from paulitrain.functions.interface import Functions
from paulitrain.functions.line import LineAxis, LineFunction
from paulitrain.functions.products import ProductFunctions
from paulitrain.functions.tucker import MAX_PRODUCT_AXES, TuckerFunctions
from paulitrain.grid.pieces import PiecewisePolynomial
from paulitrain.grid.polynomials import TERMS, basis_at
from paulitrain.linalg.operators import norm
from paulitrain.linalg.tensors import squared
from paulitrain.problems.box import Line
from paulitrain.train.tucker import Factors

# A rule or a polynomial of TERMS points follows exp(i k x) to 1e-11 over so many radians.
_RESOLVED_RADIANS = 6.0
# A piece of k starts so many halvings wider than that. Most transforms are far smoother.
_HALVINGS = 3
# A piece may spend this share of the tolerance. It is zero if it has under the second share.
_PIECE_SHARE, _NEGLIGIBLE_SHARE = 0.1, 0.01
# Parseval's identity cannot show a smaller share of the squared norm.
_PARSEVAL_NOISE = 1e-13
# By the number of axes: the pieces from which on a slow tail is cut. Formulas and integrals
# cost their product.
_TAIL_PIECES = {1: 512, 2: 48, 3: 12}
# A tail is a decaying rest, with under this share of the squared norm, and under the second figure
# times what the last doubling found.
_TAIL_SHARE, _TAIL_RATIO = 1e-2, 4.0
# A tail is also given so many times the pieces that held less than half of the squared norm. Far
# from x = 0, even a Gaussian needs thousands, since its phase turns so fast.
_PAST_THE_BULK, _BULK_SHARE = 16, 0.5
# The search ends anyway at so many products of a piece and a point, which take some seconds.
_MOST_WORK = 1e8
# So many phases are formed at a time.
_BATCH = 1 << 20
# A box has no infinite axes, so its transform has zeros out to so many times its range.
_BOX_MARGIN = 4
# An integral over k may lose this share to the tail without a warning.
_HARMLESS_SHARE = 1e-5

_POINTS = np.polynomial.legendre.leggauss(TERMS)[0]
_TO_SERIES = np.linalg.inv(basis_at(_POINTS))
_MEAN_SQUARES = 1 / (2 * np.arange(TERMS) + 1)


class _Samples(NamedTuple):
    x: Array
    weights: Array
    values: Array  # a column for each function

    def transform(self, middles: Array, width: float) -> Array:
        """Return its Legendre series on pieces of k, as (piece, term, function)."""
        shifts = np.exp(-0.5j * width * np.outer(_POINTS, self.x)) * self.weights
        parts = []
        for some in np.array_split(middles, 1 + len(middles) * len(self.x) // _BATCH):
            phases = np.exp(-1j * np.outer(some, self.x))
            parts.append(np.stack([phases @ (row[:, None] * self.values) for row in shifts], 1))
        return np.asarray(_TO_SERIES @ np.concatenate(parts) / math.sqrt(2 * np.pi))


class _Source:
    """The functions of an axis.

    `mixing` has a column for each of some combinations of them, whose squares add up to those of u
    across the other axes. All sizes are measured by those.
    """

    def __init__(self, axis: TuckerAxis, mixing: Array, tol: float) -> None:
        self._axis, runs = axis, axis.factors.runs
        masses = squared(axis.factors.series @ mixing).sum(axis=2) @ _MEAN_SQUARES * runs.sizes
        is_kept = masses >= (_NEGLIGIBLE_SHARE * tol) ** 2 * masses.mean()
        self._runs = Runs(runs.starts[is_kept], runs.sizes[is_kept])
        plain = self.samples(0.0)
        self.total = float(plain.weights @ squared(plain.values @ mixing).sum(axis=1))
        self.reach = float(np.abs(plain.x).max())

    def samples(self, highest: float) -> _Samples:
        """Return enough for wave numbers up to that."""
        axis, h = self._axis, self._axis.line.grid.h
        parts = np.ceil(highest * h * self._runs.sizes / _RESOLVED_RADIANS).clip(1)
        rule = Rule(self._runs.split(parts.astype(np.int64)), TERMS)
        starts = rule.runs.starts[rule.owners]
        pieces = np.searchsorted(axis.factors.starts, starts, side="right") - 1
        values = axis.factors.at(pieces, starts - axis.factors.starts[pieces] + rule.offsets)
        # As in an integral, a Dirichlet end has half the weight of a node. It lies a whole spacing
        # past the outermost one, and on the finest grid that weight is round-off.
        grid = axis.line.grid
        has_weight = np.equal(grid.offsets, 1) & (grid.num_qubits < MAX_QUBITS)
        ends = np.array(grid.interval)[has_weight]
        return _Samples(
            np.append(axis.line.x(rule.points), ends),
            h * np.append(rule.weights, np.ones(len(ends))),
            np.vstack([values, axis.at(0, ends) / 2]) if len(ends) else values,
        )


class _Pieces(NamedTuple):
    """Places and widths count the narrowest pieces, from k = 0."""

    starts: Array
    width: int
    series: Array


class _Transform:
    """Of the functions of an axis."""

    def __init__(self, axis: TuckerAxis, mixing: Array, tol: float, tail_pieces: int) -> None:
        mixing = mixing / (norm(axis.factors.series @ mixing) or 1.0)
        source, nyquist = _Source(axis, mixing, tol), np.pi / axis.line.grid.h
        self._mixing, self._tol, self._total = mixing, tol, source.total + TINY
        self._pieces: list[_Pieces] = []
        self._misfit = 0.0  # squared, and relative
        # A grid has no wave numbers past the Nyquist one, so that must end a piece.
        doublings = max(math.ceil(math.log2(nyquist * source.reach / _RESOLVED_RADIANS)), _HALVINGS)
        self._unit, widest = math.ldexp(nyquist, -doublings), 1 << _HALVINGS
        inner, self._edge, missing = 0, widest, source.total / self._total
        count = bulk_count = 0
        while True:
            samples = source.samples(self._edge * self._unit)
            starts = np.arange(inner, self._edge, widest)
            starts = np.append(starts, -starts - widest)
            bulk_count = count if missing > _BULK_SHARE else bulk_count
            found = self._cover(samples, starts, widest)
            missing, count = missing - found, sum(len(pieces.starts) for pieces in self._pieces)
            # What Parseval's identity cannot show is taken to be no more than the last find.
            unseen = missing if missing > _PARSEVAL_NOISE else min(found, _PARSEVAL_NOISE)
            self.tail = 0.0 if self._edge == 2**doublings else math.sqrt(unseen)
            is_tail = missing < min(_TAIL_SHARE, _TAIL_RATIO * found + _PARSEVAL_NOISE)
            is_long = count >= max(tail_pieces, _PAST_THE_BULK * bulk_count)
            # The next doubling has twice the pieces and twice the points.
            is_spent = 4 * max(count, len(starts)) * len(samples.x) > _MOST_WORK
            if self.tail <= tol or (is_tail and is_long) or is_spent:
                break
            inner, self._edge = self._edge, 2 * self._edge

    @property
    def error(self) -> float:
        return self.tail + math.sqrt(self._misfit)

    def _cover(self, samples: _Samples, starts: Array, width: int) -> float:
        """Fit these pieces, or their parts. Return their share of the squared norm."""
        series = samples.transform((starts + width / 2) * self._unit, width * self._unit)
        shares = squared(series @ self._mixing).sum(axis=2) * _MEAN_SQUARES
        shares *= width * self._unit / self._total
        whole, highest = shares.sum(axis=1), shares[:, -2:].sum(axis=1)
        is_good = (highest <= (_PIECE_SHARE * self._tol) ** 2) | (width == 1)
        is_zero = is_good & (whole <= (_NEGLIGIBLE_SHARE * self._tol) ** 2)
        is_kept = is_good & ~is_zero
        self._pieces.append(_Pieces(starts[is_kept], width, series[is_kept]))
        self._misfit += highest[is_kept].sum() + whole[is_zero].sum()
        halves = np.append(starts[~is_good], starts[~is_good] + width // 2)
        rest = self._cover(samples, halves, width // 2) if len(halves) else 0.0
        return float(whole[is_good].sum()) + rest

    def on_line(self, margin: int) -> tuple[Line, Factors]:
        """Return it on a line that reaches so many times as far, with zeros in its gaps."""
        edge = margin * self._edge
        starts = np.concatenate([pieces.starts for pieces in self._pieces])
        stops = np.concatenate([pieces.starts + pieces.width for pieces in self._pieces])
        all_starts = np.unique(np.concatenate([[-edge], starts, stops[stops < edge]]))
        series = np.zeros((len(all_starts), *self._pieces[0].series.shape[1:]), complex)
        series[np.searchsorted(all_starts, starts)] = np.concatenate(
            [p.series for p in self._pieces]
        )
        line = Line.of((-edge * self._unit, edge * self._unit), MAX_QUBITS, ("neumann", "neumann"))
        return line, Factors(MAX_QUBITS, (all_starts + edge) * (line.size // (2 * edge)), series)


class Transformed(NamedTuple):
    function: Functions
    error: float  # relative, with the tail
    tail: float  # the share of the norm that lies beyond its range


def _of_line(
    function: LineFunction, tol: float, tail_pieces: int
) -> tuple[LineFunction, _Transform]:
    given = function.axis
    # An exponent is NaN where the function had not died away when its interval was cut.
    if given.interval != given.grid.interval and (
        given.at_infinity or np.isnan(given.exponents).any()
    ):
        raise ValueError("this function does not die away at infinity, so it has no transform")
    axis = axis_of_line(function, function.grid.interval)
    transform = _Transform(axis, np.ones((1, 1)), tol, tail_pieces)
    line, factors = transform.on_line(1)
    nodal = PiecewisePolynomial(MAX_QUBITS, factors.starts, factors.series[:, :, 0])
    w = PiecewisePolynomial.constant(MAX_QUBITS, 1.0)
    whole_line = LineAxis(line.grid, (-math.inf, math.inf), w)
    return LineFunction(whole_line, nodal).extrapolated(), transform


def _of_box(function: TuckerFunctions, tol: float) -> tuple[TuckerFunctions, list[_Transform]]:
    count, axes = len(function.axes), []
    transforms = [
        _Transform(axis, function.mixing(index), tol, _TAIL_PIECES[count])
        for index, axis in enumerate(function.axes)
    ]
    for line, factors in (transform.on_line(_BOX_MARGIN) for transform in transforms):
        rule = Rule(factors.runs, np.where(factors.series.any(axis=(1, 2)), TERMS, 2))
        axes.append(interpolating_axis(line, rule, factors.at(rule.owners, rule.offsets)))
    w, points = np.ones([1] * count), np.zeros((0, count))
    return TuckerFunctions(axes, function.cores + 0j, w, False, points, ()), transforms


def transformed(function: Functions, tol: float) -> Transformed:
    """Of a single function."""
    count, result = len(function.grids), function
    if count > MAX_PRODUCT_AXES:
        raise ValueError(
            f"fourier takes up to {MAX_PRODUCT_AXES} axes, not {count}; take a section"
        )
    if isinstance(function, TuckerFunctions):
        result, transforms = _of_box(function, tol)
    else:
        assert isinstance(function, ProductFunctions)
        lines = [_of_line(factor, tol, _TAIL_PIECES[count]) for factor in function.factors_of(0)]
        result, transforms = ProductFunctions.of(*(u for u, _ in lines)), [t for _, t in lines]
    error, tail = np.linalg.norm([(t.error, t.tail) for t in transforms], axis=0).tolist()
    return Transformed(result, error, tail)


def check_tail(transform: Functions, error: float, f: Callable[..., Any]) -> None:
    """Warn if f is so large where a transform was cut that its integral depends on the tail.

    The tail's share of the squared norm is at most that of the transform's error.
    """
    if error**2 <= _PARSEVAL_NOISE:
        return
    box = tuple(grid.interval for grid in transform.grids)
    given, count = integrand_field(f, box), len(box)
    # The middle of each side of the box, as a column. Its centre is k = 0.
    ends = np.kron(np.eye(count), np.ones(2)) * np.ravel(box)
    lost = error**2 * np.abs(given.anywhere(list(ends))).max()
    typical = abs(transform.mean(lambda *k: np.abs(given.anywhere(k))))
    if not lost <= _HARMLESS_SHARE * typical:
        warn(
            "f is large where this Fourier transform was cut off, so the integral may be off by "
            f"{lost / (typical + TINY):.0e} of its size. For a moment of k, integrate a derivative "
            "of u instead"
        )
