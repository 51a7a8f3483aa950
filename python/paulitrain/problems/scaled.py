"""A discrete problem in its natural units, with its coefficients loaded.

Lengths are in units of the interval, and p and w in units of their medians. The solvers see only
these, so SI units are as accurate as any others.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from paulitrain._checks import Array
from paulitrain._runtime import cached
from paulitrain.grid.fitting import Fit, Target, fit
from paulitrain.grid.pieces import MAX_BOND, Pieces, assemble, project
from paulitrain.problems.coefficients import Coefficient
from paulitrain.problems.discrete import Discrete
from paulitrain.train import chain
from paulitrain.train.chain import Cores
from paulitrain.train.functions import DENSE_QUBITS, SMALL_QUBITS

_FIT_TOL = 1e-14
_TRAIN_TOL = 1e-13
_ROUGH_LEVEL = 12


class Field:
    """One function of the index. It is fitted when first needed."""

    def __init__(
        self,
        discrete: Discrete,
        source: Coefficient,
        sample: Callable[[Array], Array],
        floor: Callable[[], float] | None = None,
    ) -> None:
        """Without a `floor`, the function is positive and is fitted to relative accuracy."""
        self.sample = sample
        self.source = source
        self._discrete = discrete
        self._floor = floor
        self._n = discrete.grid.num_qubits
        self.constant = None if source.constant is None else float(sample(np.zeros(1, int))[0])

    @cached
    def dense(self) -> Array:
        return self.sample(np.arange(1 << self._n))

    @cached
    def _fit(self) -> Fit:
        if self.constant is not None:
            return Fit(Pieces.constant(self._n, self.constant), {}, True, 0.0)
        floor, hints = self._floor() if self._floor else 0.0, self._discrete.hints
        if self.source.train is None:
            return fit(
                Target(self._n, self.sample, self._discrete.grid._blur, _FIT_TOL, floor, hints)
            )
        hints = np.append(hints, _features(self.source.train._chain))
        floor_or_mean = None if self._floor else 0.0
        return fit(Target(self._n, self.sample, np.zeros_like, _TRAIN_TOL, floor_or_mean, hints))

    @property
    def is_piecewise(self) -> bool:
        """Whether a modest number of polynomial pieces hold all of it."""
        few = len(self._fit.pieces.starts) < 2**self._n // 16
        return self._fit.resolved and not self._fit.links and few

    @cached
    def _pieces(self) -> tuple[Pieces, Array]:
        found = self._fit
        if not found.links:
            unseen = 0.0 if found.resolved else found.error / 30
            pieces = found.pieces._replace(errors=np.maximum(found.pieces.errors, unseen))
            rough = np.zeros(len(pieces.starts))
        else:
            pieces, rough = project(found.state(), _ROUGH_LEVEL, found.error)
        if self._floor is None:
            # A poor fit of a positive function may dip below zero. Its mean cannot.
            means, swings = pieces.coefficients[:, 0], np.abs(pieces.coefficients[:, 1:]).sum(1)
            unsafe = (swings > 0.95 * means) & (pieces.errors + rough > 1e-6 * means)
            pieces.coefficients[unsafe, 1:] = 0
        return pieces, rough

    @property
    def pieces(self) -> Pieces:
        return self._pieces[0]

    @property
    def rough(self) -> Array:
        """Per piece, the root mean square of the fast variation that the polynomial leaves out."""
        return self._pieces[1]

    def mean(self) -> float:
        return float(self.pieces.coefficients[:, 0] @ 0.5**self.pieces.levels)

    def state(self, pointwise: bool, whole: bool = False) -> Cores:
        """With `whole`, small values keep their relative accuracy."""
        if self.constant is not None:
            return chain.constant(self._n, self.constant)
        if pointwise:
            return (
                chain.unmixed(self.dense) if whole else chain.from_vector(self.dense, _FIT_TOL)[0]
            )
        if whole:
            return assemble(self._fit.pieces, self._fit.links, explicit=MAX_BOND)
        cores, sizes = self._fit.state(), np.abs(self._fit.pieces.coefficients[:, 0])
        # Rounding is relative to the whole, and would drown the far field of a singularity.
        if sizes.max() > 1e3 * np.mean(np.abs(self.sample(np.arange(1, 64) << (self._n - 6)))):
            return cores
        noise = self._fit.error / max(sizes.max(), 1e-300)
        return chain.compress(cores, max(_FIT_TOL, 3 * noise))


def _features(state: Cores) -> Array:
    """Indices at which a fit of this state has to look, found from the exact difference."""
    hints = np.zeros(0, np.int64)
    for _ in range(4):
        sample = functools.partial(chain.evaluate, state)
        found = fit(Target(len(state), sample, np.zeros_like, _TRAIN_TOL, None, hints))
        if not found.resolved:
            break
        missing = chain.add(state, chain.scale(found.state(), -1.0))
        if chain.norm(missing) <= 1e-11 * chain.norm(state):
            break
        hints = np.append(hints, [chain.locate(missing, s) for s in np.linspace(0.01, 0.99, 50)])
    return hints


class Model:
    def __init__(self, discrete: Discrete, source: Coefficient | None = None) -> None:
        self.discrete = discrete
        grid = discrete.grid
        self.num_qubits, self.periodic = grid.num_qubits, discrete.periodic
        length = grid.interval[1] - grid.interval[0]
        p0, self.w_unit = discrete.typical
        self.h = 1 / (len(grid) - 1 + sum(grid.offsets))
        q0 = p0 / length / length
        self.unit = q0 / self.w_unit  # of eigenvalues
        if not 0 < self.unit < math.inf:
            raise ValueError("p / (w * length**2) is past the range of float64; change the units")
        self.left, self.right, self.ring = (
            spring * length / p0 for spring in (discrete.left, discrete.right, discrete.ring)
        )
        self.p = Field(discrete, discrete.p, lambda i: discrete.p_after(i) / p0)
        self.r = Field(discrete, discrete.p, lambda i: p0 / discrete.p_after(i))
        self.w = Field(discrete, discrete.w, lambda i: discrete.w_at(i) / self.w_unit)
        self.q = Field(
            discrete, discrete.q, lambda i: discrete.q_at(i) / q0, lambda: 1 / self.r.mean()
        )
        self.fields = [self.r, self.w, self.q]
        self.source: Field | None = None
        if source is not None:

            def load(i: Array) -> Array:
                return source.at_nodes(grid, i) / q0

            some = np.arange(0, len(grid), 1 + len(grid) // 2**16)
            self.source = Field(discrete, source, load, lambda: float(np.abs(load(some)).mean()))
            self.fields.append(self.source)

    @cached
    def pointwise(self) -> bool:
        """Whether every node gets a cell of its own."""
        if self.num_qubits <= SMALL_QUBITS or any(
            f.source.samples is not None for f in self.fields
        ):
            return True
        if self.num_qubits <= 16 and any(field.source.train for field in self.fields):
            return True
        return self.num_qubits <= DENSE_QUBITS and not all(f.is_piecewise for f in self.fields)

    @property
    def is_rough(self) -> bool:
        """Whether a coefficient varies on a scale that no cell follows."""
        return not self.pointwise and any(field.rough.any() for field in self.fields)
