"""A x = b by the alternating minimal energy method, AMEn (Dolgov and Savostyanov, 2014).

A sweep solves the Galerkin system of each site in turn. As it crosses a bond, it cuts the bond and
adds the leading directions of the residual, which the sketched environments show.
"""

import contextlib
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse.linalg

from paulitrain import _core
from paulitrain._checks import EPSILON, Array
from paulitrain._memory import require_memory
from paulitrain.linalg.operators import norm, to_tolerance
from paulitrain.linalg.tensors import adjoint
from paulitrain.train import chain
from paulitrain.train.chain import Cores
from paulitrain.train.dmrg.bond import leading_directions
from paulitrain.train.dmrg.environments import (
    EDGE,
    mirrored,
    sketch_part,
    sketch_rows,
    sketched_bra,
    square_part,
)
from paulitrain.train.dmrg.local import LocalOperator, new_directions

# The identity's core, which makes the right-hand side's environments like the operator's.
_IDENTITY = np.eye(2).reshape(1, 2, 2, 1)
# Tuned: up to this size a dense solve is as fast as iterating. Up to the second it takes over
# wherever GMRES has not converged after the third number of steps.
_DENSE_SIZE, _MOST_DENSE_SIZE, _GMRES_STEPS = 128, 2000, 40
# A sweep tries to shrink the residual by this factor. More would be lost to bonds that are too low.
_GAIN_PER_SWEEP = 0.01
# Sweeps have stalled if so many in a row leave the residual over this share of its best.
_PATIENCE, _LEAST_GAIN = 3, 0.8
# Up to this bond, a sweep that only makes the bonds grow also counts as progress.
_CHEAP_BOND = 48
# A bond gains at least so many directions of the residual, and at most this share of its size.
_LEAST_ADDED, _ENRICHMENT = 8, 0.5
# They are the leading ones of so many times as many random ones.
_OVERSAMPLING = 2
# Shares of the tolerance: for the sweeps, whose residual is only sketched, and for the last cut.
_SWEEP_SHARE, _FINAL_CUT_SHARE = 0.6, 0.3
# Up to this bond of A x, a residual is exact. Past it, that would take longer than the solve.
_EXACT_BOND = 1024
# Up to so many qubits the whole matrix is factored, and up to the second number if sweeps fail.
_DENSE_QUBITS, _MOST_DENSE_QUBITS = 10, 13


class _Sides(NamedTuple):
    """The two environments on one side of a site, which have the same bras."""

    operator: Array
    rhs: Array

    def part(self, rows: slice) -> "_Sides":
        return _Sides(self.operator[rows], self.rhs[rows])

    @property
    def square(self) -> "_Sides":
        return self.part(slice(len(square_part(self.operator))))

    @property
    def sketch(self) -> "_Sides":
        return self.part(slice(-len(sketch_part(self.operator)), None))


class _Site(NamedTuple):
    operator: Array
    rhs: Array  # (left, bit, right)

    def mirrored(self) -> "_Site":
        return _Site(*(np.ascontiguousarray(mirrored(core)) for core in self))

    def load(self, left: _Sides, right: _Sides) -> Array:
        return np.asarray(_core.apply_on_site(left.rhs, _IDENTITY, right.rhs, self.rhs[None])[0])

    def residual(self, left: _Sides, right: _Sides, centre: Array) -> Array:
        image = _core.apply_on_site(left.operator, self.operator, right.operator, centre[None])
        return np.asarray(self.load(left, right) - image[0])


def _solve_dense(matrix: Array, load: Array) -> Array:
    with contextlib.suppress(np.linalg.LinAlgError):
        if np.isfinite(solution := np.linalg.solve(matrix, load)).all():
            return solution
    return np.asarray(scipy.linalg.lstsq(matrix, load, lapack_driver="gelsy")[0])


def _solve_local(local: LocalOperator, residual: Array, allowed: float) -> Array:
    """Return the correction that leaves a residual of about that norm."""
    size, length = len(residual), norm(residual)
    if length <= allowed:
        return np.zeros_like(residual)
    if size > _DENSE_SIZE:
        product = scipy.sparse.linalg.LinearOperator(
            (size, size), lambda vector: local(vector[None])[0], dtype=residual.dtype
        )
        options = to_tolerance(allowed / length, restart=_GMRES_STEPS, maxiter=1)
        correction, has_failed = scipy.sparse.linalg.gmres(product, residual, **options)
        if not has_failed or size > _MOST_DENSE_SIZE:
            return np.asarray(correction)
    return _solve_dense(local.matrix(), residual)


class _Sweeps:
    """The centre lies at the first site between sweeps. Each sweep turns the train around."""

    def __init__(self, operator: Cores, rhs: Cores, start: Cores, least_rows: int = 0) -> None:
        dtype = np.result_type(*operator, *rhs, *start)
        self._sites = [
            _Site(a.astype(dtype), b[:, :, 0]) for a, b in zip(operator, rhs, strict=True)
        ]
        self._centre, *self._cores = (c[:, :, 0].astype(dtype) for c in chain.orthogonalize(start))
        self._rng, self._least_rows, self._is_turned = np.random.default_rng(0), least_rows, False
        self.is_limited = False  # by max_bond, in the last sweep
        self._rights = [_Sides(EDGE, EDGE)]
        for site, core in zip(self._sites[:0:-1], self._cores[::-1], strict=True):
            self._rights.append(self._past(self._rights[-1], site.mirrored(), mirrored(core)))
        self._rights.reverse()

    @property
    def state(self) -> Cores:
        cores = [core[:, :, None] for core in (self._centre, *self._cores)]
        return chain.mirrored(cores) if self._is_turned else cores

    @property
    def norm(self) -> float:
        return norm(self._centre)

    @property
    def bond(self) -> int:
        return max(map(len, self._cores))

    def sketched_residual(self) -> float:
        return norm(self._sites[0].residual(_Sides(EDGE, EDGE), self._rights[0], self._centre))

    def _past(self, sides: _Sides, site: _Site, core: Array) -> _Sides:
        rows = max(sketch_rows(len(self._sites), core.shape[2]), self._least_rows)
        bra = sketched_bra(sides.operator, core, rows, self._rng)
        return _Sides(
            _core.extend_environment(sides.operator, bra, site.operator, core),
            _core.extend_environment(sides.rhs, bra, _IDENTITY, site.rhs),
        )

    def _basis(
        self, site: _Site, left: _Sides, right: _Sides, centre: Array, cutoff: float, max_bond: int
    ) -> Array:
        """Return rows over (left bond, bit), for the bond to the right of the centre."""
        matrix, length = centre.reshape(2 * len(centre), -1), norm(centre) or 1.0
        rows, _ = leading_directions(matrix / length, max(cutoff / length, EPSILON))
        self.is_limited |= len(rows) > max_bond
        rows = rows[:max_bond]
        kept = (rows.T @ (rows.conj() @ matrix)).reshape(centre.shape)
        added = min(max(_LEAST_ADDED, int(_ENRICHMENT * len(rows))), len(matrix) - len(rows))
        if not added:
            return rows
        sketch = right.sketch.part(slice(_OVERSAMPLING * added))
        columns = site.residual(left.square, sketch, kept).reshape(len(matrix), -1)
        return np.vstack([rows, new_directions(np.ascontiguousarray(columns.T), rows, added)])

    def sweep(self, target: float, cut_share: float, max_bond: int) -> None:
        """Go for a residual of that norm. The cuts may change x by that share of it."""
        allowed, self.is_limited = target / (2 * math.sqrt(len(self._sites))), False
        lefts, cores, centre = [_Sides(EDGE, EDGE)], list[Array](), self._centre
        for index, (site, right) in enumerate(zip(self._sites, self._rights, strict=True)):
            left = lefts[-1]
            require_memory(2 * _GMRES_STEPS * centre.nbytes, "this sweep", "lower max_bond")
            local = LocalOperator(left.square.operator, site.operator, right.square.operator)
            residual = site.residual(left.square, right.square, centre).ravel()
            centre = centre + _solve_local(local, residual, allowed).reshape(centre.shape)
            if index == len(self._cores):
                break
            basis = self._basis(site, left, right, centre, cut_share * allowed, max_bond).T
            cores.append(basis.reshape(len(centre), 2, -1))
            lefts.append(self._past(left, site, cores[-1]))
            moved = adjoint(basis) @ centre.reshape(len(basis), -1)
            centre = np.tensordot(moved, self._cores[index], 1)
        self._centre, *self._cores = chain.mirrored([*cores, centre])
        self._sites, self._rights = [site.mirrored() for site in self._sites[::-1]], lefts[::-1]
        self._is_turned = not self._is_turned


class Solution(NamedTuple):
    cores: Cores
    residual: float  # as computed
    round_off: float  # by about how much that may be wrong
    is_limited: bool  # by max_bond

    def total(self) -> float:
        return math.hypot(self.residual, self.round_off)

    @property
    def is_round_off(self) -> bool:
        """Whether that is a large part of the total, so that no more work would help."""
        return self.round_off > self.residual / 10


class LinearSystem(NamedTuple):
    """The operator has a root mean square gain near 1, and the right-hand side a norm of 1."""

    operator: Cores
    rhs: Cores
    operator_error: float  # relative, beside round-off
    tol: float
    max_bond: int
    tick: Callable[[], object]  # is called after each sweep

    def _round_off(self, length: float) -> float:
        return (self.operator_error + EPSILON * math.sqrt(len(self.rhs))) * length

    def _judged(self, cores: Cores, cut: float, is_limited: bool) -> Solution:
        """Change it by up to `cut`, and measure its residual."""
        if length := chain.norm(cores):
            tol = max(cut / length, EPSILON)
            cores, error = chain.compress_with_error(cores, tol, self.max_bond)
            is_limited |= error > 2 * tol
        if max(len(a) * len(x) for a, x in zip(self.operator, cores, strict=True)) <= _EXACT_BOND:
            image = chain.multiply(self.operator, cores)
            residual = chain.norm(chain.add(image, chain.scale(self.rhs, -1.0)))
        else:
            residual = _Sweeps(self.operator, self.rhs, cores, _EXACT_BOND // 2).sketched_residual()
        return Solution(cores, residual, self._round_off(length), is_limited)

    def _by_sweeps(self, sweeps: _Sweeps) -> Solution:
        """The sweeps may be for another system with the same solution."""
        target, cut_share, idle = _SWEEP_SHARE * self.tol, 1.0, 0
        best, least = sweeps.state, sweeps.sketched_residual()
        residual, widest = least, sweeps.bond
        while idle < _PATIENCE:
            if residual <= max(target, self._round_off(sweeps.norm)):
                found = self._judged(sweeps.state, cut_share * _FINAL_CUT_SHARE * self.tol, False)
                if found.total() <= self.tol or residual <= found.round_off:
                    return found
                target, cut_share = min(target, residual) / 3, cut_share / 3
            sweeps.sweep(max(target, _GAIN_PER_SWEEP * min(least, 1)), cut_share, self.max_bond)
            self.tick()
            residual = sweeps.sketched_residual()
            has_grown = widest < sweeps.bond <= _CHEAP_BOND
            idle = 0 if has_grown or residual < _LEAST_GAIN * least else idle + 1
            if residual < least:
                best, least = sweeps.state, residual
            # The operator may magnify the cuts by far more than its mean gain.
            cut_share, widest = cut_share / (10 if idle else 1), max(widest, sweeps.bond)
        return self._judged(best, cut_share * _FINAL_CUT_SHARE * self.tol, sweeps.is_limited)

    def _by_factoring(self) -> Solution:
        require_memory(48 * 4 ** len(self.rhs), "factoring this operator", "raise tol")
        matrix = chain.to_matrix(self.operator)
        vector = _solve_dense(matrix, chain.to_dense(self.rhs))
        gain = math.sqrt(np.abs(matrix).sum(axis=0).max() * np.abs(matrix).sum(axis=1).max())
        return self._judged(chain.unmixed(vector), _FINAL_CUT_SHARE * self.tol / (gain or 1), False)

    def solve(self, start: Cores | None) -> Solution:
        if len(self.rhs) <= _DENSE_QUBITS:
            return self._by_factoring()
        first = start or chain.compress(self.rhs, _GAIN_PER_SWEEP)
        found = self._by_sweeps(_Sweeps(self.operator, self.rhs, first))
        is_at_a_limit = found.is_round_off or (
            found.is_limited and found.residual < _GAIN_PER_SWEEP
        )
        if found.total() <= self.tol or is_at_a_limit:
            return found
        if len(self.rhs) <= _MOST_DENSE_QUBITS:
            return min(found, self._by_factoring(), key=Solution.total)
        # A Galerkin system can be singular where the operator is not, as for a permutation. The
        # normal equations never are, but they square the condition number.
        transposed = [core.conj() for core in chain.transpose(self.operator)]
        normal, rhs = (
            chain.compress(chain.multiply(transposed, factor), chain.ROUND_OFF)
            for factor in (self.operator, self.rhs)
        )
        other = self._by_sweeps(_Sweeps(normal, rhs, chain.compress(rhs, _GAIN_PER_SWEEP)))
        return min(found, other, key=Solution.total)
