"""Fitting a function of the node index by polynomials, without sampling the whole grid.

Pieces are halved until a polynomial matches the function at the piece's own nodes and at the probes
that fall in it. cpp/grid/fitting.cpp tries the polynomials.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from paulitrain import _core
from paulitrain._checks import Array
from paulitrain.grid.interpolative import Interpolative, decompose_cells
from paulitrain.grid.pieces import PiecewisePolynomial, equal_starts, midpoints, sizes_of, union
from paulitrain.grid.target import PROBE_BITS, Probes, Target, probes_for, scattered

# The verdicts of cpp/grid/fitting.h.
_MISSED_PROBE, _MAYBE_NOISE, _FIT = 1, 2, 3
# Grading towards a zero or a singularity keeps a few pieces pending. More mean that the function
# has too many zeros for that.
_MAX_GRADED = 128
# Halving shrinks a kink's misfit in one half at least, by far more than this. Noise stays in both.
_NOISE_STAYS = 1 / 3
# A polynomial that is off by this share of its values is no better than its mean.
_USELESS = 1e-3
# An interpolative decomposition pays from this many cells, if each has more nodes than it samples.
_INTERPOLATIVE_FROM = 2048
_INTERPOLATIVE_SIZE = 512

# Shorter staircases are usual for smooth functions, and would not merge.
_LEAST_STAIRS = 8
# A fit that is free in its pieces starts from 2**3. A mesh has about that many elements anyway.
_FIRST_BITS = 3

# A fit is checked at 2**13 fresh nodes, and made again with those that disagree.
_FRESH_BITS = PROBE_BITS - 3
_ATTEMPTS = 4
_MAX_NEW_GUARDS = 256
# A fresh node disagrees at this many times the tolerance, which is a mean. Combinations of cells
# add up the errors of their skeletons. Both are tuned.
_FRESH_MARGIN = 30
_COMBINED_MARGIN = 300


class _Budget(NamedTuple):
    """A fit gives up past these. They bound its time to a second or two."""

    pending: int  # pieces that fail in one round
    pieces: int


# Each dyadic cell becomes a row of a train's core, which costs more than an element.
_PIECES_BUDGET = _Budget(1 << 15, 1 << 20)
_CELLS_BUDGET = _Budget(1 << 14, 1 << 17)
# This one is some hundredths of a second, and a few hundred jumps.
_QUICK_BUDGET = _Budget(1 << 9, 1 << 15)


class Pieces(NamedTuple):
    """Polynomials that were tried, with an item for each."""

    starts: Array
    sizes: Array
    coefficients: Array
    errors: Array  # root mean square
    tolerances: Array  # the mean misfit allowed
    scales: Array  # the largest value

    def select(self, which: Array) -> "Pieces":
        return Pieces(*(column[which] for column in self))


def _in_order(parts: Sequence[Pieces]) -> Pieces:
    pieces = Pieces(*map(np.concatenate, zip(*parts, strict=True)))
    return pieces.select(np.argsort(pieces.starts))


class Fit(NamedTuple):
    num_qubits: int
    # They cover the grid, but for the cells that `combined` has, by size.
    pieces: Pieces
    combined: dict[int, Interpolative]
    # False if some piece was given up on, or fresh nodes disagree.
    resolved: bool
    # The estimated root mean square of the error.
    error: float = 0.0
    # The train of a fit with combined cells, which had to be made to check it.
    cores: list[Array] | None = None

    @property
    def polynomial(self) -> PiecewisePolynomial:
        assert not self.combined
        return PiecewisePolynomial(self.num_qubits, self.pieces.starts, self.pieces.coefficients)


class _Trier:
    """Tries polynomials against a target and its probes."""

    def __init__(self, target: Target, probes: Probes) -> None:
        self.target, self.probes = target, probes
        self.probe_values = target.values(probes.nodes)
        # Until a probe rejects a polynomial, the probes are a check that owes nothing to the fit.
        self.probes_decided = False

    def __call__(self, starts: Array, sizes: Array) -> tuple[Pieces, Array]:
        target, nodes = self.target, _core.sample_nodes(starts, sizes)
        *columns, verdicts = _core.try_polynomials(
            starts,
            sizes,
            target.values(nodes),
            target.rounding(nodes),
            self.probes.nodes,
            self.probe_values,
            target.tol,
            target.floor,
            len(starts) <= _MAX_GRADED,
            target.threads,
        )
        self.probes_decided |= _MISSED_PROBE in verdicts
        return Pieces(starts, sizes, *columns), verdicts


def _bisect(trier: _Trier, starts: Array, budget: _Budget, may_combine: bool) -> Fit:
    n = trier.target.num_qubits
    sizes, given = sizes_of(starts, n), len(starts)
    found, count, combined, resolved = [], 0, {}, True
    parent_errors = None
    while True:
        tried, verdicts = trier(starts, sizes)
        accepted = verdicts == _FIT
        if parent_errors is not None and (verdicts == _MAYBE_NOISE).any():
            stayed = tried.errors.reshape(2, -1) > _NOISE_STAYS * parent_errors
            accepted |= np.tile(
                np.all(stayed & (verdicts.reshape(2, -1) >= _MAYBE_NOISE), axis=0), 2
            )
        pending = ~accepted
        size, failures = int(sizes[0]), int(pending.sum())
        if may_combine and failures >= _INTERPOLATIVE_FROM and size >= _INTERPOLATIVE_SIZE:
            tolerances, guarded = tried.tolerances[pending], trier.probes.guarded
            if cells := decompose_cells(trier.target, starts[pending], size, tolerances, guarded):
                combined[size] = cells
                pending &= ~np.isin(starts, cells.starts)
                failures = int(pending.sum())
        if failures and (failures > given + budget.pending or count > given + budget.pieces):
            tried.coefficients[pending & (tried.errors > _USELESS * tried.scales), 1:] = 0
            accepted, failures, resolved = accepted | pending, 0, False
        found.append(tried.select(accepted))
        count += len(found[-1].starts)
        if not failures:
            return Fit(n, _in_order(found), combined, resolved)
        starts, sizes, parent_errors = starts[pending], sizes[pending], tried.errors[pending]
        lower = midpoints(starts, sizes) - starts
        starts = np.concatenate([starts, starts + lower])
        sizes = np.concatenate([lower, sizes - lower])


def _merge(trier: _Trier, pieces: Pieces, breaks: Array) -> Pieces:
    """Undo the halving on the way to a kink or a jump, which leaves a staircase on each side.

    The smallest pieces stay, since the kink is in or between them. Each stretch from there to the
    next such place is tried as one piece, and if that fails, as two.
    """
    sizes = pieces.sizes
    if sizes.max() >> _LEAST_STAIRS < sizes.min():
        return pieces
    walls = np.concatenate([sizes[:1] * 2, sizes, sizes[-1:] * 2])
    is_smallest = (sizes <= walls[:-2]) & (sizes <= walls[2:])
    is_cut = np.ones(len(sizes) + 1, bool)
    is_cut[1:-1] = is_smallest[1:] | is_smallest[:-1]
    is_cut[np.searchsorted(pieces.starts, breaks)] = True
    cuts, edges = np.flatnonzero(is_cut), np.append(pieces.starts, pieces.starts[-1] + sizes[-1])
    first, stop, found = cuts[:-1], cuts[1:], []
    while True:
        alone = stop - first == 1
        found.append(pieces.select(first[alone]))
        first, stop = first[~alone], stop[~alone]
        if not len(first):
            return _in_order(found)
        tried, verdicts = trier(edges[first], edges[stop] - edges[first])
        found.append(tried.select(verdicts == _FIT))
        first, stop = first[verdicts != _FIT], stop[verdicts != _FIT]
        middle = (first + stop) // 2
        first, stop = np.concatenate([first, middle]), np.concatenate([middle, stop])


def _rms(values: Array, weights: Array | float) -> float:
    largest = float(np.abs(values).max())
    return largest and largest * math.sqrt(np.sum(weights * np.abs(values / largest) ** 2))


def _disagreement(
    target: Target, fit: Fit, probes: Probes, seed: int, evaluate: Callable[[Fit, Array], Array]
) -> tuple[Array, float]:
    """Return the fresh nodes that the fit misses, and its root mean square error at all of them."""
    fresh, pieces = scattered(target.num_qubits, _FRESH_BITS, seed), fit.pieces
    if fit.combined:
        # The probes in the combined cells have not been compared yet.
        fresh, allowed = union(fresh, probes.nodes), _COMBINED_MARGIN * pieces.tolerances.max()
    else:
        counts = np.diff(np.searchsorted(fresh, pieces.starts), append=len(fresh))
        allowed = np.repeat(_FRESH_MARGIN * pieces.tolerances, counts)
    misfit = np.abs(evaluate(fit, fresh) - target.values(fresh))
    return fresh[misfit > allowed], _rms(misfit, 1 / len(fresh))


def _with_met_tolerances(fit: Fit) -> Fit:
    """Raise the tolerance of each piece that was accepted for its noise, or given up on."""
    tolerances = np.maximum(fit.pieces.tolerances, fit.pieces.errors)
    return fit._replace(pieces=fit.pieces._replace(tolerances=tolerances))


def _checked(
    target: Target, attempt: Callable[[_Trier], Fit], evaluate: Callable[[Fit, Array], Array]
) -> Fit:
    """Fit, compare at fresh nodes, and fit again with any that disagree."""
    probes = probes_for(target)
    for seed in range(1, _ATTEMPTS + 1):
        fit = attempt(trier := _Trier(target, probes))
        pieces = fit.pieces
        error = _rms(pieces.errors, pieces.sizes / 2.0**target.num_qubits)
        if fit.resolved and not fit.combined and not trier.probes_decided:
            return fit._replace(error=error)
        wrong, fresh_error = _disagreement(target, fit, probes, seed, evaluate)
        if not fit.resolved or not len(wrong):
            break
        probes = probes.with_more(wrong, wrong[:: 1 + len(wrong) // _MAX_NEW_GUARDS])
    return fit._replace(resolved=fit.resolved and not len(wrong), error=max(error, fresh_error))


def fit_pieces(target: Target, breaks: Array, *, quick: bool = False) -> Fit:
    """Fit a real function by few pieces, which may end at any node. Some begin at `breaks`."""
    starts = union(equal_starts(target.num_qubits, _FIRST_BITS), breaks)

    def attempt(trier: _Trier) -> Fit:
        fit = _bisect(trier, starts, _QUICK_BUDGET if quick else _PIECES_BUDGET, may_combine=False)
        pieces = _merge(trier, fit.pieces, starts) if fit.resolved else fit.pieces
        return _with_met_tolerances(fit._replace(pieces=pieces))

    return _checked(target, attempt, lambda fit, nodes: fit.polynomial.at(nodes))


def fit_cells(
    target: Target,
    assemble: Callable[[Fit], list[Array]],
    entries: Callable[[list[Array], Array], Array],
) -> Fit:
    """Fit a function on dyadic cells. Where too many fail, most become combinations of a few.

    Only a train can hold those. `assemble` makes it, and `entries` reads it at some nodes.
    """

    def attempt(trier: _Trier) -> Fit:
        fit = _with_met_tolerances(_bisect(trier, np.zeros(1, np.int64), _CELLS_BUDGET, True))
        return fit._replace(cores=assemble(fit)) if fit.combined else fit

    def evaluate(fit: Fit, nodes: Array) -> Array:
        return entries(fit.cores, nodes) if fit.cores else fit.polynomial.at(nodes)

    return _checked(target, attempt, evaluate)
